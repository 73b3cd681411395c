"""A market's book as it stands, with only as much in it as is proved."""

from bisect import bisect_left
from decimal import Decimal

from booktape.pipeline.market import MarketPipeline
from booktape_book.channels import BOOK
from booktape_book.numbers import Level
from booktape_book.order_book import BookSide
from booktape_book.times import format_time
from booktape_book.trust import name_checks


def copy_book(market: MarketPipeline, depth: int | None, partial: bool) -> dict[str, object]:
    """It has an "error" instead of levels if the book is not known. `partial` accepts missing levels."""
    book, trust = market.sync.book, market.channels[BOOK.name]
    if book is None:
        return {"market": market.name, "in_sync": False, "error": "The book is waiting for a snapshot."}
    head = {"market": market.name, "in_sync": True, "partial": book.partial}
    if book.partial and not partial:
        why = "A best price has left the range that the last snapshot covered, so the true best is unknown."
        return {**head, "error": f"{why} With partial=true you get the levels that are known."}
    return {
        **head,
        "known_min_bid": book.known[0],
        "known_max_ask": book.known[1],
        "ts_recv": format_time(trust.end - 1),
        "seq": market.sync.seq,
        "checks": name_checks(trust.checks).split(",") if trust.checks > 0 else [],
        "bids": book.bids.top(depth) if partial else _complete(book.bids, depth, -1),
        "asks": book.asks.top(depth) if partial else _complete(book.asks, depth, 1),
    }


def _complete(side: BookSide, depth: int | None, away: int) -> list[Level]:
    """Beyond the known range others may be missing, so the Nth level held is not the venue's Nth."""
    levels = side.top(depth)
    if side.bound is None:
        return levels
    bound = Decimal(side.bound)
    return levels[: bisect_left(levels, True, key=lambda level: Decimal(level[0]).compare(bound) == away)]
