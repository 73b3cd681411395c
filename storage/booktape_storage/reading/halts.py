"""Which of a channel's gaps are halts, and which are time in which nobody meant to record it.

A timeline gives each gap the reason with which it began. The empty intervals in it tell how it went on.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from operator import attrgetter

from booktape_book.events import Reason
from booktape_book.ranges import TimeRange, intersection, union
from booktape_book.times import DAY, END_OF_TIME, MILLISECOND, SECOND
from booktape_storage.files.layout import DEFAULT_SEGMENT
from booktape_storage.reading.trust import NOT_BUILT, QualityRow, Timeline, UntrustedRange

ON_PURPOSE = {Reason.SHUTDOWN, Reason.END_OF_IMPORT, Reason.DELISTED, Reason.UNSUBSCRIBED}
_EXCUSES = {Reason.HALTED, *ON_PURPOSE}
_LONGEST_RESTART = 300 * SECOND
_ts_end = attrgetter("ts_end")


def gaps_and_halts(timeline: Timeline) -> tuple[list[UntrustedRange], list[TimeRange]]:
    """Together they are the timeline's gaps."""
    endings = sorted((row for row in timeline.rows if row.end_reason != Reason.CONTINUES), key=_ts_end)
    segment = _segment_length(timeline.rows)
    gaps: list[UntrustedRange] = []
    halts: list[TimeRange] = []
    for gap in timeline.gaps:
        rows = endings[
            bisect_left(endings, gap.start, key=_ts_end) : bisect_left(endings, gap.end, key=_ts_end)
        ]
        its_halts = intersection(union(_halts(rows, segment)), gap)
        gaps += (rest for part in _by_cause(gap, rows) for rest in part.subtract(its_halts))
        halts += its_halts
    return gaps, halts


def _by_cause(gap: UntrustedRange, rows: Sequence[QualityRow]) -> list[UntrustedRange]:
    """Cut where a halt or a stop begins or ends. Otherwise the first fault names the gap."""
    parts, start, reason = [], gap.start, gap.reason
    for row in rows:
        if row.end_reason != reason and not _EXCUSES.isdisjoint((reason, row.end_reason)):
            parts.append(UntrustedRange(start, row.ts_end, _unless_halted(reason)))
            start, reason = row.ts_end, row.end_reason
    return [*parts, UntrustedRange(start, gap.end, _unless_halted(reason), gap.missing_trades)]


def _unless_halted(reason: str) -> str:
    """What is left of a halt, once the time that rows vouch for is taken out, has no segment here."""
    return NOT_BUILT if reason == Reason.HALTED else reason


def _halts(rows: Sequence[QualityRow], segment: int) -> Iterator[TimeRange]:
    """A `halted` row vouches for the time up to its recorder's next row, but for one segment at most."""
    by_source = defaultdict(list)
    for row in rows:
        by_source[row.source].append(row)
    for own in by_source.values():
        for before, row, following in zip([None, *own[:-1]], own, [*own[1:], None], strict=True):
            if row.end_reason == Reason.HALTED:
                # Where the clock stepped forward, the segments between are not missing: they never were.
                stepped = row.clock_suspect and row.ts_start == row.ts_end and following is not None
                until = following.ts_end if following else END_OF_TIME
                yield TimeRange(row.ts_end, until if stepped else min(until, row.ts_recv + segment))
            elif before and following and _is_restart_in_halt(before, row, following):
                yield TimeRange(row.ts_end, following.ts_end)


def _is_restart_in_halt(before: QualityRow, stop: QualityRow, following: QualityRow) -> bool:
    """Otherwise these seconds would be all that counts of a halted day, and give it no coverage."""
    return (
        before.end_reason == Reason.HALTED
        and stop.end_reason in (Reason.SHUTDOWN, Reason.CRASH)
        and following.end_reason in (Reason.HALTED, Reason.DELISTED)
        and following.ts_end - stop.ts_end <= _LONGEST_RESTART
    )


def _segment_length(rows: Sequence[QualityRow]) -> int:
    """No table stores it, but segments start at multiples of it from midnight, and rows show those starts."""
    # A segment is sealed in its last nanosecond, and the next one starts there or very soon after.
    times = [row.ts_recv + 1 for row in rows if row.end_reason == Reason.HALTED]
    # A merge resumes at every midnight, whatever its sources' segments were.
    times += (row.ts_resumed for row in rows if row.ts_resumed and row.ts_resumed % DAY)
    starts = sorted({ts - ts % SECOND for ts in times if ts % SECOND < MILLISECOND})
    steps = Counter(
        step for start, end in pairwise(starts) if (step := end - start) <= DAY and start % DAY % step == 0
    )
    return max(sorted(steps), key=steps.__getitem__, default=DEFAULT_SEGMENT)
