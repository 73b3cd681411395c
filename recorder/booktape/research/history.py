"""The messages of one row group of `book`. It opens with a whole book, so it needs nothing from before."""

from decimal import Decimal
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from booktape.research.level_index import NO_ROW, Integers, LevelIndex
from booktape_storage.reading.files import RowGroup, stamps
from booktape_storage.reading.values import one_array, to_python

Level: TypeAlias = tuple[Decimal, Decimal]

KINDS = ("delta", "snapshot", "checkpoint", "invalid")
DELTA, SNAPSHOT, CHECKPOINT, INVALID = range(4)

_CODED = ("source", "kind", "side")


class History:
    """It never changes, so a book that points into it stays what it was. Messages are numbered from 0."""

    def __init__(self, group: RowGroup, columns: list[str] | None = None) -> None:
        self.rows = group.read(columns, coded=[name for name in _CODED if not columns or name in columns])
        times, kinds = stamps(self.rows), _codes(self.rows["kind"], KINDS)
        changes = np.flatnonzero((times[1:] != times[:-1]) | (kinds[1:] != kinds[:-1])) + 1
        self.bounds: Integers = np.concatenate([[0], changes, [len(times)]])
        """Message n has the rows from `bounds[n]` up to `bounds[n + 1]`."""
        self.times: Integers = times[self.bounds[:-1]]
        self.kinds = kinds[self.bounds[:-1]]

    def message_at(self, ts: int) -> int:
        """The last one at or before `ts`, or -1."""
        return int(self.times.searchsorted(ts, "right")) - 1

    def per_message(self, column: str, messages: Integers) -> list[Any]:
        return to_python(self.rows[column].take(self.bounds[messages]))

    def levels(self, rows: Integers) -> list[Level]:
        prices, sizes = (to_python(self.rows[name].take(rows)) for name in ("price", "size"))
        return list(zip(prices, sizes, strict=True))

    def changed_rows(self, side: int, message: int) -> Integers:
        first, last = self.bounds[message : message + 2]
        return np.flatnonzero(self._sides[first:last] == side) + int(first)

    @cached_property
    def index(self) -> LevelIndex:
        prices, sizes = (one_array(self.rows[name]) for name in ("price", "size"))
        return LevelIndex(prices, sizes, self._sides, self.bounds, self.kinds != DELTA)

    @cached_property
    def touch(self) -> tuple[list[Level | None], list[Level | None]]:
        """Each side's best level after each message."""
        bids, asks = self.index.best_rows
        return self._levels_or_none(bids), self._levels_or_none(asks)

    def holds_book(self, first: int, last: int) -> bool:
        """Whether a book stands after each of these messages, both included."""
        whole = np.flatnonzero(self.kinds[: first + 1] != DELTA)
        return len(whole) > 0 and not (self.kinds[whole[-1] : last + 1] >= INVALID).any()

    def _levels_or_none(self, rows: Integers) -> list[Level | None]:
        distinct, places = np.unique(rows, return_inverse=True)
        levels: list[Level | None] = [None] if distinct[0] == NO_ROW else []
        levels += self.levels(distinct[len(levels) :])
        return list(map(levels.__getitem__, places.tolist()))

    @cached_property
    def _sides(self) -> NDArray[np.int8]:
        return _codes(self.rows["side"], ("bid", "ask"))


def _codes(column: pa.ChunkedArray, names: tuple[str, ...]) -> NDArray[np.int8]:
    """Each value's place in `names`, and `len(names)` for null."""
    coded = one_array(column)
    places = [names.index(name) for name in coded.dictionary.to_pylist()]
    indices = coded.indices.fill_null(len(places)) if coded.null_count else coded.indices
    codes: NDArray[np.int8] = np.array([*places, len(names)], np.int8).take(indices.to_numpy())
    return codes
