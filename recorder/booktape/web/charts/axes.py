"""Where times and values go on a chart, and which of them get a label."""

import math
from bisect import bisect_left, bisect_right
from functools import cached_property
from itertools import accumulate
from typing import TypeAlias

import numpy as np

from booktape_book.ranges import TimeRange
from booktape_book.times import DAY, MILLISECOND, SECOND, date_of, format_time
from booktape_storage.reading.arrays import Floats, Integers

Tick: TypeAlias = tuple[float, str]
"""A fraction of the axis, from its left or lower end, and the label there."""

_LABEL_WIDTH = 0.11
"""As a fraction of the axis."""

_TIME_STEPS = (
    *(count * MILLISECOND for count in (1, 2, 5, 10, 20, 50, 100, 200, 500)),
    *(count * unit * SECOND for unit in (1, 60) for count in (1, 2, 5, 10, 15, 30)),
    *(count * 3600 * SECOND for count in (1, 2, 3, 6, 12)),
    *(count * DAY for count in (1, 2, 4, 7, 14, 28, 56, 91, 182, 365, 730, 1826, 3652, 18262)),
)


class TimeAxis(TimeRange, frozen=True, dict=True):
    """A range in columns of equal length. Its breaks take no room."""

    most_columns: int
    breaks: tuple[TimeRange, ...] = ()

    @classmethod
    def on_grid(cls, wanted: TimeRange, most_columns: int) -> "TimeAxis":
        """One that covers `wanted`. Its columns are powers of two, so each lies within any wider one."""
        step = 1 << ((wanted.length - 1) // most_columns).bit_length()
        start, end = wanted.start - wanted.start % step, wanted.end + -wanted.end % step
        return cls(start, end, (end - start) // step)

    @cached_property
    def parts(self) -> list[TimeRange]:
        """The time that is shown."""
        return TimeRange(self.start, self.end).subtract(self.breaks)

    @cached_property
    def _offsets(self) -> list[int]:
        """How much is shown before each part, and then in all."""
        return list(accumulate((part.length for part in self.parts), initial=0))

    @property
    def shown(self) -> int:
        return self._offsets[-1]

    @property
    def columns(self) -> int:
        return min(self.most_columns, self.shown)

    @property
    def step(self) -> int:
        """The length of a column."""
        return self.shown // self.columns

    @cached_property
    def edges(self) -> Integers:
        """Column n is from `edges[n]` up to `edges[n + 1]`."""
        starts = [self._time(self.shown * n // self.columns) for n in range(self.columns)]
        return np.array([*starts, self.end], np.int64)

    def _time(self, offset: int) -> int:
        index = bisect_right(self._offsets, offset) - 1
        return self.parts[index].start + offset - self._offsets[index]

    def position(self, ts: int) -> float:
        index = max(bisect_right(self.parts, ts, key=lambda part: part.start) - 1, 0)
        return (self._offsets[index] + self.parts[index].clip(TimeRange(0, ts)).length) / self.shown

    def column(self, times: Integers) -> Integers:
        return np.maximum(self.edges.searchsorted(times, "right") - 1, 0)

    def ticks(self) -> list[Tick]:
        step = _TIME_STEPS[bisect_left(_TIME_STEPS, self.shown / 8)]
        ticks: list[Tick] = []
        for part in self.parts:
            times = range(part.start + -part.start % step, part.end, step)
            labels = [(ts, _time_label(ts, step)) for ts in times]
            # After a break, a time of day alone would mislead.
            for ts, text in [(part.start, date_of(part.start)), *labels] if self.breaks else labels:
                if not self.breaks or not ticks or self.position(ts) - ticks[-1][0] >= _LABEL_WIDTH:
                    ticks.append((self.position(ts), text))
                elif ts == part.start:
                    ticks[-1] = self.position(ts), text
        return ticks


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
