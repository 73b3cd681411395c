"""Where backfilled rows are kept, and the manifest of each batch of them.

A batch is one series of one market over a range of the venue's time. It never changes, and needs no other, so
two folders' batches can simply be put together.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256

import msgspec

from booktape_book.fields import on_disk
from booktape_book.ranges import TimeRange
from booktape_book.times import date_of, format_stamp, parse_stamp
from booktape_storage.files.layout import (
    BACKFILL,
    FORMAT_VERSION,
    JOURNAL,
    MANIFESTS,
    market_folder,
)
from booktape_storage.files.manifest import DamagedManifest, FileEntry, MadeBy, SegmentEntry, decode_as
from booktape_storage.files.roots import Root

_batch_name = re.compile(
    r"(?P<start>\d{8}T\d{6}\.\d{9}Z)-(?P<end>\d{8}T\d{6}\.\d{9}Z)-(?P<table>\w+)-[0-9a-f]+"
).fullmatch
_batch_file = re.compile(
    rf"{BACKFILL}/\w+/(?P<market>venue=[^/]+/symbol=[^/]+)/(?P<date>date=[\d-]+/)?"
    r"(?P<name>[^/]+)\.(?P<suffix>json|journal|parquet)"
).fullmatch


@on_disk
class Batch(TimeRange, frozen=True):
    """It has every row of its series that the source has for its range."""

    market: str
    table: str
    series: str
    """The type of the trades, the period of candles or open interest, or `settled`."""
    source: str
    has_ids: bool = True
    """False for trades whose ids, if any, are not those of the venue's feed."""
    unavailable: str | None = None
    """Why the venue does not have this range. Then there are no rows and no journal."""

    @property
    def name(self) -> str:
        digest = sha256(msgspec.json.encode(self)).hexdigest()[:12]
        return f"{format_stamp(self.start)}-{format_stamp(self.end)}-{self.table}-{digest}"

    @property
    def manifest_path(self) -> str:
        return f"{manifest_folder(self.market)}/{self.name}.json"

    @property
    def journal_path(self) -> str:
        return f"{journal_folder(self.market)}/{self.name}.journal"

    def table_path(self, ts: int) -> str:
        return f"{BACKFILL}/{market_folder(self.table, self.market)}/date={date_of(ts)}/{self.name}.parquet"


@on_disk
class BatchManifest(msgspec.Struct, kw_only=True):
    format: int = FORMAT_VERSION
    kind: str = MadeBy.BUILD
    made_from: list[str] = []
    """The roots that an archive, merge or rebuild read."""
    batch: Batch
    decoder: int | None = None
    """The version of the venue's decoder, for replies."""
    journal: SegmentEntry | None = None
    """None in a copy that was made without it."""
    pruned_to: str | None = None
    """The archive that has `files`, which are gone from here or about to go."""
    files: list[FileEntry] = []
    """One for each day. `ts_min` and `ts_max` are of `ts_event`."""

    def encode(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self), indent=1) + b"\n"


def manifest_folder(market: str) -> str:
    return f"{BACKFILL}/{market_folder(MANIFESTS, market)}"


def journal_folder(market: str) -> str:
    return f"{BACKFILL}/{market_folder(JOURNAL, market)}"


def backfilled_markets(root: Root, having: str = MANIFESTS) -> list[str]:
    return root.markets(f"{BACKFILL}/{having}")


def read_batch_manifests(
    root: Root, market: str, table: str | None, wanted: TimeRange
) -> Iterator[BatchManifest]:
    """Those that reach into the range, in order. Their names tell, so no other is opened."""
    for name in sorted(root.names(folder := manifest_folder(market))):
        match = _batch_name(name.removesuffix(".json")) if name.endswith(".json") else None
        if (
            match
            and table in (None, match["table"])
            and wanted.overlaps(TimeRange(parse_stamp(match["start"]), parse_stamp(match["end"])))
        ):
            path = f"{folder}/{name}"
            yield decode_as(BatchManifest, root.read_bytes(path) or b"", root.describe(path))


def batch_manifest_paths(root: Root, market: str) -> list[str]:
    names = sorted(root.names(folder := manifest_folder(market)))
    return [f"{folder}/{name}" for name in names if name.endswith(".json") and range_in_name(name)]


def range_in_name(name: str) -> TimeRange | None:
    """That of the batch to which a file of this name belongs."""
    if match := _batch_name(name.rpartition(".")[0]):
        with suppress(ValueError):
            return TimeRange(parse_stamp(match["start"]), parse_stamp(match["end"]))
    return None


@dataclass
class BatchFiles:
    """What a root has under one batch's name."""

    range: TimeRange
    journal_path: str
    written: int | None = None
    """When its manifest was written. None if there is none."""
    sizes: dict[str, int] = field(default_factory=dict)
    """Of its journal and its Parquet, by path."""

    @property
    def has_journal(self) -> bool:
        return self.journal_path in self.sizes


def batch_files(root: Root) -> tuple[dict[str, BatchFiles], list[str]]:
    """By the path that each one's manifest has or would have; and the files that belong to no batch."""
    batches: dict[str, BatchFiles] = {}
    others = []
    # A backfill writes the journal first. Listed last, it is found for each of its files.
    for top in sorted(root.names(BACKFILL), key=lambda name: name == JOURNAL):
        for entry in root.entries(f"{BACKFILL}/{top}", recursive=True):
            if not entry.is_file:
                continue
            match = _batch_file(path := entry.path[len(root.base) + 1 :])
            suffix = {MANIFESTS: "json", JOURNAL: "journal"}.get(top, "parquet")
            is_placed = match and match["suffix"] == suffix and bool(match["date"]) == (suffix == "parquet")
            if not match or not is_placed or (times := range_in_name(entry.base_name)) is None:
                others.append(path)
                continue
            stem = f"{match['market']}/{match['name']}"
            files = batches.setdefault(
                f"{BACKFILL}/{MANIFESTS}/{stem}.json",
                BatchFiles(times, f"{BACKFILL}/{JOURNAL}/{stem}.journal"),
            )
            if top == MANIFESTS:
                files.written = entry.mtime_ns
            else:
                files.sizes[path] = entry.size
    return dict(sorted(batches.items())), sorted(others)


def load_batch_manifest(root: Root, path: str) -> BatchManifest | None:
    if (content := root.read_bytes(path)) is None:
        return None
    manifest = decode_as(BatchManifest, content, root.describe(path))
    if manifest.batch.manifest_path != path:
        raise DamagedManifest(
            f"{root.describe(path)} is damaged (it describes another batch). "
            "`booktape verify` says how to repair it."
        )
    return manifest
