"""Peatio and its socket server Rango: the dialect that deployed Openware exchanges speak.

Specification: https://github.com/openware/rango/blob/master/README.md
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar
from urllib.parse import urlsplit

from booktape.venues.kit import (
    Acknowledged,
    BookDiff,
    BookSnapshot,
    Context,
    Decoded,
    Event,
    Fault,
    Instrument,
    Limits,
    Message,
    OrderBook,
    Reason,
    Refused,
    Request,
    Role,
    Selection,
    Ticker,
    Topic,
    Trade,
    Venue,
    dumps,
    follow_best_stream,
    loads_exact,
    read_listing,
    seconds,
    statistic,
    step_of,
)
from booktape.venues.openware import PERIODS, increment, note_snapshot, read_candle, read_levels

_CUT_OFF = 300
"""Snapshots end after 301 levels a side, and the older whole books after 300."""
_WHOLE_BOOKS, _INCREMENTS = range(2)
_MAX_REPLAY = 10_000
_PAGE = 1000


def _number(d: Any) -> int | None:
    """Versions before 2.6 have none."""
    return int(d["sequence"]) if "sequence" in d else None


def _snapshot(symbol: str, d: Any, replay: Iterable[Any], memory: dict[str, Any]) -> list[Event]:
    """The book after the increments that were replayed behind the snapshot."""
    book, number = OrderBook(read_levels(d["bids"]), read_levels(d["asks"])), _number(d)
    book.mark_cut_off(_CUT_OFF)
    note_snapshot(memory, symbol, number)
    for change in replay:
        for event in _increment(symbol, change, memory):
            if not isinstance(event, BookDiff) or event.previous != number:
                return [Fault(symbol, None, Reason.SEQUENCE_GAP)]
            book.apply(event.bids, event.asks)
            number = event.position
    snapshot = BookSnapshot(symbol, None, book.bids.top(), book.asks.top(), number, number, known=book.known)
    return follow_best_stream(memory, _INCREMENTS, snapshot)


def _increment(symbol: str, d: Any, memory: dict[str, Any]) -> list[Event]:
    if "bids" not in d and "asks" not in d:
        raise ValueError("an increment needs bids or asks")
    return increment(memory, symbol, _number(d), d.get("bids"), d.get("asks"))


def _book(symbol: str, stream: str, d: Any, memory: dict[str, Any]) -> list[Event]:
    """The snapshot is a cached one, perhaps minutes old, and the increments since are replayed behind it.

    Published one by one they would pass for the present, so they wait for the acknowledgement that ends them.
    """
    held = memory.setdefault("held", {})
    if stream == "ob-snap":
        if not memory.get("unanswered"):
            return _snapshot(symbol, d, (), memory)
        held[symbol] = [d]
    elif symbol in held:
        held[symbol].append(d)
        if len(held[symbol]) > _MAX_REPLAY:
            del held[symbol]
            raise ValueError("the subscription was never acknowledged")
    else:
        events = _increment(symbol, d, memory)
        return (
            follow_best_stream(memory, _INCREMENTS, events[0])
            if events and isinstance(events[0], BookDiff)
            else events
        )
    return []


def _release(memory: dict[str, Any]) -> list[Event]:
    events: list[Event] = []
    for symbol, (snapshot, *replay) in memory.pop("held", {}).items():
        try:
            events += _snapshot(symbol, snapshot, replay, memory)
        except (LookupError, TypeError, ValueError):  # It must not cost the other markets their books.
            events.append(Fault(symbol, None, Reason.UNDECODABLE))
    return events


def _trade(symbol: str, d: Any) -> Trade:
    # All markets draw their ids from one counter, so a skipped id means nothing.
    return Trade(
        symbol, seconds(d.get("date") or d["created_at"]), d["tid"], d["taker_type"], d["price"], d["amount"]
    )


def _ticker(symbol: str, d: Any) -> Ticker:
    # Where there is an `amount`, `volume` is in the quote currency.
    volume, quote_volume = (d["amount"], d["volume"]) if "amount" in d else (d["volume"], None)
    return Ticker(
        symbol,
        seconds(d["at"]) if d.get("at") else None,
        last=d["last"],
        open_24h=statistic(d.get("open")),
        high_24h=statistic(d["high"]),
        low_24h=statistic(d["low"]),
        vwap_24h=statistic(d.get("avg_price")),
        volume_24h=statistic(volume),
        quote_volume_24h=statistic(quote_volume),
    )


def _instrument(d: Any) -> Instrument:
    return Instrument(
        d["id"],
        None,
        type=d.get("type", "spot"),
        status="trading" if d["state"] == "enabled" else d["state"],
        base=d["base_unit"],
        quote=d["quote_unit"],
        tick_size=step_of(d["price_precision"]),
        size_step=step_of(d["amount_precision"]),
        min_size=d.get("min_amount"),
        contract_size="1",
        contract_unit=d["base_unit"],
        price_decimals=int(d["price_precision"]),
        size_decimals=int(d["amount_precision"]),
    )


def _page(number: int) -> Request:
    return Request(f"/api/v2/peatio/public/markets?limit={_PAGE}&page={number}")


class Peatio(Venue):
    id = "peatio"
    base_sizes = True
    ws_url = ""
    rest_url = ""
    statuses: ClassVar = {"hidden": "open"}
    # A request may have 512 bytes. A client 256 frames behind is dropped, and each book replays many.
    limits = Limits(topics_per_request=10, rest_weight=2)
    channels = ("book", "trades", "ticker", "candles")
    candle_periods = PERIODS
    ping = "ping"
    answers = "request"
    repeats_subscription = True
    repeats_snapshot = True
    symbol_pattern = re.compile(r'"([^".]+)\.(?:ob-|update|trades|kline-)')
    channel_marks: ClassVar = {
        ".ob-": "book",
        ".update": "book",
        ".trades": "trades",
        ".tickers": "ticker",
        ".kline-": "candles",
    }

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        streams = {
            "book": ["ob-inc"],
            "trades": ["trades"],
            "candles": [f"kline-{period}" for period in selection.candles],
            "ticker": [],
        }
        for channel in selection.channels:
            yield from (Topic(f"{symbol}.{stream}", channel, symbol) for stream in streams[channel])
        if "ticker" in selection.channels:
            yield Topic("global.tickers", "ticker", None)

    def url(self, base: str, topics: Sequence[Topic]) -> str:
        return base if urlsplit(base).path.strip("/") else f"{base.rstrip('/')}/api/v2/ranger/public/"

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        return [
            dumps({"event": "subscribe" if subscribe else "unsubscribe", "streams": [t.name for t in topics]})
        ]

    def listing(self) -> Sequence[Request]:
        return [_page(1)]

    def next_page(self, request: Request, text: str) -> Request | None:
        return _page(int(request.path.rpartition("=")[2]) + 1) if len(loads_exact(text)) == _PAGE else None

    def spell(self, typed: str) -> str:
        return typed.lower()

    def note_sent(self, text: str, context: Context) -> None:
        if text != self.ping and loads_exact(text).get("event") == "subscribe":
            context.memory["unanswered"] = context.memory.get("unanswered", 0) + 1

    def decode(self, text: str, context: Context) -> Decoded:
        if text == "pong":
            return ()
        [(name, d)], memory = loads_exact(text).items(), context.memory
        symbol, _, stream = name.rpartition(".")
        match stream:
            case "ob-inc" | "ob-snap":
                return _book(symbol, stream, d, memory)
            case "update":
                bids, asks = read_levels(d["bids"]), read_levels(d["asks"])
                whole = BookSnapshot(symbol, None, bids, asks, role=Role.SAMPLE, limit=_CUT_OFF)
                return follow_best_stream(memory, _WHOLE_BOOKS, whole)
            case "trades":
                return [_trade(symbol, trade) for trade in d["trades"]]
            case "tickers":
                return [_ticker(*item) for item in d.items()]
            case "success":
                if d.get("message") != "subscribed":
                    return (Acknowledged(),)
                memory["unanswered"] = max(memory.get("unanswered", 0) - 1, 0)
                return (Acknowledged(), *_release(memory))
            case "error":
                memory["unanswered"] = 0
                return (Refused(d if isinstance(d, str) else dumps(d)),)
        if stream.startswith("kline-"):
            return (read_candle(symbol, stream.removeprefix("kline-"), d),)
        if '"sequence"' in text:
            raise ValueError(f"it looks like a book message, but the stream {name!r} is unknown")
        return (Message(None, name, "unrecognised"),)

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        if not urlsplit(url).path.endswith("/markets"):
            return super().decode_reply(url, text, context)
        markets = loads_exact(text)
        if not isinstance(markets, list):
            raise ValueError("it is not a list of markets")
        return read_listing(markets, _instrument)
