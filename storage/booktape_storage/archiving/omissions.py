"""Finds what the archive would lack, so that nothing is left out in silence."""

from collections.abc import Iterable, Mapping

from booktape_storage.archiving.compaction import CannotArchive
from booktape_storage.archiving.job import ArchiveJob
from booktape_storage.files import inventory
from booktape_storage.files.inventory import address, named_by
from booktape_storage.files.manifest import Manifest
from booktape_storage.reading.table_files import REPAIR_HINT


def lacks_a_recorder(job: ArchiveJob, date: str) -> bool:
    """Whether the archive has nothing of a recorder's day. It goes by names, and reads no manifest."""
    ours, theirs = (
        {named_by(path).recorder for path in inventory.manifest_paths(root, date)}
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
