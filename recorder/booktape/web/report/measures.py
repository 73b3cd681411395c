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
from msgspec import Struct

from booktape.tape.book_stream import BOOK_COLUMNS, Stretch, book_stream
from booktape.tape.coverage import delays
from booktape.tape.level_index import ASK, BID, NO_ROW, Integers
from booktape.web.report.axes import Floats, TimeAxis
from booktape.web.report.lanes import Lane, read_trades_lane
from booktape_book.channels import BOOK, TRADES
from booktape_book.times import MILLISECOND
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import stamps
from booktape_storage.reading.trust import Timeline, read_timeline
from booktape_storage.reading.values import to_floats

LEVELS = 4000
"""The most of a side that the heatmap keeps for a column."""
READ_WHOLE = 8
"""Row groups that are read even if they share a column."""


class Side(Struct, frozen=True):
    """Best first."""

    prices: Floats
    sizes: Floats
    known_to: float | None
    """Beyond this price, levels may be missing."""


class Trades(Struct, frozen=True):
    """One side's trades in one column, at their average price."""

    column: int
    side: str | None
    price: float
    size: float


class Series:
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


class Measures:
    def __init__(self, axis: TimeAxis, trade_lane: Lane | None) -> None:
        self.axis, self.trade_lane = axis, trade_lane
        self.books: dict[int, tuple[Side, Side]] = {}
        """By column: the bids and asks at its start, if the book was trusted then."""
        self.trades: list[Trades] = []
        self.spread = Series(axis)
        self.latency = Series(axis)
        """In milliseconds."""
        self.sampled = False
        """Some messages were passed over."""


def measure(store: Store, lane: Lane, advance: Callable[[float], None]) -> Measures:
    """The amounts given to `advance` add up to 1."""
    market, axis = lane.market, TimeAxis(lane.start, lane.end)
    has_both = lane.table == BOOK.table and store.dates(TRADES.table, market)
    found = Measures(axis, read_trades_lane(store, lane) if has_both else None)
    timeline, done = read_timeline(store, market, lane.channel, lane.start, lane.end), 0.0
    for stretch in _stretches(store, market, timeline, found) if lane.table == BOOK.table else ():
        _add_books(stretch, found)
        advance((reached := 0.8 * axis.share(stretch.span.end)) - done)
        done = reached
    for rows in _rows(store, market, TRADES.table, ["side", "price", "size", "type"], found):
        _add_trades(rows, found)
    bounds = np.ravel(timeline.runs(lane.start, lane.end))
    for rows in _rows(store, market, lane.table, ["ts_event", "ts_original"], found):
        times, late = delays(rows)
        is_trusted = bounds.searchsorted(times, "right") % 2 == 1
        found.latency.add(times[is_trusted], late[is_trusted] / MILLISECOND)
    advance(1 - done)
    return found


def _stretches(store: Store, market: str, timeline: Timeline, found: Measures) -> Iterator[Stretch]:
    """They include the start of every column at which the book is trusted."""
    axis, ts, groups = found.axis, found.axis.start, 0
    while ts < axis.end:
        stream = book_stream(store, market, ts, axis.end, timeline=timeline, columns=BOOK_COLUMNS)
        history, ts, due = None, axis.end, 0
        for stretch in (part for part in stream if isinstance(part, Stretch)):
            if stretch.history is not history:
                history, due, groups = stretch.history, axis.next_edge(stretch.span.start), groups + 1
            yield stretch
            may_skip = groups > READ_WHOLE and history.times[-1] <= stretch.span.end
            if may_skip and _passes_over(store, market, BOOK.table, stretch.span.end, due):
                found.sampled, ts = True, due
                break


def _rows(store: Store, market: str, table: str, columns: list[str], found: Measures) -> Iterator[pa.Table]:
    axis, ts, groups = found.axis, found.axis.start, 0
    while ts < axis.end:
        scan, ts = store.scan(table, market, ts, axis.end, columns), axis.end
        for rows in scan:
            yield rows
            (first, last), groups = stamps(rows)[[0, -1]].tolist(), groups + 1
            due = axis.next_edge(first)
            if groups > READ_WHOLE and _passes_over(store, market, table, last + 1, due):
                found.sampled, ts = True, due
                break


def _passes_over(store: Store, market: str, table: str, reached: int, due: int) -> bool:
    """Whether going on from `due` saves reading a row group."""
    return reached < due and any(reached < g.last < due for _, g in store.groups(table, market, reached, due))


def _add_books(stretch: Stretch, found: Measures) -> None:
    history, span, edges = stretch.history, stretch.span, found.axis.edges
    first, last = edges.searchsorted([span.start, span.end]).tolist()
    books = [
        [rows[:LEVELS].copy() for rows in history.index.all_rows(history.message_at(ts))]
        for ts in edges[first:last]
    ]
    # With the columns' starts, so that a quiet market has its spread too.
    times = np.union1d(history.times[stretch.messages()], [span.start, *edges[first:last]])
    best = history.index.top_rows(history.times.searchsorted(times, "right") - 1, 1)[:, :, 0]
    prices, sizes = _floats_of(history.rows, [best[best != NO_ROW], *chain.from_iterable(books)])

    def side_of(rows: Integers, bound: Decimal | None, nearer: Callable[[list[float]], float]) -> Side:
        limits = [] if bound is None else [float(bound)]
        if len(rows) == min(span.row.depth or LEVELS, LEVELS):
            limits.append(prices[rows[-1]])
        return Side(prices[rows], sizes[rows], nearer(limits) if limits else None)

    for column, (bids, asks) in enumerate(books, first):
        found.books[column] = (
            side_of(bids, span.row.known_min_bid, max),
            side_of(asks, span.row.known_max_ask, min),
        )
    if not span.partial:
        touch = np.where(best == NO_ROW, np.nan, prices[best])
        found.spread.add(times, touch[ASK] - touch[BID])


def _floats_of(levels: pa.Table, wanted: list[Integers]) -> tuple[Floats, Floats]:
    """Prices and sizes by row. Converting is slow, so only the wanted rows are filled in."""
    is_wanted = np.zeros(len(levels), bool)
    for rows in wanted:
        is_wanted[rows] = True
    prices, sizes = np.zeros((2, len(levels)))
    if len(rows := np.flatnonzero(is_wanted)):
        prices[rows], sizes[rows] = (
            to_floats(levels[name].take(rows)).to_numpy() for name in ("price", "size")
        )
    return prices, sizes


def _add_trades(rows: pa.Table, found: Measures) -> None:
    rows = rows.filter(pc.not_equal(rows["type"], "off-book"))
    if not len(rows):
        return
    size = to_floats(rows["size"])
    columns = {
        "column": found.axis.column(stamps(rows)),
        "side": rows["side"],
        "size": size,
        "turnover": pc.multiply(to_floats(rows["price"]), size),
    }
    sums = pa.table(columns).group_by(["column", "side"], use_threads=False)
    for row in sums.aggregate([("size", "sum"), ("turnover", "sum")]).to_pylist():
        if total := row["size_sum"]:
            found.trades.append(Trades(row["column"], row["side"], row["turnover_sum"] / total, total))
