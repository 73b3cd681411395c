"""Recorded and backfilled rows together, each once, in the order of the venue's clock."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import structs

from booktape.tape.history.holes import Hole, trade_holes
from booktape.tape.trades import DoubledAggregates, trade_numbers
from booktape_book.channels import CANDLES, OPEN_INTEREST, PLACEHOLDER_ID, TRADES
from booktape_book.ranges import TimeRange, intersection, union
from booktape_book.times import END_OF_TIME, SECOND
from booktape_storage.files.backfill import Batch
from booktape_storage.files.manifest import FileEntry
from booktape_storage.reading.arrays import Mask, integers, times_of, within
from booktape_storage.reading.backfilled import StoredBatch, by_preference, stored_batches
from booktape_storage.reading.store import Store, require_files
from booktape_storage.reading.trust import Timeline, UntrustedRange
from booktape_storage.reading.venue_times import (
    groups_by_venue_time,
    in_whole_seconds,
    venue_times,
    with_skew,
)
from booktape_storage.schemas import SCHEMAS, TIME

VENUE_TIME = "ts_venue"
"""A further column: `ts_event`, or a candle's start, or a settlement's time. Failing all, `ts_recv`."""


class _Piece(NamedTuple):
    first: int
    read: Callable[[], pa.Table]


class VenueRows:
    """Of one table and market, over a range of the venue's time."""

    def __init__(self, store: Store, table: str, market: str, wanted: TimeRange) -> None:
        self._store, self._table, self._market, self._wanted = store, table, market, wanted
        stored = stored_batches(store, market, table, wanted)
        self._stored = [each for each in stored if each.batch.unavailable is None]
        self._batches = [each.batch for each in self._stored]

    def scan(self) -> Iterator[pa.Table]:
        """It holds only the row groups and files that overlap in time."""
        pieces = sorted([*self._recorded_pieces(), *self._backfilled_pieces()], key=lambda piece: piece.first)
        held: list[pa.Table] = []
        for piece, following in zip(pieces, [*(p.first for p in pieces[1:]), END_OF_TIME], strict=False):
            rows = pa.concat_tables([*held, piece.read()])
            # At a whole second, since two copies of a row may differ in how exact their times are.
            is_ready = times_of(rows, VENUE_TIME) < following - following % SECOND
            held = [rows.filter(pa.array(~is_ready))]
            if is_ready.any():
                yield _in_order(self._table, rows.filter(pa.array(is_ready)))

    def timeline(self) -> Timeline:
        """For trades: the time in which none is missing."""
        # The recording's first and last trades count as inside it.
        holes = [
            structs.replace(hole, start=hole.start + (not hole.after), end=hole.end - (not hole.before))
            if hole.before or hole.after
            else hole
            for hole in self._holes
        ]
        gaps = [
            UntrustedRange(
                part.start, part.end, hole.gap.reason, hole.gap.missing_trades if part == hole else None
            )
            for hole in union(holes)
            for part in hole.subtract(self._batches)
        ]
        return Timeline.of_gaps(gaps)

    def _recorded_pieces(self) -> Iterator[_Piece]:
        near = with_skew(self._wanted)
        require_files(self._store, self._table, self._market, near.start, near.end)
        for file_range, group, rows in groups_by_venue_time(
            self._store, self._table, self._market, self._wanted
        ):
            first = int(venue_times(self._table, rows).min())
            yield _Piece(first, partial(self._read_recorded, file_range, group.read))

    def _read_recorded(self, arrived: TimeRange, read: Callable[[], pa.Table]) -> pa.Table:
        rows = read()
        times = venue_times(self._table, rows)
        keep = within(times, [self._wanted]) & within(times_of(rows), [arrived])
        if self._table == TRADES.table:
            keep &= ~self.superseded(rows)
        return rows.append_column(VENUE_TIME, pa.array(times, TIME)).filter(pa.array(keep))

    def _backfilled_pieces(self) -> Iterator[_Piece]:
        for stored in self._stored:
            ranges = self._supplied(stored.batch) if self._table == TRADES.table else [stored.batch]
            for entry in stored.manifest.files:
                span = TimeRange(entry.ts_min, entry.ts_max + 1).clip(self._wanted)
                if parts := [part for each in ranges if (part := each.clip(span)).length]:
                    yield _Piece(parts[0].start, partial(_read_backfilled, stored, entry, parts))

    # Trades of one type are matched by their ids. Other kinds cannot be, so each instant takes only one kind:
    # single trades with ids, or else the recording where it is whole, or else aggregates, or else the rest.

    @cached_property
    def _holes(self) -> list[Hole]:
        return list(trade_holes(self._store, self._market, self._wanted))

    @cached_property
    def _singles(self) -> list[TimeRange]:
        return _joined(b for b in self._batches if b.has_ids and b.series != "aggregate")

    @cached_property
    def _for_aggregates(self) -> list[TimeRange]:
        """The time that neither single trades nor the recording cover."""
        holes = union(in_whole_seconds(hole) for hole in self._holes)
        return [part for hole in holes for part in hole.subtract(self._singles)]

    @cached_property
    def _aggregates(self) -> list[TimeRange]:
        fetched = _joined(b for b in self._batches if b.has_ids and b.series == "aggregate")
        return _common(fetched, self._for_aggregates)

    def _supplied(self, batch: Batch) -> list[TimeRange]:
        """The parts of its range for which this batch's trades count."""
        if batch.has_ids:
            return _common([batch], self._aggregates) if batch.series == "aggregate" else [batch]
        preferred = self._preferred_without_ids[: self._preferred_without_ids.index(batch)]
        return _common(batch.subtract([*self._aggregates, *preferred]), self._for_aggregates)

    @cached_property
    def _preferred_without_ids(self) -> list[Batch]:
        return [each.batch for each in by_preference(self._stored) if not each.batch.has_ids]

    @cached_property
    def _without_ids(self) -> list[TimeRange]:
        return _joined(part for b in self._batches if not b.has_ids for part in self._supplied(b))

    @cached_property
    def _doubled(self) -> DoubledAggregates:
        return DoubledAggregates(self._store, self._market, self._wanted.start, self._wanted.end)

    def superseded(self, trades: pa.Table) -> Mask:
        """Which recorded trades are there in another form."""
        times = venue_times(TRADES.table, trades)
        is_aggregate = pc.equal(trades["type"], "aggregate").to_numpy()
        has_no_id = trades["trade_id"].is_null().to_numpy()
        by_singles, by_aggregates = within(times, self._singles), within(times, self._aggregates)
        superseded: Mask = (
            (by_singles & (is_aggregate | has_no_id))
            | (by_aggregates & (~is_aggregate | has_no_id))
            | (~by_aggregates & self._doubled.among(trades))
            | within(times, self._without_ids)
        )
        return superseded


def _read_backfilled(stored: StoredBatch, entry: FileEntry, ranges: Sequence[TimeRange]) -> pa.Table:
    rows = stored.read(entry)
    return rows.append_column(VENUE_TIME, rows["ts_event"]).filter(
        pa.array(within(times_of(rows, "ts_event"), ranges))
    )


def empty_rows(table: str) -> pa.Table:
    return SCHEMAS[table].append(pa.field(VENUE_TIME, TIME)).empty_table()


def _in_order(table: str, rows: pa.Table) -> pa.Table:
    """Of several copies of a row, the recorded one stays. Of a candle, its last state does."""
    is_recorded = rows["ts_recv"].is_valid().to_numpy()
    if table == CANDLES.table:
        is_closed = rows["closed"].fill_null(False).to_numpy()
        rows = rows.take(np.lexsort((integers(rows["ts_recv"].fill_null(0)), is_closed))[::-1])
        rows = rows.filter(pa.array(_is_first(rows.select(["period", "ts_open"]))))
    elif not is_recorded.all():
        recorded_first = np.argsort(~is_recorded, kind="stable")
        rows, is_recorded = rows.take(recorded_first), is_recorded[recorded_first]
        keys, is_alone = _identity(table, rows)
        rows = rows.filter(pa.array(is_recorded | is_alone | _is_first(keys)))
    numbers = [trade_numbers(rows["trade_id"])] if table == TRADES.table else []
    return rows.take(np.lexsort((*numbers, times_of(rows, VENUE_TIME))))


def _identity(table: str, rows: pa.Table) -> tuple[pa.Table, Mask]:
    """What copies of a row share, and the rows that can have none."""
    if table == TRADES.table:
        keys = rows.select(["trade_id", "price", "size"]).append_column(
            "kind", pc.equal(rows["type"], "aggregate")
        )
        keys = keys.append_column(
            "time", pc.if_else(pc.equal(rows["trade_id"], PLACEHOLDER_ID), rows[VENUE_TIME], None)
        )
        return keys, rows["trade_id"].is_null().to_numpy()
    keys = rows.select([VENUE_TIME] if table == OPEN_INTEREST.table else [VENUE_TIME, "kind"])
    return keys, np.zeros(len(rows), bool)


def _is_first(keys: pa.Table) -> Mask:
    numbered, is_first = keys.append_column("row", pa.array(np.arange(len(keys)))), np.zeros(len(keys), bool)
    is_first[numbered.group_by(keys.column_names).aggregate([("row", "min")])["row_min"].to_numpy()] = True
    return is_first


def _joined(ranges: Iterator[TimeRange]) -> list[TimeRange]:
    return union(TimeRange(each.start, each.end) for each in ranges)


def _common(ours: Sequence[TimeRange], theirs: Sequence[TimeRange]) -> list[TimeRange]:
    return [part for each in ours for part in intersection(theirs, each)]
