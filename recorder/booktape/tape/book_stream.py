"""A market's trusted book rows, a batch at a time. Every reader of books is built on this."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape.tape.book import Book
from booktape_book.channels import BOOK, CHANNEL_OF_TABLE
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME, format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.reading.arrays import Integers, rows_between, times_of
from booktape_storage.reading.book_columns import CHECKPOINT, DELTA, SNAPSHOT, BookColumns
from booktape_storage.reading.book_window import BookWindow
from booktape_storage.reading.file_ranges import FileRange
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import REPAIR_HINT, RowGroup
from booktape_storage.reading.trust import Timeline, TrustedRange, UntrustedRange, read_timeline
from booktape_storage.schemas import SCHEMAS

BOOK_COLUMNS = ["ts_recv", "ts_event", "kind", "side", "price", "size", "seq"]
"""All that books are made from."""
LEVEL_COLUMNS = ["ts_recv", "kind", "side", "price", "size"]
"""Enough to find levels. Batches then have no opening book."""
_MESSAGE_COLUMNS = ["ts_recv", "ts_event", "kind", "seq"]


class BookBatch(TrustedRange, frozen=True):
    """The part of a span that is within one row group. It may hold no message."""

    book_columns: BookColumns
    opening: Book | None
    """The book at `start`, if no batch comes directly before this one."""

    def messages(self) -> Integers:
        """The snapshots and deltas after the opening book."""
        start = self.start if self.opening is None else self.start + 1
        first, last = self.book_columns.times.searchsorted([start, self.end])
        return np.flatnonzero(self.book_columns.kinds[first:last] != CHECKPOINT) + int(first)


def book_stream(
    store: Store,
    market: str,
    start: int = 0,
    end: int = END_OF_TIME,
    *,
    timeline: Timeline | None = None,
    columns: list[str] | None = None,
    memory: int | None = None,
    wanted: Callable[[int], int] | None = None,
) -> Iterator[BookBatch | UntrustedRange]:
    """Batches and gaps that tile the range, except that a range with no start begins with trust.

    With `memory`, the batches are windows of about that many bytes, and no row group is held between them.
    `wanted` gives the first instant of interest from a time on. A row group that holds none is skipped.
    """
    timeline = timeline or read_timeline(store, market, BOOK.name, start, end)
    return store.despite_pruning(
        _BookStream(store, market, timeline, start, end, columns, memory, wanted).rest
    )


class _BookStream:
    def __init__(
        self,
        store: Store,
        market: str,
        timeline: Timeline,
        start: int,
        end: int,
        columns: list[str] | None,
        memory: int | None,
        wanted: Callable[[int], int] | None,
    ) -> None:
        self._store, self._market, self._timeline, self._columns = store, market, timeline, columns
        self._reached, self._end = start or timeline.recorded.start, end
        self._memory, self._wanted, self._in_run = memory, wanted, False

    def rest(self) -> Iterator[BookBatch | UntrustedRange]:
        if runs := self._timeline.runs(self._reached, self._end):
            for here, following in pairwise(chain(self._groups(runs[0].start, runs[-1].end), [None])):
                assert here is not None
                yield from self._through(*here, runs[-1].end if following is None else _first(*following))
        for part in self._timeline.between(self._reached, self._end):
            if isinstance(part, TrustedRange):
                raise file_missing(self._store, self._market, part.start)
            yield part

    def _groups(self, start: int, end: int) -> Iterator[tuple[FileRange, RowGroup]]:
        """The row group that holds the book at `start`, and those that follow."""
        lead = list(islice(self._store.groups_back_from(BOOK.table, self._market, start), 1))
        if start + 1 < end:
            # The lead is chosen again, so that all come from one listing even if an upload ends just now.
            groups = self._store.groups(BOOK.table, self._market, _first(*lead[0]) if lead else start, end)
            for found in groups:
                if _first(*found) > start:
                    yield from chain(lead, [found], groups)
                    return
                lead = [found]
        yield from lead

    def _through(
        self, file_range: FileRange, group: RowGroup, until: int
    ) -> Iterator[BookBatch | UntrustedRange]:
        """The time up to `until`, where the next row group starts."""
        if self._wanted is not None and self._wanted(self._reached) > until:
            self._reached, self._in_run = max(self._reached, until), False
            return
        book_columns = None
        if group.last == until < self._end and isinstance(self._timeline.at(until), TrustedRange):
            book_columns = BookColumns.read(group, self._columns)
            # The next group opens with the checkpoint that shares its time with this one's last delta.
            until += int(book_columns.kinds[-1] == DELTA)
        while self._reached < until:
            part = self._timeline.at(self._reached)
            if isinstance(part, UntrustedRange):
                gap = part.clip(TimeRange(self._reached, self._end))
                self._reached, self._in_run = gap.end, False
                if self._memory and not isinstance(book_columns, BookWindow):
                    book_columns = None
                yield gap
                continue
            span = part.clip(TimeRange(self._reached, until))
            restated = self._timeline.last_restated(span.end - 1)
            if restated >= _end(file_range, group):
                raise file_missing(self._store, self._market, restated)
            if book_columns is None or span.start >= book_columns.end:
                book_columns = BookColumns.read(group, self._columns)
            if not book_columns.holds_book(
                book_columns.message_at(span.start), book_columns.message_at(span.end - 1)
            ):
                raise file_missing(self._store, self._market, span.start)
            opens = not self._in_run and (self._columns is None or "seq" in self._columns)
            header = self._last_header(book_columns, span.start) if opens else None
            if self._memory and not isinstance(book_columns, BookWindow):
                book_columns = BookWindow(book_columns, span.start, self._memory)
            span = span.clip(TimeRange(span.start, book_columns.end))
            message = book_columns.message_at(span.start)
            opening = (
                Book(self._market, book_columns, message, span.row, span.start, *header) if header else None
            )
            self._reached, self._in_run = span.end, True
            yield BookBatch(span.start, span.end, span.row, book_columns, opening)

    def _last_header(self, book_columns: BookColumns, ts: int) -> tuple[int, int | None, int | None]:
        """`ts_recv`, `ts_event` and `seq` of the last message in the book at `ts`."""
        origin, last = self._last_message(book_columns, ts) or (book_columns, book_columns.message_at(ts))
        ts_event, seq = (origin.per_message(name, np.array([last]))[0] for name in ("ts_event", "seq"))
        return int(origin.times[last]), ts_event, seq

    def _last_message(self, book_columns: BookColumns, ts: int) -> tuple[BookColumns, int] | None:
        """A checkpoint is no message, so this may look into earlier row groups of the same trusted run."""
        since = self._timeline.trusted_since(ts)
        earlier = islice(self._store.groups_back_from(BOOK.table, self._market, ts), 1, None)
        while True:
            times = book_columns.times
            sent = (book_columns.kinds == DELTA) | (book_columns.kinds == SNAPSHOT)
            if len(found := np.flatnonzero(sent & (times >= since) & (times <= ts))):
                return book_columns, int(found[-1])
            if times[0] <= since or (before := next(earlier, None)) is None:
                return None
            if (restated := self._timeline.last_restated(int(times[0]) - 1)) >= _end(*before):
                raise file_missing(self._store, self._market, restated)
            book_columns = BookColumns.read(before[1], _MESSAGE_COLUMNS)


def require_book_file(
    store: Store, market: str, timeline: Timeline, ts: int, table: str = BOOK.table
) -> None:
    """Raise unless the file is there that holds the book at a trusted instant."""
    found = next(store.groups_back_from(table, market, ts), None)
    if found is None or timeline.last_restated(ts) >= _end(*found):
        raise file_missing(store, market, ts)


def file_missing(store: Store, market: str, ts: int) -> BooktapeError:
    return BooktapeError(
        f"The book of {market} was trusted at {format_time(ts)}, but the file with its rows is missing "
        f"from {store}. If it was pruned, open the archive too. {REPAIR_HINT}"
    )


def _first(file_range: FileRange, group: RowGroup) -> int:
    return max(file_range.start, group.first)


def _end(file_range: FileRange, group: RowGroup) -> int:
    """Where the rows that the group's file supplies end."""
    return min(file_range.end, group.file.groups()[-1].last + 1)


def trusted_book_rows(
    store: Store, market: str, start: int, end: int, columns: Sequence[str], table: str = BOOK.table
) -> Iterator[pa.Table]:
    """The stored rows of trusted time, and an `invalid` row at each instant at which trust ends."""
    timeline = read_timeline(store, market, CHANNEL_OF_TABLE[table].name, max(start - 1, 0), end)

    def trusted(rows: pa.Table, first: int, last: int) -> Iterator[pa.Table]:
        """`rows` are all that there are in this range."""
        # No row at a time at which the book was restated means that a file is missing.
        silent_until = int(times_of(rows)[0]) if len(rows) else last
        for ts in [*([start] if first == start else []), *timeline.restated_between(first, silent_until)]:
            if isinstance(timeline.at(ts), TrustedRange):
                require_book_file(store, market, timeline, ts, table)
        for part in timeline.between(first, last):
            if isinstance(part, TrustedRange):
                yield _without_invalid(rows_between(rows, part.start, part.end))
            elif part.start and isinstance(before := timeline.at(part.start - 1), TrustedRange):
                row = {"ts_recv": part.start, "source": before.row.source, "kind": "invalid"}
                yield pa.Table.from_pylist([row], SCHEMAS[table])

    reached = start
    for rows in store.scan(table, market, start, end, ["kind", *columns]):
        last = int(times_of(rows)[-1]) + 1
        # A row group can open at the instant at which the one before it ended.
        if times_of(rows)[0] < reached and isinstance(timeline.at(reached - 1), TrustedRange):
            yield _without_invalid(rows_between(rows, reached - 1, reached))
        yield from trusted(rows, reached, last)
        reached = last
    yield from trusted(SCHEMAS[table].empty_table(), reached, end)


def _without_invalid(rows: pa.Table) -> pa.Table:
    """A stored one is in trusted time only where it shares its instant with the snapshot that healed it."""
    valid = pc.not_equal(rows["kind"], "invalid")
    return rows if pc.all(valid).as_py() else rows.filter(valid)
