"""Finds the levels that stand after any message of a row group, without a Python step for each row.

A level is the number of the row that last set it, so prices and sizes stay exact in their Arrow columns.
Each side's distinct prices are numbered from the best outward: these are its slots. A row's mark is twice
its number, plus 1 unless it is a removal, so the greatest mark in a slot says what the slot holds.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from booktape_book.kernel import IS_COMPILED
from booktape_storage.reading.arrays import Integers, Mask, decimal_words
from booktape_storage.reading.level_grid import NO_ROW as NO_ROW
from booktape_storage.reading.level_grid import Marks, Slots, has_size

if TYPE_CHECKING or IS_COMPILED:
    from booktape_storage.reading.level_scan import best_rows
else:
    from booktape_storage.reading.level_grid import best_rows

BID, ASK = 0, 1

_SLOT_TYPE = np.int32 if IS_COMPILED else np.int64
"""NumPy indexes faster with its own integers, and the compiled loop saves the memory."""


class _HeldBook(NamedTuple):
    message: int
    held: Marks
    """Each slot's mark after that message."""


class LevelIndex:
    def __init__(
        self,
        prices: pa.Array,
        sizes: pa.Array,
        sides: NDArray[np.int8],
        bounds: Integers,
        floors: Integers,
    ) -> None:
        """Message n has the rows from `bounds[n]` up to `bounds[n + 1]`. Its book starts at `floors[n]`.

        Prices and sizes may be dictionary-encoded.
        """
        self._ends, self._floors = bounds[1:], floors
        self._slots, self._slots_per_side = _slots(prices, sides)
        self._marks: Marks = np.arange(0, 2 * len(sizes), 2, np.int32)
        self._marks += _above_zero(sizes)
        self._last_book: list[_HeldBook] = []
        """A replay goes on from here. Whoever uses it takes it out, so that threads may share an index."""

    def all_rows(self, message: int) -> tuple[Integers, Integers]:
        """Every bid and every ask after a message, best first."""
        held = self._held_after(message)
        bids, asks = (
            side.compress(has_size(side)).astype(np.int64) >> 1 for side in held[:-1].reshape(2, -1)
        )
        self._last_book = [_HeldBook(message, held)]
        return bids, asks

    def top_rows(self, messages: Integers, depth: int) -> Integers:
        """The best levels by side, message and rank, padded with NO_ROW. `messages` are in order."""
        if not len(messages):
            return np.empty((2, 0, depth), np.int64)
        held = self._held_after(messages[0])
        top = best_rows(held, self._slots, self._marks, self._floors[messages], self._ends[messages], depth)
        self._last_book = [_HeldBook(messages[-1], held)]
        return top

    def _held_after(self, message: int) -> Marks:
        first, end = self._floors[message], self._ends[message]
        try:
            last = self._last_book.pop()
        except IndexError:
            last = None
        if last and self._floors[last.message] == first and self._ends[last.message] <= end:
            held, first = last.held, self._ends[last.message]
        else:
            held = np.zeros(2 * self._slots_per_side + 1, np.int32)
        # Where a slot repeats, NumPy assigns the last value.
        held[self._slots[first:end].astype(np.int64, copy=False)] = self._marks[first:end]
        return held


def _slots(prices: pa.Array, sides: NDArray[np.int8]) -> tuple[Slots, int]:
    """Bids come first, then asks, and then one slot for rows without a side, which have no price either."""
    coded = prices.dictionary_encode()
    if not (count := len(coded.dictionary)):
        return np.zeros(len(sides), np.int32), 0
    low, high = decimal_words(coded.dictionary)
    order = low.argsort()  # `lexsort` would use a stable sort here too, which is several times slower.
    order = order[high[order].argsort(kind="stable")]
    low, high, ranks = low[order], high[order], np.zeros(count, np.int64)
    # Parquet allows a dictionary to have a value twice.
    ranks[order[1:]] = np.cumsum((low[1:] != low[:-1]) | (high[1:] != high[:-1]))
    by_side = np.concatenate([count - 1 - ranks, count + ranks, np.full(count, 2 * count)])
    # In place, since fresh memory costs more than the arithmetic.
    places = np.multiply(sides, count, dtype=np.int32)
    places += _indices(coded, 0)
    # NumPy would first copy the places to 64 bits.
    slots: Slots = pa.array(by_side.astype(_SLOT_TYPE)).take(places).to_numpy()
    return slots, count


def _above_zero(sizes: pa.Array) -> Mask:
    if pa.types.is_dictionary(sizes.type):
        # A null belongs to a row without a price, whose mark is never read.
        indices, is_above = _indices(sizes, 0), np.ones(len(sizes), bool)
        for zero in np.flatnonzero(~_above_zero(sizes.dictionary)).tolist():
            is_above &= indices != zero
        return is_above
    low, high = decimal_words(sizes)
    above: Mask = np.logical_or(low, high)
    return above


def _indices(coded: pa.DictionaryArray, for_null: int) -> NDArray[np.int32]:
    indices = coded.indices.cast(pa.int32()).fill_null(for_null) if coded.null_count else coded.indices
    numbers: NDArray[np.int32] = indices.to_numpy()
    return numbers
