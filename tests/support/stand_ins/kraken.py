import json
from decimal import Decimal
from zlib import crc32

from support.stand_ins.base import StandIn, iso, millis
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
