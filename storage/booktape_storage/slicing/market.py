"""Slices all of one market. This is the task that a worker runs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import pyarrow as pa

from booktape_book.channels import BOOK, CHANNEL_OF_TABLE, CHANNELS, ORDERS, ROW_EVENTS, TRADES
from booktape_book.ranges import TimeRange, extent, union
from booktape_storage.files import transfer
from booktape_storage.files.backfill import manifest_folder
from booktape_storage.files.manifest import FileEntry
from booktape_storage.files.roots import Root
from booktape_storage.merging.output import as_quality_table, restated, restated_orders, write_table
from booktape_storage.merging.sources import lost_book_file
from booktape_storage.reading.arrays import rows_between, times_of, within
from booktape_storage.reading.book_columns import BookColumns, opens_whole
from booktape_storage.reading.order_columns import since_whole_book
from booktape_storage.reading.store import Store, require_files
from booktape_storage.reading.trust import TrustedRange, quality_rows
from booktape_storage.reading.venue_times import (
    TIME_COLUMNS,
    groups_by_venue_time,
    in_whole_seconds,
    venue_times,
)
from booktape_storage.schemas import SCHEMAS
from booktape_storage.slicing.channel import ChannelSlice, seq_step_at, times_before

_INSTRUMENTS, _MESSAGES = "instruments", "messages"


def slice_market(store: Store, market: str, wanted: TimeRange, out: Root, name: str) -> list[FileEntry]:
    """It writes nothing if the market was not being recorded in the range."""
    with transfer.scratch(out, name) as staging:
        return _Slicer(store, market, wanted, out, name, staging).run()


class _Slicer:
    def __init__(
        self, store: Store, market: str, wanted: TimeRange, out: Root, name: str, staging: Path
    ) -> None:
        self._store, self._market, self._wanted = store, market, wanted
        self._out, self._name, self._staging = out, name, staging
        self._files: list[FileEntry] = []
        self._has_backfill = any(root.names(manifest_folder(market)) for root in store.roots)
        """Only then are rows from outside the range needed, to tell which of the backfilled ones count."""

    def run(self) -> list[FileEntry]:
        # Trust is read before the data, because a running recorder publishes them the other way round.
        channels = {
            name: ChannelSlice(self._store, self._market, name, self._wanted) for name in self._channels()
        }
        is_recorded = any(channel.is_recorded for channel in channels.values())
        if not is_recorded and not any(self._first_row(table, self._wanted) for table in SCHEMAS):
            return []
        if (
            TRADES.name in channels
            and self._has_backfill
            and (around := self._with_nearest_trades()) != self._wanted
        ):
            channels[TRADES.name] = ChannelSlice(self._store, self._market, TRADES.name, around)
        kept: dict[str, list[TimeRange]] = defaultdict(lambda: [self._wanted])
        for name, channel in channels.items():
            # A venue's channel of its own has trust, but its rows are in `messages`.
            kept[CHANNELS[name].table if name in CHANNELS else _MESSAGES] += channel.kept
        kept[_INSTRUMENTS] = [self._with_definition(extent([self._wanted, *chain(*kept.values())]))]
        if BOOK.name in channels:
            self._copy_book(channels[BOOK.name])
        for table in ROW_EVENTS:
            if table != ORDERS.table:
                self._write(table, filter(len, self._rows(table, union(kept[table]))))
        for part in union(kept[ORDERS.table]):
            self._write(ORDERS.table, self._orders(part))
        rows = [row for channel in channels.values() for row in channel.quality_rows()]
        self._write("quality", [as_quality_table(rows)])
        return self._files

    def _channels(self) -> list[str]:
        store, market, start, end = self._store, self._market, self._wanted.start, self._wanted.end
        dates = {*store.dates("quality", market, start, end), *store.dates("quality", market, 0, start)[-1:]}
        near = {row.channel for date in dates for row in quality_rows(store, market, date)}
        stored = {each.name for table, each in CHANNEL_OF_TABLE.items() if store.dates(table, market, 0, end)}
        return sorted(near | stored)

    def _with_nearest_trades(self) -> TimeRange:
        """By the venue's clock, a recording is whole only from one trade to another.

        So this reaches from the last trade before the range to the first after it. That is beyond the whole
        seconds, since a hole takes backfilled trades for those.
        """
        store, market, wanted = self._store, self._market, self._wanted
        seconds = in_whole_seconds(wanted)
        arrived = extent([wanted, *self._arrivals(TRADES.table)])
        earlier = store.scan_back(TRADES.table, market, arrived.start, TIME_COLUMNS[TRADES.table])
        before = (times_of(rows)[venue_times(TRADES.table, rows) < seconds.start] for rows in earlier)
        later = store.scan(TRADES.table, market, arrived.end, columns=TIME_COLUMNS[TRADES.table])
        after = (times_of(rows)[venue_times(TRADES.table, rows) >= seconds.end] for rows in later)
        return TimeRange(
            next((int(times[-1]) for times in before if len(times)), arrived.start),
            next((int(times[0]) + 1 for times in after if len(times)), arrived.end),
        )

    def _arrivals(self, table: str) -> Iterator[TimeRange]:
        """When the rows arrived that are in the range by the venue's clock."""
        for _, _, rows in groups_by_venue_time(self._store, table, self._market, self._wanted):
            if len(times := times_of(rows)[within(venue_times(table, rows), [self._wanted])]):
                yield TimeRange(int(times[0]), int(times[-1]) + 1)

    def _rows(self, table: str, kept: list[TimeRange]) -> Iterator[pa.Table]:
        """Those that arrived in the time that is kept, and those that the venue dates in the range."""
        dated = list(self._arrivals(table)) if table in TIME_COLUMNS and self._has_backfill else []
        for rows in (rows for part in union([*kept, *dated]) for rows in self._scan(table, part)):
            if dated and not (is_kept := within(times_of(rows), kept)).all():
                yield rows.filter(pa.array(is_kept | within(venue_times(table, rows), [self._wanted])))
            else:
                yield rows

    def _with_definition(self, kept: TimeRange) -> TimeRange:
        """A recording's first frames can come before its listing. Then that listing defines them."""
        start = next(times_before(self._store, _INSTRUMENTS, self._market, kept.start + 1), kept.start)
        first = next(self._store.scan(_INSTRUMENTS, self._market, start, columns=["ts_recv"]), None)
        return TimeRange(start, kept.end if first is None else max(kept.end, int(times_of(first)[0]) + 1))

    def _copy_book(self, channel: ChannelSlice) -> None:
        """A file for each of the source's, since those each open with a whole book, whatever is between."""
        self._require_books(channel)
        lead = channel.bounds.start if channel.bounds.start < self._wanted.start else None
        for part in union(part if part.start == lead else self._with_book(part) for part in channel.kept):
            require_files(self._store, BOOK.table, self._market, part.start, part.end)
            for file_range in list(
                self._store.file_ranges_from(BOOK.table, self._market, part.start, part.end)
            ):
                own, opening = part.clip(file_range), []
                if own.start == part.start and self._opens_with_delta(part):
                    opening = [self._book_at(part.start, "snapshot" if part.start == lead else "checkpoint")]
                rows = self._store.scan(BOOK.table, self._market, own.start + len(opening), own.end)
                self._write(BOOK.table, chain(opening, rows))

    def _orders(self, part: TimeRange) -> Iterator[pa.Table]:
        """They open with the book that stood at the start."""
        first = self._first_row(ORDERS.table, TimeRange(part.start, part.start + 1), "kind")
        if first is None or not opens_whole(first):
            earlier = self._store.scan_back(ORDERS.table, self._market, part.start)
            if (book := since_whole_book(earlier)) is not None:
                yield restated_orders(book, "checkpoint", part.start)
        yield from self._scan(ORDERS.table, part)

    def _require_books(self, channel: ChannelSlice) -> None:
        """This finds a lost file even in a copy of the tables that has no manifests."""
        listed, bounds, timeline = self._store.listed_once(), channel.bounds, channel.timeline
        for ts in (bounds.start, *timeline.restated_between(bounds.start, bounds.end)):
            is_trusted = isinstance(timeline.at(ts), TrustedRange)
            if is_trusted and not any(listed.groups(BOOK.table, self._market, ts, ts + 1)):
                raise lost_book_file(self._store, self._market, ts)

    def _with_book(self, part: TimeRange) -> TimeRange:
        """Even a delta that is not trusted needs a book before it."""
        if not self._opens_with_delta(part):
            return part
        return TimeRange(next(times_before(self._store, BOOK.table, self._market, part.start)), part.end)

    def _opens_with_delta(self, part: TimeRange) -> bool:
        first = self._first_row(BOOK.table, part, "kind")
        return first is not None and first["kind"][0].as_py() == "delta"

    def _book_at(self, ts: int, kind: str) -> pa.Table:
        """In place of the delta of that time."""
        file_range, group = next(self._store.groups(BOOK.table, self._market, ts, ts + 1))
        book = BookColumns(rows_between(group.read(), file_range.start, ts + 1))
        step = seq_step_at(self._store, self._market, ts)
        return restated(book, int(book.times.searchsorted(ts)), kind, ts, step)

    def _first_row(self, table: str, part: TimeRange, column: str = "ts_recv") -> pa.Table | None:
        return next(
            (rows[:1] for rows in self._store.scan(table, self._market, part.start, part.end, [column])), None
        )

    def _scan(self, table: str, part: TimeRange) -> Iterator[pa.Table]:
        require_files(self._store, table, self._market, part.start, part.end)
        return self._store.scan(table, self._market, part.start, part.end)

    def _write(self, table: str, stream: Iterable[pa.Table]) -> None:
        self._files += write_table(self._out, self._name, table, self._market, stream, self._staging, 0)
