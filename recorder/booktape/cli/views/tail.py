"""A stream as lines of text, as lines of JSON, or as a live ladder."""

import errno
import os
import time
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from rich.console import Group
from rich.live import Live
from rich.text import Text

from booktape.cli.output import Screen, print_encoded_json
from booktape.cli.streams import closed_outputs, echo
from booktape.cli.views.ladder import ladder
from booktape.runtime.escaping import printable
from booktape.tape.book import SideLevels
from booktape.tape.event_json import event_fields, event_json
from booktape.tape.present import PresentStore
from booktape.tape.replay import BookUpdate, Event, Gap, Revoked
from booktape.tape.row_events import Order, Trade
from booktape.tape.time_input import format_length
from booktape_book.channels import ORDERS
from booktape_book.markets import is_glob, matches_glob
from booktape_book.times import MILLISECOND, SECOND, format_time
from booktape_storage.errors import UsageError
from booktape_storage.reading.store import Store

_ASK_EVERY = 1.0
"""Seconds between looks at which markets are being recorded, while no events come."""
_REDRAW_EVERY = 0.1
_LINES_BESIDE_LEVELS = 10
_COMMON_FIELDS = ("event", "market", "ts_recv", "ts_event")


class News(NamedTuple):
    events: list[Event]
    notices: list[str]
    """Why some markets have no live events."""


def watch(store: Store, patterns: Sequence[str], batches: Iterator[list[Event]]) -> Iterator[News]:
    """It goes on yielding while nothing happens, and raises BrokenPipeError if the output is closed then."""
    yield News([], notices := _notices(store, patterns))
    asked = quiet_since = time.monotonic()
    for events in batches:
        if not events and 1 in closed_outputs():
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))
        if any(not isinstance(event, Gap) for event in events):
            quiet_since = time.monotonic()
        # A notice is looked into even while events come, since they may be what it was waiting for.
        if time.monotonic() > (asked if notices else max(asked, quiet_since)) + _ASK_EVERY:
            notices, asked = _notices(store, patterns), time.monotonic()
        yield News(events, notices)


def _notices(store: Store, patterns: Sequence[str]) -> list[str]:
    recording, starting = PresentStore(store).expected_markets()
    if starting and not recording:
        return ["The recorder is starting."]
    if not recording:
        return [f"No recorder is running in {store}. Waiting for one."]
    names = {market.lower() for market in recording}
    return [
        f"No market that is being recorded matches {pattern!r} yet. Waiting for one."
        if is_glob(pattern)
        else f"No running recorder has {pattern}. Waiting for one."
        for pattern in patterns
        if pattern.lower() not in names and not any(matches_glob(market, pattern) for market in recording)
    ]


def print_events(stream: Iterator[News], as_json: bool) -> None:
    said: list[str] = []
    for events, notices in stream:
        for event in events:
            print_event(event, as_json)
        for notice in notices:
            if notice not in said:
                echo(notice, err=True)
        said = notices


def print_event(event: Event, as_json: bool, remark: str = "") -> None:
    """`remark` ends a line of text."""
    if as_json:
        print_encoded_json(event_json(event))
    else:
        text, colour = _describe(event)
        echo(f"{_clock(event.ts_recv)}  {event.market}  {printable(text)}{remark}", fg=colour)


def _describe(event: Event) -> tuple[str, str | None]:
    """With its colour."""
    if isinstance(event, BookUpdate):
        book, changes = event.book, len(event.bid_changes) + len(event.ask_changes)
        best = "partial: the best prices are unknown" if book.partial else _touch(book.bids, book.asks)
        late = "  late" if book.late else ""
        return f"{event.kind:8}  {best}  ({changes:,} level{'' if changes == 1 else 's'}){late}", None
    if isinstance(event, Gap):
        missing = f", {event.missing_trades:,} missing" if event.missing_trades else ""
        return f"{'GAP':8}  {event.channel}: {event.reason}{missing}", "yellow"
    if isinstance(event, Revoked):
        what = "orders" if event.channel == ORDERS.name else "books"
        return f"{'REVOKED':8}  the {what} since {_clock(event.revoked_from)}: {event.reason}", "yellow"
    if isinstance(event, Trade):
        kind = "" if event.type == "ordinary" else f"  {event.type}"
        colour = {"buy": "green", "sell": "red", None: None}[event.side]
        return f"{'trade':8}  {event.side or 'unknown side'} {event.size:f} at {event.price:f}{kind}", colour
    if isinstance(event, Order):
        if event.order_id is None:
            return f"{'order':8}  {event.kind}: the book is empty", None
        size = f" {event.size:f}" if event.size else ""
        return f"{'order':8}  {event.kind} {event.side}{size} at {event.price:f}  {event.order_id}", None
    fields = event_fields(event)
    pairs = (
        f"{name}={value:f}" if isinstance(value, Decimal) else f"{name}={value}"
        for name, value in fields.items()
        if name not in _COMMON_FIELDS and value is not None
    )
    return f"{fields['event']:8}  {' '.join(pairs)}", None


def _touch(bids: SideLevels, asks: SideLevels) -> str:
    return "  ".join(
        f"{name} {side[0][1]:f} at {side[0][0]:f}" if side else f"no {name}"
        for name, side in (("bid", bids), ("ask", asks))
    )


def _clock(ts: int) -> str:
    return f"{format_time(ts)[:19].replace('T', ' ')}.{ts % SECOND // MILLISECOND:03}"


def show_ladder(market: str, stream: Iterator[News], depth: int) -> None:
    """On a screen of its own, so that no old book is left standing afterwards."""
    if (screen := Screen()).is_dumb_terminal:
        raise UsageError("--ladder needs a terminal that can be redrawn, and TERM says that this one cannot.")
    latest: Event | None = None
    due = 0.0
    with Live(console=screen, screen=True, auto_refresh=False) as live:
        for events, notices in stream:
            had_book, latest = isinstance(latest, BookUpdate), events[-1] if events else latest
            # A book that is lost leaves the screen at once.
            if time.monotonic() >= due or (had_book and not isinstance(latest, BookUpdate)):
                fits = max((screen.height - _LINES_BESIDE_LEVELS) // 2, 1)
                live.update(_picture(market, latest, notices, min(depth, fits)), refresh=True)
                due = time.monotonic() + _REDRAW_EVERY


def _picture(market: str, latest: Event | None, notices: list[str], depth: int) -> Group:
    now = time.time_ns()
    if isinstance(latest, BookUpdate) and not notices:
        return Group(*ladder(latest.book, depth, max(now - latest.book.ts_recv, 0)))
    if isinstance(latest, Gap | Revoked):
        why = f"NO TRUSTED BOOK for {format_length(max(now - latest.ts_recv, 0))}: {latest.reason}"
    else:
        why = "NO TRUSTED BOOK" if notices else "Waiting for a book."
    return Group(Text(printable(market), "bold"), Text(why, "bold yellow"), *map(Text, notices))
