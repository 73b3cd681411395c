"""Decides which source gives which part of a channel, by the venue's order and not by their clocks."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter

from booktape_book.ranges import TimeRange
from booktape_storage.merging.sources import MAX_SOURCE_SKEW, SourceRun


class PlannedPiece(TimeRange, frozen=True):
    """The part of a run that goes into the merge, on its source's clock."""

    run: SourceRun
    joins: bool
    """No message is missing between the piece before and this one."""


@dataclass(frozen=True)
class _Entry:
    run: SourceRun
    ts: int
    joins: bool


def plan(sources: Sequence[Sequence[SourceRun]]) -> list[PlannedPiece]:
    """`sources` holds each source's runs in order, the preferred source first."""
    return list(_Planner(sources).pieces())


class _Planner:
    def __init__(self, sources: Sequence[Sequence[SourceRun]]) -> None:
        self._sources = sources
        self._used_until = [-1] * len(sources)

    def pieces(self) -> Iterator[PlannedPiece]:
        entry = _earliest([_Entry(runs[0], runs[0].start, False) for runs in self._sources if runs])
        while entry is not None:
            run = entry.run
            following: _Entry | None
            if better := self._better_within(entry):
                last, following = better
                self._used_until[run.source] = last
            else:
                last = self._used_until[run.source] = run.last
                following = self._after(run)
            stop = max(last, entry.ts) + 1 if following and following.joins else run.end
            yield PlannedPiece(entry.ts, stop, run, entry.joins)
            entry = following

    def _around(self, start: int, end: int) -> Iterator[SourceRun]:
        """Every source's runs that may touch this time, and its next one."""
        for runs in self._sources:
            for index in range(bisect_right(runs, start - MAX_SOURCE_SKEW, key=attrgetter("end")), len(runs)):
                yield runs[index]
                if runs[index].start > end + MAX_SOURCE_SKEW:
                    break

    def _better_within(self, entry: _Entry) -> tuple[int, _Entry] | None:
        """The last message to take before a preferred run begins, if one does."""
        run, best = entry.run, None
        found: set[int] = set()
        for other in self._around(entry.ts, run.end):
            unused = other.start > self._used_until[other.source]
            if other.rank < run.rank and unused and other.source not in (run.source, *found):
                counterpart = run.locate(other, other.start)
                if counterpart is None or not entry.ts <= counterpart.ts < run.last:
                    continue
                # A book is restated at a switch, but another table would have the row twice.
                repeats = counterpart.same_state and not other.is_book
                if (start := other.next_after(other.start) if repeats else other.start) is not None:
                    found.add(other.source)
                    if best is None or counterpart.ts < best[0]:
                        best = counterpart.ts, _Entry(other, start, True)
        return best

    def _after(self, run: SourceRun) -> _Entry | None:
        entries = [
            entry for other in self._around(run.last, run.end) if (entry := self._continuation(other, run))
        ]
        if joining := [entry for entry in entries if entry.joins]:
            return min(joining, key=lambda entry: entry.run.rank)
        return _earliest(list({entry.run.source: entry for entry in reversed(entries)}.values()))

    def _continuation(self, other: SourceRun, ended: SourceRun) -> _Entry | None:
        """Where `other` carries on after the last message of `ended`, if it has anything later."""
        if other.source == ended.source:
            joins = other.start == ended.end and ended.end_reason == "continues"
            return _Entry(other, other.start, joins) if other.start >= ended.end else None
        used_until = self._used_until[other.source]
        counterpart = other.locate(ended, ended.last)
        if counterpart is None:
            joins = (
                other.is_book and other.start <= ended.end and other.agrees(other.start, ended, ended.last)
            )
            return _Entry(other, other.start, joins) if other.start > used_until else None
        if (following := other.next_after(max(counterpart.ts, used_until))) is None:
            return None
        # Restating the same book lets the next message stay the delta that it was.
        restate = counterpart.same_state and other.is_book and counterpart.ts >= used_until
        return _Entry(other, counterpart.ts if restate else following, True)


def _earliest(entries: list[_Entry]) -> _Entry | None:
    """The run that the venue began first; of those that began alike, the preferred one."""
    earliest = None
    for entry in sorted(entries, key=lambda entry: entry.run.rank):
        if earliest is None or earliest.run.locate(entry.run, entry.ts) is None:
            earliest = entry
    return earliest
