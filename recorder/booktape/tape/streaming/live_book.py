"""The book of a stream, kept from one live message to the next."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import TypeAlias

from booktape_storage.reading.arrays import DECIMALS
from booktape_storage.reading.book_columns import Level, Sides
from booktape_storage.reading.level_index import BID

Side: TypeAlias = list[list[Level]]
"""Runs of levels, all in rising order. None is empty."""

_RUN = 64
"""About so many levels are copied when one changes."""
_PRICE = itemgetter(0)


class LiveLevels:
    """The levels after one message. They never change: the next message copies the runs that it touches."""

    __slots__ = ("_asks", "_bids", "_changes")

    def __init__(self, bids: Side, asks: Side, changes: Sides = ([], [])) -> None:
        self._bids, self._asks, self._changes = bids, asks, changes

    @classmethod
    def of_snapshot(cls, bids: Iterable[Level], asks: Iterable[Level]) -> "LiveLevels":
        return cls(_side_of(bids), _side_of(asks))

    def after(self, bids: list[Level], asks: list[Level]) -> "LiveLevels":
        return LiveLevels(_applied(self._bids, bids), _applied(self._asks, asks), (bids, asks))

    def top(self, depth: int, message: int) -> Sides:
        bids, asks = self._bids, self._asks
        if bids and asks and len(bids[-1]) >= depth <= len(asks[0]):
            return bids[-1][: -depth - 1 : -1], asks[0][:depth]
        return [list(islice(self._best_first(side), depth)) for side in range(2)]

    def side(self, side: int, message: int) -> list[Level]:
        return list(self._best_first(side))

    def changes(self, message: int) -> Sides:
        return self._changes

    def _best_first(self, side: int) -> Iterable[Level]:
        return chain.from_iterable(map(reversed, reversed(self._bids)) if side == BID else self._asks)


def parse_levels(numbers: str) -> list[Level]:
    """Removals come first, as in the `book` table."""
    values = map(DECIMALS.__getitem__, numbers.split(",") if numbers else ())
    levels = list(zip(values, values, strict=True))
    return [level for level in levels if not level[1]] + [level for level in levels if level[1]]


def _side_of(levels: Iterable[Level]) -> Side:
    rising = sorted((level for level in dict(levels).items() if level[1]), key=_PRICE)
    return [rising[first : first + _RUN] for first in range(0, len(rising), _RUN)]


def _applied(side: Side, changes: Sequence[Level]) -> Side:
    if not changes:
        return side
    runs, lasts = side.copy() or [[]], [run[-1][0] for run in side[:-1]]
    touched: dict[int, list[Level]] = {}
    for level in changes:
        price, size = level
        if (run := touched.get(number := bisect_left(lasts, price))) is None:
            run = touched[number] = runs[number].copy()
        place = bisect_left(run, price, key=_PRICE)
        if place == len(run) or run[place][0] != price:
            if size:
                run.insert(place, level)
        elif size:
            run[place] = level
        else:
            del run[place]
    for number in sorted(touched, reverse=True):
        run = touched[number]
        runs[number : number + 1] = [run] if 0 < len(run) < 2 * _RUN else _side_of(run)
    return runs
