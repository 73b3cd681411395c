import json
from zlib import crc32

from support.stand_ins.base import StandIn, millis, render
from support.stand_ins.past import DAY

TIMEFRAMES = {f"{seconds}s": seconds * 1000 for seconds in (60, 300, 900, 1800, 3600, 7200, 14400, 86400)}


def sides(fill):
    """Some sizes stand for an implied match, which names the maker's order."""
    if fill.size * 1000 % 10 == 2:
        return {"side": "BUY" if fill.side == "sell" else "SELL", "matchType": "MAKER"}
    return {"side": fill.side.upper(), "matchType": "TAKER"}


class OxFun(StandIn):
    venue, path = "oxfun", "/v2/websocket"
    checks = "sequence,checksum"
    symbols = ("BTC-USD-SWAP-LIN", "ETH-USD-SWAP-LIN", "GONE-USD-SWAP-LIN")
    channels = (*StandIn.channels, "funding", "liquidations")
    first_number = 2**58
    keep_alive = "text"
    trades_to_page_through = 1200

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
        if path in ("/v3/exchange-trades", "/v3/candles") or (
            path == "/v3/funding/rates" and "startTime" in query
        ):
            return 200, self.past_of(path, query)
        self.listings += path == "/v3/markets"
        estimate = {"fundingAt": "1800000000000", "estFundingRate": "0.0001"}
        replies = {
            "/v3/markets": [{"marketCode": s, "type": "FUTURE", "tickSize": "0.1"} for s in self.listed],
            "/v3/funding/estimates": [{"marketCode": s, **estimate} for s in self.working],
            "/v3/funding/rates": [],
        }
        return 200, {"success": True, "data": replies[path]}

    def past_of(self, path, query):
        symbol, limit = query.get("marketCode"), int(query.get("limit", 200))
        start, end = int(query.get("startTime", millis() - DAY)), int(query.get("endTime", millis()))
        period = TIMEFRAMES.get(query.get("timeframe", "3600s"))
        if symbol not in self._markets or limit > 500 or not 0 <= end - start <= 7 * DAY or not period:
            return {"success": False, "code": "20001", "message": "Invalid parameter"}
        if path == "/v3/exchange-trades":
            rows = [
                {
                    "marketCode": symbol,
                    "matchPrice": f"{f.price:.5f}",
                    "matchQuantity": f"{f.size:.6f}",
                    **sides(f),
                    "matchedAt": str(f.ms),
                }
                for f in self.past.trades(symbol)
                if start <= f.ms <= end
            ]
        elif path == "/v3/candles":
            rows = [
                {name: f"{getattr(bar, name):.8f}" for name in ("open", "high", "low", "close")}
                | {
                    "volume": str(100 * bar.volume),
                    "currencyVolume": str(bar.volume),
                    "openedAt": str(bar.ms),
                }
                for bar in self.past.candles(start, end, period)
            ]
        else:
            rows = [
                {"marketCode": symbol, "fundingRate": f"{rate:.9f}", "createdAt": str(ms)}
                for ms, rate in self.past.fundings(start, end)
            ]
        return {"success": True, "data": rows[::-1][:limit]}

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
        trades = [
            {
                "tradeId": str(f.number),
                **sides(f),
                "price": str(f.price),
                "quantity": str(f.size),
                "marketCode": symbol,
                "timestamp": str(f.ms),
            }
            for f in (self.past.fill(symbol, number) for number in numbers)
        ]
        return [{"table": "trade", "data": trades}]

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
