"""A seeded random market that knows its true book."""

import random
from dataclasses import dataclass
from decimal import Decimal

Levels = list[tuple[Decimal, Decimal]]


@dataclass(frozen=True)
class Fill:
    number: int
    side: str
    price: Decimal
    size: Decimal


@dataclass(frozen=True)
class Step:
    """What took the book of number `previous` to the next."""

    previous: int
    bids: Levels
    asks: Levels
    fills: list[Fill]


class SimulatedMarket:
    """The price wanders; orders that it runs over are filled, and others come and go around it."""

    def __init__(
        self,
        symbol: str,
        seed: int,
        price: str = "100",
        tick: str = "0.1",
        depth: int = 30,
        number: int = 1000,
    ) -> None:
        self.symbol, self.tick, self.number = symbol, Decimal(tick), number
        self._random, self._depth = random.Random(seed), depth
        self._centre = int(Decimal(price) / self.tick)
        self._trades = 0
        self._bids: dict[int, int] = {}
        self._asks: dict[int, int] = {}
        for distance in range(1, depth + 1):
            self._bids[self._centre - distance] = self._lots(distance)
            self._asks[self._centre + distance] = self._lots(distance)

    def book(self, depth: int | None = None) -> tuple[Levels, Levels]:
        """Bids and asks, best first."""
        return self._levels(self._bids, descending=True, depth=depth), self._levels(self._asks, depth=depth)

    def step(self) -> Step:
        self._centre += self._random.choice((-1, 0, 0, 0, 1))
        fills: list[Fill] = []
        bids, asks = self._churn(self._bids, -1, fills), self._churn(self._asks, 1, fills)
        self.number += 1
        return Step(self.number - 1, self._levels(bids, descending=True), self._levels(asks), fills)

    def _churn(self, side: dict[int, int], away: int, fills: list[Fill]) -> dict[int, int]:
        changes: dict[int, int] = {}
        for ticks, lots in side.items():
            distance = (ticks - self._centre) * away
            if distance < 1:
                self._trades += 1
                fills.append(
                    Fill(self._trades, "buy" if away > 0 else "sell", ticks * self.tick, lots_to_size(lots))
                )
            if not 1 <= distance <= self._depth:
                changes[ticks] = 0
        for _ in range(self._random.randrange(5)):
            distance = 1 + int(self._depth * self._random.random() ** 2)
            changes[self._centre + away * distance] = (
                0 if self._random.random() < 0.2 else self._lots(distance)
            )
        side.update(changes)
        for ticks in [ticks for ticks, lots in changes.items() if not lots]:
            del side[ticks]
        return changes

    def _lots(self, distance: int) -> int:
        return self._random.randint(1, 400 + 150 * distance)

    def _levels(self, side: dict[int, int], descending: bool = False, depth: int | None = None) -> Levels:
        ordered = sorted(side.items(), reverse=descending)[:depth]
        return [(ticks * self.tick, lots_to_size(lots)) for ticks, lots in ordered]


def lots_to_size(lots: int) -> Decimal:
    return Decimal(lots).scaleb(-3)
