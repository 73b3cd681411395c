"""Compares two sources' books at each sequence number. Where they differ, neither is believed."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from msgspec import structs

from booktape_book.events import Reason
from booktape_book.ranges import TimeRange, union
from booktape_book.times import END_OF_TIME
from booktape_storage.merging.sources import MAX_SOURCE_SKEW, CommonLevels, SourceRun
from booktape_storage.reading.arrays import NULL, Integers, Mask
from booktape_storage.reading.book_columns import DELTA, SNAPSHOT, BookColumns
from booktape_storage.reading.fingerprints import hash_rows

# After these, a run opens with the recorder's own book, though its rows say `snapshot`.
_RESTATED_AFTER = {Reason.JOURNAL_DAMAGE, Reason.RECORDER_OVERFLOW}


class ErrorReach:
    """How far an error in one source's book can reach: as far as the recorder kept that book."""

    def __init__(self, runs: Sequence[SourceRun]) -> None:
        self._runs = runs

    def since(self, ts: int, limit: int) -> int:
        """The start of the run of `ts`, or the earlier venue snapshot that its book comes from."""
        index = self._index(ts)
        start = self._runs[index].start
        if start <= limit or any(self._venue_snapshots(index, start, ts + 1)):
            return max(start, limit)
        while start > limit and self._inherits(index):
            index -= 1
            run = self._runs[index]
            if found := max(self._venue_snapshots(index, limit, run.end), default=None):
                return found
            start = run.start
        return max(start, limit)

    def until(self, ts: int, limit: int) -> int:
        """When the book of `ts` is lost, or replaced by the venue's."""
        index = self._index(ts)
        while True:
            end = min(self._runs[index].end, limit)
            if found := next(self._venue_snapshots(index, ts + 1, end), None):
                return found
            index += 1
            if end == limit or index == len(self._runs) or not self._inherits(index):
                return end

    def _index(self, ts: int) -> int:
        return bisect_right(self._runs, ts, key=lambda run: run.start) - 1

    def _inherits(self, index: int) -> bool:
        """Whether the run may open with the book of the one before."""
        if index == 0:
            return False
        run, reason = self._runs[index], self._runs[index - 1].end_reason
        assert run.source_table is not None
        if reason in _RESTATED_AFTER or not any(self._snapshots(run, run.start, run.start + 1)):
            return True
        # A segment that could not be sealed reads as a crash. Only the recorder's book is there as one opens.
        if reason in (Reason.CRASH, Reason.CONTINUES):
            return run.source_table.opens_file(run.start) or run.source_table.is_merged(run.start)
        return False

    def _venue_snapshots(self, index: int, start: int, end: int) -> Iterator[int]:
        run = self._runs[index]
        assert run.source_table is not None
        for ts in self._snapshots(run, max(start, run.start), end):
            # A merge restates the book wherever it switches sources.
            if not (self._inherits(index) if ts == run.start else run.source_table.is_merged(ts)):
                yield ts

    @staticmethod
    def _snapshots(run: SourceRun, start: int, end: int) -> Iterator[int]:
        assert run.source_table is not None
        for sent in run.source_table.messages(start, end):
            yield from sent.ts[sent.kind == SNAPSHOT].tolist()


_WINDOW = 10 * MAX_SOURCE_SKEW


class Disagreement(TimeRange, frozen=True):
    """What the first source loses: all the time in which its book may have had the error."""

    sources: tuple[int, int]
    seq: int
    """The first number at which the books differed."""


@dataclass
class Comparison:
    sources: list[list[SourceRun]]
    """Without what is in dispute."""
    compared: int
    disagreements: list[Disagreement]


class _Pairs(NamedTuple):
    """The messages that two runs both have."""

    ours: Integers
    theirs: Integers
    seq: Integers
    same_message: Mask
    same_book: Mask


class _Outcome(NamedTuple):
    """Consecutive comparisons with one outcome. Times come in pairs: on our clock, and on theirs."""

    same_book: bool
    seq: int
    first: tuple[int, int]
    last: tuple[int, int]


def compare(sources: Sequence[Sequence[SourceRun]]) -> Comparison:
    result = Comparison([], 0, [])
    withdrawn: list[list[TimeRange]] = [[] for _ in sources]
    for pair in combinations(range(len(sources)), 2):
        outcomes: list[_Outcome] = []
        for ours, theirs in _near_each_other(sources[pair[0]], sources[pair[1]]):
            compared, found = _outcomes(ours, theirs)
            result.compared += compared
            outcomes += found
        doubted = [
            list(_doubted(outcomes, side, ErrorReach(sources[source]))) for side, source in enumerate(pair)
        ]
        for source, ranges in zip(pair, doubted, strict=True):
            withdrawn[source] += ranges
        numbers = (outcome.seq for outcome in outcomes if not outcome.same_book)
        each = [
            Disagreement(lost.start, lost.end, pair, seq)
            for seq, lost in zip(numbers, doubted[0], strict=True)
        ]
        # One that goes on through several runs is reported once.
        result.disagreements += union(each, join_touching=False)
    result.sources = [
        [rest for run in runs for rest in _undisputed(run, ranges)]
        for runs, ranges in zip(sources, withdrawn, strict=True)
    ]
    return result


def _doubted(outcomes: Sequence[_Outcome], side: int, reach: ErrorReach) -> Iterator[TimeRange]:
    """For each outcome that differs, one side's time from the agreement before it to the one after."""
    agreed = sorted(
        ts[side] for outcome in outcomes if outcome.same_book for ts in (outcome.first, outcome.last)
    )
    edges = [-1, *agreed, END_OF_TIME]
    for first, last in (
        (outcome.first[side], outcome.last[side]) for outcome in outcomes if not outcome.same_book
    ):
        before, after = edges[bisect_left(edges, first) - 1], edges[bisect_right(edges, last)]
        yield TimeRange(reach.since(first, before + 1), reach.until(last, after))


def _near_each_other(
    first: Sequence[SourceRun], second: Sequence[SourceRun]
) -> Iterator[tuple[SourceRun, SourceRun]]:
    low = 0
    for ours in first:
        while low < len(second) and second[low].end < ours.start - MAX_SOURCE_SKEW:
            low += 1
        for index in range(low, len(second)):
            if second[index].start > ours.end + MAX_SOURCE_SKEW:
                break
            yield ours, second[index]


def _outcomes(ours: SourceRun, theirs: SourceRun) -> tuple[int, list[_Outcome]]:
    """With the number of books that were compared."""
    outcomes: list[_Outcome] = []
    compared = same_messages = 0
    near = TimeRange(theirs.start - MAX_SOURCE_SKEW, theirs.end + MAX_SOURCE_SKEW).clip(ours)
    for start in range(near.start, near.end, _WINDOW):
        pairs = _pairs(ours, theirs, start, min(start + _WINDOW, near.end))
        if not len(pairs.seq):
            continue
        compared += len(pairs.seq)
        same_messages += int(pairs.same_message.sum())
        changes = (np.flatnonzero(np.diff(pairs.same_book)) + 1).tolist()
        for low, high in pairwise([0, *changes, len(pairs.seq)]):
            first, last = ((int(pairs.ours[index]), int(pairs.theirs[index])) for index in (low, high - 1))
            if outcomes and outcomes[-1].same_book == pairs.same_book[low]:
                outcomes[-1] = outcomes[-1]._replace(last=last)
            else:
                outcomes.append(_Outcome(bool(pairs.same_book[low]), int(pairs.seq[low]), first, last))
    # After a reset, or where a venue numbers each connection, equal numbers are on different messages.
    return (compared, outcomes) if 2 * same_messages >= compared else (0, [])


def _pairs(ours: SourceRun, theirs: SourceRun, start: int, end: int) -> _Pairs:
    wider = start - MAX_SOURCE_SKEW, end + MAX_SOURCE_SKEW
    common = CommonLevels.by_all([*ours.spans_between(start, end), *theirs.spans_between(*wider)])
    a, b = _states(ours, start, end, common), _states(theirs, *wider, common)
    _, in_a, in_b = np.intersect1d(a["key"], b["key"], assume_unique=True, return_indices=True)
    order = np.argsort(in_a)
    a, b = a[in_a[order]], b[in_b[order]]
    same_book = a["book"] == b["book"]
    if len(common.depths) > 1 and len(a):
        # The part that both hold moves with every message, so the last one stands for the window.
        a, b = a[-1:], b[-1:]
        same_book = np.array([ours.agrees(int(a["ts"][0]), theirs, int(b["ts"][0]))])
    same_time = (a["ts_event"] == b["ts_event"]) & (a["ts_event"] != NULL)
    return _Pairs(
        a["ts"], b["ts"], a["seq"], same_book | same_time | (a["content"] == b["content"]), same_book
    )


_STATE = np.dtype([(name, np.int64) for name in ("ts", "seq", "key", "ts_event", "content", "book")])


def _states(run: SourceRun, start: int, end: int, common: CommonLevels) -> npt.NDArray[np.void]:
    """Hashes of each numbered message and of the book after it, in order."""
    assert run.source_table is not None
    wanted = TimeRange(start, end).clip(run)
    parts = [np.zeros(0, _STATE)]
    for group in run.source_table.groups(wanted.start, wanted.end):
        assert isinstance(group, BookColumns)
        first, stop = group.times.searchsorted([wanted.start, wanted.end]).tolist()
        if first >= stop:
            continue
        book = BookColumns(group.rows_of(group.last_whole(first), stop - 1))
        states = np.zeros(len(book.times), _STATE)
        states["ts"], states["seq"], states["ts_event"], _ = book.headers
        states["key"] = 2 * states["seq"] + (book.kinds == SNAPSHOT)
        levels = hash_rows(book.rows, ["side", "price", "size"])
        states["content"] = np.add.reduceat(levels, book.bounds[:-1]).view(np.int64)
        states["book"] = book.hashes(common.covers(book.rows).to_numpy()).view(np.int64)
        sent = np.isin(book.kinds, (DELTA, SNAPSHOT))
        parts.append(states[sent & (states["seq"] != NULL) & (states["ts"] >= wanted.start)])
    joined = np.concatenate(parts)
    _, first, count = np.unique(joined["key"], return_index=True, return_counts=True)
    unambiguous: npt.NDArray[np.void] = joined[np.sort(first[count == 1])]
    return unambiguous


def _undisputed(run: SourceRun, disputed: list[TimeRange]) -> Iterator[SourceRun]:
    """A part that ends where a dispute starts has that as its reason."""
    starts = {each.start for each in disputed}
    for part in run.subtract(disputed):
        yield (
            structs.replace(part, end_reason=Reason.CROSS_CHECK_FAILED.value) if part.end in starts else part
        )
