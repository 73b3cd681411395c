"""Finds the levels that stand after any message of a row group, without a Python step for each row.

A level is the number of the row that last set it, so prices and sizes stay exact in their Arrow columns.
Each side's distinct prices are numbered from the best outward: these are its slots. A row's mark is twice
its number, plus 1 unless it is a removal, so the greatest mark in a slot says what the slot holds.
"""

from typing import TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from booktape_storage.reading.arrays import Integers, decimal_words

Marks: TypeAlias = NDArray[np.int32]

BID, ASK = 0, 1
NO_ROW = -1

_BOOKS_AT_ONCE = 96
"""More make fewer NumPy calls, but the price moves further among them, so that more slots matter."""


class LevelIndex:
    def __init__(
        self,
        prices: pa.Array,
        sizes: pa.Array,
        sides: NDArray[np.int8],
        bounds: Integers,
        floors: Integers,
    ) -> None:
        """Message n has the rows from `bounds[n]` up to `bounds[n + 1]`. Its book starts at `floors[n]`."""
        self._ends, self._floors = bounds[1:], floors
        self._slots, self._slots_per_side = _slots(prices, sides)
        self._marks: Marks = np.arange(0, 2 * len(sizes), 2, np.int32) + _above_zero(sizes)

    def all_rows(self, message: int) -> tuple[Integers, Integers]:
        """Every bid and every ask after a message, best first."""
        held = self._nothing_held()
        self._apply(held, self._floors[message], self._ends[message])
        bids, asks = (side[_has_size(side)].astype(np.int64) >> 1 for side in held[:-1].reshape(2, -1))
        return bids, asks

    def top_rows(self, messages: Integers, depth: int) -> Integers:
        """The best levels by side, message and rank, padded with NO_ROW. `messages` are in order."""
        top = np.empty((2, len(messages), depth), np.int64)
        held, floor, applied = self._nothing_held(), 0, 0
        for first in range(0, len(messages), _BOOKS_AT_ONCE):
            block = slice(first, first + _BOOKS_AT_ONCE)
            floors, ends = self._floors[messages[block]], self._ends[messages[block]]
            if floors[0] > floor:
                held, floor, applied = self._nothing_held(), floors[0], floors[0]
            self._apply(held, applied, ends[0])
            applied = ends[0]
            top[:, block] = self._top_of_block(held, floors, ends, depth)
        return top

    def _top_of_block(self, held: Marks, floors: Integers, ends: Integers, depth: int) -> Integers:
        """Lay out several books as the lines of a grid. `held` is the first of them."""
        slots, marks = self._slots[ends[0] : ends[-1]], self._marks[ends[0] : ends[-1]]
        is_replaced = floors[-1] > floors[0]
        columns = self._slots_that_matter(held, slots, marks, None if is_replaced else depth)
        # One more column takes the rows of every other slot.
        width = len(columns) + 1
        column_of = np.full(len(held), width - 1, np.int32)
        column_of[columns] = np.arange(width - 1)
        lines = np.arange(0, len(ends) * width, width)
        grid = np.zeros((len(ends), width), np.int32)
        grid[0, :-1] = held[columns]
        grid.ravel()[lines[1:].repeat(ends[1:] - ends[:-1]) + column_of.take(slots)] = marks
        np.maximum.accumulate(grid, axis=0, out=grid)

        stands = _has_size(grid)
        if is_replaced:
            stands &= grid >= 2 * floors[:, None]
        stands[-1, -1] = True  # So that there is a cell to take, even from empty books.
        cells = stands.ravel().nonzero()[0]
        side_edges = np.array([[0], [columns.searchsorted(self._slots_per_side)], [width - 1]])
        edges = cells.searchsorted(side_edges + lines)
        wanted = edges[:2, :, None] + np.arange(depth)
        return np.where(wanted < edges[1:, :, None], grid.take(cells.take(wanted, mode="clip")) >> 1, NO_ROW)

    def _slots_that_matter(self, held: Marks, slots: Integers, marks: Marks, depth: int | None) -> Integers:
        """Those that are ever filled, unless they are behind `depth` levels that are never removed."""
        is_set, lasting = _has_size(marks), _has_size(held)
        filled = lasting.copy()
        filled[slots.compress(is_set)] = True
        lasting[slots.compress(~is_set)] = False
        found = []
        for start in (0, self._slots_per_side):
            end = start + self._slots_per_side
            if depth is not None:
                first = start + int(lasting[start:end].argmax())
                # Looking this far nearly always finds them, and spares a pass over a deep book.
                lasting_slots = lasting[first : min(first + 64 * depth, end)].nonzero()[0]
                end = first + lasting_slots[depth - 1] + 1 if len(lasting_slots) >= depth else end
            found.append(filled[start:end].nonzero()[0] + start)
        return np.concatenate(found)

    def _nothing_held(self) -> Marks:
        return np.zeros(2 * self._slots_per_side + 1, np.int32)

    def _apply(self, held: Marks, first: int, end: int) -> None:
        # Where a slot repeats, NumPy assigns the last value.
        held[self._slots[first:end]] = self._marks[first:end]


def _has_size(marks: Marks) -> NDArray[np.bool_]:
    return (marks.astype(np.uint8) & 1).view(np.bool_)


def _slots(prices: pa.Array, sides: NDArray[np.int8]) -> tuple[Integers, int]:
    """Bids come first, then asks, and then one slot for rows without a price."""
    coded = prices.dictionary_encode(null_encoding="encode")
    count = len(coded.dictionary)
    ranks = np.empty(count, np.int64)
    ranks[np.lexsort(decimal_words(coded.dictionary))] = np.arange(count)
    by_side = np.concatenate([count - 1 - ranks, count + ranks, np.full(count, 2 * count)])
    # In place, since fresh memory costs more than the arithmetic.
    slots = np.multiply(sides, count, dtype=np.int64)
    slots += coded.indices.to_numpy()
    return by_side.take(slots, out=slots, mode="clip"), count


def _above_zero(sizes: pa.Array) -> NDArray[np.bool_]:
    low, high = decimal_words(sizes)
    above: NDArray[np.bool_] = np.logical_or(low, high)
    return above
