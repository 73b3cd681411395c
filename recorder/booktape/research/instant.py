"""The book at one instant, or the reason why it is not known."""

from booktape.research.book import Book
from booktape.research.stream import BOOK_COLUMNS, Stretch, book_stream
from booktape_storage.errors import BooktapeError
from booktape_storage.layout import format_time
from booktape_storage.reading.store import END_OF_TIME, Store
from booktape_storage.reading.trust import NOT_BUILT, Gap, read_timeline

PARTIAL = "partial"

_EXPLANATIONS = {
    PARTIAL: "a best price has left the range that the snapshot covered, so the true best is unknown; "
    "partial=True, or --partial, gives the levels that are known",
    NOT_BUILT: "the segment is still being recorded, awaits `booktape build`, or was not copied here",
}


class NoTrustedBook(BooktapeError):
    """The book is not known at that instant. Times are nanoseconds."""

    def __init__(self, market: str, at: int, reason: str, before: int | None, after: int | None) -> None:
        super().__init__(market, at, reason, before, after)
        self.market = market
        self.at = at
        self.reason = reason
        """An `end_reason` of `quality`, or `not-recorded`, `not-built` or `partial`."""
        self.before = before
        """The nearest earlier instant that has a book, if any."""
        self.after = after
        """The nearest later one."""

    def __str__(self) -> str:
        why = f"{self.reason} ({_EXPLANATIONS[self.reason]})" if self.reason in _EXPLANATIONS else self.reason
        nearest = " and ".join(format_time(ts) for ts in (self.before, self.after) if ts is not None)
        where = f"Nearest trusted: {nearest}." if nearest else "It has none at any time."
        return f"{self.market} has no trusted book at {format_time(self.at)}: {why}. {where}"


def book_at(store: Store, market: str, ts: int, partial: bool = False) -> Book:
    timeline = read_timeline(store, market, "book", ts, ts + 1)
    part = timeline.at(ts)
    if isinstance(part, Gap) or (part.partial and not partial):
        reason = part.reason if isinstance(part, Gap) else PARTIAL
        usable = [span for span in timeline.spans if partial or not span.partial]
        # The timeline reaches to the nearest spans, but those may be partial too.
        if len(usable) < len(timeline.spans) and not (usable and usable[0].start < ts < usable[-1].end):
            usable = [span for span in read_timeline(store, market).spans if not span.partial]
        before = max((span.end - 1 for span in usable if span.end <= ts), default=None)
        after = min((span.start for span in usable if span.start > ts), default=None)
        raise NoTrustedBook(market, ts, reason, before, after)
    stretch = next(book_stream(store, market, ts, ts + 1, timeline=timeline, columns=BOOK_COLUMNS))
    assert isinstance(stretch, Stretch) and stretch.opening is not None
    return stretch.opening


def last_book(store: Store, market: str, partial: bool = False) -> Book:
    """The book at the last instant that has one."""
    try:
        return book_at(store, market, END_OF_TIME - 1, partial)
    except NoTrustedBook as refusal:
        if refusal.before is None:
            raise BooktapeError(f"{market} has no trusted book at any time in {store}.") from None
        return book_at(store, market, refusal.before, partial)
