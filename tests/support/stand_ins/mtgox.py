import json
import time
from decimal import Decimal
from urllib.parse import parse_qs

from support.stand_ins.base import StandIn, render


def price_int(symbol, price):
    return str(int(Decimal(price) * (1000 if symbol.endswith(("JPY", "SEK")) else 100_000)))


def amount_int(size):
    return str(int(Decimal(size) * 10**8))


class MtGox(StandIn):
    venue, path = "mtgox", "/mtgox"
    checks, loss = "cross-check", "cross-check-failed"
    symbols = ("BTCUSD", "BTCJPY", "BTCXXX")
    channels = ("book", "trades", "ticker", "quotes")
    news_differs = {"quotes": {"bid_size": None, "ask_size": None}}  # noqa: RUF012
    one_level_a_message = True
    has_listing = False
    _latest = 0

    def now(self):
        self._latest = max(self._latest + 1, time.time_ns() // 1000)
        return str(self._latest)

    def answer(self, client, text):
        request, symbol = json.loads(text), "BTC" + parse_qs(client.url.query)["Currency"][0]
        assert request["op"] == "mtgox.subscribe"
        self.send(client, {"op": "subscribe", "channel": "a1"})
        self.subscribe(
            client, {"depth": "book", "trades": "trades", "ticker": "ticker"}[request["type"]], symbol
        )

    def rest(self, path, query):
        symbol = path.removeprefix("/api/2/").removesuffix("/money/depth/full")
        if symbol not in self.working:
            return 200, {"result": "error", "error": "Invalid currency"}
        bids, asks = (
            [
                {"price_int": price_int(symbol, p), "amount_int": amount_int(q), "stamp": "1"}
                for p, q in sorted(side)
            ]
            for side in self.book(symbol)
        )
        now = self.now()
        return 200, {"result": "success", "data": {"now": now, "cached": now, "asks": asks, "bids": bids}}

    def push(self, kind, **fields):
        return {"channel": "a1", "op": "private", "origin": "broadcast", "private": kind, kind: fields}

    def diff(self, symbol, bids, asks):
        [(price, size)], before = bids or asks, self.history[symbol][-2]
        change = size - (before.bids if bids else before.asks).get(price, 0)
        sizes = {"total_volume_int": amount_int(size), "volume_int": amount_int(change)}
        about = {
            "item": "BTC",
            "currency": symbol[3:],
            "now": self.now(),
            "type_str": "bid" if bids else "ask",
        }
        return self.push("depth", **about, price_int=price_int(symbol, price), **sizes)

    def trades(self, symbol, numbers):
        fill = {"amount_int": "50000000", "price_int": price_int(symbol, "100.1"), "trade_type": "ask"}
        about = {"item": "BTC", "price_currency": symbol[3:], "date": int(time.time()), "primary": "Y"}
        return [self.push("trade", tid=str(number), **fill, **about) for number in numbers]

    def news(self, symbol):
        prices = {"last": "100.5", "buy": 99, "sell": 101, "high": 110, "low": 90, "vwap": 100}
        figures = {
            name: {"currency": symbol[3:], "value_int": price_int(symbol, p)} for name, p in prices.items()
        }
        yield "ticker", self.push("ticker", **figures, vol={"currency": "BTC", "value_int": "700000000"})


class MtGoxSocketIo(MtGox):
    symbols = ("BTCEUR", "BTCSEK", "BTCYYY")
    keep_alive = "heartbeats"

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.keys = {"transport": "socket.io"}

    def rest(self, path, query):
        return (200, "s3ss10n:15:25:websocket") if path == "/socket.io/1" else super().rest(path, query)

    def greet(self, client):
        assert client.url.path == "/socket.io/1/websocket/s3ss10n"
        client.joined = False
        self.send(client, "1::")
        self.send(client, "2::")

    def send(self, client, frame):
        super().send(client, frame if isinstance(frame, str) else "4::/mtgox:" + render(frame))

    def answer(self, client, text):
        if text == "2::":
            self.pings += 1
        elif text == "1::/mtgox":
            client.joined = True
            self.send(client, text)
        else:
            assert client.joined and text.startswith("4::/mtgox:")
            super().answer(client, text.removeprefix("4::/mtgox:"))
