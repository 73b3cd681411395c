"""Checks one market's day of files against their manifests and the format's promises. It needs no journal."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from booktape_book.channels import BOOK, ORDERS
from booktape_book.markets import NO_SYMBOL, split_market
from booktape_book.ranges import TimeRange
from booktape_book.times import DAY, date_of, format_time
from booktape_storage.files import transfer
from booktape_storage.files.inventory import date_of_file, named_by
from booktape_storage.files.manifest import FileEntry, Manifest, has_one_writer, sha256_of
from booktape_storage.files.roots import Root
from booktape_storage.reading.arrays import NULL, integers
from booktape_storage.reading.book_columns import (
    CHECKPOINT,
    DELTA,
    INVALID,
    KINDS,
    BookColumns,
    opens_whole,
)
from booktape_storage.reading.fingerprints import Fingerprint, hash_rows, mix
from booktape_storage.reading.order_columns import (
    ORDER_KINDS,
    resting_orders,
    row_kinds,
    same_orders,
    split_at_whole_books,
)
from booktape_storage.schemas import SCHEMAS

MISSING, CHANGED = "is missing", "is damaged: its bytes are not those that its manifest lists"


@dataclass
class CheckedFile:
    entry: FileEntry
    fault: str | None = None
    """The rest of a sentence that starts with the file's name."""
    overlaps: bool = False
    fingerprint: Fingerprint = field(default_factory=Fingerprint)
    sync_changes: list[tuple[int, bool]] = field(default_factory=list)
    """When its book became known or unknown."""
    trusted: list[TimeRange] = field(default_factory=list)
    """Its `quality` intervals of the book."""


class _BookState(NamedTuple):
    """What a row group ended on."""

    kind: int
    book_hash: np.uint64


class _Broken(Exception):
    pass


def check_market_day(root: Root, entries: Sequence[FileEntry]) -> list[CheckedFile]:
    files = [_check_file(root, entry) for entry in sorted(entries, key=lambda entry: entry.path)]
    for before, after in pairwise(files):
        shared = split_market(after.entry.market)[1] == NO_SYMBOL or after.entry.table == "quality"
        if (
            before.entry.table == after.entry.table
            and before.entry.ts_max >= after.entry.ts_min
            and not shared
        ):
            after.overlaps = after.fault is None
            after.fault = after.fault or f"overlaps {before.entry.path}, so two recordings cover that time"
    if not any(file.fault for file in files):
        sync_changes = [change for file in files for change in file.sync_changes]
        for file in files:
            if unbacked := [span.start for span in file.trusted if not _is_known(sync_changes, span)]:
                file.fault = f"trusts the book from {format_time(unbacked[0])}, which `book` does not hold"
    return files


def find_conflicting_manifests(manifests: Mapping[str, Manifest]) -> tuple[str, str] | None:
    """Two that cover one market's time from different journals, or give one name to different journals."""
    journals = {
        name: {(e.path, e.as_recorded.bytes) for e in manifest.segments}
        for name, manifest in manifests.items()
    }
    seen: dict[str, tuple[int, str]] = {}
    for name, segments in journals.items():
        for path, size in segments:
            if seen.setdefault(path, (size, name))[0] != size:
                return seen[path][1], name
    claims = [(claim, name) for name, m in manifests.items() for claim in m.claims if has_one_writer(claim)]
    reaching: dict[str, dict[str, int]] = defaultdict(dict)
    for claim, name in sorted(claims, key=lambda each: each[0].ts_min):
        ends = {other: end for other, end in reaching[claim.market].items() if end >= claim.ts_min}
        for other in ends:
            if journals[name].isdisjoint(journals[other]):
                return other, name
        reaching[claim.market] = {**ends, name: max(claim.ts_max, ends.get(name, 0))}
    return None


def fingerprint_of(path: Path) -> Fingerprint:
    return sum(map(Fingerprint.of, _row_groups(path)), Fingerprint())


def _is_known(sync_changes: list[tuple[int, bool]], span: TimeRange) -> bool:
    low, high = (
        bisect_right(sync_changes, ts, key=lambda change: change[0]) for ts in (span.start, span.end - 1)
    )
    return low > 0 and all(known for _, known in sync_changes[low - 1 : high])


def _row_groups(path: Path) -> Iterator[pa.Table]:
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        for index in range(file.num_row_groups):
            yield file.read_row_group(index, use_threads=False)


def _check_file(root: Root, entry: FileEntry) -> CheckedFile:
    checked = CheckedFile(entry)
    with transfer.local_copy(root, entry.path) as path:
        try:
            _require(sha256_of(path) == entry.sha256, CHANGED)
            _check_rows(checked, _row_groups(path))
            if entry.table == ORDERS.table:
                _check_orders(_row_groups(path))
        except FileNotFoundError:
            checked.fault = MISSING
        except _Broken as error:
            checked.fault = str(error)
        except (OSError, pa.ArrowException) as error:
            checked.fault = f"cannot be read ({str(error).strip()})"
    return checked


def _require(promise: object, fault: str) -> None:
    if not promise:
        raise _Broken(fault)


def _check_rows(checked: CheckedFile, groups: Iterator[pa.Table]) -> None:
    entry = checked.entry
    _require(entry.table in SCHEMAS and date_of_file(entry.path), "is not named like a table's file")
    start = named_by(entry.path).start
    edges: list[int] = []
    before = _BookState(INVALID, np.uint64(0))
    for rows in filter(len, groups):
        _require(rows.schema.equals(SCHEMAS[entry.table]), f"does not have the columns of `{entry.table}`")
        times = integers(rows["ts_recv"])
        _require(times[0] >= start, "has rows that are earlier than its name")
        _require((np.diff(times, prepend=edges[-1:] or start) >= 0).all(), "is not sorted by ts_recv")
        if entry.table == BOOK.table:
            _require(not edges or opens_whole(rows), "has a row group that opens without a whole book")
            before = _check_book(checked, rows, before)
        elif entry.table == "quality":
            checked.trusted += _trusted(rows, start - start % DAY)
        edges += int(times[0]), int(times[-1])
        checked.fingerprint += Fingerprint.of(rows)
    found = checked.fingerprint.rows, edges[:1], edges[-1:]
    _require(found == (entry.rows, [entry.ts_min], [entry.ts_max]), "has other rows than its manifest says")
    _require(
        date_of(entry.ts_min) == date_of(entry.ts_max) == date_of_file(entry.path), "has rows of another date"
    )


def _trusted(rows: pa.Table, midnight: int) -> list[TimeRange]:
    start, end, resumed = (integers(rows[name]) for name in ("ts_start", "ts_end", "ts_resumed"))
    _require(((start != NULL) & (start <= end)).all(), "has an interval that ends before it starts")
    # What an interval says about the time before its own segment is for earlier files to back.
    start = np.maximum(np.maximum(start, np.maximum.accumulate(resumed)), midnight)
    chosen = (start < end) & (rows["channel"].to_numpy() == BOOK.name)
    return list(map(TimeRange, start[chosen].tolist(), end[chosen].tolist()))


def _check_orders(groups: Iterator[pa.Table]) -> None:
    def of_known_kinds(rows: pa.Table) -> pa.Table:
        _require(pc.is_in(rows["kind"], pa.array(ORDER_KINDS)).to_numpy().all(), "has a row of no known kind")
        return rows

    before = None
    for rows in split_at_whole_books(map(of_known_kinds, groups)):
        kinds = row_kinds(rows)
        _require(opens_whole(rows) or DELTA not in kinds, "has a change without a book before it")
        if kinds[0] == CHECKPOINT and before is not None:
            restated = resting_orders(rows.filter(kinds == CHECKPOINT))
            _require(
                same_orders(restated, before), "has a checkpoint that is not the book that its changes made"
            )
        before = None if kinds[0] == INVALID else resting_orders(rows)


def _check_book(checked: CheckedFile, rows: pa.Table, before: _BookState) -> _BookState:
    _require(pc.is_in(rows["kind"], pa.array(KINDS)).to_numpy().all(), "has a row of no known kind")
    book = BookColumns(rows)
    kind, previous = book.kinds, np.append(before.kind, book.kinds[:-1])
    _require(not ((kind == DELTA) & (previous == INVALID)).any(), "has a delta without a book before it")
    message = np.repeat(np.arange(len(kind), dtype=np.uint64), np.diff(book.bounds))
    levels = np.sort(mix(hash_rows(rows, ["side", "price"]), message))
    _require((levels[1:] != levels[:-1]).all(), "has a price twice in one message")
    hashes = np.append(before.book_hash, book.hashes())
    wrong = (kind == CHECKPOINT) & (previous != INVALID) & (hashes[1:] != hashes[:-1])
    _require(not wrong.any(), "has a checkpoint that is not the book that its deltas made")
    sync_changes = (kind == INVALID) | (previous == INVALID)
    checked.sync_changes += zip(
        book.times[sync_changes].tolist(), (kind[sync_changes] != INVALID).tolist(), strict=True
    )
    return _BookState(int(kind[-1]), hashes[-1])
