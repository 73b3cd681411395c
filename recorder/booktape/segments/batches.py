"""Stores backfilled rows: first a batch's journal, and then the files and manifest that derive from it."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import pyarrow as pa

from booktape.pipeline.vetting import vet_event, vet_trade
from booktape.segments.building import staging_folder
from booktape.venues import get_venue
from booktape.venues.kit import HistoryQuery, Request
from booktape.venues.kit.history import venue_time
from booktape_book.channels import CHANNEL_OF_TABLE, Candle, Trade
from booktape_book.events import Event
from booktape_book.fields import on_disk
from booktape_book.markets import split_market
from booktape_book.ranges import TimeRange
from booktape_book.times import DAY
from booktape_storage.errors import BooktapeError
from booktape_storage.files import durable
from booktape_storage.files.backfill import (
    Batch,
    BatchManifest,
    backfilled_markets,
    journal_folder,
    manifest_folder,
    read_batch_manifests,
)
from booktape_storage.files.layout import JOURNAL
from booktape_storage.files.locks import exclusive
from booktape_storage.files.manifest import Damage
from booktape_storage.files.roots import Root
from booktape_storage.journal.blocks import encode_block, read_blocks
from booktape_storage.journal.packing import describe_journal
from booktape_storage.journal.records import Record, RecordKind
from booktape_storage.schemas import SCHEMAS, TIME
from booktape_storage.writing.parquet import write_batch_file
from booktape_storage.writing.spool import GroupIndex
from booktape_storage.writing.tables import unpack

_EVENTS_IN_A_BLOCK = 5000


class FetchedPage(NamedTuple):
    ts: int
    request: Request
    text: str


@on_disk
class BatchHeader(msgspec.Struct):
    """The first record of a batch's journal."""

    batch: Batch
    query: HistoryQuery | None = None
    """What the replies answer. Without it, the records hold rows from a file."""


class MarketInUse(BooktapeError):
    """Another process is adding batches to it."""


class BatchWriter:
    """Adds to one market's backfill. Use it under `writing_batches`."""

    def __init__(self, root: Path, market: str) -> None:
        self._root, self._market = root, market

    def lacking(self, like: Batch) -> list[TimeRange]:
        """The parts of its range for which the folder has nothing of that kind."""
        return TimeRange(like.start, like.end).subtract(m.batch for m in self._alike(like))

    def add_pages(self, batch: Batch, query: HistoryQuery, pages: Sequence[FetchedPage]) -> BatchManifest:
        venue = split_market(self._market)[0]
        records = ((page.ts, None, RecordKind.HTTP, venue, _json(page.request), page.text) for page in pages)
        return self._add(BatchHeader(batch, query), records)

    def add_events(self, batch: Batch, events: Sequence[Event], resolution: int = 1) -> list[BatchManifest]:
        """Adds what the folder lacks of a file's rows, which are in order and exact to `resolution`."""
        stored, parts = self._alike(batch), list[tuple[Batch, Sequence[Event]]]()
        # Another file may have ended inside an instant, or been cut off where that does not show.
        if all(m.batch.source != batch.source for m in stored):
            find = self._missed_rows if batch.has_ids else self._missed_at_edges
            parts += find(batch, events, stored, resolution)
        parts += ((part, _during(part, events)) for part in batch.subtract(m.batch for m in stored))
        return [self._add_rows(*part) for part in parts]

    def add_unavailable(self, batch: Batch) -> None:
        for part in self.lacking(batch):
            manifest = BatchManifest(batch=batch.clip(part))
            durable.write_file(self._root / manifest.batch.manifest_path, manifest.encode())

    def recover(self) -> list[BatchManifest]:
        """Finish what a kill has left: a journal without its manifest."""
        built = {path.stem for path in (self._root / manifest_folder(self._market)).glob("*.json")}
        journals = sorted((self._root / journal_folder(self._market)).glob("[!.]*.journal"))
        return [build_batch(journal, self._root) for journal in journals if journal.stem not in built]

    def _alike(self, like: Batch) -> list[BatchManifest]:
        stored = read_batch_manifests(Root(self._root), self._market, like.table, like)
        return [m for m in stored if _kind(m.batch) == _kind(like)]

    def _stored_events(self, stored: Iterable[BatchManifest]) -> Iterator[tuple[Batch, list[Event]]]:
        for manifest in stored:
            if (journal := self._root / manifest.batch.journal_path).exists():
                yield manifest.batch, [event for _, event in _rows_of(_records_in(journal))]

    def _missed_rows(
        self, batch: Batch, events: Sequence[Event], stored: Sequence[BatchManifest], resolution: int
    ) -> Iterator[tuple[Batch, Sequence[Event]]]:
        """Readers drop the rows that this repeats."""
        missed: dict[object, int] = {}
        known: set[object] = set()
        for other, theirs in self._stored_events(stored):
            missed |= {_identity(event): _time(event) for event in _during(other, events)}
            known.update(map(_identity, _during(batch, theirs)))
        if times := [ts for identity, ts in missed.items() if identity not in known]:
            part = batch.clip(TimeRange(min(times), max(times) + resolution))
            yield part, _during(part, events)

    def _missed_at_edges(
        self, batch: Batch, events: Sequence[Event], stored: Sequence[BatchManifest], resolution: int
    ) -> Iterator[tuple[Batch, Sequence[Event]]]:
        """Trades without ids, where a stored file starts or ends. Readers prefer a batch of one instant."""
        others = list(self._stored_events(stored))
        for ts in sorted({_time(theirs[edge]) for _, theirs in others if theirs for edge in (0, -1)}):
            instant = batch.clip(TimeRange(ts, ts + resolution))
            ours, known = _during(instant, events), max((_during(instant, e) for _, e in others), key=len)
            if not ours or _restates(known, ours):
                continue
            # Unless it repeats the stored trades, this file continues them or leads up to them.
            if not _restates(ours, known):
                ours = [*ours, *known] if _time(events[0]) < ts else [*known, *ours]
            yield instant, ours

    def _add_rows(self, batch: Batch, events: Sequence[Event]) -> BatchManifest:
        blocks = (events[at : at + _EVENTS_IN_A_BLOCK] for at in range(0, len(events), _EVENTS_IN_A_BLOCK))
        records = ((batch.start, None, RecordKind.ROWS, "", "", _json(block)) for block in blocks)
        return self._add(BatchHeader(batch), records)

    def _add(self, header: BatchHeader, records: Iterable[Record]) -> BatchManifest:
        first: Record = header.batch.start, None, RecordKind.BATCH, "", "", _json(header)
        all_records, journal = [first, *records], self._root / header.batch.journal_path
        rows = _rows_of(all_records)  # Before anything is written, so that no journal can fail its build.
        durable.write_file(journal, b"".join(encode_block([record]) for record in all_records))
        return _publish(journal, header, rows, self._root)


@contextmanager
def writing_batches(root: Path, market: str, wait: bool = True) -> Iterator[BatchWriter]:
    """One process at a time, so that nothing is added twice."""
    durable.make_folders(folder := root / journal_folder(market))
    with exclusive(folder, wait=wait) as held:
        if not held:
            raise MarketInUse(f"Another backfill or import is at work on {market}. Let it finish.")
        (writer := BatchWriter(root, market)).recover()
        yield writer


def finish_batches(root: Path) -> tuple[list[BatchManifest], list[str]]:
    """Build every journal that has no manifest, and describe what failed. A running backfill does its own."""
    built: list[BatchManifest] = []
    failures = []
    for market in backfilled_markets(Root(root), JOURNAL):
        with exclusive(root / journal_folder(market)) as held:
            try:
                built += BatchWriter(root, market).recover() if held else ()
            except BooktapeError as error:
                failures.append(str(error))
    return built, failures


def build_batch(journal: Path, out: Path) -> BatchManifest:
    """Write a batch's files and manifest under `out`. Doing it again gives the same files."""
    records = _records_in(journal)
    return _publish(journal, msgspec.json.decode(records[0][5], type=BatchHeader), _rows_of(records), out)


def _kind(batch: Batch) -> object:
    return batch.series, batch.has_ids, batch.unavailable


def _time(event: Event) -> int:
    return venue_time(event) or 0


def _during(wanted: TimeRange, events: Sequence[Event]) -> Sequence[Event]:
    return events[bisect_left(events, wanted.start, key=_time) : bisect_left(events, wanted.end, key=_time)]


def _identity(event: Event) -> object:
    if isinstance(event, Trade):
        return event.trade_id, Decimal(event.price), Decimal(event.size)
    return _time(event), isinstance(event, Candle) and event.closed


def _restates(events: Sequence[Event], others: Sequence[Event]) -> bool:
    """Whether they begin or end with all of the others."""
    ours, theirs = list(map(_identity, events)), list(map(_identity, others))
    return theirs in (ours[: len(theirs)], ours[-len(theirs) :])


def _records_in(journal: Path) -> list[Record]:
    records: list[Record] = []
    for block in read_blocks(journal):
        if isinstance(block, Damage):
            raise BooktapeError(f"{journal} is damaged. Delete it, and backfill or import that time again.")
        records += block.records()
    return records


def _rows_of(records: Sequence[Record]) -> list[tuple[int, Event]]:
    """The batch's events with their times, in order. Pages can overlap, so each counts once."""
    header = msgspec.json.decode(records[0][5], type=BatchHeader)
    batch, channel = header.batch, CHANNEL_OF_TABLE[header.batch.table]
    found: dict[object, tuple[int, Event]] = {}
    for event in (event for record in records[1:] for event in _events_in(record, header, channel.event)):
        if (ts := venue_time(event)) is None or ts not in batch:
            continue
        if isinstance(event, Trade):
            vet_trade(event)
            key: object = (event.trade_id, event.price, event.size, ts) if event.trade_id else len(found)
        else:
            vet_event(event)
            key = ts
        found.setdefault(key, (ts, event))
    return sorted(found.values(), key=lambda pair: (pair[0], getattr(pair[1], "number", None) or 0))


def _events_in(record: Record, header: BatchHeader, event_type: Any) -> Sequence[Event]:
    _, _, _, venue, origin, data = record
    if header.query is None:
        return msgspec.json.decode(data, type=list[event_type])
    return get_venue(venue).history_page(header.query, msgspec.json.decode(origin, type=Request), data).events


def _publish(
    journal: Path, header: BatchHeader, rows: Sequence[tuple[int, Event]], out: Path
) -> BatchManifest:
    batch, staged = header.batch, []
    with staging_folder(out, batch.name) as staging:
        for day, of_day in groupby(rows, lambda pair: pair[0] // DAY):
            times, events = zip(*of_day, strict=True)
            file = staging / f"{day}.staged"
            staged.append((file, write_batch_file(file, batch, _as_table(batch, times, events))))
        durable.move_all_in(out, [(file, out / entry.path) for file, entry in staged])
    manifest = BatchManifest(
        batch=batch,
        decoder=None if header.query is None else get_venue(split_market(batch.market)[0]).version,
        journal=describe_journal(batch.journal_path, journal, []),
        files=[entry for _, entry in staged],
    )
    durable.write_file(out / batch.manifest_path, manifest.encode())
    return manifest


def _as_table(batch: Batch, times: Sequence[int], events: Sequence[Event]) -> pa.Table:
    """With the recorded table's columns. `ts_recv` is null, because nobody received these rows live."""
    rows = unpack(batch.table, [GroupIndex.of_events(batch.table, 0, events).tail], batch.source)
    columns = dict(zip(rows.column_names, rows.columns, strict=True))
    columns |= {"ts_recv": pa.nulls(len(rows), TIME), "ts_event": pa.array(times, TIME)}
    return pa.table(columns, SCHEMAS[batch.table])


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()
