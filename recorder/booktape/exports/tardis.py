"""Tardis's incremental_book_L2 and trades data sets.

They have no way to say that a book is unknown. A gap is therefore a snapshot with no level, which our own
import knows for a gap, and then each level's removal, for readers that would not drop the book for that.
"""

from collections import Counter
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape.exports.changes import CLEAR, GAP, OPENING, UPDATE, ZERO_SIZE
from booktape.exports.destination import file_stem
from booktape.exports.job import ExportJob, ExportPiece
from booktape.exports.market_events import MarketEvents, plan_markets, tell_left_out
from booktape.exports.spooling import PARQUET, SpooledPiece, count_rows, join_rows, spool_rows
from booktape_book.channels import BOOK, TRADES
from booktape_book.markets import split_market
from booktape_book.times import MICROSECOND
from booktape_storage.reading.arrays import times_of
from booktape_storage.schemas import FLAG, INTEGER, PRICE, SIZE, TEXT

SUFFIXES = (".csv.gz", ".csv", PARQUET)

_DATA_SETS = {BOOK.table: "incremental_book_L2", TRADES.table: "trades"}
_FIRST = {"exchange": TEXT, "symbol": TEXT, "timestamp": INTEGER, "local_timestamp": INTEGER}
_LAST = {"side": TEXT, "price": PRICE, "amount": SIZE}
_SCHEMAS = {
    BOOK.table: pa.schema({**_FIRST, "is_snapshot": FLAG, **_LAST}),
    TRADES.table: pa.schema({**_FIRST, "id": TEXT, **_LAST}),
}
_SPEED = 4e6


def write(job: ExportJob) -> None:
    chosen = job.options.table or (BOOK.table if job.out.is_file else None)
    tables = (chosen,) if chosen else tuple(_DATA_SETS)
    in_gaps = "The book is empty in each; `booktape import` reads that as a gap, and other tools cannot."
    sources = plan_markets(job, tables, needs_book=chosen == BOOK.table, in_gaps=in_gaps)
    finals = {
        (source, table): job.out.claim_file(f"{file_stem(source.market)}_{_DATA_SETS[table]}")
        for source in sources
        for table in tables
    }
    work = [
        (partial(_write_piece, source, table, job.out.suffix), sources[source]) for source, table in finals
    ]
    for ((source, table), final), results in zip(
        finals.items(), job.run("exporting", work, _SPEED), strict=True
    ):
        spooled, staged = [piece for piece, _ in results], job.out.staged(final)
        join_rows(staged, spooled, _SCHEMAS[table], job.out.suffix)
        job.summary.wrote(final, staged, [source.market], count_rows(spooled))
        if table == TRADES.table:
            tell_left_out(job, source.market, sum((tally for _, tally in results), Counter()))
        elif (
            chosen
            and not job.options.table
            and job.stored(source.market, [TRADES.table], source.start, source.end)
        ):
            job.summary.tell(
                source.market, "this is the book. For the trades, pass --table trades or a folder."
            )


def _write_piece(
    source: MarketEvents, table: str, suffix: str, piece: ExportPiece
) -> tuple[SpooledPiece, Counter[str]]:
    tally = Counter[str]()
    if table == BOOK.table:
        tables = (_book_rows(source.market, events) for events in source.changes(piece, spell_out=True))
    else:
        tables = (_trade_rows(source.market, events) for events in source.trades(piece, tally))
    return spool_rows(piece, (batch for rows in tables for batch in rows.to_batches()), suffix), tally


def _book_rows(market: str, events: pa.Table) -> pa.Table:
    actions = events["action"].to_numpy()
    # A snapshot needs no clear before it, but an empty one needs a row: an ask, as a bid marks a gap.
    events = events.filter((actions != CLEAR) | (np.append(actions[1:], UPDATE) != OPENING))
    actions, times = events["action"].to_numpy(), times_of(events)
    sides = pa.array(["bid", "ask", "ask"]).take(np.where(actions == GAP, 0, events["side"].to_numpy()))
    # A gap starts a nanosecond after a message, and must not share its microsecond.
    times = times + np.isin(times, times[actions == GAP]) * (MICROSECOND - 1)
    levels = events["price"].fill_null(pa.scalar(0, PRICE)), events["size"].fill_null(ZERO_SIZE)
    columns = [*_first_columns(market, events, pa.array(times)), pa.array(actions != UPDATE), sides, *levels]
    return pa.table(columns, schema=_SCHEMAS[BOOK.table])


def _trade_rows(market: str, events: pa.Table) -> pa.Table:
    sides = pa.array(["buy", "sell", "unknown"]).take(events["side"])
    first = _first_columns(market, events, events["ts_recv"])
    return pa.table(
        [*first, events["trade_id"], sides, events["price"], events["size"]], schema=_SCHEMAS[TRADES.table]
    )


def _first_columns(market: str, events: pa.Table, arrived: pa.Array) -> list[pa.Array]:
    names = [pa.repeat(name, len(events)) for name in split_market(market)]
    return names + [pc.divide(ts, MICROSECOND) for ts in (pc.coalesce(events["ts_event"], arrived), arrived)]
