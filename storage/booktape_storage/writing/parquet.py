"""Writes one Parquet file, in the one way that every table file is written."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from booktape_book.channels import BOOK, QUOTES
from booktape_storage.files.backfill import Batch
from booktape_storage.files.layout import FORMAT_KEY, FORMAT_VERSION
from booktape_storage.files.manifest import FileEntry, sha256_of
from booktape_storage.schemas import SCHEMAS

# These rise in small steps.
_RISING = ("ts_recv", "ts_event", "ts_original", "seq")
# In `book` every row group spans nearly all their values, so statistics on them could skip nothing.
_PER_LEVEL = ("kind", "side", "price", "size")
# Their files mostly have a row or two, and a dictionary page for each column would add a third to their cost.
_SMALL_TABLES = ("instruments", "quality")
_QUICK_LEVEL, _QUICK_BOOK_LEVEL, _ARCHIVE_LEVEL = 1, 3, 15
"""Of zstd."""
_BUFFER_BYTES, _BATCH_ROWS = 64 << 10, 10_000


def write_table_file(
    staged: Path, path: str, table: str, market: str, groups: Iterable[pa.Table], *, for_archive: bool = False
) -> FileEntry:
    """Write `groups`, which are in `ts_recv` order, as row groups. `path` is the file's final place.

    `for_archive` makes the file about a twentieth smaller, and takes five to twenty times as long.
    """
    rows, stamps = 0, []
    with (
        pa.output_stream(staged, compression=None, buffer_size=_BUFFER_BYTES) as file,
        pq.ParquetWriter(file, **_settings(table, for_archive)) as writer,
    ):
        for group in groups:
            writer.write_table(group, row_group_size=len(group))
            rows += len(group)
            stamps += [group["ts_recv"][0].value, group["ts_recv"][-1].value]
    return FileEntry(
        path, table, market, rows, staged.stat().st_size, sha256_of(staged), stamps[0], stamps[-1]
    )


@cache
def _settings(table: str, for_archive: bool) -> dict[str, Any]:
    schema, is_book = SCHEMAS[table], table == BOOK.table
    encodings = {field.name: encoding for field in schema if (encoding := _encoding(table, field))}
    quick_level = _QUICK_BOOK_LEVEL if is_book else _QUICK_LEVEL
    return {
        "schema": schema.with_metadata({FORMAT_KEY: str(FORMAT_VERSION)}),
        "compression": "zstd",
        "compression_level": _ARCHIVE_LEVEL if for_archive else quick_level,
        "use_dictionary": [name for name in schema.names if name not in encodings],
        "column_encoding": encodings,
        "write_statistics": [name for name in schema.names if not is_book or name not in _PER_LEVEL],
        "write_batch_size": _BATCH_ROWS,
        "write_page_checksum": True,
        "sorting_columns": [pq.SortingColumn(0)],
    }


def _encoding(table: str, field: pa.Field) -> str | None:
    """None stands for a dictionary."""
    if table in _SMALL_TABLES:
        return "PLAIN"
    if field.name in _RISING:
        # In `book` a message's rows share them, and zstd does best on the plain values.
        return "PLAIN" if table == BOOK.table else "DELTA_BINARY_PACKED"
    if field.name == "trade_id":
        return "DELTA_BYTE_ARRAY"  # An id mostly starts like the one before.
    if table == QUOTES.table and pa.types.is_decimal(field.type):
        return "PLAIN"  # Three of a quote's four numbers mostly repeat, which zstd sees only in plain values.
    return None


def write_batch_file(staged: Path, batch: Batch, rows: pa.Table) -> FileEntry:
    """One day of a backfilled batch, in the order of `ts_event`."""
    rows = rows.replace_schema_metadata({FORMAT_KEY: str(FORMAT_VERSION)})
    pq.write_table(rows, staged, compression="zstd", compression_level=6, write_page_checksum=True)
    first, last = (rows["ts_event"][index].value for index in (0, -1))
    facts = len(rows), staged.stat().st_size, sha256_of(staged), first, last
    return FileEntry(batch.table_path(first), batch.table, batch.market, *facts)
