"""Several markets' rows as one table, in order of time and with a `market` column first."""

import heapq
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from booktape_book.times import END_OF_TIME
from booktape_storage.reading.arrays import Integers, times_of
from booktape_storage.schemas import TEXT

_ROWS_AT_ONCE = 500_000


def with_market(rows: pa.Table, market: str) -> pa.Table:
    return rows.add_column(0, "market", pa.repeat(pa.scalar(market, TEXT), len(rows)))


def interleave(tables: Mapping[str, pa.Table], time_column: str | None) -> pa.Table:
    """Rows of one time come in the order of the markets. Without a time, the tables' rows take turns."""
    keys = [np.arange(len(t)) if time_column is None else times_of(t, time_column) for t in tables.values()]
    rows = pa.concat_tables(with_market(table, market) for market, table in tables.items())
    return reordered(rows, np.concatenate(keys).argsort(kind="stable"))


def reordered(rows: pa.Table, order: Integers) -> pa.Table:
    return rows if (np.diff(order) == 1).all() else rows.take(order)


def interleave_in_parts(
    streams: Mapping[str, Iterator[pa.Table]], time_column: str = "ts_recv"
) -> Iterator[pa.Table]:
    """It holds about two tables of each market at a time."""
    markets = list(streams)
    held: dict[str, list[pa.Table]] = {market: [] for market in markets}
    reached, count, limit = [(0, place) for place in range(len(markets))], 0, _ROWS_AT_ONCE
    while reached:
        _, place = heapq.heappop(reached)
        if (rows := next(filter(len, streams[markets[place]]), None)) is not None:
            held[markets[place]].append(rows)
            heapq.heappush(reached, (int(times_of(rows, time_column)[-1]), place))
            count += len(rows)
        if count and (count > limit or not reached):
            # Every market has been read up to here.
            until, ready = reached[0][0] if reached else END_OF_TIME, {}
            for market, parts in held.items():
                if parts:
                    cut = int(times_of(rows := pa.concat_tables(parts), time_column).searchsorted(until))
                    ready[market], parts[:], count = rows[:cut], [rows[cut:]], count - cut
            yield interleave(ready, time_column)
            limit = max(2 * count, _ROWS_AT_ONCE)
