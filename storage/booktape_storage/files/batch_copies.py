"""Copies backfilled batches between roots: the files first, checked by hash, and the manifest last."""

import shutil
from collections.abc import Container, Sequence

from msgspec import structs

from booktape_storage.errors import BooktapeError
from booktape_storage.files import transfer
from booktape_storage.files.backfill import BatchManifest, backfilled_markets, batch_manifest_paths
from booktape_storage.files.manifest import FileEntry, SegmentEntry, sha256_of
from booktape_storage.files.roots import Root


class DamagedBatch(BooktapeError):
    pass


def as_copy(manifest: BatchManifest, kind: str, made_from: list[str]) -> BatchManifest:
    """The manifest for another root, which gets no journal."""
    return structs.replace(manifest, kind=kind, made_from=made_from, journal=None, pruned_to=None)


def copy_batch(
    source: Root,
    destination: Root,
    manifest: BatchManifest,
    entries: Sequence[FileEntry | SegmentEntry] | None = None,
) -> None:
    """`manifest` is the destination's. `entries` are the files to copy, by default its Parquet.

    It can be repeated after a kill at any point.
    """
    job = f"{manifest.kind}-{manifest.batch.name}"
    for entry in manifest.files if entries is None else entries:
        with transfer.local_copy(source, entry.path) as file, transfer.scratch(destination, job) as folder:
            if not file.exists() or sha256_of(shutil.copyfile(file, folder / "staged")) != entry.sha256:
                raise DamagedBatch(
                    f"{source.describe(entry.path)} is {'damaged' if file.exists() else 'missing'}. "
                    "`booktape verify` says how to repair it."
                )
            transfer.put_file(destination, entry.path, folder / "staged", entry.sha256)
    transfer.clear_scratch(destination, job)
    if destination.read_bytes(path := manifest.batch.manifest_path) != (content := manifest.encode()):
        transfer.put_bytes(destination, path, content)


def holds_other_batches(root: Root, ours: Container[str]) -> bool:
    """`ours` are the paths of manifests."""
    held = (path for market in backfilled_markets(root) for path in batch_manifest_paths(root, market))
    return any(path not in ours for path in held)
