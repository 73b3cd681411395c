"""Bybit v5. Its categories share symbols and topics, so each is a venue of its own.

Specification: https://bybit-exchange.github.io/docs/v5/websocket/public/orderbook
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from orjson import loads

from booktape.venues.kit import (
    MILLISECOND,
    Acknowledged,
    BookDiff,
    BookMessage,
    BookSnapshot,
    Candle,
    Context,
    Decoded,
    Event,
    Fault,
    Funding,
    HistoryPage,
    HistoryQuery,
    Instrument,
    Limits,
    Liquidation,
    Message,
    OpenInterest,
    OrderBook,
    Quote,
    Reason,
    Refused,
    Request,
    Selection,
    Ticker,
    Topic,
    Trade,
    Venue,
    dumps,
    follow_best_stream,
    millis,
    note_stream_request,
    page_back,
    period_length,
    read_listing,
    statistic,
)

_INTERVALS = {
    **{f"{minutes}m": str(minutes) for minutes in (1, 3, 5, 15, 30)},
    **{f"{hours}h": str(hours * 60) for hours in (1, 2, 4, 6, 12)},
    "1d": "D",
    "1w": "W",
    "1M": "M",
}
_PERIODS = {interval: period for period, interval in _INTERVALS.items()}
_INVERSE = r"\w+USD([FGHJKMNQUVXZ]\d\d)?"
"""Such as BTCUSD, and the future BTCUSDH25."""
_FUNDING_FIELDS = {"fundingRate", "nextFundingTime", "markPrice", "indexPrice"}
_IS_SNAPSHOT = {"snapshot": True, "delta": False}
# As in BTCUSDT-26DEC25, and for inverse contracts BTCUSDZ25.
_is_dated = re.compile(r"(-\d\d?[A-Z]{3}|USD[FGHJKMNQUVXZ])\d\d$").search


def _book(depth: int, frame: Any) -> BookMessage:
    d = frame["data"]
    symbol, ts_event, number = d["s"], millis(frame["ts"]), int(d["u"])
    # After a restart the count begins again at 1, with a whole book whatever its label.
    if _IS_SNAPSHOT[frame["type"]] or number == 1:
        return BookSnapshot(symbol, ts_event, d["b"], d["a"], number, number, window=depth)
    return BookDiff(symbol, ts_event, d["b"], d["a"], number, number, previous=number - 1)


def _quote(message: BookMessage, memory: dict[str, Any]) -> Decoded:
    """Depth 1 is all snapshots today, but older recordings have deltas."""
    key = f"quote {message.symbol}"
    before = memory.pop(key, None)
    if isinstance(message, BookSnapshot):
        book = OrderBook(message.bids, message.asks, window=1)
    elif before is None:
        return ()
    elif before["number"] + 1 == message.position:
        book = OrderBook(before["bids"], before["asks"], window=1)
        book.apply(message.bids, message.asks)
    else:
        return (Fault(message.symbol, message.ts_event, Reason.SEQUENCE_GAP, of_channel="quotes"),)
    bids, asks = book.bids.top(), book.asks.top()
    memory[key] = {"number": message.position, "bids": bids, "asks": asks}
    bid, ask = (side[0] if side else (None, None) for side in (bids, asks))
    return (Quote(message.symbol, message.ts_event, bid[0], bid[1], ask[0], ask[1], message.seq),)


def _trade(d: Any) -> Trade:
    # Spot ids are numbers, but they skip.
    side, block = d["S"].lower(), d.get("BT")
    return Trade(d["s"], millis(d["T"]), d["i"], side, d["p"], d["v"], "off-book" if block else "ordinary")


def _open_interest(d: Any) -> float | None:
    """Of one side. `openInterest` adds longs and shorts, and until June 2026 there was no other field."""
    one_side, both_sides = statistic(d.get("singleOpenInterest")), statistic(d.get("openInterest"))
    return both_sides / 2 if one_side is None and both_sides is not None else one_side


def _ticker(frame: Any, quote_volume: str, memory: dict[str, Any]) -> Iterable[Event]:
    """A delta holds only the fields that changed; each row is the whole ticker."""
    changes, ts_event = frame["data"], millis(frame["ts"])
    symbol = changes["symbol"]
    before = {} if _IS_SNAPSHOT[frame["type"]] else memory.get(f"ticker {symbol}", {})
    d = memory[f"ticker {symbol}"] = {**before, **changes}
    if "openInterest" in changes and "singleOpenInterest" not in changes:
        d.pop("singleOpenInterest", None)  # It is out of date.
    mark, index = statistic(d.get("markPrice")), statistic(d.get("indexPrice"))
    yield Ticker(
        symbol,
        ts_event,
        last=d.get("lastPrice") or None,
        open_24h=statistic(d.get("prevPrice24h")),
        high_24h=statistic(d.get("highPrice24h")),
        low_24h=statistic(d.get("lowPrice24h")),
        volume_24h=statistic(d.get("volume24h")),
        quote_volume_24h=statistic(d.get(f"{quote_volume}24h")),
        mark_price=mark,
        index_price=index,
        open_interest=_open_interest(d),
    )
    # Dated futures pay no funding.
    if d.get("fundingRate") and not _FUNDING_FIELDS.isdisjoint(changes):
        due = millis(d.get("nextFundingTime") or 0) or None
        yield Funding(symbol, ts_event, "estimate", statistic(d["fundingRate"]), due, mark, index)


def _candle(symbol: str, quote_volume: str, d: Any) -> Candle:
    return Candle(
        symbol,
        millis(d["timestamp"]),
        _PERIODS[d["interval"]],
        millis(d["start"]),
        *(d["open"], d["high"], d["low"], d["close"]),
        volume=statistic(d["volume"]),
        quote_volume=statistic(d[quote_volume]),
        closed=d["confirm"],
    )


def _liquidation(d: Any) -> Liquidation:
    # S is the side of the position, and the order that closes it has the other.
    closes_long = {"Buy": True, "Sell": False}[d["S"]]
    return Liquidation(d["s"], millis(d["T"]), "order", "sell" if closes_long else "buy", d["p"], d["v"])


def _instrument(d: Any) -> Instrument:
    contract, lots = d.get("contractType", ""), d["lotSizeFilter"]
    # A contract that is not launched yet has a book only once its opening auction is over.
    phase = (d.get("preListingInfo") or {}).get("curAuctionPhase") or "ContinuousTrading"
    in_auction = d["status"] == "PreLaunch" and phase != "ContinuousTrading"
    return Instrument(
        d["symbol"],
        None,
        type="spot" if not contract else "perpetual" if contract.endswith("Perpetual") else "future",
        status="preopen" if in_auction else d["status"].lower(),
        base=d["baseCoin"],
        quote=d["quoteCoin"],
        settle=d.get("settleCoin"),
        tick_size=d["priceFilter"]["tickSize"],
        size_step=lots.get("qtyStep", lots.get("basePrecision")),
        min_size=lots.get("minOrderQty"),
        contract_size="1",
        contract_unit=d["quoteCoin" if contract.startswith("Inverse") else "baseCoin"],
        ts_listed=millis(d.get("launchTime") or 0) or None,
        ts_expiry=millis(d.get("deliveryTime") or 0) or None,
    )


def _answer(frame: Any) -> Decoded:
    if frame.get("success") is False:
        problem = str(frame.get("ret_msg"))
        if "already subscribed" in problem:
            return (Message(None, None, "error-reply"), Acknowledged())
        return (Refused(problem),)
    return () if frame["op"] in ("ping", "pong") else (Acknowledged(),)


def _past_trade(d: Any) -> Trade:
    names = {"s": "symbol", "T": "time", "i": "execId", "S": "side", "p": "price", "v": "size"}
    return _trade({short: d[name] for short, name in names.items()} | {"BT": d.get("isBlockTrade")})


def _past_event(query: HistoryQuery, quote_volume: str, now: int, d: Any) -> Event:
    if query.channel == "funding":
        ts = millis(d["fundingRateTimestamp"])
        return Funding(query.symbol, ts, "settled", statistic(d["fundingRate"]), ts)
    if query.channel == "open_interest":
        return OpenInterest(query.symbol, millis(d["timestamp"]), _open_interest(d))
    fields = dict(zip(("start", "open", "high", "low", "close", "volume", "turnover"), d, strict=False))
    # No field says whether it is finished.
    is_closed = millis(d[0]) + period_length(query.series) <= now
    fields |= {"timestamp": d[0], "interval": _INTERVALS[query.series], "confirm": is_closed}
    return _candle(query.symbol, quote_volume, fields)


def _trades_page(query: HistoryQuery, trades: Sequence[Trade], now: int, shortfall: str) -> HistoryPage:
    """The latest trades, oldest first. Bybit has no others."""
    times = [trade.ts_event or 0 for trade in trades]
    # Trades of the oldest millisecond may be cut off, unless the recording has those that came before.
    is_joined = query.before and any(trade.trade_id == query.before.trade_id for trade in trades)
    start = query.start if is_joined else min(times, default=query.end) + MILLISECOND
    resumed = query.after.ts_event or 0 if query.after else 0
    if times and max(times) < resumed < query.end:
        raise ValueError("Bybit's REST does not have the recorded trades that follow the hole yet")
    return HistoryPage(trades, (start, max(now, resumed + 1, start)), None, shortfall)


class _Bybit(Venue):
    category: ClassVar[str]
    quote_volume: ClassVar[str] = "turnover"
    """The field that counts the quote currency."""
    recent_trades: ClassVar[int] = 1000
    """How many its REST has."""
    rest_url = "https://api.bybit.com"
    # 500 connections in five minutes, over all three categories. Too many REST requests earn HTTP 403.
    limits = Limits(
        send_interval=0.02,
        connect_interval=2,
        rest_weight=200,
        rest_window=5,
        ban_statuses={403: 600, 429: 60},
        ban_replies={r'"retCode":\s*10006\b': 60},
    )
    channels: ClassVar[tuple[str, ...]] = (
        "book",
        "trades",
        "quotes",
        "ticker",
        "candles",
        "funding",
        "liquidations",
    )
    candle_periods = tuple(_INTERVALS)
    history: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "trades": ("ordinary",),
        "candles": candle_periods,
        "funding": ("settled",),
        "open_interest": ("5m",),
    }
    depths = (50, 200, 1000)
    statuses: ClassVar = {"prelaunch": "open", **dict.fromkeys(("settling", "delivering", "closed"), "final")}
    ping = '{"op":"ping"}'
    answers = "request"
    repeats_subscription = True
    foreign_frames: ClassVar = {r'"topic":\s*"(orderBook|trade\.|instrument_info)': "Bybit before v5"}
    symbol_pattern = re.compile(r'"topic":\s*"[^"]*\.([^".]+)"')
    channel_marks: ClassVar = {
        "orderbook.1.": "quotes",
        "orderbook.": "book",
        "publicTrade.": "trades",
        "tickers.": "ticker",
        "kline.": "candles",
        "iquidation.": "liquidations",
    }
    shared_frames: ClassVar = {"ticker": ("funding",)}

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        streams = {
            "book": [f"orderbook.{selection.depth or self.depths[-1]}"],
            "trades": ["publicTrade"],
            "quotes": ["orderbook.1"],
            "ticker": ["tickers"],
            "candles": [f"kline.{_INTERVALS[period]}" for period in selection.candles],
            "funding": [] if "ticker" in selection.channels else ["tickers"],
            "liquidations": ["allLiquidation"],
        }
        for channel in selection.channels:
            yield from (Topic(f"{stream}.{symbol}", channel, symbol) for stream in streams[channel])

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        # One each, because a request fails as a whole if any of its topics does.
        return [dumps({"op": "subscribe" if subscribe else "unsubscribe", "args": [t.name]}) for t in topics]

    def listing(self) -> Sequence[Request]:
        path = f"/v5/market/instruments-info?category={self.category}&limit=1000"
        # In this order, a contract that is launched between the two requests is not missed.
        return (
            [Request(path)]
            if self.category == "spot"
            else [Request(f"{path}&status=PreLaunch"), Request(path)]
        )

    def next_page(self, request: Request, text: str) -> Request | None:
        # The cursor comes percent-encoded already.
        cursor = quote(unquote(loads(text)["result"].get("nextPageCursor") or ""), safe="")
        return Request(f"{request.path.partition('&cursor=')[0]}&cursor={cursor}") if cursor else None

    def note_sent(self, text: str, context: Context) -> None:
        request = loads(text)
        found = (re.fullmatch(r"orderbook\.(\d+)\.(.+)", str(name)) for name in request.get("args") or ())
        note_stream_request(
            context.memory, ((m[2], int(m[1])) for m in found if m), request["op"] == "subscribe"
        )

    def decode(self, text: str, context: Context) -> Decoded:
        frame = loads(text)
        if "topic" not in frame:
            return _answer(frame)
        match frame["topic"].split("."):
            case "orderbook", "1", _:
                return _quote(_book(1, frame), context.memory)
            case "orderbook", depth, _ if depth.isdecimal():
                return follow_best_stream(context.memory, int(depth), _book(int(depth), frame))
            case "publicTrade", _:
                return list(map(_trade, frame["data"]))
            case "tickers", _:
                return list(_ticker(frame, self.quote_volume, context.memory))
            case "kline", _, symbol:
                return [_candle(symbol, self.quote_volume, d) for d in frame["data"]]
            case "allLiquidation", _:
                return list(map(_liquidation, frame["data"]))
        return (Message(None, frame["topic"], "unrecognised"),)

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        if not urlsplit(url).path.endswith("/instruments-info"):
            return super().decode_reply(url, text, context)
        return read_listing(self._reply(text)["result"]["list"], _instrument)

    def _reply(self, text: str) -> Any:
        """Errors come under HTTP 200."""
        reply = loads(text)
        if reply["retCode"] != 0:
            raise ValueError(f"{reply.get('retMsg')} ({reply['retCode']})")
        if reply["result"].get("category", self.category) != self.category:
            raise ValueError(f"it lists {reply['result']['category']} markets, not {self.category} ones")
        return reply

    def history_request(self, query: HistoryQuery) -> Request | str:
        last = (query.end - 1) // MILLISECOND  # Bybit's bounds are inclusive.
        if query.channel == "trades":
            return self._market_data("recent-trade", query, limit=self.recent_trades)
        if query.channel == "funding":
            if _is_dated(query.symbol):
                return "only a perpetual pays funding"
            return self._market_data("funding/history", query, endTime=last, limit=200)
        # With the row before the range, which shows that Bybit reaches back that far.
        first = max(query.start - period_length(query.series), 0) // MILLISECOND
        if query.channel == "candles":
            interval = _INTERVALS[query.series]
            return self._market_data("kline", query, interval=interval, start=first, end=last, limit=1000)
        return self._market_data(
            "open-interest", query, intervalTime="5min", startTime=first, endTime=last, limit=200
        )

    def _market_data(self, path: str, query: HistoryQuery, **asked: object) -> Request:
        parameters = urlencode({"category": self.category, "symbol": query.symbol, **asked})
        return Request(f"/v5/market/{path}?{parameters}")

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        reply, asked = self._reply(text), dict(parse_qsl(urlsplit(request.path).query))
        rows, now = reply["result"]["list"], millis(reply["time"])
        if query.channel == "trades":
            shortfall = f"Bybit's REST has only the latest {self.recent_trades:,} trades"
            return _trades_page(query, [_past_trade(d) for d in reversed(rows)], now, shortfall)
        until = millis(asked.get("end") or asked["endTime"]) + MILLISECOND
        events = [_past_event(query, self.quote_volume, now, d) for d in rows]
        return page_back(query, until, events, self.history_request, "Bybit's REST has none that old")

    def url(self, base: str, topics: Sequence[Topic]) -> str:
        """The base may be the one that all categories share."""
        return f"{base.rstrip('/')}/{self.category}" if base.rstrip("/").endswith("/public") else base


class BybitSpot(_Bybit):
    id = "bybit-spot"
    base_sizes = True
    category = "spot"
    ws_url = "wss://stream.bybit.com/v5/public/spot"
    channels = ("book", "trades", "quotes", "ticker", "candles")
    history: ClassVar = {channel: _Bybit.history[channel] for channel in ("trades", "candles")}
    recent_trades = 60


class BybitLinear(_Bybit):
    id = "bybit-linear"
    base_sizes = True
    version = 2
    tardis_ids = ("bybit",)
    tardis_symbols = re.compile(f"(?!{_INVERSE}$).*")
    category = "linear"
    ws_url = "wss://stream.bybit.com/v5/public/linear"


class BybitInverse(_Bybit):
    id = "bybit-inverse"
    version = 2
    tardis_ids = ("bybit",)
    tardis_symbols = re.compile(_INVERSE)
    category = "inverse"
    quote_volume = "volume"  # A contract is one dollar, and `turnover` is in the coin.
    ws_url = "wss://stream.bybit.com/v5/public/inverse"
