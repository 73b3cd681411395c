"""Writes a merge or a slice: files and row groups that keep the format's promises, and their manifests."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import numpy as np
import pyarrow as pa
from msgspec import structs

from booktape_book.channels import BOOK, BOOK_CHANNELS, ORDERS
from booktape_book.times import DAY, MICROSECOND
from booktape_storage.files import transfer
from booktape_storage.files.layout import SegmentId
from booktape_storage.files.manifest import FileEntry, Manifest
from booktape_storage.files.roots import Root
from booktape_storage.merging.sources import book_number
from booktape_storage.reading.arrays import rows_between, times_of
from booktape_storage.reading.book_columns import DELTA, BookColumns, opens_whole
from booktape_storage.reading.order_columns import resting_orders, row_kinds, since_whole_book
from booktape_storage.reading.trust import QualityRow
from booktape_storage.schemas import SCHEMAS
from booktape_storage.writing.parquet import write_table_file
from booktape_storage.writing.spool import ROW_GROUP_ROWS

FILE_ROWS = 30_000_000


def write_table(
    out: Root, name: str, table: str, market: str, stream: Iterable[pa.Table], staging: Path, seq_step: int
) -> Iterator[FileEntry]:
    """`stream` is in order, and none of its tables is empty."""
    days = _with_daily_checkpoints(_by_day(stream)) if table == ORDERS.table else _by_day(stream)
    for start, groups in groupby(_row_groups(table, days, seq_step), itemgetter(0)):
        path, staged = SegmentId(start, name).table_path(table, market), staging / "staged"
        entry = write_table_file(staged, path, table, market, (rows for _, rows in groups))
        transfer.put_file(out, path, staged, entry.sha256)
        yield entry


def as_quality_table(rows: Iterable[QualityRow]) -> pa.Table:
    in_order = sorted(rows, key=lambda row: row.ts_recv)
    return pa.Table.from_pylist(list(map(structs.asdict, in_order)), SCHEMAS["quality"])


def write_manifests(
    out: Root, kind: str, name: str, made_from: list[str], files: Iterable[FileEntry]
) -> list[Manifest]:
    """One for each day."""
    days: dict[int, list[FileEntry]] = defaultdict(list)
    for entry in files:
        days[entry.ts_min - entry.ts_min % DAY].append(entry)
    manifests = []
    for day, own in sorted(days.items()):
        manifest = Manifest(kind=kind, source=name, decoders={}, segments=[], made_from=made_from, files=own)
        transfer.put_bytes(out, SegmentId(day, name).manifest_path, manifest.encode())
        manifests.append(manifest)
    return manifests


def _by_day(stream: Iterable[pa.Table]) -> Iterator[pa.Table]:
    for rows in stream:
        while len(rows):
            first = _first(rows)
            day = rows_between(rows, first, first - first % DAY + DAY)
            yield day
            rows = rows.slice(len(day))


def _with_daily_checkpoints(stream: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """So that each day's file of `orders` stands alone."""
    held: list[pa.Table] = []
    for rows in stream:
        midnight = _first(rows) - _first(rows) % DAY
        opens_day = held and times_of(held[-1])[-1] < midnight
        is_restated = _first(rows) == midnight and opens_whole(rows)
        if opens_day and not is_restated and (book := since_whole_book(reversed(held))) is not None:
            yield restated_orders(book, "checkpoint", midnight)
        yield rows
        held.append(rows)
        if (row_kinds(rows) != DELTA).any():
            book = since_whole_book(reversed(held))
            held = [] if book is None else [book]


def _row_groups(table: str, stream: Iterable[pa.Table], seq_step: int) -> Iterator[tuple[int, pa.Table]]:
    """Each with the start of its file."""
    held: list[pa.Table] = []
    start = in_group = in_file = 0
    is_book = table == BOOK.table
    for rows in stream:
        first = _first(rows)
        may_open = not is_book or opens_whole(rows)
        while held and first // DAY > start // DAY:
            yield start, (group := pa.concat_tables(held))
            held, in_group, in_file = [], 0, 0
            start += DAY - start % DAY  # The next midnight.
            in_sync = is_book and group["kind"][-1].as_py() != "invalid"
            if in_sync and first != start:
                book = BookColumns(group)
                held = [restated(book, len(book.times) - 1, "checkpoint", start, seq_step)]
        if not held:
            start = first
        elif is_book and first < start + MICROSECOND and rows["kind"][0].as_py() == "checkpoint":
            # A source's day can open a moment after midnight, and ours has just restated that book.
            if not len(rows := rows_between(rows, first + 1, start + DAY)):
                continue
            may_open = False
        if in_group >= ROW_GROUP_ROWS // 2 and may_open:
            yield start, pa.concat_tables(held)
            stands_alone = table not in BOOK_CHANNELS or rows["kind"][0].as_py() == "checkpoint"
            if in_file >= FILE_ROWS and stands_alone and first > times_of(held[-1])[-1]:
                start, in_file = first, 0
            held, in_group = [], 0
        # A slice would keep all of the source's row group in memory.
        held.append(rows.take(np.arange(len(rows))) if len(rows) < ROW_GROUP_ROWS // 10 else rows)
        in_group += len(rows)
        in_file += len(rows)
    if held:
        yield start, pa.concat_tables(held)


def _first(rows: pa.Table) -> int:
    first: int = rows["ts_recv"][0].value
    return first


def restated(book: BookColumns, message: int, kind: str, ts: int, seq_step: int) -> pa.Table:
    """The book after a message, as one message at `ts`."""
    levels, last = book.book_after(message), book.rows_of(message, message)[-1:]
    return _as_one_message(BOOK.table, levels, last, kind, ts, seq=book_number(book, message, seq_step))


def restated_orders(rows: pa.Table, kind: str, ts: int) -> pa.Table:
    """The orders that rest after these rows, as one message at `ts`. The rows open with a whole book."""
    return _as_one_message(ORDERS.table, resting_orders(rows), rows[-1:], kind, ts)


def _as_one_message(
    table: str, book: pa.Table, last: pa.Table, kind: str, ts: int, **more: object
) -> pa.Table:
    """`book` has the levels or orders, and `last` is the row that completed it."""
    is_that_message = last["ts_recv"][0].value == ts
    shared = {
        "ts_recv": ts,
        "ts_event": last["ts_event"][0] if is_that_message else None,
        "ts_original": last["ts_original"][0] if is_that_message else None,
        "source": last["source"][0],
        "kind": kind,
        **more,
    }
    count = len(book) or 1
    columns = [
        book[field.name]
        if field.name not in shared and len(book)
        else pa.repeat(_scalar(shared.get(field.name), field.type), count)
        for field in SCHEMAS[table]
    ]
    return pa.table(columns, schema=SCHEMAS[table])


def _scalar(value: object, column_type: pa.DataType) -> pa.Scalar:
    return value if isinstance(value, pa.Scalar) else pa.scalar(value, column_type)
