"""Bars from trades: by their time, or by their volume, value or number."""

from collections.abc import Iterable, Iterator
from decimal import Decimal, localcontext
from numbers import Integral, Real
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape.tape.history.venue_clock import VENUE_TIME, VenueRows
from booktape.tape.tables.sample_limits import require_room_for_table
from booktape.tape.tables.sampler import Clock, grid, recorded_range
from booktape.tape.tables.selection import ReadScope
from booktape.tape.tables.units import ROUNDING_UP, Amounts, Units
from booktape.tape.time_input import Interval, parse_interval
from booktape.tape.trades import ReplayedTrades, counted_in_volume, scan_each_fill_once
from booktape_book.channels import TRADES
from booktape_book.ranges import TimeRange
from booktape_storage.errors import UsageError
from booktape_storage.reading.arrays import (
    Integers,
    Mask,
    float_values,
    nulls_for_nan,
    times_of,
    to_python,
    with_floats,
)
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
    "base_volume": "sum",
    "ts_open": "min",
    "ts_close": "max",
    "is_full": "any",
    "is_doubtful": "any",
    "missing_trades": "sum",
}
_VOLUMES = ("volume", "buy_volume")
_BARS_AT_ONCE = 50_000


class Threshold(NamedTuple):
    """A bar ends with the trade that brings its `measure` to `amount` or more."""

    measure: Literal["volume", "value", "trades"]
    amount: Decimal


def parse_bar_size(every: Interval | None, volume: object, value: object, trades: object) -> int | Threshold:
    """An interval, by default a minute, or a threshold."""
    sizes = {"every": every, "volume": volume, "value": value, "trades": trades}
    if len(given := [name for name, size in sizes.items() if size is not None]) > 1:
        raise UsageError(f"Give one of every, volume, value and trades, not {' and '.join(given)}.")
    if trades is not None:
        if isinstance(trades, bool) or not isinstance(trades, Integral) or int(trades) < 1:
            raise UsageError(f"`trades` must be a whole number from 1 up, not {trades!r}.")
        return Threshold("trades", Decimal(int(trades)))
    if volume is not None:
        return Threshold("volume", _parse_amount("volume", volume))
    if value is not None:
        return Threshold("value", _parse_amount("value", value))
    return parse_interval("1m" if every is None else every)


def _parse_amount(name: str, given: object) -> Decimal:
    """A float stands for its shortest text, so that 0.1 is a tenth."""
    if isinstance(given, Real | Decimal) and not isinstance(given, bool):
        amount = Decimal(str(given if isinstance(given, Integral | Decimal) else float(given)))
        if amount.is_finite() and amount > 0:
            return amount
    raise UsageError(f"`{name}` must be a number above 0, not {given!r}.")


def bar_table(
    scope: ReadScope,
    size: int | Threshold,
    off_book: bool,
    replayed: bool,
    units: Units | None,
    clock: Clock,
) -> pa.Table:
    """Several markets' bars by time share one grid. Others come in the order in which they ended."""
    store, wanted, markets = scope.store, scope.wanted, scope.markets
    timelines = [trades_timeline(store, market, wanted, clock) for market in markets]
    if isinstance(size, int):
        bounds = recorded_range(wanted, timelines)
        require_room_for_table((bounds.end - bounds.start) // size * len(markets), len(BAR_SCHEMA))
    schema = _schema(units is not None, isinstance(size, Threshold))

    def table_of(market: str, timeline: Timeline) -> pa.Table:
        trades = _BarTrades(store, market, off_book, replayed, scope.amounts(market, units), clock)
        bars = (
            _by_time(trades, timeline, bounds, size)
            if isinstance(size, int)
            else _by_threshold(trades, timeline, wanted, size)
        )
        return pa.concat_tables([schema.empty_table(), *bars]).combine_chunks()

    time_column = "ts_open" if isinstance(size, int) else "ts_close"
    return scope.combine(map(table_of, markets, timelines), time_column)


def trades_timeline(store: Store, market: str, wanted: TimeRange, clock: Clock) -> Timeline:
    if clock == "venue":
        return VenueRows(store, TRADES.table, market, wanted).timeline()
    return read_timeline(store, market, TRADES.name, wanted.start, wanted.end)


def bar_batches(
    store: Store,
    market: str,
    start: int,
    end: int,
    every: int,
    *,
    off_book: bool = False,
    floats: bool = False,
    clock: Clock = "recv",
) -> Iterator[pa.RecordBatch]:
    """A row for each interval that reaches into the range. An open end of the range is where trust ends."""
    timeline = trades_timeline(store, market, TimeRange(start, end), clock)
    bounds = recorded_range(TimeRange(start, end), [timeline])
    for table in _by_time(_BarTrades(store, market, off_book, clock=clock), timeline, bounds, every):
        yield from (with_floats(table) if floats else table).combine_chunks().to_batches()


class _BarTrades(NamedTuple):
    """The trades of a market that count in its bars."""

    store: Store
    market: str
    off_book: bool
    replayed: bool = True
    amounts: Amounts | None = None
    clock: Clock = "recv"

    def scan(self, start: int, end: int) -> Iterator[pa.Table]:
        """Their `ts_recv` holds the time on the chosen clock."""
        for trades in self._by_venue(start, end) if self.clock == "venue" else self._by_arrival(start, end):
            if len(rows := counted_in_volume(trades, self.off_book)):
                yield rows

    def _by_arrival(self, start: int, end: int) -> Iterator[pa.Table]:
        store, market = self.store, self.market
        old = None if self.replayed else ReplayedTrades(store, market, start, end)
        for trades in scan_each_fill_once(store, market, start, end):
            yield trades if old is None else old.left_out_of(trades)

    def _by_venue(self, start: int, end: int) -> Iterator[pa.Table]:
        for trades in VenueRows(self.store, TRADES.table, self.market, TimeRange(start, end)).scan():
            yield trades.set_column(0, "ts_recv", trades[VENUE_TIME])

    def as_bars(self, trades: pa.Table, numbers: Integers, **more: object) -> pa.Table:
        """Each trade as a part of the bar of its number."""
        price, size = trades["price"], trades["size"]
        prices, weights = float_values(price), float_values(size)
        if self.amounts is not None:
            size = nulls_for_nan(weights := self.amounts.convert(times_of(trades), prices, weights))
            # VWAP is quote over base. Weighting by inverse contracts, which are of the quote, overstates it.
            if self.amounts.units == "quote":
                with np.errstate(divide="ignore", invalid="ignore"):
                    weights = weights / prices
                more["base_volume"] = nulls_for_nan(weights)
        is_buy = pc.equal(trades["side"], "buy").fill_null(False)
        with np.errstate(invalid="ignore"):
            turnover = nulls_for_nan(prices * weights)
        return pa.table(
            {
                "bar": numbers,
                **dict.fromkeys(("open", "high", "low", "close"), price),
                "volume": size,
                "buy_volume": pc.if_else(is_buy, size, pa.scalar(0, size.type)),
                "turnover": turnover,
                "trade_count": np.ones(len(trades), np.int64),
                **more,
            }
        )


def _schema(converted: bool, by_threshold: bool) -> pa.Schema:
    fields = [f.with_type(STATISTIC) if converted and f.name in _VOLUMES else f for f in BAR_SCHEMA]
    return pa.schema(fields).insert(1, pa.field("ts_close", TIME)) if by_threshold else pa.schema(fields)


def _by_time(trades: _BarTrades, timeline: Timeline, bounds: TimeRange, every: int) -> Iterator[pa.Table]:
    """An interval without trades has no prices, and no volume."""
    if bounds.start >= bounds.end:
        return
    require_files(trades.store, TRADES.table, trades.market, bounds.start, bounds.end)
    none = trades.as_bars(SCHEMAS[TRADES.table].empty_table(), np.empty(0, np.int64))
    may_be_old = trades.replayed and trades.clock == "recv"
    old = ReplayedTrades(trades.store, trades.market, bounds.start, bounds.end) if may_be_old else None
    for opens in grid(bounds.start - bounds.start % every, bounds.end, every, _BARS_AT_ONCE):
        covered = TimeRange(int(opens[0]), int(opens[-1]) + every).clip(bounds)
        parts, with_replayed = [], np.zeros(len(opens), bool)
        for rows in trades.scan(covered.start, covered.end):
            parts.append(_fold(trades.as_bars(rows, starts := times_of(rows) // every * every)))
            if old is not None:
                with_replayed[opens.searchsorted(starts[old.among(rows)])] = True
        bars = _fold(pa.concat_tables(parts or [none]))
        figures = _figures(bars.take(pc.index_in(pa.array(opens), bars["bar"])))
        columns = {
            "ts_open": pa.array(opens).view(TIME),
            **figures,
            **_trust(timeline, opens, every, covered, with_replayed),
        }
        yield pa.table(columns, _schema(trades.amounts is not None, by_threshold=False))


def _by_threshold(
    trades: _BarTrades, timeline: Timeline, wanted: TimeRange, threshold: Threshold
) -> Iterator[pa.Table]:
    """Between row groups it holds only the figures of the bar that is open."""

    def finished(bars: pa.Table) -> pa.Table:
        kept = {name: bars[name] for name in ("ts_open", "ts_close", "missing_trades")}
        complete = pc.and_not(bars["is_full"], bars["is_doubtful"])
        columns = {**kept, **_figures(bars), "complete": complete}
        return pa.table(columns, _schema(trades.amounts is not None, by_threshold=True))

    require_files(trades.store, TRADES.table, trades.market, wanted.start, wanted.end)
    last: list[pa.Table] = []
    for parts in _threshold_parts(trades, timeline, wanted, threshold):
        bars = _fold(pa.concat_tables([*last, _fold(parts)])).sort_by("bar")
        last = [bars[-1:]]
        yield finished(bars[:-1])
    yield from map(finished, last)


def _threshold_parts(
    trades: _BarTrades, timeline: Timeline, wanted: TimeRange, threshold: Threshold
) -> Iterator[pa.Table]:
    # The first edge is 0, so an odd number of edges has passed in a gap, and an even number in a run.
    edges = np.array([ts for gap in timeline.gaps for ts in (gap.start, gap.end)], np.int64)
    # A gap's missing trades count at its second edge, where the next trade shows their loss.
    lost = [count for gap in timeline.gaps for count in (0, (gap.end in wanted and gap.missing_trades) or 0)]
    lost_by, counter = np.cumsum([0, *lost]), _BarCounter(threshold.amount)
    old = ReplayedTrades(trades.store, trades.market, wanted.start, wanted.end)
    amounts = trades.amounts
    if threshold.measure == "value":
        amounts = Amounts(trades.store, trades.market, wanted, "quote", for_value=True)
    for rows in trades.scan(wanted.start, wanted.end):
        if threshold.measure == "trades":
            measures = [Decimal(1)] * len(rows)
        else:
            measures = to_python(rows["size"]) if amounts is None else amounts.exact_sizes(rows)
        periods = edges.searchsorted(times_of(rows), "right")
        missing = np.diff(lost_by[periods], prepend=lost_by[counter.period])
        numbers, is_full = counter.count(measures, periods.tolist())
        yield trades.as_bars(
            rows,
            np.array(numbers, np.int64),
            ts_open=rows["ts_recv"],
            ts_close=rows["ts_recv"],
            is_full=is_full,
            is_doubtful=(periods % 2 == 1) | (old.among(rows) if trades.replayed else False),
            missing_trades=missing,
        )


class _BarCounter:
    """Numbers the bars. Each starts from nothing: after a full one, and in each new gap or run."""

    def __init__(self, threshold: Decimal) -> None:
        self._threshold, self._total, self._number, self.period = threshold, Decimal(0), 0, 0

    def count(self, measures: Iterable[Decimal], periods: Iterable[int]) -> tuple[list[int], list[bool]]:
        """For each trade, its bar and whether it fills that."""
        numbers, is_full = [], []
        with localcontext(ROUNDING_UP):
            for measure, period in zip(measures, periods, strict=True):
                if period != self.period or self._total >= self._threshold:
                    self._total, self._number, self.period = Decimal(0), self._number + 1, period
                self._total += measure
                numbers.append(self._number)
                is_full.append(self._total >= self._threshold)
        return numbers, is_full


def _fold(parts: pa.Table) -> pa.Table:
    """Arrow has no first or last of decimals, so those are taken by row number."""
    numbered = parts.append_column("row", pa.array(np.arange(len(parts))))
    folds = [(name, fold) for name, fold in _FOLDS.items() if name in parts.column_names]
    bars = numbered.group_by("bar", use_threads=False).aggregate([*folds, ("row", "min"), ("row", "max")])
    columns = {name: bars[f"{name}_{fold}"] for name, fold in folds}
    ends = {"open": parts["open"].take(bars["row_min"]), "close": parts["close"].take(bars["row_max"])}
    return pa.table({"bar": bars["bar"], **ends, **columns})


def _figures(bars: pa.Table) -> dict[str, pa.Array]:
    weights = float_values(bars["base_volume" if "base_volume" in bars.column_names else "volume"])
    return {
        **{name: bars[name] for name in ("open", "high", "low", "close")},
        **{name: bars[name].fill_null(pa.scalar(0, bars[name].type)) for name in _VOLUMES},
        "vwap": nulls_for_nan(float_values(bars["turnover"]) / np.where(weights > 0, weights, np.nan)),
        "trade_count": bars["trade_count"].fill_null(0),
    }


def _trust(
    timeline: Timeline, opens: Integers, every: int, covered: TimeRange, doubtful: Mask
) -> dict[str, pa.Array]:
    """Trades that are known to be missing count in the bar in which the next trade showed their loss."""
    complete, missing = np.zeros(len(opens), bool), np.zeros(len(opens), np.int64)
    for run in timeline.runs(covered.start, covered.end):
        complete[opens.searchsorted(run.start) : opens.searchsorted(run.end - every, "right")] = True
    complete &= ~doubtful
    for gap in timeline.gaps:
        if gap.missing_trades and gap.end in covered:
            bar = opens.searchsorted(gap.end, "right") - 1
            missing[bar] += gap.missing_trades
            complete[bar] = False
    return {"complete": pa.array(complete), "missing_trades": pa.array(missing)}
