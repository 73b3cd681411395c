"""The demo's market: orders that rest, walls, market makers, and takers who chase a moving fair price.

Prices are in ticks, sizes in lots, and times in steps. The numbers are chosen to look right at `STEP`.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from booktape.simulator.market import Fill, SimulatedMarket, Step, lots_to_size

STEP = 0.05
"""Seconds."""
_BID, _ASK = -1, 1
"""Also the direction in which a side's prices get worse."""
_DEPTH = 200
_ROUND = 20
"""Walls stand at multiples of this."""
_MOST_AHEAD = 6
"""How far the fair price can get past the best price. That is how a wall holds it back."""


class _Regime(NamedTuple):
    weight: int
    steps: int
    drift: float
    volatility: float
    takers: float
    """The chance of a market order in each step."""
    stress: float
    """From 0 to 1: how far it makes others quote from the price."""


_CALM = _Regime(weight=4, steps=200, drift=0, volatility=0.35, takers=0.15, stress=0)
_TREND = _Regime(weight=5, steps=260, drift=0.14, volatility=0.75, takers=0.25, stress=0.05)
_BURST = _Regime(weight=2, steps=40, drift=0.6, volatility=1.4, takers=0.7, stress=1)
_REGIMES = _CALM, _TREND, _BURST


@dataclass(eq=False)
class _LimitOrder:
    side: int
    ticks: int
    lots: int
    is_wall: bool = False


@dataclass
class _Maker:
    """Keeps a few orders at a distance from the price, and moves them when it has gone far enough."""

    side: int
    distance: int
    lots: int
    orders: list[_LimitOrder] = field(default_factory=list)


class OrderFlowMarket(SimulatedMarket):
    """With `follows`, its fair price moves with that market's, from its own opening price."""

    def __init__(
        self,
        symbol: str,
        seed: int,
        price: str,
        tick: str,
        number: int = 1000,
        follows: "OrderFlowMarket | None" = None,
    ) -> None:
        super().__init__(symbol, seed, price, tick, depth=0, number=number)
        self._follows, self._fair = follows, self._centre + 0.5
        self._regime, self._direction, self._regime_ends = _CALM, 1, number + 40
        self._stress = 0.0
        self._totals = {_BID: self._bids, _ASK: self._asks}
        self._queues: defaultdict[tuple[int, int], list[_LimitOrder]] = defaultdict(list)
        self._expiries: defaultdict[int, list[_LimitOrder]] = defaultdict(list)
        self._changed: set[tuple[int, int]] = set()
        self._makers = [
            _Maker(side, distance, lots)
            for side in (_BID, _ASK)
            for distance, lots in ((1, 250), (4, 500), (11, 1100), (27, 2200))
        ]
        for side in (_BID, _ASK):
            for _ in range(3 * _DEPTH):
                self._add_patient_order(side)
            for _ in range(3):
                self._add_wall(side)
        self._changed.clear()

    def step(self) -> Step:
        self.number += 1
        self._move_fair_price()
        for order in self._expiries.pop(self.number, ()):
            self._reduce(order, order.lots)
        fills = self._take_liquidity()
        for maker in self._makers:
            self._requote(maker)
        for side in (_BID, _ASK):
            self._cancel_outliers(side)
            self._add_orders(side)
        bids, asks = (
            self._levels(
                {ticks: totals.get(ticks, 0) for of, ticks in self._changed if of == side},
                descending=side == _BID,
            )
            for side, totals in self._totals.items()
        )
        self._changed.clear()
        return Step(self.number - 1, bids, asks, fills)

    def _move_fair_price(self) -> None:
        if (leader := self._follows) is not None:
            self._regime = leader._regime
            self._fair = leader._fair + self._centre - leader._centre
        else:
            if self.number >= self._regime_ends:
                self._change_regime()
            fair = self._random.gauss(
                self._fair + self._direction * self._regime.drift, self._regime.volatility
            )
            self._fair = min(max(fair, self._best(_BID) - _MOST_AHEAD), self._best(_ASK) + _MOST_AHEAD)
        self._stress = max(self._regime.stress, self._stress * 0.97)

    def _change_regime(self) -> None:
        others = [regime for regime in _REGIMES if regime is not self._regime]
        (self._regime,) = self._random.choices(others, [regime.weight for regime in others])
        self._regime_ends = self.number + int(self._regime.steps * self._random.uniform(0.5, 1.5))
        # The further from its opening, the likelier the price is to turn back.
        self._direction = 1 if self._random.gauss(self._centre, 65) > self._fair else -1

    def _take_liquidity(self) -> list[Fill]:
        ahead = self._fair - (self._best(_BID) + self._best(_ASK)) / 2
        if self._random.random() > self._regime.takers + abs(ahead) / 30:
            return []
        side = _ASK if self._random.gauss(ahead, 1.5) > 0 else _BID
        lots = self._heavy_tailed(70 + 3 * ahead**2 + 100 * self._stress, 1.2)
        limit = self._fair + side * (3 + 8 * self._stress)
        fills = []
        while lots and side * (ticks := self._best(side)) <= side * limit:
            order = self._queues[side, ticks][0]
            taken = min(lots, order.lots)
            self._reduce(order, taken)
            lots -= taken
            self._trades += 1
            taker = "buy" if side == _ASK else "sell"
            fills.append(Fill(self._trades, taker, ticks * self.tick, lots_to_size(taken)))
        return fills

    def _requote(self, maker: _Maker) -> None:
        wanted = self._price_at(maker.side, maker.distance - 1)
        in_place = any(o.lots and abs(o.ticks - wanted) <= maker.distance // 5 for o in maker.orders[:1])
        if not in_place and self._random.random() < 0.4:  # It takes a moment to react.
            for order in maker.orders:
                self._reduce(order, order.lots)
            maker.orders = [
                self._add(_LimitOrder(maker.side, wanted + maker.side * level, self._about(maker.lots)))
                for level in range(2)
            ]

    def _cancel_outliers(self, side: int) -> None:
        """Orders that the price has left far behind, and most of those that it is about to run over."""
        farthest = side * max(side * ticks for ticks in self._totals[side])
        doomed = list(self._queues[side, farthest]) if abs(farthest - self._fair) > _DEPTH + 20 else []
        if side * (self._fair - (best := self._best(side))) > 0.5 - 4 * self._stress:
            doomed += (o for o in self._queues[side, best] if not o.is_wall and self._random.random() < 0.5)
        for order in doomed:
            self._reduce(order, order.lots)

    def _add_orders(self, side: int) -> None:
        for _ in range(self._random.randint(1, 2)):
            ticks = self._price_at(side, int(self._random.expovariate(1 / 12)))
            self._add(_LimitOrder(side, ticks, self._heavy_tailed(50, 2)), lifetime=50)
        if self._random.random() < 0.45 or len(self._totals[side]) < 0.8 * _DEPTH:
            self._add_patient_order(side)
        if self._random.random() < 1 / 350:
            self._add_wall(side)

    def _add_patient_order(self, side: int) -> None:
        distance = int(_DEPTH * self._random.random() ** 1.4)
        order = _LimitOrder(side, self._price_at(side, distance), self._heavy_tailed(120 + distance / 2, 1.6))
        self._add(order, lifetime=1600)

    def _add_wall(self, side: int) -> None:
        near = self._price_at(side, int(self._random.triangular(_ROUND, 7 * _ROUND, _ROUND)))
        lots = 1000 * self._random.randint(10, 35)
        self._add(_LimitOrder(side, _ROUND * round(near / _ROUND), lots, is_wall=True), lifetime=1400)

    def _price_at(self, side: int, distance: int) -> int:
        """That far behind the best price at which one would now quote. It never crosses the book."""
        nearest = side * round(self._fair + side * (0.5 + 4 * self._stress))
        if self._totals[-side]:
            nearest = max(nearest, side * self._best(-side) + 1)
        return side * (nearest + distance)

    def _best(self, side: int) -> int:
        return (max if side == _BID else min)(self._totals[side])

    def _about(self, lots: float) -> int:
        return round(lots * self._random.uniform(0.7, 1.3))

    def _heavy_tailed(self, least: float, exponent: float) -> int:
        return self._about(least * min(self._random.paretovariate(exponent), 100))

    def _add(self, order: _LimitOrder, lifetime: int | None = None) -> _LimitOrder:
        """`lifetime` is a mean. Without one, the order stays until it is filled or cancelled."""
        totals, level = self._totals[order.side], (order.side, order.ticks)
        totals[order.ticks] = totals.get(order.ticks, 0) + order.lots
        self._queues[level].append(order)
        self._changed.add(level)
        if lifetime is not None:
            self._expiries[self.number + 1 + int(self._random.expovariate(1 / lifetime))].append(order)
        return order

    def _reduce(self, order: _LimitOrder, lots: int) -> None:
        if not lots:  # The order has gone already.
            return
        totals, level = self._totals[order.side], (order.side, order.ticks)
        order.lots -= lots
        totals[order.ticks] -= lots
        self._changed.add(level)
        if not order.lots:
            self._queues[level].remove(order)
        if not totals[order.ticks]:
            del totals[order.ticks], self._queues[level]
