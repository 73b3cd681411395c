"""What a replay sends, and when."""

import time
from base64 import b64decode
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import orjson
import structlog
from msgspec import structs
from websockets.frames import CloseCode

from booktape.captures.files import Entry
from booktape.captures.lines import format_line
from booktape.tape.events import BookUpdate, Event
from booktape.web.websocket import Ended, Sender
from booktape_book.times import SECOND, format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.journal.records import RecordKind

log = structlog.get_logger()

_BOOK_TERMS = ("seq", "checks", "partial", "known_min_bid", "known_max_ask")


class Outgoing(NamedTuple):
    ts: int
    data: bytes
    text: bool = True


def normalized(events: Iterator[Event]) -> Iterator[Outgoing]:
    """Times and exact numbers are text, since many JSON readers would round them to floats."""
    for event in events:
        name, fields = type(event).__name__.lower(), structs.asdict(event)
        if isinstance(event, BookUpdate):
            name, book = "book", fields.pop("book")
            fields |= {term: getattr(book, term) for term in _BOOK_TERMS}
            fields |= {"bids": event.bid_changes, "asks": event.ask_changes}
        times = {key: format_time(ts) for key, ts in fields.items() if key[:3] == "ts_" and ts is not None}
        yield Outgoing(event.ts_recv, orjson.dumps({"event": name, **fields, **times}, default=_exact))


def _exact(number: Decimal) -> str:
    return f"{number:f}"


def raw(entries: Iterator[Entry]) -> Iterator[Outgoing]:
    """Only what came from the venue's socket, so that a bot's own decoder takes it."""
    for ts, kind, _, data in entries:
        if kind == RecordKind.FRAME:
            yield Outgoing(ts, data.encode())
        elif kind == RecordKind.BINARY:
            yield Outgoing(ts, b64decode(data), text=False)


def capture(entries: Iterator[Entry]) -> Iterator[Outgoing]:
    """The frames with their times, and the REST replies and disconnects among them."""
    return (Outgoing(entry[0], format_line(entry).rstrip(b"\n")) for entry in entries)


def play(messages: Iterator[Outgoing], speed: float, sender: Sender) -> tuple[str, int]:
    """Returns how it ended and the count sent. Only a replay that reached its end closes with 1000."""
    sent, origin, outcome = 0, None, "complete"
    try:
        for ts, data, text in messages:
            origin = origin or (time.monotonic(), ts)
            sender.wait_until(origin[0] + (ts - origin[1]) / SECOND / speed)
            sender.send(data, text)
            sent += 1
        sender.close(CloseCode.NORMAL_CLOSURE, "end of replay")
    except Ended as reason:
        outcome = str(reason)
    except (BooktapeError, OSError) as error:
        outcome = "failed"
        log.error("cannot read the data", error=str(error))
        sender.close(CloseCode.INTERNAL_ERROR, f"Cannot read on; see the server's log. {error}")
    return outcome, sent
