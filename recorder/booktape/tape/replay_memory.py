"""How the markets and tables of one replay share its memory.

A few hold a whole row group each. Many hold a part each, and read the row group again for the next part.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

from booktape_book.channels import BOOK, ORDERS
from booktape_storage.reading.arrays import times_of
from booktape_storage.reading.store import Store

DEFAULT_MEMORY = 350_000_000
"""The process takes over twice this, with Python, Arrow and what the allocators keep."""

_WHOLE_GROUP = 20_000_000
"""A busy market's row group, with all that is made from it."""
_LEAST_SHARE = 100_000
"""With less, nearly all the time would go to reading row groups again."""
_BOOK_SHARES = 3
"""A book has many more rows than another table."""
_READING = 30_000_000
"""For the one row group that is being decoded."""
_ROWS_AT_ONCE = 2048
_ROW_AS_PYTHON = 1000
"""Several times its real bytes, so that most of a share is left for compressed rows."""


class ReplayMemory(NamedTuple):
    markets: int
    tables: Sequence[str]
    wanted: int = DEFAULT_MEMORY

    def share(self, table: str) -> int | None:
        """The bytes for this table of one market. None if it can hold whole row groups."""
        one = max(self.wanted // max(self.markets * sum(map(_shares, self.tables)), 1), _LEAST_SHARE)
        return share if (share := one * _shares(table)) < _WHOLE_GROUP else None

    def total(self) -> int:
        """About the most that the replay holds, if every market is busy."""
        return _READING + self.markets * sum(self.share(table) or _WHOLE_GROUP for table in self.tables)


def _shares(table: str) -> int:
    return _BOOK_SHARES if table in (BOOK.table, ORDERS.table) else 1


def row_batches(
    store: Store, table: str, market: str, start: int, end: int, columns: Sequence[str], memory: int | None
) -> Iterator[pa.RecordBatch]:
    """The rows of `Store.scan`, holding about `memory` bytes at most."""
    if memory is None:
        for rows in store.scan(table, market, start, end, columns):
            yield from rows.to_batches(_ROWS_AT_ONCE)
        return
    given = 0  # Of the rows at `start`, which can be many.
    while packed := _pack(store.scan(table, market, start, end, columns), given, memory):
        while packed:
            yield (batch := packed.pop(0).unpack())
            times = times_of(batch)
            given = int((times == times[-1]).sum()) + (given if times[-1] == start else 0)
            start = int(times[-1])


class _PackedRows(NamedTuple):
    schema: pa.Schema
    size: int
    compressed: bytes

    def unpack(self) -> pa.RecordBatch:
        return pa.ipc.read_record_batch(pa.decompress(self.compressed, self.size, "zstd"), self.schema)


def _pack(groups: Iterator[pa.Table], skip: int, memory: int) -> list[_PackedRows]:
    """The rows after the first `skip`, as far as they fit, and from one row group only."""
    packed: list[_PackedRows] = []
    at_once, room = min(max(memory // _ROW_AS_PYTHON, 1), _ROWS_AT_ONCE), memory // 2
    for rows in groups:
        if len(rows) > skip:
            schema = rows.schema
            for batch in rows.slice(skip).to_batches(at_once):
                plain = batch.serialize()
                packed.append(_PackedRows(schema, len(plain), pa.compress(plain, "zstd", asbytes=True)))
                if (room := room - len(packed[-1].compressed)) < 0:
                    break
            break
        skip -= len(rows)
    return packed
