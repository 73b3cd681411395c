"""What a stand-in's markets did, which its REST serves and a backfill must end up with. Times are in ms."""

import random
from collections import defaultdict
from decimal import Decimal
from typing import NamedTuple

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000


class Fill(NamedTuple):
    number: int
    ms: int
    price: Decimal = Decimal("100.1")
    size: Decimal = Decimal("0.5")
    side: str = "sell"
    """The taker's."""


class Bar(NamedTuple):
    ms: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: int


class Past:
    def __init__(self, now):
        self._now, self._dice = now, random.Random(15)
        self.fills = defaultdict(dict)
        """By symbol and number."""

    def fill(self, symbol, number):
        """It happens now, unless it has before."""
        return self.fills[symbol].setdefault(number, Fill(number, self._now()))

    def invent(self, symbol, count, start, end):
        """Trades that no socket tells of, in bursts that share a millisecond. Returns their numbers."""
        first, times = max(self.fills[symbol], default=0) + 1, []
        while len(times) < count:
            times += [self._dice.randrange(start, end)] * self._dice.randint(1, 7)
        for number, ms in enumerate(sorted(times[:count]), first):
            price, size = (Decimal(self._dice.randint(900, 1100)) / scale for scale in (10, 1000))
            self.fills[symbol][number] = Fill(number, ms, price, size, self._dice.choice(["buy", "sell"]))
        return list(range(first, first + count))

    def trades(self, symbol):
        """Oldest first."""
        return sorted(self.fills[symbol].values())

    def candles(self, start, end, period=MINUTE):
        """Those that open from `start` through `end`, with the one that is not finished."""
        for ms in self._multiples(start, end, period):
            low = Decimal(ms // period % 500 + 1)
            yield Bar(ms, low + 1, low + 3, low, low + Decimal("2.5"), ms // period % 77)

    def fundings(self, start, end):
        """Times and rates."""
        return [(ms, Decimal(ms // HOUR % 19 - 5) / 100_000) for ms in self._multiples(start, end, 8 * HOUR)]

    def open_interests(self, start, end, period=5 * MINUTE):
        """Times and sizes, of one side."""
        return [(ms, ms // period % 1000 + 1) for ms in self._multiples(start, end, period)]

    def _multiples(self, start, end, step):
        return range(start + -start % step, min(end, self._now()) + 1, step)
