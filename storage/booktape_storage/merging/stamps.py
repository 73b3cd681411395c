"""Keeps receive times in order where they come from different clocks."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape_book.times import DAY, MICROSECOND, MILLISECOND
from booktape_storage.reading.book_rows import Integers, Mask
from booktape_storage.reading.table_files import stamps
from booktape_storage.schemas import TIME


class Stamps:
    """A message keeps its time unless that is too early. None is ever dated before it was received."""

    def __init__(self) -> None:
        self.last = 0
        self.suspect: list[tuple[int, int]] = []
        """Stretches of messages that were moved by a millisecond or more."""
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

    def place(self, rows: pa.Table, opens: Mask | None = None) -> pa.Table:
        """The same rows with their final times, and the old ones in `ts_original`.

        `opens` marks each message's first row, if their times cannot tell.
        """
        times = stamps(rows)
        if opens is None:
            opens = np.diff(times, prepend=self._last_wanted or 0) != 0
        wanted = times[opens]
        placed = in_order(wanted, self.last)
        final = np.concatenate([[self.last], placed])[np.cumsum(opens)]
        self._note(wanted, placed)
        self.last, self._last_wanted = int(final[-1]), int(times[-1])
        if (moved := final != times).any():
            original = pc.coalesce(rows["ts_original"], pc.if_else(moved, rows["ts_recv"], None))
            rows = rows.set_column(rows.schema.get_field_index("ts_original"), "ts_original", original)
            rows = rows.set_column(0, "ts_recv", pa.array(final, TIME))
        return rows

    def _note(self, wanted: Integers, placed: Integers) -> None:
        moved = placed != wanted
        self._moved += zip(wanted[moved].tolist(), placed[moved].tolist(), strict=True)
        for ts in placed[placed - wanted >= MILLISECOND].tolist():
            start = self.suspect.pop()[0] if self.suspect and ts - self.suspect[-1][1] < MILLISECOND else ts
            self.suspect.append((start, ts + 1))


def in_order(wanted: Integers, after: int) -> Integers:
    """The earliest times that are no earlier than wanted, and a microsecond apart."""
    steps = np.arange(1, len(wanted) + 1) * MICROSECOND
    placed: Integers = np.maximum.accumulate(np.maximum(wanted - steps, after)) + steps
    # A day's first microsecond is for the checkpoint that opens its file.
    if (early := (placed % DAY < MICROSECOND) & (placed != wanted)).any():
        return in_order(np.where(early, placed + MICROSECOND, placed), after)
    return placed


def after_moves(ts: int, moves: Sequence[tuple[int, int]]) -> int:
    """Where the edge of an interval goes, so that each message stays on its side of it."""
    index = bisect_right(moves, ts, key=lambda move: move[0])
    if index == 0:
        return ts
    old, new = moves[index - 1]
    return new if old == ts else max(ts, new + 1)
