"""What a market is, by the definitions that were recorded."""

import warnings
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path

from msgspec import structs

from booktape.segments.playing import opening_state
from booktape.tape.replay import row_events
from booktape.tape.row_events import Instrument
from booktape.venues import venue_ids
from booktape_book import events
from booktape_book.fields import ColumnType, columns_of
from booktape_book.markets import split_market
from booktape_book.times import END_OF_TIME, SECOND, format_time, parse_stamp
from booktape_storage.errors import BooktapeError, UsageError, suggestion
from booktape_storage.files.layout import SegmentId
from booktape_storage.reading.arrays import DECIMALS
from booktape_storage.reading.store import Store

LISTING_DELAY = 60 * SECOND
"""A recording's first frames can come this long before its listing."""

_TABLE = "instruments"
_TYPES = ("spot", "perpetual", "future", "option")
_USUAL_NAMES = {"XBT": "BTC", "XDG": "DOGE"}
"""Only names that mean the same asset wherever they are used."""
_IN_ARCHIVE = "If the recording began on a day that was pruned, open the archive too."


def definitions(store: Store, market: str, start: int, end: int) -> list[Instrument]:
    """The one in force at `start`, from however long before, and those that follow it in the range."""
    lead = [group.first for _, group in islice(store.groups_back_from(_TABLE, market, start), 1)]
    found = list(_read(store, market, min([start, *lead]), max(end, start + 1)))
    known_from = found[0].ts_recv if found else max(end, start + 1)
    if not lead and (carried := _carried_over(store, market)) and carried.ts_recv < known_from:
        found.insert(0, carried)
    return found[max(sum(definition.ts_recv <= start for definition in found) - 1, 0) :]


def find_instrument(store: Store, market: str, at: int | None) -> Instrument:
    """The definition in force, or without a time the latest."""
    if found := _in_force(store, market, at):
        return found
    if at is not None and (later := definitions(store, market, at, END_OF_TIME)):
        raise BooktapeError(
            f"No definition of {market} had been recorded by {format_time(at)}. "
            f"The first is from {format_time(later[0].ts_recv)}. {_IN_ARCHIVE}"
        )
    raise BooktapeError(
        f"There is no definition of {market} in {store}. {_IN_ARCHIVE} "
        "An import has one only if its capture holds the venue's listing."
    )


def filter_markets(
    store: Store, base: str | None, quote: str | None, kind: str | None, venue: str | None
) -> list[str]:
    """By their latest definitions. It warns of the markets that it cannot judge."""
    for name, given in (("base", base), ("quote", quote), ("type", kind), ("venue", venue)):
        if not (given is None or (isinstance(given, str) and given)):
            raise UsageError(f"`{name}` must be one name, not {given!r}.")
    markets = store.markets()
    if venue is not None:
        _require("venue", venue, {*venue_ids(), *(split_market(market)[0] for market in markets)})
        markets = [market for market in markets if split_market(market)[0].lower() == venue.lower()]
    if base is None and quote is None and kind is None:
        return markets
    latest = {market: found for market in markets if (found := _in_force(store, market, None))}
    if kind is not None:
        _require("type of market", kind, {*_TYPES, *(found.type for found in latest.values() if found.type)})
    if unknown := [market for market in markets if market not in latest]:
        warnings.warn(
            f"{len(unknown):,} market(s) have no definition and are left out, such as {unknown[0]}. "
            + _IN_ARCHIVE,
            stacklevel=3,
        )
    return [
        market
        for market, found in latest.items()
        if (base is None or _asset(base) == _asset(found.base or ""))
        and (quote is None or _asset(quote) == _asset(found.quote or ""))
        and (kind is None or kind.lower() == (found.type or "").lower())
    ]


def _in_force(store: Store, market: str, at: int | None) -> Instrument | None:
    at = END_OF_TIME - 1 if at is None else at
    return next(iter(definitions(store, market, at, min(at + LISTING_DELAY, END_OF_TIME))), None)


def _asset(name: str) -> str:
    return _USUAL_NAMES.get(name.upper(), name.upper())


def _require(what: str, name: str, valid: Iterable[str]) -> None:
    if name.lower() not in map(str.lower, valid):
        raise UsageError(f"There is no {what} called {name!r}. {suggestion(name, valid)}")


def _carried_over(store: Store, market: str) -> Instrument | None:
    """A prune takes the row of a long recording's first day, but each journal segment opens with a copy.

    The oldest segment that still has its tables is the one to ask, because every later change has a row.
    """
    for file_range in islice(store.file_ranges_from("quality", market, 0), 1):
        file = file_range.file
        segment = SegmentId(parse_stamp(file.name), file.name.removesuffix(".parquet").partition("-")[2])
        if file.root.is_remote:
            break
        try:
            path = Path(file.root.base) / segment.journal_path
            saved = _opening_definitions(path, path.stat().st_mtime_ns).get(market)
        except (OSError, BooktapeError):  # The tables can be read without the journal.
            break
        if saved is not None:
            fields = structs.asdict(saved)
            for name, column in columns_of(events.Instrument).items():
                if column.type in (ColumnType.PRICE, ColumnType.SIZE) and fields[name] is not None:
                    fields[name] = DECIMALS[fields[name]]
            del fields["symbol"]
            return Instrument(market=market, ts_recv=segment.start, **fields)
    return None


@lru_cache(maxsize=8)
def _opening_definitions(journal: Path, _modified: int) -> dict[str, events.Instrument]:
    venues = state.venues if (state := opening_state(journal)) else {}
    return {
        f"{venue}:{symbol}": each
        for venue, saved in venues.items()
        for symbol, each in saved.instruments.items()
    }


def _read(store: Store, market: str, start: int, end: int) -> Iterator[Instrument]:
    return (event for event in row_events(store, market, _TABLE, start, end) if isinstance(event, Instrument))
