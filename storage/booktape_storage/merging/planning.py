"""Decides which source gives which part of a channel, by the venue's order and not by their clocks."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter

from booktape_storage.merging.spans import MAX_SKEW, Span


@dataclass
class Piece:
    """The part of a span from `start` to just before `stop`, on its source's clock."""

    span: Span
    start: int
    stop: int
    joins: bool
    """No message is missing between the piece before and this one."""


@dataclass(frozen=True)
class _Entry:
    span: Span
    ts: int
    joins: bool


def plan(sources: Sequence[Sequence[Span]]) -> list[Piece]:
    """`sources` holds each source's spans in order, the preferred source first."""
    return list(_Planner(sources).pieces())


class _Planner:
    def __init__(self, sources: Sequence[Sequence[Span]]) -> None:
        self._sources = sources
        self._used_until = [-1] * len(sources)

    def pieces(self) -> Iterator[Piece]:
        entry = _earliest([_Entry(spans[0], spans[0].start, False) for spans in self._sources if spans])
        while entry is not None:
            span = entry.span
            following: _Entry | None
            if better := self._better_within(entry):
                last, following = better
                self._used_until[span.source] = last
            else:
                last = self._used_until[span.source] = span.last
                following = self._after(span)
            stop = max(last, entry.ts) + 1 if following and following.joins else span.end
            yield Piece(span, entry.ts, stop, entry.joins)
            entry = following

    def _around(self, start: int, end: int) -> Iterator[Span]:
        """Every source's spans that may touch this time, and its next one."""
        for spans in self._sources:
            for index in range(bisect_right(spans, start - MAX_SKEW, key=attrgetter("end")), len(spans)):
                yield spans[index]
                if spans[index].start > end + MAX_SKEW:
                    break

    def _better_within(self, entry: _Entry) -> tuple[int, _Entry] | None:
        """The last message to take before a preferred span begins, if one does."""
        span, best = entry.span, None
        found: set[int] = set()
        for other in self._around(entry.ts, span.end):
            unused = other.start > self._used_until[other.source]
            if other.rank < span.rank and unused and other.source not in (span.source, *found):
                place = span.locate(other, other.start)
                if place is None or not entry.ts <= place.ts < span.last:
                    continue
                # A book is restated at a switch, but another table would have the row twice.
                repeats = place.same_state and not other.is_book
                if (start := other.next_after(other.start) if repeats else other.start) is not None:
                    found.add(other.source)
                    if best is None or place.ts < best[0]:
                        best = place.ts, _Entry(other, start, True)
        return best

    def _after(self, span: Span) -> _Entry | None:
        entries = [
            entry for other in self._around(span.last, span.end) if (entry := self._way_into(other, span))
        ]
        if joining := [entry for entry in entries if entry.joins]:
            return min(joining, key=lambda entry: entry.span.rank)
        return _earliest(list({entry.span.source: entry for entry in reversed(entries)}.values()))

    def _way_into(self, other: Span, ended: Span) -> _Entry | None:
        """Where `other` carries on after the last message of `ended`, if it has anything later."""
        if other.source == ended.source:
            joins = other.start == ended.end and ended.end_reason == "continues"
            return _Entry(other, other.start, joins) if other.start >= ended.end else None
        used_until = self._used_until[other.source]
        place = other.locate(ended, ended.last)
        if place is None:
            joins = (
                other.is_book and other.start <= ended.end and other.agrees(other.start, ended, ended.last)
            )
            return _Entry(other, other.start, joins) if other.start > used_until else None
        if (following := other.next_after(max(place.ts, used_until))) is None:
            return None
        # Restating the same book lets the next message stay the delta that it was.
        restate = place.same_state and other.is_book and place.ts >= used_until
        return _Entry(other, place.ts if restate else following, True)


def _earliest(entries: list[_Entry]) -> _Entry | None:
    """The span that the venue began first; of those that began alike, the preferred one."""
    earliest = None
    for entry in sorted(entries, key=lambda entry: entry.span.rank):
        if earliest is None or earliest.span.locate(entry.span, entry.ts) is None:
            earliest = entry
    return earliest
