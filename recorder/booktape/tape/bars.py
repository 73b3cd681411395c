"""Bars from trades, by the time at which the trades arrived."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape.tape.sampler import grid
from booktape_book.channels import TRADES
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME, SECOND
from booktape_storage.reading.arrays import Integers, times_of, to_floats, with_floats
from booktape_storage.reading.store import Store, require_files
from booktape_storage.reading.trust import Timeline, read_timeline
from booktape_storage.schemas import FLAG, INTEGER, PRICE, SCHEMAS, SIZE, STATISTIC, TIME

BAR_SCHEMA = pa.schema(
    {
        "ts_open": TIME,
        "open": PRICE,
        "high": PRICE,
        "low": PRICE,
        "close": PRICE,
        "volume": SIZE,
        "buy_volume": SIZE,
        "vwap": STATISTIC,
        "trade_count": INTEGER,
        "complete": FLAG,
        "missing_trades": INTEGER,
    }
)

# How each column of a bar comes from that of its parts, of which a trade is the smallest.
_FOLDS = {
    "high": "max",
    "low": "min",
    "volume": "sum",
    "buy_volume": "sum",
    "turnover": "sum",
    "trade_count": "sum",
}
_BARS_AT_ONCE = 50_000
_SKEW = 60 * SECOND
"""How long before or after an aggregate its single trades may have arrived."""


def bar_batches(
    store: Store,
    market: str,
    start: int,
    end: int,
    every: int,
    *,
    off_book: bool = False,
    floats: bool = False,
) -> Iterator[pa.RecordBatch]:
    """A row for each interval that reaches into the range. An open end of the range is where trust ends."""
    timeline = read_timeline(store, market, TRADES.name, start, end)
    start = start or timeline.recorded.start
    end = timeline.recorded.end if end == END_OF_TIME else end
    if start >= end:
        return
    require_files(store, TRADES.table, market, start, end)
    for opens in grid(start - start % every, end, every, _BARS_AT_ONCE):
        covered = TimeRange(int(opens[0]), int(opens[-1]) + every).clip(TimeRange(start, end))
        trades = _counted_once(store, market, covered.start, covered.end)
        parts = [_fold(_as_bars(rows, every, off_book)) for rows in trades]
        bars = _fill(parts, opens) | _trust(timeline, opens, every, covered)
        table = pa.table(bars, BAR_SCHEMA)
        yield from (with_floats(table) if floats else table).combine_chunks().to_batches()


def _counted_once(store: Store, market: str, start: int, end: int) -> Iterator[pa.Table]:
    """The trades, less the aggregates of the times at which single trades were recorded too."""
    runs = None
    for trades in store.scan(TRADES.table, market, start, end, ["ts_event", "side", "price", "size", "type"]):
        aggregate = pc.equal(trades["type"], "aggregate").to_numpy()
        if not aggregate.any():
            yield trades
            continue
        firsts, lasts = runs = runs or _runs_of_singles(store, market, start, end)
        times = _venue_times(trades)
        # Inside a run, more runs have begun than have ended.
        doubled = aggregate & (firsts.searchsorted(times, "right") > lasts.searchsorted(times))
        yield trades.filter(pa.array(~doubled))


def _runs_of_singles(store: Store, market: str, start: int, end: int) -> tuple[Integers, Integers]:
    """The venue's first and last times of single trades with consecutive ids. Each array is sorted."""
    none: Integers = np.empty(0, np.int64)
    firsts, lasts, times, numbers = [none], [none], none, none
    around = max(start - _SKEW, 0), min(end + _SKEW, END_OF_TIME)
    for trades in store.scan(TRADES.table, market, *around, ["ts_event", "trade_id", "type"]):
        singles = trades.filter(pc.not_equal(trades["type"], "aggregate"))
        if not len(singles):
            continue
        ids = singles["trade_id"]
        numbered = pc.if_else(pc.match_substring_regex(ids, r"^\d{1,18}$"), ids, None).cast(pa.int64())
        # With the trade before, so that a run goes on across files. No id follows -2.
        numbers = np.concatenate([numbers[-1:], numbered.fill_null(-2).to_numpy()])
        times = np.concatenate([times[-1:], _venue_times(singles)])
        begins = np.flatnonzero(np.concatenate([[True], np.diff(numbers) != 1]))
        firsts.append(np.minimum.reduceat(times, begins))
        lasts.append(np.maximum.reduceat(times, begins))
    return np.sort(np.concatenate(firsts)), np.sort(np.concatenate(lasts))


def _venue_times(trades: pa.Table) -> Integers:
    times: Integers = pc.coalesce(trades["ts_event"], trades["ts_recv"]).cast(pa.int64()).to_numpy()
    return times


def _as_bars(trades: pa.Table, every: int, off_book: bool) -> pa.Table:
    if not off_book:
        trades = trades.filter(pc.not_equal(trades["type"], "off-book"))
    times, price, size = times_of(trades), trades["price"], trades["size"]
    is_buy = pc.equal(trades["side"], "buy").fill_null(False)
    return pa.table(
        {
            "ts_open": times - times % every,
            **dict.fromkeys(("open", "high", "low", "close"), price),
            "volume": size,
            "buy_volume": pc.if_else(is_buy, size, pa.scalar(0, SIZE)),
            "turnover": pc.multiply(to_floats(price), to_floats(size)),
            "trade_count": np.ones(len(trades), np.int64),
        }
    )


def _fold(parts: pa.Table) -> pa.Table:
    """Arrow has no first or last of decimals, so those are taken by row number."""
    numbered = parts.append_column("row", pa.array(np.arange(len(parts))))
    folds = list(_FOLDS.items())
    bars = numbered.group_by("ts_open", use_threads=False).aggregate([*folds, ("row", "min"), ("row", "max")])
    columns = {name: bars[f"{name}_{fold}"] for name, fold in folds}
    ends = {"open": parts["open"].take(bars["row_min"]), "close": parts["close"].take(bars["row_max"])}
    return pa.table({"ts_open": bars["ts_open"], **ends, **columns})


def _fill(parts: list[pa.Table], opens: Integers) -> dict[str, pa.Array]:
    """An interval without trades has no prices, and no volume."""
    if not parts:
        parts = [_fold(_as_bars(SCHEMAS[TRADES.table].empty_table(), 1, off_book=True))]
    bars = _fold(pa.concat_tables(parts))
    bars = bars.take(pc.index_in(pa.array(opens), bars["ts_open"]))
    volume = to_floats(bars["volume"])
    return {
        "ts_open": pa.array(opens).view(TIME),
        **{name: bars[name] for name in ("open", "high", "low", "close")},
        **{name: bars[name].fill_null(pa.scalar(0, SIZE)) for name in ("volume", "buy_volume")},
        "vwap": pc.divide(bars["turnover"], pc.if_else(pc.greater(volume, 0), volume, None)),
        "trade_count": bars["trade_count"].fill_null(0),
    }


def _trust(timeline: Timeline, opens: Integers, every: int, covered: TimeRange) -> dict[str, pa.Array]:
    """Trades that are known to be missing count in the bar in which the next trade showed their loss."""
    complete, missing = np.zeros(len(opens), bool), np.zeros(len(opens), np.int64)
    for run in timeline.runs(covered.start, covered.end):
        complete[opens.searchsorted(run.start) : opens.searchsorted(run.end - every, "right")] = True
    for gap in timeline.gaps:
        if gap.missing_trades and gap.end in covered:
            bar = opens.searchsorted(gap.end, "right") - 1
            missing[bar] += gap.missing_trades
            complete[bar] = False
    return {"complete": pa.array(complete), "missing_trades": pa.array(missing)}
