"""Deletes one recorder's day from the source, as far as it has just been read back from the archive."""

import os
from contextlib import suppress
from pathlib import Path

from booktape_storage.archiving.claims import ArchivedDay
from booktape_storage.archiving.job import ArchiveJob, CannotArchive, MovedFiles
from booktape_storage.files import transfer
from booktape_storage.files.inventory import address, segment_of
from booktape_storage.files.manifest import Manifest, SegmentEntry, UploadPlan
from booktape_storage.files.roots import Root
from booktape_storage.schemas import SCHEMAS


def prune(
    job: ArchiveJob, date: str, recorder: str, local: dict[str, Manifest], archived_day: ArchivedDay
) -> None:
    """The manifests stay, so that nothing is built or imported a second time."""
    archived = archived_day.manifests
    done = archived_day.archived_parts()
    due = {
        path: manifest
        for path, manifest in local.items()
        if path in done and (not manifest.pruned_to or any(e.path in job.table_files for e in manifest.files))
    }
    journals = _spare_journals(job, recorder, local, archived_day.journals()) if job.journal else {}
    # The journal is the last means of making the tables again, so it goes only if they are sound too.
    needed = [
        manifest
        for manifest in archived.values()
        if any(part.path in due or (journals and part.path in local) for part in manifest.parts)
    ]
    if needed:
        archived_day.refresh()
    for upload in (UploadPlan(manifest.parts, manifest.claims) for manifest in needed):
        archived_day.refuse_other_uploads(upload)
        archived_day.refuse_unaccounted_files(upload)
    copies = {entry.path: entry for manifest in needed for entry in manifest.files}
    if not job.dry_run and (damaged := job.damaged([*copies.values(), *journals.values()])):
        raise CannotArchive(
            f"{job.destination.describe(min(damaged))} is damaged or missing, so nothing that {recorder} "
            f"recorded from {date} on was pruned. Run the same command with --repair."
        )
    files = {e.path: e.bytes for m in due.values() for e in m.files if e.path in job.table_files}
    if not job.dry_run:
        _delete(job, local, set(due), set(journals))
    journal_sizes = [job.segments[segment_of(path)] for path in journals]
    for what, sizes in (("tables", [*files.values()]), ("journal", journal_sizes)):
        if sizes:
            job.report.pruned.append(MovedFiles(date, recorder, what, len(sizes), sum(sizes)))


def remove_empty_folders(root: Root) -> None:
    """Those of the tables, where a market's folder would pass for a market.

    It is safe beside a build: a folder with a file cannot be removed, and `move_in` makes a lost one again.
    """
    for table in () if root.is_remote else SCHEMAS:
        for folder, _, files in os.walk(root.full_path(table), topdown=False):
            if not files:
                with suppress(OSError):
                    Path(folder).rmdir()


def _spare_journals(
    job: ArchiveJob, recorder: str, local: dict[str, Manifest], held: dict[str, SegmentEntry]
) -> dict[str, SegmentEntry]:
    """Their entries in the archive. Never the recorder's last, from which it learns which trades it has."""
    return {
        entry.path: copy
        for manifest in local.values()
        for entry in manifest.segments
        if (copy := held.get(entry.path))
        and copy.as_recorded == entry.as_recorded
        and (segment := segment_of(entry.path)) != job.last_segments.get(recorder)
        and job.segments.get(segment) in (entry.bytes, copy.bytes)
    }


def _delete(job: ArchiveJob, local: dict[str, Manifest], tables: set[str], journals: set[str]) -> None:
    """Oldest first and `quality` before its data, so that what remains never claims more than it holds."""
    for path, manifest in local.items():
        going = [entry for entry in manifest.segments if entry.path in journals]
        if path not in tables and not going:
            continue
        for segment in going:
            segment.pruned_to = address(job.destination)
        if path in tables:
            manifest.pruned_to = address(job.destination)
        transfer.put_bytes(job.source, path, manifest.encode())
        for entry in sorted(manifest.files, key=lambda entry: (entry.table != "quality", entry.path)):
            if path in tables and entry.path in job.table_files:
                transfer.delete(job.source, entry.path)
    for path in sorted(journals):
        transfer.delete(job.source, path)
