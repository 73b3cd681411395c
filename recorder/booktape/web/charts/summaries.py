"""What a chart needs of one row group, and a cache of that.

A summary has a few points for each column, and each point carries its own time. So the summaries of many
row groups add up to one chart, and one that was made for narrow columns serves wider ones too.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Struct, field
from numpy.typing import NDArray

from booktape.tape.latency import delays
from booktape.tape.tables.sampler import Sampler
from booktape.tape.tables.stretches import GAP, TRUSTED, BookDepth, Stretch
from booktape.tape.trades import ReplayedTrades, counted_in_volume, scan_each_fill_once
from booktape.web.charts.axes import TimeAxis
from booktape_book.channels import BOOK, CHANNELS, QUOTES, TRADES
from booktape_book.ranges import TimeRange, intersection
from booktape_book.times import MILLISECOND
from booktape_storage.reading.arrays import Floats, Integers, float_values, times_of, within
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import Timeline

LEVELS = 4000
"""The most of a side that the heatmap keeps for a column."""
SIDES = ("buy", "sell", None)

Points: TypeAlias = NDArray[Any]
"""Of VALUES or of TRADE_TOTALS. Each point stands for `count` values or trades, from its time on."""
_POINT = [("ts", "i8"), ("count", "i8"), ("low", "f8"), ("high", "f8")]
VALUES = np.dtype([*_POINT, ("median", "f8")])
TRADE_TOTALS = np.dtype([*_POINT, ("side", "i8"), ("size", "f8"), ("turnover", "f8")])
"""`side` is a place in SIDES."""


class RowGroupRange(TimeRange, frozen=True):
    """The time for which one row group supplies a table, as far as it is in view."""

    key: Hashable
    """Names the row group. One that is being recorded keeps its key while it grows."""
    last: int
    """The time of its last row."""


class RowGroupSummary(Struct, frozen=True):
    piece: RowGroupRange
    step: int
    """The length of the columns that it was made for."""
    runs: Sequence[TimeRange]
    """The time that was trusted when it was made. It is empty for trades, which are drawn regardless."""
    books: dict[int, BookDepth] = field(default_factory=dict)
    """By instant: the first trusted one of each column."""
    points: dict[str, list[Points]] = field(default_factory=dict)
    """`bid`, `ask`, `spread`, `latency` in milliseconds, `messages` and `trades`.

    Under `no bid` and the like are the times at which a side was empty.
    """

    def is_current(self, piece: RowGroupRange, runs: Sequence[TimeRange]) -> bool:
        """Whether it has some of that piece, and neither the rows nor their trust have changed."""
        shared = piece.clip(self.piece)
        is_trusted_alike = intersection(self.runs, shared) == intersection(runs, shared)
        return bool(shared.length) and piece.last == self.piece.last and is_trusted_alike

    def is_enough(self, piece: RowGroupRange, step: int) -> bool:
        return self.step <= step and piece.clip(self.piece) == piece

    def size(self) -> int:
        """In bytes, roughly."""
        sides = {id(side): side for book in self.books.values() for side in book}.values()
        arrays = [array for side in sides for array in (side.prices, side.sizes)]
        arrays += (points for found in self.points.values() for points in found)
        return 1000 + 100 * len(self.books) + sum(200 + array.nbytes for array in arrays)


def combine_values(points: Points, axis: TimeAxis) -> Points:
    """One for each column. Where points stand for several values, the median is that of their medians."""
    columns = axis.column(points["ts"])
    order = np.lexsort((points["median"], columns))
    combined, firsts = _combine(points := points[order], columns[order])
    counted = points["count"].cumsum()
    middles = (counted - points["count"])[firsts] + (combined["count"] + 1) // 2
    combined["median"] = points["median"][counted.searchsorted(middles)]
    return combined


def combine_trades(points: Points, axis: TimeAxis) -> Points:
    """One for each column and side."""
    keys = axis.column(points["ts"]) * len(SIDES) + points["side"]
    order = keys.argsort(kind="stable")
    combined, firsts = _combine(points := points[order], keys[order])
    for name in ("size", "turnover"):
        combined[name] = np.add.reduceat(points[name], firsts)
    return combined


def _combine(points: Points, keys: Integers) -> tuple[Points, Integers]:
    """A point for each run of equal keys, and where the runs start."""
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    combined = points[firsts]
    for name, combine in (("ts", np.minimum), ("count", np.add), ("low", np.minimum), ("high", np.maximum)):
        combined[name] = combine.reduceat(points[name], firsts)
    return combined, firsts


class MessageReader:
    """Summarizes the books, best prices and latency of a market's main channel."""

    def __init__(self, store: Store, market: str, channel: str, timeline: Timeline, axis: TimeAxis) -> None:
        self._store, self._market, self._timeline, self._axis = store, market, timeline, axis
        self.table, self.runs = CHANNELS[channel].table, timeline.runs(axis.start, axis.end)

    def read(self, piece: RowGroupRange, earlier: RowGroupSummary | None) -> RowGroupSummary:
        """It reuses the books of an `earlier` summary of the row group, where they are still trusted."""
        summary = RowGroupSummary(piece, self._axis.step, intersection(self.runs, piece))
        if self.table in (BOOK.table, QUOTES.table):
            sampler = Sampler(
                self._store, self._market, source="book" if self.table == BOOK.table else "quotes"
            )
            for stretch in sampler.stretches(piece, self._timeline):
                if stretch.status != GAP:
                    self._add_stretch(summary, stretch, earlier.books if earlier else {})
        columns = ["ts_event", "ts_original"]
        for rows in self._store.scan(self.table, self._market, piece.start, piece.end, columns):
            times, lengths = delays(rows)
            is_trusted = within(times, summary.runs)
            self._add_values(summary, "latency", times[is_trusted], lengths[is_trusted] / MILLISECOND)
        return summary

    def _add_stretch(self, summary: RowGroupSummary, stretch: Stretch, known: dict[int, BookDepth]) -> None:
        edges, arrivals = self._axis.edges, stretch.arrivals()
        starts = edges[slice(*edges.searchsorted([stretch.start, stretch.end]))]
        if self.table == BOOK.table:
            instants = self._instants(summary, stretch, starts)
            new = [ts for ts in instants if ts not in known]
            made = dict(zip(new, stretch.depths(np.array(new), LEVELS), strict=True)) if new else {}
            summary.books.update((ts, made.get(ts) or known[ts]) for ts in instants)
        self._add_values(summary, "messages", arrivals, np.zeros(len(arrivals)))
        if stretch.status == TRUSTED:
            # With the columns' starts, so that a quiet market has its prices too.
            times = np.union1d(arrivals, np.append(stretch.start, starts))
            bids, _, asks, _ = stretch.levels(times, 1, False, False)
            bid, ask = float_values(bids), float_values(asks)
            for name, values in (("bid", bid), ("ask", ask), ("spread", ask - bid)):
                self._add_values(summary, name, times, values)

    def _instants(self, summary: RowGroupSummary, stretch: Stretch, starts: Integers) -> list[int]:
        """The columns' starts. A column that starts in a gap shows the book that ends the gap."""
        ends_gap = self._timeline.trusted_since(stretch.start) == stretch.start
        column_start = self._axis.edges[self._axis.column(np.array([stretch.start]))[0]]
        has_book = next(reversed(summary.books), -1) >= column_start
        return sorted({*starts.tolist(), *([stretch.start] if ends_gap and not has_book else [])})

    def _add_values(self, summary: RowGroupSummary, name: str, times: Integers, values: Floats) -> None:
        points = _single_points(VALUES, times, values)
        points["median"], is_absent = values, np.isnan(values)
        summary.points.setdefault(name, []).append(combine_values(points[~is_absent], self._axis))
        if is_absent.any():
            self._add_values(summary, f"no {name}", times[is_absent], np.zeros(is_absent.sum()))


class TradeReader:
    """Summarizes trades. It counts each fill once, and leaves out off-book and replayed trades."""

    table = TRADES.table
    runs: Sequence[TimeRange] = ()

    def __init__(self, store: Store, market: str, axis: TimeAxis) -> None:
        self._store, self._market, self._axis = store, market, axis

    @cached_property
    def _replayed(self) -> ReplayedTrades:
        return ReplayedTrades(self._store, self._market, self._axis.start, self._axis.end)

    def read(self, piece: RowGroupRange, earlier: RowGroupSummary | None) -> RowGroupSummary:
        summary = RowGroupSummary(piece, self._axis.step, self.runs)
        for trades in scan_each_fill_once(self._store, self._market, piece.start, piece.end):
            rows = counted_in_volume(self._replayed.left_out_of(trades), off_book=False)
            prices, sizes = float_values(rows["price"]), float_values(rows["size"])
            points = _single_points(TRADE_TOTALS, times_of(rows), prices)
            points["side"] = pc.index_in(rows["side"], pa.array(SIDES)).fill_null(len(SIDES) - 1)
            points["size"], points["turnover"] = sizes, prices * sizes
            summary.points.setdefault("trades", []).append(combine_trades(points, self._axis))
        return summary


def _single_points(kind: np.dtype[Any], times: Integers, values: Floats) -> Points:
    points = np.empty(len(times), kind)
    points["ts"], points["count"], points["low"], points["high"] = times, 1, values, values
    return points


class SummaryCache:
    """It drops those that were used longest ago, to stay under `limit` bytes. Threads may share it."""

    def __init__(self, limit: int) -> None:
        self._limit, self._size, self._lock = limit, 0, threading.Lock()
        self._held: OrderedDict[Hashable, tuple[RowGroupSummary, int]] = OrderedDict()

    def get(self, key: Hashable) -> RowGroupSummary | None:
        with self._lock:
            if key not in self._held:
                return None
            self._held.move_to_end(key)
            return self._held[key][0]

    def put(self, summary: RowGroupSummary) -> None:
        key, size = summary.piece.key, summary.size()
        with self._lock:
            if key in self._held:
                self._size -= self._held.pop(key)[1]
            self._held[key] = summary, size
            self._size += size
            while self._size > self._limit:
                _, (_, freed) = self._held.popitem(last=False)
                self._size -= freed
