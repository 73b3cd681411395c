"""The best levels at some instants, as a table."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape.tape.tables.sampler import Sampler, Samples, has_levels, recorded_range
from booktape.tape.tables.stretches import GAP, LEVEL_FIELDS, Stretch
from booktape_book.ranges import TimeRange
from booktape_storage.reading.arrays import NULL, Floats, Integers, to_floats
from booktape_storage.reading.store import Store
from booktape_storage.schemas import FLAG, PRICE, SIZE, STATISTIC, TEXT, TIME

_STATISTICS = ("mid", "spread", "microprice", "imbalance")
_WIDE_PRICE = pa.decimal256(PRICE.precision, PRICE.scale)
_AGE_FIELDS = (("ts_event", TIME), ("age", pa.duration("ns")))


def snapshot_schema(depth: int, floats: bool = False, age: bool = False) -> pa.Schema:
    types = (STATISTIC,) * 4 if floats else (PRICE, SIZE) * 2
    levels = [
        (f"{name}_{level}", column_type)
        for level in range(depth)
        for name, column_type in zip(LEVEL_FIELDS, types, strict=True)
    ]
    statistics = [(name, STATISTIC) for name in _STATISTICS]
    # Newer columns come last, so that programs which count columns find the others where they were.
    return pa.schema(
        [("ts", TIME), ("status", TEXT), *statistics, *levels, ("late", FLAG), *_AGE_FIELDS * age]
    )


def snapshot_columns(depth: int) -> int:
    """How many there are. The schema itself takes seconds to make at a great depth."""
    return len(snapshot_schema(0)) + 4 * depth


def level_sizes(depth: int) -> dict[str, str]:
    """Each column of sizes, with that of its prices."""
    return {f"{side}_size_{n}": f"{side}_price_{n}" for n in range(depth) for side in ("bid", "ask")}


def snapshot_batches(
    store: Store,
    market: str,
    start: int,
    end: int,
    every: int,
    depth: int,
    *,
    partial: bool = False,
    floats: bool = False,
) -> Iterator[pa.RecordBatch]:
    """A row for each multiple of `every` in the range. An open end of the range is where trust ends."""
    sampler = Sampler(store, market, wanted := TimeRange(start, end), depth)
    samples = sampler.on_grid(recorded_range(wanted, [sampler.timeline]), every)
    return snapshots_of(samples, snapshot_schema(depth, floats), depth, partial)


def snapshots_of(samples: Samples, schema: pa.Schema, depth: int, partial: bool) -> Iterator[pa.RecordBatch]:
    types = schema.types[2 : snapshot_columns(depth) - 1]
    floats, age = types[-1] == STATISTIC, len(schema) > snapshot_columns(depth)
    for stretch, times in samples:
        columns = [pa.array(times).view(TIME), pa.repeat(pa.scalar(stretch.status, TEXT), len(times))]
        if has_levels(stretch, partial):
            columns += _values(stretch.levels(times, depth, partial, False), len(times), floats)
        else:
            nulls = {column_type: pa.nulls(len(times), column_type) for column_type in set(types)}
            columns += [nulls[column_type] for column_type in types]
        columns.append(pa.array(np.full(len(times), stretch.late)))
        yield pa.RecordBatch.from_arrays(columns + _ages(stretch, times) if age else columns, schema=schema)


def _values(levels: list[pa.Array], count: int, floats: bool) -> list[pa.Array]:
    statistics = _statistics(*(column[:count] for column in levels))
    levels = list(map(to_floats, levels)) if floats else levels
    return statistics + [
        column.slice(first, count) for first in range(0, len(levels[0]), count) for column in levels
    ]


def _ages(stretch: Stretch, times: Integers) -> list[pa.Array]:
    if stretch.status == GAP:
        return [pa.nulls(len(times), column_type) for _, column_type in _AGE_FIELDS]
    last = stretch.times.searchsorted(times, "right") - 1
    ts_event = stretch.messages.ts_event[last]
    return [
        pa.array(ts_event, TIME, ts_event == NULL),
        pa.array(times - stretch.times[last], pa.duration("ns")),
    ]


def _statistics(bid: pa.Array, bid_size: pa.Array, ask: pa.Array, ask_size: pa.Array) -> list[pa.Array]:
    # Worked out as decimals, or a spread of one tick would come out as 0.10000000000582.
    bid, ask = bid.cast(_WIDE_PRICE), ask.cast(_WIDE_PRICE)
    twice_mid, spread = _numbers(to_floats(pa.concat_arrays([pc.add(ask, bid), pc.subtract(ask, bid)])))
    bids, asks = _numbers(pa.concat_arrays([bid_size, ask_size]).cast(STATISTIC))
    imbalance = (bids - asks) / (bids + asks)
    values = twice_mid / 2, spread, (twice_mid + spread * imbalance) / 2, imbalance
    return [pa.array(column, mask=np.isnan(column)) for column in values]


def _numbers(two_columns: pa.Array) -> Floats:
    """Nulls become NaN."""
    numbers: Floats = two_columns.to_numpy(zero_copy_only=False)
    return numbers.reshape(2, -1)
