"""Slices a store into a root: a task for each market, and then a manifest for each day."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from booktape_book.ranges import TimeRange
from booktape_book.times import SECOND, format_time
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.files import inventory, transfer
from booktape_storage.files.backfill import BatchFiles, BatchManifest, batch_files, load_batch_manifest
from booktape_storage.files.layout import BACKFILL, FORMAT_FILE, MANIFESTS, STAGING
from booktape_storage.files.locks import exclusive
from booktape_storage.files.manifest import MadeBy, Manifest
from booktape_storage.files.roots import Root
from booktape_storage.merging.output import write_manifests
from booktape_storage.reading.store import Store
from booktape_storage.schemas import SCHEMAS
from booktape_storage.slicing.backfill import slice_batches
from booktape_storage.slicing.market import slice_market
from booktape_storage.tasks import Runner, Task

_UNFINISHED = ".unfinished-slice"
"""It is written first and deleted last. A later run replaces the slice that it marks."""
_OWN_NAMES = {*SCHEMAS, BACKFILL, MANIFESTS, FORMAT_FILE, STAGING}
_SPEED = 5000 * SECOND
"""How much of a market's time is copied in a second, as a rough guess."""


def write_slice(
    store: Store, markets: Sequence[str], wanted: TimeRange, out: Root, runner: Runner
) -> list[Manifest | BatchManifest]:
    transfer.require_own_place(out, store.roots)
    inputs = [inventory.address(root) for root in store.roots], sorted(markets), wanted.start, wanted.end
    name = f"{MadeBy.SLICE}-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}"
    tasks = [
        Task(partial(slice_market, store, market, wanted, out, name), 0.05 + wanted.length / _SPEED)
        for market in markets
    ]
    backfilled = [Task(partial(slice_batches, store, market, wanted, out, name), 0.01) for market in markets]
    with _held(out):
        _make_room(out)
        transfer.put_bytes(out, _UNFINISHED, b"")
        files = [entry for entries in runner.run("slicing", tasks) for entry in entries]
        batches = [each for found in runner.run("slicing the backfill", backfilled) for each in found]
        if files or batches:
            transfer.prepare(out)
        # A slice is for passing on, so its manifests do not say where its source is kept.
        manifests = write_manifests(out, MadeBy.SLICE, name, [], files)
        transfer.clear_scratch(out, "")
        transfer.delete(out, _UNFINISHED)
        if not files and not batches:
            raise BooktapeError(
                f"Nothing of those markets was recorded from {format_time(wanted.start)} to "
                f"{format_time(wanted.end)} in {store}. `booktape ls` shows what is there."
                f"{store.unbuilt_hint()}"
            )
    return [*manifests, *batches]


@contextmanager
def _held(out: Root) -> Iterator[None]:
    """Keeps another run out of a local folder. One that it made and that stays empty is removed."""
    if out.is_remote:
        yield
        return
    folder = Path(out.base)
    if not (is_new := not folder.exists()) and not folder.is_dir():
        raise UsageError(f"{out} is a file. Name a folder or s3://bucket/prefix.")
    folder.mkdir(parents=True, exist_ok=True)
    with exclusive(folder) as held:
        if not held:
            raise BooktapeError(f"Another `booktape slice` is writing to {out}. Give --out another folder.")
        try:
            yield
        finally:
            if is_new:
                with suppress(OSError):
                    folder.rmdir()


def _make_room(out: Root) -> None:
    """Deletes what an interrupted run left, and refuses anything else."""
    names = set(out.names(""))
    if not out.is_remote and Path(out.full_path(STAGING)).exists():
        names.add(STAGING)
    if out.read_bytes(_UNFINISHED) is not None and names <= _OWN_NAMES:
        # Trust goes before the rows that it vouches for.
        left = inventory.sizes(out, [MANIFESTS, *reversed(SCHEMAS)])
        batches, others = batch_files(out)
        is_ours = not others and all(_is_sliced(out, path, files) for path, files in batches.items())
        if is_ours and all(inventory.recorder_of(path).startswith(f"{MadeBy.SLICE}-") for path in left):
            for path in (*batches, *(path for files in batches.values() for path in files.sizes), *left):
                transfer.delete(out, path)
            _remove_empty_folders(out)
            return
    if names:
        raise UsageError(f"{out} is not empty. Give --out a new or empty folder.")


def _is_sliced(out: Root, path: str, files: BatchFiles) -> bool:
    manifest = load_batch_manifest(out, path)
    return not files.has_journal and (manifest is None or manifest.kind == MadeBy.SLICE)


def _remove_empty_folders(out: Root) -> None:
    """A market's folder would list it, even without files."""
    if not out.is_remote:
        for folder in sorted(filter(Path.is_dir, Path(out.base).rglob("*")), reverse=True):
            with suppress(OSError):
                folder.rmdir()
