"""An import has no socket to keep up with, so it makes the tables in the same pass as the journal."""

from collections import Counter
from pathlib import Path
from typing import Any

from booktape.captures.silence import SilenceDetector
from booktape.pipeline import Pipeline
from booktape.segments.building import describe
from booktape_book.channels import BOOK
from booktape_book.events import Reason
from booktape_book.kernel import SortedLevels
from booktape_book.numbers import Levels
from booktape_storage.files.layout import SegmentId
from booktape_storage.files.manifest import Manifest, StagedFile
from booktape_storage.journal.records import Record, StateRecord
from booktape_storage.journal.writer import SegmentFiles
from booktape_storage.writing.tables import SegmentTables


class ImportWriter(SegmentFiles):
    def __init__(self, name: str, journal_folder: Path, staging: Path) -> None:
        super().__init__(journal_folder)
        self.name = name
        self.pipeline = Pipeline(self)
        self.silences = SilenceDetector(self.pipeline)
        self.missed_books: set[str] = set()
        self.unread: Counter[str] = Counter()
        self.segments: list[tuple[SegmentId, list[StagedFile], Manifest]] = []
        self._journal_folder, self._staging = journal_folder, staging
        self._tables: SegmentTables | None = None

    @property
    def recognised_anything(self) -> bool:
        """False when every frame was rejected, as happens with another venue's traffic."""
        return any(trust.origin for market in self.pipeline.markets() for trust in market.channels.values())

    def add(self, table: str, market: str, ts: int, original: int | None, event: Any) -> None:
        assert self._tables is not None
        self._tables.add(table, market, ts, original, event)
        if table == "messages" and event.reason == "unrecognised" and event.channel:
            self.unread[event.channel] += 1
        if table != "quality":
            self.silences.feed(market, event.channel)
        elif event.end_reason == Reason.NO_SNAPSHOT:
            self.missed_books.add(market)

    def add_book(
        self,
        market: str,
        ts: int,
        original: int | None,
        ts_event: int | None,
        kind: str,
        seq: int | None,
        bids: Levels | SortedLevels,
        asks: Levels | SortedLevels,
    ) -> None:
        assert self._tables is not None
        self._tables.add_book(market, ts, original, ts_event, kind, seq, bids, asks)
        if kind != "checkpoint":
            self.silences.feed(market, BOOK.name)

    def open_segment(self, state: StateRecord, seal: Record | None) -> None:
        super().open_segment(state, seal)
        self._tables = SegmentTables(SegmentId(state.ts, self.name), self._staging)

    def seal(self, seal: Record) -> None:
        super().seal(seal)
        assert self._tables is not None
        segment, staged = self._tables.segment, self._tables.write()
        self._tables.close()
        journal = self._journal_folder / Path(segment.journal_path).name
        decoders, imported = self.pipeline.decoder_versions(), self.pipeline.imported
        self.segments.append((segment, staged, describe(segment, journal, decoders, staged, [], imported)))

    def close(self) -> None:
        super().close()
        if self._tables is not None:
            self._tables.close()
