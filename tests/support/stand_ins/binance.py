import json
from urllib.parse import parse_qs

from support.stand_ins.base import StandIn, millis, texts


class BinanceSpot(StandIn):
    venue, api = "binance", "/api/v3"
    symbols = ("BTCUSDT", "ETHUSDT", "GONEUSDT")
    numbers_trades = True
    trade_stream = "trade"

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

    def rest(self, path, query):
        if path == f"{self.api}/exchangeInfo":
            self.listings += 1
            filters = [{"filterType": "PRICE_FILTER", "tickSize": "0.10"}]
            return 200, {
                "symbols": [
                    {"symbol": s, "status": self.statuses.get(s, "TRADING"), "filters": filters}
                    for s in self.listed
                ]
            }
        if path != f"{self.api}/depth" or query["symbol"] not in self.working:
            return 400, {"code": -1121, "msg": "Invalid symbol."}
        bids, asks = (side[: int(query["limit"])] for side in self.book(query["symbol"]))
        return 200, {"lastUpdateId": self.number(query["symbol"]), "bids": texts(bids), "asks": texts(asks)}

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
        fill = {"p": "100.1", "q": "0.5", "T": millis(), "m": True}
        return [self.event(self.trade_stream, symbol, **{key: number}, **fill) for number in numbers]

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
    channels = (*BinanceSpot.channels, "funding", "liquidations")
    trade_stream = "aggTrade"

    def route(self, channel):
        return "/public/stream" if channel in ("book", "quotes") else "/market/stream"

    def number(self, symbol):
        return super().number(symbol) * 10

    def links(self, number):
        return {"U": number - 3, "u": number, "pu": number - 10}
