"""Makes Arrow tables of the buffers that `unpacking` fills, with neither numpy nor Arrow's compute module."""

from collections.abc import Iterable, Sequence
from functools import cache

import pyarrow as pa

from booktape_book.channels import BOOK
from booktape_book.fields import ColumnType
from booktape_storage.schemas import ARROW_TYPES, SCHEMAS, TEXT
from booktape_storage.writing.spool import PACKED_FIELDS, Chunk
from booktape_storage.writing.unpacking import book_buffers, event_buffers

_BOOK_COLUMNS = ("ts_recv", "ts_original", "ts_event", "kind", "seq", "side", "price", "size")


def event_table(table: str, chunks: Iterable[Chunk], source: str) -> pa.Table:
    types = _packed_types(table)
    return _table(table, list(types), event_buffers(chunks, list(types.values())), source)


def book_table(chunks: Iterable[Chunk], source: str) -> pa.Table:
    return _table(BOOK.table, _BOOK_COLUMNS, book_buffers(chunks), source)


@cache
def _packed_types(table: str) -> dict[str, ColumnType]:
    column_types = {arrow_type: column_type for column_type, arrow_type in ARROW_TYPES.items()}
    names = ["ts_recv", "ts_original", *PACKED_FIELDS[table]]
    return {name: column_types[SCHEMAS[table].field(name).type] for name in names}


@cache
def _arrow_types(table: str) -> dict[str, pa.DataType]:
    return {field.name: field.type for field in SCHEMAS[table]}


def _table(
    table: str, names: Sequence[str], columns: Iterable[tuple[int, int, list[pa.Buffer | None]]], source: str
) -> pa.Table:
    types, arrays = _arrow_types(table), {}
    for name, (rows, nulls, buffers) in zip(names, columns, strict=True):
        arrays[name] = pa.Array.from_buffers(types[name], rows, buffers, nulls)
    arrays["source"] = pa.repeat(pa.scalar(source, TEXT), rows)
    return pa.Table.from_arrays([arrays[name] for name in types], schema=SCHEMAS[table])
