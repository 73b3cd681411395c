"""Cuts a market's backfilled batches down to a range of the venue's time."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from booktape_book.ranges import TimeRange
from booktape_storage.files import transfer
from booktape_storage.files.backfill import Batch, BatchManifest
from booktape_storage.files.batch_copies import copy_batch
from booktape_storage.files.manifest import MadeBy
from booktape_storage.files.roots import Root
from booktape_storage.reading.arrays import times_of
from booktape_storage.reading.backfilled import StoredBatch, by_preference, stored_batches
from booktape_storage.reading.store import Store
from booktape_storage.writing.parquet import write_batch_file


def slice_batches(store: Store, market: str, wanted: TimeRange, out: Root, name: str) -> list[BatchManifest]:
    manifests = []
    for part, stored in _parts(store, market, wanted).items():
        manifest = BatchManifest(kind=MadeBy.SLICE, batch=part, decoder=stored.manifest.decoder)
        with transfer.scratch(out, name) as folder:
            for rows in filter(len, _rows(stored, part)):
                staged: Path = folder / part.table_path(int(times_of(rows, "ts_event")[0]))
                staged.parent.mkdir(parents=True)
                manifest.files.append(write_batch_file(staged, part, rows))
            copy_batch(Root(folder), out, manifest)
        manifests.append(manifest)
    return manifests


def _parts(store: Store, market: str, wanted: TimeRange) -> dict[Batch, StoredBatch]:
    parts: dict[Batch, StoredBatch] = {}
    without_ids: list[Batch] = []
    for stored in by_preference(stored_batches(store, market, None, wanted)):
        own = [stored.batch.clip(wanted)]
        if not stored.batch.has_ids and stored.batch.unavailable is None:
            # Where two of these overlap, readers prefer one. Once cut, they could not tell which it is.
            own = own[0].subtract(other for other in without_ids if other.table == stored.batch.table)
            without_ids.append(stored.batch)
        for part in own:
            parts.setdefault(part, stored)
    return parts


def _rows(stored: StoredBatch, part: TimeRange) -> Iterator[pa.Table]:
    """A table for each day."""
    for entry in stored.manifest.files:
        if part.overlaps(TimeRange(entry.ts_min, entry.ts_max + 1)):
            rows = stored.read(entry)
            first, end = times_of(rows, "ts_event").searchsorted([part.start, part.end])
            yield rows[first:end]
