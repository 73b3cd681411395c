"""Finds the levels that stand after any message of a row group, without applying its rows one by one.

A level is the number of the row that last set it, so prices and sizes stay exact in their Arrow columns.
Each side's distinct prices are numbered from the best outward: these are its slots. A row's key is its
slot above its number, and in the sorted keys one binary search finds what a slot held at any moment.
"""

from functools import cached_property
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Integers: TypeAlias = NDArray[np.int64]

BID, ASK = 0, 1
NO_ROW = -1

_ROW_BITS = 32
_ROW_MASK = (1 << _ROW_BITS) - 1
_NO_KEY = np.iinfo(np.int64).max
_MAX_LOOKUPS = 1 << 20


class LevelIndex:
    def __init__(
        self,
        prices: pa.Array,
        sizes: pa.Array,
        sides: NDArray[np.int8],
        bounds: Integers,
        replaces_book: NDArray[np.bool_],
    ) -> None:
        """Message n has the rows from `bounds[n]` up to `bounds[n + 1]`."""
        self._bounds, self._replaces_book = bounds, replaces_book
        self._floors = np.maximum.accumulate(np.where(replaces_book, bounds[:-1], 0))
        """For each message, the first row that still counts after it."""
        self._has_size = _above_zero(sizes)
        slots, self._slots_per_side = _slots(prices, sides)
        # NumPy sorts 16-bit numbers by radix, several times faster.
        order = np.argsort(slots.astype(np.min_scalar_type(2 * self._slots_per_side)), kind="stable")
        keys = slots.take(order) << _ROW_BITS | order
        self._keys = keys[: keys.searchsorted(2 * self._slots_per_side << _ROW_BITS)]

    def side_rows(self, side: int, message: int) -> Integers:
        """Every level of a side after a message, best first."""
        slots = np.arange(side * self._slots_per_side, (side + 1) * self._slots_per_side)
        rows = self._standing(slots, np.array(message))
        return rows.compress(rows != NO_ROW)

    def top_rows(self, side: int, messages: Integers, depth: int) -> Integers:
        """The best levels of a side: a row per level and a column per message, padded with NO_ROW."""
        top = np.full((depth, len(messages)), NO_ROW)
        found = np.zeros(len(messages), np.int64)
        next_slots = self._best_keys[side].take(messages) >> _ROW_BITS
        end = (side + 1) * self._slots_per_side
        pending, width = np.flatnonzero(next_slots < end), depth + depth // 2
        # Many slots are empty at any moment, so look further out for the messages that still lack levels.
        while len(pending):
            width = max(min(width, self._slots_per_side, _MAX_LOOKUPS // len(pending)), 1)
            slots = next_slots[pending] + np.arange(width)[:, None]
            rows = self._standing(slots, messages[pending])
            stands = (rows != NO_ROW) & (slots < end)
            counts = stands.cumsum(axis=0) + found[pending]
            wanted = np.flatnonzero(stands & (counts <= depth))
            top[counts.take(wanted) - 1, pending.take(wanted % len(pending))] = rows.take(wanted)
            found[pending] = counts[-1]
            next_slots[pending] += width
            pending = pending[(counts[-1] < depth) & (next_slots[pending] < end)]
            width *= 2
        return top

    @cached_property
    def best_rows(self) -> Integers:
        """For each side, its best level after each message, or NO_ROW."""
        return np.where(self._best_keys == _NO_KEY, NO_ROW, self._best_keys & _ROW_MASK)

    def _standing(self, slots: Integers, messages: Integers) -> Integers:
        """What each slot holds after each message, or NO_ROW."""
        base = slots << _ROW_BITS
        if not len(self._keys):
            return np.full_like(base, NO_ROW)
        ends = self._bounds[messages + 1]
        rows = self._keys.take(self._keys.searchsorted(base + ends) - 1) - base
        stands = (rows >= self._floors[messages]) & (rows < ends) & self._has_size.take(rows, mode="clip")
        return np.where(stands, rows, NO_ROW)

    @cached_property
    def _best_keys(self) -> Integers:
        """A row stands from its message until the next row of its slot, or the next whole book."""
        keys, count = self._keys, len(self._replaces_book)
        rows = keys & _ROW_MASK
        starts = np.repeat(np.arange(count), np.diff(self._bounds)).take(rows)
        wholes = np.append(np.flatnonzero(self._replaces_book), count)
        ends = wholes.take(self._replaces_book.cumsum()).take(starts)
        same_slot = (keys[1:] ^ keys[:-1]) <= _ROW_MASK
        np.minimum(ends[:-1], np.where(same_slot, starts[1:], count), out=ends[:-1])
        standing = np.flatnonzero(self._has_size.take(rows) & (starts < ends))
        sides = np.split(
            standing, [standing.searchsorted(keys.searchsorted(self._slots_per_side << _ROW_BITS))]
        )
        return np.stack([_least_covering(starts[side], ends[side], keys[side], count) for side in sides])


def _slots(prices: pa.Array, sides: NDArray[np.int8]) -> tuple[Integers, int]:
    """Bids come first, then asks, and then one slot for rows without a price."""
    coded = prices.dictionary_encode(null_encoding="encode")
    count = len(coded.dictionary)
    ranks = np.empty(count, np.int64)
    ranks[pc.sort_indices(coded.dictionary).to_numpy()] = np.arange(count)
    by_side = np.concatenate([count - 1 - ranks, count + ranks, np.full(count, 2 * count)])
    return by_side.take(sides.astype(np.int32) * count + coded.indices.to_numpy()), count


def _above_zero(sizes: pa.Array) -> NDArray[np.bool_]:
    words = np.frombuffer(sizes.buffers()[1], np.int64)[2 * sizes.offset : 2 * (sizes.offset + len(sizes))]
    above: NDArray[np.bool_] = (words[::2] | words[1::2]) != 0
    return above


def _least_covering(starts: Integers, ends: Integers, values: Integers, count: int) -> Integers:
    """For each of `count` places, the least of the values whose range covers it.

    Each range is two overlapping blocks whose length is a power of two. Blocks then hand their value down
    to their halves: a sparse table, run backward.
    """
    powers = np.frexp(ends - starts)[1].astype(np.int64) - 1
    blocks = np.full((count.bit_length(), count), _NO_KEY)
    np.minimum.at(blocks.ravel(), powers * count + starts, values)
    np.minimum.at(blocks.ravel(), powers * count + ends - (1 << powers), values)
    for power in range(len(blocks) - 1, 0, -1):
        whole, halves, half = blocks[power], blocks[power - 1], 1 << (power - 1)
        np.minimum(halves, whole, out=halves)
        np.minimum(halves[half:], whole[:-half], out=halves[half:])
    least: Integers = blocks[0].copy()
    return least
