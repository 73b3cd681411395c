"""A store that also has the segments that are not Parquet yet, each as far as it has come."""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple

import pyarrow as pa
from msgspec import structs

from booktape.tape.recorders import RecorderFolder, recorder_folders
from booktape.tape.unbuilt import Spool, UnbuiltSegment, UnbuiltSegments
from booktape_book.events import Reason
from booktape_book.markets import NO_SYMBOL, split_market
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME, MICROSECOND, date_of, parse_stamp
from booktape_book.trust import TrustRow
from booktape_storage.errors import BooktapeError
from booktape_storage.files.layout import DEFAULT_SEGMENT, SegmentId
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import RowGroup, TableFile
from booktape_storage.schemas import SCHEMAS
from booktape_storage.writing.spool import BrokenSpool, GroupIndex
from booktape_storage.writing.tables import unpack

MAX_DERIVED_BYTES = 100_000_000
"""So many bytes of journal take about a minute to play. For more, a reader is told to build the segment."""


class SpooledFile(TableFile, frozen=True):
    """The file that a build would write now."""

    source: str
    spool: Spool
    index: tuple[GroupIndex, ...]

    is_built: ClassVar[bool] = False

    def groups(self) -> Sequence[RowGroup]:
        source = self.source.encode()
        return [_SpooledGroup(self, n, g.first, g.last, (source, source)) for n, g in enumerate(self.index)]

    def holds_only(self, column: str, text: str) -> bool:
        return all(set(group.read([column])[column].to_pylist()) == {text} for group in self.groups())


class _SpooledGroup(RowGroup, frozen=True):
    def read(self, columns: Sequence[str] | None = None, coded: Sequence[str] = ()) -> pa.Table:
        file = self.file
        assert isinstance(file, SpooledFile)
        try:
            rows = unpack(file.table, list(file.index[self.index].chunks(file.spool.fileno())), file.source)
        except BrokenSpool as error:
            raise BooktapeError(
                f"The recorder's working copy of {file} is damaged ({error}). "
                "Read it again once the segment is built, which will be from the journal."
            ) from None
        return rows.select(list(columns)) if columns else rows


class Recording(NamedTuple):
    """Who is recording a market."""

    folder: RecorderFolder
    segment: SegmentId
    until: int
    """The store has the rows of all that was stamped before this time."""
    from_journal: bool
    """Then the recorder itself is a moment ahead."""


class _UnbuiltMarket(NamedTuple):
    files: dict[str, list[TableFile]]
    """By table."""
    open_segments: list[SegmentId]
    recording: Recording | None


class PresentStore(Store):
    """For one read. Each market stays as it was when it was first asked for, however long the read takes."""

    def __init__(
        self,
        store: Store,
        end: int = END_OF_TIME,
        *,
        unproved: bool = False,
        max_bytes: int = MAX_DERIVED_BYTES,
        skip_before: Mapping[RecorderFolder, int] | None = None,
    ) -> None:
        """No journal is played for a segment that starts well after `end`, or before `skip_before`.

        With `unproved`, what a running recorder trusts stays trusted beyond its last message.
        """
        self.roots, self._end, self._unproved = store.roots, end, unproved
        skipped, last = skip_before or {}, min(end + DEFAULT_SEGMENT, END_OF_TIME)
        self._recorders = [
            UnbuiltSegments(folder, TimeRange(skipped.get(folder, 0), last), max_bytes)
            for folder in recorder_folders(store)
        ]
        self._markets: dict[str, _UnbuiltMarket] = {}
        self._listing: list[UnbuiltSegment] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        # Another process has to ask for itself, and then sees at least as much.
        return PresentStore, (
            Store([root.location if root.is_remote else root.base for root in self.roots]),
            self._end,
        )

    def markets(self, table: str | None = None) -> list[str]:
        unbuilt = (
            market
            for segment in self._list()
            for name in ([table] if table else SCHEMAS)
            for market in segment.rows.markets.get(name, ())
            if table or split_market(market)[1] != NO_SYMBOL
        )
        return sorted({*unbuilt, *super().markets(table)})

    def unread_segments(self) -> set[SegmentId]:
        return super().unread_segments() - {segment.id for segment in self._list()}

    def expected_markets(self) -> tuple[set[str], bool]:
        """Those that are being recorded, even if they have no rows yet, and whether more are about to be."""
        self._list()
        recording = {market for recorder in self._recorders for market in recorder.recording}
        return recording, any(recorder.starting for recorder in self._recorders)

    def until(self, folder: RecorderFolder) -> int:
        """The store has the rows of all that this recorder stamped before that time, if it is running."""
        self._list()
        return next((recorder.until for recorder in self._recorders if recorder.folder == folder), 0)

    def recording(self, market: str) -> Recording | None:
        return self._unbuilt(market).recording

    def dates(self, table: str, market: str, start: int = 0, end: int = END_OF_TIME) -> list[str]:
        unbuilt = {date_of(parse_stamp(file.name)) for file in self._unbuilt(market).files.get(table, ())}
        wanted = (date for date in unbuilt if date_of(start) <= date <= date_of(end - 1))
        return sorted({*wanted, *super().dates(table, market, start, end)})

    def files(self, table: str, market: str, date: str) -> list[TableFile]:
        unbuilt = self.unbuilt_files(table, market, date)
        names, open_segments = {file.name for file in unbuilt}, self._unbuilt(market).open_segments
        # What has been built since would not match the rest, or would follow rows that we lack.
        built = [
            file
            for file in super().files(table, market, date)
            if file.name not in names and not any(_is_from(segment, file) for segment in open_segments)
        ]
        return sorted(built + unbuilt, key=lambda file: self.roots.index(file.root)) if unbuilt else built

    def unbuilt_files(self, table: str, market: str, date: str) -> list[TableFile]:
        return [file for file in self._unbuilt(market).files.get(table, ()) if f"/date={date}/" in file.path]

    def _list(self) -> list[UnbuiltSegment]:
        if self._listing is None:
            self._listing = [segment for recorder in self._recorders for segment in recorder.read(None)]
        return self._listing

    def _unbuilt(self, market: str) -> _UnbuiltMarket:
        """It comes before any listing of files, so that a segment that is built meanwhile is not missed."""
        if market not in self._markets:
            found = _UnbuiltMarket({}, [], None)
            for recorder in self._recorders:
                for segment in recorder.read(market):
                    for file in self._files_of(recorder.folder, segment, market):
                        found.files.setdefault(file.table, []).append(file)
                    if segment.is_running:
                        found.open_segments.append(segment.id)
                    if segment.is_running and segment.open_rows is not None:
                        recording = Recording(
                            recorder.folder, segment.id, segment.until, segment.from_journal
                        )
                        found = found._replace(recording=recording)
            self._markets.setdefault(market, found)
        return self._markets[market]

    def _files_of(self, folder: RecorderFolder, segment: UnbuiltSegment, market: str) -> Iterator[TableFile]:
        groups = dict(segment.rows.groups)
        if rows := segment.open_rows:
            closed = groups.get("quality", [])
            # A build dates a crash a microsecond after the last record.
            ended = segment.until - 1 + (0 if segment.is_running else MICROSECOND)
            ts = max(segment.id.start, ended, *(group.last for group in closed))
            rows = list(map(_without_end, rows)) if self._unproved and segment.is_running else rows
            groups["quality"] = [*closed, GroupIndex.of_events("quality", ts, rows)]
        for table, index in groups.items():
            path, size = segment.id.table_path(table, market), sum(group.size for group in index)
            yield SpooledFile(folder.root, path, size, None, folder.name, segment.spool, tuple(index))


def present(store: Store, end: int = END_OF_TIME) -> Store:
    """The store with its unbuilt segments, for one read of the time up to `end`."""
    return PresentStore(store, end) if recorder_folders(store) else store


def recording_of(store: Store, market: str) -> Recording | None:
    """None unless a running recorder has the market, and the store sees the present."""
    return store.recording(market) if isinstance(store, PresentStore) else None


def _is_from(segment: SegmentId, file: TableFile) -> bool:
    """Whether the file is of this segment, or of a later one of the same recorder."""
    return file.name >= segment.name and file.name.partition("-")[2] == f"{segment.recorder}.parquet"


def _without_end(row: TrustRow) -> TrustRow:
    return structs.replace(row, ts_end=END_OF_TIME) if row.end_reason == Reason.CONTINUES else row
