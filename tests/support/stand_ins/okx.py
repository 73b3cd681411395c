import json

from support.stand_ins.base import StandIn, millis, texts


class Okx(StandIn):
    venue, path = "okx", "/ws/v5"
    symbols = ("BTC-USDT-SWAP", "ETH-USDT-SWAP", "BTC-USD-SWAP")
    channels = (*StandIn.channels, "funding", "liquidations")
    numbers_trades = True
    keep_alive = "text"

    def answer(self, client, text):
        if text == "ping":
            self.pings += 1
            return self.send(client, "pong")
        request = json.loads(text)
        channels = {
            "/ws/v5/business": {"candle1m": "candles"},
            "/ws/v5/public": {
                "books": "book",
                "trades": "trades",
                "bbo-tbt": "quotes",
                "tickers": "ticker",
                "mark-price": "mark",
                "open-interest": "interest",
                "funding-rate": "funding",
                "liquidation-orders": "liquidations",
            },
        }[client.url.path]
        for arg in request["args"]:
            if "instId" in arg and arg["instId"] not in self.working:
                problem = f"Wrong URL or channel:{arg['channel']},instId:{arg['instId']} doesn't exist."
                self.send(client, {"event": "error", "code": "60018", "msg": problem})
                continue
            self.send(client, {"event": request["op"], "arg": arg, "connId": "a1"})
            for symbol in self.working if arg.get("instType") == "SWAP" else [arg["instId"]]:
                self.subscribe(client, channels[arg["channel"]], symbol, request["op"] == "subscribe")
        return None

    def rest(self, path, query):
        assert path == "/api/v5/public/instruments"
        self.listings += query["instType"] == "SWAP"
        contract = {"instType": "SWAP", "tickSz": "0.1", "ctVal": "0.01", "ctMult": "1"}
        listed = self.listed if query["instType"] == "SWAP" else []
        return 200, {
            "code": "0",
            "msg": "",
            "data": [{"instId": s, "state": self.statuses.get(s, "live"), **contract} for s in listed],
        }

    def number(self, symbol):
        return super().number(symbol) * 7

    def push(self, channel, symbol, **fields):
        data = {"instId": symbol, "instType": "SWAP", "ts": str(millis()), **fields}
        return {"arg": {"channel": channel, "instId": symbol}, "data": [data]}

    def _depth(self, action, symbol, bids, asks, previous):
        levels = {"bids": texts(bids, "0", "1"), "asks": texts(asks, "0", "1")}
        numbers = {"checksum": 0, "seqId": self.number(symbol), "prevSeqId": previous}
        return {"action": action, **self.push("books", symbol, **levels, **numbers)}

    def snapshot(self, symbol):
        return self._depth("snapshot", symbol, *self.book(symbol), -1)

    def diff(self, symbol, bids, asks):
        return self._depth("update", symbol, bids, asks, self.number(symbol) - 7)

    def trades(self, symbol, numbers):
        fill = {"px": "100.1", "sz": "0.5", "side": "sell", "count": "1"}
        return [self.push("trades", symbol, tradeId=str(number), **fill) for number in numbers]

    def news(self, symbol):
        yield (
            "quotes",
            self.push("bbo-tbt", symbol, bids=[["99", "2", "0", "1"]], asks=[["101", "3", "0", "1"]]),
        )
        yield (
            "ticker",
            self.push("tickers", symbol, last="100.5", high24h="110", vol24h="7", volCcy24h="0.07"),
        )
        yield "funding", self.push("funding-rate", symbol, fundingRate="0.0001", fundingTime="1800000000000")
        row = ["1800000000000", "2", "4", "1", "3", "7", "0.07", "20", "0"]
        yield "candles", {"arg": {"channel": "candle1m", "instId": symbol}, "data": [row]}
        order = {"bkPx": "95", "sz": "3", "side": "sell", "posSide": "long", "ts": str(millis())}
        about = {"channel": "liquidation-orders", "instType": "SWAP"}
        yield "liquidations", {"arg": about, "data": [{"instId": symbol, "details": [order]}]}
