"""Bitfinex v2, spot and perpetuals. Data frames are arrays, led by the number of their subscription.

Specification: https://docs.bitfinex.com/docs/ws-general
"""

import re
import zlib
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import chain, islice, zip_longest
from typing import Any, ClassVar
from urllib.parse import quote, urlencode, urlsplit

from booktape.venues.kit import (
    MILLISECOND,
    SECOND,
    SEQUENCE,
    Acknowledged,
    BookDiff,
    BookSnapshot,
    Candle,
    Closing,
    ConnectionFault,
    Context,
    Decoded,
    Event,
    Funding,
    HistoryPage,
    HistoryQuery,
    Instrument,
    Limits,
    Liquidation,
    Message,
    OrderBook,
    OrderDiff,
    OrderQueues,
    OrderSnapshot,
    OrderState,
    Reason,
    Refused,
    Request,
    Selection,
    Ticker,
    Topic,
    Trade,
    Venue,
    dumps,
    loads_exact,
    millis,
    read_listing,
    statistic,
)

_TIMES, _COUNTER, _CHECKSUMS = 32768, 65536, 131072
_TIMEFRAMES = {**{p: p for p in ("1m", "5m", "15m", "30m", "1h", "3h", "6h", "12h")}, "1d": "1D"}
_PERIODS = {timeframe: period for period, timeframe in _TIMEFRAMES.items()}
_BOOKS = {"P0": "book", "R0": "orders"}
_TARDIS_CHANNELS = {"raw_book": "orders", "status": "funding"}
_ASSETS = {"UST": "USDT", "ALG": "ALGO", "ATO": "ATOM", "IOT": "IOTA"}
_RECONNECT, _MAINTENANCE_OVER = "20051", "20061"
_ALREADY_SO = ("10301", "10400", "10401")
"""Subscribed twice, or not subscribed at all."""
_CHECKED = 25
_PAGE = 10_000
_REPLAYED_AFTER = 60 * SECOND


def _is_perpetual(symbol: str) -> bool:
    return symbol.endswith("F0")


def _unsigned(amount: str) -> tuple[bool, str]:
    """Whether the amount is negative, as an ask's and a sale's are, and the amount without its sign."""
    return amount.startswith("-"), amount.removeprefix("-")


def _as_javascript(number: str) -> str:
    value = Decimal(number).normalize()
    return f"{value:f}" if -7 < value.adjusted() < 21 else f"{value:e}"


def _checksum(bids: Iterable[Sequence[str]], asks: Iterable[Sequence[str]]) -> int:
    """Of prices or order ids, each with its size."""
    sides = (
        [f"{_as_javascript(key)}:{sign}{_as_javascript(size)}" for key, size in islice(rows, _CHECKED)]
        for sign, rows in (("", bids), ("-", asks))
    )
    crc = zlib.crc32(":".join(filter(None, chain.from_iterable(zip_longest(*sides)))).encode())
    return crc - (crc >> 31 << 32)


def _is_snapshot(payload: Any) -> bool:
    if type(payload) is not list:
        raise TypeError(f"{payload!r:.40} is in the place of rows")
    return not payload or type(payload[0]) is list


def _book(symbol: str, depth: int | None, payload: Any, ts_event: int | None, checks: int) -> Event:
    is_snapshot = _is_snapshot(payload)
    bids: list[tuple[str, str]] = []
    asks: list[tuple[str, str]] = []
    for price, count, amount in payload if is_snapshot else (payload,):
        is_ask, size = _unsigned(amount)
        (asks if is_ask else bids).append((price, size if int(count) else "0"))
    if is_snapshot:
        return BookSnapshot(symbol, ts_event, bids, asks, checks=checks, window=depth)
    return BookDiff(symbol, ts_event, bids, asks, checks=checks)


def _order(order_id: str, price: str, amount: str) -> OrderState:
    is_ask, size = _unsigned(amount)
    return OrderState(str(int(order_id)), "ask" if is_ask else "bid", price, size if float(price) else "0")


def _orders(symbol: str, depth: int | None, payload: Any, ts_event: int | None, checks: int) -> Event:
    if not _is_snapshot(payload):
        return OrderDiff(symbol, ts_event, [_order(*payload)], checks=checks)
    orders = [_order(*row) for row in payload]
    return OrderSnapshot(symbol, ts_event, orders, checks=checks, limit=depth)


def _trades(symbol: str, rows: Any) -> list[Trade]:
    """Oldest first. Ids skip."""
    return [
        Trade(
            symbol, millis(ms), trade_id, "sell" if amount[0] == "-" else "buy", price, _unsigned(amount)[1]
        )
        for trade_id, ms, amount, price in sorted(rows, key=lambda row: (int(row[1]), int(row[0])))
    ]


def _candle(symbol: str, period: str, row: Any, ts_event: int | None, closed: bool) -> Candle:
    ms, first, last, high, low, volume = row
    return Candle(symbol, ts_event, period, millis(ms), first, high, low, last, float(volume), closed=closed)


def _candles(symbol: str, period: str, payload: Any, ts_event: int | None) -> Decoded:
    rows = sorted(payload, key=lambda row: int(row[0])) if _is_snapshot(payload) else [payload]
    return [_candle(symbol, period, row, ts_event, row is not rows[-1]) for row in rows]


def _ticker(symbol: str, row: Any, ts_event: int | None, memory: dict[str, Any]) -> Ticker:
    last, volume, high, low = row[6:10]
    mark, open_interest = memory.get(f"status {symbol}", (None, None))
    return Ticker(
        symbol,
        ts_event,
        last=last,
        high_24h=statistic(high),
        low_24h=statistic(low),
        volume_24h=statistic(volume),
        mark_price=mark,
        open_interest=open_interest,
    )


def _funding(symbol: str, row: Any, memory: dict[str, Any]) -> Funding:
    later = dict(enumerate(row))  # Rows have grown over the years.
    mark = statistic(later.get(14))
    memory[f"status {symbol}"] = [mark, statistic(later.get(17))]
    return Funding(symbol, millis(row[0]), "estimate", statistic(row[11]), millis(row[7] or 0) or None, mark)


def _liquidation(row: Any, sent: int | None) -> Event | Message:
    _, _, ms, _, symbol, amount, _, _, is_match, _, _, price = row[:12]
    # A position is reported when it is triggered, and again as it is matched. Subscribing replays old ones.
    if is_match != "1" or price is None or (sent or 0) - millis(ms) > _REPLAYED_AFTER:
        return Message(symbol, "liquidations", text=dumps(row))
    is_short, size = _unsigned(amount)
    return Liquidation(symbol, millis(ms), "order", "buy" if is_short else "sell", price, size)


def _instrument(pair: str) -> Instrument:
    codes = pair.split(":") if ":" in pair else (pair[:3], pair[3:])
    base, quoted = (_ASSETS.get(code, code) for code in (code.removesuffix("F0") for code in codes))
    return Instrument(
        f"t{pair}",
        None,
        type="perpetual" if _is_perpetual(pair) else "spot",
        status="trading",
        base=base,
        quote=quoted,
        settle=quoted if _is_perpetual(pair) else None,
        size_step="0.00000001",
        contract_size="1",
        contract_unit=base,
    )


def _topic_name(d: Any) -> str:
    """The fields of a request, which its acknowledgement repeats."""
    return " ".join(f"{key}={d[key]}" for key in ("channel", "symbol", "key", "prec", "len") if key in d)


def _subscription(d: Any) -> list[Any]:
    """Our channel, the symbol, and a depth or a period. The channel is None for what has no table."""
    match d["channel"], d.get("key", "").split(":", 2):
        case "book", _:
            return [_BOOKS.get(d.get("prec", "P0")), d["symbol"], int(d.get("len", 25))]
        case "trades" | "ticker", _:
            return [d["channel"], d["symbol"], None]
        case "candles", ("trade", timeframe, symbol) if timeframe in _PERIODS:
            return ["candles", symbol, _PERIODS[timeframe]]
        case "status", ("deriv", *parts):
            return ["funding", ":".join(parts), None]
        case "status", ("liq", "global"):
            return ["liquidations", "", None]
    return [None, "", None]


def _event(d: Any, memory: dict[str, Any]) -> Decoded:
    match d["event"]:
        case "subscribed":
            memory[f"channel {d['chanId']}"] = _subscription(d)
            return (Acknowledged(_topic_name(d), d["chanId"]),)
        case "unsubscribed":
            memory.pop(f"channel {d['chanId']}", None)
            return (Acknowledged(),)
        case "error" if d.get("code") in _ALREADY_SO:
            return (Message(None, None, "error-reply"), Acknowledged())
        case "error":
            return (Refused(f"{d.get('msg')}: {d.get('symbol') or d.get('key') or d.get('code')}"),)
        case "info" if "version" in d:
            # It greets each connection, which a recording need not mark.
            was_connected = bool(memory)
            memory.clear()
            return (ConnectionFault(Reason.DISCONNECT),) if was_connected else ()
        case "info" if d.get("code") in (_RECONNECT, _MAINTENANCE_OVER):
            return (Message(None, "info"), Closing())
        case "info":
            return (Message(None, "info"),)
        case "pong":
            return ()
        case "conf" if d.get("status") == "OK":
            return ()
    return (Message(None, None, "unrecognised"),)


def _data(
    frame: Any, subscription: Any, ts_event: int | None, checks: int, memory: dict[str, Any]
) -> Decoded:
    if (payload := frame[1]) == "hb":
        return ()
    if subscription is None:
        return (Message(None, None, "unrecognised"),)
    channel, symbol, detail = subscription
    if channel is None or symbol.startswith("f"):  # Those are markets for loans.
        return (Message(None, None),)
    match channel:
        case "book" if payload == "cs":
            return (BookDiff(symbol, ts_event, (), (), checksum=int(frame[2]), checks=checks, audit=True),)
        case "book":
            return (_book(symbol, detail, payload, ts_event, checks),)
        case "orders" if payload == "cs":
            return (OrderDiff(symbol, ts_event, [], checksum=int(frame[2]), checks=checks, audit=True),)
        case "orders":
            return (_orders(symbol, detail, payload, ts_event, checks),)
        case "trades":
            return _trades(symbol, [frame[2]] if payload in ("te", "tu") else payload)
        case "ticker":
            return (_ticker(symbol, payload, ts_event, memory),)
        case "candles":
            return _candles(symbol, detail, payload, ts_event)
        case "funding":
            return (_funding(symbol, payload, memory),)
        case "liquidations":
            return [_liquidation(row, ts_event) for row in payload]
    return (Message(None, None, "unrecognised"),)


def _rows(text: str) -> Any:
    rows = loads_exact(text)
    if type(rows) is not list or not _is_snapshot(rows):
        raise ValueError(f"Bitfinex answered {text:.100}")
    return rows


class Bitfinex(Venue):
    id = "bitfinex"
    base_sizes = True
    tardis_ids = ("bitfinex-derivatives",)
    ws_url = "wss://api-pub.bitfinex.com/ws/2"
    rest_url = "https://api-pub.bitfinex.com"
    # 20 connections a minute. Each REST endpoint allows between 10 and 90 requests a minute.
    limits = Limits(
        send_interval=0.05,
        connect_interval=3.2,
        topics_per_connection=25,
        books_per_connection=25,
        rest_weight=90,
        rest_window=60,
        ban_replies={"ERR_RATE_LIMIT": 60},
    )
    channels = ("book", "orders", "trades", "ticker", "candles", "funding", "liquidations")
    candle_periods = tuple(_TIMEFRAMES)
    history: ClassVar = {"trades": ("ordinary",), "candles": candle_periods}
    depths = (25, 100, 250)
    greetings = (dumps({"event": "conf", "flags": _TIMES | _COUNTER | _CHECKSUMS}),)
    ping = '{"event":"ping","cid":1}'
    heartbeat_interval = 15
    numbers_connection = True
    answers = "request"
    foreign_frames: ClassVar = {r'"event":\s*"info",\s*"version":\s*1\b': "Bitfinex v1"}

    def spell(self, typed: str) -> str:
        has_prefix = re.fullmatch(r"t[^a-z]+|[tT]\w{6}", typed)
        return f"t{typed[1:].upper() if has_prefix else typed.upper()}"

    def has_channel(self, symbol: str, channel: str) -> bool:
        return channel != "funding" or _is_perpetual(symbol)

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        book = {"channel": "book", "symbol": symbol, "len": selection.depth or self.depths[-1]}
        streams: dict[str, list[Any]] = {
            "book": [book | {"prec": "P0"}],
            "orders": [book | {"prec": "R0"}],
            "trades": [{"channel": "trades", "symbol": symbol}],
            "ticker": [{"channel": "ticker", "symbol": symbol}],
            "candles": [
                {"channel": "candles", "key": f"trade:{_TIMEFRAMES[period]}:{symbol}"}
                for period in selection.candles
            ],
            "funding": [{"channel": "status", "key": f"deriv:{symbol}"}] if _is_perpetual(symbol) else [],
            "liquidations": [{"channel": "status", "key": "liq:global"}],
        }
        for channel in selection.channels:
            for fields in streams[channel]:
                yield Topic(_topic_name(fields), channel, None if channel == "liquidations" else symbol)

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        if not subscribe:
            return [dumps({"event": "unsubscribe", "chanId": int(t.subscription_id or 0)}) for t in topics]
        return [
            dumps({"event": "subscribe", **dict(field.split("=", 1) for field in topic.name.split())})
            for topic in topics
        ]

    def listing(self) -> Sequence[Request]:
        return [Request("/v2/conf/pub:list:pair:exchange,pub:list:pair:futures")]

    def decode(self, text: str, context: Context) -> Decoded:
        frame, memory = loads_exact(text), context.memory
        if type(frame) is dict:
            return _event(frame, memory)
        subscription = memory.get(f"channel {frame[0]}")
        # A counter and a time follow the payload, each only if it was asked for.
        trailer = frame[3 if type(frame[1]) is str and frame[1] != "hb" else 2 :]
        if len(trailer) == 4:
            # Tardis adds the channel and the pair, and leaves out other frames, so the counter skips.
            _, ms, name, pair = trailer
            trailer = [ms]
            subscription = subscription or self._labelled(name, pair, frame[1])
        ts_event = millis(trailer.pop()) if trailer and len(trailer[-1]) >= 13 else None
        if not trailer:
            return _data(frame, subscription, ts_event, 0, memory)
        number = int(trailer[0])
        last, heard = memory.get("last", (number - 1, None))
        if number <= last and ts_event and heard and ts_event <= heard:
            return ()
        decoded = _data(frame, subscription, ts_event, SEQUENCE, memory)
        # Only now: had this frame been unreadable, the next must show the gap.
        memory["last"] = [number, ts_event]
        if number == last + 1:
            return decoded
        return [ConnectionFault(Reason.SEQUENCE_GAP if number > last else Reason.SEQUENCE_RESET), *decoded]

    def _labelled(self, name: str, pair: str, payload: Any) -> list[Any]:
        """The subscription of a Tardis frame. A snapshot's longer side is the least that its depth can be."""
        channel, depth = _TARDIS_CHANNELS.get(name, name), None
        if channel in _BOOKS.values() and type(payload) is list and _is_snapshot(payload):
            asks = sum(_unsigned(row[-1])[0] for row in payload)
            depth = next((d for d in self.depths if d >= max(asks, len(payload) - asks)), None)
        is_pair = len(pair) == 6 or ":" in pair or channel == "liquidations"
        return [channel if is_pair else None, f"t{pair}", depth]

    def checksum(self, book: OrderBook, instrument: Instrument | None) -> int:
        return _checksum(book.bids.top(_CHECKED), book.asks.top(_CHECKED))

    def order_checksum(self, book: OrderQueues, instrument: Instrument | None) -> int:
        bids, asks = (
            (
                (order.order_id, order.size)
                for queue in side.queues(0, _CHECKED)
                for order in sorted(queue, key=lambda order: int(order.order_id))
            )
            for side in (book.bids, book.asks)
        )
        return _checksum(bids, asks)

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        if "pub:list:pair:" not in urlsplit(url).path:
            return super().decode_reply(url, text, context)
        return read_listing(chain.from_iterable(_rows(text)), _instrument)

    def history_request(self, query: HistoryQuery) -> Request:
        return self._from(query, query.start)

    def _from(self, query: HistoryQuery, start: int) -> Request:
        symbol = quote(query.symbol, safe=":")
        is_trades = query.channel == "trades"
        path = f"trades/{symbol}" if is_trades else f"candles/trade:{_TIMEFRAMES[query.series]}:{symbol}"
        asked = {
            "start": start // MILLISECOND,
            "end": -(-query.end // MILLISECOND),
            "limit": _PAGE,
            "sort": 1,
        }
        return Request(f"/v2/{path}/hist?{urlencode(asked)}", weight=9)

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        rows, symbol = _rows(text), query.symbol
        events: Sequence[Event] = (
            _trades(symbol, rows)
            if query.channel == "trades"
            else [_candle(symbol, query.series, row, millis(row[0]), closed=True) for row in rows]
        )
        if len(rows) < _PAGE or (last := events[-1].ts_event or 0) >= query.end:
            return HistoryPage(events, (query.start, query.end))
        if events[0].ts_event == last:
            return HistoryPage(events, (query.start, last), None, "one millisecond fills a whole page")
        return HistoryPage(events, (query.start, last), self._from(query, last))
