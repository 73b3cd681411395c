"""The journal's file format: a run of checksummed zstd blocks, each readable without the others."""

import mmap
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from zlib import crc32

import orjson
import zstandard

from booktape_storage.files.layout import FORMAT_VERSION, require_known_format
from booktape_storage.files.manifest import Damage
from booktape_storage.journal.records import Record, RecordKind

MAX_BLOCK_BYTES = 1 << 30
"""Uncompressed. Only a state record of thousands of deep books comes near it."""

_MAGIC = b"\x89BTJ"
# Magic, format version, whether the block is a state record, payload length, payload CRC32.
_HEADER = struct.Struct("<4sH?II")
_HEADER_CRC = struct.Struct("<I")
_OVERHEAD = _HEADER.size + _HEADER_CRC.size


@dataclass(frozen=True)
class Block:
    offset: int
    is_state: bool
    payload: bytes

    def records(self) -> list[Record]:
        records: list[Record] = orjson.loads(zstandard.decompress(self.payload))
        return records


def encode_block(records: Sequence[Record]) -> bytes:
    payload = zstandard.compress(orjson.dumps(records), level=1)
    header = _HEADER.pack(
        _MAGIC, FORMAT_VERSION, records[0][2] == RecordKind.STATE, len(payload), crc32(payload)
    )
    return header + _HEADER_CRC.pack(crc32(header)) + payload


def read_blocks(path: Path, start: int = 0) -> Iterator[Block | Damage]:
    """Every intact block from byte `start` on, and whatever lies between them."""
    size = path.stat().st_size
    if size == 0:
        return
    with path.open("rb") as file:

        def block_at(offset: int) -> Block | None:
            file.seek(offset)
            head = file.read(_OVERHEAD)
            if len(head) < _OVERHEAD or head[_HEADER.size :] != _HEADER_CRC.pack(crc32(head[: _HEADER.size])):
                return None
            magic, version, is_state, length, checksum = _HEADER.unpack_from(head)
            if magic != _MAGIC:
                return None
            require_known_format(version, path)
            payload = file.read(min(length, size))
            intact = crc32(payload) == checksum and _has_sane_size(payload)
            return Block(offset, is_state, payload) if intact else None

        offset = start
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
            offset += _OVERHEAD + len(block.payload)


def _has_sane_size(payload: bytes) -> bool:
    try:
        return 0 < zstandard.frame_content_size(payload) <= MAX_BLOCK_BYTES
    except zstandard.ZstdError:
        return False


def read_records(path: Path) -> Iterator[Record]:
    """Every intact record."""
    for block in read_blocks(path):
        if isinstance(block, Block):
            yield from block.records()
