"""Several roots read as one. Folders are listed afresh on every call, so new files are seen."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache
from itertools import groupby, zip_longest
from pathlib import Path
from typing import TypeVar

import pyarrow as pa

from booktape_book.markets import (
    MAX_SYMBOL_PATH,
    NO_SYMBOL,
    decode_symbol,
    encode_symbol,
    is_glob,
    matches_glob,
    split_market,
)
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME, date_of, parse_stamp
from booktape_storage.errors import BooktapeError, UsageError, suggestion, without_separators
from booktape_storage.files.backfill import backfilled_markets, manifest_folder
from booktape_storage.files.layout import MANIFESTS, SegmentId, market_folder, unbuilt_segments, with_origin
from booktape_storage.files.manifest import FileEntry, decode_manifest
from booktape_storage.files.roots import Location, Root
from booktape_storage.reading.arrays import rows_between
from booktape_storage.reading.file_ranges import FileRange, assign_ranges, assign_ranges_by_writer
from booktape_storage.reading.table_files import REPAIR_HINT, FileVanished, RowGroup, TableFile
from booktape_storage.schemas import SCHEMAS

T = TypeVar("T")

_UNBUILT = "Some of the journal is not in Parquet yet. If no recorder is running, run `booktape build`."

_is_table_file = re.compile(r"\d{8}T\d{6}\.\d{9}Z.*\.parquet").fullmatch
_is_date = re.compile(r"\d{4}-\d\d-\d\d").fullmatch
_is_venue_id = re.compile(r"[\w.-]{1,60}").fullmatch
_assign_ranges = lru_cache(maxsize=512)(assign_ranges)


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
        return " and ".join(with_origin(root.location) for root in self.roots)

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
        if not table:
            found.update(*map(backfilled_markets, self.roots))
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
        bare = without_separators(symbol or venue)
        same_symbol = [name for name in markets if without_separators(split_market(name)[1]) == bare]
        same_symbol.sort(key=lambda name: split_market(name)[0].lower() != venue.lower())
        hint = f"Did you mean {' or '.join(map(repr, same_symbol))}?" if same_symbol else ""
        hint = (hint or suggestion(market, markets)) + self.unbuilt_hint()
        raise UsageError(f"There is no market {market!r} in {self}. {hint}")

    def choose_markets(self, patterns: Sequence[str]) -> list[str]:
        """The markets that are named, or matched by globs like `binance:*`. Without any, all of them."""
        if not patterns:
            return self.markets()
        chosen = []
        for pattern in patterns:
            if not is_glob(pattern) or self._has(pattern):
                chosen.append(self.find_market(pattern))
            elif matches := [name for name in self.markets() if matches_glob(name, pattern)]:
                chosen += matches
            else:
                raise UsageError(
                    f"No market in {self} matches {pattern!r}. `booktape ls` lists them.{self.unbuilt_hint()}"
                )
        return list(dict.fromkeys(chosen))

    def unbuilt_hint(self) -> str:
        """Ends a message that says that data is not there. It is empty if no journal could supply it."""
        return f" {_UNBUILT}" if self.unread_segments() else ""

    def unread_segments(self) -> set[SegmentId]:
        """Those whose rows are only in the journal."""
        return {
            each for root in self.roots if not root.is_remote for each in unbuilt_segments(Path(root.base))
        }

    def _has(self, market: str) -> bool:
        return _can_be_stored(*split_market(market)) and (
            any(self.dates(table, market) for table in SCHEMAS)
            or any(root.names(manifest_folder(market)) for root in self.roots)
        )

    def dates(self, table: str, market: str, start: int = 0, end: int = END_OF_TIME) -> list[str]:
        """The dates that have a folder and reach into the range, in order."""
        folder, first, last = market_folder(table, market), date_of(start), date_of(end - 1)
        found = {date for root in self.roots for date in root.partitions(folder, "date")}
        return sorted(date for date in found if _is_date(date) and first <= date <= last)

    def files(self, table: str, market: str, date: str) -> list[TableFile]:
        """Every root's files, so rows may be there twice. `file_ranges` sorts that out."""
        return [file for root in self.roots for file in files_in(root, table, market, date)]

    def unbuilt_files(self, table: str, market: str, date: str) -> list[TableFile]:
        """Those of `files` that are not Parquet yet. Only a store that sees the present has any."""
        return []

    def listed_once(self) -> "Store":
        """A view for one short read, in which a day's file ranges stay as they were first found."""
        return _ListedOnce(self)

    def file_ranges(self, table: str, market: str, date: str) -> list[FileRange]:
        """Which file supplies each part of the day, in order."""
        files = tuple(self.files(table, market, date))
        if _is_venue_wide(market):
            return assign_ranges_by_writer(files)
        return assign_ranges(files) if self.unbuilt_files(table, market, date) else _assign_ranges(files)

    def file_ranges_from(
        self, table: str, market: str, start: int, end: int = END_OF_TIME
    ) -> Iterator[FileRange]:
        """Those that reach into the range, in order. A date is listed only when it is reached."""
        for date in self.dates(table, market, start, end):
            yield from filter(TimeRange(start, end).overlaps, self.file_ranges(table, market, date))

    def file_ranges_back_from(self, table: str, market: str, ts: int) -> Iterator[FileRange]:
        """Those that start at or before `ts`, latest first."""
        for date in reversed(self.dates(table, market, end=ts + 1)):
            yield from (
                file_range
                for file_range in reversed(self.file_ranges(table, market, date))
                if file_range.start <= ts
            )

    def groups(self, table: str, market: str, start: int, end: int) -> Iterator[tuple[FileRange, RowGroup]]:
        """The row groups that reach into the range, in order. Of each, only the rows in its range count."""
        for file_range in self.file_ranges_from(table, market, start, end):
            yield from ((file_range, g) for g in file_range.groups() if g.first < end and g.last >= start)

    def groups_back_from(self, table: str, market: str, ts: int) -> Iterator[tuple[FileRange, RowGroup]]:
        """The row groups that start at or before `ts`, latest first."""
        for file_range in self.file_ranges_back_from(table, market, ts):
            yield from ((file_range, group) for group in reversed(file_range.groups()) if group.first <= ts)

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

        def read(file_range: FileRange, group: RowGroup, first: int) -> pa.Table:
            wanted = file_range.clip(TimeRange(first, end))
            return rows_between(group.read(names), wanted.start, wanted.end)

        def rest() -> Iterator[pa.Table]:
            nonlocal resume
            first = resume
            for file_range, group in self.groups(table, market, first, end):
                rows = read(file_range, group, first)
                resume = min(group.last + 1, file_range.end)
                if len(rows):
                    yield rows

        def rest_of_several_writers() -> Iterator[pa.Table]:
            nonlocal resume
            first, waiting = resume, []
            groups = sorted(self.groups(table, market, first, end), key=lambda found: found[1].first)
            for (file_range, group), until in zip(
                groups, [*(g.first for _, g in groups[1:]), end], strict=False
            ):
                waiting.append(read(file_range, group, first))
                rows = pa.concat_tables(waiting).sort_by("ts_recv")
                waiting, resume = [rows_between(rows, until, end)], max(first, until)
                if len(rows := rows_between(rows, first, until)):
                    yield rows

        return self.despite_pruning(rest_of_several_writers if _is_venue_wide(market) else rest)

    def scan_back(
        self, table: str, market: str, end: int, columns: Sequence[str] | None = None
    ) -> Iterator[pa.Table]:
        """The stored rows before `end`, the latest row group first. `columns` must have `ts_recv`."""
        for file_range, group in self.groups_back_from(table, market, end - 1):
            yield rows_between(group.read(columns), file_range.start, min(file_range.end, end))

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


class _ListedOnce(Store):
    def __init__(self, store: Store) -> None:
        self.roots, self._store, self._file_ranges = store.roots, store, cache(store.file_ranges)

    def dates(self, table: str, market: str, start: int = 0, end: int = END_OF_TIME) -> list[str]:
        return self._store.dates(table, market, start, end)

    def file_ranges(self, table: str, market: str, date: str) -> list[FileRange]:
        return self._file_ranges(table, market, date)


def files_in(root: Root, table: str, market: str, date: str) -> list[TableFile]:
    folder = f"{market_folder(table, market)}/date={date}"
    return [
        TableFile(root, f"{folder}/{name}", size, modified)
        for name, size, modified in sorted((e.base_name, e.size, e.mtime_ns) for e in root.entries(folder))
        if _is_table_file(name)
    ]


def _can_be_stored(venue: str, symbol: str) -> bool:
    """Any other name would trouble the file system, or lead out of the table's folder."""
    try:
        return bool(_is_venue_id(venue)) and 0 < len(encode_symbol(symbol)) <= MAX_SYMBOL_PATH
    except UnicodeEncodeError:
        return False


def _is_venue_wide(market: str) -> bool:
    return split_market(market)[1] == NO_SYMBOL


def require_files(store: Store, table: str, market: str, start: int, end: int) -> None:
    """Raise if a manifest lists a file of the range whose rows are in no root.

    A manifest is read only for a segment that has a `quality` file and none of this table.
    """
    for date in store.dates("quality", market, start, end):
        present = {file.name for file in store.files(table, market, date)}
        built = (file for file in store.files("quality", market, date) if file.is_built)
        for root, files in groupby(built, lambda file: file.root):
            lacking = set(_names_reaching(list(files), start, end)) - present
            for entry in _listed(root, date, lacking, market_folder(table, market)):
                is_wanted = entry.ts_min < end and entry.ts_max >= start
                if is_wanted and not any(store.groups(table, market, entry.ts_min, entry.ts_max + 1)):
                    raise BooktapeError(
                        f"{root.describe(entry.path)} is missing, with {entry.rows:,} row(s). "
                        f"If it was pruned, open the archive too. {REPAIR_HINT}"
                    )


def _names_reaching(files: Sequence[TableFile], start: int, end: int) -> Iterator[str]:
    for file, following in zip_longest(files, files[1:]):
        if parse_stamp(file.name) < end and (following is None or parse_stamp(following.name) > start):
            yield file.name


def _listed(root: Root, date: str, names: set[str], folder: str) -> Iterator[FileEntry]:
    """The files under `folder`, in the manifests that were written with the files of these names."""
    if not names:
        return
    day = f"{MANIFESTS}/date={date}"
    manifests = {e.base_name: e.mtime_ns for e in root.entries(day) if e.base_name.endswith(".json")}
    own = {name.removesuffix(".parquet") + ".json" for name in names}
    # An archive's files and a merge's are not named after their manifest.
    for name in sorted(own if own <= manifests.keys() else manifests):
        yield from _listed_in(root, f"{day}/{name}", manifests[name], folder)


@lru_cache(maxsize=16_384)
def _listed_in(root: Root, path: str, modified: int | None, folder: str) -> list[FileEntry]:
    """Remembered, because a quiet market lacks a file in most segments, and each read checks again."""
    content = root.read_bytes(path) or b""
    if f'"{folder}/'.encode() not in content:  # Far quicker than decoding one of many markets.
        return []
    files = decode_manifest(content, root.describe(path)).files
    return [entry for entry in files if entry.path.startswith(f"{folder}/")]
