"""A price-level order book that keeps each level as the venue spelled it."""

from bisect import bisect_left, insort
from collections.abc import Callable

from booktape_book.numbers import Level, Levels, same_level, scaled_price, vet_levels

MAX_LEVELS = 100_000
"""Per side. The deepest real book seen has 27,245."""


class Side:
    """Levels under keys that rise toward the touch, so that the busy end of the sorted list moves least."""

    __slots__ = ("_bound_key", "_key_of", "_keys", "_levels", "_sign", "bound")

    def __init__(self, sign: int, key_of: Callable[[str], float], levels: Levels, bound: str | None) -> None:
        self._sign = sign
        self._key_of = key_of
        latest = {sign * key_of(level[0]): level for level in levels}
        self._levels = {key: level for key, level in latest.items() if float(level[1])}
        self._keys = sorted(self._levels)
        self.limit_to(bound)

    def __len__(self) -> int:
        return len(self._keys)

    def limit_to(self, bound: str | None) -> None:
        """Declare the side complete only from the touch to the price `bound`."""
        self.bound = bound
        self._bound_key = -float("inf") if bound is None else self._sign * self._key_of(bound)

    def top(self, count: int | None = None) -> list[Level]:
        """The best levels, best first."""
        keys = self._keys[::-1] if count is None else self._keys[: -count - 1 : -1]
        return list(map(self._levels.__getitem__, keys))

    def get(self, price: str) -> Level | None:
        return self._levels.get(self._sign * self._key_of(price))

    def apply(self, levels: Levels, window: int | None) -> Levels:
        """Set the levels and trim the side. Returns the changes: each price once, evictions as removals."""
        held, keys, sign, key_of = self._levels, self._keys, self._sign, self._key_of
        changes = {sign * key_of(level[0]): level for level in levels}
        for key, level in changes.items():
            if float(level[1]):
                if key not in held:
                    insort(keys, key)
                held[key] = level
            elif key in held:
                del held[key], keys[bisect_left(keys, key)]
        excess = len(keys) - (window or MAX_LEVELS)
        if excess <= 0:
            return levels if len(changes) == len(levels) else list(changes.values())
        for key in keys[:excess]:
            changes[key] = (held.pop(key)[0], "0")
        del keys[:excess]
        if window is None and keys[0] > self._bound_key:
            self.limit_to(held[keys[0]][0])
        return list(changes.values())

    @property
    def touch(self) -> float | None:
        """The best price as a sort key, comparable with the other side's."""
        return self._sign * self._keys[-1] if self._keys else None

    @property
    def partial(self) -> bool:
        """The best level held is beyond the complete range, so the true best is unknown."""
        return self.bound is not None and (not self._keys or self._keys[-1] < self._bound_key)

    @property
    def margin(self) -> float:
        """How far the best price is from leaving the complete range."""
        if self.bound is None:
            return float("inf")
        return self._sign * (float(self._levels[self._keys[-1]][0]) - float(self.bound)) if self._keys else 0

    def agrees_with(self, other: "Side") -> bool:
        """Whether the two hold the same levels over the prices that both know completely."""
        bounds = [side.bound for side in (self, other) if side.bound is not None]
        ours, theirs = self._within(bounds), other._within(bounds)
        return len(ours) == len(theirs) and (ours == theirs or all(map(same_level, ours, theirs)))

    def _within(self, bounds: list[str]) -> list[Level]:
        edge = max((self._sign * self._key_of(bound) for bound in bounds), default=-float("inf"))
        return self.top(len(self._keys) - bisect_left(self._keys, edge))


class Book:
    """Both sides. Every method raises ValueError for a number that could not be stored exactly."""

    __slots__ = ("_exact_keys", "asks", "bids", "window")

    def __init__(
        self,
        bids: Levels,
        asks: Levels,
        window: int | None = None,
        known: tuple[str | None, str | None] = (None, None),
    ) -> None:
        self.window = window
        edges = [(bound, "0") for bound in known if bound is not None]
        self._load(bids, asks, known, exact_keys=vet_levels(bids) | vet_levels(asks) | vet_levels(edges))
        self.apply((), ())

    def _load(
        self, bids: Levels, asks: Levels, known: tuple[str | None, str | None], exact_keys: bool
    ) -> None:
        self._exact_keys = exact_keys
        key_of = scaled_price if exact_keys else float
        self.bids = Side(1, key_of, bids, known[0])
        self.asks = Side(-1, key_of, asks, known[1])

    def __len__(self) -> int:
        return len(self.bids) + len(self.asks)

    def apply(self, bids: Levels, asks: Levels) -> tuple[Levels, Levels]:
        """Apply one whole message, and return its changes to each side."""
        if vet_levels([*bids, *asks]) and not self._exact_keys:
            self._load(self.bids.top(), self.asks.top(), self.known, exact_keys=True)
        return self.bids.apply(bids, self.window), self.asks.apply(asks, self.window)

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
