"""An import is all or nothing: its journal and tables are written aside, checked, and only then moved in."""

import hashlib
import shutil
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from booktape.captures.files import BrokenLine, Entry, ImportFile
from booktape.captures.lines import IDLE
from booktape.imports.batching import HistorySorter, vet_row
from booktape.imports.formats import HistoryFormat, TrafficFormat
from booktape.imports.ordering import EntryStream, first_time, merged, read_entries, refuse_interleaving
from booktape.imports.predecessor import inherit
from booktape.imports.recognition import ImportOptions, RecognisedFile, recognise
from booktape.imports.replacing import EarlierImport, can_be_replaced, settle_replacements
from booktape.imports.tardis import refuse_mixed_books
from booktape.imports.writer import ImportWriter
from booktape.pipeline import SavedState
from booktape.runtime.progress import progress
from booktape.segments.appending import SegmentAppender
from booktape.segments.building import collector_paused, staging_folder
from booktape.venues import NoDecoder
from booktape.venues.kit import Venue
from booktape_book.channels import BOOK, Candle, Funding, Trade
from booktape_book.events import Reason
from booktape_book.rules import RULES
from booktape_book.times import DAY, date_of, format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.files import durable
from booktape_storage.files.backfill import BatchManifest
from booktape_storage.files.layout import JOURNAL
from booktape_storage.files.locks import MarketLocks, exclusive
from booktape_storage.files.manifest import FileEntry, Manifest, has_one_writer, publish, read_manifests
from booktape_storage.journal.records import RecordKind

_OF_EVERY_CHANNEL = ("quality", "messages", "instruments")


@dataclass
class ImportResult:
    recorder: str | None = None
    """None if there was no new traffic."""
    known: list[str] = field(default_factory=list)
    """Files that were imported before."""
    empty: list[str] = field(default_factory=list)
    replaced: list[str] = field(default_factory=list)
    """The earlier imports that this one has taken in."""
    manifests: list[Manifest] = field(default_factory=list)
    batches: list[BatchManifest] = field(default_factory=list)
    missed_books: list[str] = field(default_factory=list)
    """Markets whose diffs had no snapshot to join, to the end of a segment."""
    unread: Counter[str] = field(default_factory=Counter)
    """How many frames the decoder does not know, by their stream's name."""


@dataclass(frozen=True)
class _NewTraffic:
    start: int
    fingerprint: str
    source: RecognisedFile[TrafficFormat]

    def stream(self, quietly: bool = False) -> EntryStream:
        source = self.source.quietly() if quietly else self.source
        return EntryStream(str(source.file), self.start, partial(read_entries, source))


def import_files(
    root: Path, files: Sequence[ImportFile], options: ImportOptions, segment_length: int
) -> ImportResult:
    """`root` must have nothing left to build, because overlaps are found through its manifests."""
    result, venue = ImportResult(), options.venue
    traffic: dict[str, _NewTraffic] = {}
    with progress("checking", sum(file.size for file in files)) as advance:
        checked = [(file, _fingerprint(file, options, advance), recognise(file, options)) for file in files]
    with closing(HistorySorter(root)) as sorter:
        histories: list[tuple[ImportFile, HistoryFormat, str]] = []
        for file, fingerprint, found in checked:
            source: RecognisedFile[Any] | None = found
            if source is None:
                result.empty.append(str(file))
            elif isinstance(parser := source.parser(), HistoryFormat):
                if not (first := list(islice(rows := _history_rows(source, parser), 1))):
                    result.empty.append(str(file))
                    continue
                histories.append((file, parser, name := _source_name(venue, [fingerprint])))
                sorter.add_file(parser, name, chain(first, rows))
            elif (start := first_time(source)) is None:
                result.empty.append(str(file))
            elif _was_imported(root, venue, fingerprint, start):
                result.known.append(str(file))
            else:
                traffic.setdefault(fingerprint, _NewTraffic(start, fingerprint, source))
        if traffic:
            new = sorted(traffic.values(), key=attrgetter("start"))
            _TrafficImport(root, venue, new, segment_length, result).run()
        result.batches = sorter.store()
    added = {manifest.batch.source for manifest in result.batches}
    for file, history, name in histories:
        if name not in added:
            result.known.append(str(file))
        for note in history.notes:
            file.on_note(note)
    return result


def _history_rows(
    source: RecognisedFile[HistoryFormat], parser: HistoryFormat
) -> Iterator[Trade | Candle | Funding | None]:
    """None stands for a broken line."""
    has_rows, last_problem = False, None
    try:
        for number, line in source.file.lines():
            try:
                for row in () if line.isspace() else parser.parse(line):
                    vet_row(row)
                    has_rows = True
                    yield row
            except ValueError as error:
                source.skip(last_problem := BrokenLine(source.file, number, str(error)))
                yield None
    except BrokenLine as problem:
        source.skip(last_problem := problem)
        yield None
    if last_problem and not has_rows:
        raise last_problem.with_nothing_else()


def _fingerprint(file: ImportFile, options: ImportOptions, advance: Callable[[int], object]) -> str:
    """With another symbol or snapshot, the same file gives other rows."""
    content = file.fingerprint(advance)
    given = "".join(filter(None, (options.symbol, options.snapshot)))
    return hashlib.sha256(f"{content} {given}".encode()).hexdigest() if given else content


def _was_imported(root: Path, venue: Venue, fingerprint: str, start: int) -> bool:
    manifests = read_manifests(root, date_of(start))
    return any(fingerprint in manifest.imported and venue.id in manifest.decoders for manifest in manifests)


def _source_name(venue: Venue, fingerprints: Iterable[str]) -> str:
    return "import-" + hashlib.sha256(" ".join([venue.id, *sorted(fingerprints)]).encode()).hexdigest()[:12]


@dataclass
class _TrafficImport:
    root: Path
    venue: Venue
    files: Sequence[_NewTraffic]
    segment_length: int
    result: ImportResult
    earlier: list[EarlierImport] = field(default_factory=list)

    def run(self) -> None:
        """Only the tables show which markets and time the files have. An overlap then needs another pass."""
        with ExitStack() as stack:
            stack.callback(settle_replacements, self.root)  # In case of an error half-way.
            while overlapped := self._attempt():
                self.earlier += [EarlierImport(self.root, source, stack) for source in sorted(overlapped)]
        self.result.replaced = [each.source for each in self.earlier]

    def _attempt(self) -> set[str]:
        """Returns the imports that must be taken in. If there are none, it is done."""
        imported = sorted(
            {*(file.fingerprint for file in self.files), *chain(*(each.imported for each in self.earlier))}
        )
        name = _source_name(self.venue, imported)
        entries, state = self._open_stream(imported)
        durable.make_folders(aside := self.root / JOURNAL / f".{name}")
        with exclusive(aside) as held, ExitStack() as stack:
            if not held:
                raise BooktapeError("Another process is importing the same files. Let it finish.")
            stack.callback(shutil.rmtree, aside, ignore_errors=True)
            for leftover in aside.iterdir():
                leftover.unlink()
            staging = stack.enter_context(staging_folder(self.root, name))
            writer = stack.enter_context(closing(ImportWriter(name, aside, staging)))
            writer.pipeline.restore(state)
            self._feed(entries, writer)
            return self._commit(aside, writer)

    def _open_stream(self, imported: list[str]) -> tuple[Iterable[tuple[int, Entry]], SavedState]:
        """The entries after the books that the last recording ended on, and the trades that it has stored."""
        ahead = map(itemgetter(1), merged([file.stream(quietly=True) for file in self.files]))
        replaced = {each.source for each in self.earlier}
        inherited = inherit(self.root, self.venue, self.files[0].start, ahead, replaced)
        streams = [file.stream(quietly=bool(self.earlier)) for file in self.files]
        streams += [EntryStream(each.source, each.start, each.entries) for each in self.earlier]
        streams.sort(key=attrgetter("start"))
        entries = merged(streams)
        if len(streams) > 1:
            entries = refuse_mixed_books(entries, [stream.name for stream in streams])
        if self.venue.numbers_connection:
            entries = refuse_interleaving(entries, streams)
        histories = inherited.histories
        for each in sorted(self.earlier, key=attrgetter("start"), reverse=True):
            histories = each.histories | histories
        undecoded = [self.venue.id] if isinstance(self.venue, NoDecoder) else []
        state = SavedState(dormant=histories, imported=imported, rules=RULES, without_decoder=undecoded)
        return chain(((0, entry) for entry in inherited.entries(streams[0].start)), entries), state

    def _feed(self, entries: Iterable[tuple[int, Entry]], writer: ImportWriter) -> None:
        silences, venue = writer.silences, self.venue.id
        appender = SegmentAppender(writer, writer.pipeline, self.segment_length)
        with collector_paused():
            for file, (ts, kind, origin, data) in entries:
                for symbol, ending in silences.endings(ts) if ts > silences.due else ():
                    appender.add(appender.floor, appender.floor, RecordKind.END, venue, symbol, ending)
                silences.hear(file, ts)
                if kind != IDLE:
                    appender.add(ts, ts, kind, venue, origin, data)
            appender.close(Reason.END_OF_IMPORT)

    def _commit(self, aside: Path, writer: ImportWriter) -> set[str]:
        root, result = self.root, self.result
        manifests = [manifest for _, _, manifest in writer.segments]
        entries = [entry for manifest in manifests for entry in manifest.files if has_one_writer(entry)]
        if not writer.recognised_anything:
            unread = f" booktape does not read {', '.join(list(writer.unread)[:3])}." if writer.unread else ""
            raise BooktapeError(
                f"Found no {self.venue.id} market data, so nothing was imported.{unread} Is --venue right?"
            )
        with closing(MarketLocks(root)) as locks:
            locks.acquire({entry.market for entry in entries})
            with_books = writer.missed_books | {
                entry.market for entry in entries if entry.table == BOOK.table
            }
            taken_in = {each.source for each in self.earlier}
            if overlapped := _overlapped_imports(root, entries, with_books, taken_in):
                return overlapped
            for each in self.earlier:
                each.withdraw(writer.name)
            # From here on a crash loses nothing: the next build makes the tables again from the journal.
            durable.move_in(aside, root / JOURNAL / writer.name)
            for segment, staged, manifest in writer.segments:
                with exclusive(root / segment.journal_path, wait=True):
                    publish(root, staged, manifest, segment.manifest_path)
            for each in self.earlier:
                each.discard(writer.name)
        result.recorder, result.manifests = writer.name, manifests
        result.missed_books, result.unread = sorted(writer.missed_books), writer.unread
        return set()


def _overlapped_imports(
    root: Path, entries: list[FileEntry], with_books: set[str], taken_in: set[str]
) -> set[str]:
    """Those that have other channels of the same markets and time. Any other overlap is refused."""
    spans: dict[tuple[str, str | None], tuple[int, int]] = {}
    for entry in entries:
        for key in ((entry.market, None), (entry.market, entry.table)):
            first, last = spans.get(key, (entry.ts_min, entry.ts_max))
            spans[key] = min(first, entry.ts_min), max(last, entry.ts_max)

    def overlaps(entry: FileEntry, table: str | None) -> bool:
        first, last = spans.get((entry.market, table), (0, -1))
        return entry.ts_min <= last and first <= entry.ts_max

    def is_same_channel(entry: FileEntry, manifest: Manifest) -> bool:
        if entry.market in with_books and _has_book(root, manifest, entry.market):
            return True
        return entry.table not in _OF_EVERY_CHANNEL and overlaps(entry, entry.table)

    days = {day for first, last in spans.values() for day in range(first // DAY, last // DAY + 1)}
    overlapped = set()
    for manifest in chain.from_iterable(read_manifests(root, date_of(day * DAY)) for day in sorted(days)):
        for entry in manifest.files if manifest.source not in taken_in else ():
            if not overlaps(entry, None):
                continue
            if not can_be_replaced(root, manifest) or is_same_channel(entry, manifest):
                raise BooktapeError(
                    f"{entry.market} is already recorded from {format_time(entry.ts_min)} to "
                    f"{format_time(entry.ts_max)}, which overlaps these files, so nothing was imported. "
                    "Import them into another --data folder and combine the two with `booktape merge`."
                )
            overlapped.add(manifest.source)
    return overlapped


def _has_book(root: Path, manifest: Manifest, market: str) -> bool:
    """By `quality`, since diffs that had no snapshot show in no other table."""
    paths = (root / each.path for each in manifest.files if (each.market, each.table) == (market, "quality"))
    return any(BOOK.name in pq.ParquetFile(path).read(["channel"])["channel"].to_pylist() for path in paths)
