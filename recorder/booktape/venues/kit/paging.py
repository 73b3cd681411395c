"""Pages through a history that a venue gives from the newest row back."""

from collections.abc import Callable, Sequence

from msgspec import structs

from booktape.venues.kit.history import HistoryQuery, venue_time
from booktape.venues.kit.venue import HistoryPage, Request
from booktape_book.channels import FUNDING, Candle
from booktape_book.events import Event
from booktape_book.times import DAY, SECOND

_UNITS = {"s": SECOND, "m": 60 * SECOND, "h": 3600 * SECOND, "d": DAY, "w": 7 * DAY}


def period_length(period: str) -> int:
    """A period such as 5m, in nanoseconds. A month counts as 31 days."""
    unit = period.lstrip("0123456789")
    return int(period.removesuffix(unit) or 1) * _UNITS.get(unit, 31 * DAY)


def page_back(
    query: HistoryQuery,
    until: int,
    events: Sequence[Event],
    ask: Callable[[HistoryQuery], Request | str],
    shortfall: str,
) -> HistoryPage:
    """The latest candles, settlements or figures before `until`. `ask` is the venue's `history_request`.

    Only a row at or before the start shows that the range is whole. A short page does not, since a venue
    that has forgotten older rows sends one too.
    """
    times = [venue_time(event) or 0 for event in events]
    if not times:
        return HistoryPage((), (until, until), None, shortfall)
    oldest, unfinished = min(times), [e for e in events if isinstance(e, Candle) and not e.closed]
    if until >= query.end:
        # The venue may not have finished or published the latest rows yet.
        due = [] if query.channel == FUNDING.name else [max(times) + period_length(query.series)]
        until = min([until, *due])
    until = min([until, *(candle.ts_open for candle in unfinished)])
    final = sorted((e for e in events if e not in unfinished), key=lambda event: venue_time(event) or 0)
    if oldest <= query.start:
        return HistoryPage(final, (oldest, until), None, "the venue has none for that time, or not yet")
    older = ask(structs.replace(query, end=oldest))
    return HistoryPage(final, (oldest, until), None if isinstance(older, str) else older, shortfall)
