"""Follows the books of a file without sequence numbers, which restates them too seldom or in every row.

The pipeline drops a book that is crossed or cannot be stored, and waits for a snapshot. These classes keep
their own copy, and so can give it one as soon as the file's own rows have put the book right.
"""

from decimal import Decimal

from booktape.pipeline.normalized import NormalizedEvents
from booktape_book.events import BookDiff, BookSnapshot, Role
from booktape_book.kernel import vet_level, vet_levels
from booktape_book.numbers import ZERO, Level, Levels, Unstorable
from booktape_book.order_book import OrderBook


class FollowedBook:
    """A snapshot and the diffs after it. No level is ever removed or changed unless a diff says so."""

    def __init__(self) -> None:
        self._book = OrderBook((), ())
        self._unstorable: tuple[set[Decimal], set[Decimal]] = set(), set()
        """The bid and ask prices of the levels that `_book` cannot hold."""
        self.is_sound = True

    def take(self, message: BookSnapshot | BookDiff, rows: NormalizedEvents) -> None:
        was_sound, storable = self.is_sound, _are_storable(message.bids, message.asks)
        if storable and was_sound:
            self._book.apply(message.bids, message.asks)
        else:
            self._book.apply(*map(_set_aside, (message.bids, message.asks), self._unstorable))
        self.is_sound = not (self._book.crossed or any(self._unstorable))
        if isinstance(message, BookSnapshot):
            rows.snapshots.append(message)
        elif was_sound or not storable:
            # The pipeline finds any fault for itself, and keeps an unstorable number in `messages`.
            rows.diffs.append(message)
        else:
            rows.withheld.append(message)
        if self.is_sound and storable and not was_sound:
            sides = self._book.bids.top(), self._book.asks.top()
            rows.snapshots.append(
                BookSnapshot(message.symbol, message.ts_event, *sides, known=self._book.known)
            )
        elif not storable:
            self.is_sound = False


class TopLevels:
    """A whole book of the best levels in each row, as the changes from the row before."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._sides: tuple[dict[str, str], dict[str, str]] | None = None
        self.is_sound = True

    def take(self, symbol: str, ts_event: int, bids: Levels, asks: Levels, rows: NormalizedEvents) -> None:
        before, now = self._sides, (_sizes(bids), _sizes(asks))
        if before is None:
            rows.snapshots.append(
                BookSnapshot(symbol, ts_event, bids, asks, role=Role.SAMPLE, window=self._depth)
            )
        else:
            bids, asks = map(_changes, before, now)
            rows.diffs.append(BookDiff(symbol, ts_event, bids, asks))
        crossed = all(now) and max(map(float, now[0])) >= min(map(float, now[1]))
        self.is_sound = not crossed and _are_storable(bids, asks)
        self._sides = now if self.is_sound else None


def _sizes(levels: Levels) -> dict[str, str]:
    return {price: size for price, size in levels if float(size)}


def _changes(before: dict[str, str], now: dict[str, str]) -> list[Level]:
    """Removals come first, since a price may come back in another spelling."""
    removed = [(price, ZERO) for price in before if price not in now]
    return [*removed, *((price, size) for price, size in now.items() if before.get(price) != size)]


def _are_storable(bids: Levels, asks: Levels) -> bool:
    try:
        vet_levels(bids, asks)
    except Unstorable:
        return False
    return True


def _set_aside(levels: Levels, unstorable: set[Decimal]) -> list[Level]:
    """The levels that a book can hold. The others' prices are in `unstorable` until they are replaced."""
    kept: list[Level] = []
    for price, size in levels:
        unstorable.discard(Decimal(price))
        try:
            vet_level(price, size)
            kept.append((price, size))
        except Unstorable:
            if Decimal(size):
                unstorable.add(Decimal(price))
    return kept
