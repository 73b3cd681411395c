import json

from support.stand_ins.base import StandIn, millis, texts


class BybitSpot(StandIn):
    venue, path = "bybit-spot", "/v5/public/spot"
    symbols = ("BTCUSDT", "ETHUSDT", "GONEUSDT")
    keep_alive = "text"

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
        assert (path, query["category"]) == ("/v5/market/instruments-info", self.path.rpartition("/")[2])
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
        fill = {"T": millis(), "s": symbol, "S": "Sell", "v": "0.5", "p": "100.1", "BT": False}
        return [self.push("publicTrade", symbol, [{"i": str(number), **fill} for number in numbers])]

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


class BybitInverse(BybitLinear):
    venue, path = "bybit-inverse", "/v5/public/inverse"
    symbols = ("BTCUSD", "ETHUSD", "GONEUSD")
