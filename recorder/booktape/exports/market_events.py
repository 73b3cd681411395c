"""A market's book changes and trades, as the backtesters and Tardis files take them."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape.exports.changes import BUY, NO_SIDE, SELL, TRADE, ZERO_SIZE, book_changes, make_events
from booktape.exports.fusion import fused_changes
from booktape.exports.job import ExportJob, ExportPiece
from booktape.exports.order_changes import order_changes
from booktape.exports.quotes import usable_quotes
from booktape.exports.summary import counted
from booktape.tape.history.venue_clock import VENUE_TIME, VenueRows
from booktape.tape.tables.bars import trades_timeline
from booktape.venues import venue_of
from booktape_book.channels import BOOK, ORDERS, QUOTES, TRADES
from booktape_book.events import Reason
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME, format_time
from booktape_storage.reading.arrays import rows_between, times_of
from booktape_storage.reading.store import require_files
from booktape_storage.reading.trust import NOT_BUILT, Timeline, read_timeline
from booktape_storage.reading.venue_times import with_skew

EVENTS_AT_ONCE = 100_000
_RECORDING_ENDS = {Reason.SHUTDOWN, Reason.END_OF_IMPORT, Reason.DISCONNECT, Reason.CRASH, NOT_BUILT}
_BOOKS = {BOOK.name: "trusted book", ORDERS.name: "trusted order-by-order book"}
_TRADE_COLUMNS = ["ts_event", "trade_id", "side", "price", "size", "type"]


@dataclass(frozen=True)
class MarketEvents:
    market: str
    start: int
    end: int
    clear_before: int
    """A gap from this time on does not clear the book, so that the last one is left standing."""
    off_book: bool
    has_quotes: bool
    """They are exported beside the book."""
    fuses_quotes: bool
    """They are part of the book changes in `events`."""
    has_backfill: bool
    has_orders: bool
    """The changes are of single orders, not of price levels."""

    def changes(self, piece: ExportPiece, spell_out: bool = False) -> Iterator[pa.Table]:
        if self.has_orders:
            return _regrouped(order_changes(self.market, piece, self.clear_before))
        return _regrouped(book_changes(self.market, piece, self.clear_before, spell_out))

    def trades(self, piece: ExportPiece, tally: Counter[str]) -> Iterator[pa.Table]:
        """`tally` counts those that it leaves out, and notes the types of the others."""
        return _regrouped(self._trades(piece, tally))

    def quotes(self, piece: ExportPiece, tally: Counter[str]) -> Iterator[pa.Table]:
        return _regrouped(usable_quotes(self.market, piece, tally) if self.has_quotes else ())

    def events(self, piece: ExportPiece, tally: Counter[str]) -> Iterator[pa.Table]:
        """Changes and trades, in order of arrival. A frame's trades come before its changes."""
        if self.fuses_quotes:
            changes = fused_changes(self.market, piece, self.start, self.clear_before, tally)
        elif self.has_orders:
            changes = order_changes(self.market, piece, self.clear_before)
        else:
            changes = book_changes(self.market, piece, self.clear_before)
        return _regrouped(_merged(self._trades(piece, tally), changes))

    def _trades(self, piece: ExportPiece, tally: Counter[str]) -> Iterator[pa.Table]:
        require_files(piece.store, TRADES.table, self.market, piece.start, piece.end)
        recorded = piece.store.scan(TRADES.table, self.market, piece.start, piece.end, _TRADE_COLUMNS)
        if not self.has_backfill:
            return self._as_events(recorded, tally)
        near = with_skew(piece)
        superseded = VenueRows(piece.store, TRADES.table, self.market, near).superseded
        kept = (rows.filter(pa.array(~superseded(rows))) for rows in recorded)
        backfilled = _regrouped(self._as_events(self._backfilled(piece, tally), tally))
        return _merged(_regrouped(self._as_events(kept, tally)), backfilled)

    def _backfilled(self, piece: ExportPiece, tally: Counter[str]) -> Iterator[pa.Table]:
        """Those that were not recorded, as if each had arrived at once."""
        for both in VenueRows(
            piece.store, TRADES.table, self.market, TimeRange(piece.start, piece.end)
        ).scan():
            rows = both.filter(both["ts_recv"].is_null())
            tally["backfilled"] += len(rows)
            yield rows.set_column(0, "ts_recv", rows[VENUE_TIME])

    def _as_events(self, trades: Iterator[pa.Table], tally: Counter[str]) -> Iterator[pa.Table]:
        for stored in trades:
            rows = stored if self.off_book else stored.filter(pc.not_equal(stored["type"], "off-book"))
            tally["off_book_left_out"] += len(stored) - len(rows)
            sized = rows.filter(pc.greater(rows["size"], ZERO_SIZE))
            tally["empty_trades_left_out"] += len(rows) - len(sized)
            tally.update(pc.unique(sized["type"]).to_pylist())
            sides = pc.if_else(pc.equal(sized["side"], "buy"), BUY, SELL).fill_null(NO_SIDE)
            columns = {name: sized[name] for name in ("ts_recv", "ts_event", "trade_id", "price", "size")}
            yield make_events(len(sized), action=TRADE, side=sides, **columns)


def plan_markets(
    job: ExportJob, channels: tuple[str, ...], needs_book: bool, in_gaps: str, fuse_quotes: bool = False
) -> dict[MarketEvents, list[ExportPiece]]:
    """Each market that has data in the range, with its pieces. It reports gaps and partial spans."""
    timelines, extents, book_channel = {}, {}, job.options.book_channel
    for market in job.markets:
        found = {name: read_timeline(job.store, market, name, job.start, job.end) for name in channels}
        runs = {name: timeline.runs(job.start, job.end) for name, timeline in found.items()}
        if job.options.backfill and TRADES.name in channels:
            found[TRADES.name] = trades_timeline(job.store, market, TimeRange(job.start, job.end), "venue")
            runs[TRADES.name] += found[TRADES.name].runs(job.start, job.end)
        if runs[book_channel] if needs_book else any(runs.values()):
            times = [ts for channel in runs.values() for run in channel for ts in (run.start, run.end)]
            timelines[market], extents[market] = found, (min(times), max(times))
    wanted = [_BOOKS.get(name, name) for name in channels]
    job.keep_markets(extents, wanted[0] if needs_book else " or ".join(wanted))
    horizon = max(last for _, last in extents.values())
    sources = {}
    for market, (start, last) in extents.items():
        book = timelines[market].get(book_channel)
        stands = book is not None and _stands_at_the_end(book, horizon)
        clear_before = book.gaps[-1].start if book and stands else END_OF_TIME
        end = min(last + 1, job.end)
        source = MarketEvents(
            market,
            start,
            end,
            clear_before,
            off_book=job.options.off_book,
            has_quotes=QUOTES.name in channels,
            fuses_quotes=fuse_quotes,
            has_backfill=job.options.backfill,
            has_orders=job.options.orders,
        )
        tables = (*channels, QUOTES.table) if fuse_quotes else channels
        sources[source] = job.cut(start, end, job.stored(market, tables, start, end))
        job.summary.tell(market, start=format_time(start), end=format_time(last))
        if book is not None:
            _tell_book(job, source, book, horizon, in_gaps)
        if trades := timelines[market].get(TRADES.name):
            job.summary.tell_trades(market, trades, start, last, "This format cannot show them.")
        if job.options.quotes:
            job.summary.tell_quotes(
                market, read_timeline(job.store, market, QUOTES.name, start, end), start, last
            )
    return sources


def tell_left_out(job: ExportJob, market: str, tally: Counter[str]) -> None:
    off_book, empty = tally["off_book_left_out"], tally["empty_trades_left_out"]
    note = f"{counted(off_book, 'off-book print')} left out; --off-book keeps those that have a size."
    job.summary.tell(market, note if off_book else None, off_book_left_out=off_book)
    note = f"{counted(empty, 'trade')} of size 0 left out."
    job.summary.tell(market, note if empty else None, empty_trades_left_out=empty)
    if job.options.backfill:
        count = tally["backfilled"]
        note = (
            f"{counted(count, 'backfilled trade')} added. Nobody received them, so they arrive with no delay."
        )
        job.summary.tell(market, note if count else None, backfilled_trades=count)
    elif tally["ordinary"] and tally["aggregate"]:
        job.summary.tell(market, "it has single and aggregate trades. Where both ran, volume counts twice.")


def tell_quote_counts(job: ExportJob, source: MarketEvents, tally: Counter[str]) -> None:
    if source.fuses_quotes:
        fused = tally["quotes_fused"]
        note = f"{counted(fused, 'quote')} led the depth, and went into the book."
        job.summary.tell(source.market, note, quotes_fused=fused)
    if source.has_quotes:
        count = tally["quotes_left_out"]
        note = f"{counted(count, 'quote')} left out: untrusted, crossed, or lacking a side or a size."
        job.summary.tell(source.market, note if count else None, quotes_left_out=count)


def _tell_book(job: ExportJob, source: MarketEvents, book: Timeline, horizon: int, in_gaps: str) -> None:
    runs = book.runs(source.start, source.end)
    if not runs:
        others = "trades or quotes" if source.has_quotes else "trades"
        job.summary.tell(
            source.market, f"it has no {_BOOKS[job.options.book_channel]} in this range, only {others}."
        )
    elif source.has_orders:
        sureness = venue_of(source.market).queue_order
        job.summary.tell(source.market, f"its queue order is {sureness}.", queue_order=sureness)
    # A last gap is told up to where trust comes back, or else to the end of the other data.
    comes_back = book.gaps[-1].start >= source.end
    end = min(
        job.end, source.clear_before, book.at(source.end - 1).end if comes_back else max(horizon, source.end)
    )
    parts = book.between(job.start or runs[0].start, end) if runs else []
    job.summary.tell_book(source.market, parts, in_gaps, "The levels that are known were exported.")


def _stands_at_the_end(book: Timeline, horizon: int) -> bool:
    """The last book is left standing, unless some of the export's data goes on after its recording."""
    gap = book.gaps[-1]
    ended = book.spans[-1].row.ts_recv + 1 if book.spans and gap.reason in _RECORDING_ENDS else gap.start
    return horizon <= ended


def _merged(*streams: Iterator[pa.Table]) -> Iterator[pa.Table]:
    heads = {stream: head for stream in streams if (head := next(filter(len, stream), None)) is not None}
    while heads:
        end = min(head["ts_recv"][-1].as_py() for head in heads.values()) + 1
        due = [rows_between(head, 0, end) for head in heads.values()]
        for (stream, head), part in zip(list(heads.items()), due, strict=True):
            heads[stream] = head[len(part) :] if len(part) < len(head) else next(filter(len, stream), None)
            if heads[stream] is None:
                del heads[stream]
        rows = pa.concat_tables(due)
        yield rows.take(np.argsort(times_of(rows), kind="stable")) if all(map(len, due)) and due[1:] else rows


def _regrouped(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """The same rows in tables of about EVENTS_AT_ONCE, with no instant split between two."""
    held: list[pa.Table] = []
    count = 0
    for table in tables:
        held.append(table)
        count += len(table)
        if count > EVENTS_AT_ONCE:
            rows = pa.concat_tables(held)
            times = times_of(rows)
            while len(rows) > EVENTS_AT_ONCE and times[EVENTS_AT_ONCE - 1] < times[-1]:
                cut = int(times.searchsorted(times[EVENTS_AT_ONCE - 1], "right"))
                yield rows[:cut].combine_chunks()
                rows, times = rows[cut:], times[cut:]
            held, count = [rows], len(rows)
    if count:
        yield pa.concat_tables(held).combine_chunks()
