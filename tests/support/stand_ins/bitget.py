import json

from support.stand_ins.base import StandIn, millis, texts
from support.stand_ins.past import HOUR, MINUTE

CHANNELS = {
    "books": "book",
    "publicTrade": "trades",
    "books1": "quotes",
    "ticker": "ticker",
    "kline": "candles",
}


def reply(data):
    return 200, {"code": "00000", "msg": "success", "requestTime": millis(), "data": data}


class BitgetSpot(StandIn):
    venue, path = "bitget-spot", "/v3/ws/public"
    symbols = ("BTCUSDT", "ETHUSDT", "GONEUSDT")
    keep_alive = "text"
    forgets = ("trades",)
    trades_to_page_through = 200

    def category(self, symbol):
        return "spot"

    def trade_id(self, number):
        return str(1_499_000_000_000_000_000 + 4 * number)

    def answer(self, client, text):
        assert client.url.path == self.path
        if text == "ping":
            self.pings += 1
            self.send(client, "pong")
            return
        request = json.loads(text)
        joining = {"subscribe": True, "unsubscribe": False}[request["op"]]
        if len(request["args"]) > 20:
            self.breaches.append(
                f"websocket: {len(request['args'])} topics in a request, where 20 are allowed"
            )
            client.transport.abort()
            return
        for arg in request["args"]:
            if arg.get("symbol") == self.refused:
                self.send(
                    client, {"event": "error", "code": 30001, "msg": f"{json.dumps(arg)} doesn't exist"}
                )
                continue
            self.send(client, {"event": request["op"], "arg": arg})
            is_shared = arg["topic"] == "liquidation"
            for symbol in self.working if is_shared else [arg["symbol"]]:
                # Under the wrong category, the answer is all that comes.
                if self.category(symbol) == arg["instType"]:
                    self.subscribe(
                        client, "liquidations" if is_shared else CHANNELS[arg["topic"]], symbol, joining
                    )

    def rest(self, path, query):
        path, category = path.removeprefix("/api/v3/market/"), query["category"]
        if path == "instruments":
            self.listings += category in ("SPOT", "USDT-FUTURES")
            return reply([self._listed(s) for s in self.listed if self.category(s).upper() == category])
        symbol, limit = query["symbol"], int(query.get("limit", 100))
        if symbol not in self.working or self.category(symbol).upper() != category or limit > 100:
            return 400, {"code": "40020", "msg": "Parameter error", "requestTime": millis(), "data": None}
        if path == "fills":
            names = {"i": "execId", "p": "price", "v": "size", "S": "side", "T": "ts"}
            fills = map(self._fill, self.past.trades(symbol)[::-1][:limit])
            return reply([{name: d[key] for key, name in names.items()} for d in fills])
        assert path == "history-candles"
        period = {"1m": MINUTE, "5m": 5 * MINUTE, "1H": HOUR}[query["interval"]]
        last = min(int(query["endTime"]), millis()) - period
        bars = list(self.past.candles(last - limit * period, last, period))[-limit:]
        return reply([[*map(str, bar), str(bar.volume * 3)] for bar in bars])

    def _listed(self, symbol):
        category = self.category(symbol).upper()
        about = {"symbol": symbol, "category": category, "status": self.statuses.get(symbol, "online")}
        about |= {"baseCoin": symbol[:3], "quoteCoin": "USD" if category == "COIN-FUTURES" else "USDT"}
        if category == "SPOT":
            return about | {"pricePrecision": "1", "quantityPrecision": "3"}
        return about | {"type": "perpetual", "priceMultiplier": "0.1", "quantityMultiplier": "0.001"}

    def _fill(self, fill):
        terms = {"p": str(fill.price), "v": str(fill.size), "S": fill.side}
        return {"i": self.trade_id(fill.number), **terms, "T": str(fill.ms), "isRPI": "no"}

    def push(self, topic, symbol, data, action="snapshot", **more):
        arg = {"instType": self.category(symbol), "topic": topic, **more}
        arg |= {} if topic == "liquidation" else {"symbol": symbol}
        return {"action": action, "arg": arg, "data": data, "ts": millis()}

    def _book(self, symbol, bids, asks, is_linked=False):
        """Its numbers skip."""
        seq = 7 * self.number(symbol)
        link = seq - 7 if is_linked else 0
        return [{"a": texts(asks), "b": texts(bids), "seq": seq, "pseq": link, "ts": str(millis())}]

    def snapshot(self, symbol):
        return self.push("books", symbol, self._book(symbol, *self.book(symbol)))

    def diff(self, symbol, bids, asks):
        return self.push("books", symbol, self._book(symbol, bids, asks, is_linked=True), "update")

    def trades(self, symbol, numbers):
        fills = [self._fill(self.past.fill(symbol, number)) for number in numbers]
        return [self.push("publicTrade", symbol, fills[::-1], "update")]

    def news(self, symbol):
        yield "quotes", self.push("books1", symbol, self._book(symbol, [(99, 2)], [(101, 3)]))
        figures = {"lastPrice": "100.5", "highPrice24h": "110", "volume24h": "7", "turnover24h": "700"}
        if "funding" in self.channels:
            figures |= {"fundingRate": "0.0001", "nextFundingTime": "1800000000000"}
        yield "ticker", self.push("ticker", symbol, [figures])
        candle = {"start": "1800000000000", "open": "2", "high": "4", "low": "1", "close": "3"}
        candle |= {"volume": "7", "turnover": "20"}
        yield "candles", self.push("kline", symbol, [candle], "update", interval="1m")
        if "liquidations" in self.channels:
            position = {"symbol": symbol, "side": "buy", "price": "95", "amount": "285", "ts": str(millis())}
            yield "liquidations", self.push("liquidation", symbol, [position], "update")


class BitgetFutures(BitgetSpot):
    venue = "bitget-futures"
    symbols = ("BTCUSDT", "ETHUSD_CM", "GONEPERP")
    channels = (*BitgetSpot.channels, "funding", "liquidations")

    def category(self, symbol):
        return {"D_CM": "coin-futures", "PERP": "usdc-futures", "USDT": "usdt-futures"}[symbol[-4:]]
