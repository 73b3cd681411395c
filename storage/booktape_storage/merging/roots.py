"""Merges whole roots: a task for each market, and then a manifest for each day."""

import hashlib
from collections import Counter
from collections.abc import Container, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from booktape_book.markets import decode_symbol
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.files import inventory, transfer
from booktape_storage.files.backfill import backfilled_markets
from booktape_storage.files.batch_copies import as_copy, copy_batch, holds_other_batches
from booktape_storage.files.manifest import ArchivedManifest, MadeBy, Manifest
from booktape_storage.files.roots import Root
from booktape_storage.merging.market import MergedMarket, merge_market
from booktape_storage.merging.output import write_manifests
from booktape_storage.reading.backfilled import StoredBatch, stored_batches
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import REPAIR_HINT
from booktape_storage.tasks import Runner, Task

_RATE = 1e6
"""Bytes of Parquet merged in a second, as a rough guess."""
_BATCH_SECONDS = 0.005


@dataclass(frozen=True)
class Merged:
    sources: list[str]
    """What to call each recording. The markets' reports are in this order."""
    markets: list[MergedMarket]
    batches: int


def merge(sources: Sequence[Root], out: Root, runner: Runner) -> Merged:
    """Running it again on the same sources finishes or repairs `out`, and changes nothing that is intact."""
    addresses = [inventory.address(root) for root in sources]
    if len(sources) < 2 or len(set(addresses)) < len(addresses):
        raise UsageError("Name two or more different recordings to merge, the preferred one first.")
    transfer.require_own_place(out, sources)
    for root in sources:
        root.require_data()
    listings = [sorted(complete_listing(root).items()) for root in sources]
    name = f"{MadeBy.MERGE}-{hashlib.sha256(repr(listings).encode()).hexdigest()[:12]}"
    held = (path for path in inventory.table_files(out) if inventory.date_of_file(path))
    batches = _batches(sources)
    if any(inventory.named_by(path).recorder != name for path in held) or holds_other_batches(out, batches):
        raise UsageError(
            f"{out} holds other data, or a merge of sources that have since changed. "
            "Give --out an empty folder."
        )
    transfer.prepare(out)
    sizes: Counter[str] = Counter()
    for path, size in (item for listing in listings for item in listing):
        venue, symbol = (part.partition("=")[2] for part in path.split("/")[1:3])
        sizes[f"{venue}:{decode_symbol(symbol)}"] += size
    recordings = by_recording(sources)
    tasks = [
        Task(partial(merge_market, recordings, market, out, name), sizes[market] / _RATE)
        for market in sorted(sizes)
    ]
    merged = list(runner.run("merging", tasks))
    for root, listing in zip(sources, listings, strict=True):
        require_still_there(root, dict(listing))
    copies = [
        Task(partial(copy_batch, root, out, as_copy(manifest, MadeBy.MERGE, addresses)), _BATCH_SECONDS)
        for root, manifest in batches.values()
    ]
    list(runner.run("copying the backfill", copies))
    write_manifests(out, MadeBy.MERGE, name, addresses, [e for market in merged for e in market.files])
    transfer.clear_scratch(out, name)
    return Merged([" and ".join(map(str, roots)) for roots in recordings], merged, len(batches))


def _batches(sources: Sequence[Root]) -> dict[str, StoredBatch]:
    """By the path of the manifest. Like recorded files, one that is pruned counts only with its archive."""
    store, always = Store([root.location for root in sources]), TimeRange(0, END_OF_TIME)
    return {
        stored.batch.manifest_path: stored
        for market in sorted({market for root in sources for market in backfilled_markets(root)})
        for stored in stored_batches(store, market, None, always)
        if stored.manifest.pruned_to is None
    }


_NO_FILES = Manifest(source="", decoders={}, segments=[], files=[]).digest


def by_recording(roots: Sequence[Root]) -> list[list[Root]]:
    """In the order of each one's first root. Read apart, a revocation in one root would miss the others."""
    identifiers = [set(_identifiers(root)) for root in roots]
    group_of = list(range(len(roots)))
    for later in range(len(roots)):
        for earlier in range(later):
            if not identifiers[earlier].isdisjoint(identifiers[later]):
                kept, joined = sorted((group_of[earlier], group_of[later]))
                group_of = [kept if group == joined else group for group in group_of]
    return [
        [root for root, its_group in zip(roots, group_of, strict=True) if its_group == group]
        for group in sorted(set(group_of))
    ]


def _identifiers(root: Root) -> Iterator[Hashable]:
    """By content, since roots get moved and two hosts can go by one name."""
    for date in inventory.manifest_dates(root):
        for plan in inventory.load_plans(root, date).values():
            yield from _builds(plan.parts)
        for path, manifest in inventory.load_manifests(root, date).items():
            yield from _builds([manifest.as_part(path), *manifest.parts])
            # An archive of an archive knows the original builds only by their journals.
            is_pruned_build = manifest.kind == MadeBy.BUILD and manifest.pruned_to is not None
            if is_pruned_build or any(part.kind == MadeBy.ARCHIVE for part in manifest.parts):
                yield from ((entry.path, entry.sha256) for entry in manifest.segments)


def _builds(parts: Iterable[ArchivedManifest]) -> Iterator[Hashable]:
    """With the decoders, since a build after a decoder fix can share some files with the one before."""
    for part in parts:
        if part.digest != _NO_FILES:
            yield part.path, part.kind, part.digest, frozenset(part.decoders.items())


def complete_listing(root: Root) -> dict[str, int]:
    """Each table file's size. A lost one would pass for a quiet market, or take a revocation with it."""
    # Manifests are written last, so these have all their files in a listing that is made after them.
    manifests = inventory.all_manifest_paths(root)
    files = {path: size for path, size in inventory.table_files(root).items() if inventory.date_of_file(path)}
    for manifest in (inventory.load_manifest(root, path) for path in manifests):
        if manifest.pruned_to is None and (lost := _first_absent((e.path for e in manifest.files), files)):
            raise BooktapeError(f"{root.describe(lost)} is missing, so nothing was merged. {REPAIR_HINT}")
    return files


def require_still_there(root: Root, listing: Iterable[str]) -> None:
    if gone := _first_absent(listing, inventory.table_files(root)):
        raise BooktapeError(
            f"{root.describe(gone)} was deleted during the merge, so the result may lack its rows. "
            "Delete the result, and merge again while nothing prunes the sources."
        )


def _first_absent(paths: Iterable[str], present: Container[str]) -> str | None:
    return next((path for path in paths if path not in present), None)
