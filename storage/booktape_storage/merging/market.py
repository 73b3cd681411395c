"""Merges all of one market. This is the task that a worker runs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from booktape_book.channels import (
    BOOK,
    BOOK_CHANNELS,
    CHANNEL_OF_TABLE,
    CHANNELS,
    ROW_EVENTS,
    EachOnce,
    OneAtATime,
)
from booktape_book.markets import NO_SYMBOL, split_market
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME, SECOND
from booktape_storage.errors import BooktapeError
from booktape_storage.files import transfer
from booktape_storage.files.inventory import named_by
from booktape_storage.files.manifest import FileEntry
from booktape_storage.files.roots import Root
from booktape_storage.merging.combining import EachOnceMerge, OneAtATimeMerge
from booktape_storage.merging.disputes import Disagreement, compare
from booktape_storage.merging.output import as_quality_table, write_table
from booktape_storage.merging.planning import plan
from booktape_storage.merging.retiming import empty_intervals, quality_rows
from booktape_storage.merging.sources import MAX_SOURCE_SKEW, SourceTable, lost_book_file, runs_of
from booktape_storage.reading import trust
from booktape_storage.reading.coverage import Coverage, RecordedChannel, measure
from booktape_storage.reading.file_ranges import FileRange
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import QualityRow, Timeline, TrustedRange


@dataclass(frozen=True)
class MergedChannel:
    channel: str
    before: list[Coverage]
    """Each source's, over the time of the result."""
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
        timelines = {channel: [Timeline(source[channel]) for source in recorded] for channel in channels}
        for channel, its_timelines in timelines.items():
            merged = self._merge_channel(channel, its_timelines)
            rows += [*merged, *empty_intervals(merged, [timeline.rows for timeline in its_timelines])]
        for table in ROW_EVENTS:
            # Rows can be there without trust: an instrument's, or those of a channel without intervals.
            channel_of = CHANNEL_OF_TABLE.get(table)
            if channel_of is None or (
                isinstance(channel_of.merge, EachOnce) and channel_of.name not in channels
            ):
                self._write(table, EachOnceMerge(table, self._event_tables(table)).rows())
        if rows:
            self._write("quality", [as_quality_table(rows)])
        for channel, its_timelines in timelines.items():
            self._measure(channel, its_timelines)
        return self._result

    def _merge_channel(self, channel: str, timelines: list[Timeline]) -> list[QualityRow]:
        # A venue's channel of its own has trust, but its rows are in `messages`.
        known = CHANNELS.get(channel)
        table = known.table if known else None
        source_tables = [self._source_table(store, table) if table else None for store in self._stores]
        sources = [
            runs_of(index, *pair) for index, pair in enumerate(zip(source_tables, timelines, strict=True))
        ]
        if channel in BOOK_CHANNELS:
            for store, source_table, timeline in zip(
                self._stores, filter(None, source_tables), timelines, strict=True
            ):
                self._require_books(store, source_table, timeline)
        if channel == BOOK.name:
            self._check_clocks(
                [source_table.lag() if source_table else None for source_table in source_tables]
            )
            self._seq_step = int(
                any(source_table.numbers_diffs_early() for source_table in filter(None, source_tables))
            )
            for source_table in filter(None, source_tables):
                source_table.seq_step = self._seq_step
            comparison = compare(sources)
            sources = comparison.sources
            self._result.compared, self._result.disagreements = comparison.compared, comparison.disagreements
        if known and isinstance(known.merge, OneAtATime):
            one_at_a_time = OneAtATimeMerge(plan(sources))
            self._write(known.table, one_at_a_time.rows())
            rows = list(quality_rows(one_at_a_time.retimed, one_at_a_time.retimer.suspect))
        else:
            each_once = EachOnceMerge(table or channel, list(filter(None, source_tables)), plan(sources))
            if table is not None:
                self._write(table, each_once.rows())
            rows = list(quality_rows(list(each_once.retimed()), each_once.retimer.suspect))
        return rows

    def _measure(self, channel: str, timelines: list[Timeline]) -> None:
        """The result is read back as `booktape quality` reads it, so the two cannot differ."""
        after = RecordedChannel(Store(self._out.location), self._market, channel).whole()
        if after.length:
            bounds = TimeRange(after.start, after.end)
            before = [measure(self._market, channel, each, bounds, after.breaks) for each in timelines]
            self._result.channels.append(MergedChannel(channel, before, after))

    def _require_books(self, store: Store, source_table: SourceTable, timeline: Timeline) -> None:
        """This finds a lost file even in a copy of the tables that has no manifests."""
        for ts in timeline.restated_between(0, END_OF_TIME):
            if isinstance(timeline.at(ts), TrustedRange) and not source_table.reaches(ts):
                raise lost_book_file(store, self._market, ts)

    def _check_clocks(self, lags: list[int | None]) -> None:
        known = sorted(
            (lag, str(store)) for lag, store in zip(lags, self._stores, strict=True) if lag is not None
        )
        if known and (apart := known[-1][0] - known[0][0]) > MAX_SOURCE_SKEW:
            raise BooktapeError(
                f"For {self._market}, the clock of {known[-1][1]} is {apart / SECOND:.0f} s ahead of that of "
                f"{known[0][1]}. Merging allows for {MAX_SOURCE_SKEW // SECOND} s; leave out the wrong one."
            )

    def _quality(self, store: Store) -> dict[str, list[QualityRow]]:
        by_channel = defaultdict(list)
        for date in store.dates("quality", self._market):
            for row in trust.quality_rows(store, self._market, date):
                by_channel[row.channel].append(row)
        return by_channel

    def _source_table(self, store: Store, table: str) -> SourceTable:
        dates = store.dates(table, self._market)
        return SourceTable(
            table,
            (file_range for date in dates for file_range in store.file_ranges(table, self._market, date)),
        )

    def _event_tables(self, table: str) -> list[SourceTable]:
        if split_market(self._market)[1] != NO_SYMBOL:
            return [self._source_table(store, table) for store in self._stores]
        # Recorders that share a root all write messages of no market, at the same time.
        file_ranges: dict[tuple[int, str], list[FileRange]] = defaultdict(list)
        for index, store in enumerate(self._stores):
            for date in store.dates(table, self._market):
                for file_range in store.file_ranges(table, self._market, date):
                    file_ranges[index, named_by(file_range.file.path).recorder].append(file_range)
        return [SourceTable(table, each) for each in file_ranges.values()]

    def _write(self, table: str, stream: Iterable[pa.Table]) -> None:
        self._result.files += write_table(
            self._out, self._name, table, self._market, stream, self._staging, self._seq_step
        )
