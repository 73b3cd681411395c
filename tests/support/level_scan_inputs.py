"""Seeded rows for the two ways of finding the best levels, and a dict that finds them too.

python -m support.level_scan_inputs COUNT
"""

import sys

import numpy as np

from booktape_storage.reading import level_grid


def books(seed):
    """Slots and marks by row, and floors and ends by book. Some books repeat, and some start afresh."""
    dice = np.random.default_rng(seed)
    per_side, rows = int(dice.choice([0, 1, 5, 300])), int(dice.integers(1, 1500))
    slots = dice.integers(0, 2 * per_side + 1, rows).astype(np.int32)
    marks = (2 * np.arange(rows) + (dice.random(rows) < dice.random())).astype(np.int32)
    ends = np.sort(dice.integers(1, rows + 1, dice.integers(1, 250)))
    starts = np.append(0, ends[:-1])
    fresh = (dice.random(len(ends)) < dice.choice([0, 0.02, 1])) & (starts < ends)
    floors = np.maximum.accumulate(np.where(fresh, dice.integers(starts, np.maximum(ends, starts + 1)), 0))
    return per_side, slots, marks, floors, ends, int(dice.choice([1, 3, 40]))


def found_by(best_rows, seed):
    """The best rows of each book, and all the rows of the last."""
    per_side, slots, marks, floors, ends, depth = books(seed)
    held = np.zeros(2 * per_side + 1, np.int32)
    held[slots[floors[0] : ends[0]]] = marks[floors[0] : ends[0]]
    top = best_rows(held, slots, marks, floors, ends, depth)
    return top.tolist(), [mark >> 1 for mark in held[:-1].tolist() if mark & 1]


def found_naively(seed):
    per_side, slots, marks, floors, ends, depth = books(seed)
    slots, marks, top = slots.tolist(), marks.tolist(), [[], []]
    for floor, end in zip(floors, ends, strict=True):
        book = sorted(dict(zip(slots[floor:end], marks[floor:end], strict=True)).items())
        sides = [
            [mark >> 1 for slot, mark in book if mark & 1 and first <= slot < first + per_side]
            for first in (0, per_side)
        ]
        for lines, rows in zip(top, sides, strict=True):
            lines.append((rows + [level_grid.NO_ROW] * depth)[:depth])
    return top, sides[0] + sides[1]


def assert_both_agree(seeds):
    from booktape_storage.reading import level_scan

    for seed in seeds:
        assert found_by(level_scan.best_rows, seed) == found_by(level_grid.best_rows, seed), f"seed {seed}"


if __name__ == "__main__":
    assert_both_agree(range(int(sys.argv[1])))
