"""Arrow columns as NumPy arrays, Python values or floats."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from booktape_book.numbers import EXACT, Memo
from booktape_book.ranges import TimeRange

Integers: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]

NULL = np.iinfo(np.int64).min


def integers(column: pa.ChunkedArray) -> Integers:
    """Numbers or times, with NULL for a null."""
    values: Integers = column.cast(pa.int64()).fill_null(NULL).to_numpy()
    return values


def _plain(text: str) -> Decimal:
    """The number without its column's trailing zeros: 61800, not 61800.00 or 6.18E+4."""
    return EXACT.add(Decimal(text).normalize(EXACT), 0)


DECIMALS = Memo(_plain)
"""By their text, as readers hand them out."""


def to_python(column: pa.Array | pa.ChunkedArray) -> list[Any]:
    """Times become integer nanoseconds, and decimals lose their trailing zeros."""
    if column.null_count == len(column):
        return [None] * len(column)
    if isinstance(column, pa.ChunkedArray):
        column = one_array(column)
    if pa.types.is_timestamp(column.type):
        column = column.view(pa.int64())
    if pa.types.is_decimal(column.type):
        coded = column.dictionary_encode(null_encoding="encode")
        distinct = [text and DECIMALS[text] for text in coded.dictionary.cast(pa.string()).to_pylist()]
        return list(map(distinct.__getitem__, coded.indices.to_numpy().tolist()))
    is_dense = column.null_count == 0 and pa.types.is_primitive(column.type)
    values: list[Any] = column.to_numpy(zero_copy_only=False).tolist() if is_dense else column.to_pylist()
    return values


def to_floats(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The float nearest to each decimal. Arrow's own cast can be one step off, so this goes through text."""
    coded = (one_array(column) if isinstance(column, pa.ChunkedArray) else column).dictionary_encode()
    return coded.dictionary.cast(pa.string()).cast(pa.float64()).take(coded.indices)


def float_values(column: pa.Array | pa.ChunkedArray) -> Floats:
    """Decimals or floats, with NaN for a null."""
    floats = to_floats(column) if pa.types.is_decimal(column.type) else column
    values: Floats = floats.to_numpy(zero_copy_only=False)
    return values


def nulls_for_nan(values: Floats) -> pa.Array:
    """And for an infinity, which only a division by zero gives."""
    return pa.array(values, pa.float64(), ~np.isfinite(values))


def with_floats(rows: pa.Table) -> pa.Table:
    """The table with every decimal column as float64."""
    columns = [to_floats(column) if pa.types.is_decimal(column.type) else column for column in rows.columns]
    return pa.table(columns, names=rows.column_names)


def decimal_words(decimals: pa.Array) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
    """The low and the high 64 bits of each, which NumPy can work on."""
    words = np.frombuffer(decimals.buffers()[1], np.int64, 2 * len(decimals), 16 * decimals.offset)
    return words[::2].view(np.uint64), words[1::2]


def one_array(column: pa.ChunkedArray) -> pa.Array:
    """Without the copy that `combine_chunks` makes of a single chunk."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def values_at(column: pa.ChunkedArray, rows: Integers | pa.Array) -> pa.Array:
    """Plain values, even of a dictionary-encoded column."""
    taken = one_array(column).take(rows)
    return taken.dictionary_decode() if pa.types.is_dictionary(taken.type) else taken


def times_of(rows: pa.Table | pa.RecordBatch, column: str = "ts_recv") -> NDArray[np.int64]:
    """A time column without nulls, as nanoseconds."""
    values: NDArray[Any] = rows[column].to_numpy()
    return values.view(np.int64)


def rows_between(rows: pa.Table, start: int, end: int) -> pa.Table:
    low, high = times_of(rows).searchsorted([start, end]).tolist()
    return rows.slice(low, max(high - low, 0))


def within(times: Integers, ranges: Sequence[TimeRange]) -> Mask:
    """The ranges are in order, and do not overlap."""
    edges = np.array([ts for each in ranges for ts in (each.start, each.end)], np.int64)
    inside: Mask = edges.searchsorted(times, "right") % 2 == 1
    return inside
