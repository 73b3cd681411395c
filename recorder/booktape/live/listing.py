"""Fetches a venue's listing, and works out which of its markets a feed means."""

import asyncio
import time
from collections.abc import Collection, Sequence, Set
from dataclasses import dataclass, field

from booktape.config.settings import Feed
from booktape.live.rest import RestClient, RestError
from booktape.pipeline.vetting import vet_symbol
from booktape.runtime.logs import redact
from booktape.venues.kit import Context, Request, Venue
from booktape.venues.kit.venue import MarketState
from booktape_book.events import Instrument
from booktape_book.markets import is_glob, matches_glob
from booktape_storage.errors import UsageError, suggestion

_MAX_PAGES = 100
_ALIAS_OF = "alias of "
_USUAL_STATUSES: dict[str, MarketState] = {"trading": "open", "delisted": "final"}


@dataclass
class Listing:
    instruments: dict[str, Instrument] = field(default_factory=dict)
    replies: list[tuple[str, str]] = field(default_factory=list)
    """URLs and texts, for the journal."""
    fetched: float = field(default_factory=time.monotonic)
    names: dict[str, str] = field(default_factory=dict)
    """By symbol, where symbols are mere ids."""
    symbols_by_reply: list[list[str]] = field(default_factory=list)

    def matches(self, symbol: str, pattern: str) -> bool:
        """An id counts only as a whole, or `*2026*` would match some by chance."""
        return symbol == pattern or matches_glob(self.names.get(symbol, symbol), pattern)

    def replies_about(self, symbols: Set[str]) -> list[tuple[str, str]]:
        """Rankings and searches, which is how ids are found, are mostly about other markets."""
        pages = zip(self.replies, self.symbols_by_reply, strict=True)
        return [reply for reply, of in pages if not symbols.isdisjoint(of)] if self.names else self.replies

    def suggest(self, typed: str) -> str:
        return suggestion(typed, self.names.values() or self.instruments)

    def mentions(self, symbol: str) -> bool:
        """Also true of a market whose entry could not be read."""
        return symbol in self.instruments or any(f'"{symbol}"' in text for _, text in self.replies)


async def fetch_listing(venue: Venue, rest: RestClient, wanted: Sequence[str] = ("*",)) -> Listing:
    """It has at least the markets that `wanted` means."""
    listing = Listing()
    for first in venue.listing_of(wanted):
        request: Request | None = first
        most_replies = len(listing.replies) + _MAX_PAGES
        while request is not None:
            # Half a listing would make the other half look delisted.
            if len(listing.replies) >= most_replies:
                raise RestError(f"{venue.id} has more than {_MAX_PAGES} pages of markets")
            url, text = await rest.get(request)
            try:
                instruments, request = await asyncio.to_thread(_read_page, venue, request, url, text)
            except Exception as error:
                problem = f"{url}: cannot read the listing ({redact(repr(error))}): {redact(text)[:200]}"
                raise RestError(problem) from None
            listing.replies.append((url, text))
            listing.symbols_by_reply.append(list(instruments))
            listing.instruments.update(instruments)
    if not listing.instruments:
        raise RestError(f"{venue.id} lists no markets")
    if venue.id_pattern:
        listing.names = {symbol: each.base for symbol, each in listing.instruments.items() if each.base}
    return listing


def is_name(typed: str, venue: Venue) -> bool:
    """Only the listing can tell which symbol it stands for."""
    return venue.id_pattern is not None and not venue.id_pattern.fullmatch(typed)


def _read_page(
    venue: Venue, request: Request, url: str, text: str
) -> tuple[dict[str, Instrument], Request | None]:
    events = venue.decode_reply(url, text, Context({}, {}))
    instruments = {e.symbol: e for e in events if isinstance(e, Instrument) and _usable(e.symbol)}
    return instruments, venue.next_page(request, text)


def _usable(symbol: str) -> bool:
    try:
        vet_symbol(symbol)
    except ValueError:
        return False
    return True


def state_of(symbol: str, venue: Venue, listing: Listing | None) -> MarketState:
    """Without a listing, or with an entry that cannot be read, a market is taken to be open."""
    if listing is None:
        return "open"
    if symbol not in listing.instruments:
        return "open" if listing.mentions(symbol) else "final"
    status = listing.instruments[symbol].status
    return venue.statuses.get(status or "trading") or _USUAL_STATUSES.get(status or "trading", "halted")


@dataclass
class Resolution:
    """What a feed's names and globs come to. Symbols are spelled as the venue does."""

    symbols: list[str] = field(default_factory=list)
    delisted: list[str] = field(default_factory=list)
    """Named, but gone from the listing or in a final state."""
    left_out: dict[str, str] = field(default_factory=dict)
    """The status of each market that a glob matches but does not take."""
    errors: list[UsageError] = field(default_factory=list)


def resolve(
    feed: Feed, venue: Venue, listing: Listing | None, recorded: Collection[str], recording: set[str]
) -> Resolution:
    """Without a listing, names are taken on trust and globs choose among `recording`.

    A venue that `needs_listing` gets no symbol that its listing lacks.

    A name or glob that finds nothing is no error if it fits a market `recorded` before: a delisting must not
    prevent a start.
    """
    found = Resolution()

    def fail(problem: str) -> None:
        found.errors.append(UsageError(f"{feed.place}: {problem}"))

    for typed in feed.symbols:
        if is_glob(typed):
            _expand(typed, venue, listing, recording, found)
            if listing and not any(
                listing.matches(symbol, typed) for symbol in (*recorded, *listing.instruments)
            ):
                fail(f"{typed!r} matches no market of {venue.id}. {listing.suggest(typed)}")
            elif not venue.listing():
                fail(f"{typed!r} matches no market of {venue.id}. It has no listing, so name each market.")
        elif listing is None and is_name(typed, venue):
            continue
        elif (symbol := _look_up(typed, venue, listing) or _among(recorded, typed, venue)) is None:
            near = listing.suggest(typed) if listing else ""
            fail(f"{venue.id} does not list {typed!r}. {near}")
        elif twin := _sent_as(symbol, listing):
            fail(f"{venue.id} sends the data of {symbol!r} as {twin!r}. Record that market instead.")
        else:
            (found.delisted if state_of(symbol, venue, listing) == "final" else found.symbols).append(symbol)
    found.symbols = list(dict.fromkeys(found.symbols))
    if venue.needs_listing:
        found.symbols = [symbol for symbol in found.symbols if listing and symbol in listing.instruments]
    return found


def _sent_as(symbol: str, listing: Listing | None) -> str | None:
    instrument = listing.instruments.get(symbol) if listing else None
    status = (instrument.status if instrument else None) or ""
    return status.removeprefix(_ALIAS_OF) if status.startswith(_ALIAS_OF) else None


def _expand(
    pattern: str, venue: Venue, listing: Listing | None, recording: set[str], found: Resolution
) -> None:
    listed = listing.instruments if listing else {}
    for symbol in (*listed, *sorted(recording - listed.keys())):
        if not (listing.matches(symbol, pattern) if listing else matches_glob(symbol, pattern)):
            continue
        state = state_of(symbol, venue, listing)
        if _sent_as(symbol, listing):
            found.left_out[symbol] = "alias"
        # A halted market is kept, but not taken up: some venues list their dead markets as halted for ever.
        elif state in ("open", "cancel-only") or (state == "halted" and symbol in recording):
            found.symbols.append(symbol)
        elif symbol in listed:
            found.left_out[symbol] = listed[symbol].status or ""


def _look_up(typed: str, venue: Venue, listing: Listing | None) -> str | None:
    if listing is not None:
        named = (symbol for symbol, name in listing.names.items() if name.lower() == typed.lower())
        return _among(listing.instruments, typed, venue) or next(named, None)
    return spelled if _usable(spelled := venue.spell(typed)) else None


def _among(symbols: Collection[str], typed: str, venue: Venue) -> str | None:
    spellings = typed, venue.spell(typed)
    for symbol in spellings:
        if symbol in symbols:
            return symbol
    lowered = {spelling.lower() for spelling in spellings}
    return next((symbol for symbol in symbols if symbol.lower() in lowered), None)
