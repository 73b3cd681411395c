import asyncio
import json

from support.stand_ins.base import StandIn, iso


class Coinbase(StandIn):
    venue = "coinbase"
    symbols = ("BTC-USD", "ETH-USD", "GONE-USD")
    channels = ("book", "trades", "ticker", "candles")
    numbers_trades = True
    keep_alive = "heartbeats"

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
        fill = {"product_id": symbol, "price": "100.1", "size": "0.5", "side": "BUY", "time": iso()}
        trades = [{"trade_id": str(number), **fill} for number in reversed(numbers)]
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
