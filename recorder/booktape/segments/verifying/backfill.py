"""Checks a root's backfilled batches against their manifests and journals."""

import tempfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pyarrow as pa

from booktape.segments.batches import build_batch
from booktape.segments.building import JOURNAL_RATE
from booktape.segments.verifying.day import Finding, VerifyResult, is_installed
from booktape.segments.verifying.repairs import GIVEN_UP, Repairs, prune_again
from booktape_book.markets import split_market
from booktape_book.ranges import TimeRange
from booktape_storage.files import transfer
from booktape_storage.files.backfill import BatchFiles, BatchManifest, batch_files, load_batch_manifest
from booktape_storage.files.locks import exclusive
from booktape_storage.files.manifest import Damage, DamagedManifest, FileEntry, MadeBy
from booktape_storage.files.roots import Root
from booktape_storage.journal.blocks import read_blocks
from booktape_storage.reading.invariants import CHANGED, MISSING, fingerprint_of
from booktape_storage.tasks import Runner, Task


def verify_batches(verdict: VerifyResult, runner: Runner, wanted: TimeRange, derive: bool) -> None:
    """Those that reach into a range of the venue's time."""
    listed, others = batch_files(verdict.root)
    for path in others:
        if not path.endswith(GIVEN_UP):
            verdict.stray(path)
    tasks = [
        Task(
            partial(_check_batch, verdict.root, path, files, files.journal_path + GIVEN_UP in others, derive),
            0.005 + sum(files.sizes.values()) / (JOURNAL_RATE if derive else 50 * JOURNAL_RATE),
        )
        for path, files in listed.items()
        if wanted.overlaps(files.range)
    ]
    for check in runner.run("checking the backfill", tasks):
        verdict.problems += check.problems
        verdict.warnings += check.warnings
        verdict.files += len(check.files)
        verdict.rows += sum(entry.rows for entry in check.files)
        verdict.batches += 1
        verdict.batches_derived += check.is_derived
        verdict.batches_of_other_decoder += check.has_other_decoder


@dataclass
class _CheckedBatch:
    problems: list[Finding] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)
    files: list[FileEntry] = field(default_factory=list)
    is_derived: bool = False
    has_other_decoder: bool = False


def _check_batch(root: Root, path: str, listed: BatchFiles, is_given_up: bool, derive: bool) -> _CheckedBatch:
    """This is the task that a worker runs. `path` is the manifest's."""
    checked, repairs = _CheckedBatch(), Repairs(root)
    try:
        manifest = load_batch_manifest(root, path)
    except DamagedManifest:
        can_build = not root.is_remote and listed.has_journal and _is_whole(root, listed.journal_path)
        repair = repairs.build_again(path) if can_build else repairs.batch([path, *listed.sizes])
        return _CheckedBatch([Finding(path, "is damaged", repair)])
    if manifest is None:
        return _check_unfinished(root, path, listed)
    known = {listed.journal_path, *(entry.path for entry in manifest.files)}
    checked.problems += (_stray(root, each) for each in listed.sizes if each not in known)
    faults = _faults(root, manifest, is_given_up)
    if MISSING in faults.values() and (manifest := load_batch_manifest(root, path) or manifest):
        faults = _faults(root, manifest, is_given_up)  # A prune may have come by since it was read.
    checked.files = [e for e in manifest.files if not manifest.pruned_to or e.path in listed.sizes]
    journal_fault = faults.pop(listed.journal_path, None)
    has_journal = listed.has_journal and manifest.journal is not None and journal_fault is None
    if derive and has_journal and not faults and not manifest.pruned_to:
        venue = split_market(manifest.batch.market)[0]
        checked.has_other_decoder = manifest.decoder is not None and not is_installed(venue, manifest.decoder)
        if not checked.has_other_decoder and (differing := _differing(root, manifest)) is not None:
            checked.is_derived = True
            faults = dict.fromkeys(differing, "does not hold the rows that the journal gives")
    if manifest.pruned_to:
        remake = prune_again(manifest.pruned_to)
    elif manifest.kind == MadeBy.BUILD and not has_journal:
        remake = repairs.batch([path, *listed.sizes])
    elif checked.is_derived and manifest.kind != MadeBy.BUILD:
        remake = repairs.rebuild()
    else:
        remake = repairs.table_file(path, manifest, has_journal)
    checked.problems += (Finding(each, fault, remake) for each, fault in faults.items())
    if journal_fault is not None:
        exists = journal_fault != MISSING
        if manifest.kind == MadeBy.ARCHIVE:
            archive_again = repairs.table_file(path, manifest, has_journal)
            repair = repairs.archived_journal(listed.journal_path, exists, archive_again)
        else:
            repair = remake if faults else repairs.journal(listed.journal_path, exists)
        checked.problems.append(Finding(listed.journal_path, journal_fault, repair))
    return checked


def _check_unfinished(root: Root, path: str, listed: BatchFiles) -> _CheckedBatch:
    """Of a batch that has no manifest."""
    journal, repairs = listed.journal_path, Repairs(root)
    if not listed.has_journal:
        return _CheckedBatch([_stray(root, each) for each in listed.sizes])
    if not root.is_remote:
        # The lock is let go at once, because a recorder's backfill does not wait for it.
        with exclusive(Path(root.full_path(journal)).parent) as idle:
            pass
        if not idle or root.read_bytes(path) is not None:
            return _CheckedBatch()
    if not _is_whole(root, journal):
        return _CheckedBatch([Finding(journal, "is damaged", repairs.batch(list(listed.sizes)))])
    return _CheckedBatch(warnings=[Finding(journal, "is not built yet", repairs.build())])


def _stray(root: Root, path: str) -> Finding:
    return Finding(path, "is in no manifest", Repairs(root).stray(path))


def _is_whole(root: Root, journal: str) -> bool:
    """It is written in one piece, so even a torn tail is damage."""
    with transfer.local_copy(root, journal) as file:
        return file.stat().st_size > 0 and not any(isinstance(each, Damage) for each in read_blocks(file))


def _faults(root: Root, manifest: BatchManifest, is_given_up: bool) -> dict[str, str]:
    """By path."""
    owed = [(entry.path, entry.sha256, not manifest.pruned_to) for entry in manifest.files]
    if journal := manifest.journal:
        owed.append((journal.path, journal.sha256, not journal.pruned_to and not is_given_up))
    return {
        path: CHANGED if found else MISSING
        for path, sha256, is_owed in owed
        if (found := transfer.sha256_at(root, path)) != sha256 and (found or is_owed)
    }


def _differing(root: Root, manifest: BatchManifest) -> list[str] | None:
    """The files that the journal gives otherwise, or the manifest if it lacks one. None if it is pruned."""
    with (
        tempfile.TemporaryDirectory(prefix="booktape-") as folder,
        transfer.local_copy(root, manifest.batch.journal_path) as journal,
    ):
        try:
            derived = {entry.path: entry for entry in build_batch(journal, Path(folder)).files}
            differing = [
                entry.path
                for entry in manifest.files
                if (own := derived.pop(entry.path, None)) != entry
                and not (own and own.rows == entry.rows and _has_rows_of(root, entry, Path(folder)))
            ]
        except FileNotFoundError:
            return None
    return [*differing, manifest.batch.manifest_path] if derived else differing


def _has_rows_of(root: Root, entry: FileEntry, folder: Path) -> bool:
    """Another release encodes the same rows as other bytes."""
    with transfer.local_copy(root, entry.path) as file:
        try:
            return fingerprint_of(file) == fingerprint_of(folder / entry.path)
        except pa.ArrowException:
            return False
