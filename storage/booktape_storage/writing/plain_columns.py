"""Unpacks rows in Python: the definition of `compiled_columns`, and the fallback where that is not built."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape_book.channels import BOOK
from booktape_book.numbers import EXACT
from booktape_storage.schemas import INTEGER, PRICE, SCHEMAS, SIZE, STATISTIC, TEXT, TIME
from booktape_storage.writing.spool import PACKED_FIELDS, Chunk

# Arrow's parser wraps around on texts of more than 38 digits, even when most are zeros.
_SAFE_FOR_ARROW = 38
_NO_LEVELS = 2
"""The side of the one row of a message without levels."""


def to_decimals(texts: pa.Array, column_type: pa.DataType) -> pa.Array:
    """Exact values of vetted number texts. Each distinct text is parsed once."""
    coded = texts.dictionary_encode()
    return _parse(coded.dictionary, column_type).take(coded.indices)


def _parse(texts: pa.Array, column_type: pa.DataType) -> pa.Array:
    if pc.any(pc.match_substring_regex(texts, f"[eE]|.{{{_SAFE_FOR_ARROW}}}")).as_py():
        return pa.array([Decimal(text).normalize(EXACT) for text in texts.to_pylist()], column_type)
    return texts.cast(column_type)


def event_table(table: str, chunks: Iterable[Chunk], source: str) -> pa.Table:
    schema, names = SCHEMAS[table], ["ts_recv", "ts_original", *PACKED_FIELDS[table]]
    unpacked = _unpack(chunks, [_packed_type(schema.field(name).type) for name in names])
    columns = {
        name: _restore(column, schema.field(name).type) for name, column in zip(names, unpacked, strict=True)
    }
    return pa.table({**columns, "source": pa.repeat(source, len(unpacked[0]))}, schema)


def book_table(chunks: Iterable[Chunk], source: str) -> pa.Table:
    """A packed row is a whole message, which ends with its counts of bids and asks, and their numbers."""
    types = [INTEGER, INTEGER, INTEGER, TEXT, INTEGER, INTEGER, INTEGER, TEXT]
    ts_recv, ts_original, ts_event, kinds, seqs, bids, asks, numbers = _unpack(chunks, types)
    times, numbers = (ts_recv, ts_event, ts_original), pc.replace_substring_regex(numbers, "^$", "0,0")
    counts = np.array([bids, asks, np.add(bids, asks) == 0]).T.ravel()
    part = np.repeat(np.arange(len(counts)), counts)
    message, side = pa.array(part // 3), part % 3
    texts = pc.split_pattern(numbers, ",").flatten()
    prices, sizes = (texts.take(np.arange(first, len(texts), 2)).dictionary_encode() for first in (0, 1))
    size_values = _parse(sizes.dictionary, SIZE)
    # A side's removals go first: runs of zeros make the file a twentieth smaller.
    stays = pc.not_equal(size_values, pa.scalar(0, SIZE)).to_numpy(False)[sizes.indices.to_numpy()]
    order = pa.array(np.argsort(2 * part + stays, kind="stable"), mask=side == _NO_LEVELS)
    columns = [
        *(column.view(TIME).take(message) for column in times),
        pa.repeat(source, len(message)),
        kinds.take(message),
        pa.array(["bid", "ask", None], TEXT).take(side),
        _parse(prices.dictionary, PRICE).take(prices.indices.take(order)),
        size_values.take(sizes.indices.take(order)),
        seqs.take(message),
    ]
    return pa.table(columns, schema=SCHEMAS[BOOK.table])


def _unpack(chunks: Iterable[Chunk], types: Sequence[pa.DataType]) -> list[pa.Array]:
    """A chunk at a time, so that its Python objects never leave the processor's cache."""
    pieces = []
    for count, chunk in chunks:
        as_array = b"\xdd" + count.to_bytes(4) + chunk  # MessagePack's header of an array of that length.
        columns: Iterable[Sequence[Any]] = zip(*msgspec.msgpack.decode(as_array), strict=True)
        pieces.append(list(map(_array, columns, types)))
    return [pa.concat_arrays(column) for column in zip(*pieces, strict=True)]


def _array(values: Sequence[Any], column_type: pa.DataType) -> pa.Array:
    if column_type == STATISTIC:  # Arrow refuses an integer that a float cannot hold exactly.
        values = [None if value is None else float(value) for value in values]
    return pa.array(values, column_type)


def _packed_type(column_type: pa.DataType) -> pa.DataType:
    return TEXT if pa.types.is_decimal(column_type) else INTEGER if column_type == TIME else column_type


def _restore(column: pa.Array, column_type: pa.DataType) -> pa.Array:
    return to_decimals(column, column_type) if pa.types.is_decimal(column_type) else column.view(column_type)
