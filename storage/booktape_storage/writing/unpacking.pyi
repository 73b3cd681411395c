from collections.abc import Iterable, Sequence
from typing import TypeAlias

import pyarrow as pa

from booktape_book.fields import ColumnType
from booktape_storage.writing.spool import Chunk

_Column: TypeAlias = tuple[int, int, list[pa.Buffer | None]]
"""Its counts of rows and of nulls, and its buffers as Arrow lays them out."""

def event_buffers(chunks: Iterable[Chunk], types: Sequence[ColumnType]) -> list[_Column]:
    """A column for each packed field."""

def book_buffers(chunks: Iterable[Chunk]) -> list[_Column]:
    """A row for each level: ts_recv, ts_original, ts_event, kind, seq, side, price and size."""
