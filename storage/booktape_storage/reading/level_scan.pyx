# cython: language_level=3, boundscheck=False, wraparound=False
"""The best levels of many books, compiled. level_grid.py defines it, and the tests hold the two equal."""

from libc.stdint cimport int32_t, int64_t

import numpy as np

cdef int64_t NO_ROW = -1


cdef struct SlotRange:
    # A side's slots outside this range hold no level.
    Py_ssize_t first
    Py_ssize_t end


def best_rows(
    int32_t[::1] held,
    const int32_t[::1] slots,
    const int32_t[::1] marks,
    const int64_t[::1] floors,
    const int64_t[::1] ends,
    Py_ssize_t depth,
):
    if floors.shape[0] != ends.shape[0] or slots.shape[0] != marks.shape[0] or depth < 1:
        raise ValueError("the arrays do not match")
    result = np.empty((2, ends.shape[0], depth), np.int64)
    cdef int64_t[:, :, ::1] top = result
    cdef Py_ssize_t per_side = held.shape[0] // 2, book, row, slot, side
    cdef SlotRange[2] used = [SlotRange(0, per_side), SlotRange(per_side, 2 * per_side)]
    for book in range(ends.shape[0]):
        if not 0 <= floors[book] <= ends[book] <= slots.shape[0]:
            raise IndexError("a book is outside the rows")
        if book:
            if floors[book] > floors[book - 1]:
                for side in range(2):
                    for slot in range(used[side].first, used[side].end):
                        held[slot] = 0
                    used[side] = SlotRange(2 * per_side, 0)
            for row in range(max(floors[book], ends[book - 1]), ends[book]):
                slot = slots[row]
                if 0 <= slot < 2 * per_side:  # Else the row has no price.
                    held[slot] = marks[row]
                    side = slot >= per_side
                    used[side].first = min(used[side].first, slot)
                    used[side].end = max(used[side].end, slot + 1)
        for side in range(2):
            scan(&held[0], &used[side], &top[side, book, 0], depth)
    return result


cdef void scan(const int32_t* held, SlotRange* used, int64_t* rows, Py_ssize_t depth) noexcept:
    """Writes a side's best rows, and narrows its range so that the next scan is short."""
    cdef Py_ssize_t slot, found = 0
    while used.first < used.end and not held[used.first] & 1:
        used.first += 1
    while used.first < used.end and not held[used.end - 1] & 1:
        used.end -= 1
    slot = used.first
    while slot < used.end and found < depth:
        # Without a branch, since filled and empty slots alternate at random.
        rows[found] = held[slot] >> 1
        found += held[slot] & 1
        slot += 1
    for found in range(found, depth):
        rows[found] = NO_ROW
