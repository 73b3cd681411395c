"""What a chart needs of one row group, and a cache of that.

A digest has a few points for each column, and each point carries its own time. So the digests of many row
groups add up to one chart, and one that was made for narrow columns serves wider ones too.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import field
from numpy.typing import NDArray

from booktape.tape.latency import delays
from booktape.tape.tables.sampler import Sampler
from booktape.tape.tables.stretches import GAP, TRUSTED, BookDepth, Stretch
from booktape.tape.trades import DoubledAggregates, ReplayedTrades
from booktape.web.charts.axes import TimeAxis
from booktape_book.channels import BOOK, QUOTES, TRADES
from booktape_book.ranges import TimeRange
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


class Digest(TimeRange, frozen=True):
    step: int
    """The length of the columns that it was made for."""
    books: dict[int, BookDepth] = field(default_factory=dict)
    """By instant: the first trusted one of each column."""
    points: dict[str, list[Points]] = field(default_factory=dict)
    """`bid`, `ask`, `spread`, `latency` in milliseconds, `messages` and `trades`."""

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


class DigestReader:
    """Of one market and axis. `timeline` is that of `channel`, the market's main one."""

    def __init__(self, store: Store, market: str, channel: str, timeline: Timeline, axis: TimeAxis) -> None:
        self._store, self._market, self._channel = store, market, channel
        self._timeline, self._axis = timeline, axis
        self.runs = timeline.runs(axis.start, axis.end)
        self._replayed: ReplayedTrades | None = None

    def messages(self, table: str, part: TimeRange) -> Digest:
        """The books, best prices and latency of the main channel."""
        digest = Digest(part.start, part.end, self._axis.step)
        if self._channel in (BOOK.name, QUOTES.name):
            sampler = Sampler(self._store, self._market, source="book" if table == BOOK.table else "quotes")
            for stretch in sampler.stretches(part, self._timeline):
                if stretch.status != GAP:
                    self._add_stretch(digest, stretch)
        for rows in self._store.scan(table, self._market, part.start, part.end, ["ts_event", "ts_original"]):
            times, lengths = delays(rows)
            is_trusted = within(times, self.runs)
            self._add_values(digest, "latency", times[is_trusted], lengths[is_trusted] / MILLISECOND)
        return digest

    def trades(self, part: TimeRange) -> Digest:
        """Each fill once, without those made off the book, and the old ones that a venue replays."""
        digest, scope = Digest(part.start, part.end, self._axis.step), (self._store, self._market)
        self._replayed = self._replayed or ReplayedTrades(*scope, self._axis.start, self._axis.end)
        doubled = DoubledAggregates(*scope, part.start, part.end)
        columns = ["ts_event", "side", "price", "size", "type"]
        for rows in self._store.scan(TRADES.table, self._market, part.start, part.end, columns):
            is_off_book = pc.equal(rows["type"], "off-book").to_numpy()
            rows = rows.filter(pa.array(~(is_off_book | doubled.among(rows) | self._replayed.among(rows))))
            prices, sizes = float_values(rows["price"]), float_values(rows["size"])
            points = _single_points(TRADE_TOTALS, times_of(rows), prices)
            points["side"] = pc.index_in(rows["side"], pa.array(SIDES)).fill_null(len(SIDES) - 1)
            points["size"], points["turnover"] = sizes, prices * sizes
            digest.points.setdefault("trades", []).append(combine_trades(points[sizes > 0], self._axis))
        return digest

    def _add_stretch(self, digest: Digest, stretch: Stretch) -> None:
        edges, arrivals = self._axis.edges, stretch.arrivals()
        starts = edges[slice(*edges.searchsorted([stretch.start, stretch.end]))]
        if self._channel == BOOK.name:
            # A column that starts in a gap shows the book that ends the gap.
            opens = self._timeline.trusted_since(stretch.start) == stretch.start
            taken = next(reversed(digest.books), -1) >= edges[self._axis.column(np.array([stretch.start]))[0]]
            instants = np.union1d(starts, [stretch.start]) if opens and not taken else starts
            if len(instants):
                digest.books.update(zip(instants.tolist(), stretch.depths(instants, LEVELS), strict=True))
        self._add_values(digest, "messages", arrivals, np.zeros(len(arrivals)))
        if stretch.status == TRUSTED:
            # With the columns' starts, so that a quiet market has its prices too.
            times = np.union1d(arrivals, np.append(stretch.start, starts))
            bids, _, asks, _ = stretch.levels(times, 1, False, False)
            bid, ask = float_values(bids), float_values(asks)
            for name, values in (("bid", bid), ("ask", ask), ("spread", ask - bid)):
                self._add_values(digest, name, times, values)

    def _add_values(self, digest: Digest, name: str, times: Integers, values: Floats) -> None:
        points = _single_points(VALUES, times, values)
        points["median"] = values
        digest.points.setdefault(name, []).append(combine_values(points[~np.isnan(values)], self._axis))


def _single_points(kind: np.dtype[Any], times: Integers, values: Floats) -> Points:
    points = np.empty(len(times), kind)
    points["ts"], points["count"], points["low"], points["high"] = times, 1, values, values
    return points


class DigestCache:
    """It drops those that were used longest ago, to stay under `limit` bytes. Threads may share it."""

    def __init__(self, limit: int) -> None:
        self._limit, self._size, self._lock = limit, 0, threading.Lock()
        self._held: OrderedDict[Hashable, tuple[Digest, Hashable, Sequence[TimeRange], int]] = OrderedDict()

    def get(self, key: Hashable, version: Hashable) -> tuple[Digest, Sequence[TimeRange]] | None:
        """The digest, and the runs that were trusted when it was made."""
        with self._lock:
            if (found := self._held.get(key)) is None or found[1] != version:
                return None
            self._held.move_to_end(key)
            return found[0], found[2]

    def put(self, key: Hashable, version: Hashable, digest: Digest, runs: Sequence[TimeRange]) -> None:
        size = digest.size()
        with self._lock:
            if key in self._held:
                self._size -= self._held.pop(key)[-1]
            self._held[key] = digest, version, runs, size
            self._size += size
            while self._size > self._limit:
                self._size -= self._held.popitem(last=False)[1][-1]
