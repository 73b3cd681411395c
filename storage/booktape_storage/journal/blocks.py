"""The journal's file format: a run of checksummed zstd blocks, each readable without the others."""

import mmap
import struct
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from zlib import crc32

import orjson
import zstandard

from booktape_storage.files.layout import require_known_format
from booktape_storage.files.manifest import Damage, OriginalJournal
from booktape_storage.journal.columns import from_columns
from booktape_storage.journal.records import Record, RecordKind, StateRecord

MAX_BLOCK_BYTES = 1 << 30
"""Uncompressed. Only a state record of thousands of deep books comes near it."""

JOURNAL_FORMAT = 2
_PACKED_FORMAT = 2
"""The one that brought labels. They keep it, so that they can be told by their bytes."""
RECORDS, _STATE, _LIGHT_STATE, COLUMNS, _LABEL = range(5)
_LINES_AT_ONCE = 32

_MAGIC = b"\x89BTJ"
# Magic, format version, what the block holds, payload length, payload CRC32.
_HEADER = struct.Struct("<4sHBII")
_HEADER_CRC = struct.Struct("<I")
_OVERHEAD = _HEADER.size + _HEADER_CRC.size
_LABEL_FIELDS = struct.Struct("<Q32s32s")
LABEL_BYTES = _OVERHEAD + _LABEL_FIELDS.size


@dataclass(frozen=True)
class PackLabel:
    """The block that opens a packed segment."""

    original: OriginalJournal
    rest_sha256: str
    """Of all that follows the label."""

    def encode(self) -> bytes:
        hashes = map(bytes.fromhex, (self.original.sha256, self.rest_sha256))
        return with_header(_LABEL, _LABEL_FIELDS.pack(self.original.bytes, *hashes), _PACKED_FORMAT)


def read_label(head: bytes) -> PackLabel | None:
    """`head` is a segment's first LABEL_BYTES."""
    if len(head) != LABEL_BYTES or head != with_header(_LABEL, head[_OVERHEAD:], _PACKED_FORMAT):
        return None
    size, original, rest = _LABEL_FIELDS.unpack_from(head, _OVERHEAD)
    return PackLabel(OriginalJournal(size, original.hex()), rest.hex())


@dataclass(frozen=True)
class Block:
    offset: int
    """Reading from here gives this block first. So it is 0 for the one after a label."""
    end: int
    """Where the next one starts."""
    holds: int
    payload: bytes

    @property
    def is_state(self) -> bool:
        return self.holds == _STATE

    @property
    def is_light_state(self) -> bool:
        """A state without the books. It is of use only for what a restart must remember."""
        return self.holds == _LIGHT_STATE

    def records(self) -> list[Record]:
        if self.holds == COLUMNS:
            return from_columns(zstandard.decompress(self.payload))
        content = memoryview(whole := zstandard.decompress(self.payload))
        end = -1 if self.holds == RECORDS else whole.find(b"\n")
        records: list[Record] = orjson.loads(content if end < 0 else content[:end])
        return records if end < 0 else [(*records[0][:5], str(content[end + 1 :], "utf-8"))]


def encode_block(records: Sequence[Record]) -> bytes:
    return with_header(RECORDS, zstandard.compress(orjson.dumps(records), level=1))


def encode_state(state: StateRecord) -> bytes:
    """The record's data follows it as plain lines, which spares escaping hundreds of megabytes."""
    kind = RecordKind.STATE if state.has_books else RecordKind.LIGHT_STATE
    record = orjson.dumps([(state.ts, None, kind, "", "", "")])
    stream = zstandard.ZstdCompressor(level=1).compressobj(len(record) + state.size)
    parts = [stream.compress(record)]
    for first in range(0, len(state.lines), _LINES_AT_ONCE):
        parts.append(stream.compress(b"\n".join([b"", *state.lines[first : first + _LINES_AT_ONCE]])))
    return with_header(_STATE if state.has_books else _LIGHT_STATE, b"".join([*parts, stream.flush()]))


def with_header(holds: int, payload: bytes, version: int = JOURNAL_FORMAT) -> bytes:
    header = _HEADER.pack(_MAGIC, version, holds, len(payload), crc32(payload))
    # Unlike `+`, a join lets other threads run while it copies a large state.
    return b"".join([header, _HEADER_CRC.pack(crc32(header)), payload])


def read_blocks(path: Path, start: int = 0) -> Iterator[Block | Damage]:
    """Every intact block from byte `start` on, and whatever lies between them."""
    size = path.stat().st_size
    if size == 0:
        return
    with path.open("rb") as file:
        first = LABEL_BYTES if read_label(file.read(LABEL_BYTES)) else 0

        def block_at(offset: int) -> Block | None:
            file.seek(offset)
            head = file.read(_OVERHEAD)
            if len(head) < _OVERHEAD or head[_HEADER.size :] != _HEADER_CRC.pack(crc32(head[: _HEADER.size])):
                return None
            magic, version, holds, length, checksum = _HEADER.unpack_from(head)
            if magic != _MAGIC:
                return None
            require_known_format(version, path, JOURNAL_FORMAT)
            payload = file.read(min(length, size))
            intact = crc32(payload) == checksum and _has_sane_size(payload)
            end = offset + _OVERHEAD + len(payload)
            return Block(0 if offset == first else offset, end, holds, payload) if intact else None

        offset = max(start, first)
        while offset < size:
            block = block_at(offset)
            if block is None:
                damaged_from = offset
                with mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ) as content:
                    while block is None and (offset := content.find(_MAGIC, offset + 1)) >= 0:
                        block = block_at(offset)
                if block is None:
                    yield Damage(damaged_from, size - damaged_from, at_end=True)
                    return
                yield Damage(damaged_from, offset - damaged_from, at_end=False)
            yield block
            offset = block.end


def _has_sane_size(payload: bytes) -> bool:
    try:
        return 0 < zstandard.frame_content_size(payload) <= MAX_BLOCK_BYTES
    except zstandard.ZstdError:
        return False


def is_whole(path: Path) -> bool:
    """Whether a segment is sealed, and has no damage."""
    last = None
    for last in read_blocks(path):
        if isinstance(last, Damage):
            return False
    return isinstance(last, Block) and last.records()[-1][2] == RecordKind.SEAL


def last_stamp(path: Path) -> int:
    """Of a segment's last intact record, or 0."""
    last = deque((block for block in read_blocks(path) if isinstance(block, Block)), maxlen=1)
    return last[0].records()[-1][0] if last else 0


def read_records(path: Path) -> Iterator[Record]:
    """Every intact record."""
    for block in read_blocks(path):
        if isinstance(block, Block):
            yield from block.records()
