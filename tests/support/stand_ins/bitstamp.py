import json

from support.stand_ins.base import StandIn, millis, texts
from support.stand_ins.orders import OrderStandIn
from support.stand_ins.past import DAY, HOUR, MINUTE

STREAMS = {
    "diff_order_book": "book",
    "live_orders": "orders",
    "live_trades": "trades",
    "funding_rate": "funding",
}


class Bitstamp(StandIn):
    venue = "bitstamp"
    symbols = ("btcusd-perp", "ethusd", "goneusd")
    channels = ("book", "trades", "funding")
    checks, loss = "none", None
    keep_alive = "text"
    seconds_to_sync = 10
    past_trade_unit = 1000
    trades_to_page_through = 200

    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        self._changed = dict.fromkeys(self.working, millis() * 1000)
        """When each book last did, in microseconds."""

    def trade_id(self, number):
        return str(500_000_000 + 3 * number)

    def answer(self, client, text):
        request = json.loads(text)
        if request["event"] == "bts:heartbeat":
            self.pings += 1
            self.send(client, {"event": "bts:heartbeat", "channel": "", "data": {"status": "success"}})
            return
        name, joining = request["data"]["channel"], request["event"] == "bts:subscribe"
        stream, _, symbol = name.rpartition("_")
        # Any symbol in small letters is acknowledged, though it may never bring data.
        assert symbol.islower()
        event = f"bts:{'' if joining else 'un'}subscription_succeeded"
        self.send(client, {"event": event, "channel": name, "data": {}})
        if symbol in self.working:
            self.subscribe(client, STREAMS[stream], symbol, joining)

    def _book(self, symbol, bids, asks):
        micros = self._changed[symbol]
        times = {"timestamp": str(micros // 10**6), "microtimestamp": str(micros)}
        return times | {"bids": texts(bids), "asks": texts(asks)}

    def diff(self, symbol, bids, asks):
        self._changed[symbol] = max(self._changed[symbol] + 1, millis() * 1000)
        return {
            "data": self._book(symbol, bids, asks),
            "channel": f"diff_order_book_{symbol}",
            "event": "data",
        }

    def trades(self, symbol, numbers):
        for fill in (self.past.fill(symbol, number) for number in numbers):
            data = {"id": int(self.trade_id(fill.number)), "type": int(fill.side == "sell")}
            data |= {"amount_str": str(fill.size), "price_str": str(fill.price)}
            data["microtimestamp"] = str(fill.ms * 1000)
            yield {"data": data, "channel": f"live_trades_{symbol}", "event": "trade"}

    def news(self, symbol):
        if symbol.endswith("-perp"):
            data = {"market": symbol, "funding_rate": "0.0001", "mark_price": "100.2", "index_price": "100"}
            data |= {"timestamp": str(millis() // 1000), "next_funding_time": "1800000000"}
            yield (
                "funding",
                {"data": data, "channel": f"funding_rate_{symbol}", "event": "funding_rate_saved"},
            )

    def rest(self, path, query):
        match path.removeprefix("/api/v2/").split("/"):
            case "markets", "":
                self.listings += 1
                return 200, list(map(self._market, self.listed))
            case _, symbol, "" if symbol not in self.working:
                return None
            case "order_book", symbol, "" if query.get("group") == "2":
                return 200, self.whole_orders(symbol)
            case "order_book", symbol, "":
                return 200, self._book(symbol, *self.book(symbol))
            case "transactions", symbol, "":
                start = millis() - {"minute": MINUTE, "hour": HOUR, "day": DAY}[query.get("time", "hour")]
                return 200, [self._past(fill) for fill in self.past.trades(symbol)[::-1] if fill.ms >= start]
            case "ohlc", symbol, "":
                period, limit, last = int(query["step"]) * 1000, int(query["limit"]), int(query["end"]) * 1000
                assert limit <= 1000
                bars = list(self.past.candles(last - limit * period, last, period))[-limit:]
                names = "timestamp", "open", "high", "low", "close", "volume"
                rows = [dict(zip(names, map(str, (bar.ms // 1000, *bar[1:])), strict=True)) for bar in bars]
                return 200, {"data": {"pair": symbol, "ohlc": rows}}
        return None

    def _past(self, fill):
        terms = {"price": str(fill.price), "amount": str(fill.size), "type": str(int(fill.side == "sell"))}
        return {"date": str(fill.ms // 1000), "tid": self.trade_id(fill.number), **terms}

    def _market(self, symbol):
        base, _, suffix = symbol.upper().partition("USD")
        return {
            "name": f"{base}/USD{suffix}",
            "market_symbol": symbol,
            "market_type": "PERPETUAL" if suffix else "SPOT",
            "trading": self.statuses.get(symbol, "Enabled"),
            "base_decimals": 8,
            "counter_decimals": 1,
        }


class BitstampOrders(OrderStandIn, Bitstamp):
    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        self._events = dict.fromkeys(self.working, 0)

    def whole_orders(self, symbol):
        sides = {"bids": [], "asks": []}
        for order in self.orders(symbol):
            sides[f"{order.side}s"].append([str(order.price), str(order.size), str(order.number)])
        return {"microtimestamp": str(self.order_time), **sides}

    def order_diffs(self, symbol, changes):
        [(event, order)] = changes
        self._events[symbol] += 1
        # Events have whole milliseconds, and the snapshot may fall between two of the same one.
        data = {"id": order.number, "microtimestamp": str(self.order_time // 1000 * 1000)}
        data |= {
            "order_type": int(order.side == "ask"),
            "amount_str": str(order.size),
            "price_str": str(order.price),
        }
        name = {"add": "order_created", "modify": "order_changed", "delete": "order_deleted"}[event]
        links = {"event_id": f"e{self._events[symbol]}", "pre_event_id": f"e{self._events[symbol] - 1}"}
        return [{"data": data, "channel": f"live_orders_{symbol}", "event": name, **links}]
