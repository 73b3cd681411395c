"""A source's unbroken stretch of trust, and how to find another source's moment in it."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape_book.channels import BOOK
from booktape_book.events import Reason
from booktape_book.times import SECOND
from booktape_storage.merging.track import Messages, Track, book_number
from booktape_storage.reading import trust
from booktape_storage.reading.book_rows import NULL, SNAPSHOT, Mask, standing_levels
from booktape_storage.schemas import PRICE

MAX_SKEW = 60 * SECOND
"""The most by which two sources may date one message differently."""
_MAX_CANDIDATES = 12
_STAMP_COLUMNS = ["ts_recv", "ts_event", "ts_original", "source"]


class Place(NamedTuple):
    ts: int
    same_state: bool
    """Else it is only the last moment that is not later in the venue's order."""


class Known(NamedTuple):
    """The part of a book that several recordings all hold in full."""

    min_bid: Decimal | None
    max_ask: Decimal | None
    depths: frozenset[int | None]

    @staticmethod
    def by_all(terms: Sequence[trust.Span]) -> "Known":
        return Known(
            max((t.row.known_min_bid for t in terms if t.row.known_min_bid is not None), default=None),
            min((t.row.known_max_ask for t in terms if t.row.known_max_ask is not None), default=None),
            frozenset(t.row.depth for t in terms),
        )

    def covers(self, rows: pa.Table) -> pa.ChunkedArray:
        bid, ask = (
            True if bound is None else within(rows["price"], pa.scalar(bound, PRICE))
            for bound, within in ((self.min_bid, pc.greater_equal), (self.max_ask, pc.less_equal))
        )
        return pc.if_else(pc.equal(rows["side"], "bid"), bid, ask).fill_null(False)

    def sides(self, rows: pa.Table) -> list[pa.Table]:
        levels = standing_levels(rows)
        levels = levels.filter(self.covers(levels))
        depth = min((depth for depth in self.depths if depth), default=None)
        return [levels.filter(pc.equal(levels["side"], side)).slice(0, depth) for side in ("bid", "ask")]


@dataclass(eq=False)
class Span:
    """It is partial throughout or not at all."""

    source: int
    track: Track | None
    """None for a venue's own channel, which has no table."""
    terms: list[trust.Span]
    end_reason: str

    @property
    def start(self) -> int:
        return self.terms[0].start

    @property
    def end(self) -> int:
        return self.terms[-1].end

    @property
    def rank(self) -> tuple[bool, int]:
        """The lowest is preferred: a book whose best prices are known, and then the source named first."""
        return self.terms[0].partial, self.source

    @property
    def is_book(self) -> bool:
        return self.track is not None and self.track.table == BOOK.table

    @cached_property
    def last(self) -> int:
        """When its last message came."""
        if self.track is None:
            return self.end - 1
        return next(
            (int(m.ts[-1]) for m in self.track.messages(self.start, self.end, backward=True)), self.start
        )

    def next_after(self, ts: int) -> int | None:
        if self.track is None:
            return max(ts + 1, self.start) if ts + 1 < self.end else None
        return next((int(m.ts[0]) for m in self.track.messages(max(ts + 1, self.start), self.end)), None)

    def terms_between(self, start: int, end: int) -> list[trust.Span]:
        """Cut to fit."""
        low = bisect_right(self.terms, start, key=lambda term: term.end)
        high = bisect_left(self.terms, end, key=lambda term: term.start)
        return [trust.Span(max(t.start, start), min(t.end, end), t.row) for t in self.terms[low:high]]

    def agrees(self, ts: int, other: "Span", other_ts: int) -> bool:
        """Whether the two show the same, each at its own time."""
        assert self.track is not None
        assert other.track is not None
        ours, theirs = self.track.standing(ts), other.track.standing(other_ts)
        if not self.is_book:
            return bool(ours.drop_columns(_STAMP_COLUMNS).equals(theirs.drop_columns(_STAMP_COLUMNS)))
        known = Known.by_all([*self.terms_between(ts, ts + 1), *other.terms_between(other_ts, other_ts + 1)])
        return known.sides(ours) == known.sides(theirs)

    def locate(self, other: "Span", ts: int) -> Place | None:
        """Where this span stood when `other` stood at `ts`. None if all of it is later."""
        mark, near = (
            other._messages(ts, ts + 1).where(slice(-1, None)),
            self._messages(ts - MAX_SKEW, ts + MAX_SKEW),
        )
        if self.track is None or not len(mark.ts):
            return Place(min(ts, self.end - 1), False) if self.start <= ts else None
        # Equal numbers alone prove nothing, since venues start counting again.
        for candidate in _alike(near, mark):
            if self.agrees(candidate, other, ts):
                return Place(candidate, True)
        if len(earlier := near.ts[_not_after(near, mark)]):
            return Place(int(earlier[-1]), False)
        return Place(min(ts - MAX_SKEW, self.end - 1), False) if self.start < ts - MAX_SKEW else None

    def _messages(self, start: int, end: int) -> Messages:
        """With the span's opening book among them, though that may be a checkpoint or be in no row."""
        if self.track is None:
            return Messages.join([])
        sent = Messages.join(self.track.messages(max(start, self.start), min(end, self.end)))
        if self.is_book and start <= self.start < end and self.start not in sent.ts[:1]:
            seq = book_number(self.track.standing(self.start), self.track.seq_step)
            opening = np.array([[self.start], [NULL if seq is None else seq], [NULL], [SNAPSHOT]])
            return Messages.join([Messages(*opening), sent])
        return sent


def _alike(near: Messages, mark: Messages) -> list[int]:
    """The times of the messages that may be the marked one, likeliest first."""
    if mark.seq[0] != NULL:
        # Its neighbours too, since a message that changes nothing leaves no rows.
        near = near.where((near.seq >= mark.seq - 1) & (near.seq <= mark.seq + 1))
        distance = 2 * np.abs(near.seq - mark.seq) + (near.seq > mark.seq)
    else:
        near = near.where(near.ts_event == mark.ts_event)
        distance = np.zeros_like(near.ts)
    order = np.lexsort((np.abs(near.ts - mark.ts), distance))
    times: list[int] = near.ts[order[:_MAX_CANDIDATES]].tolist()
    return times


def _not_after(near: Messages, mark: Messages) -> Mask:
    """By the venue's clock, which a reset does not touch; then by its numbers; and last by our clocks."""
    dated = (near.ts_event != NULL) & (mark.ts_event != NULL)
    numbered = (near.seq != NULL) & (mark.seq != NULL)
    by_number = np.where(numbered, near.seq <= mark.seq, dated | (near.ts <= mark.ts))
    return np.where(dated & (near.ts_event != mark.ts_event), near.ts_event < mark.ts_event, by_number)


def spans_of(source: int, track: Track | None, timeline: trust.Timeline) -> list[Span]:
    reasons = {gap.start: gap.reason for gap in timeline.gaps if gap.reason != trust.NOT_BUILT}
    spans: list[Span] = []
    for term in timeline.spans:
        goes_on = spans and (spans[-1].end, spans[-1].end_reason) == (term.start, Reason.CONTINUES)
        if not goes_on or spans[-1].terms[-1].partial != term.partial:
            spans.append(Span(source, track, [], ""))
        spans[-1].terms.append(term)
        spans[-1].end_reason = reasons.get(term.end, term.row.end_reason)
    return spans
