"""Puts the sources' pieces on one clock: their rows' receive times, and their `quality` rows."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import structs

from booktape_book.events import Reason
from booktape_book.ranges import TimeRange
from booktape_book.times import DAY, MICROSECOND, MILLISECOND
from booktape_storage.merging.planning import PlannedPiece
from booktape_storage.reading.arrays import Integers, Mask, times_of
from booktape_storage.reading.trust import QualityRow, Timeline, TrustedRange, UntrustedRange
from booktape_storage.schemas import TIME


class Retimer:
    """Keeps receive times in order where they come from different clocks.

    A message keeps its time unless that is too early. None is ever dated before it was received.
    """

    def __init__(self) -> None:
        self.last = 0
        self.suspect: list[TimeRange] = []
        """Where messages were moved by a millisecond or more."""
        self._last_wanted: int | None = None
        self._moved: list[tuple[int, int]] = []

    def change_source(self) -> None:
        self._last_wanted, self._moved = None, []

    def take_moves(self) -> Sequence[tuple[int, int]]:
        """The old and new time of each message moved since the source changed."""
        moved, self._moved = self._moved, []
        return moved

    def free_time(self, earliest: int) -> int:
        ts = max(earliest, self.last + MICROSECOND)
        return ts + MICROSECOND if ts % DAY < MICROSECOND else ts

    def retime(self, rows: pa.Table, opens: Mask | None = None) -> pa.Table:
        """The same rows with their final times, and the old ones in `ts_original`.

        `opens` marks each message's first row, if their times cannot tell.
        """
        times = times_of(rows)
        if opens is None:
            opens = np.diff(times, prepend=self._last_wanted or 0) != 0
        wanted = times[opens]
        retimed = in_order(wanted, self.last)
        final = np.concatenate([[self.last], retimed])[np.cumsum(opens)]
        self._note(wanted, retimed)
        self.last, self._last_wanted = int(final[-1]), int(times[-1])
        if (moved := final != times).any():
            original = pc.coalesce(rows["ts_original"], pc.if_else(moved, rows["ts_recv"], None))
            rows = rows.set_column(rows.schema.get_field_index("ts_original"), "ts_original", original)
            rows = rows.set_column(0, "ts_recv", pa.array(final, TIME))
        return rows

    def _note(self, wanted: Integers, retimed: Integers) -> None:
        moved = retimed != wanted
        self._moved += zip(wanted[moved].tolist(), retimed[moved].tolist(), strict=True)
        for ts in retimed[retimed - wanted >= MILLISECOND].tolist():
            is_near = self.suspect and ts - self.suspect[-1].end < MILLISECOND
            self.suspect.append(TimeRange(self.suspect.pop().start if is_near else ts, ts + 1))


def in_order(wanted: Integers, after: int) -> Integers:
    """The earliest times that are no earlier than wanted, and a microsecond apart."""
    steps = np.arange(1, len(wanted) + 1) * MICROSECOND
    retimed: Integers = np.maximum.accumulate(np.maximum(wanted - steps, after)) + steps
    # A day's first microsecond is for the checkpoint that opens its file.
    if (early := (retimed % DAY < MICROSECOND) & (retimed != wanted)).any():
        return in_order(np.where(early, retimed + MICROSECOND, retimed), after)
    return retimed


def after_moves(ts: int, moves: Sequence[tuple[int, int]]) -> int:
    """Where the edge of an interval goes, so that each message stays on its side of it."""
    index = bisect_right(moves, ts, key=lambda move: move[0])
    if index == 0:
        return ts
    old, new = moves[index - 1]
    return new if old == ts else max(ts, new + 1)


@dataclass
class RetimedPiece:
    """A piece on the merged recording's clock."""

    piece: PlannedPiece
    spans: list[TrustedRange]


def quality_rows(pieces: Sequence[RetimedPiece], suspect: Sequence[TimeRange]) -> Iterator[QualityRow]:
    """Rows end at midnight, so that each day stands alone, and around the `suspect` ranges."""
    edges = [edge for each in suspect for edge in (each.start, each.end)]
    continues_at = None
    for span, end_reason, missing_trades in _spans(pieces):
        midnights = (day.start for day in span.split_by_day()[1:])
        cuts = {*midnights, *edges[bisect_right(edges, span.start) : bisect_left(edges, span.end)]}
        for start, end in pairwise([span.start, *sorted(cuts), span.end]):
            reason = end_reason if end == span.end else Reason.CONTINUES.value
            yield structs.replace(
                span.row,
                ts_recv=end - 1,
                ts_start=start,
                ts_end=end,
                ts_resumed=start if start == continues_at and start % DAY == 0 else None,
                end_reason=reason,
                clock_suspect=span.row.clock_suspect or bisect_right(edges, start) % 2 == 1,
                revoked_from=None,
                missing_trades=missing_trades if start == span.start else None,
            )
            continues_at = end if reason == Reason.CONTINUES else None


def empty_intervals(
    merged: Sequence[QualityRow], sources: Iterable[Sequence[QualityRow]]
) -> Iterator[QualityRow]:
    """What the sources say about the merge's gaps, as empty intervals.

    Those are their halts with the rows that end them, and the empty intervals after all merged trust.
    Without the latter, a book that never synced again would pass for one whose recording had ended.
    """
    timeline = Timeline(merged)
    for rows in sources:
        for before, row in zip([None, *rows], rows, strict=False):
            is_news = row.ts_start == row.ts_end and row.end_reason != Reason.CONTINUES
            ends_halt = before is not None and before.end_reason == Reason.HALTED
            is_kept = row.end_reason == Reason.HALTED or (
                is_news and (ends_halt or row.ts_end >= timeline.horizon)
            )
            if is_kept and isinstance(gap := timeline.at(row.ts_recv), UntrustedRange):
                # Another source may have been trusted for longer.
                ts = max(row.ts_end, gap.start)
                yield structs.replace(
                    row, ts_start=ts, ts_end=ts, ts_resumed=None, revoked_from=None, missing_trades=None
                )


def _spans(pieces: Sequence[RetimedPiece]) -> Iterator[tuple[TrustedRange, str, int | None]]:
    """End to end where pieces join, and otherwise apart."""
    floor, before = 0, None
    for this, following in zip_longest(pieces, pieces[1:]):
        run, joins = this.piece.run, following is not None and following.piece.joins
        for index, span in enumerate(this.spans):
            is_last = index == len(this.spans) - 1
            start = max(span.start, floor)
            end = max(span.end, start + 1, following.spans[0].start if is_last and joins else 0)
            reason = run.end_reason if is_last and not joins else Reason.CONTINUES.value
            # A count of missing trades holds only for the source's own gap.
            own_gap = before is None or (before.source == run.source and before.end <= run.start)
            counted = index == 0 and own_gap and not this.piece.joins
            yield TrustedRange(start, end, span.row), reason, span.row.missing_trades if counted else None
            floor = end + (is_last and not joins)
        before = run
