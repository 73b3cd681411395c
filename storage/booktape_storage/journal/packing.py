"""Packs a finished segment for an archive: the same records and damage, in fewer and smaller blocks."""

import hashlib
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import orjson
import zstandard

from booktape_storage.files.manifest import Damage, OriginalJournal, SegmentEntry, sha256_of
from booktape_storage.journal.blocks import (
    COLUMNS,
    LABEL_BYTES,
    RECORDS,
    Block,
    PackLabel,
    read_blocks,
    read_label,
    with_header,
)
from booktape_storage.journal.columns import from_columns, to_columns
from booktape_storage.journal.records import Record, RecordKind

BLOCK_BYTES = 4 << 20
"""Of records' data. Larger blocks gain little, and one damaged byte costs a whole block."""
LEVEL = 16
_FRAME_TUNING = {"search_log": 2, "min_match": 7, "target_length": 128}
"""Frames share long runs of text. These settings are both quicker and smaller on them than plain LEVEL."""


def pack(journal: Path, path: str, packed: Path) -> SegmentEntry:
    """Write and describe `packed`, whose final place is `path`. It is a plain copy if that is no larger."""
    entry = describe_journal(path, journal, [b for b in read_blocks(journal) if isinstance(b, Damage)])
    if entry.original is None:
        original, digest = entry.as_recorded, hashlib.sha256()
        damage: list[Damage] = []
        with packed.open("wb") as file:
            file.seek(LABEL_BYTES)
            for content, was in _pieces(journal):
                damage += [Damage(file.tell(), was.length, was.at_end)] if was else []
                file.write(content)
                digest.update(content)
            size = file.tell()
            file.seek(0)
            file.write(PackLabel(original, digest.hexdigest()).encode())
        if size < entry.bytes:
            return SegmentEntry(entry.path, size, sha256_of(packed), damage, original=original)
    shutil.copyfile(journal, packed)
    return entry


def _pieces(journal: Path) -> Iterator[tuple[bytes, Damage | None]]:
    held: list[Record] = []
    size = 0
    with journal.open("rb") as file:
        for block in read_blocks(journal):
            records = block.records() if isinstance(block, Block) and block.holds == RECORDS else []
            # Readers go by a block's last record to find a seal, so a block that ends in one stays as it is.
            joins = bool(records) and records[-1][2] != RecordKind.SEAL
            if held and (size >= BLOCK_BYTES or not joins):
                yield _joined(held), None
                held, size = [], 0
            if isinstance(block, Damage):
                file.seek(block.offset)
                yield file.read(block.length), block
            elif joins:
                held += records
                size += sum(len(record[5]) for record in records)
            else:
                yield _compressed(block.holds, zstandard.decompress(block.payload)), None
    if held:
        yield _joined(held), None


def _joined(records: Sequence[Record]) -> bytes:
    columns = to_columns(records)
    # The original may be pruned, so we see for ourselves that the records come back.
    if columns is not None and from_columns(columns) == list(map(tuple, records)):
        return _compressed(COLUMNS, columns)
    return _compressed(RECORDS, orjson.dumps(records))


def _compressed(holds: int, content: bytes) -> bytes:
    tuning = _FRAME_TUNING if holds == COLUMNS else {}
    settings = zstandard.ZstdCompressionParameters.from_level(LEVEL, source_size=len(content), **tuning)
    return with_header(holds, zstandard.ZstdCompressor(compression_params=settings).compress(content))


def describe_journal(path: str, journal: Path, damage: Sequence[Damage]) -> SegmentEntry:
    size = journal.stat().st_size
    return SegmentEntry(path, size, sha256_of(journal), list(damage), original=_original_of(journal))


def _original_of(journal: Path) -> OriginalJournal | None:
    """What a packed segment was made from. None if it is not packed, or has changed since."""
    with journal.open("rb") as file:
        label = read_label(file.read(LABEL_BYTES))
        if label is None or hashlib.file_digest(file, "sha256").hexdigest() != label.rest_sha256:
            return None
    return label.original


def is_intact(journal: Path, sha256: str) -> bool:
    """Whether it is the file with this hash, or was packed from that file."""
    original = _original_of(journal)
    return (original is not None and original.sha256 == sha256) or sha256_of(journal) == sha256
