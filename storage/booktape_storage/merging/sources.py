"""One source of a merge: its rows, its runs of trust, and how to find another source's moment in them."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape_book.channels import BOOK, BOOK_CHANNELS, ORDERS
from booktape_book.events import Reason
from booktape_book.ranges import TimeRange, intersection
from booktape_book.times import END_OF_TIME, SECOND, format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.files.inventory import named_by
from booktape_storage.files.layout import SegmentId
from booktape_storage.files.manifest import is_rewritten
from booktape_storage.reading import trust
from booktape_storage.reading.arrays import NULL, Mask, rows_between
from booktape_storage.reading.book_columns import (
    DELTA,
    INVALID,
    SNAPSHOT,
    BookColumns,
    MessageColumns,
    MessageHeaders,
)
from booktape_storage.reading.file_ranges import FileRange
from booktape_storage.reading.order_columns import OrderColumns, resting_orders, same_orders, since_whole_book
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import REPAIR_HINT, RowGroup
from booktape_storage.reading.trust import TrustedRange
from booktape_storage.schemas import PRICE

_GROUPS_TO_LEARN_FROM = 8


class SourceTable:
    """One source's rows of one table and market, read a row group at a time."""

    def __init__(self, table: str, file_ranges: Iterable[FileRange]) -> None:
        self.table = table
        self.seq_step = 0
        """What to add to a diff's number to get that of the book that it makes. The merger sets it."""
        self._groups = [(file_range, group) for file_range in file_ranges for group in file_range.groups()]
        self._firsts = [max(group.first, file_range.start) for file_range, group in self._groups]
        self._lasts = [min(group.last, file_range.end - 1) for file_range, group in self._groups]
        self._load = lru_cache(maxsize=3)(_load)

    def groups(self, start: int, end: int, backward: bool = False) -> Iterator[MessageColumns]:
        indices = range(bisect_left(self._lasts, start), bisect_left(self._firsts, end))
        for index in reversed(indices) if backward else indices:
            yield self._load(*self._groups[index], self.table)

    def rows(self, start: int, end: int) -> Iterator[pa.Table]:
        for group in self.groups(start, end):
            if len(rows := rows_between(group.rows, start, end)):
                yield rows

    def reaches(self, ts: int) -> bool:
        """Whether a row group has rows at this time, or on both sides of it."""
        return bisect_left(self._lasts, ts) < bisect_left(self._firsts, ts + 1)

    def opens_file(self, ts: int) -> bool:
        """Whether the file with the rows of `ts` starts then."""
        return self._file_at(ts).start == ts

    def is_merged(self, ts: int) -> bool:
        """Whether a merge wrote the rows of `ts`, or a slice, which may be of a merge."""
        return is_rewritten(self._file_at(ts).recorder)

    def _file_at(self, ts: int) -> SegmentId:
        return named_by(self._groups[bisect_left(self._lasts, ts)][0].file.path)

    def next_time(self, ts: int) -> int | None:
        """Of the first row at or after `ts`."""
        for group in self.groups(ts, END_OF_TIME):
            if len(later := group.times[group.times.searchsorted(ts) :]):
                return int(later[0])
        return None

    def message_at(self, ts: int) -> tuple[MessageColumns, int]:
        """The last message at or before a trusted instant."""
        for group in self.groups(0, ts + 1, backward=True):
            if (message := group.message_at(ts)) < 0:
                continue
            if not isinstance(group, BookColumns) or group.holds_book(message, message):
                return group, message
            break
        raise _no_rows(ts)

    def orders_until(self, ts: int) -> pa.Table:
        """The rows of `orders` from the last whole book up to a trusted instant."""
        parts = (rows_between(group.rows, 0, ts + 1) for group in self.groups(0, ts + 1, backward=True))
        if (rows := since_whole_book(parts)) is None:
            raise _no_rows(ts)
        return rows

    def book_at(self, ts: int) -> tuple[BookColumns, int]:
        group, message = self.message_at(ts)
        assert isinstance(group, BookColumns)
        return group, message

    def messages(self, start: int, end: int, backward: bool = False) -> Iterator[MessageHeaders]:
        """What the venue sent, so no checkpoints, numbered by the book made. No batch is empty."""
        for group in self.groups(start, end, backward):
            near = group.headers.where(slice(*group.times.searchsorted([start, end])))
            if len((sent := near.where((near.kind == DELTA) | (near.kind == SNAPSHOT))).ts):
                yield sent._replace(
                    seq=sent.seq + self.seq_step * ((sent.kind == DELTA) & (sent.seq != NULL))
                )

    def numbers_diffs_early(self) -> bool:
        """Whether a diff carries the number of the book that it applies to, not of the one that it makes."""
        for group in islice(self.groups(0, END_OF_TIME), _GROUPS_TO_LEARN_FROM):
            _, seq, _, kind = group.headers.where(group.kinds != INVALID)
            if ((kind[:-1] != DELTA) & (kind[1:] == DELTA) & (seq[:-1] == seq[1:]) & (seq[1:] != NULL)).any():
                return True
        return False

    def lag(self) -> int | None:
        """How far this source's clock is typically ahead of the venue's."""
        for sent in self.messages(0, END_OF_TIME):
            if len((dated := sent.where(sent.ts_event != NULL)).ts):
                return int(np.median(dated.ts - dated.ts_event))
        return None


def lost_book_file(store: Store, market: str, ts: int) -> BooktapeError:
    return BooktapeError(
        f"The book of {market} was trusted at {format_time(ts)}, but the file with its rows is missing "
        f"from {store}. {REPAIR_HINT}"
    )


def _no_rows(ts: int) -> BooktapeError:
    return BooktapeError(f"A source is trusted at {format_time(ts)}, but has no rows for it. {REPAIR_HINT}")


def book_number(book: BookColumns, message: int, seq_step: int) -> int | None:
    """The number that the venue's own snapshot of the book after a message would carry."""
    seq: int | None = book.rows_of(message, message)["seq"][-1].as_py()
    return seq + seq_step if seq is not None and book.kinds[message] == DELTA else seq


def _load(file_range: FileRange, group: RowGroup, table: str) -> MessageColumns:
    rows = rows_between(group.read(), file_range.start, file_range.end)
    return {BOOK.table: BookColumns, ORDERS.table: OrderColumns}.get(table, MessageColumns)(rows)


MAX_SOURCE_SKEW = 60 * SECOND
"""The most by which two sources may date one message differently."""
_MAX_CANDIDATES = 12
_ARRIVAL_COLUMNS = ["ts_recv", "ts_event", "ts_original", "source"]


class Counterpart(NamedTuple):
    """The moment on one source's clock that corresponds to a moment on another's."""

    ts: int
    same_state: bool
    """Else it is only the last moment that is not later in the venue's order."""


class CommonLevels(NamedTuple):
    """The part of a book that several recordings all hold in full."""

    min_bid: Decimal | None
    max_ask: Decimal | None
    depths: frozenset[int | None]

    @staticmethod
    def by_all(spans: Sequence[TrustedRange]) -> "CommonLevels":
        return CommonLevels(
            max((t.row.known_min_bid for t in spans if t.row.known_min_bid is not None), default=None),
            min((t.row.known_max_ask for t in spans if t.row.known_max_ask is not None), default=None),
            frozenset(t.row.depth for t in spans),
        )

    def covers(self, rows: pa.Table) -> pa.ChunkedArray:
        bid, ask = (
            True if bound is None else within(rows["price"], pa.scalar(bound, PRICE))
            for bound, within in ((self.min_bid, pc.greater_equal), (self.max_ask, pc.less_equal))
        )
        return pc.if_else(pc.equal(rows["side"], "bid"), bid, ask).fill_null(False)

    def sides(self, levels: pa.Table) -> list[pa.Table]:
        levels = levels.filter(self.covers(levels))
        depth = min((depth for depth in self.depths if depth), default=None)
        return [levels.filter(pc.equal(levels["side"], side)).slice(0, depth) for side in ("bid", "ask")]


class SourceRun(TimeRange, frozen=True, eq=False, dict=True):
    """One source's unbroken run of trust. It is partial throughout or not at all."""

    source: int
    source_table: SourceTable | None
    """None for a venue's own channel, which has no table."""
    spans: list[TrustedRange]
    """They may reach beyond a run that was cut."""
    end_reason: str

    @property
    def rank(self) -> tuple[bool, int]:
        """The lowest is preferred: a book whose best prices are known, and then the source named first."""
        return self.spans[0].partial, self.source

    @property
    def is_book(self) -> bool:
        """Of price levels or of orders."""
        return self.source_table is not None and self.source_table.table in BOOK_CHANNELS

    @cached_property
    def last(self) -> int:
        """When its last message came."""
        if self.source_table is None:
            return self.end - 1
        return next(
            (int(m.ts[-1]) for m in self.source_table.messages(self.start, self.end, backward=True)),
            self.start,
        )

    def next_after(self, ts: int) -> int | None:
        if self.source_table is None:
            return max(ts + 1, self.start) if ts + 1 < self.end else None
        return next(
            (int(m.ts[0]) for m in self.source_table.messages(max(ts + 1, self.start), self.end)), None
        )

    def spans_between(self, start: int, end: int) -> list[TrustedRange]:
        """Cut to fit."""
        return intersection(self.spans, TimeRange(start, end).clip(self))

    def agrees(self, ts: int, other: "SourceRun", other_ts: int) -> bool:
        """Whether the two show the same, each at its own time."""
        assert self.source_table is not None
        assert other.source_table is not None
        if not self.is_book:
            found = self.source_table.message_at(ts), other.source_table.message_at(other_ts)
            ours, theirs = (group.rows_of(n, n).drop_columns(_ARRIVAL_COLUMNS) for group, n in found)
            return bool(ours.equals(theirs))
        if self.source_table.table == ORDERS.table:
            found_rows = self.source_table.orders_until(ts), other.source_table.orders_until(other_ts)
            return same_orders(*map(resting_orders, found_rows))
        books = self.source_table.book_at(ts), other.source_table.book_at(other_ts)
        ours, theirs = (book.book_after(message) for book, message in books)
        common = CommonLevels.by_all(
            [*self.spans_between(ts, ts + 1), *other.spans_between(other_ts, other_ts + 1)]
        )
        return common.sides(ours) == common.sides(theirs)

    def locate(self, other: "SourceRun", ts: int) -> Counterpart | None:
        """Where this run stood when `other` stood at `ts`. None if all of it is later."""
        target = other._messages(ts, ts + 1).where(slice(-1, None))
        near = self._messages(ts - MAX_SOURCE_SKEW, ts + MAX_SOURCE_SKEW)
        if self.source_table is None or not len(target.ts):
            return Counterpart(min(ts, self.end - 1), False) if self.start <= ts else None
        # Equal numbers alone prove nothing, since venues start counting again.
        for candidate in _alike(near, target):
            if self.agrees(candidate, other, ts):
                return Counterpart(candidate, True)
        if len(earlier := near.ts[_not_after(near, target)]):
            return Counterpart(int(earlier[-1]), False)
        return (
            Counterpart(min(ts - MAX_SOURCE_SKEW, self.end - 1), False)
            if self.start < ts - MAX_SOURCE_SKEW
            else None
        )

    def _messages(self, start: int, end: int) -> MessageHeaders:
        """With the run's opening book among them, though that may be a checkpoint or be in no row."""
        if self.source_table is None:
            return MessageHeaders.join([])
        sent = MessageHeaders.join(self.source_table.messages(max(start, self.start), min(end, self.end)))
        if self.is_book and start <= self.start < end and self.start not in sent.ts[:1]:
            source, seq = self.source_table, None
            if source.table == BOOK.table:
                seq = book_number(*source.book_at(self.start), source.seq_step)
            opening = np.array([[self.start], [NULL if seq is None else seq], [NULL], [SNAPSHOT]])
            return MessageHeaders.join([MessageHeaders(*opening), sent])
        return sent


def _alike(near: MessageHeaders, target: MessageHeaders) -> list[int]:
    """The times of the messages that may be the target, likeliest first."""
    if target.seq[0] != NULL:
        # Its neighbours too, since a message that changes nothing leaves no rows.
        near = near.where((near.seq >= target.seq - 1) & (near.seq <= target.seq + 1))
        distance = 2 * np.abs(near.seq - target.seq) + (near.seq > target.seq)
    else:
        near = near.where(near.ts_event == target.ts_event)
        distance = np.zeros_like(near.ts)
    order = np.lexsort((np.abs(near.ts - target.ts), distance))
    times: list[int] = near.ts[order[:_MAX_CANDIDATES]].tolist()
    return times


def _not_after(near: MessageHeaders, target: MessageHeaders) -> Mask:
    """By the venue's clock, which a reset does not touch; then by its numbers; and last by our clocks."""
    dated = (near.ts_event != NULL) & (target.ts_event != NULL)
    numbered = (near.seq != NULL) & (target.seq != NULL)
    by_number = np.where(numbered, near.seq <= target.seq, dated | (near.ts <= target.ts))
    return np.where(dated & (near.ts_event != target.ts_event), near.ts_event < target.ts_event, by_number)


def runs_of(source: int, source_table: SourceTable | None, timeline: trust.Timeline) -> list[SourceRun]:
    reasons = {gap.start: gap.reason for gap in timeline.gaps if gap.reason != trust.NOT_BUILT}

    def end_reason(span: TrustedRange) -> str:
        return reasons.get(span.end, span.row.end_reason)

    grouped: list[list[TrustedRange]] = []
    for span in timeline.spans:
        before = grouped[-1][-1] if grouped else None
        goes_on = before and before.end == span.start and end_reason(before) == Reason.CONTINUES
        if before and goes_on and before.partial == span.partial:
            grouped[-1].append(span)
        else:
            grouped.append([span])
    return [
        SourceRun(spans[0].start, spans[-1].end, source, source_table, spans, end_reason(spans[-1]))
        for spans in grouped
    ]
