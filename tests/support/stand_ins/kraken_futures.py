import json
from decimal import Decimal
from itertools import islice
from typing import ClassVar
from uuid import NAMESPACE_OID, uuid5

from support.stand_ins.base import StandIn, millis


def uid(*parts):
    return str(uuid5(NAMESPACE_OID, repr(parts)))


class KrakenFutures(StandIn):
    venue, path = "kraken-futures", "/ws/v1"
    symbols = ("PF_BTCUSD", "PI_ETHUSD", "PF_GONEUSD")
    channels = ("book", "trades", "quotes", "ticker", "funding", "liquidations")
    feeds: ClassVar = {"book": "book", "trade": "trades", "ticker": "ticker"}
    one_level_a_message = True
    numbers_trades = liquidations_are_trades = True
    most_candles = 2000

    def trade_id(self, number):
        return uid(number)

    def greet(self, client):
        self.send(client, {"event": "info", "version": 1})

    def answer(self, client, text):
        assert client.url.path == self.path
        request = json.loads(text)
        channel, joining = (
            self.feeds[request["feed"]],
            {"subscribe": True, "unsubscribe": False}[request["event"]],
        )
        for symbol in map(str.upper, request["product_ids"]):
            if symbol not in self.working:
                self._alert(client, f"Couldn't subscribe to invalid product `{symbol}`")
            elif ((channel, symbol) in client.topics) == joining:
                self._alert(
                    client,
                    "Already subscribed to feed, re-requesting" if joining else "Not subscribed to feed",
                )
            else:
                self.send(
                    client,
                    {"event": f"{request['event']}d", "feed": request["feed"], "product_ids": [symbol]},
                )
                self.subscribe(client, channel, symbol, joining)

    def _alert(self, client, message):
        self.send(client, {"event": "alert", "message": message})

    def rest(self, path, query):
        match path.split("/")[1:]:
            case "derivatives", "api", "v3", "instruments":
                self.listings += 1
                index = {"symbol": "rr_xbtusd", "type": "spot index", "tradeable": False}
                return 200, {"result": "success", "instruments": [*map(self._about, self.listed), index]}
            case "api", "history", "v3", "market", symbol, "executions" if symbol in self.working:
                return 200, self._executions(symbol, query)
            case "api", "charts", "v1", "trade", symbol, "1m" if symbol in self.working:
                bars = self.past.candles(int(query["from"]) * 1000, int(query["to"]) * 1000)
                names = "open", "high", "low", "close", "volume"
                page = [
                    {"time": bar.ms, **dict(zip(names, map(str, bar[1:]), strict=True))}
                    for bar in islice(bars, self.most_candles)
                ]
                return 200, {"candles": page, "more_candles": next(bars, None) is not None}
        return None

    def _about(self, symbol):
        return {
            "symbol": symbol,
            "type": "futures_inverse" if symbol[1] == "I" else "flexible_futures",
            "tickSize": Decimal("0.1"),
            "contractSize": 1,
            "tradeable": symbol not in self.statuses,
            "base": symbol[3:-3],
            "quote": "USD",
        }

    def _executions(self, symbol, query):
        """The bounds are exclusive, which is the harsher reading."""
        fills = [f for f in self.past.trades(symbol) if int(query["since"]) < f.ms < int(query["before"])]
        start = int(query.get("continuation_token", "+0==").removeprefix("+").removesuffix("=="))
        end = start + min(int(query.get("count", 1000)), 1000)
        page = (fills if query.get("sort") == "asc" else fills[::-1])[start:end]
        more = {"continuationToken": f"+{end}=="} if fills[end:] else {}
        return {"elements": list(map(self._execution, page)), "len": len(page), **more}

    def _execution(self, fill):
        execution = {
            "uid": uid("execution", fill.number),
            "makerOrder": {"direction": "Buy" if fill.side == "sell" else "Sell"},
            "takerOrder": {"direction": fill.side.title()},
            "timestamp": fill.ms,
            "quantity": str(fill.size),
            "price": str(fill.price),
        }
        event = {"Execution": {"execution": execution}}
        return {"uid": uid("event", fill.number), "timestamp": fill.ms, "event": event}

    def _book(self, feed, symbol, **fields):
        return {
            "feed": feed,
            "product_id": symbol,
            "timestamp": millis(),
            "seq": self.number(symbol),
            **fields,
        }

    def snapshot(self, symbol):
        bids, asks = ([{"price": price, "qty": size} for price, size in side] for side in self.book(symbol))
        return self._book("book_snapshot", symbol, tickSize=None, bids=bids, asks=asks)

    def diff(self, symbol, bids, asks):
        [(price, size)] = [*bids, *asks]
        return self._book("book", symbol, side="buy" if bids else "sell", price=price, qty=size)

    def trades(self, symbol, numbers):
        """Several are a replay, which has the newest first."""
        about = {"feed": "trade", "product_id": symbol}
        trades = [
            about
            | {"uid": uid(f.number), "side": f.side, "type": "fill", "seq": f.number}
            | {"time": f.ms, "qty": f.size, "price": f.price}
            for f in (self.past.fill(symbol, number) for number in numbers)
        ]
        return trades if len(trades) == 1 else [about | {"feed": "trade_snapshot", "trades": trades[::-1]}]

    def news(self, symbol):
        best = {"bid": 99, "bid_size": 2, "ask": 101, "ask_size": 3}
        day = {"last": Decimal("100.5"), "high": 110, "volume": 7}
        rates = {"funding_rate": 0.01, "relative_funding_rate": 0.0001}
        about = {"time": millis(), "product_id": symbol, "feed": "ticker"}
        yield "ticker", {**about, **best, **day, **rates, "next_funding_rate_time": 1_800_000_000_000}
