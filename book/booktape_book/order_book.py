"""A price-level order book that keeps each level as the venue spelled it."""

from math import inf

from booktape_book.kernel import SortedLevels, scaled_price
from booktape_book.numbers import PRICE_SCALE, ZERO, Levels, same_level

MAX_LEVELS = 100_000
"""Per side. The deepest real book seen has 27,245."""


class BookSide(SortedLevels):
    """A side's levels, and up to which price none is missing."""

    __slots__ = ("_bound_key", "_direction", "_window", "bound")

    def __init__(self, sign: int, window: int | None, bound: str | None) -> None:
        super().__init__(sign)
        self._direction, self._window = sign, window
        self.limit_to(bound)

    def limit_to(self, bound: str | None) -> None:
        """Declare the side complete only from the touch to the price `bound`."""
        self.bound = bound
        self._bound_key = None if bound is None else self._direction * scaled_price(bound)

    def covers(self, price: str) -> bool:
        """Whether the price is in the known range."""
        return self._bound_key is None or self._direction * scaled_price(price) >= self._bound_key

    def knows(self, price: str) -> bool:
        """Whether the size at this price is known, be it zero."""
        return self.covers(price) or self.get(price) is not None

    def update(self, levels: Levels) -> Levels:
        """Set the levels and trim the side. Returns the changes: each price once, evictions as removals."""
        repeats, limit = self.apply(levels), self._window or MAX_LEVELS
        if not repeats and len(self) <= limit:
            return levels
        evicted = [(price, ZERO) for price in self.trim(limit)]
        if evicted and self._window is None and self.covers(last := self.price_at(limit - 1)):
            self.limit_to(last)
        return list({scaled_price(level[0]): level for level in (*levels, *evicted)}.values())

    @property
    def partial(self) -> bool:
        """The best level held is beyond the known range, so the true best is unknown."""
        return self._bound_key is not None and (self.best is None or self.best < self._bound_key)

    @property
    def margin(self) -> float:
        """How far the best price is from leaving the known range."""
        if self._bound_key is None:
            return inf
        return 0 if self.best is None else (self.best - self._bound_key) / 10**PRICE_SCALE

    def agrees_with(self, other: "BookSide") -> bool:
        """Whether the two hold the same levels over the prices that both know completely."""
        bounds = [side.bound for side in (self, other) if side.bound is not None]
        ours, theirs = (side.top(min(map(side.count_to, bounds), default=None)) for side in (self, other))
        return len(ours) == len(theirs) and (ours == theirs or all(map(same_level, ours, theirs)))

    def differences(self, other: "BookSide") -> list[str]:
        """The prices at which both know the size, in their known ranges or beyond, and disagree."""
        ours, theirs = set(self.top()), set(other.top())
        return [
            price
            for levels, side in ((ours - theirs, other), (theirs - ours, self))
            for price, size in levels
            if side.knows(price) and not same_level((price, size), side.get(price) or (price, ZERO))
        ]

    def changes_to(self, newer: "BookSide") -> Levels:
        """The diff that turns this side into the other. Removals come first."""
        ours, theirs = self.top(), newer.top()
        if ours == theirs:
            return []
        same = set(ours).intersection(theirs)
        removed = [(level[0], ZERO) for level in ours if level not in same and newer.get(level[0]) is None]
        return removed + [
            level
            for level in theirs
            if level not in same and not same_level(level, self.get(level[0]) or (level[0], ZERO))
        ]

    def keep_deeper(self, older: "BookSide") -> bool:
        """Join an older copy, which must not differ. Returns whether that added levels or known range."""
        if (bound := self.bound) is None:
            return False
        deeper = [level for level in older.top()[older.count_to(bound) :] if self.get(level[0]) is None]
        if older.bound is None or not self.covers(older.bound):
            self.limit_to(older.bound)
        self.update(deeper)
        return bool(deeper) or self.bound != bound

    def widen_to(self, best: str) -> None:
        """`best` was the best price at some time since the snapshot, and every change since is applied.

        So any level better than it has changed, and is held. A level at `best` itself may not have.
        """
        if self.covers(best) or not (count := self.count_to(best)):
            return
        if not self.covers(reached := self.price_at(count - 1)):
            self.limit_to(reached)


class OrderBook:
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
        self.bids, self.asks = BookSide(1, window, known[0]), BookSide(-1, window, known[1])
        self.apply(bids, asks)

    def __len__(self) -> int:
        return len(self.bids) + len(self.asks)

    def apply(self, bids: Levels, asks: Levels) -> tuple[Levels, Levels]:
        """Apply one whole message, and return its changes to each side."""
        return self.bids.update(bids), self.asks.update(asks)

    def mark_cut_off(self, limit: int) -> None:
        """Note that a snapshot's side of `limit` levels says nothing about the prices behind it."""
        for side in (self.bids, self.asks):
            if len(side) >= max(limit, 1):
                side.limit_to(side.price_at(len(side) - 1))

    @property
    def known(self) -> tuple[str | None, str | None]:
        """The lowest bid and highest ask price up to which no level is missing; None for no limit."""
        return self.bids.bound, self.asks.bound

    @property
    def crossed(self) -> bool:
        bid, ask = self.bids.best, self.asks.best
        return bid is not None and ask is not None and bid >= -ask

    @property
    def partial(self) -> bool:
        return self.bids.partial or self.asks.partial

    def agrees_with(self, other: "OrderBook") -> bool:
        return self.bids.agrees_with(other.bids) and self.asks.agrees_with(other.asks)
