"""Cross-checks a rebuilt book against what another channel says of the same sequence number."""

from collections import deque
from collections.abc import Iterable
from decimal import Decimal
from typing import TypeAlias

from msgspec import Struct

from booktape_book.channels import Quote
from booktape_book.events import BookDiff, BookSnapshot
from booktape_book.fields import on_disk
from booktape_book.numbers import same_level
from booktape_book.order_book import BookSide, OrderBook

Reference: TypeAlias = Quote | BookSnapshot
Prices: TypeAlias = tuple[list[str], list[str]]
"""Of bids, and of asks."""

_MAX_WAITING_QUOTES = 2048
_MAX_WAITING_BOOKS = 8
_MAX_PROOFS = 24


class PendingReferences:
    """References that ran ahead of the book, as they usually do."""

    def __init__(self, quotes: Iterable[Quote] = (), books: Iterable[BookSnapshot] = ()) -> None:
        self.quotes = deque(quotes, _MAX_WAITING_QUOTES)
        self.books = deque(books, _MAX_WAITING_BOOKS)

    def reached(self, position: int | None) -> list[Reference]:
        """Take the references for this book number and for earlier ones."""
        found: list[Reference] = []
        if position is not None:
            for queue in (self.quotes, self.books):
                while queue and (queue[0].position or 0) <= position:
                    found.append(queue.popleft())
        return found


@on_disk
class SnapshotProof(Struct, frozen=True):
    """When a snapshot confirmed the book, and up to which prices."""

    ts: int
    known: tuple[str | None, str | None]

    def covers(self, bids: Iterable[str], asks: Iterable[str]) -> bool:
        lowest, highest = self.known
        return (lowest is None or all(Decimal(bid) >= Decimal(lowest) for bid in bids)) and (
            highest is None or all(Decimal(ask) <= Decimal(highest) for ask in asks)
        )


def add_proof(proofs: list[SnapshotProof], latest: SnapshotProof) -> list[SnapshotProof]:
    """Leaving one out only makes a revocation reach further back. The first stays, as the furthest."""
    return [*proofs[:1], *proofs[1:][-_MAX_PROOFS:], latest]


def last_proof(proofs: list[SnapshotProof], prices: Prices | None) -> SnapshotProof:
    """The latest that covered all these prices, or else the first: before it, the book held nothing."""
    covering = (proof for proof in reversed(proofs) if prices is not None and proof.covers(*prices))
    return next(covering, proofs[0])


def agrees(book: OrderBook, reference: Reference) -> bool:
    if isinstance(reference, Quote):
        return _best_agrees(book.bids, reference.bid_price, reference.bid_size) and _best_agrees(
            book.asks, reference.ask_price, reference.ask_size
        )
    theirs = OrderBook(reference.bids, reference.asks)
    if reference.window:
        theirs.mark_cut_off(reference.window)
    return book.agrees_with(theirs)


def disputed(book: OrderBook, reference: Reference) -> Prices | None:
    """The prices at which the book may be wrong, if it disagrees. None if that could be any."""
    if not isinstance(reference, Quote):
        return None
    bids, asks = (
        [price for price in (quoted, *(level[0] for level in side.top(1))) if price is not None]
        for side, quoted in ((book.bids, reference.bid_price), (book.asks, reference.ask_price))
    )
    return bids, asks


def covers(book: OrderBook, reference: Reference) -> bool:
    """Whether agreeing with this reference proves every level of the book, not only the best ones."""
    if isinstance(reference, Quote):
        return False
    return len(reference.bids) >= len(book.bids) and len(reference.asks) >= len(book.asks)


def held_before(book: OrderBook, diff: BookDiff) -> bool:
    """Whether the diff's level has the size that the venue says it had."""
    if diff.size_before is None:
        return True
    known = book.bids.knows(diff.bids[0][0]) if diff.bids else book.asks.knows(diff.asks[0][0])
    return not known or _size_held(book, diff) == Decimal(diff.size_before)


def already_applied(book: OrderBook, diff: BookDiff) -> bool:
    return _size_held(book, diff) == Decimal((diff.bids or diff.asks)[0][1])


def _size_held(book: OrderBook, diff: BookDiff) -> Decimal:
    level = book.bids.get(diff.bids[0][0]) if diff.bids else book.asks.get(diff.asks[0][0])
    return Decimal(level[1] if level else 0)


def _best_agrees(side: BookSide, price: str | None, size: str | None) -> bool:
    if side.partial:
        return True
    best = side.top(1)
    if price is None or size is None:
        return not best
    return bool(best) and same_level(best[0], (price, size))
