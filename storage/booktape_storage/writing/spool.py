"""Gathers one segment's rows, for all its markets, in a temporary file from which its tables are written.

Rows are packed as MessagePack the moment they come, and go to the file in compressed chunks. So neither
memory nor open files grow with the data. The file has no name, and so cannot outlast a crash. Readers of the
open segment get its descriptor, and the index of the market that they ask about.
"""

import os
import struct
import tempfile
from array import array
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from pathlib import Path
from typing import IO, Self, TypeAlias
from zlib import crc32

import msgspec
import zstandard

from booktape_book.channels import BOOK, ROW_EVENTS
from booktape_book.fields import columns_of
from booktape_book.kernel import SortedLevels, join_levels
from booktape_book.numbers import Levels
from booktape_book.trust import TrustRow

ROW_GROUP_ROWS = 100_000
_ROW_GROUP_BYTES = 16 << 20
_SMALLEST_CHUNK, _LARGEST_CHUNK = 2 << 10, 64 << 10
_BATCH_BYTES = 256 << 10

PACKED_FIELDS = {
    BOOK.table: ["ts_event", "kind", "seq", "bid_count", "ask_count", "numbers"],
    **{table: ["ts_event", *columns_of(row)] for table, row in {**ROW_EVENTS, "quality": TrustRow}.items()},
}
"""What follows `ts_recv` and `ts_original` in a packed row. For `book`, a row is a whole message."""

# The chunk's row group, its count of rows, and the lengths of its label and of its content.
_HEADER = struct.Struct("<IIHI")
_pack = msgspec.msgpack.Encoder().encode_into
FIELDS_OF = {table: attrgetter(*fields) for table, fields in PACKED_FIELDS.items()}

Chunk: TypeAlias = tuple[int, bytes]
"""A count of packed rows, and their bytes."""


class BrokenSpool(Exception):
    """It was not finished, is damaged, or was written by another version of booktape."""


class _Trailer(msgspec.Struct):
    fields: dict[str, list[str]]
    decoders: dict[str, int]
    checksum: int
    """Of the chunks' headers and labels. Each content has its own."""


class GroupIndex(msgspec.Struct, frozen=True, gc=False):
    """Where the rows of one row group are."""

    first: int
    last: int
    """The range of `ts_recv`, both ends included."""
    places: bytes
    """Each chunk's count, start and length in the file, as 64-bit integers."""
    tail: Chunk = (0, b"")
    """The rows that are not in the file yet."""

    @classmethod
    def of_events(cls, table: str, ts: int, events: Sequence[object]) -> Self:
        packed = bytearray()
        for event in events:
            _pack((ts, None, *FIELDS_OF[table](event)), packed, -1)
        return cls(ts, ts, b"", (len(events), bytes(packed)))

    @property
    def size(self) -> int:
        return sum(array("q", self.places)[2::3]) + len(self.tail[1])

    def chunks(self, descriptor: int) -> Iterator[Chunk]:
        yield from _read_chunks(descriptor, array("q", self.places))
        if self.tail[0]:
            yield self.tail


def spool_file(folder: Path | None) -> IO[bytes]:
    return tempfile.TemporaryFile(dir=folder)


class _TableRows:
    """One market's rows of one table."""

    __slots__ = (
        "bytes_in_group",
        "chunk",
        "ended",
        "first",
        "full_at",
        "in_chunk",
        "label",
        "last",
        "places",
        "rows_in_group",
    )

    def __init__(self, table: str, market: str) -> None:
        self.label = f"{table} {market}".encode()
        self.chunk, self.in_chunk, self.full_at = bytearray(), 0, _SMALLEST_CHUNK
        self.rows_in_group = self.bytes_in_group = self.first = self.last = 0
        self.places = array("q")
        self.ended: tuple[GroupIndex, ...] = ()

    def index(self) -> list[GroupIndex]:
        tail = self.in_chunk, bytes(self.chunk)
        latest = GroupIndex(self.first, self.last, self.places.tobytes(), tail)
        return [*self.ended, latest] if self.places or self.in_chunk else [*self.ended]


class SpoolWriter:
    """Takes the pipeline's rows, and hands `write` the spool's bytes in order."""

    def __init__(self, write: Callable[[bytes], object]) -> None:
        self._write = write
        self._tables: dict[str, dict[str, _TableRows]] = {table: {} for table in PACKED_FIELDS}
        self._compress = zstandard.ZstdCompressor(level=-5, write_checksum=True).compress
        self._batch, self._checksum, self._length = bytearray(), 0, 0

    def add(self, table: str, market: str, ts: int, original: int | None, event: object) -> None:
        rows = self._tables[table].get(market) or self._start(table, market)
        _pack((ts, original) + FIELDS_OF[table](event), rows.chunk, -1)  # noqa: RUF005 (quicker)
        rows.first, rows.last = rows.first or ts, ts
        rows.in_chunk += 1
        if len(rows.chunk) >= rows.full_at:
            rows.rows_in_group += rows.in_chunk
            self._end_chunk(rows)
            if rows.rows_in_group >= ROW_GROUP_ROWS or rows.bytes_in_group >= _ROW_GROUP_BYTES:
                self._end_group(rows)

    def add_book(
        self,
        market: str,
        ts: int,
        original: int | None,
        ts_event: int | None,
        kind: str,
        seq: int | None,
        bids: Levels | SortedLevels,
        asks: Levels | SortedLevels,
    ) -> None:
        rows = self._tables[BOOK.table].get(market) or self._start(BOOK.table, market)
        # A row group starts with a whole book, so a reader needs only the group that holds its instant.
        if kind in ("checkpoint", "snapshot") and rows.rows_in_group >= ROW_GROUP_ROWS // 2:
            self._end_group(rows)
        bid_count, ask_count = len(bids), len(asks)
        message = ts, original, ts_event, kind, seq, bid_count, ask_count, join_levels(bids, asks)
        _pack(message, rows.chunk, -1)
        rows.first, rows.last = rows.first or ts, ts
        rows.in_chunk += 1
        rows.rows_in_group += bid_count + ask_count or 1
        if len(rows.chunk) >= rows.full_at:
            self._end_chunk(rows)

    def markets(self) -> dict[str, list[str]]:
        """Those that have rows, by table."""
        return {table: list(markets) for table, markets in self._tables.items()}

    def index(self, market: str) -> dict[str, list[GroupIndex]]:
        """The market's row groups so far, by table. They are in the file after `flush`."""
        return {
            table: markets[market].index() for table, markets in self._tables.items() if market in markets
        }

    def flush(self) -> None:
        self._write(bytes(self._batch))
        self._batch.clear()

    def finish(self, decoders: dict[str, int]) -> None:
        """`decoders` is the version of each venue's decoder, for the manifest."""
        for markets in self._tables.values():
            for rows in markets.values():
                self._end_chunk(rows)
        self._put(0, 0, b"", msgspec.json.encode(_Trailer(PACKED_FIELDS, decoders, self._checksum)))
        self.flush()

    def _start(self, table: str, market: str) -> _TableRows:
        rows = self._tables[table][market] = _TableRows(table, market)
        return rows

    def _end_group(self, rows: _TableRows) -> None:
        self._end_chunk(rows)
        rows.ended, rows.places = tuple(rows.index()), array("q")
        rows.rows_in_group = rows.bytes_in_group = rows.first = 0

    def _end_chunk(self, rows: _TableRows) -> None:
        if not rows.in_chunk:
            return
        length = self._put(len(rows.ended), rows.in_chunk, rows.label, rows.chunk)
        rows.places.extend((rows.in_chunk, self._length - length, length))
        rows.bytes_in_group += len(rows.chunk)
        # Chunks grow, so that thousands of quiet markets hold little memory and a busy one costs little time.
        rows.full_at = min(rows.full_at + rows.full_at // 32, _LARGEST_CHUNK)
        rows.chunk, rows.in_chunk = bytearray(), 0
        if len(self._batch) >= _BATCH_BYTES:
            self.flush()

    def _put(self, group: int, count: int, label: bytes, content: bytes | bytearray) -> int:
        """Returns the length of the compressed content."""
        compressed = self._compress(content)
        head = _HEADER.pack(group, count, len(label), len(compressed)) + label
        self._checksum = crc32(head, self._checksum)
        self._batch += head + compressed
        self._length += len(head) + len(compressed)
        return len(compressed)


class SpoolReader:
    """Reads by position, so processes can share the file. Raises BrokenSpool."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._places: dict[bytes, dict[int, array[int]]] = {}
        """By label and row group: each chunk's count, start and length. There can be a million."""
        offset = checksum = 0
        while len(head := os.pread(descriptor, _HEADER.size + 1024, offset)) >= _HEADER.size:
            group, count, label_length, length = _HEADER.unpack_from(head)
            label = head[_HEADER.size : _HEADER.size + label_length]
            start = offset + _HEADER.size + label_length
            if not label:
                ending = msgspec.json.decode(_read(descriptor, start, length), type=_Trailer)
                if (ending.fields, ending.checksum) != (PACKED_FIELDS, checksum):
                    raise BrokenSpool("it is damaged, or its rows have other fields")
                self.decoders = ending.decoders
                return
            self._places.setdefault(label, {}).setdefault(group, array("q")).extend((count, start, length))
            offset, checksum = start + length, crc32(head[: start - offset], checksum)
        raise BrokenSpool("it is not finished")

    def markets(self, table: str) -> list[str]:
        labels = (label.decode().partition(" ") for label in self._places)
        return sorted(market for of_table, _, market in labels if of_table == table)

    def groups(self, table: str, market: str) -> Iterator[Iterator[Chunk]]:
        """The chunks of each row group."""
        for places in self._places[f"{table} {market}".encode()].values():
            yield _read_chunks(self._descriptor, places)


def _read_chunks(descriptor: int, places: Sequence[int]) -> Iterator[Chunk]:
    for count, start, length in zip(places[::3], places[1::3], places[2::3], strict=True):
        yield count, _read(descriptor, start, length)


def _read(descriptor: int, start: int, length: int) -> bytes:
    try:
        return zstandard.decompress(os.pread(descriptor, length, start))
    except zstandard.ZstdError as error:
        raise BrokenSpool(str(error)) from None
