"""A book, or the refusal of one, as the commands and `serve` print it."""

from decimal import Decimal

from booktape.tape.book import Book
from booktape.tape.instant import NoTrustedBook
from booktape_book.times import format_time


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
