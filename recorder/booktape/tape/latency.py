"""Our clock beside the venue's: how late messages came, and how long a gap was for the venue."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Struct

from booktape_book.channels import BOOK
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME
from booktape_storage.reading.arrays import Integers, times_of
from booktape_storage.reading.coverage import Coverage
from booktape_storage.reading.file_ranges import FileRange
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import RowGroup
from booktape_storage.reading.trust import Timeline

_GROUPS_SEARCHED = 2
"""On each side of a gap. A venue that dates its messages does so in nearly every row group."""


class Latency(Struct, frozen=True):
    """From the venue's time to ours, in nanoseconds. It is negative where our clock is behind."""

    messages: int
    median: int
    p99: int
    max: int


def latency(store: Store, market: str, table: str, start: int, end: int) -> Latency | None:
    """Over the messages that carry the venue's time; None if none does. Memory grows with the range."""
    found = [delays(rows)[1] for rows in store.scan(table, market, start, end, ["ts_event", "ts_original"])]
    if not (count := sum(map(len, found))):
        return None
    return Latency(count, *np.quantile(np.concatenate(found), [0.5, 0.99, 1], method="inverted_cdf").tolist())


def delays(rows: pa.Table) -> tuple[Integers, Integers]:
    """The `ts_recv` and the latency of each message that carries the venue's time."""
    messages = rows.take(np.flatnonzero(np.diff(times_of(rows), prepend=-1)))
    messages = messages.filter(messages["ts_event"].is_valid())
    # Where a stamp was moved to keep order, the clock's own reading is the honest one.
    arrived = pa.table({"ts_recv": pc.coalesce(messages["ts_original"], messages["ts_recv"])})
    return times_of(messages), times_of(arrived) - times_of(messages, "ts_event")


def venue_lengths(store: Store, timeline: Timeline, day: Coverage) -> dict[int, int]:
    """By its start, the length at the venue of each gap that has the venue's time on both sides.

    It is our length, corrected by how much later the last message before it came than the first one after.
    So a steady offset between the clocks cancels out. Of a gap that was cut, say at midnight, the first part
    has the whole correction.
    """
    healed = [
        (gap, whole.end)
        for gap in day.gaps
        if (whole := timeline.at(gap.start)).start == gap.start and whole.end < END_OF_TIME
    ]

    def read() -> Iterator[tuple[int, int]]:
        # Listing folders takes longer than the look-up, so other days are listed only if they are reached.
        groups = list(store.groups(day.table, day.market, day.start, day.end))
        for gap, end in healed:
            before = TimeRange(timeline.trusted_since(gap.start - 1), gap.start)
            after = TimeRange(end, timeline.trusted_until(end))
            earlier = groups[: bisect_left(groups, gap.start, key=lambda found: found[1].first)][::-1]
            later = groups[bisect_left(groups, end, key=lambda found: found[1].last) :]
            yesterday = store.groups_back_from(day.table, day.market, day.start - 1)
            tomorrow = store.groups(day.table, day.market, max(day.end, end), after.end)
            last = _edge_lag(chain(earlier, yesterday), before, -1)
            first = _edge_lag(chain(later, tomorrow), after, 0)
            if last is not None and first is not None:
                yield gap.start, max(gap.length + last - first, 0)

    return dict(store.despite_pruning(read)) if healed else {}


def _edge_lag(groups: Iterable[tuple[FileRange, RowGroup]], run: TimeRange, index: int) -> int | None:
    """Of the run's first or last message that has the venue's time."""
    for file_range, group in islice(groups, _GROUPS_SEARCHED):
        (times, lags), within = _lags(group), run.clip(file_range)
        low, high = times.searchsorted([within.start, within.end]).tolist()
        if low < high:
            return int(lags[low:high][index])
    return None


@lru_cache(maxsize=2 * _GROUPS_SEARCHED)
def _lags(group: RowGroup) -> tuple[Integers, Integers]:
    """The `ts_recv` of each row that has the venue's time, and how far that is behind it."""
    is_book = group.file.table == BOOK.table
    rows = group.read(["ts_recv", "ts_event", *(["kind"] if is_book else [])])
    is_dated = rows["ts_event"].is_valid()
    rows = rows.filter(pc.and_(is_dated, pc.not_equal(rows["kind"], "checkpoint")) if is_book else is_dated)
    return times_of(rows), times_of(rows) - times_of(rows, "ts_event")
