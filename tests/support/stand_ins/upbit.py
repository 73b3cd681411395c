import json
import time
from datetime import datetime
from decimal import Decimal
from itertools import zip_longest
from typing import ClassVar

from websockets.asyncio.server import broadcast

from support.stand_ins.base import StandIn, iso, millis, render
from support.stand_ins.past import DAY, MINUTE

CHANNELS = {"orderbook": "book", "trade": "trades", "ticker": "ticker", "candle.1m": "candles"}
FIRST_ID = 17_900_000_000_000_000


def candle(ms, *figures):
    names = "opening_price", "high_price", "low_price", "trade_price", "candle_acc_trade_volume"
    times = {"candle_date_time_utc": iso(ms)[:19], "timestamp": min(ms + 5, millis())}
    return {**times, **dict(zip(names, figures, strict=True)), "candle_acc_trade_price": 20}


class Upbit(StandIn):
    """It answers no request, and says nothing of a code that it does not know."""

    venue, path = "upbit", "/websocket/v1"
    symbols = ("KRW-BTC", "USDT-ETH", "KRW-GONE")
    channels = ("book", "trades", "ticker", "candles")
    window, checks, loss, keep_alive = 30, "none", None, "text"
    tick_size = None
    news_differs: ClassVar = {"ticker": {"high_24h": None}}
    trades_to_page_through = 1200

    def trade_id(self, number):
        return str(FIRST_ID + 7 * number)

    def send(self, client, frame):
        client.spoken_to = time.monotonic()
        if getattr(client, "is_joining", False):
            frame = {**frame, "stream_type": "SNAPSHOT"}
        broadcast([client], render(frame).encode())

    def answer(self, client, text):
        if text == "PING":
            self.pings += 1
            return self.send(client, {"status": "UP"})
        ticket, *streams, form = json.loads(text)
        assert ticket["ticket"] and streams and form == {"format": "DEFAULT"}
        client.topics, client.is_joining = set(), True
        for stream in streams:
            for code in stream["codes"]:
                symbol, _, depth = code.partition(".")
                assert depth in (("", "30") if stream["type"] == "orderbook" else ("",))
                if symbol in self.working:
                    self.subscribe(client, CHANNELS[stream["type"]], symbol)
        client.is_joining = False
        return None

    def rest(self, path, query):
        if path == "/v1/market/all":
            self.listings += 1
            return 200, [{"market": symbol, "english_name": "A coin"} for symbol in self.listed]
        if query["market"] not in self.working:
            return 404, {"error": {"name": 404, "message": "Code not found"}}
        if path == "/v1/trades/ticks":
            return self._past_trades(query)
        period = int(path.removeprefix("/v1/candles/minutes/")) * MINUTE
        last = min(int(datetime.fromisoformat(query["to"]).timestamp()) * 1000 - 1, millis())
        bars = list(self.past.candles(last - 200 * period, last, period))[::-1]
        return 200, [candle(*bar) for bar in bars[: min(int(query["count"]), 200)]]

    def _past_trades(self, query):
        """Newest first, and of one day. Days are counted back from the market's latest trade."""
        fills, days_ago = self.past.trades(query["market"])[::-1], int(query.get("days_ago", 0))
        if "days_ago" in query and not 1 <= days_ago <= 7:
            return 400, {"error": {"name": 400, "message": "Invalid parameter"}}
        start = (fills[0].ms // DAY - days_ago) * DAY if fills else 0
        hours, minutes, seconds = map(int, query.get("to", "24:00:00").split(":"))
        end, cursor = start + ((hours * 60 + minutes) * 60 + seconds) * 1000, int(query.get("cursor", 2**62))
        found = [f for f in fills if start <= f.ms < end and int(self.trade_id(f.number)) < cursor]
        return 200, [self._fill(f) | {"timestamp": f.ms} for f in found[: min(int(query["count"]), 500)]]

    def _fill(self, fill):
        terms = {"trade_price": fill.price, "trade_volume": fill.size}
        side = "BID" if fill.side == "buy" else "ASK"
        return {**terms, "ask_bid": side, "sequential_id": int(self.trade_id(fill.number))}

    def push(self, kind, symbol, **fields):
        return {"type": kind, "code": symbol, "timestamp": millis(), **fields, "stream_type": "REALTIME"}

    def snapshot(self, symbol):
        rows = [
            {"ask_price": ask[0], "bid_price": bid[0], "ask_size": ask[1], "bid_size": bid[1]}
            for bid, ask, _ in zip_longest(*self.book(symbol), range(self.window), fillvalue=(0, 0))
        ]
        return self.push("orderbook", symbol, orderbook_units=rows, level=0)

    def diff(self, symbol, bids, asks):
        return self.snapshot(symbol)

    def trades(self, symbol, numbers):
        """Subscribing brings only the latest."""
        fill = self.past.fill(symbol, numbers[-1])
        return [self.push("trade", symbol, trade_timestamp=fill.ms, **self._fill(fill))]

    def news(self, symbol):
        figures = {"trade_price": Decimal("100.5"), "trade_volume": 1, "high_price": 110}
        yield "ticker", self.push("ticker", symbol, **figures, acc_trade_volume_24h=7)
        yield "candles", self.push("candle.1m", symbol, **candle(1_800_000_000_000, 2, 4, 1, 3, 7))
