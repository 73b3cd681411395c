"""Bitstamp v2, spot and perpetuals: changes on the socket, joined to a REST snapshot by their time.

Specifications:
https://www.bitstamp.net/websocket/v2/
https://www.bitstamp.net/api/
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Literal
from urllib.parse import parse_qs, quote, urlencode, urlsplit

from orjson import loads

from booktape.venues.kit import (
    SECOND,
    Acknowledged,
    BookDiff,
    BookSnapshot,
    Candle,
    Closing,
    Context,
    Decoded,
    Event,
    Funding,
    HistoryPage,
    HistoryQuery,
    Instrument,
    Limits,
    Message,
    OrderDiff,
    OrderSnapshot,
    OrderState,
    Refused,
    Request,
    Role,
    Selection,
    Topic,
    Trade,
    Venue,
    dumps,
    loads_exact,
    page_back,
    period_length,
    read_listing,
    seconds,
    statistic,
    step_of,
)

_STREAMS = {
    "book": "diff_order_book",
    "orders": "live_orders",
    "trades": "live_trades",
    "funding": "funding_rate",
}
_SIDES: dict[int, Literal["bid", "ask"]] = {0: "bid", 1: "ask"}
_TAKERS: dict[int, Literal["buy", "sell"]] = {0: "buy", 1: "sell"}
_PERIODS = ("1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "12h", "1d", "3d")
_OVERTAKEN_BY, _DATED_FOR = 2_000_000, 30_000_000
"""In microseconds. One market's diff can overtake another's, which Bitstamp gathers for up to a second."""
_ONLY_A_DAY = "Bitstamp's REST has only whole seconds of the last day's trades"
_REACHES = {"hour": seconds(50 * 60), "day": seconds(23 * 3600)}
"""How far back each list of trades is relied on, with a margin for the wait."""


def _book_diffs(symbol: str, d: Any, memory: dict[str, Any]) -> Decoded:
    """A snapshot counts only once the stream has shown a time before it and one after.

    So for a while after subscribing, a quiet book gets empty diffs, dated by those of other markets.
    """
    micros = int(d["microtimestamp"])
    diffs = [BookDiff(symbol, micros * 1000, d["bids"], d["asks"], position=micros)]
    joined = memory.get("joined", {})
    for other, (since, latest) in list(joined.items()):
        position = micros - _OVERTAKEN_BY if since else micros
        if position >= latest + 1_000_000:
            joined[other] = [since or position, position]
            if other != symbol:
                diffs.append(BookDiff(other, None, (), (), position=position))
        if since and position > since + _DATED_FOR:
            del joined[other]
    return diffs


def _order_diff(symbol: str, frame: Any) -> OrderDiff:
    d, micros = frame["data"], int(frame["data"]["microtimestamp"])
    size = "0" if frame["event"] == "order_deleted" else d["amount_str"]
    order = OrderState(str(int(d["id"])), _SIDES[d["order_type"]], d["price_str"], size)
    orders = [order] if size == "0" or frame.get("order_source", "orderbook") == "orderbook" else []
    link, previous = frame.get("event_id"), frame.get("pre_event_id")
    if not all(each is None or type(each) is str for each in (link, previous)):
        raise TypeError("an event's id is not text")
    return OrderDiff(symbol, micros * 1000, orders, micros, link=link, previous=previous or None)


def _trade(symbol: str, d: Any) -> Trade:
    ts_event = int(d["microtimestamp"]) * 1000
    return Trade(symbol, ts_event, str(int(d["id"])), _TAKERS[d["type"]], d["price_str"], d["amount_str"])


def _funding(symbol: str, d: Any) -> Funding:
    due = seconds(d.get("next_funding_time") or 0) or None
    prices = statistic(d.get("mark_price")), statistic(d.get("index_price"))
    return Funding(symbol, seconds(d["timestamp"]), "estimate", statistic(d["funding_rate"]), due, *prices)


def _snapshot(symbol: str, group: str, d: Any) -> Event | Message:
    micros = int(d["microtimestamp"])
    if group == "1":
        return BookSnapshot(symbol, micros * 1000, d["bids"], d["asks"], position=micros, role=Role.FETCHED)
    if group != "2":
        return Message(symbol, None, "unrecognised")
    orders = [
        OrderState(order_id, side, price, size)
        for side in _SIDES.values()
        for price, size, order_id in d[f"{side}s"]
    ]
    # Events are dated only to the millisecond, so those of the snapshot's own may be missing from it.
    # Each states a whole order, so it does no harm to apply them again.
    return OrderSnapshot(symbol, micros * 1000, orders, micros // 1000 * 1000 - 1, role=Role.FETCHED)


def _instrument(d: Any) -> Instrument:
    is_perpetual = d.get("market_type") == "PERPETUAL"
    base, quoted = d["name"].removesuffix("-PERP").split("/")
    return Instrument(
        d.get("market_symbol") or d["url_symbol"],
        None,
        type="perpetual" if is_perpetual else "spot",
        status="trading" if d["trading"] == "Enabled" else d["trading"].lower(),
        base=base,
        quote=quoted,
        settle=quoted if is_perpetual else None,
        tick_size=d.get("tick_size") or step_of(d["counter_decimals"]),
        size_step=step_of(d["base_decimals"]),
        contract_size="1",
        contract_unit=base,
    )


def _past_candle(query: HistoryQuery, d: Any) -> Candle:
    opened, prices = seconds(d["timestamp"]), (d["open"], d["high"], d["low"], d["close"])
    closed = opened + period_length(query.series) <= query.now
    return Candle(query.symbol, opened, query.series, opened, *prices, statistic(d["volume"]), closed=closed)


def _trades_page(query: HistoryQuery, reach: int, rows: Any) -> HistoryPage:
    if type(rows) is not list:
        raise ValueError(f"Bitstamp answered {rows!r:.100}")
    trades = [
        Trade(query.symbol, seconds(d["date"]), None, _TAKERS[int(d["type"])], d["price"], d["amount"])
        for d in sorted(rows, key=lambda d: (int(d["date"]), int(d["tid"])))
    ]
    # Only whole seconds can be complete.
    start, after = -(-max(query.start, query.now - reach) // SECOND) * SECOND, query.after
    end = max(min(query.end, query.now) // SECOND * SECOND, start)
    awaited = int(after.trade_id or 0) if after and start <= (after.ts_event or 0) < query.end else 0
    is_running = after is not None and query.end > end >= query.now - 2 * SECOND
    if awaited > max((int(d["tid"]) for d in rows), default=0) or is_running:
        raise ValueError("Bitstamp's REST does not have the recorded trades that follow the hole yet")
    return HistoryPage(trades, (start, end), None, _ONLY_A_DAY)


class Bitstamp(Venue):
    id = "bitstamp"
    base_sizes = True
    ws_url = "wss://ws.bitstamp.net"
    rest_url = "https://www.bitstamp.net"
    # 10,000 requests in ten minutes. Books are cached for about a second.
    limits = Limits(send_interval=0.02, rest_weight=15, snapshot_age=1.5)
    channels = tuple(_STREAMS)
    queue_order = "assumed"
    history: ClassVar = {"trades": ("ordinary",), "candles": _PERIODS}
    # Its past trades have ids, but are dated only to the second, so whole seconds must be replaced.
    history_has_ids = False
    ping = '{"event":"bts:heartbeat"}'
    answers = "request"
    symbol_pattern = re.compile(r'"channel":\s*"[^"]*_([^"_]+)"')
    channel_marks: ClassVar = {stream: channel for channel, stream in _STREAMS.items()}

    def spell(self, typed: str) -> str:
        return typed.lower().replace("/", "")

    def has_channel(self, symbol: str, channel: str) -> bool:
        return channel != "funding" or symbol.endswith("-perp")

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        for channel in selection.channels:
            if self.has_channel(symbol, channel):
                yield Topic(f"{_STREAMS[channel]}_{symbol}", channel, symbol)

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        event = "bts:subscribe" if subscribe else "bts:unsubscribe"
        return [dumps({"event": event, "data": {"channel": topic.name}}) for topic in topics]

    def listing(self) -> Sequence[Request]:
        return [Request("/api/v2/markets/")]

    def snapshot_request(self, symbol: str, selection: Selection) -> Request:
        group = 2 if selection.channels == ("orders",) else 1
        return Request(f"/api/v2/order_book/{quote(symbol, safe='')}/?group={group}")

    def decode(self, text: str, context: Context) -> Decoded:
        frame = loads(text)
        stream, _, symbol = (frame.get("channel") or "").rpartition("_")
        match frame["event"], stream:
            case "order_created" | "order_changed" | "order_deleted", "live_orders":
                return (_order_diff(symbol, frame),)
            case "data", "diff_order_book":
                return _book_diffs(symbol, frame["data"], context.memory)
            case "trade", "live_trades":
                return (_trade(symbol, frame["data"]),)
            case "funding_rate_saved", "funding_rate":
                return (_funding(symbol, frame["data"]),)
            case "bts:subscription_succeeded", "diff_order_book":
                context.memory.setdefault("joined", {})[symbol] = [0, 0]
                return (Acknowledged(),)
            case "bts:subscription_succeeded" | "bts:unsubscription_succeeded", _:
                if stream == "diff_order_book":
                    context.memory.get("joined", {}).pop(symbol, None)
                return (Acknowledged(),)
            case "bts:heartbeat", _:
                return ()
            case "bts:request_reconnect", _:
                return (Closing(),)
            case "bts:error", _:
                return (Refused(str(frame["data"].get("message"))),)
            case _, "diff_order_book" | "live_orders":
                raise ValueError("it is on a book's channel, but has no known event type")
        return (Message(None, frame.get("channel"), "unrecognised"),)

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        address = urlsplit(url)
        match address.path.rstrip("/").split("/")[-2:]:
            case _, "markets" | "trading-pairs-info":
                if type(entries := loads_exact(text)) is not list:
                    raise ValueError(f"Bitstamp answered {text:.100}")
                return read_listing(entries, _instrument)
            case "order_book", symbol:
                return (_snapshot(symbol, parse_qs(address.query).get("group", ["1"])[0], loads(text)),)
        return super().decode_reply(url, text, context)

    def history_request(self, query: HistoryQuery) -> Request | str:
        symbol = quote(query.symbol, safe="")
        if query.channel == "candles":
            step, last = period_length(query.series) // SECOND, (query.end - 1) // SECOND
            return Request(f"/api/v2/ohlc/{symbol}/?{urlencode({'step': step, 'limit': 1000, 'end': last})}")
        if query.end <= query.now - _REACHES["day"]:
            return _ONLY_A_DAY
        span = "hour" if query.start >= query.now - _REACHES["hour"] else "day"
        return Request(f"/api/v2/transactions/{symbol}/?time={span}")

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        reply, asked = loads_exact(text), parse_qs(urlsplit(request.path).query)
        if query.channel == "trades":
            return _trades_page(query, _REACHES[asked["time"][0]], reply)
        candles = [_past_candle(query, d) for d in reply["data"]["ohlc"]]
        until = seconds(asked["end"][0]) + SECOND
        return page_back(query, until, candles, self.history_request, "Bitstamp's REST has none that old")
