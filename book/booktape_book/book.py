"""A price-level order book that keeps each level as the venue spelled it."""

from bisect import bisect_left, insort
from collections.abc import Mapping
from math import inf

from booktape_book.numbers import (
    EXACT_KEYS,
    FLOAT_KEYS,
    IS_ABOVE_ZERO,
    PRICE_SCALE,
    Level,
    Levels,
    Memo,
    TooFineForFloat,
    not_levels,
    same_level,
)

MAX_LEVELS = 100_000
"""Per side. The deepest real book seen has 27,245."""
_NEAR_LEVELS = 64


class Side:
    """Levels under keys that rise toward the touch.

    Only the levels near the touch are kept in order, since most updates are far from it and no check
    looks there. A side with a depth window is all near.
    """

    __slots__ = ("_bound_key", "_key_of", "_levels", "_near", "_near_from", "_sign", "_window", "bound")

    def __init__(
        self,
        sign: int,
        keys: Mapping[int, Memo[float]],
        levels: Levels,
        window: int | None,
        bound: str | None,
    ) -> None:
        self._sign, self._key_of, self._window = sign, keys[sign], window
        self._levels: dict[float, Level] = {}
        self._near: list[float] = []
        self._near_from = inf
        self.limit_to(bound)
        self.apply(levels)

    def __len__(self) -> int:
        return len(self._levels)

    def limit_to(self, bound: str | None) -> None:
        """Declare the side complete only from the touch to the price `bound`."""
        self.bound = bound
        self._bound_key = -inf if bound is None else self._key_of[bound]

    def top(self, count: int | None = None) -> list[Level]:
        """The best levels, best first."""
        count = len(self._levels) if count is None else count
        keys = self._near if count <= len(self._near) or self._near_from == -inf else sorted(self._levels)
        return list(map(self._levels.__getitem__, keys[: -count - 1 : -1]))

    def get(self, price: str) -> Level | None:
        try:
            return self._levels.get(self._key_of[price])
        except TooFineForFloat:
            return None

    def knows(self, price: str) -> bool:
        """Whether the size at this price is known, be it zero."""
        keys = EXACT_KEYS[self._sign]
        return self.bound is None or keys[price] >= keys[self.bound] or self.get(price) is not None

    def apply(self, levels: Levels) -> Levels:
        """Set the levels and trim the side. Returns the changes: each price once, evictions as removals."""
        held, near, near_from, key_of = self._levels, self._near, self._near_from, self._key_of
        if not isinstance(levels, (list, tuple)):
            raise not_levels(levels)
        changes = {}
        for level in levels:
            match level:
                case (price, size):
                    key = key_of[price]
                case _:
                    raise not_levels(level)
            changes[key] = level
            if IS_ABOVE_ZERO[size]:
                if key >= near_from and key not in held:
                    insort(near, key)
                held[key] = level
            elif held.pop(key, None) and key >= near_from:
                del near[bisect_left(near, key)]
        if not near and near_from != -inf:
            self._choose_near()
        if len(held) > (self._window or MAX_LEVELS):
            return self._trim(changes)
        return levels if len(changes) == len(levels) else list(changes.values())

    def use_exact_keys(self) -> None:
        self._key_of = EXACT_KEYS[self._sign]
        self._levels = {self._key_of[level[0]]: level for level in self._levels.values()}
        self.limit_to(self.bound)
        self._choose_near()

    def _choose_near(self) -> None:
        keys = sorted(self._levels)
        # A share of the side, so that sorting costs the same per update however deep the book is.
        count = max(_NEAR_LEVELS, len(keys) // 16)
        if self._window or len(keys) <= count or len(keys) > MAX_LEVELS:
            self._near, self._near_from = keys, -inf
        else:
            self._near, self._near_from = keys[-count:], keys[-count]

    def _trim(self, changes: dict[float, Level]) -> Levels:
        if self._near_from != -inf:
            self._choose_near()
        held, keys = self._levels, self._near
        excess = len(held) - (self._window or MAX_LEVELS)
        for key in keys[:excess]:
            changes[key] = (held.pop(key)[0], "0")
        del keys[:excess]
        if self._window is None and keys[0] > self._bound_key:
            self.limit_to(held[keys[0]][0])
        return list(changes.values())

    @property
    def touch(self) -> float | None:
        """The best price as a sort key, comparable with the other side's."""
        return self._sign * self._near[-1] if self._near else None

    @property
    def partial(self) -> bool:
        """The best level held is beyond the complete range, so the true best is unknown."""
        return self.bound is not None and (not self._near or self._near[-1] < self._bound_key)

    @property
    def margin(self) -> float:
        """How far the best price is from leaving the complete range."""
        if self.bound is None:
            return inf
        if not self._near:
            return 0
        return (self._near[-1] - self._bound_key) / (
            1 if self._key_of is FLOAT_KEYS[self._sign] else 10**PRICE_SCALE
        )

    def agrees_with(self, other: "Side") -> bool:
        """Whether the two hold the same levels over the prices that both know completely."""
        bounds = [side.bound for side in (self, other) if side.bound is not None]
        ours, theirs = self._within(bounds), other._within(bounds)
        return len(ours) == len(theirs) and (ours == theirs or all(map(same_level, ours, theirs)))

    def _within(self, bounds: list[str]) -> list[Level]:
        edge = max((EXACT_KEYS[self._sign][bound] for bound in bounds), default=None)
        levels = self.top()
        if edge is None:
            return levels
        return levels[: bisect_left(levels, True, key=lambda level: EXACT_KEYS[self._sign][level[0]] < edge)]


class Book:
    """Both sides. Every method raises ValueError for a number that could not be stored exactly."""

    __slots__ = ("asks", "bids", "window")

    def __init__(
        self,
        bids: Levels,
        asks: Levels,
        window: int | None = None,
        known: tuple[str | None, str | None] = (None, None),
    ) -> None:
        self.window = window
        try:
            self._load(FLOAT_KEYS, bids, asks, known)
        except TooFineForFloat:
            self._load(EXACT_KEYS, bids, asks, known)

    def _load(
        self,
        keys: Mapping[int, Memo[float]],
        bids: Levels,
        asks: Levels,
        known: tuple[str | None, str | None],
    ) -> None:
        self.bids = Side(1, keys, bids, self.window, known[0])
        self.asks = Side(-1, keys, asks, self.window, known[1])

    def __len__(self) -> int:
        return len(self.bids) + len(self.asks)

    def apply(self, bids: Levels, asks: Levels) -> tuple[Levels, Levels]:
        """Apply one whole message, and return its changes to each side."""
        bid_changes = None
        try:
            bid_changes = self.bids.apply(bids)
            return bid_changes, self.asks.apply(asks)
        except TooFineForFloat:
            # Sizes are absolute, so the side that was cut short can be applied again from its start.
            self.bids.use_exact_keys()
            self.asks.use_exact_keys()
            return self.bids.apply(bids) if bid_changes is None else bid_changes, self.asks.apply(asks)

    def mark_cut_off(self, limit: int) -> None:
        """Note that a snapshot's side of `limit` levels says nothing about the prices behind it."""
        for side in (self.bids, self.asks):
            if len(side) >= max(limit, 1):
                side.limit_to(side.top()[-1][0])

    @property
    def known(self) -> tuple[str | None, str | None]:
        """The lowest bid and highest ask price up to which no level is missing; None for no limit."""
        return self.bids.bound, self.asks.bound

    @property
    def crossed(self) -> bool:
        bid, ask = self.bids.touch, self.asks.touch
        return bid is not None and ask is not None and bid >= ask

    @property
    def partial(self) -> bool:
        return self.bids.partial or self.asks.partial

    def agrees_with(self, other: "Book") -> bool:
        return self.bids.agrees_with(other.bids) and self.asks.agrees_with(other.asks)
