"""The one sampler: it pairs instants with the stretches that they fall in, in one pass and in bounded memory.

Snapshots, markouts, sweeps, order flow, depth arrays and charts all get their levels from it.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from booktape.tape.tables.sample_limits import LEVELS_AT_ONCE
from booktape.tape.tables.stretches import (
    GAP,
    Stretch,
    book_stretches,
    on_venue_clock,
    quote_stretches,
)
from booktape_book.channels import BOOK
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME, MAX_SKEW, SECOND
from booktape_storage.errors import UsageError
from booktape_storage.reading.arrays import NULL, Integers, decimal_words
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import Timeline, read_timeline

Source: TypeAlias = Literal["book", "quotes"]
Clock: TypeAlias = Literal["recv", "venue"]
Samples: TypeAlias = Iterator[tuple[Stretch, Integers]]
"""Instants in order, some at a time."""

_WORTH_SKIPPING = 3600 * SECOND
"""Between instants that are further apart, not even `quality` is read."""


class Sampler:
    """Of one market. `depth` bounds how many instants come at a time."""

    def __init__(
        self,
        store: Store,
        market: str,
        wanted: TimeRange = TimeRange(0, END_OF_TIME),  # noqa: B008 (it is frozen)
        depth: int = 1,
        source: Source = "book",
        clock: Clock = "recv",
        with_messages: bool = False,
    ) -> None:
        self.store, self.market, self.depth, self.clock = store, market, depth, clock
        self._wanted, self._source, self._with_messages = wanted, source, with_messages
        self._at_once, self._margin = max(LEVELS_AT_ONCE // depth, 1), MAX_SKEW if clock == "venue" else 0

    @cached_property
    def timeline(self) -> Timeline:
        return self._timeline_of(self._wanted)

    def stretches(self, bounds: TimeRange, timeline: Timeline) -> Iterator[Stretch]:
        """For a caller that picks its instants stretch by stretch. The timeline must cover the bounds."""
        return self._stretches(bounds, timeline, self._with_messages)

    def on_grid(self, bounds: TimeRange, every: int) -> Samples:
        for stretch in self._stretches(bounds, self.timeline, self._with_messages):
            yield from ((stretch, times) for times in grid(stretch.start, stretch.end, every, self._at_once))

    def at(self, times: Integers) -> Samples:
        """`times` are in order. Only the row groups that hold one are read."""
        unknown, times = np.split(times, [times.searchsorted(1)])
        yield from self._in_batches(Stretch(NULL, 1), unknown)
        for near in (
            np.split(times, np.flatnonzero(np.diff(times) > _WORTH_SKIPPING) + 1) if len(times) else ()
        ):
            bounds = TimeRange(int(near[0]), int(near[-1]) + 1)

            def following(ts: int, near: Integers = near) -> int:
                return int(near[min(int(near.searchsorted(ts)), len(near) - 1)])

            for stretch in self._stretches(bounds, self._timeline_of(bounds), self._with_messages, following):
                first, last = near.searchsorted([stretch.start, stretch.end])
                yield from self._in_batches(stretch, near[first:last])

    def at_updates(self, bounds: TimeRange, with_statuses: bool = False) -> Samples:
        """Each message's instant, and those at which the book opens or a gap starts.

        `with_statuses` adds those at which only the status may have changed.
        """
        before = None
        for stretch in self._stretches(bounds, self.timeline, with_messages=True):
            times = np.zeros(0, np.int64) if stretch.status == GAP else stretch.times
            times = times[slice(*times.searchsorted([stretch.start, stretch.end]))]
            if with_statuses or before is None or (before == GAP) != (stretch.status == GAP):
                times = np.append(stretch.start, times)
            yield from self._in_batches(stretch, np.unique(times))
            before = stretch.status

    def at_changes(self, bounds: TimeRange, partial: bool) -> Samples:
        """Those updates at which the best levels, the status or the lateness differ from before."""
        last_status = last_words = None
        for stretch, times in self.at_updates(bounds, with_statuses=True):
            words = self._level_words(stretch, times, partial)
            differs = np.append(True, (words[:, 1:] != words[:, :-1]).any(axis=0))
            differs[0] = (stretch.status, stretch.late) != last_status or (words[:, 0] != last_words).any()
            last_status, last_words = (stretch.status, stretch.late), words[:, -1]
            yield from self._in_batches(stretch, times[differs])

    def _level_words(self, stretch: Stretch, times: Integers, partial: bool) -> Integers:
        """A column of integers for each instant, which is equal where the exact levels are."""
        if not has_levels(stretch, partial):
            return np.zeros((1, len(times)), np.int64)
        columns = (column.fill_null(-1) for column in stretch.levels(times, self.depth, partial, False))
        words = [word.view(np.int64) for column in columns for word in decimal_words(column)]
        return np.concatenate(words).reshape(-1, len(times))

    def _in_batches(self, stretch: Stretch, times: Integers) -> Samples:
        return (
            (stretch, times[first : first + self._at_once]) for first in range(0, len(times), self._at_once)
        )

    def _widened(self, bounds: TimeRange) -> tuple[int, int]:
        # A start of 0 would mean no start, and lose the gap before the recording.
        return max(bounds.start - self._margin, 1), min(bounds.end + self._margin, END_OF_TIME)

    def _timeline_of(self, bounds: TimeRange) -> Timeline:
        return read_timeline(self.store, self.market, self._source, *self._widened(bounds))

    def _stretches(
        self,
        bounds: TimeRange,
        timeline: Timeline,
        with_messages: bool,
        wanted: Callable[[int], int] | None = None,
    ) -> Iterator[Stretch]:
        if not bounds.length:
            return iter(())
        arguments, is_retimed = (
            (self.store, self.market, *self._widened(bounds), timeline),
            self.clock == "venue",
        )
        if self._source != BOOK.name:
            received = quote_stretches(*arguments)
        else:
            received = book_stretches(*arguments, with_messages or is_retimed, None if is_retimed else wanted)
        return on_venue_clock(self._timed(received), bounds.start, bounds.end) if is_retimed else received

    def _timed(self, received: Iterator[Stretch]) -> Iterator[Stretch]:
        """Without this, a feed that has no times would pass for one long gap."""
        has_times = has_updates = False
        for stretch in received:
            if stretch.status != GAP:
                has_times = has_times or bool((stretch.messages.ts_event != NULL).any())
                has_updates = (
                    has_updates or self._source != BOOK.name or bool((stretch.times > stretch.start).any())
                )
            yield stretch
        if not has_times and has_updates:  # The snapshots that open a book may lack one.
            raise UsageError(
                f"{self.market} has no venue times in its {self._source}, so leave out clock='venue'."
            )


def has_levels(stretch: Stretch, partial: bool) -> bool:
    return stretch.status != GAP and (partial or stretch.status != "partial")


def grid(start: int, end: int, every: int, count: int) -> Iterator[Integers]:
    """The multiples of `every` in the range, at most `count` at a time."""
    multiples = range(start + -start % every, end, every)
    for offset in range(0, len(multiples), count):
        yield multiples[offset] + every * np.arange(min(count, len(multiples) - offset))


def recorded_range(wanted: TimeRange, timelines: list[Timeline]) -> TimeRange:
    """An open end of the range is where the first of the recordings starts, or the last ends."""
    start = wanted.start or min(timeline.recorded.start for timeline in timelines)
    end = max(timeline.recorded.end for timeline in timelines) if wanted.end == END_OF_TIME else wanted.end
    return TimeRange(start, end)
