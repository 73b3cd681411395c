import asyncio
import json
import re

from support.stand_ins.base import StandIn, iso
from support.stand_ins.past import DAY, HOUR, MINUTE

GRANULARITIES = {
    "ONE_MINUTE": MINUTE,
    "FIVE_MINUTE": 5 * MINUTE,
    "FIFTEEN_MINUTE": 15 * MINUTE,
    "THIRTY_MINUTE": 30 * MINUTE,
    "ONE_HOUR": HOUR,
    "TWO_HOUR": 2 * HOUR,
    "SIX_HOUR": 6 * HOUR,
    "ONE_DAY": DAY,
}


def makers_side(fill):
    return "buy" if fill.side == "sell" else "sell"


def advanced_trade(symbol, fill):
    terms = {"price": str(fill.price), "size": str(fill.size), "side": makers_side(fill).upper()}
    return {"trade_id": str(fill.number), "product_id": symbol, **terms, "time": iso(fill.ms)}


class Coinbase(StandIn):
    venue = "coinbase"
    loss_is_shared = True
    symbols = ("BTC-USD", "ETH-USD", "GONE-USD")
    channels = ("book", "trades", "ticker", "candles")
    numbers_trades = True
    keep_alive = "heartbeats"
    candle_period = 5 * MINUTE

    def greet(self, client):
        client.sent = 0

    def send(self, client, frame):
        if "channel" in frame:
            frame = {**frame, "timestamp": iso(), "sequence_num": client.sent}
            client.sent += 1
        super().send(client, frame)

    def lose(self, client):
        client.sent += 1

    def beat(self, client):
        if client in self.clients:
            self.send(client, {"channel": "heartbeats", "events": [{"heartbeat_counter": 1}]})
            asyncio.get_running_loop().call_later(1, self.beat, client)

    def answer(self, client, text):
        request = json.loads(text)
        if request["channel"] == "heartbeats":
            self.pings += 1
            if ("heartbeats", None) not in client.topics:
                client.topics.add(("heartbeats", None))
                self.beat(client)
        elif not set(request["product_ids"]) <= set(self.working):
            # The harshest reading: the whole request fails, and the reply does not say why.
            return self.send(client, {"type": "error", "message": "failure to subscribe"})
        else:
            channel = {"level2": "book", "market_trades": "trades"}.get(
                request["channel"], request["channel"]
            )
            for symbol in request["product_ids"]:
                self.subscribe(
                    client, channel, symbol, {"subscribe": True, "unsubscribe": False}[request["type"]]
                )
        return self.send(client, {"channel": "subscriptions", "events": [{"subscriptions": {}}]})

    def rest(self, path, query):
        if match := re.fullmatch(r"/products/([^/]+)/trades", path):
            return self.exchange_trades(match[1], query)
        if match := re.fullmatch(r"/api/v3/brokerage/market/products/([^/]+)/(ticker|candles)", path):
            return self.past_of(*match.groups(), query)
        assert path == "/api/v3/brokerage/market/products"
        self.listings += not query
        listed, start = [] if query.get("product_type") else self.listed, int(query.get("offset", 0))
        about = {"product_type": "SPOT", "price_increment": "0.1"}
        page = [
            {
                "product_id": symbol,
                "status": self.statuses.get(symbol, "online"),
                **about,
                "alias": symbol[:-1] if symbol.endswith("USDC") else "",
            }
            for symbol in listed[start : start + max(2, len(listed) // 2)]
        ]
        return 200, {"products": page, "pagination": {"has_next": start + len(page) < len(listed)}}

    def exchange_trades(self, symbol, query):
        """Of Coinbase Exchange, which is really on another host, and has no futures."""
        if symbol not in self._markets or symbol.count("-") > 1:
            return 404, {"message": "NotFound"}
        fills = [f for f in reversed(self.past.trades(symbol)) if f.number < int(query.get("after", 2**63))]
        return 200, [
            {
                "trade_id": f.number,
                "side": makers_side(f),
                "size": f"{f.size:.8f}",
                "price": f"{f.price:.8f}",
                "time": iso(f.ms),
            }
            for f in fills[: min(int(query.get("limit", 1000)), 1000)]
        ]

    def past_of(self, symbol, endpoint, query):
        def invalid(message):
            return 400, {"error": "INVALID_ARGUMENT", "message": message}

        needed = {"start", "end", "granularity" if endpoint == "candles" else "limit"}
        if symbol not in self._markets or needed - set(query):
            return invalid("an argument is invalid or missing")
        start, end = int(query["start"]) * 1000, int(query["end"]) * 1000
        if endpoint == "ticker":
            fills = [f for f in reversed(self.past.trades(symbol)) if start <= f.ms <= end]
            return 200, {
                "trades": [advanced_trade(symbol, f) for f in fills[: min(int(query["limit"]), 1000)]]
            }
        period = GRANULARITIES[query["granularity"]]
        if (end - start) // period >= 350:
            return invalid("number of candles requested should be less than 350")
        names, bars = (
            ("open", "high", "low", "close", "volume"),
            [*self.past.candles(start, end, period)][::-1],
        )
        return 200, {
            "candles": [
                {"start": str(bar.ms // 1000), **{n: str(getattr(bar, n)) for n in names}} for bar in bars
            ]
        }

    def _book(self, kind, symbol, bids, asks):
        updates = [
            {
                "side": side,
                "event_time": "2026-08-09T21:05:48.170326Z",
                "price_level": str(price),
                "new_quantity": str(size),
            }
            for side, levels in (("bid", bids), ("offer", asks))
            for price, size in levels
        ]
        return {"channel": "l2_data", "events": [{"type": kind, "product_id": symbol, "updates": updates}]}

    def snapshot(self, symbol):
        return self._book("snapshot", symbol, *self.book(symbol))

    def diff(self, symbol, bids, asks):
        return self._book("update", symbol, bids, asks)

    def trades(self, symbol, numbers):
        trades = [advanced_trade(symbol, self.past.fill(symbol, number)) for number in numbers][::-1]
        return [{"channel": "market_trades", "events": [{"type": "update", "trades": trades}]}]

    def news(self, symbol):
        ticker = {"product_id": symbol, "price": "100.5", "high_24_h": "110", "volume_24_h": "7"}
        yield "ticker", {"channel": "ticker", "events": [{"type": "update", "tickers": [ticker]}]}
        candle = {"start": "1800000000", "open": "2", "high": "4", "low": "1", "close": "3", "volume": "7"}
        yield (
            "candles",
            {
                "channel": "candles",
                "events": [{"type": "update", "candles": [{"product_id": symbol, **candle}]}],
            },
        )
