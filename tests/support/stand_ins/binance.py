import json
from itertools import islice
from urllib.parse import parse_qs

from support.stand_ins.base import StandIn, millis, texts
from support.stand_ins.past import DAY, HOUR, MINUTE


def terms(fill):
    return {"p": str(fill.price), "q": str(fill.size), "T": fill.ms, "m": fill.side == "sell"}


class BinanceSpot(StandIn):
    venue, api = "binance", "/api/v3"
    symbols = ("BTCUSDT", "ETHUSDT", "GONEUSDT")
    numbers_trades = True
    trade_stream, most_rows = "trade", 1000

    def route(self, channel):
        return "/stream"

    def greet(self, client):
        self._change(client, parse_qs(client.url.query)["streams"][0].split("/"), True)

    def answer(self, client, text):
        request = json.loads(text)
        self._change(client, request["params"], {"SUBSCRIBE": True, "UNSUBSCRIBE": False}[request["method"]])
        self.send(client, {"result": None, "id": request["id"]})

    def _change(self, client, streams, joining):
        channels = {
            "depth@100ms": "book",
            self.trade_stream: "trades",
            "bookTicker": "quotes",
            "ticker": "ticker",
            "kline_1m": "candles",
            "markPrice@1s": "funding",
            "forceOrder": "liquidations",
        }
        for symbol, name in (stream.split("@", 1) for stream in streams):
            assert symbol.islower() and client.url.path == self.route(channels[name])
            self.subscribe(client, channels[name], symbol.upper(), joining)

    def about(self, symbol):
        return {"status": self.statuses.get(symbol, "TRADING")}

    def rest(self, path, query):
        if path == f"{self.api}/exchangeInfo":
            self.listings += 1
            filters = [{"filterType": "PRICE_FILTER", "tickSize": "0.10"}]
            return 200, {"symbols": [{"symbol": s, **self.about(s), "filters": filters} for s in self.listed]}
        if query.get("symbol") not in self._markets or (
            path.endswith("depth") and query["symbol"] not in self.working
        ):
            return 400, {"code": -1121, "msg": "Invalid symbol."}
        if path != f"{self.api}/depth":
            numbers = {key: int(value) for key, value in query.items() if value.isdecimal()}
            return self.past_of(path.removeprefix(self.api), query["symbol"], numbers)
        bids, asks = (side[: int(query["limit"])] for side in self.book(query["symbol"]))
        return 200, {"lastUpdateId": self.number(query["symbol"]), "bids": texts(bids), "asks": texts(asks)}

    def past_of(self, path, symbol, asked):
        limit, start, end = asked.get("limit", 500), asked.get("startTime", 0), asked.get("endTime", millis())
        if limit > self.most_rows or ("fromId" in asked and ("startTime" in asked or "endTime" in asked)):
            return 400, {"code": -1128, "msg": "Combination of optional parameters invalid."}
        fills = [
            f for f in self.past.trades(symbol) if f.number >= asked.get("fromId", 0) and start <= f.ms <= end
        ]
        if path == "/aggTrades":
            return 200, [{"a": f.number, "f": f.number, "l": f.number, **terms(f)} for f in fills[:limit]]
        if path == "/historicalTrades" and "startTime" not in asked:
            names = {"p": "price", "q": "qty", "T": "time", "m": "isBuyerMaker"}
            return 200, [
                {"id": f.number, **{names[k]: v for k, v in terms(f).items()}} for f in fills[:limit]
            ]
        if path == "/klines":
            bars = islice(self.past.candles(start, end), limit)
            return 200, [
                [bar.ms, *map(str, bar[1:]), bar.ms + MINUTE - 1, "700", 9, "1", "1", "0"] for bar in bars
            ]
        return None

    def event(self, name, symbol, **fields):
        return {
            "stream": f"{symbol.lower()}@{name.replace('depthUpdate', 'depth@100ms')}",
            "data": {"e": name, "E": millis(), "s": symbol, **fields},
        }

    def links(self, number):
        return {"U": number, "u": number}

    def diff(self, symbol, bids, asks):
        return self.event(
            "depthUpdate", symbol, **self.links(self.number(symbol)), b=texts(bids), a=texts(asks)
        )

    def trades(self, symbol, numbers):
        key = "t" if self.trade_stream == "trade" else "a"
        fills = (self.past.fill(symbol, number) for number in numbers)
        return [self.event(self.trade_stream, symbol, **{key: fill.number}, **terms(fill)) for fill in fills]

    def news(self, symbol):
        yield (
            "quotes",
            {"stream": "q", "data": {"u": 1, "s": symbol, "b": "99", "B": "2", "a": "101", "A": "3"}},
        )
        yield "ticker", self.event("24hrTicker", symbol, c="100.5", o="95", h="110", l="90", v="7", q="700")
        prices = {"o": "2", "h": "4", "l": "1", "c": "3"}
        yield (
            "candles",
            self.event(
                "kline", symbol, k={"t": 1_800_000_000_000, "i": "1m", **prices, "v": "7", "x": False}
            ),
        )
        yield (
            "funding",
            self.event("markPriceUpdate", symbol, p="100", i="100", r="0.0001", T=1_800_000_000_000),
        )
        order = {"s": symbol, "S": "SELL", "p": "95", "q": "3", "z": "3", "ap": "96", "T": millis()}
        yield "liquidations", self.event("forceOrder", symbol, o=order)


class BinanceFutures(BinanceSpot):
    venue, api = "binance-usdm", "/fapi/v1"
    channels = (*BinanceSpot.channels, "funding", "liquidations", "open_interest")
    trade_stream, trades_kept = "aggTrade", 2 * DAY

    def route(self, channel):
        return "/public/stream" if channel in ("book", "quotes") else "/market/stream"

    def past_of(self, path, symbol, asked):
        start, end, limit = asked.get("startTime", 0), asked.get("endTime", millis()), asked.get("limit", 100)
        if path == "/historicalTrades":
            return 401, {"code": -2014, "msg": "API-key format invalid."}
        if (
            path == "/aggTrades"
            and "startTime" in asked
            and (end - start >= HOUR or start < millis() - self.trades_kept)
        ):
            return 400, {"code": -4166, "msg": "The search window is too long, or too long ago."}
        if path == "/openInterest":
            return 200, {"openInterest": "10659.509", "symbol": symbol, "time": millis()}
        if path == "/fundingRate":
            rates = self.past.fundings(start, end)[:limit]
            return 200, [
                {"symbol": symbol, "fundingTime": ms, "fundingRate": f"{rate:f}", "markPrice": ""}
                for ms, rate in rates
            ]
        if path == "/futures/data/openInterestHist":
            if limit > 500 or start < millis() - 30 * DAY:
                return 400, {"code": -1130, "msg": "parameter 'startTime' is invalid."}
            figures = self.past.open_interests(start, end)[-limit:]
            return 200, [
                {
                    "symbol": symbol,
                    "sumOpenInterest": str(size),
                    "sumOpenInterestValue": str(100 * size),
                    "timestamp": ms,
                }
                for ms, size in figures
            ]
        return super().past_of(path, symbol, asked)

    def number(self, symbol):
        return super().number(symbol) * 10

    def links(self, number):
        return {"U": number - 3, "u": number, "pu": number - 10}


class BinanceCoinFutures(BinanceFutures):
    venue, api = "binance-coinm", "/dapi/v1"
    symbols = ("BTCUSD_PERP", "ETHUSD_PERP", "GONEUSD_PERP")
    trades_kept = DAY

    def route(self, channel):
        return "/stream"

    def about(self, symbol):
        coin = symbol.partition("USD_")[0]
        assets = {"baseAsset": coin, "quoteAsset": "USD", "marginAsset": coin}
        status = self.statuses.get(symbol, "TRADING")
        return {"contractType": "PERPETUAL", "contractStatus": status, "contractSize": 100, **assets}

    def event(self, name, symbol, **fields):
        return super().event(name, symbol, ps=symbol.partition("_")[0], st=2, **fields)

    def past_of(self, path, symbol, asked):
        if path == "/klines":
            start, end = asked["startTime"], asked.get("endTime", millis())
            if end - start > 200 * DAY:
                return 400, {"code": -4088, "msg": "Maximum time interval is 200 days."}
            # Of too many, the newest come.
            asked = asked | {"startTime": max(start, (end // MINUTE - asked["limit"] + 1) * MINUTE)}
        return super().past_of(path, symbol, asked)
