import json
from uuid import NAMESPACE_OID, uuid5

from support.stand_ins.base import StandIn, millis, texts
from support.stand_ins.past import DAY, HOUR, MINUTE

INTERVALS = {"1": MINUTE, "5": 5 * MINUTE, "5min": 5 * MINUTE, "60": HOUR, "D": DAY}


def reply(result, code=0, message="OK"):
    return 200, {"retCode": code, "retMsg": message, "result": result, "retExtInfo": {}, "time": millis()}


class BybitSpot(StandIn):
    venue, path = "bybit-spot", "/v5/public/spot"
    symbols = ("BTCUSDT", "ETHUSDT", "GONEUSDT")
    keep_alive = "text"
    forgets = ("trades",)
    recent_trades, trades_to_page_through = 60, 200

    def trade_id(self, number):
        return str(2_100_000_000_000_000_000 + 3 * number)

    def answer(self, client, text):
        assert client.url.path == self.path
        request = json.loads(text)
        if request["op"] == "ping":
            self.pings += 1
            return self.send(client, {"success": True, "ret_msg": "pong", "op": "ping"})
        channels = {
            "orderbook.1000": "book",
            "publicTrade": "trades",
            "orderbook.1": "quotes",
            "tickers": "ticker",
            "kline.1": "candles",
            "allLiquidation": "liquidations",
        }
        joining = {"subscribe": True, "unsubscribe": False}[request["op"]]
        wanted = {
            name: (channels[name.rpartition(".")[0]], name.rpartition(".")[2]) for name in request["args"]
        }
        for name, topic in wanted.items():
            if topic[1] == self.refused or (joining and topic in client.topics):
                problem = "handler not found" if topic[1] == self.refused else "already subscribed"
                return self.send(
                    client,
                    {"success": False, "ret_msg": f"error:{problem},topic:{name}", "op": request["op"]},
                )
        self.send(client, {"success": True, "ret_msg": "", "op": request["op"]})
        for topic in wanted.values():
            self.subscribe(client, *topic, joining)
        return None

    def rest(self, path, query):
        assert query["category"] == self.path.rpartition("/")[2]
        if path != "/v5/market/instruments-info":
            return self.past_of(path.removeprefix("/v5/market/"), query)
        self.listings += not query.keys() & {"cursor", "status"}
        status = query.get("status", "Trading")
        listed = [symbol for symbol in self.listed if self.statuses.get(symbol, "Trading") == status]
        start = int(query.get("cursor", "first=0").removeprefix("first="))
        about = {
            "status": status,
            "baseCoin": "BTC",
            "quoteCoin": "USDT",
            "priceFilter": {"tickSize": "0.1"},
        }
        page = [
            {"symbol": s, **about, "lotSizeFilter": {"qtyStep": "0.001"}} for s in listed[start : start + 1]
        ]
        cursor = f"first%3D{start + 1}" if start + 1 < len(listed) else ""
        return 200, {
            "retCode": 0,
            "result": {"category": query["category"], "list": page, "nextPageCursor": cursor},
        }

    def past_of(self, path, query):
        """Newest first. Both bounds are inclusive, and of too many rows the newest come."""
        endpoints = {
            "recent-trade": (self._past_trades, min(self.recent_trades, 500), self.recent_trades),
            "kline": (self._past_candles, 200, 1000),
            "funding/history": (self._past_fundings, 200, 200),
            "open-interest": (self._past_open_interests, 50, 200),
        }
        rows_until, usual, most = endpoints[path]
        if query.get("symbol") not in self.working:
            return reply({}, 10001, "params error: symbol invalid")
        if query["category"] == "spot" and path in ("funding/history", "open-interest"):
            return reply({}, 10001, "params error: category")
        if path == "funding/history" and "startTime" in query and "endTime" not in query:
            return reply({}, 10001, "params error: time")
        start, end = ("start", "end") if path == "kline" else ("startTime", "endTime")
        first, last = int(query.get(start, 0)), min(int(query.get("cursor", query.get(end, 2**62))), millis())
        rows, limit = rows_until(query, first, last)[::-1], min(int(query.get("limit", usual)), most)
        result = {"category": query["category"], "list": rows[:limit]}
        if path == "open-interest":
            result["nextPageCursor"] = rows[limit]["timestamp"] if rows[limit:] else ""
        return reply(result)

    def _past_trades(self, query, first, last):
        names = {"i": "execId", "s": "symbol", "p": "price", "v": "size", "S": "side", "T": "time"}
        fills = (self._fill(query["symbol"], fill) for fill in self.past.trades(query["symbol"]))
        return [{name: str(d[key]) for key, name in names.items()} | {"isBlockTrade": False} for d in fills]

    def _past_candles(self, query, first, last):
        period = INTERVALS[query["interval"]]
        bars = self.past.candles(max(first, last - 1001 * period), last, period)
        return [[*map(str, bar), str(bar.volume * 3)] for bar in bars]

    def _past_fundings(self, query, first, last):
        return [
            {"symbol": query["symbol"], "fundingRate": f"{rate:f}", "fundingRateTimestamp": str(ms)}
            for ms, rate in self.past.fundings(max(first, last - 70 * DAY), last)
        ]

    def _past_open_interests(self, query, first, last):
        period = INTERVALS[query["intervalTime"]]
        return [
            {"openInterest": str(2 * size), "singleOpenInterest": str(size), "timestamp": str(ms)}
            for ms, size in self.past.open_interests(max(first, last - 201 * period), last, period)
        ]

    def _fill(self, symbol, fill):
        terms = {"S": fill.side.title(), "v": str(fill.size), "p": str(fill.price), "BT": False}
        return {"i": self.trade_id(fill.number), "T": fill.ms, "s": symbol, **terms}

    def push(self, topic, symbol, data, kind="snapshot"):
        return {"topic": f"{topic}.{symbol}", "type": kind, "ts": millis(), "data": data}

    def _book(self, kind, symbol, bids, asks, depth=1000):
        data = {"s": symbol, "b": texts(bids), "a": texts(asks), "u": self.number(symbol), "seq": millis()}
        return self.push(f"orderbook.{depth}", symbol, data, kind)

    def snapshot(self, symbol):
        return self._book("snapshot", symbol, *self.book(symbol))

    def diff(self, symbol, bids, asks):
        return self._book("delta", symbol, bids, asks)

    def trades(self, symbol, numbers):
        fills = [self._fill(symbol, self.past.fill(symbol, number)) for number in numbers]
        return [self.push("publicTrade", symbol, fills)]

    def news(self, symbol):
        yield "quotes", self._book("snapshot", symbol, [(99, 2)], [(101, 3)], depth=1)
        figures = {"symbol": symbol, "lastPrice": "100.5", "highPrice24h": "110", "volume24h": "7"}
        if "funding" in self.channels:
            figures |= {"fundingRate": "0.0001", "nextFundingTime": "1800000000000"}
        yield "ticker", self.push("tickers", symbol, figures)
        candle = {
            "start": 1_800_000_000_000,
            "interval": "1",
            "open": "2",
            "high": "4",
            "low": "1",
            "close": "3",
        }
        candle |= {"volume": "7", "turnover": "20", "confirm": False, "timestamp": millis()}
        yield "candles", self.push("kline.1", symbol, [candle])
        position = {"T": millis(), "s": symbol, "S": "Buy", "v": "3", "p": "95"}
        yield "liquidations", self.push("allLiquidation", symbol, [position])


class BybitLinear(BybitSpot):
    venue, path = "bybit-linear", "/v5/public/linear"
    channels = (*BybitSpot.channels, "funding", "liquidations")
    recent_trades, trades_to_page_through = 1000, 1100

    def trade_id(self, number):
        return str(uuid5(NAMESPACE_OID, str(number)))


class BybitInverse(BybitLinear):
    venue, path = "bybit-inverse", "/v5/public/inverse"
    symbols = ("BTCUSD", "ETHUSD", "GONEUSD")
