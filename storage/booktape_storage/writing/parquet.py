"""Writes one Parquet file, in the one way that every table file is written."""

from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from booktape_book.channels import BOOK
from booktape_storage.files.layout import FORMAT_KEY, FORMAT_VERSION
from booktape_storage.files.manifest import FileEntry, sha256_of
from booktape_storage.schemas import SCHEMAS

# These rise in small steps. In `book` a message's rows share them, and zstd does best on the plain values.
_RISING = ("ts_recv", "ts_event", "seq")
# Nine tenths of a file, but only dictionary indexes, so a higher level costs little.
_BULKY = ("price", "size")
# In `book` every row group spans nearly all their values, so statistics on them could skip nothing.
_PER_LEVEL = ("kind", "side", "price", "size")


def write_table_file(
    staged: Path, path: str, table: str, market: str, groups: Iterable[pa.Table]
) -> FileEntry:
    """Write `groups`, which are in `ts_recv` order, as row groups. `path` is the file's final place."""
    schema = SCHEMAS[table].with_metadata({FORMAT_KEY: str(FORMAT_VERSION)})
    rising = [] if table == BOOK.table else [name for name in _RISING if name in schema.names]
    rows, stamps = 0, []
    with pq.ParquetWriter(
        staged,
        schema,
        compression="zstd",
        compression_level={name: 9 if name in _BULKY else 3 for name in schema.names},
        use_dictionary=[name for name in schema.names if name not in _RISING],
        column_encoding=dict.fromkeys(rising, "DELTA_BINARY_PACKED") or None,
        write_statistics=[name for name in schema.names if table != BOOK.table or name not in _PER_LEVEL],
        write_page_checksum=True,
        sorting_columns=[pq.SortingColumn(0)],
    ) as writer:
        for group in groups:
            writer.write_table(group, row_group_size=len(group))
            rows += len(group)
            stamps += [group["ts_recv"][0].value, group["ts_recv"][-1].value]
    return FileEntry(
        path, table, market, rows, staged.stat().st_size, sha256_of(staged), stamps[0], stamps[-1]
    )
