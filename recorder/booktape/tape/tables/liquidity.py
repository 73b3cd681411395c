"""Figures of the book's depth, as floats: the levels themselves, the cost of taking them, and order flow."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from booktape.tape.tables.markouts import BASIS_POINTS
from booktape.tape.tables.sample_limits import LEVELS_AT_ONCE
from booktape.tape.tables.sampler import Sampler, Samples
from booktape.tape.tables.stretches import LEVEL_FIELDS, Stretch
from booktape.tape.tables.units import Amounts
from booktape_book.ranges import TimeRange
from booktape_storage.reading.arrays import Floats, Integers, Mask, nulls_for_nan
from booktape_storage.schemas import FLAG, STATISTIC, TEXT, TIME

FIRST_SWEEP_DEPTH = 16
_ROUNDING = 1e-12
"""A size that just empties the known levels must not fail for the rounding of their sum."""


class DepthArrays(NamedTuple):
    """The best levels, each field of shape (time, level). What is not known is NaN."""

    ts: NDArray[np.datetime64]
    bid_price: Floats
    bid_size: Floats
    ask_price: Floats
    ask_size: Floats
    late: Mask


def depth_arrays(samples: Samples, depth: int, amounts: Amounts | None) -> DepthArrays:
    ts: list[Integers] = [np.zeros(0, np.int64)]
    late: list[Mask] = [np.zeros(0, bool)]
    parts: list[Floats] = [np.zeros((len(LEVEL_FIELDS), 0, depth))]
    for stretch, times in samples:
        ts.append(times)
        late.append(np.full(len(times), stretch.late))
        parts.append(_levels(stretch, times, depth, amounts))
    bids, bid_sizes, asks, ask_sizes = np.ascontiguousarray(np.concatenate(parts, axis=1))
    return DepthArrays(
        np.concatenate(ts).view("datetime64[ns]"), bids, bid_sizes, asks, ask_sizes, np.concatenate(late)
    )


def _levels(stretch: Stretch, times: Integers, depth: int, amounts: Amounts | None) -> Floats:
    levels = stretch.numbers(times, depth)
    if amounts is not None:
        for prices, sizes in (levels[:2], levels[2:]):
            sizes[:] = amounts.convert(times, prices, sizes)
    return levels


def sweep_schema(sizes: Mapping[str, float]) -> pa.Schema:
    names = (
        f"{side}_{figure}_{size}"
        for size in sizes
        for side in ("buy", "sell")
        for figure in ("price", "cost")
    )
    return pa.schema(
        [("ts", TIME), ("status", TEXT), *((name, STATISTIC) for name in ("mid", *names)), ("late", FLAG)]
    )


def sweep_batches(
    samples: Samples, sizes: Mapping[str, float], amounts: Amounts | None
) -> Iterator[pa.RecordBatch]:
    """`sizes` are by their names."""
    schema, wanted = sweep_schema(sizes), np.array(list(sizes.values()))
    for stretch, times in samples:
        bid, _, ask, _ = stretch.numbers(times, 1)[:, :, 0]
        mid, (sells, buys) = (bid + ask) / 2, _average_prices(stretch, times, wanted, amounts)
        with np.errstate(divide="ignore", invalid="ignore"):
            figures = [
                figure
                for buy, sell in zip(buys, sells, strict=True)
                for price, sign in ((buy, 1), (sell, -1))
                for figure in (price, sign * (price - mid) / abs(mid) * BASIS_POINTS)
            ]
        status = pa.repeat(pa.scalar(stretch.status, TEXT), len(times))
        late = np.full(len(times), stretch.late)
        columns = [pa.array(times).view(TIME), status, *map(nulls_for_nan, [mid, *figures]), pa.array(late)]
        yield pa.RecordBatch.from_arrays(columns, schema=schema)


def _average_prices(stretch: Stretch, times: Integers, sizes: Floats, amounts: Amounts | None) -> Floats:
    """By side, size and time. It looks deeper only at the instants at which the levels so far are too few."""
    averages = np.full((2, len(sizes), len(times)), np.nan)
    has_more, depth = np.ones(len(times), bool), FIRST_SWEEP_DEPTH
    while len(unfilled := np.flatnonzero(has_more)):
        has_more[:] = False
        for rows in np.array_split(unfilled, min(len(unfilled) * depth // LEVELS_AT_ONCE + 1, len(unfilled))):
            levels = stretch.numbers(times[rows], depth)
            for side, (prices, held) in enumerate((levels[:2], levels[2:])):
                found = averages[side][:, rows] = _take(sizes, times[rows], prices, held, amounts)
                has_more[rows] |= np.isnan(found).any(axis=0) & ~np.isnan(prices[:, -1])
        depth *= 4
    return averages


def _take(sizes: Floats, times: Integers, prices: Floats, held: Floats, amounts: Amounts | None) -> Floats:
    """The average price of each size at each time, on one side. NaN where these levels are not enough."""
    base, quote = held, held * prices
    if amounts is not None:
        base = amounts.convert(times, prices, held, "base")
        quote = amounts.convert(times, prices, held, "quote")
    base, quote = np.nan_to_num(base), np.nan_to_num(quote)
    offered = quote if amounts is not None and amounts.units == "quote" else base
    through, averages = offered.cumsum(axis=1), []
    with np.errstate(divide="ignore", invalid="ignore"):
        for size in sizes:
            taken = np.nan_to_num(((size - through + offered) / offered).clip(0, 1))
            average = (taken * quote).sum(axis=1) / (taken * base).sum(axis=1)
            averages.append(np.where(through[:, -1] >= size * (1 - _ROUNDING), average, np.nan))
    return np.array(averages)


def order_flow(sampler: Sampler, bounds: TimeRange, every: int, amounts: Amounts | None) -> pa.Table:
    """The imbalance of Cont, Kukanov and Stoikov (2014) in each interval, at each of the best levels."""
    first, depth = bounds.start - bounds.start % every, sampler.depth
    opens = np.arange(first, bounds.end, every) if bounds.length else np.zeros(0, np.int64)
    flows, late = np.zeros((len(opens), depth)), np.zeros(len(opens), bool)
    flows[(opens < bounds.start) | (opens + every > bounds.end)] = np.nan
    before = np.full((len(LEVEL_FIELDS), 1, depth), np.nan)
    # From just before, so that a message at the very start has a book to be compared with.
    widened = TimeRange(bounds.start - 1 if bounds.length else bounds.start, bounds.end)
    updated, ends_unknown = np.zeros(len(opens), np.int64), np.zeros(flows.shape, bool)
    for stretch, times in sampler.at_updates(widened, with_statuses=True):
        touched = slice(max((stretch.start - first) // every, 0), (stretch.end - 1 - first) // every + 1)
        late[touched] |= stretch.late
        levels = np.concatenate([before, _levels(stretch, times, depth, amounts)], axis=1)
        bids, bid_sizes, asks, ask_sizes = levels
        steps = _added(bids, bid_sizes) - _added(-asks, ask_sizes)
        before = levels[:, -1:]
        intervals, inside = np.maximum((times - first) // every, 0), times >= bounds.start
        np.add.at(flows, intervals[inside], steps[inside])
        updated[intervals], ends_unknown[intervals] = intervals, np.isnan(levels[:, 1:]).any(axis=0)
    # An interval without an update is as known as the last one with an update left it.
    flows[ends_unknown[np.maximum.accumulate(updated)]] = np.nan
    columns = {f"ofi_{level}": nulls_for_nan(flows[:, level]) for level in range(depth)}
    return pa.table({"ts_open": pa.array(opens).view(TIME), **columns, "late": late})


def _added(prices: Floats, sizes: Floats) -> Floats:
    """From each book to the next, the size that joined one side. A higher price is a better one."""
    added: Floats = sizes[1:] * (prices[1:] >= prices[:-1]) - sizes[:-1] * (prices[1:] <= prices[:-1])
    return added
