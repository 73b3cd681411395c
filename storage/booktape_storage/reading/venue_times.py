"""Recorded rows' times by the venue's clock."""

from collections.abc import Iterator
from typing import Final

import pyarrow as pa
import pyarrow.compute as pc

from booktape_book.channels import CANDLES, FUNDING, OPEN_INTEREST, TRADES
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME, MAX_SKEW, SECOND
from booktape_storage.reading.arrays import Integers, integers
from booktape_storage.reading.file_ranges import FileRange
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import RowGroup

TIME_COLUMNS: Final = {
    TRADES.table: ["ts_recv", "ts_event"],
    CANDLES.table: ["ts_recv", "ts_open"],
    FUNDING.table: ["ts_recv", "ts_event", "kind", "ts_funding"],
    OPEN_INTEREST.table: ["ts_recv", "ts_event"],
}
"""What `venue_times` needs of each table that can be backfilled."""


def venue_times(table: str, rows: pa.Table) -> Integers:
    """`ts_event`, or a candle's start, or a settlement's time. Failing all, `ts_recv`."""
    own = rows["ts_open"] if table == CANDLES.table else rows["ts_event"]
    if table == FUNDING.table:
        own = pc.if_else(pc.equal(rows["kind"], "settled"), rows["ts_funding"], own)
    return integers(pc.coalesce(own, rows["ts_recv"]))


def with_skew(times: TimeRange) -> TimeRange:
    """Widened on both sides, so that it holds its messages by our clock as well as by the venue's."""
    return TimeRange(max(times.start - MAX_SKEW, 0), min(times.end + MAX_SKEW, END_OF_TIME))


def in_whole_seconds(times: TimeRange) -> TimeRange:
    """Rounded outward. A venue's REST and its files may give a time less exactly than its socket does."""
    return TimeRange(times.start - times.start % SECOND, min(times.end + -times.end % SECOND, END_OF_TIME))


def groups_by_venue_time(
    store: Store, table: str, market: str, wanted: TimeRange
) -> Iterator[tuple[FileRange, RowGroup, pa.Table]]:
    """The row groups that reach into a range of the venue's time, each with its `TIME_COLUMNS`.

    A trade that a venue replays after a gap can arrive hours after its time.
    """
    for file_range, group in store.groups(table, market, with_skew(wanted).start, END_OF_TIME):
        rows = group.read(TIME_COLUMNS.get(table, TIME_COLUMNS[TRADES.table]))
        times = venue_times(table, rows)
        if times.min() >= wanted.end + MAX_SKEW:
            return
        if times.min() < wanted.end and times.max() >= wanted.start:
            yield file_range, group, rows
