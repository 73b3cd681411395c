"""Gathers one segment's rows, for all its markets, and writes them as staged Parquet files."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from booktape_book.numbers import Levels
from booktape_storage.columns import BookRows, EventRows
from booktape_storage.layout import SegmentId
from booktape_storage.manifest import StagedFile
from booktape_storage.parquet import write_table_file
from booktape_storage.schemas import SCHEMAS
from booktape_storage.spool import Spool, Ticket

MAX_PYTHON_ROWS = 150_000
ROW_GROUP_ROWS = 100_000


@dataclass
class _File:
    pending: EventRows | BookRows
    groups: list[list[Ticket]] = field(default_factory=lambda: [[]])
    rows_in_group: int = 0

    def start_group(self) -> None:
        self.groups.append([])
        self.rows_in_group = 0


class SegmentTables:
    def __init__(self, segment: SegmentId, staging: Path) -> None:
        self.segment = segment
        self._staging = staging
        self._spool = Spool(staging)
        self._files: dict[tuple[str, str], _File] = {}
        self._events: dict[tuple[str, str], list[tuple[int, int | None, object]]] = {}
        self._python_rows = 0

    def add(self, table: str, market: str, ts: int, original: int | None, event: object) -> None:
        rows = self._events.get((table, market))
        if rows is None:
            pending = EventRows(table)
            self._files[table, market] = _File(pending)
            rows = self._events[table, market] = pending.rows
        rows.append((ts, original, event))
        self._python_rows += 1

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
        file = self._files.get(("book", market))
        if file is None:
            file = self._files["book", market] = _File(BookRows())
        # A row group starts with a whole book, so a reader needs only the group that holds its instant.
        if kind in ("checkpoint", "snapshot") and file.rows_in_group >= ROW_GROUP_ROWS // 2:
            self._park(file)
            file.start_group()
        assert isinstance(file.pending, BookRows)
        count = file.pending.add(ts, original, ts_event, kind, seq, bids, asks)
        file.rows_in_group += count
        self._python_rows += count

    def relieve(self) -> None:
        """Move rows out of Python objects, if many have gathered. Call it often."""
        if self._python_rows >= MAX_PYTHON_ROWS:
            for file in self._files.values():
                self._park(file)
            self._python_rows = 0

    def write(self) -> list[StagedFile]:
        """Write the files into the staging folder, and list them in the order to publish them."""
        staged: list[StagedFile] = []
        order = list(SCHEMAS)
        for table, market in sorted(self._files, key=lambda key: (order.index(key[0]), key[1])):
            path, final = (
                self._staging / f"{self.segment.start}-{len(staged)}.staged",
                self.segment.table_path(table, market),
            )
            groups = self._row_groups(self._files.pop((table, market)))
            staged.append((path, write_table_file(path, final, table, market, groups)))
        return staged

    def close(self) -> None:
        self._spool.close()

    def _park(self, file: _File) -> None:
        batch = file.pending.take(self.segment.recorder)
        if batch is None:
            return
        if isinstance(file.pending, EventRows):
            if file.rows_in_group >= ROW_GROUP_ROWS:
                file.start_group()
            file.rows_in_group += len(batch)
        file.groups[-1].append(self._spool.put(batch))

    def _row_groups(self, file: _File) -> Iterator[pa.Table]:
        self._park(file)
        for tickets in file.groups:
            yield pa.Table.from_batches([self._spool.get(ticket) for ticket in tickets])
