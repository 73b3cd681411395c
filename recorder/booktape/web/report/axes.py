"""Where times and values go on a chart, and which of them get a label."""

import math
from bisect import bisect_left
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from booktape_book.ranges import TimeRange
from booktape_book.times import DAY, MILLISECOND, SECOND, format_time
from booktape_storage.reading.arrays import Integers

Floats: TypeAlias = NDArray[np.float64]
Tick: TypeAlias = tuple[float, str]
"""A fraction of the axis, from its left or lower end, and the label there."""

COLUMNS = 480

_TIME_STEPS = (
    *(count * MILLISECOND for count in (1, 2, 5, 10, 20, 50, 100, 200, 500)),
    *(count * unit * SECOND for unit in (1, 60) for count in (1, 2, 5, 10, 15, 30)),
    *(count * 3600 * SECOND for count in (1, 2, 3, 6, 12)),
    *(count * DAY for count in (1, 2, 4, 7, 14, 28, 56, 91, 182, 365, 730, 1826, 3652, 18262)),
)


class TimeAxis(TimeRange, frozen=True, dict=True):
    """A range in columns of equal length."""

    @property
    def columns(self) -> int:
        return min(COLUMNS, self.length)

    @cached_property
    def edges(self) -> Integers:
        """Column n is from `edges[n]` up to `edges[n + 1]`."""
        return np.array(
            [self.start + self.length * n // self.columns for n in range(self.columns + 1)], np.int64
        )

    def position(self, ts: int) -> float:
        return (ts - self.start) / self.length

    def column(self, times: Integers) -> Integers:
        return self.edges.searchsorted(times, "right") - 1

    def next_edge(self, ts: int) -> int:
        return int(self.edges[self.edges.searchsorted(ts, "right")])

    def ticks(self) -> list[Tick]:
        step = _TIME_STEPS[bisect_left(_TIME_STEPS, self.length / 8)]
        times = range(self.start + -self.start % step, self.end, step)
        return [(self.position(ts), _time_label(ts, step)) for ts in times]


def _time_label(ts: int, step: int) -> str:
    text = format_time(ts)
    if step < SECOND:
        return text[11:-1]
    if ts % DAY == 0 and step >= 60 * SECOND:
        return text[:10]
    return text[11:19] if step < 60 * SECOND else text[11:16]


class ValueAxis:
    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high

    def positions(self, values: Floats) -> Floats:
        return (values - self.low) / (self.high - self.low)

    def ticks(self, most: int) -> list[Tick]:
        length = self.high - self.low
        power = math.floor(math.log10(length / most))
        step = next(n * 10.0**power for n in (1, 2, 5, 10) if n * 10.0**power * most >= length)
        decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
        values = (n * step for n in range(math.ceil(self.low / step), math.floor(self.high / step) + 1))
        return [((value - self.low) / length, f"{value:,.{decimals}f}") for value in values]
