"""The book at one instant, or the reason why it is not known, and how either is written as JSON."""

import time
from decimal import Decimal

from booktape.tape.book import Book
from booktape.tape.book_stream import BOOK_COLUMNS, BookBatch, book_stream
from booktape.tape.present import PresentStore, present
from booktape.tape.time_input import Time, is_now, parse_time
from booktape_book.channels import BOOK
from booktape_book.events import Reason
from booktape_book.times import END_OF_TIME, SECOND, format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import NOT_BUILT, Timeline, TrustedRange, UntrustedRange, read_timeline

PARTIAL, NOT_RUNNING = "partial", "not-running"
_LAG_WORTH_SHOWING = SECOND

_EXPLANATIONS = {
    PARTIAL: "a best price has left the range that the snapshot covered, so the true best is unknown; "
    "partial=True, or --partial, gives the levels that are known",
    Reason.HALTED: "the venue had stopped trading in this market",
    NOT_BUILT: "no later message has proved it yet, or its segment awaits `booktape build` or was not copied "
    "here; the time `now` gives a running recorder's latest book",
    NOT_RUNNING: "no recorder that answers has this market; see `booktape status`",
}


class NoTrustedBook(BooktapeError):
    """The book is not known at that instant. Times are nanoseconds."""

    def __init__(
        self,
        market: str,
        at: int,
        reason: str,
        before: int | None,
        after: int | None,
        channel: str = BOOK.name,
    ) -> None:
        super().__init__(market, at, reason, before, after)
        self.market = market
        self.at = at
        self.reason = reason
        """An `end_reason` of `quality`, or `not-recorded`, `not-built`, `not-running` or `partial`."""
        self.before = before
        """The nearest earlier instant that has a book, if any."""
        self.after = after
        """The nearest later one."""
        self.channel = channel
        """`book` or `orders`."""

    def __str__(self) -> str:
        why = f"{self.reason} ({_EXPLANATIONS[self.reason]})" if self.reason in _EXPLANATIONS else self.reason
        nearest = " and ".join(format_time(ts) for ts in (self.before, self.after) if ts is not None)
        where = f"Nearest trusted: {nearest}." if nearest else "It has none at any time."
        what = "book" if self.channel == BOOK.name else "order-by-order book"
        return f"{self.market} has no trusted {what} at {format_time(self.at)}: {why}. {where}"


def find_book(store: Store, market: str, at: Time | None, partial: bool = False) -> Book:
    """For a market and a time as people give them. Without a time, the last book that there is."""
    if at is None:
        return last_book(store := present(store), store.find_market(market), partial)
    return book_at(*find_instant(store, market, at, partial, BOOK.name), partial)


def find_instant(store: Store, market: str, at: Time, partial: bool, channel: str) -> tuple[Store, str, int]:
    """The store that reaches that time, the market as it is stored, and the instant."""
    if not is_now(at):
        store = present(store, ts := parse_time(at))
        return store, store.find_market(market), ts
    store = PresentStore(store, unproved=True)
    market = store.find_market(market)
    if (recording := store.recording(market)) is None:
        before = _before(store, market, now := time.time_ns(), partial, channel)
        raise NoTrustedBook(market, now, NOT_RUNNING, before, None, channel)
    # Where the rows lag, the book's age must show it.
    lags = recording.from_journal or recording.until < time.time_ns() - _LAG_WORTH_SHOWING
    return store, market, max(recording.until - 1, time.time_ns() if lags else 0)


def trusted_span(
    store: Store, market: str, ts: int, partial: bool, channel: str
) -> tuple[Timeline, TrustedRange]:
    """The timeline and its span at that instant. Raises NoTrustedBook if there is none."""
    timeline = read_timeline(store, market, channel, ts, ts + 1)
    part = timeline.at(ts)
    if isinstance(part, UntrustedRange) or (part.partial and not partial):
        reason = part.reason if isinstance(part, UntrustedRange) else PARTIAL
        before, after = (find(store, market, ts, partial, channel) for find in (_before, _after))
        raise NoTrustedBook(market, ts, reason, before, after, channel)
    return timeline, part


def book_at(store: Store, market: str, ts: int, partial: bool = False) -> Book:
    timeline, _ = trusted_span(store, market, ts, partial, BOOK.name)
    batch = next(book_stream(store, market, ts, ts + 1, timeline=timeline, columns=BOOK_COLUMNS))
    assert isinstance(batch, BookBatch) and batch.opening is not None
    return batch.opening


def _before(store: Store, market: str, ts: int, partial: bool, channel: str) -> int | None:
    """A timeline reaches back to an earlier span, but that may be partial too."""
    while earlier := [
        span for span in read_timeline(store, market, channel, ts, ts + 1).spans if span.end <= ts
    ]:
        if usable := [span for span in earlier if partial or not span.partial]:
            return usable[-1].end - 1
        ts = earlier[0].start
    return None


def _after(store: Store, market: str, ts: int, partial: bool, channel: str) -> int | None:
    """A span ahead may have been revoked, so it counts only once a timeline has been read for it."""
    while True:
        timeline = read_timeline(store, market, channel, ts, ts + 1)
        usable = [span for span in timeline.spans if span.end > ts and (partial or not span.partial)]
        following = usable[0].start if usable else timeline.horizon
        if following <= ts:
            return ts if usable else None
        ts = following


def last_book(store: Store, market: str, partial: bool = False) -> Book:
    """The book at the last instant that has one."""
    if (ts := _before(store, market, END_OF_TIME - 1, partial, BOOK.name)) is None:
        raise BooktapeError(f"{market} has no trusted book at any time in {store}.")
    return book_at(store, market, ts, partial)


def book_json(book: Book, depth: int | None) -> dict[str, object]:
    """Numbers are text, so that no digit is lost."""
    return {
        "market": book.market,
        "at": format_time(book.at),
        "ts_recv": format_time(book.ts_recv),
        "ts_event": _time(book.ts_event),
        "age_ns": book.age,
        "seq": book.seq,
        "checks": book.checks,
        "partial": book.partial,
        "late": book.late,
        **{
            name: _number(getattr(book, name)) for name in ("known_min_bid", "known_max_ask", "mid", "spread")
        },
        "bids": [list(map(_number, level)) for level in book.bids[:depth]],
        "asks": [list(map(_number, level)) for level in book.asks[:depth]],
    }


def refusal_json(refusal: NoTrustedBook) -> dict[str, object]:
    times = {name: _time(getattr(refusal, name)) for name in ("at", "before", "after")}
    return {"market": refusal.market, "error": "no-trusted-book", "reason": refusal.reason, **times}


def _time(ts: int | None) -> str | None:
    return None if ts is None else format_time(ts)


def _number(number: Decimal | None) -> str | None:
    return None if number is None else f"{number:f}"
