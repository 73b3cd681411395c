"""Where backfilled rows are kept, and the manifest of each batch of them.

A batch is one series of one market over a range of the venue's time. It never changes, and needs no other, so
two folders' batches can simply be put together.
"""

import re
from collections.abc import Iterator
from hashlib import sha256
from typing import Final

import msgspec

from booktape_book.fields import on_disk
from booktape_book.markets import decode_symbol
from booktape_book.ranges import TimeRange
from booktape_book.times import date_of, format_stamp, parse_stamp
from booktape_storage.files.layout import (
    FORMAT_VERSION,
    JOURNAL,
    MANIFESTS,
    market_folder,
    require_known_format,
)
from booktape_storage.files.manifest import DamagedManifest, FileEntry, SegmentEntry
from booktape_storage.files.roots import Root

BACKFILL: Final = "backfill"
"""The folder, and the `source` of rows that came by REST."""

_batch_name = re.compile(r"(\d{8}T\d{6}\.\d{9}Z)-(\d{8}T\d{6}\.\d{9}Z)-(\w+)-[0-9a-f]+").fullmatch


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
    batch: Batch
    decoder: int | None = None
    """The version of the venue's decoder, for replies."""
    journal: SegmentEntry | None = None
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


def backfilled_markets(root: Root) -> list[str]:
    folder = f"{BACKFILL}/{MANIFESTS}"
    return [
        f"{venue}:{decode_symbol(symbol)}"
        for venue in root.partitions(folder, "venue")
        for symbol in root.partitions(f"{folder}/venue={venue}", "symbol")
    ]


def read_batch_manifests(
    root: Root, market: str, table: str | None, wanted: TimeRange
) -> Iterator[BatchManifest]:
    """Those that reach into the range, in order. Their names tell, so no other is opened."""
    for name in sorted(root.names(folder := manifest_folder(market))):
        match = _batch_name(name.removesuffix(".json")) if name.endswith(".json") else None
        if (
            match
            and table in (None, match[3])
            and wanted.overlaps(TimeRange(*map(parse_stamp, match.groups()[:2])))
        ):
            path = f"{folder}/{name}"
            yield decode_batch_manifest(root.read_bytes(path) or b"", root.describe(path))


def decode_batch_manifest(content: bytes, where: object) -> BatchManifest:
    try:
        require_known_format(msgspec.json.decode(content, type=dict).get("format"), where)
        return msgspec.json.decode(content, type=BatchManifest)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise DamagedManifest(
            f"{where} is damaged ({error}). `booktape verify` says how to repair it."
        ) from None
