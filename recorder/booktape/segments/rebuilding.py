"""Derives history again from the venue's own snapshots, so that a decoder fix repairs the past."""

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from booktape.pipeline import Pipeline, SavedState
from booktape.segments.batches import build_batch
from booktape.segments.building import JOURNAL_RATE, describe, stage
from booktape.segments.playing import PlayResult
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.files import inventory, transfer
from booktape_storage.files.backfill import BatchFiles, BatchManifest, batch_files, load_batch_manifest
from booktape_storage.files.batch_copies import as_copy, copy_batch, holds_other_batches
from booktape_storage.files.layout import BACKFILL, SegmentId
from booktape_storage.files.locks import exclusive
from booktape_storage.files.manifest import (
    DamagedManifest,
    MadeBy,
    Manifest,
    StagedFile,
    decode_manifest,
    is_rewritten,
)
from booktape_storage.files.roots import Root
from booktape_storage.journal.blocks import Block, read_blocks
from booktape_storage.reading.invariants import find_conflicting_manifests
from booktape_storage.tasks import Runner, Task

_MERGE_ADVICE = "Rebuild each recording into a folder of its own, and combine them with `booktape merge`."


@dataclass
class RebuildResult:
    segments: int = 0
    rows: dict[str, dict[str, int]] = field(default_factory=dict)
    """By market and table."""
    without_journal: int = 0
    """Segments that were built once, but whose journal is in none of the roots."""
    batches: int = 0
    batches_without_journal: int = 0

    def count(self, market: str, table: str, rows: int) -> None:
        tables = self.rows.setdefault(market, {})
        tables[table] = tables.get(table, 0) + rows


class _SnapshotsOnly(Pipeline):
    """Takes from a state record what was being recorded, but no book: those are the old decoder's work."""

    def follow_rules(self, rules: int) -> None:
        """Keeps to the latest, whatever the journal was recorded under."""

    def restore(self, state: SavedState) -> None:
        super().restore(self._without_books(state))

    def recover(self, state: SavedState, ts: int) -> None:
        super().recover(self._without_books(state), ts)

    def _without_books(self, state: SavedState) -> SavedState:
        own = self.histories()
        for name, history in state.dormant.items():
            if name in own and own[name].ts >= history.ts:
                state.dormant[name] = own[name]
        state.drop_books()
        return state


def rebuild(roots: Sequence[Root], out: Root, runner: Runner) -> RebuildResult:
    """Each recorder's segments are one task, since each segment needs the books of the one before."""
    addresses = [inventory.address(root) for root in roots]
    transfer.require_own_place(out, roots)
    journals = {root: inventory.journal_segments(root) for root in roots}
    found = {segment: (root, size) for root in reversed(roots) for segment, size in journals[root].items()}
    batches = _batches(roots)
    if not found and not any(files.has_journal for _, files in batches.values()):
        raise UsageError(
            f"There is no journal in {' or '.join(map(str, roots))}. "
            "Name the folder that you recorded into, or an archive made with --journal."
        )
    _refuse_other_data(out, set(found), batches)
    if clash := _second_recording(journals):
        raise UsageError(f"{clash} {_MERGE_ADVICE}")
    transfer.prepare(out)
    chains: dict[str, dict[SegmentId, Root]] = defaultdict(dict)
    for segment in sorted(found):
        chains[segment.recorder][segment] = found[segment][0]
    tasks = [
        Task(partial(_rebuild_chain, chain, out, addresses), sum(found[s][1] for s in chain) / JOURNAL_RATE)
        for chain in chains.values()
    ]
    total = RebuildResult(
        without_journal=len({name for root in roots for name in _ever_built(root)} - set(found))
    )
    for result in runner.run("rebuilding", tasks):
        total.segments += result.segments
        for market, tables in result.rows.items():
            for table, rows in tables.items():
                total.count(market, table, rows)
    tasks_of_batches = [
        Task(
            partial(_rebuild_batch, root, path, files, out, addresses),
            0.005 + sum(files.sizes.values()) / JOURNAL_RATE,
        )
        for path, (root, files) in batches.items()
    ]
    for manifest in runner.run("rebuilding the backfill", tasks_of_batches):
        total.batches += manifest is not None
        total.batches_without_journal += manifest is None
        for entry in manifest.files if manifest else ():
            total.count(entry.market, entry.table, entry.rows)
    transfer.clear_scratch(out, BACKFILL)
    # What a segment holds is known beforehand only if it has been built before.
    if clash := _second_recording({out: found}):
        raise BooktapeError(f"{clash} Delete {out}, which has those rows twice. {_MERGE_ADVICE}")
    return total


def _batches(roots: Sequence[Root]) -> dict[str, tuple[Root, BatchFiles]]:
    """By the path of the manifest, and if possible from a root that has the journal."""
    found: dict[str, tuple[Root, BatchFiles]] = {}
    for root in roots:
        for path, files in batch_files(root)[0].items():
            if path not in found or (files.has_journal and not found[path][1].has_journal):
                found[path] = root, files
    return found


def _rebuild_batch(
    root: Root, path: str, files: BatchFiles, out: Root, addresses: list[str]
) -> BatchManifest | None:
    """None if it needs a journal, and has none."""
    with transfer.scratch(out, BACKFILL) as folder:
        if files.has_journal:
            with transfer.local_copy(root, files.journal_path) as journal:
                built = build_batch(journal, folder)
        elif (stored := load_batch_manifest(root, path)) and stored.batch.unavailable is not None:
            built = stored
        else:
            return None
        manifest = as_copy(built, MadeBy.REBUILD, addresses)
        earlier = load_batch_manifest(out, path)
        if earlier and (earlier.kind, earlier.files) != (manifest.kind, manifest.files):
            raise BooktapeError(
                f"{out} holds another build of {manifest.batch.name}, and published files never change. "
                "Give --out an empty folder."
            )
        copy_batch(Root(folder), out, manifest)
    return manifest


def _second_recording(journals: Mapping[Root, Container[SegmentId]]) -> str | None:
    """Describes two recordings of the same time, if the manifests of these segments show any."""
    for date in sorted({date for root in journals for date in inventory.manifest_dates(root)}):
        manifests = {}
        for root, segments in journals.items():
            for path in inventory.manifest_paths(root, date):
                # A rebuild is one of the cures for a damaged manifest.
                with suppress(DamagedManifest):
                    manifest = inventory.load_manifest(root, path)
                    if any(inventory.segment_of(entry.path) in segments for entry in manifest.segments):
                        manifests[root.describe(path)] = manifest
        if rivals := find_conflicting_manifests(manifests):
            return f"{' and '.join(rivals)} are different recordings of the same time."
    return None


def _ever_built(root: Root) -> set[SegmentId]:
    segments = set()
    for path in inventory.all_manifest_paths(root):
        name = inventory.named_by(path)
        if path == name.manifest_path and not is_rewritten(name.recorder):
            segments.add(name)
        else:
            segments |= {inventory.segment_of(e.path) for e in inventory.load_manifest(root, path).segments}
    return segments


def _refuse_other_data(out: Root, segments: set[SegmentId], batches: Container[str]) -> None:
    ours = {segment.manifest_path for segment in segments}
    has_other_segments = any(path not in ours for path in inventory.all_manifest_paths(out))
    if has_other_segments or holds_other_batches(out, batches):
        raise UsageError(f"{out} already holds other data. Give --out an empty folder.")


def _rebuild_chain(chain: dict[SegmentId, Root], out: Root, addresses: list[str]) -> RebuildResult:
    pipeline, result, last = _SnapshotsOnly(), RebuildResult(), max(chain)
    played: PlayResult | None = None
    for segment, root in chain.items():
        with (
            transfer.local_copy(root, segment.journal_path) as journal,
            transfer.scratch(out, last.recorder) as folder,
        ):
            if not journal.exists():
                raise BooktapeError(f"{root.describe(segment.journal_path)} is gone. Run the command again.")
            # Only the last can be held for long, by a recorder that is still writing it.
            with exclusive(journal, wait=segment != last) as finished:
                if not finished:
                    break
            played, staged = stage(journal, segment, pipeline, folder, _follows(played, journal))
            manifest = describe(
                segment, journal, pipeline.decoder_versions(), staged, played.damage, pipeline.imported
            )
            manifest.kind, manifest.made_from = MadeBy.REBUILD, addresses
            _publish(out, segment, staged, manifest)
        result.segments += 1
        for entry in manifest.files:
            result.count(entry.market, entry.table, entry.rows)
    transfer.clear_scratch(out, last.recorder)
    return result


def _follows(before: PlayResult | None, journal: Path) -> bool:
    """Whether no segment is missing in between: its state was saved just as the one before was sealed."""
    if before is None or not before.continues:
        return False
    block = next(read_blocks(journal), None)
    if not isinstance(block, Block) or not block.is_state:
        return False
    venues = SavedState.decode(block.records()[0][5]).venues.values()
    return {market.history.ts for venue in venues for market in venue.markets.values()} == {before.last_ts}


def _publish(out: Root, segment: SegmentId, staged: list[StagedFile], manifest: Manifest) -> None:
    path = segment.manifest_path
    if (content := out.read_bytes(path)) is not None:
        earlier = decode_manifest(content, out.describe(path))
        if (earlier.kind, earlier.digest) != (manifest.kind, manifest.digest):
            raise BooktapeError(
                f"{out} holds another build of {segment.name}, and published files never change. "
                "Give --out an empty folder."
            )
    for file, entry in staged:
        transfer.put_file(out, entry.path, file, entry.sha256)
    if content is None:
        transfer.put_bytes(out, path, manifest.encode())
