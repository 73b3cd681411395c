"""A manifest lists the files of one build. It is written last, so its presence means they are all there."""

import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

import msgspec

from booktape_storage import durable
from booktape_storage.errors import BooktapeError
from booktape_storage.journal import Damage
from booktape_storage.layout import FORMAT_VERSION, MANIFESTS, require_known_format


class FileEntry(msgspec.Struct):
    path: str
    """Relative to the data folder."""
    table: str
    market: str
    rows: int
    bytes: int
    sha256: str
    ts_min: int
    ts_max: int


class SegmentEntry(msgspec.Struct):
    path: str
    bytes: int
    sha256: str
    damage: list[Damage] = []


class Manifest(msgspec.Struct, kw_only=True):
    format: int = FORMAT_VERSION
    source: str
    decoders: dict[str, int]
    """The version of each venue's decoder."""
    segments: list[SegmentEntry]
    imported: list[str] = []
    """SHA-256 of the uncompressed files that an import read."""
    files: list[FileEntry]

    def encode(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self), indent=1) + b"\n"


StagedFile: TypeAlias = tuple[Path, FileEntry]


def publish(root: Path, staged: Iterable[StagedFile], manifest: Manifest, manifest_path: str) -> None:
    """Move the files in, and then write the manifest. It can be repeated after a crash at any point."""
    for path, entry in staged:
        durable.move_in(path, root / entry.path)
    durable.write_file(root / manifest_path, manifest.encode())


class _Version(msgspec.Struct):
    format: int


def decode_manifest(content: bytes, where: object) -> Manifest:
    try:
        require_known_format(msgspec.json.decode(content, type=_Version).format, where)
        return msgspec.json.decode(content, type=Manifest)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise BooktapeError(f"{where} is damaged ({error}). Delete it and run `booktape build`.") from None


def read_manifests(root: Path, date: str = "*") -> Iterator[Manifest]:
    for path in sorted((root / MANIFESTS).glob(f"date={date}/[!.]*.json")):
        yield decode_manifest(path.read_bytes(), path)


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
