"""Decides how much of a channel a slice keeps, and cuts its `quality` rows to fit.

To read like its source, a slice needs a little from outside its range: the message that was in force at the
start, and the nearest trust on the far side of a gap that crosses an edge.
"""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import structs

from booktape_book.channels import BOOK, CHANNELS, QUOTES, TRADES
from booktape_book.events import Reason
from booktape_book.ranges import TimeRange, intersection, union
from booktape_book.times import END_OF_TIME
from booktape_storage.merging.sources import SourceTable
from booktape_storage.reading.arrays import NULL, integers, rows_between, times_of
from booktape_storage.reading.file_ranges import FileRange
from booktape_storage.reading.halts import ON_PURPOSE
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import RowGroup
from booktape_storage.reading.trust import (
    NOT_RECORDED,
    REPLAY_MARGIN,
    QualityRow,
    Timeline,
    TrustedRange,
    read_timeline,
)


class ChannelSlice:
    def __init__(self, store: Store, market: str, channel: str, wanted: TimeRange) -> None:
        self._store, self._market, self._channel, self._wanted = store, market, channel, wanted
        self.timeline, end = self._read_beyond_gap()
        end = self._find_end(end)
        self.bounds = TimeRange(self._find_start(), end)
        """The slice has the source's spans and gaps throughout this time."""

    @property
    def kept(self) -> list[TimeRange]:
        """The time whose rows are copied: the range, and what is trusted around it."""
        return union([self._wanted, *self.timeline.runs(self.bounds.start, self.bounds.end)])

    @property
    def is_recorded(self) -> bool:
        """Whether the range has trust, or a fault or halt that the recording outlived."""
        goes_on = any(row.ts_recv >= self._wanted.start for row in self.timeline.rows)
        return any(
            isinstance(part, TrustedRange) or (goes_on and part.reason not in (NOT_RECORDED, *ON_PURPOSE))
            for part in self.timeline.between(self._wanted.start, self._wanted.end)
        )

    def quality_rows(self) -> Iterator[QualityRow]:
        """Revoked time is cut out of the rows, since the slice may lack the books that they vouched for."""
        spans = {span.row: span for span in intersection(self.timeline.spans, self.bounds)}
        continues_at = None
        for row in self.timeline.rows:
            for part in self._parts_of(row, spans.get(row), continues_at):
                yield part
                continues_at = part.ts_end if part.end_reason == Reason.CONTINUES else None

    def _parts_of(
        self, row: QualityRow, span: TrustedRange | None, continues_at: int | None
    ) -> Iterator[QualityRow]:
        goes_on = structs.replace(row, end_reason=Reason.CONTINUES.value, revoked_from=None)
        if span is not None:
            if row.ts_resumed is not None and span.start != continues_at:
                # Without a row to carry on from, it would be trusted only from `ts_resumed`.
                yield _emptied(goes_on, span.start)
            yield structs.replace(
                row if span.end == row.ts_end else goes_on,
                ts_start=span.start,
                ts_end=span.end,
                missing_trades=None if row.ts_start < span.start == self.bounds.start else row.missing_trades,
            )
            if span.end == row.ts_end:
                return
        if row.end_reason == Reason.CONTINUES:
            if row.ts_start == row.ts_end == continues_at:
                yield row
        elif self.bounds.start < row.ts_end <= self.bounds.end:
            yield row if row.ts_start == row.ts_end else _emptied(row, row.ts_end)

    def _read(self, start: int, end: int) -> Timeline:
        self._read_until = end
        return read_timeline(self._store, self._market, self._channel, start, end)

    def _read_beyond_gap(self) -> tuple[Timeline, int]:
        """What follows a gap has its count of missing trades, and shows that the recording went on."""
        end = self._wanted.end
        while True:
            timeline = self._read(self._wanted.start, end)
            if isinstance(last := timeline.at(self._wanted.end - 1), TrustedRange):
                return timeline, self._wanted.end
            # Trust beyond what was asked for may be revoked, and a revocation may hide later trust.
            needed = last.end if last.end < END_OF_TIME else max(timeline.revoked_from.values(), default=0)
            if needed < end:
                return timeline, min(last.end + 1, END_OF_TIME)
            end = needed + 1

    def _find_start(self) -> int:
        start = self._wanted.start
        if isinstance(first := self.timeline.at(start), TrustedRange):
            trusted = start
        elif first.start:
            trusted = first.start - 1  # A gap gets its reason from the trust that it ends.
        else:
            return 0
        needed = list(self._needed_for(trusted))
        if min(needed) < start:
            self.timeline = self._read(min(needed), self._read_until)
        since = self.timeline.trusted_since(trusted)
        return min((ts for ts in needed if ts >= since), default=since)

    def _needed_for(self, trusted: int) -> Iterator[int]:
        """The times that readers go back to from this instant, as long as trust is unbroken."""
        store, market, end = self._store, self._market, min(trusted + 1, self._wanted.start)
        if self._channel == BOOK.name:
            sent = times_before(store, BOOK.table, market, end, sent=True)
            yield (last := next(sent, trusted))
            if seq_step_at(store, market, last):
                # Restated, the last message would get another number. So the one before it opens the slice.
                yield next(sent, last)
            yield from _dated(store.groups_back_from(BOOK.table, market, last), TimeRange(0, last + 1))[-1:]
        elif self._channel == QUOTES.name:
            yield next(times_before(store, QUOTES.table, market, end), trusted)
        elif self._channel == TRADES.name and trusted == self._wanted.start and self._opens_with_old_trades():
            yield trusted - REPLAY_MARGIN
        else:
            yield trusted

    def _find_end(self, end: int) -> int:
        """A gap's length at the venue is measured up to the next message that has the venue's time."""
        gaps = intersection(self.timeline.gaps[1:-1], self._wanted)
        if not gaps or self._channel not in CHANNELS:
            return end
        after = TimeRange(self.timeline.at(gaps[-1].start).end, END_OF_TIME)
        groups = self._store.groups(CHANNELS[self._channel].table, self._market, after.start, after.end)
        if (dated := min(_dated(groups, after), default=0)) < end:
            return end
        self.timeline = self._read(self._wanted.start, max(dated + 1, self._read_until))
        return dated + 1 if dated < self.timeline.trusted_until(after.start) else end

    def _opens_with_old_trades(self) -> bool:
        """At the start of a slice's trust, they would pass for those that a venue replays."""
        start = self._wanted.start
        parts = self._store.scan(TRADES.table, self._market, start, start + REPLAY_MARGIN, ["ts_event"])
        times = (integers(rows["ts_event"]) for rows in parts)
        return any(((ts != NULL) & (ts < start - REPLAY_MARGIN)).any() for ts in times)


def _emptied(row: QualityRow, ts: int) -> QualityRow:
    return structs.replace(row, ts_start=ts, ts_end=ts, ts_resumed=None, missing_trades=None)


def _dated(groups: Iterable[tuple[FileRange, RowGroup]], within: TimeRange) -> list[int]:
    """The first and the last message with the venue's time, in the nearest row group that has any."""
    # Some venues date nothing, so the search ends early.
    for file_range, group in islice(groups, 2):
        own = within.clip(file_range)
        rows = rows_between(group.read(["ts_recv", "ts_event"]), own.start, own.end)
        if len(rows := rows.filter(rows["ts_event"].is_valid())):
            return [int(times_of(rows)[index]) for index in (0, -1)]
    return []


def times_before(store: Store, table: str, market: str, end: int, sent: bool = False) -> Iterator[int]:
    """Of the rows, latest first. With `sent`, of `book` only the snapshots and deltas count."""
    by_kind = sent and table == BOOK.table
    for stored in store.scan_back(table, market, end, ["ts_recv", "kind"] if by_kind else ["ts_recv"]):
        rows = stored.filter(pc.is_in(stored["kind"], pa.array(["snapshot", "delta"]))) if by_kind else stored
        yield from np.unique(times_of(rows))[::-1].tolist() if len(rows) else ()


def seq_step_at(store: Store, market: str, ts: int) -> int:
    """What to add to a diff's number to get that of the book that it makes."""
    file_ranges = store.file_ranges_from(BOOK.table, market, ts, ts + 1)
    return int(SourceTable(BOOK.table, file_ranges).numbers_diffs_early())
