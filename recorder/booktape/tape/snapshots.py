"""The top of the book at a fixed interval."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from booktape.tape.book_stream import LEVEL_COLUMNS, BookBatch, book_stream
from booktape.tape.sample_limits import LEVELS_AT_ONCE
from booktape_book.channels import BOOK
from booktape_book.times import END_OF_TIME
from booktape_storage.reading.arrays import Integers, to_floats, values_at
from booktape_storage.reading.level_index import ASK, BID, NO_ROW
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import Timeline, UntrustedRange, read_timeline
from booktape_storage.schemas import PRICE, SIZE, STATISTIC, TEXT, TIME

_STATISTICS = ("mid", "spread", "microprice", "imbalance")
_WIDE_PRICE = pa.decimal256(PRICE.precision, PRICE.scale)


def snapshot_schema(depth: int, floats: bool = False) -> pa.Schema:
    price, size = (STATISTIC, STATISTIC) if floats else (PRICE, SIZE)
    levels = [
        (f"{side}_{name}_{level}", column_type)
        for level in range(depth)
        for side in ("bid", "ask")
        for name, column_type in (("price", price), ("size", size))
    ]
    statistics = [(name, STATISTIC) for name in _STATISTICS]
    # `late` comes last, so that programs which count columns find the others where they were.
    return pa.schema([("ts", TIME), ("status", TEXT), *statistics, *levels, ("late", pa.bool_())])


def snapshot_columns(depth: int) -> int:
    """How many there are. The schema itself takes seconds to make at a great depth."""
    return len(snapshot_schema(0)) + 4 * depth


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
    timeline: Timeline | None = None,
) -> Iterator[pa.RecordBatch]:
    """A row for each multiple of `every` in the range. An open end of the range is where trust ends."""
    timeline = timeline or read_timeline(store, market, BOOK.name, start, end)
    if end == END_OF_TIME:
        end = timeline.recorded.end
    schema = snapshot_schema(depth, floats)
    stream = book_stream(store, market, start, end, timeline=timeline, columns=LEVEL_COLUMNS)
    for _, alike in groupby(stream, _sampled_alike):
        parts = list(alike)
        part, batches = parts[0], [each for each in parts if isinstance(each, BookBatch)]
        for times in grid(part.start, parts[-1].end, every, max(LEVELS_AT_ONCE // depth, 1)):
            status = "gap" if not isinstance(part, BookBatch) else "partial" if part.partial else "trusted"
            columns = [pa.array(times).view(TIME), pa.repeat(pa.scalar(status, TEXT), len(times))]
            if isinstance(part, BookBatch) and (partial or not part.partial):
                columns += _sample(batches, times, depth, partial, floats)
            else:
                nulls = {column_type: pa.nulls(len(times), column_type) for column_type in set(schema.types)}
                columns += [nulls[column_type] for column_type in schema.types[2:-1]]
            columns.append(pa.array(np.full(len(times), isinstance(part, BookBatch) and part.late)))
            yield pa.RecordBatch.from_arrays(columns, schema=schema)


def _sampled_alike(part: BookBatch | UntrustedRange) -> object:
    """Each move of the known range starts a batch. Sampling them together spares many small passes."""
    return (part.book_columns, part.partial, part.late) if isinstance(part, BookBatch) else None


def grid(start: int, end: int, every: int, count: int) -> Iterator[Integers]:
    """The multiples of `every` in the range, at most `count` at a time."""
    multiples = range(start + -start % every, end, every)
    for offset in range(0, len(multiples), count):
        yield multiples[offset] + every * np.arange(min(count, len(multiples) - offset))


def _sample(
    batches: list[BookBatch], times: Integers, depth: int, partial: bool, floats: bool
) -> list[pa.Array]:
    book_columns, count = batches[0].book_columns, len(times)
    messages = book_columns.times.searchsorted(times, "right") - 1
    prices, sizes = book_columns.rows["price"], book_columns.rows["size"]
    sides: list[pa.Array] = []
    top = book_columns.index.top_rows(messages, depth)
    for side in (BID, ASK):
        by_level = top[side].T.ravel()
        rows = pa.array(by_level, mask=by_level == NO_ROW if top[side, :, -1].min() == NO_ROW else None)
        side_prices = values_at(prices, rows)
        if not partial and (beyond := _beyond_known_range(batches, times, side, side_prices)) is not None:
            # There levels may be missing, so one that is there has no known rank.
            rows = pc.if_else(beyond, None, rows)
            side_prices = values_at(prices, rows)
        sides += side_prices, values_at(sizes, rows)
    statistics = _statistics(*(column[:count] for column in sides))
    if floats:
        sides = [to_floats(column) for column in sides]
    return statistics + [column.slice(level * count, count) for level in range(depth) for column in sides]


def _beyond_known_range(
    batches: list[BookBatch], times: Integers, side: int, prices: pa.Array
) -> pa.Array | None:
    """For each of the prices, which are by level and then time. None if all are within it."""
    bounds = [batch.row.known_min_bid if side == BID else batch.row.known_max_ask for batch in batches]
    is_beyond, nearest = (pc.less, max) if side == BID else (pc.greater, min)
    limits = [bound for bound in bounds if bound is not None]
    if not limits or not is_beyond(prices, pa.scalar(nearest(limits), PRICE)).true_count:
        return None
    owners = np.searchsorted([batch.start for batch in batches], times, "right") - 1
    own_bounds = pa.array(bounds, PRICE).take(np.tile(owners, len(prices) // len(times)))
    return is_beyond(prices, own_bounds).fill_null(False)


def _statistics(bid: pa.Array, bid_size: pa.Array, ask: pa.Array, ask_size: pa.Array) -> list[pa.Array]:
    # Worked out as decimals, or a spread of one tick would come out as 0.10000000000582.
    bid, ask = bid.cast(_WIDE_PRICE), ask.cast(_WIDE_PRICE)
    twice_mid, spread = _numbers(to_floats(pa.concat_arrays([pc.add(ask, bid), pc.subtract(ask, bid)])))
    bids, asks = _numbers(pa.concat_arrays([bid_size, ask_size]).cast(STATISTIC))
    imbalance = (bids - asks) / (bids + asks)
    values = twice_mid / 2, spread, (twice_mid + spread * imbalance) / 2, imbalance
    return [pa.array(column, mask=np.isnan(column)) for column in values]


def _numbers(two_columns: pa.Array) -> NDArray[np.float64]:
    """Nulls become NaN."""
    numbers: NDArray[np.float64] = two_columns.to_numpy(zero_copy_only=False)
    return numbers.reshape(2, -1)
