"""Checks a root's files against their manifests, the format and the journal, a day at a time."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

from booktape.segments.building import JOURNAL_RATE
from booktape.segments.verifying import repairs
from booktape.segments.verifying.repairs import GIVEN_UP, Repair, Repairs
from booktape.segments.verifying.segment import CheckedSegment, Fingerprints, check_built, check_unbuilt
from booktape.venues import NoDecoder, get_venue
from booktape_book.times import date_of
from booktape_storage.errors import BooktapeError
from booktape_storage.files import inventory
from booktape_storage.files.inventory import named_by, segment_of
from booktape_storage.files.layout import JOURNAL, SegmentId
from booktape_storage.files.manifest import ArchivedManifest, DamagedManifest, FileEntry, MadeBy, Manifest
from booktape_storage.files.roots import Root
from booktape_storage.reading.fingerprints import Fingerprint
from booktape_storage.reading.invariants import CHANGED, MISSING, CheckedFile, check_market_day
from booktape_storage.reading.trust_index import TrustIndex, index_path
from booktape_storage.tasks import Runner, Task

_CHECK_RATE = 5e6
"""Bytes of Parquet checked in a second, as a rough guess."""


@dataclass(frozen=True)
class Finding:
    path: str
    problem: str
    """The rest of a sentence that starts with the path."""
    repair: Repair


class VerifyResult:
    def __init__(self, root: Root) -> None:
        self.root, self.repairs = root, Repairs(root)
        self.problems: list[Finding] = []
        self.warnings: list[Finding] = []
        """Nothing is wrong with the files, but the user may want to act."""
        self.files = self.rows = self.segments = self.derived = 0
        self.other_decoder = 0
        """Segments that were not derived again, because their decoder is not the installed one."""
        self.older_rules = 0
        """Segments that were derived again by the rules of the release that recorded them."""
        self.batches = self.batches_derived = self.batches_of_other_decoder = 0
        """Those of the backfill."""

    def stray(self, path: str) -> None:
        self.problems.append(Finding(path, "is in no manifest", self.repairs.stray(path)))


class DayCheck:
    def __init__(
        self,
        verdict: VerifyResult,
        runner: Runner,
        date: str,
        listed: set[str],
        journals: dict[SegmentId, int],
        given_up: set[str],
    ) -> None:
        self._verdict, self._root, self._repairs = verdict, verdict.root, verdict.repairs
        self._runner, self._date = runner, date
        self._listed, self._journals, self._given_up = listed, journals, given_up
        self._manifests: dict[str, Manifest] = {}
        self._unlisted: set[SegmentId] = set()
        """Those whose manifest is damaged."""
        self._unfinished: set[str] = set()
        """Sources whose files may be ahead of their manifest."""

    def run(self, derive: bool) -> None:
        self._read_manifests()
        built = {
            segment_of(entry.path) for manifest in self._manifests.values() for entry in manifest.segments
        }
        unbuilt = sorted(self._journals.keys() - built - self._unlisted)
        self._find_strays({*unbuilt, *self._unlisted})
        self._check_unbuilt(unbuilt)
        files = self._check_files()
        segments = self._check_segments(derive, files)
        for path, manifest in self._manifests.items():
            self._judge(path, manifest, [files[e.path] for e in manifest.files if e.path in files], segments)
        self._check_indexes(files.values())

    def _problem(self, path: str, problem: str, repair: Repair) -> None:
        self._verdict.problems.append(Finding(path, problem, repair))

    def _warn(self, path: str, problem: str, repair: Repair) -> None:
        self._verdict.warnings.append(Finding(path, problem, repair))

    def _read_manifests(self) -> None:
        for plan in inventory.manifest_paths(self._root, self._date, inventory.PLAN):
            self._unfinished.add(named_by(plan).recorder)
            self._warn(plan, "shows an unfinished archive", Repair("If it is not running, run it again."))
        for path in inventory.manifest_paths(self._root, self._date):
            try:
                self._manifests[path] = inventory.load_manifest(self._root, path)
            except DamagedManifest:
                name = named_by(path)
                has_journal = name in self._journals and path == name.manifest_path
                self._problem(path, "is damaged", self._repairs.manifest(path, has_journal))
                self._unlisted |= (
                    {name} if has_journal else {s for s in self._journals if s.recorder == name.recorder}
                )
                self._unfinished |= set() if has_journal else {name.recorder}

    def _find_strays(self, being_built: set[SegmentId]) -> None:
        known = {entry.path for manifest in self._manifests.values() for entry in manifest.files}
        for path in sorted(self._listed - known):
            if (name := named_by(path)) not in being_built and name.recorder not in self._unfinished:
                self._verdict.stray(path)

    def _check_unbuilt(self, segments: list[SegmentId]) -> None:
        tasks = [Task(partial(check_unbuilt, self._root, segment), 0.01) for segment in segments]
        for checked, segment in zip(self._runner.run("checking journals", tasks), segments, strict=True):
            if not checked.in_use:
                self._warn(segment.journal_path, "is not built yet", self._repairs.build())
                self._warn_of_damage(segment.journal_path, checked)

    def _warn_of_damage(self, path: str, checked: CheckedSegment) -> None:
        for damage in checked.damage:
            self._warn(path, f"has {damage.length:,} damaged bytes at {damage.offset:,}", repairs.MERGE_GAP)

    def _check_files(self) -> dict[str, CheckedFile]:
        by_market: dict[str, list[FileEntry]] = defaultdict(list)
        for manifest in self._manifests.values():
            for entry in manifest.files:
                if manifest.pruned_to is None or entry.path in self._listed:
                    by_market[entry.market].append(entry)
        tasks = [
            Task(
                partial(check_market_day, self._root, entries),
                sum(0.003 + e.bytes / _CHECK_RATE for e in entries),
            )
            for entries in by_market.values()
        ]
        return {
            file.entry.path: file
            for files in self._runner.run(f"checking {self._date}", tasks)
            for file in files
        }

    def _check_indexes(self, files: Collection[CheckedFile]) -> None:
        faulty = {file.entry.path for file in files if file.fault}
        for market in sorted({file.entry.market for file in files if file.entry.table == "quality"}):
            if TrustIndex(self._root, market).omits_a_file(self._date, faulty):
                path = index_path(market)
                self._problem(path, f"does not match `quality` of {self._date}", self._repairs.index(path))

    def _check_segments(self, derive: bool, files: dict[str, CheckedFile]) -> dict[str, CheckedSegment]:
        wanted: dict[str, tuple[str, bool]] = {}
        known: dict[str, dict[str, Fingerprint]] = defaultdict(dict)
        for manifest in self._manifests.values():
            here = all(segment_of(entry.path) in self._journals for entry in manifest.segments)
            again = derive and here and self._is_derivable(manifest)
            if again and len(manifest.segments) == 1:
                found = (files[entry.path] for entry in manifest.files if entry.path in files)
                known[manifest.segments[0].path] = {
                    file.entry.sha256: file.fingerprint for file in found if file.fault is None
                }
            for entry in manifest.segments:
                owed = manifest.kind in (MadeBy.BUILD, MadeBy.JOURNAL) and entry.pruned_to is None
                if segment_of(entry.path) in self._journals or (owed and entry.path not in self._given_up):
                    wanted[entry.path] = entry.sha256, again or wanted.get(entry.path, ("", False))[1]
        tasks = [
            Task(
                partial(check_built, self._root, segment_of(path), sha256, again, known[path]),
                self._journals.get(segment_of(path), 0) / (JOURNAL_RATE if again else 50 * JOURNAL_RATE),
            )
            for path, (sha256, again) in wanted.items()
        ]
        checked = dict(zip(wanted, self._runner.run(f"deriving {self._date}", tasks), strict=True))
        self._verdict.segments += sum(each.fault != MISSING for each in checked.values())
        self._verdict.older_rules += sum(each.older_rules for each in checked.values())
        return checked

    def _is_derivable(self, manifest: Manifest) -> bool:
        """A rebuild's rows come from all the segments before, so its own journal cannot vouch for them."""
        builds: list[ArchivedManifest | Manifest] = [*manifest.parts] or [manifest]
        if manifest.pruned_to is not None or any(build.kind != MadeBy.BUILD for build in builds):
            return False
        if all(is_installed(*decoder) for build in builds for decoder in build.decoders.items()):
            return True
        self._verdict.other_decoder += len(manifest.segments)
        return False

    def _judge(
        self, path: str, manifest: Manifest, files: list[CheckedFile], segments: dict[str, CheckedSegment]
    ) -> None:
        journals = {entry.path: segments[entry.path] for entry in manifest.segments if entry.path in segments}
        checked: list[CheckedFile | CheckedSegment] = [*files, *journals.values()]
        if any(each.fault == MISSING for each in checked):
            # A prune may have come by since it was read.
            manifest = inventory.load_manifest(self._root, path)
        if manifest.pruned_to is not None:
            files = [file for file in files if file.fault != MISSING]
        self._verdict.files += len(files)
        self._verdict.rows += sum(file.fingerprint.rows for file in files)
        has_journal = any(each.fault != MISSING for each in journals.values())
        remake = self._repairs.table_file(path, manifest, has_journal)
        for file in files:
            if file.fault is not None:
                self._problem(file.entry.path, file.fault, self._repair_of(file, manifest, remake))
        spoiled = any(file.fault in (MISSING, CHANGED) for file in files)
        if manifest.kind != MadeBy.ARCHIVE:
            self._judge_journals(manifest, journals, remake, spoiled)
        derived = [each.rows for each in journals.values() if each.rows is not None]
        if derived and len(derived) == len(manifest.segments) and manifest.files and not manifest.pruned_to:
            self._compare(
                path, files, derived, remake if manifest.kind == MadeBy.BUILD else self._repairs.rebuild()
            )

    def _repair_of(self, file: CheckedFile, manifest: Manifest, remake: Repair) -> Repair:
        if manifest.pruned_to is not None:
            return repairs.prune_again(manifest.pruned_to)
        return repairs.SEPARATE if file.overlaps else remake

    def _judge_journals(
        self, manifest: Manifest, journals: dict[str, CheckedSegment], remake: Repair, spoiled: bool
    ) -> None:
        for entry in manifest.segments:
            checked = journals.get(entry.path)
            if checked is None or (checked.fault == MISSING and entry.pruned_to is not None):
                continue
            if checked.fault is None:
                self._warn_of_damage(entry.path, checked)
            elif manifest.kind == MadeBy.JOURNAL:
                repair = self._repairs.archived_journal(entry.path, checked.fault != MISSING, remake)
                self._problem(entry.path, checked.fault, repair)
            else:
                repair = remake if spoiled else self._repairs.journal(entry.path, checked.fault != MISSING)
                self._problem(entry.path, checked.fault, repair)

    def _compare(
        self, path: str, files: list[CheckedFile], derived: list[Fingerprints], repair: Repair
    ) -> None:
        self._verdict.derived += len(derived)
        expected: Fingerprints = defaultdict(Fingerprint)
        for rows in derived:
            for key, fingerprint in rows.items():
                expected[key] += fingerprint
        stored: dict[tuple[str, str], list[CheckedFile]] = defaultdict(list)
        for file in sorted(files, key=lambda file: file.entry.path):
            stored[file.entry.table, file.entry.market].append(file)
        for (table, market), run in sorted({**dict.fromkeys(expected, ()), **stored}.items()):
            if not run:
                self._problem(path, f"lists no `{table}` of {market}, which the journal has", repair)
            held = sum((file.fingerprint for file in run), Fingerprint())
            if held != expected[table, market] and not any(file.fault for file in run):
                for file in run:
                    self._problem(file.entry.path, "does not hold the rows that the journal gives", repair)


def is_installed(venue: str, version: int) -> bool:
    try:
        return version == NoDecoder.version or get_venue(venue).version == version
    except BooktapeError:
        return False


def verify(root: Root, runner: Runner, start: int, end: int, derive: bool) -> VerifyResult:
    """Checks each day that reaches into the range."""
    root.require_data()
    # Writers publish a journal, then its files, then their manifest. Listing the files first, and reading
    # manifests last, therefore finds no file without the reason for it.
    files: dict[str | None, set[str]] = defaultdict(set)
    for path in inventory.table_files(root):
        files[inventory.date_of_file(path)].add(path)
    segments: dict[str, dict[SegmentId, int]] = defaultdict(dict)
    for segment, size in inventory.journal_segments(root).items():
        segments[date_of(segment.start)][segment] = size
    given_up = {
        path.removesuffix(GIVEN_UP) for path in inventory.sizes(root, [JOURNAL]) if path.endswith(GIVEN_UP)
    }
    verdict = VerifyResult(root)
    for path in sorted(files.pop(None, ())):
        verdict.stray(path)
    for date in sorted({*filter(None, files), *segments, *inventory.manifest_dates(root)}):
        if date_of(start) <= date <= date_of(end - 1):
            DayCheck(verdict, runner, date, files[date], segments[date], given_up).run(derive)
    return verdict
