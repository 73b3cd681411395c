"""What a store holds of each market. It opens only the first and last files."""

from collections.abc import Sequence
from itertools import islice

from msgspec import Struct

from booktape.runtime.progress import progress
from booktape.tape.present import Recording, recording_of
from booktape_book.ranges import extent
from booktape_book.times import END_OF_TIME
from booktape_storage.files.backfill import range_in_name
from booktape_storage.files.layout import BACKFILL, market_folder
from booktape_storage.reading.store import Store
from booktape_storage.schemas import SCHEMAS


class BackfillSummary(Struct):
    first: int
    last: int
    """The venue's time that its batches cover, both ends included. There may be holes between them."""
    days: int
    files: int
    bytes: int
    tables: list[str]


class MarketSummary(Struct):
    market: str
    first: int
    last: int
    """The range of `ts_recv`, both ends included. If nothing was recorded, that of the backfill."""
    days: int
    files: int
    bytes: int
    tables: list[str]
    backfill: BackfillSummary | None = None


def summarize_markets(store: Store, markets: Sequence[str]) -> list[MarketSummary]:
    """Files and bytes are of every root, even where two hold the same rows."""
    found: list[MarketSummary] = []
    with progress("listing", len(markets)) as advance:
        for market in markets:
            found += filter(None, [_summary(store, market)])
            advance(1)
    return found


def recordings(store: Store, markets: Sequence[str]) -> dict[str, Recording]:
    """Of those markets that a running recorder has."""
    return {market: found for market in markets if (found := recording_of(store, market))}


def recorded_until(store: Store, markets: Sequence[str]) -> dict[str, int]:
    """How far the store reaches, for those markets that a running recorder has."""
    return {market: found.until for market, found in recordings(store, markets).items()}


def _summary(store: Store, market: str) -> MarketSummary | None:
    held, days = MarketSummary(market, END_OF_TIME, 0, 0, 0, 0, []), set()
    for table in SCHEMAS:
        sizes = []
        for date in store.dates(table, market):
            if files := store.files(table, market, date):
                days.add(date)
                sizes += [file.size for file in files]
        if not sizes:
            continue
        held.tables.append(table)
        held.files += len(sizes)
        held.bytes += sum(sizes)
        for _, group in islice(store.groups(table, market, 0, END_OF_TIME), 1):
            held.first = min(held.first, group.first)
        for _, group in islice(store.groups_back_from(table, market, END_OF_TIME - 1), 1):
            held.last = max(held.last, group.last)
    held.days = len(days)
    held.backfill = _backfill_summary(store, market)
    if held.backfill and not held.tables:
        held.first, held.last = held.backfill.first, held.backfill.last
    return held if held.tables or held.backfill else None


def _backfill_summary(store: Store, market: str) -> BackfillSummary | None:
    """From the names of its files."""
    found = [
        (table, entry, times)
        for root in store.roots
        for table in root.names(BACKFILL)
        if table in SCHEMAS
        for entry in root.entries(f"{BACKFILL}/{market_folder(table, market)}", recursive=True)
        if (times := range_in_name(entry.base_name))
    ]
    if not found:
        return None
    tables, entries, ranges = zip(*found, strict=True)
    covered, days = extent(ranges), {entry.path.split("/")[-2] for entry in entries}
    size, held = sum(entry.size for entry in entries), [table for table in SCHEMAS if table in tables]
    return BackfillSummary(covered.start, covered.end - 1, len(days), len(entries), size, held)
