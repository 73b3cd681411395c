"""Reads a decimal column as its dictionary and indices, which is how Parquet stores it.

Arrow can do that only for text. For decimals it converts every row, which is most of the cost of reading
a book. So Arrow is given the column's data pages behind another dictionary, that of the numbers 0, 1, 2...,
and the "values" that it reads are the indices. It still decompresses, decodes and checks those pages.
Only their headers are read here, which are in Thrift's compact protocol. The numbers of their fields are
those of parquet.thrift.
"""

import zlib
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

Fields: TypeAlias = dict[int, Any]
"""A Thrift struct, by field number."""

# Thrift's types.
_TRUE, _FALSE, _I32, _I64, _BINARY, _LIST, _STRUCT = 1, 2, 5, 6, 8, 9, 12
# Parquet's constants.
_DATA_PAGE, _DICTIONARY_PAGE, _DATA_PAGE_V2 = 0, 2, 3
_PLAIN, _RLE_DICTIONARY = 0, 8
_INT32, _OPTIONAL, _ZSTD = 1, 1, 6
_MAGIC = b"PAR1"

_DECIMAL_BYTES = 16
_MAX_DICTIONARY = 1 << 20
_MAX_NESTING = 3


def read_coded(
    source: pa.NativeFile, metadata: pq.FileMetaData, group: int, name: str, decimal: pa.DataType
) -> pa.DictionaryArray | None:
    """None if the layout is another, or anything is amiss. Arrow then reads it, or names the damage."""
    index = metadata.schema.names.index(name)
    column, chunk = metadata.schema.column(index), metadata.row_group(group).column(index)
    layout = column.length, column.max_definition_level, column.max_repetition_level, chunk.compression
    if layout != (_DECIMAL_BYTES, 1, 0, "ZSTD") or not chunk.has_dictionary_page:
        return None
    start, size = chunk.dictionary_page_offset, chunk.total_compressed_size
    if not 0 < start < start + size <= source.size():
        return None
    return decode_chunk(source.read_at(size, start), metadata.row_group(group).num_rows, decimal)


def decode_chunk(chunk: bytes, rows: int, decimal: pa.DataType) -> pa.DictionaryArray | None:
    """`chunk` is all the pages of one column in one row group."""
    try:
        dictionary, start = _dictionary(chunk, decimal)
        _require_indices(chunk, start, rows)
        indices = _indices(memoryview(chunk)[start:], len(dictionary), rows)
    except (ValueError, LookupError, TypeError, OSError, pa.ArrowException):
        return None
    return pa.DictionaryArray.from_arrays(indices, dictionary, safe=False)  # Arrow checked their range.


def _dictionary(chunk: bytes, decimal: pa.DataType) -> tuple[pa.Array, int]:
    """The first page's values, and where that page ends."""
    header, start = _read_struct(chunk, 0)
    kind, size, end, checksum = header[1], header[2], start + header[3], header[4]
    count, encoding = header[7][1], header[7][2]
    if (kind, encoding, size) != (_DICTIONARY_PAGE, _PLAIN, count * _DECIMAL_BYTES):
        raise ValueError("not a plain dictionary")
    if not (0 < count <= _MAX_DICTIONARY and start < end <= len(chunk)):
        raise ValueError("a size is out of range")
    if zlib.crc32(page := chunk[start:end]) != checksum & 0xFFFF_FFFF:
        raise ValueError("the checksum does not match")
    # Parquet's decimals are big-endian, and Arrow's are little-endian.
    words = np.frombuffer(pa.decompress(page, size, "zstd"), ">u8").reshape(count, 2)
    values = np.ascontiguousarray(words[:, ::-1], "<u8")
    return pa.Array.from_buffers(decimal, count, [None, pa.py_buffer(values)]), end


def _require_indices(chunk: bytes, at: int, rows: int) -> None:
    """A writer whose dictionary grows too large goes on with plain values, which are no indices."""
    while at < len(chunk):
        header, at = _read_struct(chunk, at)
        details, encoding = {_DATA_PAGE: (5, 2), _DATA_PAGE_V2: (8, 4)}[header[1]]
        if header[details][encoding] != _RLE_DICTIONARY or header[3] < 0:
            raise ValueError("not a page of indices")
        at, rows = at + header[3], rows - header[details][1]
    if (at, rows) != (len(chunk), 0):
        raise ValueError("the pages do not add up")


def _indices(data_pages: memoryview, count: int, rows: int) -> pa.Array:
    """Has Arrow read a file whose one column is these pages, behind a dictionary of `count` numbers."""
    numbers = _stored_in_zstd(np.arange(count, dtype="<i4").tobytes())
    header = _struct(
        (1, _I32, _DICTIONARY_PAGE),
        (2, _I32, 4 * count),
        (3, _I32, len(numbers)),
        (7, _STRUCT, _struct((1, _I32, count), (2, _I32, _PLAIN))),
    )
    footer = _footer(len(header) + len(numbers), len(data_pages), rows)
    file = b"".join([_MAGIC, header, numbers, data_pages, footer, len(footer).to_bytes(4, "little"), _MAGIC])
    reader = pq.ParquetFile(pa.BufferReader(file), pre_buffer=False, page_checksum_verification=True)
    column = reader.read_row_group(0, use_threads=False).column(0)
    if len(column) != rows:
        raise ValueError("rows are missing")
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _stored_in_zstd(content: bytes) -> bytes:
    """All pages of a column have one codec. This level only frames the bytes, without a search."""
    framed: bytes = pa.Codec("zstd", -1000).compress(content, asbytes=True)
    return framed


def _footer(dictionary_bytes: int, data_bytes: int, rows: int) -> bytes:
    name, size = b"\x01i", dictionary_bytes + data_bytes
    column = _struct(
        (1, _I32, _INT32),
        (2, _LIST, _list(_I32, _integer(_RLE_DICTIONARY))),
        (3, _LIST, _list(_BINARY, name)),
        (4, _I32, _ZSTD),
        (5, _I64, rows),
        (6, _I64, size),
        (7, _I64, size),
        (9, _I64, len(_MAGIC) + dictionary_bytes),
        (11, _I64, len(_MAGIC)),
    )
    chunk = _struct((2, _I64, 0), (3, _STRUCT, column))
    group = _struct((1, _LIST, _list(_STRUCT, chunk)), (2, _I64, size), (3, _I64, rows))
    root = _struct((4, _BINARY, name), (5, _I32, 1))
    leaf = _struct((1, _I32, _INT32), (3, _I32, _OPTIONAL), (4, _BINARY, name))
    return _struct(
        (1, _I32, 2),
        (2, _LIST, _list(_STRUCT, root, leaf)),
        (3, _I64, rows),
        (4, _LIST, _list(_STRUCT, group)),
    )


def _read_struct(data: bytes, at: int, nesting: int = 0) -> tuple[Fields, int]:
    """Its fields, and where it ends. It knows only the types that page headers have."""
    fields: Fields = {}
    number = 0
    while tag := data[at]:
        step, kind = tag >> 4, tag & 15
        number, at = number + step, at + 1
        if not step:
            raise ValueError("a field out of order")
        if kind in (_I32, _I64):
            value, at = _read_varint(data, at)
            fields[number] = (value >> 1) ^ -(value & 1)
        elif kind == _BINARY:
            length, at = _read_varint(data, at)
            at += length
        elif kind == _STRUCT and nesting < _MAX_NESTING:
            fields[number], at = _read_struct(data, at, nesting + 1)
        elif kind not in (_TRUE, _FALSE):
            raise ValueError("a field of an unknown type")
    return fields, at + 1


def _read_varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        value |= (data[at] & 127) << shift
        at += 1
        if data[at - 1] < 128:
            return value, at
    raise ValueError("a number is too long")


def _struct(*fields: tuple[int, int, int | bytes]) -> bytes:
    """Each field is its number, its type, and an integer or the encoded value."""
    encoded, previous = bytearray(), 0
    for number, kind, value in fields:
        encoded.append((number - previous) << 4 | kind)
        encoded += _integer(value) if isinstance(value, int) else value
        previous = number
    return bytes(encoded) + b"\0"


def _list(kind: int, *items: bytes) -> bytes:
    return bytes([len(items) << 4 | kind]) + b"".join(items)


def _integer(value: int) -> bytes:
    """One that is not negative."""
    encoded, rest = bytearray(), value << 1
    while rest > 127:
        encoded.append(rest & 127 | 128)
        rest >>= 7
    return bytes([*encoded, rest])
