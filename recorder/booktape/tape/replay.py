"""Many markets and tables as one stream of events, in the order in which they arrived."""

import heapq
import time
from collections.abc import Callable, Iterator, Sequence
from itertools import repeat
from operator import attrgetter

from booktape.tape import events
from booktape.tape.book import Book
from booktape.tape.book_stream import BOOK_COLUMNS, Stretch, book_stream
from booktape.tape.events import BookUpdate, Event
from booktape.tape.row_events import EVENT_TYPES
from booktape_book.channels import BOOK, CHANNEL_OF_TABLE, TRADES
from booktape_book.times import SECOND
from booktape_storage.reading.book_rows import KINDS
from booktape_storage.reading.missing import require_files
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import Gap, read_timeline
from booktape_storage.reading.values import to_python

TABLES = (BOOK.table, *EVENT_TYPES)
DEFAULT_TABLES = (BOOK.table, TRADES.table)

_EVENTS_AT_ONCE = 2048


def replay(
    store: Store, markets: Sequence[str], tables: Sequence[str], start: int, end: int
) -> Iterator[Event]:
    """Events of the same instant come in the order of `markets`, and then of `tables`."""
    streams: list[Iterator[Event]] = []
    for market in markets:
        for table in tables:
            if table == BOOK.table:
                streams.append(_book_events(store, market, start, end))
            else:
                streams += (
                    _gap_events(store, market, table, start, end),
                    _row_events(store, market, table, start, end),
                )
    return streams[0] if len(streams) == 1 else heapq.merge(*streams, key=attrgetter("ts_recv"))


def paced(stream: Iterator[Event], speed: float) -> Iterator[Event]:
    """Wait so that events come `speed` times as fast as they did. A slow consumer catches up."""
    origin = None
    for event in stream:
        # A range may begin long before its data, and nobody wants to sit through that.
        if origin is None and not isinstance(event, events.Gap):
            origin = time.monotonic(), event.ts_recv
        if (
            origin
            and (wait := origin[0] + (event.ts_recv - origin[1]) / SECOND / speed - time.monotonic()) > 0
        ):
            time.sleep(wait)
        yield event


def _book_events(store: Store, market: str, start: int, end: int) -> Iterator[Event]:
    timeline = read_timeline(store, market, BOOK.name, start, end)
    if not timeline.spans:
        return
    for part in book_stream(store, market, start, end, timeline=timeline, columns=BOOK_COLUMNS):
        if isinstance(part, Stretch):
            yield from _updates(market, part)
        else:
            yield _gap_event(market, BOOK.name, part, end)


def _updates(market: str, stretch: Stretch) -> Iterator[BookUpdate]:
    if (book := stretch.opening) is not None:
        yield BookUpdate(market, book.at, book.ts_event, "snapshot", book)
    history, messages, markets = stretch.history, stretch.messages(), repeat(market)
    times = history.times[messages].tolist()
    event_times, seqs = (history.per_message(name, messages) for name in ("ts_event", "seq"))
    kinds = map(KINDS.__getitem__, history.kinds[messages].tolist())
    terms = repeat(stretch.span.row)
    books = map(Book, markets, repeat(history), messages.tolist(), terms, times, times, event_times, seqs)
    yield from map(BookUpdate, markets, times, event_times, kinds, books)  # type: ignore[arg-type]


def _gap_events(store: Store, market: str, table: str, start: int, end: int) -> Iterator[Event]:
    channel = CHANNEL_OF_TABLE.get(table)
    if channel and (timeline := read_timeline(store, market, channel.name, start, end)).spans:
        for part in timeline.between(start or timeline.spans[0].start, end):
            if isinstance(part, Gap):
                yield _gap_event(market, channel.name, part, end)


def _gap_event(market: str, channel: str, gap: Gap, end: int) -> events.Gap:
    ts_end = gap.end if gap.end < end else None
    return events.Gap(market, gap.start, None, channel, gap.reason, ts_end, gap.missing_trades)


def _row_events(store: Store, market: str, table: str, start: int, end: int) -> Iterator[Event]:
    names = EVENT_TYPES[table].__struct_fields__[1:]
    make: Callable[..., Event] = EVENT_TYPES[table]
    require_files(store, table, market, start, end)
    for rows in store.scan(table, market, start, end, names):
        for batch in rows.to_batches(_EVENTS_AT_ONCE):
            yield from map(make, repeat(market), *(to_python(batch[name]) for name in names))
