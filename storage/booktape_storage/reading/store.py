"""Several roots read as one. Folders are listed afresh on every call, so new files are seen."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import TypeVar

import pyarrow as pa

from booktape_storage.errors import UsageError, suggestion
from booktape_storage.layout import NO_SYMBOL, date_of, decode_symbol, market_folder, split_market
from booktape_storage.reading.files import RowGroup, TableFile, Vanished, rows_between
from booktape_storage.reading.roots import Location, Root
from booktape_storage.reading.shares import Share, share_out
from booktape_storage.schemas import SCHEMAS

T = TypeVar("T")

END_OF_TIME = 2**63 - 1
"""The end of a range that has none. Its start is 0."""

_is_table_file = re.compile(r"\d{8}T\d{6}\.\d{9}Z.*\.parquet").fullmatch
_is_date = re.compile(r"\d{4}-\d\d-\d\d").fullmatch
_share_out = lru_cache(maxsize=512)(share_out)


class Store:
    def __init__(self, locations: Location | Sequence[Location]) -> None:
        if isinstance(locations, str) or not isinstance(locations, Sequence):
            locations = [locations]
        self.roots = [Root(location) for location in locations]
        if not self.roots:
            raise UsageError("Name at least one data folder.")
        for root in self.roots:
            root.require_data()

    def __str__(self) -> str:
        return " and ".join(map(str, self.roots))

    def markets(self, table: str | None = None) -> list[str]:
        """Sorted. `venue:_`, which holds the messages of no market, is listed only for a named table."""
        found = {
            f"{venue}:{decode_symbol(symbol)}"
            for root in self.roots
            for name in ([table] if table else SCHEMAS)
            for venue in root.partitions(name, "venue")
            for symbol in root.partitions(f"{name}/venue={venue}", "symbol")
            if table or symbol != NO_SYMBOL
        }
        return sorted(found)

    def require_market(self, market: str) -> None:
        """Raise UsageError, with the near matches, unless some table has the market."""
        if not isinstance(market, str):
            raise UsageError(f"{market!r} is not a market. Write one like 'binance:BTCUSDT'.")
        venue, symbol = split_market(market)
        if venue and symbol and venue.isprintable() and any(self.dates(table, market) for table in SCHEMAS):
            return
        markets = self.markets()
        same_symbol = [name for name in markets if split_market(name)[1].lower() == (symbol or venue).lower()]
        hint = f"Did you mean {' or '.join(map(repr, same_symbol))}?" if same_symbol else ""
        raise UsageError(f"There is no market {market!r} in {self}. {hint or suggestion(market, markets)}")

    def dates(self, table: str, market: str, start: int = 0, end: int = END_OF_TIME) -> list[str]:
        """The dates that have a folder and reach into the range, in order."""
        folder, first, last = market_folder(table, market), date_of(start), date_of(end - 1)
        found = {date for root in self.roots for date in root.partitions(folder, "date")}
        return sorted(date for date in found if _is_date(date) and first <= date <= last)

    def files(self, table: str, market: str, date: str) -> list[TableFile]:
        """Every root's files, so rows may be there twice. `shares` sorts that out."""
        folder = f"{market_folder(table, market)}/date={date}"
        return [
            TableFile(root, f"{folder}/{name}", size, modified)
            for root in self.roots
            for name, size, modified in sorted(
                (e.base_name, e.size, e.mtime_ns) for e in root.entries(folder)
            )
            if _is_table_file(name)
        ]

    def shares(self, table: str, market: str, date: str) -> list[Share]:
        """Which file supplies each stretch of the day, in order."""
        return _share_out(tuple(self.files(table, market, date)))

    def groups(self, table: str, market: str, start: int, end: int) -> Iterator[tuple[Share, RowGroup]]:
        """The row groups that reach into the range, in order. Of each, only its share's rows count."""
        for date in self.dates(table, market, start, end):
            for share in self.shares(table, market, date):
                if share.start < end and share.end > start:
                    yield from ((share, g) for g in share.groups() if g.first < end and g.last >= start)

    def groups_back_from(self, table: str, market: str, ts: int) -> Iterator[tuple[Share, RowGroup]]:
        """The row groups that start at or before `ts`, latest first."""
        for date in reversed(self.dates(table, market, end=ts + 1)):
            for share in reversed(self.shares(table, market, date)):
                if share.start <= ts:
                    yield from ((share, group) for group in reversed(share.groups()) if group.first <= ts)

    def scan(
        self,
        table: str,
        market: str,
        start: int = 0,
        end: int = END_OF_TIME,
        columns: Sequence[str] | None = None,
    ) -> Iterator[pa.Table]:
        """The stored rows, trusted or not, in order and a row group at a time. `ts_recv` is always read."""
        names = columns and list(dict.fromkeys(["ts_recv", *columns]))
        resume = start

        def rest() -> Iterator[pa.Table]:
            nonlocal resume
            first = resume
            for share, group in self.groups(table, market, first, end):
                rows = rows_between(group.read(names), max(first, share.start), min(end, share.end))
                resume = min(group.last + 1, share.end)
                if len(rows):
                    yield rows

        return self.despite_pruning(rest)

    def despite_pruning(self, rest: Callable[[], Iterator[T]]) -> Iterator[T]:
        """Yield from `rest()`. If a file vanishes, it is called again to go on from another root."""
        failures: set[str] = set()
        while True:
            try:
                yield from rest()
            except Vanished as error:
                if len(self.roots) == 1 or str(error) in failures:
                    raise
                failures.add(str(error))
            else:
                return
