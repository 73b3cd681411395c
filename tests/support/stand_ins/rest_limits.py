"""Each venue's REST limits and refusals, from its documents. Nothing here is read from booktape."""

import json
import time
from collections import Counter, defaultdict, deque
from math import ceil
from typing import ClassVar


class RestLimits:
    """Counts one address's requests in sliding windows. Subclasses give the `rules` and the `refusal`."""

    def __init__(self, breaches):
        self.speed = 1
        """How many of the venue's seconds pass in one of ours."""
        self.served = []
        """The venue's time, the path and the query of each request that was let through."""
        self._breaches = breaches
        self._counted, self._totals = defaultdict(deque), Counter()
        self._blocked_until = 0

    def now(self):
        return time.monotonic() * self.speed

    def rules(self, path, query):
        """For each counter that the request adds to: its name, the weight, the limit, and the window."""
        return []

    def refusal(self):
        """A status, a body and headers."""
        return 429, {"message": "Too many requests"}, {}

    def headers(self):
        return {}

    def refuse(self, path, query):
        """The venue's answer if the request is one too many, and otherwise None."""
        if self.now() < self._blocked_until:
            self._breaches.append(f"REST: {path} was asked for during a block")
            return self.refusal_in_block()
        for name, weight, limit, window in self.rules(path, query):
            self._counted[name].append((self.now(), weight))
            self._totals[name] += weight
            if (used := self.used(name, window)) > limit:
                self._breaches.append(f"REST: {path} took {name} to {used}, of {limit} in {window} s")
                return self.refusal()
        self.served.append((self.now(), path, query))
        return None

    def refusal_in_block(self):
        return self.refusal()

    def used(self, name, window):
        counted, start = self._counted[name], self.window_start(window)
        while counted and counted[0][0] < start:
            self._totals[name] -= counted.popleft()[1]
        return self._totals[name]

    def window_start(self, window):
        return self.now() - window

    def block(self, seconds):
        self._blocked_until = self.now() + seconds
        return {"Retry-After": str(ceil(seconds / self.speed))}


class BinanceSpotRest(RestLimits):
    """Weight is counted by the clock's minute. Too much brings 429, and carrying on brings 418."""

    per_minute, listing, default_depth = 6000, 20, 100
    by_depth = ((100, 5), (500, 25), (1000, 50), (5000, 250))
    of_the_past: ClassVar = {"historicalTrades": 25, "aggTrades": 4, "klines": 2}

    def weigh(self, path, query):
        if path.endswith("/exchangeInfo"):
            return self.listing
        if (weight := self.of_the_past.get(path.rpartition("/")[2])) is not None:
            return weight
        depth = int(query.get("limit", self.default_depth))
        return next(weight for most, weight in self.by_depth if depth <= most)

    def rules(self, path, query):
        return [("weight", self.weigh(path, query), self.per_minute, 60)]

    def window_start(self, window):
        return self.now() // window * window

    def headers(self):
        return {"X-MBX-USED-WEIGHT-1M": str(self.used("weight", 60))}

    def refusal(self):
        return 429, {"code": -1003, "msg": "Too much weight."}, self.block(60 - self.now() % 60)

    def refusal_in_block(self):
        return 418, {"code": -1003, "msg": "This address is banned."}, self.block(120)


class BinanceFuturesRest(BinanceSpotRest):
    per_minute, listing, default_depth = 2400, 1, 500
    by_depth = ((50, 2), (100, 5), (500, 10), (1000, 20))
    of_the_past: ClassVar = {
        "aggTrades": 20,
        "klines": 5,
        "fundingRate": 0,
        "openInterestHist": 0,
        "openInterest": 1,
    }

    def rules(self, path, query):
        own = {"/fapi/v1/fundingRate": 500, "/futures/data/openInterestHist": 1000}
        return super().rules(path, query) + ([(path, 1, own[path], 300)] if path in own else [])


class BinanceCoinFuturesRest(BinanceFuturesRest):
    of_the_past: ClassVar = {"aggTrades": 20, "klines": 5, "fundingRate": 1, "openInterest": 1}


class BitfinexRest(RestLimits):
    """Each endpoint allows between 10 and 90 a minute."""

    def rules(self, path, query):
        kind = path.split("/")[2]
        return [(kind, 1, 90 if kind == "conf" else 10, 60)]

    def refusal(self):
        self.block(60)
        return 429, {"error": "ERR_RATE_LIMIT"}, {}


class BitstampRest(RestLimits):
    def rules(self, path, query):
        return [("the burst", 1, 400, 1), ("requests", 1, 10_000, 600)]


class BitgetRest(RestLimits):
    """The lower figure for old candles is as its users measured it."""

    def rules(self, path, query):
        return [(path, 1, 5 if path.endswith("/history-candles") else 20, 1)]


class BybitRest(RestLimits):
    def rules(self, path, query):
        return [("requests", 1, 600, 5)]

    def refusal(self):
        self.block(600)
        return 403, "access too frequent", {}


class CoinbaseRest(RestLimits):
    def rules(self, path, query):
        return [("Exchange" if path.startswith("/products") else "requests", 1, 10, 1)]


class DeribitRest(RestLimits):
    """The rates at which its credits refill."""

    def rules(self, path, query):
        return [("listings", 1, 1, 1)] if path.endswith("/get_instruments") else [("requests", 1, 20, 1)]

    def refusal(self):
        return 400, {"jsonrpc": "2.0", "error": {"code": 10028, "message": "too_many_requests"}}, {}


class GateRest(RestLimits):
    """As its users read it from the headers of replies."""

    def rules(self, path, query):
        return [(path, 1, 200, 10)]


class HyperliquidRest(RestLimits):
    """Long replies weigh more. They are counted as if they were full."""

    def rules(self, path, query):
        asked = json.loads(query.get("body", "{}"))
        weight = 20 + 500 // 20 * (asked.get("type") == "fundingHistory")
        if candles := asked.get("req"):
            weight += min((candles["endTime"] - candles["startTime"]) // 60_000, 5000) // 60
        return [("weight", weight, 1200, 60)]


class KrakenRest(RestLimits):
    """No figure is confirmed for public requests; one a second is the cautious reading."""

    def rules(self, path, query):
        return [("requests", 1, 1, 1)] if path.startswith("/0/public/") else []

    def refusal(self):
        return 200, {"error": ["EGeneral:Too many requests"]}, {}


class MtGoxRest(RestLimits):
    """The figure is as its users reported it. How it refused is not known."""

    def rules(self, path, query):
        return [("full books", 1, 5, 3600)] if path.endswith("/depth/full") else []


class OkxRest(RestLimits):
    def rules(self, path, query):
        if path.endswith(("/funding-rate-history", "/open-interest-history")):
            return [(f"{path} of {query.get('instId')}", 1, 10, 2)]
        return [(f"{path} of {query.get('instType')}", 1, 20, 2)]

    def refusal(self):
        return 200, {"msg": "Too Many Requests", "code": "50011", "data": []}, {}


class OpnxRest(RestLimits):
    def rules(self, path, query):
        return [("the burst", 1, 100, 1), ("requests", 1, 2500, 300)]


class OxFunRest(RestLimits):
    def rules(self, path, query):
        own = {"/v3/markets": (250, 60), "/v3/funding/rates": (20, 60)}
        return [(path, 1, *own[path])] if path in own else [("requests", 1, 2500, 300)]


class PolymarketRest(RestLimits):
    def rules(self, path, query):
        return [(path, 1, 350 if path == "/public-search" else 300, 10)]


class UpbitRest(RestLimits):
    def rules(self, path, query):
        return [(path.split("/")[2], 1, 10, 1)]


REST_LIMITS = {
    "binance": BinanceSpotRest,
    "binance-coinm": BinanceCoinFuturesRest,
    "binance-usdm": BinanceFuturesRest,
    "bitfinex": BitfinexRest,
    "bitget-futures": BitgetRest,
    "bitget-spot": BitgetRest,
    "bitstamp": BitstampRest,
    "bybit-inverse": BybitRest,
    "bybit-linear": BybitRest,
    "bybit-spot": BybitRest,
    "coinbase": CoinbaseRest,
    "deribit": DeribitRest,
    "gate-futures": GateRest,
    "gate-spot": GateRest,
    "hyperliquid": HyperliquidRest,
    "kraken": KrakenRest,
    "mtgox": MtGoxRest,
    "okx": OkxRest,
    "opnx": OpnxRest,
    "oxfun": OxFunRest,
    "polymarket": PolymarketRest,
    "upbit": UpbitRest,
}
"""Onyx and Openware have no REST that booktape uses, and each Peatio exchange sets its own limit."""
