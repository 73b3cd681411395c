"""The best levels of many books, with NumPy. It defines level_scan.pyx, and is used if that is not built.

level_index.py explains slots and marks.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from booktape_storage.reading.arrays import Integers, Mask

Marks: TypeAlias = NDArray[np.int32]
Slots: TypeAlias = NDArray[np.int32] | Integers

NO_ROW = -1

_BOOKS_AT_ONCE = 96
"""More make fewer NumPy calls, but the price moves further among them, so that more slots matter."""


def best_rows(
    held: Marks, slots: Slots, marks: Marks, floors: Integers, ends: Integers, depth: int
) -> Integers:
    """The best levels by side, book and rank, padded with NO_ROW.

    Book n is made of the rows from `floors[n]` up to `ends[n]`, and neither ever falls. `held` has each
    slot's mark in the first book, and is left with those of the last.
    """
    top = np.empty((2, len(ends), depth), np.int64)
    for first in range(0, len(ends), _BOOKS_AT_ONCE):
        block = slice(first, first + _BOOKS_AT_ONCE)
        top[:, block] = _top_of_block(held, slots, marks, floors[block], ends[block], depth)
        following = min(block.stop, len(ends) - 1)
        if floors[following] > floors[first]:
            held[:] = 0
        rows = slice(max(floors[following], ends[first]), ends[following])
        held[slots[rows]] = marks[rows]  # Where a slot repeats, NumPy assigns the last value.
    return top


def has_size(marks: Marks) -> Mask:
    return (marks.astype(np.uint8) & 1).view(np.bool_)


def _top_of_block(
    held: Marks, slots: Slots, marks: Marks, floors: Integers, ends: Integers, depth: int
) -> Integers:
    """Lay out several books as the lines of a grid. `held` is the first of them."""
    slots, marks = slots[ends[0] : ends[-1]], marks[ends[0] : ends[-1]]
    is_replaced = floors[-1] > floors[0]
    columns = _slots_that_matter(held, slots, marks, None if is_replaced else depth)
    # One more column takes the rows of every other slot.
    width = len(columns) + 1
    column_of = np.full(len(held), width - 1, np.int32)
    column_of[columns] = np.arange(width - 1)
    lines = np.arange(0, len(ends) * width, width)
    grid = np.zeros((len(ends), width), np.int32)
    grid[0, :-1] = held[columns]
    grid.ravel()[lines[1:].repeat(ends[1:] - ends[:-1]) + column_of.take(slots)] = marks
    np.maximum.accumulate(grid, axis=0, out=grid)

    stands = has_size(grid)
    if is_replaced:
        stands &= grid >= 2 * floors[:, None]
    stands[-1, -1] = True  # So that there is a cell to take, even from empty books.
    cells = stands.ravel().nonzero()[0]
    side_edges = np.array([[0], [columns.searchsorted(len(held) // 2)], [width - 1]])
    edges = cells.searchsorted(side_edges + lines)
    wanted = edges[:2, :, None] + np.arange(depth)
    return np.where(wanted < edges[1:, :, None], grid.take(cells.take(wanted, mode="clip")) >> 1, NO_ROW)


def _slots_that_matter(held: Marks, slots: Slots, marks: Marks, depth: int | None) -> Integers:
    """Those that are ever filled, unless they are behind `depth` levels that are never removed."""
    is_set, lasting = has_size(marks), has_size(held)
    filled = lasting.copy()
    filled[slots.compress(is_set)] = True
    lasting[slots.compress(~is_set)] = False
    found = []
    for start in (0, len(held) // 2):
        end = start + len(held) // 2
        if depth is not None and start < end:
            first = start + int(lasting[start:end].argmax())
            # Looking this far nearly always finds them, and spares a pass over a deep book.
            lasting_slots = lasting[first : min(first + 64 * depth, end)].nonzero()[0]
            end = first + lasting_slots[depth - 1] + 1 if len(lasting_slots) >= depth else end
        found.append(filled[start:end].nonzero()[0] + start)
    return np.concatenate(found)
