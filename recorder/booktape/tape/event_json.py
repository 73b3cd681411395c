"""An event as JSON, for `/replay` and `booktape tail`."""

from decimal import Decimal

import orjson
from msgspec import structs

from booktape.tape.replay import BookUpdate, Event
from booktape_book.channels import OPEN_INTEREST
from booktape_book.times import format_time

_BOOK_TERMS = ("seq", "checks", "partial", "late", "known_min_bid", "known_max_ask")


def event_fields(event: Event) -> dict[str, object]:
    """Times are text already."""
    name, fields = type(event).__name__.lower(), structs.asdict(event)
    if isinstance(event, BookUpdate):
        name, book = "book", fields.pop("book")
        fields |= {term: getattr(book, term) for term in _BOOK_TERMS}
        fields |= {"bids": event.bid_changes, "asks": event.ask_changes}
    elif name == "openinterest":
        name = OPEN_INTEREST.name
    times = {
        key: format_time(ts)
        for key, ts in fields.items()
        if (key[:3] == "ts_" or key == "revoked_from") and ts is not None
    }
    return {"event": name, **fields, **times}


def event_json(event: Event) -> bytes:
    """Times and exact numbers are text, since many JSON readers would round them to floats."""
    return orjson.dumps(event_fields(event), default=_exact)


def _exact(number: Decimal) -> str:
    return f"{number:f}"
