"""Archives backfilled batches as they are, and prunes those that are safely there.

It needs no lock against a backfill, which writes a batch's manifest last and never touches that batch again.
"""

import tempfile
from collections import defaultdict
from pathlib import Path

from msgspec import structs

from booktape_book.times import date_of
from booktape_storage.archiving.job import ArchiveJob, CannotArchive, MovedFiles
from booktape_storage.files import transfer
from booktape_storage.files.backfill import BatchFiles, BatchManifest, batch_files, load_batch_manifest
from booktape_storage.files.batch_copies import DamagedBatch, as_copy, copy_batch
from booktape_storage.files.inventory import address
from booktape_storage.files.layout import BACKFILL
from booktape_storage.files.manifest import DamagedManifest, FileEntry, MadeBy, SegmentEntry
from booktape_storage.files.roots import Root

_Entries = list[FileEntry | SegmentEntry]


def archive_batches(job: ArchiveJob, today: str, prune_before: str) -> None:
    """Those that start before today. One that fails does not hold up the others."""
    listed, _ = batch_files(job.source)
    archived = batch_files(job.destination)[0] if listed else {}
    copied, pruned = _Moves(), _Moves()
    for path, here in listed.items():
        if here.written is None or (date := date_of(here.range.start)) >= today:
            continue
        try:
            if (manifest := load_batch_manifest(job.source, path)) is not None:
                upload = _BatchUpload(job, manifest, here, archived.get(path))
                # History that was fetched just now is wanted here, however old its dates are.
                is_old = date_of(max(here.range.end - 1, here.written)) < prune_before
                is_due = bool(prune_before and here.sizes and (is_old or manifest.pruned_to))
                copied.add(date, upload.copy(by_names=not is_due))
                if is_due:
                    pruned.add(date, upload.prune())
        except (CannotArchive, DamagedBatch, DamagedManifest) as error:
            job.report.problems.append(str(error))
    job.report.archived += copied.totals()
    job.report.pruned += pruned.totals()


class _Moves:
    """Adds up the files that were copied or pruned, for the report."""

    def __init__(self) -> None:
        self._sizes: dict[tuple[str, str], list[int]] = defaultdict(list)

    def add(self, date: str, entries: _Entries) -> None:
        for entry in entries:
            self._sizes[date, "tables" if isinstance(entry, FileEntry) else "journal"].append(entry.bytes)

    def totals(self) -> list[MovedFiles]:
        return [
            MovedFiles(date, BACKFILL, what, len(sizes), sum(sizes))
            for (date, what), sizes in sorted(self._sizes.items())
        ]


class _BatchUpload:
    """`here` is what the source has of the batch, and `there` is what the archive has."""

    def __init__(
        self, job: ArchiveJob, manifest: BatchManifest, here: BatchFiles, there: BatchFiles | None
    ) -> None:
        self._job, self._manifest, self._here, self._there = job, manifest, here, there
        self._path, self._is_repair = manifest.batch.manifest_path, job.derive_batch is not None
        journal = manifest.journal if here.has_journal else None
        self._journal = journal and structs.replace(journal, pruned_to=None)
        self._held: BatchManifest | None = None
        """The archive's manifest, once `copy` has read or written it."""

    def copy(self, by_names: bool) -> _Entries:
        """Returns what the archive lacked. `by_names` trusts its listing, which saves a request a batch."""
        job, manifest, there = self._job, self._manifest, self._there
        journal = self._journal if job.journal else None
        is_there = there is not None and there.written is not None and (there.has_journal or not journal)
        if is_there and by_names and not self._is_repair:
            return []
        if (held := self._read_held()) is None and not self._is_wanted():
            return []
        copy = held or as_copy(manifest, MadeBy.ARCHIVE, [address(job.source)])
        files = copy.files if held is None else []
        lacks_journal = copy.journal is None
        if held is not None and self._is_repair:
            owed: _Entries = [] if held.pruned_to else [*held.files]
            owed += [held.journal] if held.journal and held.journal == self._journal else []
            damaged = job.damaged(owed)
            files = [entry for entry in held.files if entry.path in damaged]
            if manifest.batch.journal_path in damaged:
                journal, lacks_journal = held.journal, True
        journals: _Entries = [journal] if journal and lacks_journal else []
        if journals:
            copy = structs.replace(copy, journal=journal)
        elif held is None and there and there.has_journal and manifest.journal:
            # The archive has lost only its manifest, or an upload was stopped just before it.
            entry = structs.replace(manifest.journal, pruned_to=None)
            copy = structs.replace(copy, journal=None if job.damaged([entry]) else entry)
        if not job.dry_run and files and manifest.pruned_to:
            copy = self._restore(copy)
            files, entries = copy.files, journals
        else:
            entries = [*files, *journals]
        if not job.dry_run:
            copy_batch(job.source, job.destination, copy, entries)
        self._held = copy
        return [*files, *journals]

    def prune(self) -> _Entries:
        """Returns what it deleted. The manifest stays, so that nothing is fetched a second time."""
        job, manifest = self._job, self._manifest
        going: _Entries = [entry for entry in manifest.files if entry.path in self._here.sizes]
        journal = self._journal if job.journal else None
        if not (going or journal) or (held := self._held) is None:
            return []
        # Another host may have archived its own replies for the same rows. Then ours stay.
        going += [journal] if journal and journal == held.journal else []
        if not going or job.dry_run:
            return going
        # The journal is the last means of making the files again, so it goes only if they are sound too.
        if damaged := job.damaged([*held.files, *(e for e in going if isinstance(e, SegmentEntry))]):
            raise CannotArchive(
                f"{job.destination.describe(min(damaged))} is damaged or missing, so its batch was not "
                "pruned. Run the same command with --repair."
            )
        if manifest.files:
            manifest.pruned_to = address(job.destination)
        if manifest.journal and journal in going:
            manifest.journal.pruned_to = address(job.destination)
        transfer.put_bytes(job.source, self._path, manifest.encode())
        for entry in going:
            transfer.delete(job.source, entry.path)
        return going

    def _read_held(self) -> BatchManifest | None:
        job = self._job
        try:
            held = load_batch_manifest(job.destination, self._path)
        except DamagedManifest:
            if self._is_repair:
                return None
            raise
        if held and held.files != self._manifest.files and not self._manifest.pruned_to:
            raise CannotArchive(
                f"{job.destination} holds another build of {job.source.describe(self._path)}, and archived "
                "files never change. Archive this one to a new destination."
            )
        return held

    def _is_wanted(self) -> bool:
        """Of a batch that the archive lacks. If it cannot be had from here, that is reported."""
        job, pruned_to = self._job, self._manifest.pruned_to
        if pruned_to == address(job.destination) and not self._is_repair:
            raise CannotArchive(
                f"{job.source.describe(self._path)} was pruned to {job.destination}, which no longer lists "
                "it. If that is the right place, and mounted, run the same command with --repair."
            )
        if pruned_to is None or pruned_to == address(job.destination):
            return True
        dates = job.report.elsewhere.get(pruned_to, ())
        job.report.elsewhere[pruned_to] = sorted({*dates, date_of(self._manifest.batch.start)})
        return False

    def _restore(self, copy: BatchManifest) -> BatchManifest:
        """Gives the archive the files of a pruned batch, derived from its journal."""
        job, journal = self._job, self._manifest.journal
        if not job.damaged(copy.files):
            return copy
        for holder in (job.source, job.destination):
            if journal and job.derive_batch and transfer.sha256_at(holder, journal.path) == journal.sha256:
                with (
                    tempfile.TemporaryDirectory(prefix="booktape-") as folder,
                    transfer.local_copy(holder, journal.path) as file,
                ):
                    built = job.derive_batch(file, Path(folder))
                    # Another release encodes the same rows as other bytes.
                    copy = structs.replace(copy, files=built.files, decoder=built.decoder)
                    copy_batch(Root(folder), job.destination, copy)
                return copy
        raise CannotArchive(
            f"{job.source.describe(self._path)} was pruned, and no intact journal is left to make its files "
            f"from. Delete it here and in {job.destination}, and backfill or import that time again."
        )
