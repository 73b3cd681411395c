"""Reads what one market's charts show, from a summary of each row group.

Where the range has many row groups, only one is read for each column. So a month of a busy market takes
about as long as a day.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from msgspec import Struct, structs

from booktape.tape.tables.stretches import BookDepth
from booktape.web.charts.axes import TimeAxis
from booktape.web.charts.summaries import (
    SIDES,
    TRADE_TOTALS,
    VALUES,
    MessageReader,
    Points,
    RowGroupRange,
    RowGroupSummary,
    SummaryCache,
    TradeReader,
    combine_trades,
    combine_values,
)
from booktape_book.ranges import TimeRange
from booktape_storage.reading.arrays import Integers
from booktape_storage.reading.coverage import Coverage
from booktape_storage.reading.file_ranges import FileRange
from booktape_storage.reading.store import Store, require_files
from booktape_storage.reading.trust import Timeline

MESSAGES_READ_WHOLE, TRADES_READ_WHOLE = 512, 4096
"""Up to this many row groups, all are read. Trades are quicker, and a sample understates their volume."""


class TradeTotal(Struct, frozen=True):
    """One side's trades in one column. `price` is their average."""

    column: int
    side: str | None
    price: float
    low: float
    high: float
    size: float
    count: int


class ColumnQuantiles:
    """For each column, the number of its values, and their least, median and greatest, or NaN."""

    def __init__(self, points: Points, axis: TimeAxis, absent: Integers) -> None:
        """At the `absent` times there was no value, so the one before does not stand."""
        points, self._absent = combine_values(points, axis), absent
        self._firsts = points["ts"]
        self.columns = axis.column(self._firsts)
        """Those that have values."""
        self.count = np.zeros(axis.columns, np.int64)
        self.low, self.median, self.high = np.full((3, axis.columns), np.nan)
        for name in ("count", "low", "median", "high"):
            getattr(self, name)[self.columns] = points[name]

    def __bool__(self) -> bool:
        return bool(len(self.columns))

    def runs(self, breaks: Sequence[TimeRange]) -> list[Integers]:
        """The columns that have values, split so that no line joins two across a break or an absence."""
        ends = np.append(np.array([span.start for span in breaks], np.int64), self._absent)
        cuts = np.unique(self._firsts.searchsorted(ends, "right"))
        return [run for run in np.split(self.columns, cuts) if len(run)]

    def scale(self) -> tuple[float, float]:
        """The values to show. One spike must not flatten the rest, so it may run off the chart."""
        low, high = self.low[self.columns], self.high[self.columns]
        floor = min(float(np.quantile(low, 0.02)), 0)
        whole = float(high.max()) - floor
        reach = min(whole, 2 * (float(np.quantile(high, 0.98)) - floor)) or whole or 1
        return floor - reach * (0.15 if floor else 0), floor + reach * 1.15


class ChartData:
    def __init__(
        self,
        axis: TimeAxis,
        runs: Sequence[TimeRange],
        summaries: Sequence[RowGroupSummary],
        sampled: set[str],
        unread: int,
    ) -> None:
        def points(name: str, kind: np.dtype[np.void] = VALUES) -> Points:
            parts = [part for summary in summaries for part in summary.points.get(name, ())]
            # As bytes, since NumPy would compare the fields of each part with those of the first.
            found = np.frombuffer(b"".join([part.tobytes() for part in parts]), kind)
            return found[(found["ts"] >= axis.start) & (found["ts"] < axis.end)]

        self.axis = axis
        self.sampled = sampled
        """The tables of which some rows are passed over."""
        self.unread = unread
        """The row groups that are yet to be read, because time ran out."""
        self.books = _books_by_column(axis, runs, summaries)
        """By column: the book at its first trusted instant. Until that is read, the last one before it."""
        self.bid, self.ask, self.spread, self.messages, self.latency = (
            ColumnQuantiles(points(name), axis, points(f"no {name}")["ts"])
            for name in ("bid", "ask", "spread", "messages", "latency")
        )
        totals = combine_trades(points("trades", TRADE_TOTALS), axis)
        self.trades = [
            TradeTotal(column, SIDES[side], min(max(turnover / size, low), high), low, high, size, count)
            for column, (_, count, low, high, side, size, turnover) in zip(
                axis.column(totals["ts"]).tolist(), totals.tolist(), strict=True
            )
        ]


class _Unread(NamedTuple):
    priority: float
    reader: MessageReader | TradeReader
    piece: RowGroupRange


def read_chart_data(
    store: Store,
    timeline: Timeline,
    coverage: Coverage,
    axis: TimeAxis,
    may_read: Callable[[float], bool],
    cache: SummaryCache | None = None,
) -> ChartData:
    """`may_read` is asked before each row group, and told what share of the work that is.

    Row groups are taken from all over the range, ever closer together. So a read that stops early gives a
    coarser chart of the whole range, and with the same `cache` the next one goes on from there.
    """
    market, cache = coverage.market, cache or SummaryCache(0)
    messages = MessageReader(store, market, coverage.channel, timeline, axis)
    plans: list[tuple[MessageReader | TradeReader, int, Integers]] = [
        (messages, MESSAGES_READ_WHOLE, _first_trusted(axis, messages.runs)),
        (TradeReader(store, market, axis), TRADES_READ_WHOLE, axis.edges[:-1]),
    ]
    summaries: dict[Hashable, RowGroupSummary] = {}
    tasks, sampled = [], set()
    for reader, most, instants in plans:
        if store.dates(reader.table, market) or reader.runs:
            require_files(store, reader.table, market, axis.start, axis.end)
        pieces, is_whole = _choose_pieces(store, reader.table, market, axis, most, instants)
        if not is_whole:
            sampled.add(reader.table)
        for priority, piece in zip(_priorities(len(pieces)), pieces, strict=True):
            # Where trades are the main channel, both readers read them.
            piece = structs.replace(piece, key=(type(reader), piece.key))
            if (known := cache.get(piece.key)) and known.is_current(piece, reader.runs):
                summaries[piece.key] = known  # If it is too coarse, it stands in until the piece is read.
                if known.is_enough(piece, axis.step):
                    continue
            tasks.append(_Unread(priority, reader, piece))

    unread = len(tasks)
    for _, reader, piece in sorted(tasks, key=lambda task: task.priority):
        if not may_read(1 / len(tasks)):
            break
        summaries[piece.key] = reader.read(piece, cache.get(piece.key))
        cache.put(summaries[piece.key])
        unread -= 1
    return ChartData(axis, messages.runs, list(summaries.values()), sampled, unread)


def _first_trusted(axis: TimeAxis, runs: Sequence[TimeRange]) -> Integers:
    """The first trusted instant of each column that has one."""
    bounds = np.array([(run.start, run.end) for run in runs], np.int64).reshape(-1, 2)
    following = bounds[:, 1].searchsorted(axis.edges[:-1], "right")
    columns = np.flatnonzero(following < len(bounds))
    instants: Integers = np.maximum(bounds[following[columns], 0], axis.edges[columns])
    return instants[instants < axis.edges[columns + 1]]


def _choose_pieces(
    store: Store, table: str, market: str, axis: TimeAxis, most: int, instants: Integers
) -> tuple[list[RowGroupRange], bool]:
    """The row groups to read, and whether that is all of them.

    If there are more than `most`, only those that hold one of the `instants` are read.
    """

    def has_instant(part: TimeRange) -> bool:
        return bool(instants.searchsorted(part.start) < instants.searchsorted(part.end))

    files = list(_files(store, table, market, axis))
    opened = files if len(files) <= most else list(filter(has_instant, files))
    pieces = [piece for file_range in opened for piece in _pieces(file_range)]
    chosen = pieces if max(len(files), len(pieces)) <= most else list(filter(has_instant, pieces))
    return chosen, len(opened) == len(files) and len(chosen) == len(pieces)


def _files(store: Store, table: str, market: str, bounds: TimeRange) -> Iterator[FileRange]:
    """Each reaches up to the next, since its last book stands until then."""
    found = list(islice(store.file_ranges_back_from(table, market, bounds.start), 1))
    later = store.file_ranges_from(table, market, bounds.start, bounds.end)
    found += (file_range for file_range in later if file_range.start > bounds.start)
    for file_range, end in zip(found, [*(each.start for each in found[1:]), bounds.end], strict=False):
        yield structs.replace(file_range, end=end).clip(bounds)


def _pieces(file_range: FileRange) -> Iterator[RowGroupRange]:
    file, groups = file_range.file, file_range.file.groups()
    # A checkpoint shares its instant with the last message of the row group before.
    cuts = [0, *(max(before.last + 1, after.first) for before, after in pairwise(groups)), file_range.end]
    for group, (start, end) in zip(groups, pairwise(cuts), strict=False):
        piece = RowGroupRange(start, end, (str(file), file.modified, group.first, group.index), group.last)
        if (piece := piece.clip(file_range)).length:
            yield piece


def _priorities(count: int) -> list[float]:
    """Sorted by these, items come first from the start, then the middle, then the quarters, and so on."""
    return [int(f"{number:032b}"[::-1], 2) / 2**32 for number in range(count)]


def _books_by_column(
    axis: TimeAxis, runs: Sequence[TimeRange], summaries: Sequence[RowGroupSummary]
) -> dict[int, BookDepth]:
    books = {ts: book for summary in summaries for ts, book in summary.books.items()}
    times, instants = np.array([-1, *sorted(books)], np.int64), _first_trusted(axis, runs)
    latest = times[times.searchsorted(instants, "right") - 1]
    starts = np.array([run.start for run in runs], np.int64)
    in_same_run = latest >= starts[starts.searchsorted(instants, "right") - 1]
    columns = axis.column(instants[in_same_run]).tolist()
    return {column: books[ts] for column, ts in zip(columns, latest[in_same_run].tolist(), strict=True)}
