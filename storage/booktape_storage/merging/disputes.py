"""Compares two sources' books at each sequence number. Where they differ, neither is believed."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from booktape_book.events import Reason
from booktape_book.times import END_OF_TIME
from booktape_storage.merging.lineage import Lineage
from booktape_storage.merging.spans import MAX_SKEW, Known, Span
from booktape_storage.reading.book_rows import (
    DELTA,
    NULL,
    SNAPSHOT,
    Integers,
    Mask,
    book_hashes,
    integers,
    message_starts,
)
from booktape_storage.reading.fingerprints import hash_rows

_WINDOW = 10 * MAX_SKEW


@dataclass(frozen=True)
class Disagreement:
    sources: tuple[int, int]
    seq: int
    """The first number at which the books differed."""
    start: int
    end: int
    """What the first source loses: all the time in which its book may have had the error."""


@dataclass
class Comparison:
    sources: list[list[Span]]
    """Without what is in dispute."""
    compared: int
    disagreements: list[Disagreement]


class _Pairs(NamedTuple):
    """The messages that two spans both have."""

    ours: Integers
    theirs: Integers
    seq: Integers
    same_message: Mask
    same_book: Mask


class _Run(NamedTuple):
    """Consecutive comparisons with one outcome. Times come in pairs: on our clock, and on theirs."""

    same_book: bool
    seq: int
    first: tuple[int, int]
    last: tuple[int, int]


def compare(sources: Sequence[Sequence[Span]]) -> Comparison:
    result = Comparison([], 0, [])
    withdrawn: list[list[tuple[int, int]]] = [[] for _ in sources]
    for pair in combinations(range(len(sources)), 2):
        runs: list[_Run] = []
        for ours, theirs in _near_each_other(sources[pair[0]], sources[pair[1]]):
            compared, found = _runs(ours, theirs)
            result.compared += compared
            runs += found
        doubted = [list(_doubted(runs, side, Lineage(sources[source]))) for side, source in enumerate(pair)]
        for source, ranges in zip(pair, doubted, strict=True):
            withdrawn[source] += ranges
        numbers = (run.seq for run in runs if not run.same_book)
        each = [Disagreement(pair, seq, *lost) for seq, lost in zip(numbers, doubted[0], strict=True)]
        result.disagreements += _joined(each)
    result.sources = [
        [rest for span in spans for rest in _without(span, ranges)]
        for spans, ranges in zip(sources, withdrawn, strict=True)
    ]
    return result


def _doubted(runs: Sequence[_Run], side: int, lineage: Lineage) -> Iterator[tuple[int, int]]:
    """For each run that differs, one side's time from the agreement before it to the one after."""
    agreed = sorted(ts[side] for run in runs if run.same_book for ts in (run.first, run.last))
    edges = [-1, *agreed, END_OF_TIME]
    for first, last in ((run.first[side], run.last[side]) for run in runs if not run.same_book):
        before, after = edges[bisect_left(edges, first) - 1], edges[bisect_right(edges, last)]
        yield lineage.since(first, before + 1), lineage.until(last, after)


def _joined(disagreements: Sequence[Disagreement]) -> list[Disagreement]:
    """One that goes on through several spans is reported once."""
    joined: list[Disagreement] = []
    for each in sorted(disagreements, key=lambda each: each.start):
        if joined and each.start < joined[-1].end:
            joined[-1] = replace(joined[-1], end=max(joined[-1].end, each.end))
        else:
            joined.append(each)
    return joined


def _near_each_other(first: Sequence[Span], second: Sequence[Span]) -> Iterator[tuple[Span, Span]]:
    low = 0
    for ours in first:
        while low < len(second) and second[low].end < ours.start - MAX_SKEW:
            low += 1
        for index in range(low, len(second)):
            if second[index].start > ours.end + MAX_SKEW:
                break
            yield ours, second[index]


def _runs(ours: Span, theirs: Span) -> tuple[int, list[_Run]]:
    """With the number of books that were compared."""
    runs: list[_Run] = []
    compared = same_messages = 0
    end = min(ours.end, theirs.end + MAX_SKEW)
    for start in range(max(ours.start, theirs.start - MAX_SKEW), end, _WINDOW):
        pairs = _pairs(ours, theirs, start, min(start + _WINDOW, end))
        if not len(pairs.seq):
            continue
        compared += len(pairs.seq)
        same_messages += int(pairs.same_message.sum())
        turns = (np.flatnonzero(np.diff(pairs.same_book)) + 1).tolist()
        for low, high in pairwise([0, *turns, len(pairs.seq)]):
            first, last = ((int(pairs.ours[index]), int(pairs.theirs[index])) for index in (low, high - 1))
            if runs and runs[-1].same_book == pairs.same_book[low]:
                runs[-1] = runs[-1]._replace(last=last)
            else:
                runs.append(_Run(bool(pairs.same_book[low]), int(pairs.seq[low]), first, last))
    # After a reset, or where a venue numbers each connection, equal numbers are on different messages.
    return (compared, runs) if 2 * same_messages >= compared else (0, [])


def _pairs(ours: Span, theirs: Span, start: int, end: int) -> _Pairs:
    wider = start - MAX_SKEW, end + MAX_SKEW
    known = Known.by_all([*ours.terms_between(start, end), *theirs.terms_between(*wider)])
    a, b = _states(ours, start, end, known), _states(theirs, *wider, known)
    _, in_a, in_b = np.intersect1d(a["key"], b["key"], assume_unique=True, return_indices=True)
    order = np.argsort(in_a)
    a, b = a[in_a[order]], b[in_b[order]]
    same_book = a["book"] == b["book"]
    if len(known.depths) > 1 and len(a):
        # The part that both hold moves with every message, so the last one stands for the window.
        a, b = a[-1:], b[-1:]
        same_book = np.array([ours.agrees(int(a["ts"][0]), theirs, int(b["ts"][0]))])
    same_time = (a["ts_event"] == b["ts_event"]) & (a["ts_event"] != NULL)
    return _Pairs(
        a["ts"], b["ts"], a["seq"], same_book | same_time | (a["content"] == b["content"]), same_book
    )


_STATE = np.dtype([(name, np.int64) for name in ("ts", "seq", "key", "ts_event", "content", "book")])


def _states(span: Span, start: int, end: int, known: Known) -> npt.NDArray[np.void]:
    """Hashes of each numbered message and of the book after it, in order."""
    assert span.track is not None
    start, end = max(start, span.start), min(end, span.end)
    parts = [np.zeros(0, _STATE)]
    for group in span.track.groups(start, end):
        low, high = group.times.searchsorted([start, end]).tolist()
        if low >= high:
            continue
        whole = group.whole_before(low)
        rows, kinds = group.rows.slice(whole, high - whole), group.kinds[whole:high]
        starts = message_starts(rows, kinds)
        heads, states = rows.take(starts), np.zeros(len(starts), _STATE)
        states["ts"], states["seq"], states["ts_event"] = (
            integers(heads[n]) for n in ("ts_recv", "seq", "ts_event")
        )
        states["key"] = 2 * states["seq"] + (kinds[starts] == SNAPSHOT)
        states["content"] = np.add.reduceat(hash_rows(rows, ["side", "price", "size"]), starts).view(np.int64)
        books = book_hashes(rows, kinds, known.covers(rows).to_numpy())
        states["book"] = books[np.append(starts[1:], len(rows)) - 1].view(np.int64)
        sent = np.isin(kinds[starts], (DELTA, SNAPSHOT))
        parts.append(states[sent & (states["seq"] != NULL) & (states["ts"] >= start)])
    joined = np.concatenate(parts)
    _, first, count = np.unique(joined["key"], return_index=True, return_counts=True)
    unambiguous: npt.NDArray[np.void] = joined[np.sort(first[count == 1])]
    return unambiguous


def _without(span: Span, ranges: list[tuple[int, int]]) -> Iterator[Span]:
    start = span.start
    for low, high in sorted((low, high) for low, high in ranges if low <= span.end and high > span.start):
        if start < low:
            yield Span(
                span.source, span.track, span.terms_between(start, low), Reason.CROSS_CHECK_FAILED.value
            )
        start = max(start, high)
    if start < span.end:
        yield Span(span.source, span.track, span.terms_between(start, span.end), span.end_reason)
