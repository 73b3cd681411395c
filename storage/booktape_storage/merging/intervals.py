"""The `quality` rows of a merged channel."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, zip_longest

from msgspec import structs

from booktape_book.events import Reason
from booktape_book.times import DAY
from booktape_storage.merging.splicing import Placed
from booktape_storage.reading.trust import QualityRow, Span


def quality_rows(placed: Sequence[Placed], suspect: Sequence[tuple[int, int]]) -> Iterator[QualityRow]:
    """Rows end at midnight, so that each day stands alone, and around the `suspect` stretches."""
    edges = [edge for stretch in suspect for edge in stretch]
    continues_at = None
    for term, end_reason, missing_trades in _terms(placed):
        midnights = range(term.start - term.start % DAY + DAY, term.end, DAY)
        cuts = {*midnights, *edges[bisect_right(edges, term.start) : bisect_left(edges, term.end)]}
        for start, end in pairwise([term.start, *sorted(cuts), term.end]):
            reason = end_reason if end == term.end else Reason.CONTINUES.value
            yield structs.replace(
                term.row,
                ts_recv=end - 1,
                ts_start=start,
                ts_end=end,
                ts_resumed=start if start == continues_at and start % DAY == 0 else None,
                end_reason=reason,
                clock_suspect=term.row.clock_suspect or bisect_right(edges, start) % 2 == 1,
                revoked_from=None,
                missing_trades=missing_trades if start == term.start else None,
            )
            continues_at = end if reason == Reason.CONTINUES else None


def still_missed(merged: Sequence[QualityRow], recorded: Iterable[QualityRow]) -> list[QualityRow]:
    """The `no-snapshot` rows after all merged trust. Without them, coverage would end with that trust."""
    end = max((row.ts_end for row in merged), default=0)
    return [row for row in recorded if row.end_reason == Reason.NO_SNAPSHOT and row.ts_start >= end]


def _terms(placed: Sequence[Placed]) -> Iterator[tuple[Span, str, int | None]]:
    """End to end where pieces join, and otherwise apart."""
    floor, before = 0, None
    for this, following in zip_longest(placed, placed[1:]):
        span, joins = this.piece.span, following is not None and following.piece.joins
        for index, term in enumerate(this.terms):
            is_last = index == len(this.terms) - 1
            start = max(term.start, floor)
            end = max(term.end, start + 1, following.terms[0].start if is_last and joins else 0)
            reason = span.end_reason if is_last and not joins else Reason.CONTINUES.value
            # A count of missing trades holds only for the source's own gap.
            own_gap = before is None or (before.source == span.source and before.end <= span.start)
            counted = index == 0 and own_gap and not this.piece.joins
            yield Span(start, end, term.row), reason, term.row.missing_trades if counted else None
            floor = end + (is_last and not joins)
        before = span
