"""What a venue is asked for in a backfill."""

from msgspec import Struct

from booktape_book.channels import Candle, Funding, Trade
from booktape_book.events import Event
from booktape_book.fields import on_disk


@on_disk
class HistoryQuery(Struct, frozen=True):
    """The events of one market from `start` up to `end`, by the venue's clock and in nanoseconds.

    A candle's time is its `ts_open`, and a settlement's is its `ts_funding`.
    """

    symbol: str
    channel: str
    series: str
    """One of those that `Venue.history` lists for the channel."""
    start: int
    end: int
    now: int
    is_own_host: bool = True
    """False if the user has set `rest_url`. Then no request may go to another host."""
    before: Trade | None = None
    after: Trade | None = None
    """The recorded trades on either side of the hole, if it has such. Both can lie inside the range."""


def venue_time(event: Event) -> int | None:
    if isinstance(event, Candle):
        return event.ts_open
    return event.ts_funding if isinstance(event, Funding) else event.ts_event
