"""Finds venues by id: the built-in ones, and those of the entry-point group `booktape.venues`."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points

from booktape.venues.base import Venue
from booktape_storage.errors import UsageError, suggestion

_GROUP = "booktape.venues"
_BUILT_IN = {
    "binance": "binance:BinanceSpot",
    "binance-usdm": "binance:BinanceFutures",
    "mtgox": "mtgox:MtGox",
    "opnx": "oxfun:Opnx",
    "oxfun": "oxfun:OxFun",
}


def venue_ids() -> list[str]:
    return sorted({*_BUILT_IN, *entry_points(group=_GROUP).names})


@cache
def get_venue(venue_id: str) -> Venue:
    wanted = venue_id.strip().lower()
    if wanted in _BUILT_IN:
        found = [EntryPoint(wanted, f"{__name__}.{_BUILT_IN[wanted]}", _GROUP)]
    else:
        found = list(entry_points(group=_GROUP, name=wanted))
    if not found:
        raise UsageError(f"Unknown venue {venue_id!r}. {suggestion(wanted, venue_ids())}")
    venue: Venue = found[0].load()()
    return venue
