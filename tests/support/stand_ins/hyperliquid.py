import json
from typing import ClassVar

from support.stand_ins.base import StandIn, millis
from support.stand_ins.past import DAY, HOUR, MINUTE

CHANNELS = {
    "l2Book": "book",
    "trades": "trades",
    "bbo": "quotes",
    "activeAssetCtx": "ticker",
    "candle": "candles",
}
INTERVALS = {"1m": MINUTE, "1h": HOUR, "1d": DAY}


def levels(side):
    return [{"px": str(price), "sz": str(size), "n": 1} for price, size in side]


def candle(symbol, interval, ms, *figures):
    times = {"t": ms, "T": ms + INTERVALS[interval] - 1, "s": symbol, "i": interval}
    return {**times, **dict(zip("ohlcv", map(str, figures), strict=True)), "n": 3}


class Hyperliquid(StandIn):
    """Its refused coin is acknowledged, and then silent."""

    venue, path = "hyperliquid", "/ws"
    symbols = ("BTC", "xyz:SP500", "GONE")
    channels = (*StandIn.channels, "funding")
    window, checks, loss, keep_alive = 20, "none", None, "text"
    tick_size = None
    news_differs: ClassVar = {"ticker": {"last": None, "high_24h": None}, "funding": {"ts_funding": None}}

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.known = set(self.symbols)
        """Any other coin ends the connection."""
        self.unknown_coins = []
        self.spot, self.outcomes = [], []

    def answer(self, client, text):
        request = json.loads(text)
        if request["method"] == "ping":
            self.pings += 1
            return self.send(client, {"channel": "pong"})
        wanted, joining = (
            request["subscription"],
            {"subscribe": True, "unsubscribe": False}[request["method"]],
        )
        topic = CHANNELS[wanted["type"]], wanted["coin"]
        if wanted["coin"] not in self.known:
            self.unknown_coins.append(wanted["coin"])
            return client.transport.abort()
        if joining == (topic in client.topics):
            problem = f"Already {request['method']}d: {json.dumps(wanted)}"
            return self.send(client, {"channel": "error", "data": problem})
        self.send(client, {"channel": "subscriptionResponse", "data": request})
        return self.subscribe(client, *topic, joining)

    def rest(self, path, query):
        assert path == "/info"
        match json.loads(query["body"]):
            case {"type": "allPerpMetas"}:
                self.listings += 1
                coins = [{"name": name, "szDecimals": 3, "maxLeverage": 5} for name in self.listed]
                dexes = [
                    [coin for coin in coins if (":" in coin["name"]) == built] for built in (False, True)
                ]
                return 200, [{"universe": dex, "marginTables": [], "collateralToken": 0} for dex in dexes]
            case {"type": "spotMeta"}:
                tokens = [{"name": "USDC", "index": 0, "szDecimals": 8}]
                tokens += [{"name": "HYPE", "index": 150, "szDecimals": 2}]
                return 200, {
                    "tokens": tokens,
                    "universe": [{"name": s, "tokens": [150, 0]} for s in self.spot],
                }
            case {"type": "outcomeMeta"}:
                return 200, {"outcomes": [{"outcome": n, "quoteToken": "USDC"} for n in self.outcomes]}
            case {"type": "candleSnapshot", "req": asked}:
                period = INTERVALS[asked["interval"]]
                first = max(asked["startTime"], millis() - 5000 * period)
                bars = self.past.candles(first, asked["endTime"], period)
                return 200, [candle(asked["coin"], asked["interval"], *bar) for bar in bars]
            case {"type": "fundingHistory", "coin": coin, "startTime": first, "endTime": last}:
                rates = self.past.fundings(first, last)[:500]
                return 200, [{"coin": coin, "fundingRate": f"{rate:f}", "time": ms} for ms, rate in rates]
        return 422, "Failed to deserialize the JSON body"

    def snapshot(self, symbol):
        data = {"coin": symbol, "time": millis(), "levels": list(map(levels, self.book(symbol)))}
        return {"channel": "l2Book", "data": data}

    def diff(self, symbol, bids, asks):
        return self.snapshot(symbol)

    def trades(self, symbol, numbers):
        fills = (self.past.fill(symbol, number) for number in numbers)
        data = [
            {"coin": symbol, "side": "B" if side == "buy" else "A", "px": str(price), "sz": str(size)}
            | {"time": ms, "tid": number}
            for number, ms, price, size, side in fills
        ]
        return [{"channel": "trades", "data": data}]

    def news(self, symbol):
        best = {"coin": symbol, "time": millis(), "bbo": levels([(99, 2), (101, 3)])}
        yield "quotes", {"channel": "bbo", "data": best}
        figures = {
            "funding": "0.0001",
            "markPx": "100.5",
            "oraclePx": "100",
            "midPx": None,
            "dayBaseVlm": "7",
        }
        yield "ticker", {"channel": "activeAssetCtx", "data": {"coin": symbol, "ctx": figures}}
        yield "candles", {"channel": "candle", "data": candle(symbol, "1m", 1_800_000_000_000, 2, 4, 1, 3, 7)}
