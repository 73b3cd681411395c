"""Finds venues by id: the built-in ones, and those of the entry-point group `booktape.venues`.

Venues are written against `booktape.venues.kit`. The names in `__all__` here are the kit's own, and stay
for the plug-ins that import them from this place.
"""

import re
from collections.abc import Iterable, Sequence
from functools import cache
from importlib.metadata import EntryPoint, entry_points

from booktape.venues.kit import (
    Acknowledged,
    BookDiff,
    BookSnapshot,
    Candle,
    Context,
    Decoded,
    Funding,
    Instrument,
    Limits,
    Liquidation,
    Message,
    Quote,
    Refused,
    Reply,
    Request,
    Role,
    Selection,
    Ticker,
    Topic,
    Trade,
    Venue,
)
from booktape_book.markets import split_market
from booktape_storage.errors import BooktapeError, UsageError, suggestion

__all__ = [
    "Acknowledged",
    "BookDiff",
    "BookSnapshot",
    "Candle",
    "Context",
    "Funding",
    "Instrument",
    "Limits",
    "Liquidation",
    "Message",
    "Quote",
    "Refused",
    "Reply",
    "Request",
    "Role",
    "Selection",
    "Ticker",
    "Topic",
    "Trade",
    "Venue",
]

_GROUP = "booktape.venues"
_BUILT_IN = {
    "binance": "binance:BinanceSpot",
    "binance-coinm": "binance:BinanceCoinFutures",
    "binance-usdm": "binance:BinanceFutures",
    "bitfinex": "bitfinex:Bitfinex",
    "bitget-futures": "bitget:BitgetFutures",
    "bitget-spot": "bitget:BitgetSpot",
    "bitstamp": "bitstamp:Bitstamp",
    "bybit-inverse": "bybit:BybitInverse",
    "bybit-linear": "bybit:BybitLinear",
    "bybit-spot": "bybit:BybitSpot",
    "coinbase": "coinbase:Coinbase",
    "deribit": "deribit:Deribit",
    "gate-futures": "gate:GateFutures",
    "gate-spot": "gate:GateSpot",
    "hyperliquid": "hyperliquid:Hyperliquid",
    "kraken": "kraken:Kraken",
    "kraken-futures": "kraken_futures:KrakenFutures",
    "mtgox": "mtgox:MtGox",
    "okx": "okx:Okx",
    "onyx": "onyx:Onyx",
    "openware": "openware:Openware",
    "opnx": "oxfun:Opnx",
    "oxfun": "oxfun:OxFun",
    "peatio": "peatio:Peatio",
    "polymarket": "polymarket:Polymarket",
    "upbit": "upbit:Upbit",
}


class NoDecoder(Venue):
    """An exchange that is known only from imported rows, which another tool has decoded."""

    version = 0
    ws_url = rest_url = ""
    channels = ()

    def __init__(self, venue_id: str) -> None:
        if not re.fullmatch("[a-z0-9][a-z0-9_-]{0,39}", venue_id):
            raise UsageError(f"{venue_id!r:.60} cannot name a venue. Use small letters, digits and hyphens.")
        self.id = venue_id  # type: ignore[misc]

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        return ()

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        return ()

    def decode(self, text: str, context: Context) -> Decoded:
        raise ValueError(f"there is no decoder for {self.id}")


def venue_ids() -> list[str]:
    return sorted({*_BUILT_IN, *entry_points(group=_GROUP).names})


def built_in_venues() -> list[Venue]:
    return list(map(get_venue, _BUILT_IN))


@cache
def get_venue(venue_id: str) -> Venue:
    wanted = venue_id.strip().lower()
    if wanted in _BUILT_IN:
        venue: Venue = EntryPoint(wanted, f"{__name__}.{_BUILT_IN[wanted]}", _GROUP).load()()
        return venue
    for entry in entry_points(group=_GROUP, name=wanted):
        return _load_plug_in(entry)
    raise UsageError(f"Unknown venue {venue_id!r}. {suggestion(wanted, venue_ids())}")


def any_venue(venue_id: str) -> Venue:
    """For stored or imported rows. Whatever connects to a venue must use `get_venue`."""
    wanted = venue_id.strip().lower()
    return get_venue(wanted) if wanted in _BUILT_IN or wanted in venue_ids() else NoDecoder(wanted)


def venue_of(market: str) -> Venue:
    """For what readers ask of a stored market's venue. Without its plug-in, they get the defaults."""
    try:
        return get_venue(split_market(market)[0])
    except BooktapeError:
        return NoDecoder("unknown")


def _load_plug_in(entry: EntryPoint) -> Venue:
    about = f"The plug-in for {entry.name} ({entry.value})"
    try:
        venue = entry.load()()
    except Exception as error:
        raise BooktapeError(
            f"{about} cannot be loaded: {type(error).__name__}: {error}. Mend it or uninstall it."
        ) from error
    if not isinstance(venue, Venue) or getattr(venue, "id", None) != entry.name:
        raise BooktapeError(f"{about} must be a subclass of Venue whose id is {entry.name!r}.")
    if missing := [name for name in ("ws_url", "rest_url", "channels") if not hasattr(venue, name)]:
        raise BooktapeError(f"{about} must set {' and '.join(missing)}.")
    return venue
