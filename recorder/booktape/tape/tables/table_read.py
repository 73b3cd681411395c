"""The rows of a stored table, as `Tape.read` gives them."""

from collections.abc import Iterable, Iterator

import pyarrow as pa

from booktape.tape.book_stream import trusted_book_rows
from booktape.tape.history.venue_clock import VENUE_TIME, VenueRows, empty_rows
from booktape.tape.tables.interleaving import interleave_in_parts, with_market
from booktape.tape.tables.sampler import Clock
from booktape.tape.tables.selection import ReadScope, names, parse_clock, require
from booktape.tape.tables.units import SIZE_COLUMNS, Amounts, Units
from booktape.tape.trades import ReplayedTrades
from booktape_book.channels import BOOK, ORDERS, TRADES, table_name
from booktape_storage.errors import UsageError
from booktape_storage.reading.arrays import with_floats
from booktape_storage.reading.store import require_files
from booktape_storage.schemas import SCHEMAS


class TableRead:
    def __init__(
        self,
        scope: ReadScope,
        table: str,
        columns: Iterable[str] | None,
        floats: bool,
        untrusted: bool,
        units: Units | None,
        replayed: bool,
        clock: Clock = "recv",
    ) -> None:
        require("table", table := table_name(table), SCHEMAS)
        if parse_clock(clock, replayed) == "venue" and table in (BOOK.table, ORDERS.table, "quality"):
            raise UsageError(
                f"The rows of {table} mean something only in the order in which they arrived. "
                "For the book by the venue's clock, use snapshots(clock='venue')."
            )
        stored = SCHEMAS[table].names
        self._time = VENUE_TIME if clock == "venue" else "ts_recv"
        self._columns = stored if columns is None else names(columns, "column")
        if scope.is_several:
            self._columns = [name for name in self._columns if name != "market"]
        for name in self._columns:
            require(f"{table} column", name, stored)
        if units is not None and table not in SIZE_COLUMNS:
            raise UsageError(f"`units` converts the sizes in {', '.join(SIZE_COLUMNS)}, and not in {table}.")
        self._scope, self._table, self._floats, self._units = scope, table, floats, units
        self._only_trusted = table in (BOOK.table, ORDERS.table) and not untrusted
        self._only_new = table == TRADES.table and not replayed
        self._sizes = (
            {s: price for s, price in SIZE_COLUMNS[table].items() if s in self._columns} if units else {}
        )
        needed = [self._time, *self._columns, *self._sizes.values()]
        if self._only_new:
            needed.append("ts_event")
        self._needed = list(dict.fromkeys(needed))

    def batches(self) -> pa.RecordBatchReader:
        scope, streams = self._scope, {}
        for market in scope.markets:
            streams[market] = self._rows_of(market, amounts := scope.amounts(market, self._units))
        empty = self._converted(empty_rows(self._table), amounts)
        parts, shown = streams[market], self._columns
        if scope.is_several:
            parts = interleave_in_parts(streams, self._time)
            empty, shown = with_market(empty, ""), ["market", *shown]

        def shaped(rows: pa.Table) -> pa.Table:
            return with_floats(rows.select(shown)) if self._floats else rows.select(shown)

        batches = (batch for rows in parts if len(rows) for batch in shaped(rows).to_batches())
        return pa.RecordBatchReader.from_batches(shaped(empty).schema, batches)

    def _rows_of(self, market: str, amounts: Amounts | None) -> Iterator[pa.Table]:
        store, start, end = self._scope.store, self._scope.wanted.start, self._scope.wanted.end
        if self._time == VENUE_TIME:
            parts = VenueRows(store, self._table, market, self._scope.wanted).scan()
        elif self._only_trusted:
            parts = trusted_book_rows(store, market, start, end, self._needed, self._table)
        else:
            require_files(store, self._table, market, start, end)
            parts = store.scan(self._table, market, start, end, self._needed)
        if self._only_new:
            parts = map(ReplayedTrades(store, market, start, end).left_out_of, parts)
        return (self._converted(rows, amounts) for rows in parts)

    def _converted(self, rows: pa.Table, amounts: Amounts | None) -> pa.Table:
        rows = rows.select(self._needed)
        return rows if amounts is None else amounts.convert_columns(rows, self._sizes, self._time)
