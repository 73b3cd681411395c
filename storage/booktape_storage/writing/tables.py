"""Gathers one segment's rows, for all its markets, and writes them as staged Parquet files.

Rows are packed as MessagePack the moment they come. Kept as Python objects, they would take ten times the
memory, and be slow to reach again.
"""

from collections.abc import Iterator
from itertools import chain
from operator import attrgetter
from pathlib import Path

import msgspec
import pyarrow as pa

from booktape_book.channels import BOOK
from booktape_book.numbers import Levels
from booktape_storage.files.layout import SegmentId
from booktape_storage.files.manifest import StagedFile
from booktape_storage.schemas import SCHEMAS
from booktape_storage.writing.columns import book_table, event_fields, event_table
from booktape_storage.writing.parquet import write_table_file
from booktape_storage.writing.spool import Spool, Ticket

ROW_GROUP_ROWS = 100_000
_ROW_GROUP_BYTES = 16 << 20
_CHUNK_BYTES = 32 << 10
_ARRAY = b"\xdd"
"""MessagePack's mark for an array; its length follows in four bytes."""
_pack = msgspec.msgpack.Encoder().encode_into


class _File:
    def __init__(self, table: str) -> None:
        self.fields_of = attrgetter(*event_fields(table))
        self.chunk, self.in_chunk = bytearray(), 0
        self.groups: list[list[Ticket]] = [[]]
        self.rows_in_group = self.bytes_in_group = 0

    def park(self, spool: Spool) -> None:
        if self.in_chunk:
            self.groups[-1].append(spool.put(_ARRAY + self.in_chunk.to_bytes(4) + self.chunk))
            self.bytes_in_group += len(self.chunk)
            self.chunk, self.in_chunk = bytearray(), 0

    def start_group(self) -> None:
        self.groups.append([])
        self.rows_in_group = self.bytes_in_group = 0


class SegmentTables:
    def __init__(self, segment: SegmentId, staging: Path) -> None:
        self.segment = segment
        self._staging = staging
        self._spool = Spool(staging)
        self._files: dict[str, dict[str, _File]] = {table: {} for table in SCHEMAS}

    def add(self, table: str, market: str, ts: int, original: int | None, event: object) -> None:
        file = self._files[table].get(market) or self._files[table].setdefault(market, _File(table))
        _pack((ts, original, *file.fields_of(event)), file.chunk, -1)
        file.in_chunk += 1
        if len(file.chunk) >= _CHUNK_BYTES:
            file.rows_in_group += file.in_chunk
            file.park(self._spool)
            if file.rows_in_group >= ROW_GROUP_ROWS or file.bytes_in_group >= _ROW_GROUP_BYTES:
                file.start_group()

    def add_book(
        self,
        market: str,
        ts: int,
        original: int | None,
        ts_event: int | None,
        kind: str,
        seq: int | None,
        bids: Levels,
        asks: Levels,
    ) -> None:
        file = self._files[BOOK.table].get(market) or self._files[BOOK.table].setdefault(
            market, _File(BOOK.table)
        )
        # A row group starts with a whole book, so a reader needs only the group that holds its instant.
        if kind in ("checkpoint", "snapshot") and file.rows_in_group >= ROW_GROUP_ROWS // 2:
            file.park(self._spool)
            file.start_group()
        numbers = ",".join(chain(*bids, *asks)) or "0,0"
        _pack((ts, ts_event, original, kind, seq, len(bids), len(asks), numbers), file.chunk, -1)
        file.in_chunk += 1
        file.rows_in_group += len(bids) + len(asks) or 1
        if len(file.chunk) >= _CHUNK_BYTES:
            file.park(self._spool)

    def write(self) -> list[StagedFile]:
        """Write the files into the staging folder, and list them in the order to publish them."""
        staged: list[StagedFile] = []
        for table, files in self._files.items():
            for market in sorted(files):
                path = self._staging / f"{self.segment.start}-{len(staged)}.staged"
                final, groups = self.segment.table_path(table, market), self._groups(table, files.pop(market))
                staged.append((path, write_table_file(path, final, table, market, groups)))
        return staged

    def close(self) -> None:
        self._spool.close()

    def _groups(self, table: str, file: _File) -> Iterator[pa.Table]:
        file.park(self._spool)
        source = self.segment.recorder
        for tickets in filter(None, file.groups):
            chunks = map(self._spool.get, tickets)
            yield book_table(chunks, source) if table == BOOK.table else event_table(table, chunks, source)
