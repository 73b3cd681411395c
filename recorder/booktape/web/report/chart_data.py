"""Reads what one market's charts show.

After its first few row groups, a table is read from one row group per column, so a month of a busy market
takes about as long as a day.
"""

from collections.abc import Callable, Iterator
from decimal import Decimal
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Struct, structs

from booktape.tape.book_stream import BOOK_COLUMNS, BookBatch, book_stream
from booktape.tape.latency import delays
from booktape.web.report.axes import Floats, TimeAxis
from booktape_book.channels import BOOK, TRADES
from booktape_book.events import Reason
from booktape_book.times import MILLISECOND
from booktape_storage.reading.arrays import Integers, times_of, to_floats, values_at
from booktape_storage.reading.coverage import Coverage, measure
from booktape_storage.reading.level_index import ASK, BID, NO_ROW
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import NOT_BUILT, NOT_RECORDED, Timeline, read_timeline

LEVELS = 4000
"""The most of a side that the heatmap keeps for a column."""
READ_WHOLE = 8
"""Row groups that are read even if they share a column."""


class SideDepth(Struct, frozen=True):
    """Best first."""

    prices: Floats
    sizes: Floats
    known_to: float | None
    """Beyond this price, levels may be missing."""


class TradeTotal(Struct, frozen=True):
    """One side's trades in one column, at their average price."""

    column: int
    side: str | None
    price: float
    size: float


class ColumnQuantiles:
    """Each column's least, median and greatest, or NaN. Values must be added in the order of their times."""

    def __init__(self, axis: TimeAxis) -> None:
        self._axis, self._column = axis, -1
        self._values: Floats = np.empty(0)
        self.low, self.median, self.high = np.full((3, axis.columns), np.nan)

    def __bool__(self) -> bool:
        return self._column >= 0

    def add(self, times: Integers, values: Floats) -> None:
        known = ~np.isnan(values)
        columns, firsts = np.unique(self._axis.column(times[known]), return_index=True)
        for column, part in zip(columns.tolist(), np.split(values[known], firsts)[1:], strict=True):
            held = np.sort(np.concatenate([self._values, part]) if column == self._column else part)
            self._column, self._values = column, held
            self.low[column], self.median[column], self.high[column] = held[[0, (len(held) - 1) // 2, -1]]


class ChartData:
    def __init__(self, axis: TimeAxis, trade_coverage: Coverage | None) -> None:
        self.axis, self.trade_coverage = axis, trade_coverage
        self.books: dict[int, tuple[SideDepth, SideDepth]] = {}
        """By column: the bids and asks at its start, if the book was trusted then."""
        self.trades: list[TradeTotal] = []
        self.spread = ColumnQuantiles(axis)
        self.latency = ColumnQuantiles(axis)
        """In milliseconds."""
        self.sampled = False
        """Some messages were passed over."""


def read_chart_data(store: Store, coverage: Coverage, advance: Callable[[float], None]) -> ChartData:
    """The amounts given to `advance` add up to 1."""
    market, axis = coverage.market, TimeAxis(coverage.start, coverage.end, tuple(coverage.breaks))
    has_both = coverage.table == BOOK.table and store.dates(TRADES.table, market)
    data = ChartData(axis, _trade_coverage(store, coverage) if has_both else None)
    timeline, done = read_timeline(store, market, coverage.channel, coverage.start, coverage.end), 0.0
    for batch in _batches(store, market, timeline, data) if coverage.table == BOOK.table else ():
        _add_books(batch, data)
        advance((reached := 0.8 * axis.position(batch.end)) - done)
        done = reached
    for rows in _rows(store, market, TRADES.table, ["side", "price", "size", "type"], data):
        _add_trades(rows, data)
    bounds = np.ravel([(run.start, run.end) for run in timeline.runs(coverage.start, coverage.end)])
    for rows in _rows(store, market, coverage.table, ["ts_event", "ts_original"], data):
        times, late = delays(rows)
        is_trusted = bounds.searchsorted(times, "right") % 2 == 1
        data.latency.add(times[is_trusted], late[is_trusted] / MILLISECOND)
    advance(1 - done)
    return data


def _trade_coverage(store: Store, book: Coverage) -> Coverage:
    """Over the time of the book. The wait for a recording's first trade, and after its last, is no gap."""
    timeline = read_timeline(store, book.market, TRADES.name, book.start, book.end)
    trades = measure(book.market, TRADES.name, timeline, book, book.breaks)
    start, end, gaps = trades.start, trades.end, list(trades.gaps)
    if gaps and gaps[0].reason == NOT_RECORDED:
        start = gaps.pop(0).end
    if gaps and gaps[-1].end == end and gaps[-1].reason in (NOT_BUILT, Reason.SHUTDOWN, Reason.END_OF_IMPORT):
        end = gaps.pop().start
    return structs.replace(trades, start=start, end=end, gaps=gaps)


def _batches(store: Store, market: str, timeline: Timeline, data: ChartData) -> Iterator[BookBatch]:
    """They include the start of every column at which the book is trusted."""
    axis, ts, groups = data.axis, data.axis.start, 0
    while ts < axis.end:
        stream = book_stream(store, market, ts, axis.end, timeline=timeline, columns=BOOK_COLUMNS)
        book_columns, ts, due = None, axis.end, 0
        for batch in (part for part in stream if isinstance(part, BookBatch)):
            if batch.book_columns is not book_columns:
                book_columns, due, groups = batch.book_columns, axis.next_edge(batch.start), groups + 1
            yield batch
            may_skip = groups > READ_WHOLE and book_columns.times[-1] <= batch.end
            if may_skip and _passes_over(store, market, BOOK.table, batch.end, due):
                data.sampled, ts = True, due
                break


def _rows(store: Store, market: str, table: str, columns: list[str], data: ChartData) -> Iterator[pa.Table]:
    axis, ts, groups = data.axis, data.axis.start, 0
    while ts < axis.end:
        scan, ts = store.scan(table, market, ts, axis.end, columns), axis.end
        for rows in scan:
            yield rows
            (first, last), groups = times_of(rows)[[0, -1]].tolist(), groups + 1
            due = axis.next_edge(first)
            if groups > READ_WHOLE and _passes_over(store, market, table, last + 1, due):
                data.sampled, ts = True, due
                break


def _passes_over(store: Store, market: str, table: str, reached: int, due: int) -> bool:
    """Whether going on from `due` saves reading a row group."""
    return reached < due and any(reached < g.last < due for _, g in store.groups(table, market, reached, due))


def _add_books(batch: BookBatch, data: ChartData) -> None:
    book_columns, edges = batch.book_columns, data.axis.edges
    first, last = edges.searchsorted([batch.start, batch.end]).tolist()
    books = [
        [rows[:LEVELS].copy() for rows in book_columns.index.all_rows(book_columns.message_at(ts))]
        for ts in edges[first:last]
    ]
    # With the columns' starts, so that a quiet market has its spread too.
    times = np.union1d(book_columns.times[batch.messages()], [batch.start, *edges[first:last]])
    best = book_columns.index.top_rows(book_columns.times.searchsorted(times, "right") - 1, 1)[:, :, 0]
    prices, sizes = _floats_of(book_columns.rows, [best[best != NO_ROW], *chain.from_iterable(books)])

    def side_of(rows: Integers, bound: Decimal | None, nearer: Callable[[list[float]], float]) -> SideDepth:
        limits = [] if bound is None else [float(bound)]
        if len(rows) == min(batch.row.depth or LEVELS, LEVELS):
            limits.append(prices[rows[-1]])
        return SideDepth(prices[rows], sizes[rows], nearer(limits) if limits else None)

    for column, (bids, asks) in enumerate(books, first):
        data.books[column] = (
            side_of(bids, batch.row.known_min_bid, max),
            side_of(asks, batch.row.known_max_ask, min),
        )
    if not batch.partial:
        touch = np.where(best == NO_ROW, np.nan, prices[best])
        data.spread.add(times, touch[ASK] - touch[BID])


def _floats_of(levels: pa.Table, wanted: list[Integers]) -> tuple[Floats, Floats]:
    """Prices and sizes by row. Converting is slow, so only the wanted rows are filled in."""
    is_wanted = np.zeros(len(levels), bool)
    for rows in wanted:
        is_wanted[rows] = True
    prices, sizes = np.zeros((2, len(levels)))
    if len(rows := np.flatnonzero(is_wanted)):
        prices[rows], sizes[rows] = (
            to_floats(values_at(levels[name], rows)).to_numpy() for name in ("price", "size")
        )
    return prices, sizes


def _add_trades(rows: pa.Table, data: ChartData) -> None:
    rows = rows.filter(pc.not_equal(rows["type"], "off-book"))
    if not len(rows):
        return
    size = to_floats(rows["size"])
    columns = {
        "column": data.axis.column(times_of(rows)),
        "side": rows["side"],
        "size": size,
        "turnover": pc.multiply(to_floats(rows["price"]), size),
    }
    sums = pa.table(columns).group_by(["column", "side"], use_threads=False)
    for row in sums.aggregate([("size", "sum"), ("turnover", "sum")]).to_pylist():
        if size_sum := row["size_sum"]:
            data.trades.append(
                TradeTotal(row["column"], row["side"], row["turnover_sum"] / size_sum, size_sum)
            )
