import json
from zlib import crc32

from support.stand_ins.base import StandIn, millis, render


class OxFun(StandIn):
    venue, path = "oxfun", "/v2/websocket"
    symbols = ("BTC-USD-SWAP-LIN", "ETH-USD-SWAP-LIN", "GONE-USD-SWAP-LIN")
    channels = (*StandIn.channels, "funding", "liquidations")
    first_number = 2**58
    keep_alive = "text"

    def greet(self, client):
        self.send(client, {"event": "Welcome", "nonce": "a1", "timestamp": str(millis())})

    def answer(self, client, text):
        if text == "ping":
            self.pings += 1
            return self.send(client, "pong")
        request = json.loads(text)
        channels = {
            "depthUpdate": "book",
            "trade": "trades",
            "bestBidAsk": "quotes",
            "ticker": "ticker",
            "candles60s": "candles",
            "liquidationRFQ": "liquidations",
        }
        for name in request["args"]:
            table, _, symbol = name.partition(":")
            if symbol == self.refused:
                refusal = {"success": False, "message": "marketCode is invalid", "code": "20015"}
                self.send(client, {"event": request["op"], **refusal})
                continue
            self.send(client, {"event": request["op"], "success": True, "channel": name})
            for each in [symbol] if symbol else self.working:
                self.subscribe(client, channels[table], each, request["op"] == "subscribe")
        return None

    def rest(self, path, query):
        self.listings += path == "/v3/markets"
        estimate = {"fundingAt": "1800000000000", "estFundingRate": "0.0001"}
        replies = {
            "/v3/markets": [{"marketCode": s, "type": "FUTURE", "tickSize": "0.1"} for s in self.listed],
            "/v3/funding/estimates": [{"marketCode": s, **estimate} for s in self.working],
            "/v3/funding/rates": [],
        }
        return 200, {"success": True, "data": replies[path]}

    def _depth(self, table, symbol, number, bids, asks):
        levels = {"asks": asks, "bids": bids, "checksum": crc32((render(asks) + render(bids)).encode())}
        return {"table": table, "data": {"seqNum": number, **levels, **self._about(symbol)}}

    def _about(self, symbol):
        return {"marketCode": symbol, "timestamp": str(millis())}

    def snapshot(self, symbol):
        return self._depth("depthUpdate", symbol, self.number(symbol), *self.book(symbol))

    def diff(self, symbol, bids, asks):
        return self._depth("depthUpdate-diff", symbol, self.number(symbol) - 1, bids, asks)

    def trades(self, symbol, numbers):
        fill = {
            "side": "SELL",
            "matchType": "TAKER",
            "price": "100.1",
            "quantity": "0.5",
            **self._about(symbol),
        }
        return [{"table": "trade", "data": [{"tradeId": str(number), **fill} for number in numbers]}]

    def news(self, symbol):
        about = self._about(symbol)
        yield "quotes", {"table": "bestBidAsk", "data": {"bid": [99.0, 2.0], "ask": [101.0, 3.0], **about}}
        figures = {"last": "100.5", "high24h": "110", "currencyVolume24h": "7", "volume24h": "700"}
        yield "ticker", {"table": "ticker", "data": [{**figures, **about}]}
        candle = ["1800000000000", "2", "4", "1", "3", "20", "7"]
        yield "candles", {"table": "candles60s", "data": [{"marketCode": symbol, "candle": candle}]}
        yield "liquidations", {"table": "liquidationRFQ", "data": [about]}


class Opnx(OxFun):
    venue = "opnx"
    symbols = ("BTC-oUSD-SWAP-LIN", "ETH-oUSD-SWAP-LIN", "GONE-oUSD-SWAP-LIN")
