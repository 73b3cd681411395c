"""Writes the rows of a segment's spool as staged Parquet files."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from booktape_book.channels import BOOK
from booktape_book.kernel import IS_COMPILED
from booktape_storage.files.layout import SegmentId
from booktape_storage.files.manifest import StagedFile
from booktape_storage.schemas import SCHEMAS
from booktape_storage.writing.parquet import write_table_file
from booktape_storage.writing.spool import Chunk, SpoolReader, SpoolWriter, spool_file

if TYPE_CHECKING or IS_COMPILED:
    from booktape_storage.writing.compiled_columns import book_table, event_table
else:
    from booktape_storage.writing.plain_columns import book_table, event_table

_MANY_FILES = 100
"""From here on, a second thread shortens the wait. Arrow encodes and writes without the GIL."""


def unpack(table: str, chunks: Iterable[Chunk], source: str) -> pa.Table:
    """One row group."""
    return book_table(chunks, source) if table == BOOK.table else event_table(table, chunks, source)


def write_tables(spool: SpoolReader, segment: SegmentId, staging: Path) -> list[StagedFile]:
    """Write the files into the staging folder, and list them in the order to publish them."""
    files = [(table, market) for table in SCHEMAS for market in spool.markets(table)]

    def write(number: int) -> StagedFile:
        table, market = files[number]
        groups = (unpack(table, chunks, segment.recorder) for chunks in spool.groups(table, market))
        path = staging / f"{segment.start}-{number}.staged"
        return path, write_table_file(path, segment.table_path(table, market), table, market, groups)

    if len(files) < _MANY_FILES:
        return list(map(write, range(len(files))))
    with ThreadPoolExecutor(2, "tables") as threads:
        return list(threads.map(write, range(len(files))))


class SegmentTables(SpoolWriter):
    """For a build or an import, which takes the rows and writes the tables in one process."""

    def __init__(self, segment: SegmentId, staging: Path) -> None:
        self.segment, self._staging, self._file = segment, staging, spool_file(staging)
        super().__init__(self._file.write)

    def write(self) -> list[StagedFile]:
        self.finish({})
        self._file.flush()
        return write_tables(SpoolReader(self._file.fileno()), self.segment, self._staging)

    def close(self) -> None:
        self._file.close()
