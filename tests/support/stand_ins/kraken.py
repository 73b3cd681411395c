import hashlib
import hmac
import json
import time
from base64 import b64encode
from decimal import Decimal
from zlib import crc32

from support.stand_ins.base import StandIn, iso, millis
from support.stand_ins.orders import OrderStandIn
from support.stand_ins.past import MINUTE


def checksum(bids, asks, decimals=(1, 8)):
    """Levels are best first."""
    levels = [*asks[:10], *bids[:10]]
    return crc32(
        "".join(f"{int(p.scaleb(decimals[0]))}{int(q.scaleb(decimals[1]))}" for p, q in levels).encode()
    )


def padded(levels):
    return [{"price": Decimal(f"{price:.1f}"), "qty": Decimal(f"{size:.8f}")} for price, size in levels]


class Kraken(StandIn):
    venue, path = "kraken", "/v2"
    checks, loss = "checksum", "bad-checksum"
    symbols = ("BTC/USD", "DOGE/USD", "GONE/USD")
    window = 10
    numbers_trades = True
    keep_alive = "text"
    trades_to_page_through = 1200
    forgets = ("candles",)

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.keys = {"depth": self.window}

    def greet(self, client):
        self.send(client, {"channel": "status", "type": "update", "data": [{"system": "online"}]})

    def answer(self, client, text):
        request = json.loads(text)
        method, params = request["method"], request.get("params")
        if method == "ping":
            self.pings += 1
            return self.send(client, {"method": "pong", "time_in": iso(), "time_out": iso()})
        channel = {
            "book": "book",
            "level3": "orders",
            "trade": "trades",
            "ticker": "ticker",
            "ohlc": "candles",
        }[params["channel"]]
        assert channel != "book" or params["depth"] == self.window
        for symbol in params["symbol"]:
            error = None if symbol in self.working else f"Currency pair not supported {symbol}"
            error = error or self.fault_of(client, method, params)
            if method == "subscribe" and (channel, symbol) in client.topics:
                error = "Already subscribed"
            if error:
                self.send(client, {"method": method, "success": False, "error": error, "symbol": symbol})
            else:
                result = {"channel": "level3"} if channel == "orders" else params
                self.send(client, {"method": method, "success": True, "result": {**result, "symbol": symbol}})
                self.subscribe(client, channel, symbol, method == "subscribe")
        return None

    def fault_of(self, client, method, params):
        assert params["channel"] != "level3" and "token" not in params

    def rest(self, path, query):
        if path in ("/0/public/Trades", "/0/public/OHLC"):
            return 200, self.past_of(path.rpartition("/")[2], query)
        assert path == "/0/public/AssetPairs"
        self.listings += not query
        pairs = {}
        for symbol in self.listed:
            base, quote = symbol.split("/")
            if base.endswith("x") != (query.get("aclass_base") == "tokenized_asset"):
                continue
            old = {"BTC": "XBT", "DOGE": "XDG"}.get(base)
            names = {
                "wsname": f"{old or base}/{quote}",
                "base": f"X{old}" if old else base,
                "quote": f"Z{quote}",
                "status": self.statuses.get(symbol, "online"),
            }
            pairs[names["base"] + names["quote"]] = {**names, "pair_decimals": 1, "lot_decimals": 8}
        return 200, {"error": [], "result": pairs}

    def past_of(self, endpoint, query):
        symbol, since = query.get("pair", ""), int(query.get("since", 0))
        is_share = symbol.partition("/")[0].endswith("x")
        if symbol not in self._markets:
            return {"error": ["EQuery:Unknown asset pair"]}
        if is_share != (query.get("asset_class") == "tokenized_asset") or int(query.get("count", 1)) > 1000:
            return {"error": ["EGeneral:Invalid arguments"]}
        if endpoint == "Trades":
            fills = [f for f in self.past.trades(symbol) if f.ms * 10**6 > since][
                : int(query.get("count", 1000))
            ]
            rows = [
                [f"{f.price:.5f}", f"{f.size:.8f}", Decimal(f.ms) / 1000, f.side[0], "l", "", f.number]
                for f in fills
            ]
            last = str(fills[-1].ms * 10**6 if fills else since)
        else:
            period, now = int(query.get("interval", 1)) * MINUTE, millis()
            *finished, unfinished = self.past.candles(now - 720 * period + 1, now, period)
            bars = [*(bar for bar in finished if bar.ms > since * 1000), unfinished._replace(volume=0)]
            rows = [[bar.ms // 1000, *map(str, bar[1:5]), str(bar.low), str(bar.volume), 9] for bar in bars]
            last = finished[-1].ms // 1000
        name = {"BTC/USD": "XXBTZUSD", "DOGE/USD": "XDGUSD"}.get(symbol, symbol.replace("/", ""))
        return {"error": [], "result": {name: rows, "last": last}}

    def _book(self, kind, symbol, bids, asks):
        levels = {"bids": padded(bids), "asks": padded(asks), "checksum": checksum(*self.book(symbol))}
        return {"channel": "book", "type": kind, "data": [{"symbol": symbol, **levels, "timestamp": iso()}]}

    def snapshot(self, symbol):
        return self._book("snapshot", symbol, *self.book(symbol))

    def diff(self, symbol, bids, asks):
        # A level that is only pushed out of the window gets no removal.
        deep = self._books[symbol]
        bids = [(price, size) for price, size in bids if size or price not in deep.bids]
        asks = [(price, size) for price, size in asks if size or price not in deep.asks]
        return self._book("update", symbol, bids, asks)

    def trades(self, symbol, numbers):
        trades = [
            {
                "trade_id": f.number,
                "symbol": symbol,
                "side": f.side,
                "price": f.price,
                "qty": f.size,
                "timestamp": iso(f.ms),
            }
            for f in (self.past.fill(symbol, number) for number in numbers)
        ]
        return [{"channel": "trade", "type": "update", "data": trades}]

    def news(self, symbol):
        best = {"bid": 99.0, "bid_qty": 2.0, "ask": 101.0, "ask_qty": 3.0}
        figures = {"last": 100.5, "volume": 7.0, "vwap": 100.0, "low": 90.0, "high": 110.0}
        yield (
            "ticker",
            {"channel": "ticker", "type": "update", "data": [{"symbol": symbol, **best, **figures}]},
        )
        candle = {
            "symbol": symbol,
            "open": 2.0,
            "high": 4.0,
            "low": 1.0,
            "close": 3.0,
            "volume": 7.0,
            "trades": 5,
        }
        candle |= {"interval": 1, "interval_begin": "2027-01-15T08:00:00.000000000Z"}
        yield "candles", {"channel": "ohlc", "type": "update", "timestamp": iso(), "data": [candle]}


class KrakenLevel3(OrderStandIn, Kraken):
    """Both of Kraken's hosts on one port. A connection belongs to the one that it first speaks to."""

    KEY, PRIVATE_KEY = "made/up+key0123456789", b"made up, and of no use anywhere"
    SECRET = b64encode(PRIVATE_KEY).decode()
    environment = (("KRAKEN_KEY", KEY), ("KRAKEN_SECRET", SECRET))
    order_window = 10
    order_checks, order_loss = "checksum", "bad-checksum"

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.keys |= {"api_key_env": "KRAKEN_KEY", "api_secret_env": "KRAKEN_SECRET"}
        self.tokens, self.signatures, self._costs = {}, [], []
        self._nonce = 0

    def order_id(self, number):
        return f"O{number:05}-ABCDE-FGHIJK"

    def rest(self, path, query):
        if path != "/0/private/GetWebSocketsToken":
            return super().rest(path, query)
        body, headers = query["body"], self.request_headers
        nonce = body.removeprefix("nonce=")
        signed = path.encode() + hashlib.sha256((nonce + body).encode()).digest()
        self.signatures.append(headers["API-Sign"])
        if headers["API-Key"] != self.KEY:
            return 200, {"error": ["EAPI:Invalid key"]}
        if headers["API-Sign"] != b64encode(hmac.new(self.PRIVATE_KEY, signed, "sha512").digest()).decode():
            return 200, {"error": ["EAPI:Invalid signature"]}
        if int(nonce) <= self._nonce:
            return 200, {"error": ["EAPI:Invalid nonce"]}
        self._nonce, token = int(nonce), f"made/up+token{len(self.tokens)}abcdefgh"
        self.tokens[token] = time.monotonic()
        return 200, {"error": [], "result": {"token": token, "expires": 900}}

    def fault_of(self, client, method, params):
        is_level3, now = params["channel"] == "level3", time.monotonic()
        assert vars(client).setdefault("is_level3", is_level3) == is_level3 == ("token" in params)
        if not is_level3:
            return None
        if method == "subscribe" and self.socket_limits.timed:
            self._costs.append((now, {10: 5, 100: 25, 1000: 100}[params["depth"]]))
            if (cost := sum(cost for at, cost in self._costs if at > now - 1)) > 200:
                self.breaches.append(f"level3: a count of {cost} in a second, where 200 are allowed")
        is_valid = params["token"] in self.tokens and now - self.tokens[params["token"]] < 900
        return None if is_valid else "ESession:Invalid session"

    def _level3(self, kind, symbol, changes):
        sides = {"bid": [], "ask": []}
        for event, order in changes:
            [level] = padded([(order.price, order.size)])
            sides[order.side].append(
                {
                    **({"event": event} if event else {}),
                    "order_id": self.order_id(order.number),
                    "limit_price": level["price"],
                    "order_qty": level["qty"],
                    "timestamp": f"{iso(order.queued // 1000)[:-4]}{order.queued % 1000:03}000Z",
                }
            )
        digits = ""
        for side in ("ask", "bid"):
            orders = [order for order in self.orders(symbol) if order.side == side]
            best = list(dict.fromkeys(order.price for order in orders))[:10]
            digits += "".join(f"{int(o.price * 10)}{int(o.size * 10**8)}" for o in orders if o.price in best)
        data = {"symbol": symbol, "checksum": crc32(digits.encode()), "timestamp": iso()}
        return {
            "channel": "level3",
            "type": kind,
            "data": [data | {"bids": sides["bid"], "asks": sides["ask"]}],
        }

    def order_snapshot(self, symbol):
        return self._level3("snapshot", symbol, [(None, order) for order in self.orders(symbol)])

    def order_diffs(self, symbol, changes):
        # Orders that come back into view need not come in queue order.
        return [self._level3("update", symbol, changes[::-1])]
