"""Finds a market's backfilled batches in a store's roots, and reads their files."""

from collections.abc import Iterable
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from booktape_book.ranges import TimeRange
from booktape_storage.errors import BooktapeError
from booktape_storage.files.backfill import Batch, BatchManifest, read_batch_manifests
from booktape_storage.files.manifest import FileEntry
from booktape_storage.files.roots import Root
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import REPAIR_HINT, TableFile, opened


class StoredBatch(NamedTuple):
    root: Root
    manifest: BatchManifest

    @property
    def batch(self) -> Batch:
        return self.manifest.batch

    def read(self, entry: FileEntry, columns: list[str] | None = None) -> pa.Table:
        """One of its files, with page checksums verified."""
        if self.manifest.pruned_to is not None:
            raise BooktapeError(
                f"{self.root.describe(entry.path)} was pruned, with {entry.rows:,} row(s). "
                f"Open the archive too, which is {self.manifest.pruned_to}."
            )
        with opened(TableFile(self.root, entry.path, entry.bytes, None)) as source:
            rows = pq.ParquetFile(source, page_checksum_verification=True).read(columns, use_threads=False)
        if len(rows) != entry.rows:
            raise BooktapeError(
                f"{self.root.describe(entry.path)} is not as its manifest says. {REPAIR_HINT}"
            )
        return rows.replace_schema_metadata()


def stored_batches(store: Store, market: str, table: str | None, wanted: TimeRange) -> list[StoredBatch]:
    """Those that reach into the range, each once and in order. A copy that is not pruned is preferred."""
    found: dict[str, StoredBatch] = {}
    for root in store.roots:
        for manifest in read_batch_manifests(root, market, table, wanted):
            if (name := manifest.batch.name) not in found or found[name].manifest.pruned_to is not None:
                found[name] = StoredBatch(root, manifest)
    return [found[name] for name in sorted(found)]


def by_preference(batches: Iterable[StoredBatch]) -> list[StoredBatch]:
    """For overlapping trades without ids: the shortest first, and then the fullest.

    Where two files meet inside an instant, that instant has a batch of its own.
    """
    return sorted(batches, key=lambda each: (each.batch.length, -sum(f.rows for f in each.manifest.files)))
