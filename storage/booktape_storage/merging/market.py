"""Merges all of one market. This is the task that a worker runs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa
from msgspec import structs

from booktape_book.channels import (
    BOOK,
    CHANNEL_OF_TABLE,
    CHANNELS,
    ROW_EVENTS,
    EachOnce,
    OneAtATime,
)
from booktape_book.markets import NO_SYMBOL, split_market
from booktape_book.times import END_OF_TIME, SECOND, format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.files import transfer
from booktape_storage.files.inventory import named_by
from booktape_storage.files.manifest import FileEntry
from booktape_storage.files.roots import Root
from booktape_storage.merging.disputes import Disagreement, compare
from booktape_storage.merging.intervals import quality_rows, still_missed
from booktape_storage.merging.output import write_table
from booktape_storage.merging.planning import plan
from booktape_storage.merging.spans import MAX_SKEW, spans_of
from booktape_storage.merging.splicing import Splice
from booktape_storage.merging.track import Track
from booktape_storage.merging.uniting import Union
from booktape_storage.reading import trust
from booktape_storage.reading.shares import Share
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import REPAIR_HINT
from booktape_storage.reading.trust import QualityRow, Timeline
from booktape_storage.schemas import SCHEMAS


@dataclass(frozen=True)
class Coverage:
    trusted: int
    """Nanoseconds."""
    gaps: int

    @staticmethod
    def of(timeline: Timeline) -> "Coverage":
        runs = timeline.runs()
        return Coverage(sum(end - start for start, end in runs), max(len(runs) - 1, 0))


@dataclass(frozen=True)
class MergedChannel:
    channel: str
    length: int
    """Nanoseconds from the first trusted instant to the last."""
    before: list[Coverage]
    after: Coverage


@dataclass
class MergedMarket:
    market: str
    channels: list[MergedChannel] = field(default_factory=list)
    compared: int = 0
    """Books that two sources both had."""
    disagreements: list[Disagreement] = field(default_factory=list)
    files: list[FileEntry] = field(default_factory=list)


def merge_market(recordings: Sequence[Sequence[Root]], market: str, out: Root, name: str) -> MergedMarket:
    stores = [Store([root.location for root in roots]) for roots in recordings]
    with transfer.scratch(out, name) as staging:
        return _Merger(stores, market, out, name, staging).run()


class _Merger:
    def __init__(self, stores: list[Store], market: str, out: Root, name: str, staging: Path) -> None:
        self._stores, self._market, self._out, self._name, self._staging = stores, market, out, name, staging
        self._result = MergedMarket(market)
        self._seq_step = 0

    def run(self) -> MergedMarket:
        # Trust is read before the data, because a running recorder publishes them the other way round.
        recorded = [self._quality(store) for store in self._stores]
        channels = sorted({channel for source in recorded for channel in source})
        rows: list[QualityRow] = []
        for channel in channels:
            merged = self._merge_channel(channel, [Timeline(source[channel]) for source in recorded])
            rows += [*merged, *still_missed(merged, (row for source in recorded for row in source[channel]))]
        for table in ROW_EVENTS:
            # Rows can be there without trust: an instrument's, or those of a channel without intervals.
            channel_of = CHANNEL_OF_TABLE.get(table)
            if channel_of is None or (
                isinstance(channel_of.merge, EachOnce) and channel_of.name not in channels
            ):
                self._write(table, Union(table, self._event_tracks(table)).rows())
        rows.sort(key=lambda row: row.ts_recv)
        if rows:
            self._write(
                "quality", [pa.Table.from_pylist(list(map(structs.asdict, rows)), SCHEMAS["quality"])]
            )
        return self._result

    def _merge_channel(self, channel: str, timelines: list[Timeline]) -> list[QualityRow]:
        # A venue's channel of its own has trust, but its rows are in `messages`.
        known = CHANNELS.get(channel)
        table = known.table if known else None
        tracks = [self._track(store, table) if table else None for store in self._stores]
        sources = [spans_of(index, *pair) for index, pair in enumerate(zip(tracks, timelines, strict=True))]
        if channel == BOOK.name:
            for store, track, timeline in zip(self._stores, filter(None, tracks), timelines, strict=True):
                self._require_books(store, track, timeline)
            self._check_clocks([track.lag() if track else None for track in tracks])
            self._seq_step = int(any(track.numbers_diffs_early() for track in filter(None, tracks)))
            for track in filter(None, tracks):
                track.seq_step = self._seq_step
            comparison = compare(sources)
            sources = comparison.sources
            self._result.compared, self._result.disagreements = comparison.compared, comparison.disagreements
        if known and isinstance(known.merge, OneAtATime):
            splice = Splice(plan(sources))
            self._write(known.table, splice.rows())
            rows = list(quality_rows(splice.placed, splice.stamps.suspect))
        else:
            union = Union(table or channel, list(filter(None, tracks)), plan(sources))
            if table is not None:
                self._write(table, union.rows())
            rows = list(quality_rows(list(union.placed()), union.stamps.suspect))
        merged = Timeline(rows)
        if spans := [span for timeline in (*timelines, merged) for span in timeline.spans]:
            length = max(span.end for span in spans) - min(span.start for span in spans)
            before = list(map(Coverage.of, timelines))
            self._result.channels.append(MergedChannel(channel, length, before, Coverage.of(merged)))
        return rows

    def _require_books(self, store: Store, track: Track, timeline: Timeline) -> None:
        """This finds a lost file even in a copy of the tables that has no manifests."""
        for ts in timeline.restated_between(0, END_OF_TIME):
            if isinstance(timeline.at(ts), trust.Span) and not track.reaches(ts):
                raise BooktapeError(
                    f"The book of {self._market} was trusted at {format_time(ts)}, but the file with its "
                    f"rows is missing from {store}. {REPAIR_HINT}"
                )

    def _check_clocks(self, lags: list[int | None]) -> None:
        known = sorted(
            (lag, str(store)) for lag, store in zip(lags, self._stores, strict=True) if lag is not None
        )
        if known and (apart := known[-1][0] - known[0][0]) > MAX_SKEW:
            raise BooktapeError(
                f"For {self._market}, the clock of {known[-1][1]} is {apart / SECOND:.0f} s ahead of that of "
                f"{known[0][1]}. Merging allows for {MAX_SKEW // SECOND} s; leave out the wrong one."
            )

    def _quality(self, store: Store) -> dict[str, list[QualityRow]]:
        by_channel = defaultdict(list)
        for date in store.dates("quality", self._market):
            for row in trust.quality_rows(store, self._market, date):
                by_channel[row.channel].append(row)
        return by_channel

    def _track(self, store: Store, table: str) -> Track:
        dates = store.dates(table, self._market)
        return Track(table, (share for date in dates for share in store.shares(table, self._market, date)))

    def _event_tracks(self, table: str) -> list[Track]:
        if split_market(self._market)[1] != NO_SYMBOL:
            return [self._track(store, table) for store in self._stores]
        # Recorders that share a root all write messages of no market, at the same time.
        shares: dict[tuple[int, str], list[Share]] = defaultdict(list)
        for index, store in enumerate(self._stores):
            for date in store.dates(table, self._market):
                for share in store.shares(table, self._market, date):
                    shares[index, named_by(share.file.path).recorder].append(share)
        return [Track(table, each) for each in shares.values()]

    def _write(self, table: str, stream: Iterable[pa.Table]) -> None:
        self._result.files += write_table(
            self._out, self._name, table, self._market, stream, self._staging, self._seq_step
        )
