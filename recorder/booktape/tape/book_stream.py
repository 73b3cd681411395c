"""A market's trusted book rows, a batch at a time. Every reader of books is built on this."""

from collections.abc import Iterator
from itertools import chain, islice, pairwise

import numpy as np
import pyarrow as pa
from msgspec import Struct

from booktape.tape.book import Book
from booktape.tape.history import History
from booktape.tape.level_index import Integers
from booktape_book.channels import BOOK
from booktape_book.times import END_OF_TIME, format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.reading.book_rows import CHECKPOINT, DELTA, SNAPSHOT
from booktape_storage.reading.shares import Share
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import REPAIR_HINT, RowGroup
from booktape_storage.reading.trust import Gap, Span, Timeline, read_timeline
from booktape_storage.schemas import SCHEMAS

BOOK_COLUMNS = ["ts_recv", "ts_event", "kind", "side", "price", "size", "seq"]
"""All that books are made from. `Stretch.rows` needs every column."""
LEVEL_COLUMNS = ["ts_recv", "kind", "side", "price", "size"]
"""Enough for `Stretch.history` to find levels. Stretches then have no opening book."""
_MESSAGE_COLUMNS = ["ts_recv", "ts_event", "kind", "seq"]


class Stretch(Struct, frozen=True):
    """Trusted time, on one set of terms, within one row group. It may hold no message."""

    span: Span
    history: History
    opening: Book | None
    """The book at `span.start`, if no stretch comes directly before this one."""

    def messages(self) -> Integers:
        """The snapshots and deltas after the opening book."""
        start = self.span.start if self.opening is None else self.span.start + 1
        first, last = self.history.times.searchsorted([start, self.span.end])
        return np.flatnonzero(self.history.kinds[first:last] != CHECKPOINT) + int(first)

    def rows(self) -> pa.Table:
        """In the `book` schema: the opening book as a snapshot, and then the messages."""
        history, messages = self.history, self.messages()
        runs = np.split(messages, np.flatnonzero(np.diff(messages) > 1) + 1) if len(messages) else []
        parts = [history.rows[history.bounds[run[0]] : history.bounds[run[-1] + 1]] for run in runs]
        schema = SCHEMAS[BOOK.table]
        opening = [] if self.opening is None else [self._opening_rows(self.opening)]
        return pa.concat_tables([part.cast(schema) for part in opening + parts] or [schema.empty_table()])

    def _opening_rows(self, book: Book) -> pa.Table:
        history = self.history
        message = history.message_at(book.at)
        if history.kinds[message] == SNAPSHOT and history.times[message] == book.at:
            return history.rows[history.bounds[message] : history.bounds[message + 1]]
        levels = history.rows.take(np.concatenate(history.index.all_rows(message)))
        shared = {
            "ts_recv": book.at,
            "ts_event": book.ts_event,
            "source": self.span.row.source,
            "kind": "snapshot",
            "seq": book.seq,
        }
        columns = {
            field.name: levels[field.name]
            if len(levels) and field.name in ("side", "price", "size")
            else pa.repeat(pa.scalar(shared.get(field.name), field.type), len(levels) or 1)
            for field in SCHEMAS[BOOK.table]
        }
        return pa.table(columns)


def book_stream(
    store: Store,
    market: str,
    start: int = 0,
    end: int = END_OF_TIME,
    *,
    timeline: Timeline | None = None,
    columns: list[str] | None = None,
) -> Iterator[Stretch | Gap]:
    """Stretches and gaps that tile the range, except that a range with no start begins with trust."""
    timeline = timeline or read_timeline(store, market, BOOK.name, start, end)
    return store.despite_pruning(_Stream(store, market, timeline, start, end, columns).rest)


class _Stream:
    def __init__(
        self, store: Store, market: str, timeline: Timeline, start: int, end: int, columns: list[str] | None
    ) -> None:
        self._store, self._market, self._timeline, self._columns = store, market, timeline, columns
        self._reached, self._end = start or timeline.recorded[0], end
        self._in_run = False

    def rest(self) -> Iterator[Stretch | Gap]:
        if runs := self._timeline.runs(self._reached, self._end):
            for here, following in pairwise(chain(self._groups(runs[0][0], runs[-1][1]), [None])):
                assert here is not None
                yield from self._through(*here, runs[-1][1] if following is None else _first(*following))
        for part in self._timeline.between(self._reached, self._end):
            if isinstance(part, Span):
                raise _file_missing(self._store, self._market, part.start)
            yield part

    def _groups(self, start: int, end: int) -> Iterator[tuple[Share, RowGroup]]:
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

    def _through(self, share: Share, group: RowGroup, until: int) -> Iterator[Stretch | Gap]:
        """The time up to `until`, where the next row group starts."""
        history = None
        if group.last == until < self._end and isinstance(self._timeline.at(until), Span):
            history = History(group, self._columns)
            # The next group opens with the checkpoint that shares its time with this one's last delta.
            until += int(history.kinds[-1] == DELTA)
        while self._reached < until:
            part = self._timeline.at(self._reached)
            if isinstance(part, Gap):
                gap = self._timeline.between(self._reached, min(part.end, self._end))[0]
                assert isinstance(gap, Gap)
                self._reached, self._in_run = gap.end, False
                yield gap
                continue
            span = Span(self._reached, min(part.end, until), part.row)
            restated = self._timeline.last_restated(span.end - 1)
            if restated >= _end(share, group):
                raise _file_missing(self._store, self._market, restated)
            history = history or History(group, self._columns)
            if not history.holds_book(history.message_at(span.start), history.message_at(span.end - 1)):
                raise _file_missing(self._store, self._market, span.start)
            opens = not self._in_run and "seq" in history.rows.column_names
            stretch = Stretch(span, history, self._opening(history, span) if opens else None)
            self._reached, self._in_run = span.end, True
            yield stretch

    def _opening(self, history: History, span: Span) -> Book:
        message = history.message_at(span.start)
        origin, last = self._last_message(history, span.start) or (history, message)
        ts_event, seq = (origin.per_message(name, np.array([last]))[0] for name in ("ts_event", "seq"))
        return Book(
            self._market, history, message, span.row, span.start, int(origin.times[last]), ts_event, seq
        )

    def _last_message(self, history: History, ts: int) -> tuple[History, int] | None:
        """A checkpoint is no message, so this may look into earlier row groups of the same trusted run."""
        since = self._timeline.trusted_since(ts)
        earlier = islice(self._store.groups_back_from(BOOK.table, self._market, ts), 1, None)
        while True:
            times = history.times
            sent = (history.kinds == DELTA) | (history.kinds == SNAPSHOT)
            if len(found := np.flatnonzero(sent & (times >= since) & (times <= ts))):
                return history, int(found[-1])
            if times[0] <= since or (before := next(earlier, None)) is None:
                return None
            if (restated := self._timeline.last_restated(int(times[0]) - 1)) >= _end(*before):
                raise _file_missing(self._store, self._market, restated)
            history = History(before[1], _MESSAGE_COLUMNS)


def require_book_file(store: Store, market: str, timeline: Timeline, ts: int) -> None:
    """Raise unless the file is there that holds the book at a trusted instant."""
    found = next(store.groups_back_from(BOOK.table, market, ts), None)
    if found is None or timeline.last_restated(ts) >= _end(*found):
        raise _file_missing(store, market, ts)


def _file_missing(store: Store, market: str, ts: int) -> BooktapeError:
    return BooktapeError(
        f"The book of {market} was trusted at {format_time(ts)}, but the file with its rows is missing "
        f"from {store}. If it was pruned, open the archive too. {REPAIR_HINT}"
    )


def _first(share: Share, group: RowGroup) -> int:
    return max(share.start, group.first)


def _end(share: Share, group: RowGroup) -> int:
    """Where the rows that the group's file supplies end."""
    return min(share.end, group.file.groups()[-1].last + 1)
