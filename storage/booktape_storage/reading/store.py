"""Several roots read as one. Folders are listed afresh on every call, so new files are seen."""

import re
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import pyarrow as pa

from booktape_book.markets import MAX_SYMBOL_PATH, NO_SYMBOL, decode_symbol, encode_symbol, split_market
from booktape_book.times import END_OF_TIME, date_of
from booktape_storage.errors import UsageError, suggestion
from booktape_storage.files.layout import market_folder, unbuilt_segments
from booktape_storage.files.roots import Location, Root
from booktape_storage.reading.shares import Share, share_out, share_out_by_writer
from booktape_storage.reading.table_files import FileVanished, RowGroup, TableFile, rows_between
from booktape_storage.schemas import SCHEMAS

T = TypeVar("T")

_UNBUILT = (
    "Some of the journal is not in Parquet yet. A recorder builds it as each segment ends (every 15 minutes "
    "by default) and when it stops; after a crash, run `booktape build`."
)

_is_table_file = re.compile(r"\d{8}T\d{6}\.\d{9}Z.*\.parquet").fullmatch
_is_date = re.compile(r"\d{4}-\d\d-\d\d").fullmatch
_is_venue_id = re.compile(r"[\w.-]{1,60}").fullmatch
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

    def find_market(self, market: str) -> str:
        """The market as it is stored, given in any letter case. Or a UsageError with the near matches."""
        if not isinstance(market, str):
            raise UsageError(f"{market!r} is not a market. Write one like 'binance:BTCUSDT'.")
        if self._has(market):
            return market
        markets, (venue, symbol) = self.markets(), split_market(market)
        if len(alike := [name for name in markets if name.lower() == market.lower()]) == 1:
            return alike[0]
        same_symbol = [name for name in markets if split_market(name)[1].lower() == (symbol or venue).lower()]
        hint = f"Did you mean {' or '.join(map(repr, same_symbol))}?" if same_symbol else ""
        hint = (hint or suggestion(market, markets)) + self.unbuilt_hint()
        raise UsageError(f"There is no market {market!r} in {self}. {hint}")

    def choose_markets(self, patterns: Sequence[str]) -> list[str]:
        """The markets that are named, or matched by globs like `binance:*`. Without any, all of them."""
        if not patterns:
            return self.markets()
        chosen = []
        for pattern in patterns:
            if not isinstance(pattern, str) or not set(pattern) & set("*?[") or self._has(pattern):
                chosen.append(self.find_market(pattern))
            elif matches := [name for name in self.markets() if fnmatchcase(name.lower(), pattern.lower())]:
                chosen += matches
            else:
                raise UsageError(
                    f"No market in {self} matches {pattern!r}. `booktape ls` lists them.{self.unbuilt_hint()}"
                )
        return list(dict.fromkeys(chosen))

    def unbuilt_hint(self) -> str:
        """Ends a message that says that data is not there. It is empty if no journal could supply it."""
        waiting = any(unbuilt_segments(Path(root.base)) for root in self.roots if not root.is_remote)
        return f" {_UNBUILT}" if waiting else ""

    def _has(self, market: str) -> bool:
        return _can_be_stored(*split_market(market)) and any(self.dates(table, market) for table in SCHEMAS)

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
        files = tuple(self.files(table, market, date))
        return share_out_by_writer(files) if _is_venue_wide(market) else _share_out(files)

    def shares_from(self, table: str, market: str, start: int, end: int = END_OF_TIME) -> Iterator[Share]:
        """Those that reach into the range, in order. A date is listed only when it is reached."""
        for date in self.dates(table, market, start, end):
            yield from (s for s in self.shares(table, market, date) if s.start < end and s.end > start)

    def shares_back_from(self, table: str, market: str, ts: int) -> Iterator[Share]:
        """Those that start at or before `ts`, latest first."""
        for date in reversed(self.dates(table, market, end=ts + 1)):
            yield from (share for share in reversed(self.shares(table, market, date)) if share.start <= ts)

    def groups(self, table: str, market: str, start: int, end: int) -> Iterator[tuple[Share, RowGroup]]:
        """The row groups that reach into the range, in order. Of each, only its share's rows count."""
        for share in self.shares_from(table, market, start, end):
            yield from ((share, g) for g in share.groups() if g.first < end and g.last >= start)

    def groups_back_from(self, table: str, market: str, ts: int) -> Iterator[tuple[Share, RowGroup]]:
        """The row groups that start at or before `ts`, latest first."""
        for share in self.shares_back_from(table, market, ts):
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

        def rest_of_several_writers() -> Iterator[pa.Table]:
            nonlocal resume
            first, waiting = resume, []
            groups = sorted(self.groups(table, market, first, end), key=lambda found: found[1].first)
            for (share, group), until in zip(groups, [*(g.first for _, g in groups[1:]), end], strict=False):
                waiting.append(rows_between(group.read(names), max(first, share.start), min(end, share.end)))
                rows = pa.concat_tables(waiting).sort_by("ts_recv")
                waiting, resume = [rows_between(rows, until, end)], max(first, until)
                if len(rows := rows_between(rows, first, until)):
                    yield rows

        return self.despite_pruning(rest_of_several_writers if _is_venue_wide(market) else rest)

    def despite_pruning(self, rest: Callable[[], Iterator[T]]) -> Iterator[T]:
        """Yield from `rest()`. If a file vanishes, it is called again to go on from another root."""
        failures: set[str] = set()
        while True:
            try:
                yield from rest()
            except FileVanished as error:
                if len(self.roots) == 1 or str(error) in failures:
                    raise
                failures.add(str(error))
            else:
                return


def _can_be_stored(venue: str, symbol: str) -> bool:
    """Any other name would trouble the file system, or lead out of the table's folder."""
    try:
        return bool(_is_venue_id(venue)) and 0 < len(encode_symbol(symbol)) <= MAX_SYMBOL_PATH
    except UnicodeEncodeError:
        return False


def _is_venue_wide(market: str) -> bool:
    return split_market(market)[1] == NO_SYMBOL
