import json
from decimal import Decimal
from zlib import crc32

from support.stand_ins.base import StandIn, iso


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
    symbols = ("BTC/USD", "DOGE/USD", "GONE/USD")
    window = 10
    numbers_trades = True
    keep_alive = "text"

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
        channel = {"book": "book", "trade": "trades", "ticker": "ticker", "ohlc": "candles"}[
            params["channel"]
        ]
        assert channel != "book" or params["depth"] == self.window
        for symbol in params["symbol"]:
            error = None if symbol in self.working else f"Currency pair not supported {symbol}"
            if method == "subscribe" and (channel, symbol) in client.topics:
                error = "Already subscribed"
            if error:
                self.send(client, {"method": method, "success": False, "error": error, "symbol": symbol})
            else:
                self.send(client, {"method": method, "success": True, "result": {**params, "symbol": symbol}})
                self.subscribe(client, channel, symbol, method == "subscribe")
        return None

    def rest(self, path, query):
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
        fill = {"symbol": symbol, "side": "sell", "price": 100.1, "qty": 0.5, "timestamp": iso()}
        return [{"channel": "trade", "type": "update", "data": [{"trade_id": n, **fill} for n in numbers]}]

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
