import json
from decimal import Decimal

from support.stand_ins.base import StandIn, millis
from support.stand_ins.past import DAY, MINUTE

CHANNELS = {"book": "book", "trades": "trades", "quote": "quotes", "ticker": "ticker", "chart": "candles"}
NEVER = 32_503_708_800_000


def reply(result, **fields):
    return {"jsonrpc": "2.0", **fields, "result": result, "usOut": millis() * 1000, "testnet": False}


class Deribit(StandIn):
    venue, path = "deribit", "/ws/api/v2"
    symbols = ("BTC-PERPETUAL", "BTC-26DEC70-60000-C", "GONE-PERPETUAL")
    channels = (*StandIn.channels, "funding", "liquidations", "options")
    keep_alive = "text"
    news_differs = {"funding": {"ts_funding": None}}  # noqa: RUF012
    liquidations_are_trades = True
    trades_to_page_through = 1100

    def number(self, symbol):
        """Its numbers skip."""
        return 7 * super().number(symbol)

    def trade_id(self, number):
        """All markets of a currency share one count."""
        return str(400_000_000 + 3 * number)

    def answer(self, client, text):
        assert client.url.path == self.path
        request = json.loads(text)
        if request["method"] == "public/test":
            self.pings += 1
            return self.send(client, reply({"version": "1.2.26"}, id=request["id"]))
        joining = {"public/subscribe": True, "public/unsubscribe": False}[request["method"]]
        names, accepted = request["params"]["channels"], {}
        assert len(names) <= 500
        for name in names:
            stream, *_, symbol, interval = (name + ".100ms" * name.startswith("quote.")).split(".")
            assert interval == ("1" if stream == "chart" else "100ms")
            if symbol in self.working:  # Any other is left out without a word.
                accepted[name] = CHANNELS[stream], symbol
        self.send(client, reply(list(accepted), id=request["id"]))
        for topic in accepted.values():
            if not (joining and topic in client.topics):  # Subscribing again brings no snapshot.
                self.subscribe(client, *topic, joining)
        return None

    def rest(self, path, query):
        method = path.removeprefix("/api/v2/public/")
        if method == "get_instruments":
            self.listings += 1
            return 200, reply([self._definition(symbol) for symbol in self.listed])
        if (symbol := query["instrument_name"]) not in self.working:
            return 400, {"jsonrpc": "2.0", "error": {"code": -32602, "message": "Invalid params"}}
        first, last = int(query["start_timestamp"]), int(query["end_timestamp"])
        if method == "get_tradingview_chart_data":
            bars = list(self.past.candles(first, last, int(query["resolution"]) * MINUTE))
            names = "ticks", "open", "high", "low", "close", "volume"
            columns = {name: [bar[at] for bar in bars] for at, name in enumerate(names)}
            return 200, reply({**columns, "cost": columns["volume"], "status": "ok" if bars else "no_data"})
        assert method == "get_last_trades_by_instrument_and_time"
        fills = [f for f in self.past.trades(symbol) if millis() - DAY <= first <= f.ms <= last]
        fills, count = fills[:: 1 if query.get("sorting") == "asc" else -1], int(query.get("count", 10))
        assert count <= 1000
        page = [self._fill(symbol, fill) for fill in fills[:count]]
        return 200, reply({"trades": page, "has_more": len(fills) > count})

    def _definition(self, symbol):
        is_option = symbol.endswith("-C")
        return {
            "instrument_name": symbol,
            "kind": "option" if is_option else "future",
            "state": self.statuses.get(symbol, "open"),
            "settlement_period": "month" if is_option else "perpetual",
            "base_currency": "BTC",
            "quote_currency": "BTC" if is_option else "USD",
            "tick_size": 0.1,
            "contract_size": 1.0 if is_option else 10.0,
            "min_trade_amount": 0.1 if is_option else 10.0,
            "expiration_timestamp": 3_186_806_400_000 if is_option else NEVER,
        }

    def push(self, channel, data):
        return {"jsonrpc": "2.0", "method": "subscription", "params": {"channel": channel, "data": data}}

    def _book(self, symbol, bids, asks, **fields):
        bids, asks = (
            [["new" if size else "delete", price, size] for price, size in side] for side in (bids, asks)
        )
        data = {"timestamp": millis(), "instrument_name": symbol, "change_id": self.number(symbol)}
        return self.push(f"book.{symbol}.100ms", {**data, **fields, "bids": bids, "asks": asks})

    def snapshot(self, symbol):
        return self._book(symbol, *self.book(symbol), type="snapshot")

    def diff(self, symbol, bids, asks):
        return self._book(symbol, bids, asks, type="change", prev_change_id=self.number(symbol) - 7)

    def _fill(self, symbol, fill):
        terms = {"direction": fill.side, "price": fill.price, "amount": fill.size, "trade_seq": fill.number}
        terms["trade_id"] = self.trade_id(fill.number)
        return {"timestamp": fill.ms, "instrument_name": symbol, **terms}

    def trades(self, symbol, numbers):
        fills = [self._fill(symbol, self.past.fill(symbol, number)) for number in numbers]
        return [self.push(f"trades.{symbol}.100ms", fills)]

    def news(self, symbol):
        best = {"timestamp": millis(), "instrument_name": symbol, "best_bid_price": 99.0}
        best |= {"best_bid_amount": 2.0, "best_ask_price": 101.0, "best_ask_amount": 3.0}
        yield "quotes", self.push(f"quote.{symbol}", best)
        figures = {**best, "last_price": 100.5, "stats": {"high": 110.0, "volume": 7.0}}
        if symbol.endswith("-C"):
            figures |= {"mark_iv": 55.5, "bid_iv": 54.0, "ask_iv": 57.0, "greeks": {"delta": 0.5}}
        else:
            figures["current_funding"] = Decimal("0.0001")
        yield "ticker", self.push(f"ticker.{symbol}.100ms", figures)
        candle = {"tick": 1_800_000_000_000, "open": 2, "high": 4, "low": 1, "close": 3, "volume": 7}
        yield "candles", self.push(f"chart.trades.{symbol}.1", {**candle, "cost": 20})
