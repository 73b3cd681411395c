"""The book of a stream, kept from one live message to the next."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence

from booktape_storage.reading.arrays import DECIMALS
from booktape_storage.reading.book_columns import Level, Sides
from booktape_storage.reading.level_index import BID


class LiveLevels:
    """The levels after one message. They never change: the next message copies the sides that it touches."""

    __slots__ = ("_asks", "_bids", "_changes")

    def __init__(self, bids: list[Level], asks: list[Level], changes: Sides = ([], [])) -> None:
        """Both sides are in rising order."""
        self._bids, self._asks, self._changes = bids, asks, changes

    @classmethod
    def of_snapshot(cls, bids: Iterable[Level], asks: Iterable[Level]) -> "LiveLevels":
        sides = [sorted(level for level in dict(side).items() if level[1]) for side in (bids, asks)]
        return cls(sides[0], sides[1])

    def after(self, bids: list[Level], asks: list[Level]) -> "LiveLevels":
        return LiveLevels(_applied(self._bids, bids), _applied(self._asks, asks), (bids, asks))

    def top(self, depth: int, message: int) -> Sides:
        return self._bids[: -depth - 1 : -1], self._asks[:depth]

    def side(self, side: int, message: int) -> list[Level]:
        return self._bids[::-1] if side == BID else self._asks

    def changes(self, message: int) -> Sides:
        return self._changes


def parse_levels(numbers: str) -> list[Level]:
    """Removals come first, as in the `book` table."""
    if not numbers:
        return []
    values = map(DECIMALS.__getitem__, numbers.split(","))
    return sorted(zip(values, values, strict=True), key=lambda level: bool(level[1]))


def _applied(levels: list[Level], changes: Sequence[Level]) -> list[Level]:
    if changes:
        levels = levels.copy()
    for level in changes:
        place = bisect_left(levels, level[:1])
        is_there = place < len(levels) and levels[place][0] == level[0]
        levels[place : place + is_there] = [level] if level[1] else []
    return levels
