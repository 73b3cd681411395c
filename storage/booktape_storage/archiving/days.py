"""Takes a root's closed days in order. It can be stopped at any point, and run again."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import groupby
from pathlib import Path

from booktape_book.times import DAY, date_of
from booktape_storage.archiving.backfill import archive_batches
from booktape_storage.archiving.claims import ArchivedDay
from booktape_storage.archiving.job import ArchiveJob, CannotArchive
from booktape_storage.archiving.pruning import prune, remove_empty_folders
from booktape_storage.archiving.uploading import Upload
from booktape_storage.errors import BooktapeError
from booktape_storage.files import inventory, transfer
from booktape_storage.files.inventory import address, recorder_of
from booktape_storage.files.layout import BACKFILL, MANIFESTS, SegmentId
from booktape_storage.files.locks import exclusive
from booktape_storage.files.manifest import Manifest
from booktape_storage.files.roots import Root
from booktape_storage.reading import trust
from booktape_storage.reading.table_files import REPAIR_HINT, TableFile


def archive(job: ArchiveJob, now: int, keep_days: int | None = None) -> None:
    """Fills in `job.report`. With `keep_days`, it prunes all but today and that many days before."""
    job.source.require_data()
    transfer.require_own_place(job.destination, [job.source])
    prune_before = "" if keep_days is None else date_of(max(now - keep_days * DAY, 0))
    with _exclusive(job.source):
        job.table_files = inventory.table_files(job.source)
        job.segments = inventory.journal_segments(job.source)
        job.last_segments = {segment.recorder: segment for segment in job.segments}
        job.revoked_since = first_revoked_dates(job, date_of(now))
        if not job.dry_run:
            transfer.prepare(job.destination)
        held_up: set[str] = set()
        files, segments = _files_by_day(job), _segments_by_day(job)
        for date in _dates(job, {*files, *segments}):
            if date < date_of(now):
                _archive_day(job, date, files[date], segments[date], date < prune_before, held_up)
        archive_batches(job, date_of(now), prune_before)
        if keep_days is not None and not job.dry_run:
            remove_empty_folders(job.source)


def _files_by_day(job: ArchiveJob) -> dict[str, dict[str, list[str]]]:
    """By date and recorder."""
    files: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for path in job.table_files:
        if date := inventory.date_of_file(path):
            files[date][recorder_of(path)].append(path)
    return files


def _segments_by_day(job: ArchiveJob) -> dict[str, list[SegmentId]]:
    days = groupby(job.segments, lambda segment: segment.start // DAY)
    return defaultdict(list, {date_of(day * DAY): list(segments) for day, segments in days})


def _dates(job: ArchiveJob, dates: set[str]) -> list[str]:
    """Without those that are archived and pruned, whose manifests would make every run slower."""
    rest = set(inventory.manifest_dates(job.source)) - dates
    return sorted(dates | {date for date in rest if job.derive or lacks_a_recorder(job, date)})


def _archive_day(
    job: ArchiveJob,
    date: str,
    files: dict[str, list[str]],
    segments: list[SegmentId],
    pruning: bool,
    held_up: set[str],
) -> None:
    """A `held_up` recorder keeps its later days too, since they may revoke trust in the one that stays."""
    by_recorder: dict[str, dict[str, Manifest]] = defaultdict(dict)
    for path, manifest in inventory.load_manifests(job.source, date).items():
        by_recorder[manifest.source][path] = manifest
    built = {e.path for local in by_recorder.values() for m in local.values() for e in m.segments}
    unbuilt = {s.recorder for s in segments if s.journal_path not in built}
    for recorder in sorted(unbuilt):
        job.report.waiting.append(f"{date} of {recorder} is not all built. Run `booktape build`.")
    held_up |= unbuilt
    archived_day = ArchivedDay(job, date)
    done = archived_day.archived_parts()
    for recorder in sorted({*by_recorder, *files} - unbuilt):
        local = by_recorder[recorder]
        is_revoked = recorder in job.revoked_since and job.revoked_since[recorder] <= date
        if is_revoked and any(m.pruned_to is None and path not in done for path, m in local.items()):
            job.report.waiting.append(
                f"{date} of {recorder} waits until tomorrow, because a check today revoked trust in it."
            )
            held_up.add(recorder)
            continue
        try:
            refuse_unlisted(job, files.get(recorder, ()), local)
            upload = Upload(job, date, recorder, local, archived_day)
            upload.tables()
            upload.journal()
            account_for_pruned(job, date, local, archived_day.manifests)
            if pruning and recorder not in held_up:
                prune(job, date, recorder, local, archived_day)
        except CannotArchive as error:
            job.report.problems.append(str(error))
            held_up.add(recorder)


@contextmanager
def _exclusive(source: Root) -> Iterator[None]:
    folders = [Path(source.full_path(name)) for name in (MANIFESTS, f"{BACKFILL}/{MANIFESTS}")]
    with ExitStack() as locks:
        present = () if source.is_remote else filter(Path.is_dir, folders)
        if not all(locks.enter_context(exclusive(folder)) for folder in present):
            raise BooktapeError(f"Another `booktape archive` is at work on {source}. Let it finish.")
        yield


def lacks_a_recorder(job: ArchiveJob, date: str) -> bool:
    """Whether the archive has nothing of a recorder's day. It goes by names, and reads no manifest."""
    ours, theirs = (
        {recorder_of(path) for path in inventory.manifest_paths(root, date)}
        for root in (job.source, job.destination)
    )
    return not ours <= theirs


def refuse_unlisted(job: ArchiveJob, files: Iterable[str], local: Mapping[str, Manifest]) -> None:
    """The whole day stays, because those files may revoke trust in the rest of it."""
    if unlisted := set(files) - {entry.path for manifest in local.values() for entry in manifest.files}:
        raise CannotArchive(
            f"{len(unlisted):,} file(s) are in no manifest, so their recorder's day was not archived. "
            f"The first is {job.source.describe(min(unlisted))}. {REPAIR_HINT}"
        )


def account_for_pruned(
    job: ArchiveJob, date: str, local: Mapping[str, Manifest], archived: Mapping[str, Manifest]
) -> None:
    """Of what is gone from the source, report all that the archive does not have."""
    parts = {part.path for manifest in archived.values() for part in manifest.parts}
    segments = {entry.path for manifest in archived.values() for entry in manifest.segments}
    for path, manifest in local.items():
        came_indirectly = manifest.segments and all(entry.path in segments for entry in manifest.segments)
        if manifest.pruned_to is None or path in parts:
            continue
        if manifest.pruned_to == address(job.destination):
            raise CannotArchive(
                f"{date} of {manifest.source} was pruned to {job.destination}, which no longer lists it. "
                "If that is the right place, and mounted, run the same command with --repair."
            )
        if not came_indirectly and date not in job.report.elsewhere.get(manifest.pruned_to, ()):
            job.report.elsewhere.setdefault(manifest.pruned_to, []).append(date)


def first_revoked_dates(job: ArchiveJob, today: str) -> dict[str, str]:
    """By recorder, the earliest date that a row of `today` or later reaches back to.

    A closed day's trust can be revoked by today's `quality`, which no archive has yet.
    """
    first: dict[str, str] = {}
    for path, size in job.table_files.items():
        if path.startswith("quality/") and (inventory.date_of_file(path) or "") >= today:
            recorder = recorder_of(path)
            for ts in trust.revoked_times(TableFile(job.source, path, size, None)):
                first[recorder] = min(first.get(recorder, today), date_of(ts))
    return first
