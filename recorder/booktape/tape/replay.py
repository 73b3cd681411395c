"""Many markets and tables as one stream of events, in the order in which they arrived.

Times are nanoseconds, and the events' fields are the columns of docs/reference/data-format.md.
"""

import heapq
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import repeat
from operator import attrgetter
from typing import Literal, TypeAlias

from booktape.tape.book import Book
from booktape.tape.book_stream import BOOK_COLUMNS, BookBatch, book_stream
from booktape.tape.order_stream import order_stream
from booktape.tape.replay_memory import DEFAULT_MEMORY, ReplayMemory, row_batches
from booktape.tape.row_events import EVENT_TYPES, BaseEvent, RowEvent
from booktape_book.channels import BOOK, CHANNEL_OF_TABLE, ORDERS, TRADES
from booktape_book.ranges import TimeRange
from booktape_book.times import SECOND
from booktape_storage.reading.arrays import Integers, to_python
from booktape_storage.reading.book_columns import KINDS, Level
from booktape_storage.reading.level_index import ASK, BID
from booktape_storage.reading.store import Store, require_files
from booktape_storage.reading.trust import UntrustedRange, read_timeline


class BookUpdate(BaseEvent, frozen=True):
    """One whole message, and the book after it."""

    kind: Literal["snapshot", "delta"]
    book: Book

    @property
    def bid_changes(self) -> list[Level]:
        """The levels that the message set, with size 0 for a removal. For a snapshot, the whole side."""
        return self.book.bids[:] if self.kind == "snapshot" else self.book._changes(BID)

    @property
    def ask_changes(self) -> list[Level]:
        return self.book.asks[:] if self.kind == "snapshot" else self.book._changes(ASK)


class Gap(BaseEvent, frozen=True):
    """From `ts_recv` on, the channel is not trusted: forget its book or its last quote."""

    channel: str
    reason: str
    ts_end: int | None
    """When trust returns. None if it does not within the replay."""
    missing_trades: int | None


class Revoked(BaseEvent, frozen=True):
    """Only in a stream: evidence that came at `ts_recv` withdraws books that were delivered."""

    revoked_from: int
    """The books from this time on may be wrong. A later replay has a gap there."""
    reason: str
    channel: str = BOOK.name
    """`book` or `orders`."""


Event: TypeAlias = BookUpdate | Gap | Revoked | RowEvent


TABLES = (BOOK.table, *EVENT_TYPES)
DEFAULT_TABLES = (BOOK.table, TRADES.table)

_UPDATES_AT_ONCE = 256


def replay(
    store: Store,
    markets: Sequence[str],
    tables: Sequence[str],
    start: int,
    end: int,
    memory: int = DEFAULT_MEMORY,
) -> Iterator[Event]:
    """Events of the same instant come in the order of `markets`, and then of `tables`."""
    return replay_ranges(store, dict.fromkeys(markets, TimeRange(start, end)), tables, memory)


def replay_ranges(
    store: Store, ranges: Mapping[str, TimeRange], tables: Sequence[str], memory: int = DEFAULT_MEMORY
) -> Iterator[Event]:
    """Each market over a range of its own."""
    streams: list[Iterator[Event]] = []
    share = ReplayMemory(len(ranges), tables, memory).share
    for market, wanted in ranges.items():
        start, end = wanted.start, wanted.end
        for table in tables:
            if table == BOOK.table:
                streams.append(_book_events(store, market, start, end, share(table)))
            elif table == ORDERS.table:
                streams.append(_order_events(store, market, start, end, share(table)))
            else:
                streams += (
                    gap_events(store, market, table, start, end),
                    row_events(store, market, table, start, end, share(table)),
                )
    return streams[0] if len(streams) == 1 else heapq.merge(*streams, key=attrgetter("ts_recv"))


def paced(stream: Iterator[Event], speed: float) -> Iterator[Event]:
    """Wait so that events come `speed` times as fast as they did. A slow consumer catches up."""
    origin = None
    for event in stream:
        # A range may begin long before its data, and nobody wants to sit through that.
        if origin is None and not isinstance(event, Gap):
            origin = time.monotonic(), event.ts_recv
        if (
            origin
            and (wait := origin[0] + (event.ts_recv - origin[1]) / SECOND / speed - time.monotonic()) > 0
        ):
            time.sleep(wait)
        yield event


def _book_events(store: Store, market: str, start: int, end: int, memory: int | None) -> Iterator[Event]:
    timeline = read_timeline(store, market, BOOK.name, start, end)
    if not timeline.spans:
        return
    for part in book_stream(
        store, market, start, end, timeline=timeline, columns=BOOK_COLUMNS, memory=memory
    ):
        if isinstance(part, BookBatch):
            yield from _updates(market, part)
        else:
            yield _gap_event(market, BOOK.name, part, end)


def _order_events(store: Store, market: str, start: int, end: int, memory: int | None) -> Iterator[Event]:
    timeline = read_timeline(store, market, ORDERS.name, start, end)
    for part in order_stream(store, market, start, end, timeline, memory):
        yield _gap_event(market, ORDERS.name, part, end) if isinstance(part, UntrustedRange) else part


def _updates(market: str, batch: BookBatch) -> Iterator[BookUpdate]:
    if (book := batch.opening) is not None:
        yield BookUpdate(market, book.at, book.ts_event, "snapshot", book)
    messages = batch.messages()
    for first in range(0, len(messages), _UPDATES_AT_ONCE):
        yield from _updates_of(market, batch, messages[first : first + _UPDATES_AT_ONCE])


def _updates_of(market: str, batch: BookBatch, messages: Integers) -> Iterator[BookUpdate]:
    book_columns, markets = batch.book_columns, repeat(market)
    times = book_columns.times[messages].tolist()
    event_times, seqs = (book_columns.per_message(name, messages) for name in ("ts_event", "seq"))
    kinds = map(KINDS.__getitem__, book_columns.kinds[messages].tolist())
    quality = repeat(batch.row)
    books = map(
        Book, markets, repeat(book_columns), messages.tolist(), quality, times, times, event_times, seqs
    )
    return map(BookUpdate, markets, times, event_times, kinds, books)  # type: ignore[arg-type]


def gap_events(store: Store, market: str, table: str, start: int, end: int) -> Iterator[Event]:
    channel = CHANNEL_OF_TABLE.get(table)
    if channel and (timeline := read_timeline(store, market, channel.name, start, end)).spans:
        for part in timeline.between(start or timeline.spans[0].start, end):
            if isinstance(part, UntrustedRange):
                yield _gap_event(market, channel.name, part, end)


def _gap_event(market: str, channel: str, gap: UntrustedRange, end: int) -> Gap:
    ts_end = gap.end if gap.end < end else None
    return Gap(market, gap.start, None, channel, gap.reason, ts_end, gap.missing_trades)


def row_events(
    store: Store, market: str, table: str, start: int, end: int, memory: int | None = None
) -> Iterator[Event]:
    names = EVENT_TYPES[table].__struct_fields__[1:]
    make: Callable[..., Event] = EVENT_TYPES[table]
    require_files(store, table, market, start, end)
    for batch in row_batches(store, table, market, start, end, names, memory):
        yield from map(make, repeat(market), *(to_python(batch[name]) for name in names))
