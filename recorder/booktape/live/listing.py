"""Fetches a venue's listing, and works out which of its markets a feed means."""

import asyncio
from collections.abc import Collection
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from booktape.config.settings import Feed
from booktape.live.rest import RestClient, RestError
from booktape.pipeline.vetting import vet_symbol
from booktape.runtime.logs import redact
from booktape.venues.kit import ALIAS_OF, Context, Request, Venue
from booktape_book.events import Instrument
from booktape_storage.errors import UsageError, suggestion

_MAX_PAGES = 100


@dataclass
class Listing:
    instruments: dict[str, Instrument] = field(default_factory=dict)
    replies: list[tuple[str, str]] = field(default_factory=list)
    """URLs and texts, for the journal."""

    def mentions(self, symbol: str) -> bool:
        """Also true of a market whose entry could not be read."""
        return symbol in self.instruments or any(f'"{symbol}"' in text for _, text in self.replies)


async def fetch_listing(venue: Venue, rest: RestClient) -> Listing:
    listing = Listing()
    for first in venue.listing():
        request: Request | None = first
        while request is not None:
            # Half a listing would make the other half look delisted.
            if len(listing.replies) >= _MAX_PAGES:
                raise RestError(f"{venue.id} has more than {_MAX_PAGES} pages of markets")
            url, text = await rest.get(request)
            try:
                events = await asyncio.to_thread(venue.decode_reply, url, text, Context({}, {}))
                request = venue.next_page(request, text)
            except Exception as error:
                problem = f"{url}: cannot read the listing ({redact(repr(error))}): {redact(text)[:200]}"
                raise RestError(problem) from None
            listing.replies.append((url, text))
            listing.instruments.update(
                (e.symbol, e) for e in events if isinstance(e, Instrument) and _usable(e.symbol)
            )
    if not listing.instruments:
        raise RestError(f"{venue.id} lists no markets")
    return listing


def _usable(symbol: str) -> bool:
    try:
        vet_symbol(symbol)
    except ValueError:
        return False
    return True


def is_glob(typed: str) -> bool:
    return any(character in typed for character in "*?[")


def resolve(
    feed: Feed, venue: Venue, listing: Listing | None, recorded: Collection[str], recording: set[str]
) -> tuple[list[str], list[str], list[UsageError]]:
    """The feed's symbols as the venue spells them, the names that it no longer lists, and the errors.

    Without a listing, names are taken on trust and globs choose among `recording`. A name or glob that finds
    nothing is no error if it fits a market `recorded` before: a delisting must not prevent a start.
    """
    symbols: list[str] = []
    delisted: list[str] = []
    errors: list[UsageError] = []
    for typed in feed.symbols:
        if is_glob(typed):
            found = _expand(typed, listing, recording)
            known = [*recorded, *listing.instruments] if listing else []
            if not any(matches(symbol, typed) for symbol in known) and (listing or not venue.listing()):
                near = (
                    suggestion(typed, listing.instruments)
                    if listing
                    else "It has no listing, so name each market."
                )
                errors.append(UsageError(f"{feed.place}: {typed!r} matches no market of {venue.id}. {near}"))
            symbols += found
        elif (symbol := _look_up(typed, venue, listing)) is not None:
            if twin := _sent_as(symbol, listing):
                problem = f"{venue.id} sends the data of {symbol!r} as {twin!r}. Record that market instead."
                errors.append(UsageError(f"{feed.place}: {problem}"))
            else:
                symbols.append(symbol)
        elif (symbol := _among(recorded, typed, venue)) is not None:
            (symbols if listing and listing.mentions(symbol) else delisted).append(symbol)
        else:
            near = suggestion(typed, listing.instruments) if listing else ""
            errors.append(UsageError(f"{feed.place}: {venue.id} does not list {typed!r}. {near}"))
    return list(dict.fromkeys(symbols)), delisted, errors


def _sent_as(symbol: str, listing: Listing | None) -> str | None:
    status = (listing.instruments[symbol].status if listing else None) or ""
    return status.removeprefix(ALIAS_OF) if status.startswith(ALIAS_OF) else None


def _expand(pattern: str, listing: Listing | None, recording: set[str]) -> list[str]:
    if listing is None:
        return [symbol for symbol in sorted(recording) if matches(symbol, pattern)]
    # A market that is only halted is kept, but not taken up.
    open_now = [s for s, instrument in listing.instruments.items() if instrument.status in (None, "trading")]
    candidates = [*open_now, *(symbol for symbol in sorted(recording) if listing.mentions(symbol))]
    return [symbol for symbol in candidates if matches(symbol, pattern)]


def matches(symbol: str, pattern: str) -> bool:
    return fnmatchcase(symbol.lower(), pattern.lower())


def _look_up(typed: str, venue: Venue, listing: Listing | None) -> str | None:
    if listing is not None:
        return _among(listing.instruments, typed, venue)
    return spelled if _usable(spelled := venue.spell(typed)) else None


def _among(symbols: Collection[str], typed: str, venue: Venue) -> str | None:
    spellings = typed, venue.spell(typed)
    for symbol in spellings:
        if symbol in symbols:
            return symbol
    lowered = {spelling.lower() for spelling in spellings}
    return next((symbol for symbol in symbols if symbol.lower() in lowered), None)
