"""Archives one recorder's day: a plan, the data, `quality` and the manifest; and then the journal."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import msgspec

from booktape_storage.archiving.claims import ArchivedDay
from booktape_storage.archiving.compaction import FileGroup, compact, group_files, intact
from booktape_storage.archiving.job import ArchiveJob, CannotArchive, MovedFiles
from booktape_storage.files import transfer
from booktape_storage.files.inventory import PLAN, address, named_by, segment_of
from booktape_storage.files.layout import SegmentId
from booktape_storage.files.manifest import FileClaim, FileEntry, MadeBy, Manifest, SegmentEntry, UploadPlan
from booktape_storage.files.roots import Root
from booktape_storage.journal.packing import pack
from booktape_storage.tasks import Task

_COMPACTION_RATE, _PACKING_RATE = 2e6, 1e6


class Upload:
    def __init__(
        self, job: ArchiveJob, date: str, recorder: str, local: dict[str, Manifest], archived_day: ArchivedDay
    ) -> None:
        """`local` are the recorder's manifests of the day. `archived_day` is kept current."""
        self._job, self._date, self._recorder = job, date, recorder
        self._local, self._day, self._archived = local, archived_day, archived_day.manifests

    def tables(self) -> None:
        job = self._job
        done = self._day.archived_parts()
        self._day.refuse_other_builds(manifest.as_part(path) for path, manifest in self._local.items())
        if job.derive is not None:
            self._repair()
        # In a repair, what was pruned is wanted again if the archive has lost its manifest.
        wanted = (None, address(job.destination) if job.derive else None)
        new = {
            path: manifest
            for path, manifest in self._local.items()
            if path not in done and manifest.kind != MadeBy.JOURNAL and manifest.pruned_to in wanted
        }
        # What was begun is finished as planned, or files of the new plan would overlap those of the old.
        for plan, begun in list(self._day.plans.items()):
            if named_by(plan).recorder != self._recorder:
                continue
            planned = [part.path for part in begun.parts]
            if planned and all(path in new for path in planned):
                self._publish({path: new.pop(path) for path in planned})
            elif all(path in done for path in planned) and not job.dry_run:
                transfer.delete(job.destination, plan)
        if new:
            self._publish(new)

    def journal(self) -> None:
        """Only after `tables`, whose manifest keeps a build in the archive from taking these for new."""
        job = self._job
        held = self._day.journals()
        known = {e.path for m in self._archived.values() for e in m.segments}
        here = {
            entry.path: msgspec.structs.replace(entry, pruned_to=None)
            for manifest in self._local.values()
            for entry in manifest.segments
            if segment_of(entry.path) in job.segments and entry.path in known
        }
        new = [path for path in sorted(here) if path not in held and job.journal]
        mended = job.damaged(held[path] for path in here if path in held) if job.derive else set()
        # A repair must give the archive the segment that it had, whatever this folder's is now.
        originals = [here[path] for path in new] + [held[path] for path in sorted(mended)]
        if not originals:
            return
        stored = {entry.path: entry for entry in (originals if job.dry_run else self._store(originals))}
        for path, manifest in list(self._archived.items()):
            # A segment that is packed again can come out as other bytes.
            segments = [stored.get(entry.path, entry) for entry in manifest.segments]
            if manifest.kind == MadeBy.JOURNAL and segments != manifest.segments:
                self._finish(path, msgspec.structs.replace(manifest, segments=segments))
        if new:
            manifest = Manifest(
                kind=MadeBy.JOURNAL,
                source=self._recorder,
                decoders={},
                segments=[stored[path] for path in new],
                made_from=[address(job.source)],
                files=[],
            )
            self._finish(_manifest_path(segment_of(new[0]), MadeBy.JOURNAL), manifest)
        self._note("journal", len(originals), sum(job.segments[segment_of(e.path)] for e in originals))

    def _store(self, entries: Sequence[SegmentEntry]) -> list[SegmentEntry]:
        job, name = self._job, segment_of(entries[0].path).name
        store = partial(_store_segment, job.source, job.destination, name)
        tasks = [Task(partial(store, entry), entry.as_recorded.bytes / _PACKING_RATE) for entry in entries]
        stored = list(job.runner.run("packing journals", tasks))
        transfer.clear_scratch(job.destination, name)
        return stored

    def _repair(self) -> None:
        for manifest in list(self._archived.values()):
            paths = [part.path for part in manifest.parts]
            ours = paths and all(path in self._local for path in paths) and manifest.pruned_to is None
            if ours and (damaged := self._job.damaged(manifest.files)):
                sound = [entry for entry in manifest.files if entry.path not in damaged]
                self._publish({path: self._local[path] for path in paths}, sound)

    def _publish(self, parts: dict[str, Manifest], sound: Sequence[FileEntry] = ()) -> None:
        job, first = self._job, named_by(next(iter(parts)))
        path = _manifest_path(first, MadeBy.ARCHIVE)
        plan = first.manifest_path.removesuffix(".json") + PLAN
        files, kept, file_groups = list(sound), {entry.path for entry in sound}, group_files(parts)
        ours = UploadPlan(
            [manifest.as_part(name) for name, manifest in parts.items()],
            list(map(_claim_of, file_groups)),
        )
        file_groups = [file_group for file_group in file_groups if file_group[0].path not in kept]
        self._claim(plan, ours)
        if not job.dry_run:
            with self._tables_of(parts) as (source, derived):
                file_groups = [[_as_derived(entry, derived) for entry in group] for group in file_groups]
                data = [group for group in file_groups if group[0].table != "quality"]
                quality = [group for group in file_groups if group[0].table == "quality"]
                files += self._compact(source, data, first.name)
                # Latest first, so that no trust appears before the row that revokes it.
                files += self._compact(source, quality[::-1], first.name)
            transfer.clear_scratch(job.destination, first.name)
        self._finish(path, self._describe(parts, files))
        if not job.dry_run:
            transfer.delete(job.destination, plan)
        self._note(
            "tables", len(file_groups), sum(entry.bytes for file_group in file_groups for entry in file_group)
        )

    def _compact(self, source: Root, file_groups: list[FileGroup], name: str) -> list[FileEntry]:
        by_market: dict[str, list[FileGroup]] = defaultdict(list)
        for file_group in file_groups:
            by_market[file_group[0].market].append(file_group)
        tasks = [
            Task(
                partial(compact, source, of_market, self._job.destination, name),
                sum(
                    0.002 + entry.bytes / _COMPACTION_RATE for file_group in of_market for entry in file_group
                ),
            )
            for of_market in by_market.values()
        ]
        return [
            entry for written in self._job.runner.run(f"archiving {self._date}", tasks) for entry in written
        ]

    def _claim(self, path: str, plan: UploadPlan) -> None:
        """Of two hosts that start at once, the later to write its plan sees the other's."""
        destination, archived_day = self._job.destination, self._day
        try:
            archived_day.refresh()
            archived_day.refuse_other_uploads(plan)
            archived_day.refuse_unaccounted_files(plan)
            if not self._job.dry_run:
                transfer.put_bytes(destination, path, msgspec.json.encode(plan))
                archived_day.refresh()
                archived_day.refuse_other_uploads(plan)
        except CannotArchive:
            # A plan that led to no file must not hold up the other host for good.
            is_ours = archived_day.plans.get(path) == plan and not self._job.dry_run
            if is_ours and not any(transfer.sha256_at(destination, claim.path) for claim in plan.claims):
                transfer.delete(destination, path)
            raise

    @contextmanager
    def _tables_of(self, parts: dict[str, Manifest]) -> Iterator[tuple[Root, dict[str, FileEntry]]]:
        """The source; or if it was pruned, a folder with the same files built again, and their entries."""
        job = self._job
        if job.derive is None or not any(manifest.pruned_to for manifest in parts.values()):
            yield job.source, {}
            return
        with tempfile.TemporaryDirectory(prefix="booktape-") as folder:
            derived: dict[str, FileEntry] = {}
            for manifest, entry in ((m, entry) for m in parts.values() for entry in m.segments):
                segment = segment_of(entry.path)
                holder = job.source if segment in job.segments else job.destination
                with intact(holder, entry.path, entry.as_recorded.sha256) as journal:
                    built = job.derive(journal, segment, Path(folder))
                if manifest.kind == MadeBy.BUILD and built.decoders == manifest.decoders:
                    derived |= {file.path: file for file in built.files}
            yield Root(folder), derived

    def _describe(self, parts: dict[str, Manifest], files: list[FileEntry]) -> Manifest:
        return Manifest(
            kind=MadeBy.ARCHIVE,
            source=self._recorder,
            decoders={venue: version for m in parts.values() for venue, version in m.decoders.items()},
            segments=[msgspec.structs.replace(e, pruned_to=None) for m in parts.values() for e in m.segments],
            imported=sorted({fingerprint for m in parts.values() for fingerprint in m.imported}),
            made_from=[address(self._job.source)],
            parts=[m.as_part(path) for path, m in parts.items()],
            files=sorted(files, key=lambda entry: (entry.table == "quality", entry.path)),
        )

    def _finish(self, path: str, manifest: Manifest) -> None:
        if not self._job.dry_run:
            transfer.put_bytes(self._job.destination, path, manifest.encode())
        self._archived[path] = manifest

    def _note(self, what: str, files: int, size: int) -> None:
        self._job.report.archived.append(MovedFiles(self._date, self._recorder, what, files, size))


def _claim_of(file_group: FileGroup) -> FileClaim:
    first, last = file_group[0], file_group[-1]
    return FileClaim(first.path, first.table, first.market, first.ts_min, last.ts_max)


def _manifest_path(first: SegmentId, kind: str) -> str:
    return f"{first.manifest_path.removesuffix('.json')}~{kind}.json"


def _store_segment(source: Root, destination: Root, job: str, entry: SegmentEntry) -> SegmentEntry:
    with (
        intact(source, entry.path, entry.as_recorded.sha256) as file,
        transfer.scratch(destination, job) as folder,
    ):
        stored = pack(file, entry.path, folder / "staged")
        transfer.put_file(destination, entry.path, folder / "staged", stored.sha256)
    return stored


def _as_derived(listed: FileEntry, derived: Mapping[str, FileEntry]) -> FileEntry:
    """Another release encodes the same rows as other bytes. Any other difference leaves `listed` to fail."""
    found = derived.get(listed.path, listed)
    is_alike = msgspec.structs.replace(found, bytes=listed.bytes, sha256=listed.sha256) == listed
    return found if is_alike else listed
