"""Ranges of time, and the algebra of them. A range includes its start and excludes its end."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import Self, TypeVar

from msgspec import Struct, structs

from booktape_book.times import DAY


class TimeRange(Struct, frozen=True):
    """In nanoseconds. It is empty unless `start` is before `end`.

    A subclass adds facts that hold throughout the range, so every part that is cut from it keeps them.
    """

    start: int
    end: int

    @property
    def length(self) -> int:
        return max(self.end - self.start, 0)

    def __contains__(self, ts: int) -> bool:
        return self.start <= ts < self.end

    def overlaps(self, other: "TimeRange") -> bool:
        return max(self.start, other.start) < min(self.end, other.end)

    def clip(self, bounds: "TimeRange") -> Self:
        """The part that is inside `bounds`, which may be empty."""
        return structs.replace(self, start=max(self.start, bounds.start), end=min(self.end, bounds.end))

    def subtract(self, others: Iterable["TimeRange"]) -> list[Self]:
        """The parts that are in none of the others, in order."""
        holes = union(filter(self.overlaps, others))
        starts, ends = (
            [self.start, *(hole.end for hole in holes)],
            [*(hole.start for hole in holes), self.end],
        )
        return [self.clip(part) for part in map(TimeRange, starts, ends) if part.length]

    def split_by_day(self) -> list[Self]:
        """Its part of each UTC day that it reaches into."""
        midnights = range(self.start - self.start % DAY, self.end, DAY) if self.length else ()
        return [self.clip(TimeRange(midnight, midnight + DAY)) for midnight in midnights]


R = TypeVar("R", bound=TimeRange)

_start, _end = attrgetter("start"), attrgetter("end")


def union(ranges: Iterable[R], *, join_touching: bool = True) -> list[R]:
    """The same time as ranges that do not overlap, in order. Each keeps the facts of its earliest part."""
    joined: list[R] = []
    for each in sorted((each for each in ranges if each.length), key=_start):
        if joined and (each.start < joined[-1].end or (join_touching and each.start == joined[-1].end)):
            joined[-1] = structs.replace(joined[-1], end=max(joined[-1].end, each.end))
        else:
            joined.append(each)
    return joined


def intersection(ranges: Sequence[R], bounds: TimeRange) -> list[R]:
    """The parts of the ranges that are inside `bounds`. The ranges must be in order, and not overlap."""
    near = ranges[bisect_right(ranges, bounds.start, key=_end) : bisect_left(ranges, bounds.end, key=_start)]
    return [part for each in near if (part := each.clip(bounds)).length]


def extent(ranges: Sequence[TimeRange]) -> TimeRange:
    """From the earliest start to the latest end. There must be at least one range."""
    return TimeRange(min(map(_start, ranges)), max(map(_end, ranges)))


def total(ranges: Iterable[TimeRange]) -> int:
    """The sum of their lengths. Where they overlap, take their union first."""
    return sum(each.length for each in ranges)
