"""Compares two sources' books at each sequence number. Where they differ, neither is believed."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from booktape_book.events import Reason
from booktape_storage.book_rows import (
    DELTA,
    NULL,
    SNAPSHOT,
    Integers,
    Mask,
    book_hashes,
    integers,
    message_starts,
)
from booktape_storage.fingerprints import hash_rows
from booktape_storage.merging.spans import MAX_SKEW, Known, Span

_WINDOW = 10 * MAX_SKEW


@dataclass(frozen=True)
class Disagreement:
    sources: tuple[int, int]
    seq: int
    """The first number at which the books differed."""
    start: int
    end: int
    """What the first source loses: all from the agreement before to the one after."""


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


def compare(sources: Sequence[Sequence[Span]]) -> Comparison:
    result = Comparison([], 0, [])
    withdrawn: dict[Span, list[tuple[int, int]]] = defaultdict(list)
    for first, second in combinations(sources, 2):
        for ours, theirs in _near_each_other(first, second):
            compared, disputes = _disputes(ours, theirs)
            result.compared += compared
            for seq, our_range, their_range in disputes:
                withdrawn[ours].append(our_range)
                withdrawn[theirs].append(their_range)
                result.disagreements.append(Disagreement((ours.source, theirs.source), seq, *our_range))
    result.sources = [
        [rest for span in spans for rest in _without(span, withdrawn[span])] for spans in sources
    ]
    return result


def _near_each_other(first: Sequence[Span], second: Sequence[Span]) -> Iterator[tuple[Span, Span]]:
    low = 0
    for ours in first:
        while low < len(second) and second[low].end < ours.start - MAX_SKEW:
            low += 1
        for index in range(low, len(second)):
            if second[index].start > ours.end + MAX_SKEW:
                break
            yield ours, second[index]


def _disputes(ours: Span, theirs: Span) -> tuple[int, list[tuple[int, tuple[int, int], tuple[int, int]]]]:
    disputes = []
    compared = same_messages = 0
    since, differed_at = (ours.start, theirs.start), None
    end = min(ours.end, theirs.end + MAX_SKEW)
    for start in range(max(ours.start, theirs.start - MAX_SKEW), end, _WINDOW):
        pairs = _pairs(ours, theirs, start, min(start + _WINDOW, end))
        compared += len(pairs.seq)
        same_messages += int(pairs.same_message.sum())
        turns = np.flatnonzero(np.diff(pairs.same_book, prepend=differed_at is None)).tolist()
        for index in turns:
            if differed_at is not None:
                disputes.append(
                    (differed_at, (since[0], int(pairs.ours[index])), (since[1], int(pairs.theirs[index])))
                )
                differed_at = None
                continue
            differed_at = int(pairs.seq[index])
            if index:
                since = int(pairs.ours[index - 1]) + 1, int(pairs.theirs[index - 1]) + 1
        if differed_at is None and len(pairs.seq):
            since = int(pairs.ours[-1]) + 1, int(pairs.theirs[-1]) + 1
    if differed_at is not None:
        disputes.append((differed_at, (since[0], ours.end), (since[1], theirs.end)))
    # After a reset, or where a venue numbers each connection, equal numbers are on different messages.
    return (compared, disputes) if 2 * same_messages >= compared else (0, [])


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
    for low, high in sorted(ranges):
        if start < low:
            yield Span(
                span.source, span.track, span.terms_between(start, low), Reason.CROSS_CHECK_FAILED.value
            )
        start = max(start, high)
    if start < span.end:
        yield Span(span.source, span.track, span.terms_between(start, span.end), span.end_reason)
