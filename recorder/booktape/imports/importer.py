"""An import is all or nothing: its journal and tables are written aside, checked, and only then moved in."""

import hashlib
import shutil
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain
from operator import itemgetter
from pathlib import Path

from booktape.captures.files import Entry, ImportFile
from booktape.captures.lines import IDLE
from booktape.imports.ordering import Reader, first_time, merged, refuse_interleaving
from booktape.imports.predecessor import inherit
from booktape.imports.writer import ImportWriter
from booktape.pipeline import SavedState
from booktape.pipeline.state import MarketHistory
from booktape.runtime.progress import progress
from booktape.segments.appending import SegmentAppender
from booktape.segments.building import collector_paused, staging_folder
from booktape.venues import NoDecoder
from booktape.venues.kit import Venue
from booktape_book.events import Reason
from booktape_book.rules import RULES
from booktape_book.times import DAY, date_of, format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.files import durable
from booktape_storage.files.layout import JOURNAL
from booktape_storage.files.locks import MarketLocks, exclusive
from booktape_storage.files.manifest import FileEntry, Manifest, has_one_writer, publish, read_manifests
from booktape_storage.journal.records import RecordKind


@dataclass
class ImportResult:
    recorder: str | None = None
    """None if there was nothing new."""
    known: list[Path] = field(default_factory=list)
    """Files that were imported before."""
    manifests: list[Manifest] = field(default_factory=list)
    missed_books: list[str] = field(default_factory=list)
    """Markets whose diffs had no snapshot to join, to the end of a segment."""


def import_files(
    root: Path, files: Sequence[ImportFile], venue: Venue, read: Reader, segment_length: int
) -> ImportResult:
    """`root` must have nothing left to build, because overlaps are found through its manifests."""
    result = ImportResult()
    new: dict[str, tuple[int, ImportFile]] = {}
    with progress("checking", sum(file.path.stat().st_size for file in files)) as advance:
        checked = [(file, first_time(file, read), file.fingerprint(advance)) for file in files]
    for file, start, fingerprint in checked:
        if start is None:
            raise BooktapeError(f"{file.path} holds no records.")
        if any(
            fingerprint in m.imported and venue.id in m.decoders for m in read_manifests(root, date_of(start))
        ):
            result.known.append(file.path)
        else:
            new.setdefault(fingerprint, (start, file))
    if not new:
        return result
    name = result.recorder = (
        "import-" + hashlib.sha256(" ".join([venue.id, *sorted(new)]).encode()).hexdigest()[:12]
    )
    entries, histories = _open_stream(root, sorted(new.values(), key=itemgetter(0)), venue, read)
    aside = root / JOURNAL / f".{name}"
    durable.make_folders(aside)
    with exclusive(aside) as held:
        if not held:
            raise BooktapeError("Another process is importing the same files. Let it finish.")
        try:
            for leftover in aside.iterdir():
                leftover.unlink()
            with staging_folder(root, name) as staging, closing(ImportWriter(name, aside, staging)) as writer:
                without_decoder = [venue.id] if isinstance(venue, NoDecoder) else []
                writer.pipeline.restore(SavedState({}, histories, sorted(new), RULES, without_decoder))
                _run(entries, venue, writer, SegmentAppender(writer, writer.pipeline, segment_length))
                _commit(root, aside, writer, venue)
                result.manifests = [manifest for _, _, manifest in writer.segments]
                result.missed_books = sorted(writer.missed_books)
        finally:
            shutil.rmtree(aside, ignore_errors=True)
    return result


def _open_stream(
    root: Path, files: Sequence[tuple[int, ImportFile]], venue: Venue, read: Reader
) -> tuple[Iterable[tuple[int, Entry]], dict[str, MarketHistory]]:
    """The entries after the books that the last recording ended on, and the trades that it has stored."""
    start, quietly = files[0][0], [(ts, file.quietly()) for ts, file in files]
    inherited = inherit(root, venue, start, map(itemgetter(1), merged(quietly, read)))
    entries = merged(files, read)
    if venue.numbers_connection:
        entries = refuse_interleaving(entries, files)
    return chain(((0, entry) for entry in inherited.entries(start)), entries), inherited.histories


def _run(
    entries: Iterable[tuple[int, Entry]], venue: Venue, writer: ImportWriter, capture: SegmentAppender
) -> None:
    silences = writer.silences
    with collector_paused():
        for file, (ts, kind, origin, data) in entries:
            for symbol, ending in silences.endings(ts) if ts > silences.due else ():
                capture.add(capture.floor, capture.floor, RecordKind.END, venue.id, symbol, ending)
            silences.hear(file, ts)
            if kind != IDLE:
                capture.add(ts, ts, kind, venue.id, origin, data)
        capture.close(Reason.END_OF_IMPORT)


def _commit(root: Path, aside: Path, writer: ImportWriter, venue: Venue) -> None:
    entries = [
        entry for _, _, manifest in writer.segments for entry in manifest.files if has_one_writer(entry)
    ]
    if not writer.recognised_anything:
        raise BooktapeError(f"Found no {venue.id} market data, so nothing was imported. Is --venue right?")
    with closing(MarketLocks(root)) as locks:
        locks.acquire({entry.market for entry in entries})
        _refuse_overlap(root, entries)
        # From here on a crash loses nothing: the next build makes the tables again from the journal.
        durable.move_in(aside, root / JOURNAL / writer.name)
        for segment, staged, manifest in writer.segments:
            with exclusive(root / segment.journal_path, wait=True):
                publish(root, staged, manifest, segment.manifest_path)


def _refuse_overlap(root: Path, entries: list[FileEntry]) -> None:
    spans: dict[str, tuple[int, int]] = {}
    for entry in entries:
        first, last = spans.get(entry.market, (entry.ts_min, entry.ts_max))
        spans[entry.market] = min(first, entry.ts_min), max(last, entry.ts_max)
    days = {day for first, last in spans.values() for day in range(first // DAY, last // DAY + 1)}
    for manifest in (
        manifest for day in sorted(days) for manifest in read_manifests(root, date_of(day * DAY))
    ):
        for entry in manifest.files:
            first, last = spans.get(entry.market, (0, -1))
            if entry.ts_min <= last and first <= entry.ts_max:
                raise BooktapeError(
                    f"{entry.market} is already recorded from {format_time(entry.ts_min)} to "
                    f"{format_time(entry.ts_max)}, which overlaps these files, so nothing was imported. "
                    "Import them into another --data folder and combine the two with `booktape merge`."
                )
