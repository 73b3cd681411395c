import json
import zlib
from decimal import Decimal
from itertools import count

from support.stand_ins.base import StandIn, millis, render
from support.stand_ins.orders import OrderStandIn
from support.stand_ins.past import MINUTE

TIMES, COUNTER, CHECKSUMS = 32768, 65536, 131072


def plain(number):
    return Decimal(number).normalize()


def crc(bids, asks):
    words = []
    for rank in range(25):
        for side, sign in ((bids, 1), (asks, -1)):
            words += [f"{plain(key):f}:{plain(size * sign):f}" for key, size in side[rank : rank + 1]]
    return int.from_bytes(zlib.crc32(":".join(words).encode()).to_bytes(4), signed=True)


class Bitfinex(StandIn):
    """Each client has its own channel numbers, so a frame starts with its topic until it is sent."""

    venue, path = "bitfinex", "/ws/2"
    symbols = ("tBTCF0:USTF0", "tETHUSD", "tGONE:USD")
    channels = ("book", "trades", "ticker", "candles", "funding", "liquidations")
    one_level_a_message = True
    audits = ",cross-check"
    loss_is_shared = True
    keep_alive = "text"
    tick_size = None
    _ids = count(100)

    def trade_id(self, number):
        return str(1_900_000_000 + 3 * number)

    def greet(self, client):
        client.flags, client.counter, client.ids = 0, 0, {}
        self.send(client, {"event": "info", "version": 2, "platform": {"status": 1}})

    def answer(self, client, text):
        request = json.loads(text)
        match request["event"]:
            case "ping":
                self.pings += 1
                self.send(client, {"event": "pong", "ts": millis(), "cid": request["cid"]})
                for topic in client.topics:
                    self.send(client, [topic, "hb"])
            case "conf":
                client.flags = request["flags"]
                self.send(client, {"event": "conf", "status": "OK", "flags": client.flags})
            case "unsubscribe":
                self._leave(client, request["chanId"])
            case "subscribe":
                self._join(client, request)

    def _join(self, client, request):
        symbol = request.get("symbol")
        match request["channel"], request.get("key", "").split(":"):
            case "book", _:
                assert request["len"] in ("1", "25", "100", "250")
                channel = {"P0": "book", "R0": "orders"}[request["prec"]]
            case "trades" | "ticker" as channel, _:
                pass
            case "candles" as channel, ("trade", "1m", *parts):
                symbol = ":".join(parts)
            case "status", ("deriv", *parts):
                channel, symbol = "funding", ":".join(parts)
            case "status", ("liq", "global"):
                channel = "liquidations"
        if symbol and symbol not in self.working:
            self.send(client, request | {"event": "error", "msg": "symbol: invalid", "code": 10300})
        elif (channel, symbol) in client.topics:
            self.send(client, request | {"event": "error", "msg": "subscribe: dup", "code": 10301})
        else:
            client.ids[channel, symbol] = number = next(self._ids)
            self.send(client, request | {"event": "subscribed", "chanId": number})
            self.subscribe(client, channel, symbol)

    def _leave(self, client, number):
        topic = next((topic for topic in client.topics if client.ids[topic] == number), None)
        if topic is None:
            self.send(client, {"event": "error", "msg": "unsubscribe: invalid", "code": 10400})
        else:
            self.subscribe(client, *topic, joining=False)
            self.send(client, {"event": "unsubscribed", "status": "OK", "chanId": number})

    def subscribers(self, channel, symbol):
        return super().subscribers(channel, None if channel == "liquidations" else symbol)

    def send(self, client, frame):
        if isinstance(frame, list):
            client.counter += 1
            trailer = [n for flag, n in ((COUNTER, client.counter), (TIMES, millis())) if client.flags & flag]
            frame = render([client.ids[frame[0]], *frame[1:], *trailer])
        super().send(client, frame)

    def as_logged(self, frames):
        keys = {"candles": "trade:1m:{}", "funding": "deriv:{}", "liquidations": "liq:global"}
        for (channel, symbol), *payload in frames:
            name = "status" if channel in ("funding", "liquidations") else channel
            about = {"key": keys[channel].format(symbol)} if channel in keys else {"symbol": symbol}
            yield {"event": "subscribed", "channel": name, "chanId": 1, **about}
            yield [1, *payload, next(self._ids), millis()]

    def lose(self, client):
        client.counter += 1

    def step(self):
        super().step()
        for symbol in self.working:
            for client in self.subscribers("book", symbol):
                if client.flags & CHECKSUMS:
                    self.send(client, [("book", symbol), "cs", crc(*self.book(symbol))])

    def _levels(self, bids, asks):
        return [
            [plain(price), 1, plain(size * sign)] if size else [plain(price), 0, sign]
            for side, sign in ((bids, 1), (asks, -1))
            for price, size in side
        ]

    def snapshot(self, symbol):
        return [("book", symbol), self._levels(*self.book(symbol))]

    def diff(self, symbol, bids, asks):
        return [("book", symbol), *self._levels(bids, asks)]

    def _fill(self, fill):
        amount = fill.size if fill.side == "buy" else -fill.size
        return [int(self.trade_id(fill.number)), fill.ms, amount, fill.price]

    def trades(self, symbol, numbers):
        topic, rows = ("trades", symbol), [self._fill(self.past.fill(symbol, number)) for number in numbers]
        return [[topic, rows[::-1]]] if rows[1:] else [[topic, word, *rows] for word in ("te", "tu")]

    def news(self, symbol):
        yield "ticker", [("ticker", symbol), [99, 20, 101, 30, 1, 0.01, 100.5, 7, 110, 90, None]]
        yield "candles", [("candles", symbol), [1_800_000_000_000, 2, 3, 4, 1, 7]]
        if symbol.endswith("F0"):
            status = {0: millis(), 7: 1_800_000_000_000, 8: 0.0007, 11: 0.0001, 14: 100.2, 17: 55}
            yield "funding", [("funding", symbol), [status.get(place) for place in range(23)]]
        position = ["pos", 7, millis(), None, symbol, 3, 120, None]
        rows = [[*position, 0, 1, None, None], [*position, 1, 1, None, 95]]
        yield "liquidations", [("liquidations", None), rows]

    def rest(self, path, query):
        _, _, kind, key, *section = path.split("/")
        if kind == "conf":
            self.listings += 1
            pairs = {"exchange": [], "futures": []}
            for symbol in self.listed:
                pairs["futures" if symbol.endswith("F0") else "exchange"].append(symbol[1:])
            return 200, [pairs[label.removeprefix("pub:list:pair:")] for label in key.split(",")]
        symbol, limit = key.removeprefix("trade:1m:"), int(query.get("limit", 120))
        assert section == ["hist"]
        if symbol not in self.working or limit > 10_000:
            return 500, ["error", 10020, "symbol: invalid"]
        start, end = int(query["start"]), int(query["end"])
        if kind == "trades":
            rows = [self._fill(fill) for fill in self.past.trades(symbol) if start <= fill.ms <= end]
        else:
            bars = self.past.candles(start, end, MINUTE)
            rows = [[bar.ms, bar.open, bar.close, bar.high, bar.low, bar.volume] for bar in bars]
        return 200, (rows if query.get("sort") == "1" else rows[::-1])[:limit]


class BitfinexOrders(OrderStandIn, Bitfinex):
    order_limit = 25

    def __init__(self, symbols=None, depth=30):
        super().__init__(symbols, depth)
        self.keys["depth"] = self.order_limit

    def _row(self, order, is_gone=False):
        sign = 1 if order.side == "bid" else -1
        return [order.number, 0, sign] if is_gone else [order.number, plain(order.price), order.size * sign]

    def order_snapshot(self, symbol):
        return [("orders", symbol), list(map(self._row, self.orders(symbol)))]

    def order_diffs(self, symbol, changes):
        """An order that leaves the view and the one that takes its place come in two frames."""
        if len(changes) > 1:
            gone = {order for event, order in changes if event == "delete"}
            history = self.order_history[symbol]
            history.insert(-1, [order for order in history[-2] if order not in gone])
        return [[("orders", symbol), self._row(order, event == "delete")] for event, order in changes]

    def step_orders(self):
        super().step_orders()
        for symbol in self.working:
            sides = (
                [(order.number, order.size) for order in self.orders(symbol) if order.side == side]
                for side in ("bid", "ask")
            )
            self.publish("orders", symbol, [("orders", symbol), "cs", crc(*sides)])
