"""Keeps a second recording of a market's time out of an archive, where it would double the rows."""

from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from functools import partial

from booktape_book.times import format_time
from booktape_storage.archiving.job import ArchiveJob, CannotArchive
from booktape_storage.files import inventory
from booktape_storage.files.manifest import (
    ArchivedManifest,
    FileClaim,
    MadeBy,
    Manifest,
    SegmentEntry,
    UploadPlan,
    has_one_writer,
)
from booktape_storage.files.roots import Root
from booktape_storage.reading.table_files import TableFile
from booktape_storage.tasks import Task

_LISTING_SECONDS = 0.002


class ArchivedDay:
    """What one day of the archive holds, or is about to."""

    def __init__(self, job: ArchiveJob, date: str) -> None:
        self._job, self._date = job, date
        self.manifests: dict[str, Manifest] = {}
        self.plans: dict[str, UploadPlan] = {}
        self.refresh()

    def refresh(self) -> None:
        """Plans first: one is deleted only after its manifest is written, so no upload escapes both."""
        root = self._job.destination
        self.plans = inventory.load_plans(root, self._date)
        for path in inventory.manifest_paths(root, self._date):
            if path not in self.manifests:
                self.manifests[path] = inventory.load_manifest(root, path)

    def archived_parts(self) -> set[str]:
        """The paths of the sources' manifests whose upload is finished."""
        return {part.path for manifest in self.manifests.values() for part in manifest.parts}

    def journals(self) -> dict[str, SegmentEntry]:
        """The journal files that the archive has, by path."""
        of_journals = (manifest for manifest in self.manifests.values() if manifest.kind == MadeBy.JOURNAL)
        return {entry.path: entry for manifest in of_journals for entry in manifest.segments}

    def refuse_other_builds(self, parts: Iterable[ArchivedManifest]) -> None:
        digests = {part.path: part.digest for part in parts}
        source, destination = self._job.source, self._job.destination
        for path, upload in self._uploads().items():
            for part in upload.parts:
                if digests.get(part.path, part.digest) != part.digest:
                    undo = f"Or delete the unfinished {destination.describe(path)} and its files."
                    raise CannotArchive(
                        f"{destination} holds another build of {source.describe(part.path)}, and archived "
                        "files never change. Archive this one to a new destination."
                        + (f" {undo}" if path in self.plans else "")
                    )

    def refuse_other_uploads(self, ours: UploadPlan) -> None:
        """Other uploads, finished or not."""
        self.refuse_other_builds(ours.parts)
        others = (upload for upload in self._uploads().values() if upload.parts != ours.parts)
        self._refuse_overlap(ours, (claim for upload in others for claim in upload.claims))

    def refuse_unaccounted_files(self, ours: UploadPlan) -> None:
        """Files that no manifest or plan accounts for."""
        known: dict[str, set[str]] = defaultdict(set)
        for upload in [ours, *self._uploads().values()]:
            for claim in upload.claims:
                known[_folder(claim.path)].add(claim.path)
        by_folder = {_folder(claim.path): claim for claim in ours.claims if has_one_writer(claim)}
        tasks = [
            Task(partial(_unaccounted_beside, self._job.destination, claim, known[folder]), _LISTING_SECONDS)
            for folder, claim in by_folder.items()
        ]
        found = self._job.runner.run("listing the archive", tasks)
        self._refuse_overlap(ours, [claim for claims in found for claim in claims])

    def _uploads(self) -> dict[str, Manifest | UploadPlan]:
        return {**self.manifests, **self.plans}

    def _refuse_overlap(self, ours: UploadPlan, others: Iterable[FileClaim]) -> None:
        by_market: dict[str, list[FileClaim]] = defaultdict(list)
        for claim in filter(has_one_writer, ours.claims):
            by_market[claim.market].append(claim)
        for other in filter(has_one_writer, others):
            if any(
                own.ts_min <= other.ts_max and other.ts_min <= own.ts_max for own in by_market[other.market]
            ):
                raise CannotArchive(
                    f"{self._job.destination} has or is receiving {other.market} from "
                    f"{format_time(other.ts_min)} to {format_time(other.ts_max)}, as {other.path}. That "
                    f"overlaps the recording in {self._job.source}. Archive each recording to a place of its "
                    "own, and combine them with `booktape merge`."
                )


def _folder(path: str) -> str:
    return path.rpartition("/")[0]


def _unaccounted_beside(root: Root, claim: FileClaim, known: Container[str]) -> Sequence[FileClaim]:
    unaccounted = []
    for entry in root.entries(folder := _folder(claim.path)):
        path = f"{folder}/{entry.base_name}"
        if path not in known and inventory.date_of_file(path):
            groups = TableFile(root, path, entry.size, entry.mtime_ns).groups()
            unaccounted += [
                FileClaim(path, claim.table, claim.market, group.first, group.last) for group in groups
            ]
    return unaccounted
