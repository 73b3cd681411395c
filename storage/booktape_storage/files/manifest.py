"""A manifest lists the files of one build. It is written last, so its presence means they are all there."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Final, TypeAlias, TypeVar

import msgspec

from booktape_book.fields import on_disk
from booktape_book.markets import NO_SYMBOL, split_market
from booktape_storage.errors import BooktapeError
from booktape_storage.files import durable
from booktape_storage.files.layout import FORMAT_VERSION, MANIFESTS, require_known_format

T = TypeVar("T")


@on_disk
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


@on_disk
class FileClaim(msgspec.Struct):
    """The time that a file covers, which is known before the file is made."""

    path: str
    table: str
    market: str
    ts_min: int
    ts_max: int


def has_one_writer(claim: FileClaim | FileEntry) -> bool:
    """Whether another recorder's file of the same market and time means a second recording."""
    return split_market(claim.market)[1] != NO_SYMBOL


@on_disk
@dataclass(frozen=True)
class Damage:
    """Bytes that are no intact block. They stay in the file, for inspection."""

    offset: int
    length: int
    at_end: bool
    """Nothing intact follows: the torn tail that a crash leaves."""


@on_disk
class OriginalJournal(msgspec.Struct, frozen=True):
    """A journal file as its recorder left it."""

    bytes: int
    sha256: str


@on_disk
class SegmentEntry(msgspec.Struct):
    path: str
    bytes: int
    sha256: str
    damage: list[Damage] = []
    pruned_to: str | None = None
    """The archive that has the journal file, which is gone from here or about to go."""
    original: OriginalJournal | None = None
    """Set if the file is packed."""

    @property
    def as_recorded(self) -> OriginalJournal:
        """The same for a journal file and its packed copies."""
        return self.original or OriginalJournal(self.bytes, self.sha256)


class MadeBy:
    """What wrote a manifest's files."""

    BUILD: Final = "build"
    REBUILD: Final = "rebuild"
    MERGE: Final = "merge"
    ARCHIVE: Final = "archive"
    JOURNAL: Final = "journal"
    SLICE: Final = "slice"


def is_rewritten(recorder: str) -> bool:
    """Whether the source in a file's name is a merge or a slice, whose files are no journal's segments."""
    return recorder.startswith((f"{MadeBy.MERGE}-", f"{MadeBy.SLICE}-"))


@on_disk
class ArchivedManifest(msgspec.Struct):
    """A manifest of another root, whose files went into an archive's."""

    path: str
    kind: str
    decoders: dict[str, int]
    digest: str


@on_disk
class UploadPlan(msgspec.Struct):
    """An upload to an archive that has begun."""

    parts: list[ArchivedManifest]
    claims: list[FileClaim]


@on_disk
class Manifest(msgspec.Struct, kw_only=True):
    format: int = FORMAT_VERSION
    kind: str = MadeBy.BUILD
    source: str
    decoders: dict[str, int]
    """The version of each venue's decoder."""
    segments: list[SegmentEntry]
    imported: list[str] = []
    """SHA-256 of the uncompressed files that an import read."""
    made_from: list[str] = []
    """The roots that an archive, merge or rebuild read."""
    parts: list[ArchivedManifest] = []
    pruned_to: str | None = None
    """The archive that has the rows of `files`, which are gone from here or about to go."""
    files: list[FileEntry]

    @property
    def digest(self) -> str:
        """The same for two manifests only if they list the same files, byte for byte."""
        return hashlib.sha256("".join(f"{f.sha256}  {f.path}\n" for f in self.files).encode()).hexdigest()

    @property
    def claims(self) -> list[FileClaim]:
        return [FileClaim(f.path, f.table, f.market, f.ts_min, f.ts_max) for f in self.files]

    def as_part(self, path: str) -> ArchivedManifest:
        return ArchivedManifest(path, self.kind, self.decoders, self.digest)

    def encode(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self), indent=1) + b"\n"


StagedFile: TypeAlias = tuple[Path, FileEntry]


def publish(root: Path, staged: Sequence[StagedFile], manifest: Manifest, manifest_path: str) -> None:
    """Move the files in, and then write the manifest. It can be repeated after a crash at any point."""
    data = [(path, root / entry.path) for path, entry in staged if entry.table != "quality"]
    trust = [(path, root / entry.path) for path, entry in staged if entry.table == "quality"]
    durable.move_all_in(root, data)
    durable.move_all_in(root, trust)  # It must never appear before its data.
    durable.write_file(root / manifest_path, manifest.encode())


class DamagedManifest(BooktapeError):
    pass


class _Version(msgspec.Struct):
    format: int


def decode_manifest(content: bytes, where: object) -> Manifest:
    return decode_as(Manifest, content, where)


def decode_as(kind: type[T], content: bytes, where: object) -> T:
    """A segment's manifest or a batch's. A later format is refused before it can pass for damage."""
    try:
        require_known_format(msgspec.json.decode(content, type=_Version).format, where)
        return msgspec.json.decode(content, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise DamagedManifest(
            f"{where} is damaged ({error}). `booktape verify` says how to repair it."
        ) from None


def read_manifests(root: Path, date: str = "*") -> Iterator[Manifest]:
    for path in sorted((root / MANIFESTS).glob(f"date={date}/[!.]*.json")):
        yield decode_manifest(path.read_bytes(), path)


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
