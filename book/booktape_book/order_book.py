"""A price-level order book that keeps each level as the venue spelled it."""

from bisect import bisect_left, insort
from collections.abc import Mapping
from math import inf
from operator import attrgetter

from booktape_book.numbers import (
    EXACT_KEYS,
    FLOAT_DIGITS,
    FLOAT_KEYS,
    PRICE_SCALE,
    SIZES,
    ZERO,
    Level,
    Levels,
    Memo,
    TooFineForFloat,
    require_pairs,
    same_level,
)

MAX_LEVELS = 100_000
"""Per side. The deepest real book seen has 27,245."""
_NEAR_LEVELS = 64
_SPARE_ENTRIES = 64


class _PriceEntry:
    """A price that has been seen. It outlasts its level, since most levels soon come back."""

    __slots__ = ("key", "message", "price", "size")

    def __init__(self, key: float, price: str) -> None:
        self.key, self.price, self.size = key, price, ZERO
        self.message = 0
        """The number of the last message that named it."""


_as_level = attrgetter("price", "size")


class BookSide:
    """Levels under keys that rise toward the touch.

    Waiting for memory is most of what a deep book costs. So an update finds its entry by the price's text,
    and leaves no new object behind. Only the levels near the touch are kept in order, since no check looks
    further. A side with a depth window is all near.
    """

    def __init__(
        self,
        sign: int,
        keys: Mapping[int, Memo[float]],
        levels: Levels,
        window: int | None,
        bound: str | None,
    ) -> None:
        self._sign, self._key_of, self._window = sign, keys[sign], window
        self._by_text: dict[str, _PriceEntry] = {}
        self._by_key: dict[float, _PriceEntry] = {}
        self._count = self._messages = 0
        self._near: list[float] = []
        self._near_from = inf
        self.limit_to(bound)
        self.apply(levels)

    def __len__(self) -> int:
        return self._count

    def limit_to(self, bound: str | None) -> None:
        """Declare the side complete only from the touch to the price `bound`."""
        self.bound = bound
        self._bound_key = -inf if bound is None else self._key_of[bound]

    def top(self, count: int | None = None) -> list[Level]:
        """The best levels, best first."""
        count = self._count if count is None else count
        keys = self._near if count <= len(self._near) or self._near_from == -inf else self._all_keys()
        return list(map(_as_level, map(self._by_key.__getitem__, keys[: -count - 1 : -1])))

    def get(self, price: str) -> Level | None:
        try:
            entry = self._by_key.get(self._key_of[price])
        except TooFineForFloat:
            return None
        return None if entry is None or entry.size is ZERO else (entry.price, entry.size)

    def covers(self, price: str) -> bool:
        """Whether the price is in the known range."""
        keys = EXACT_KEYS[self._sign]
        return self.bound is None or keys[price] >= keys[self.bound]

    def knows(self, price: str) -> bool:
        """Whether the size at this price is known, be it zero."""
        return self.covers(price) or self.get(price) is not None

    def apply(self, levels: Levels) -> Levels:
        """Set the levels and trim the side. Returns the changes: each price once, evictions as removals."""
        require_pairs(levels)
        entries, near, near_from, count = self._by_text, self._near, self._near_from, self._count
        message = self._messages = self._messages + 1
        repeats, known_size = False, SIZES.get
        for price, text in levels:
            try:
                entry = entries[price]
            except KeyError:
                entry = self._add_entry(price)
            size = known_size(text) or SIZES[text]  # `get` is twice as quick on a subclass of dict.
            if entry.message is message:
                repeats = True
            if size is ZERO:
                if entry.size is not ZERO:
                    count -= 1
                    if entry.key >= near_from:
                        del near[bisect_left(near, entry.key)]
            elif entry.size is ZERO:
                count += 1
                if entry.key >= near_from:
                    insort(near, entry.key)
            entry.size, entry.message = size, message
        self._count = count
        if not near and near_from != -inf:
            self._choose_near()
        evicted = self._trim() if count > (self._window or MAX_LEVELS) else ()
        if len(entries) > 2 * count + _SPARE_ENTRIES:
            self._drop_empty_entries()
        if repeats or evicted:
            return list({self._key_of[level[0]]: level for level in (*levels, *evicted)}.values())
        return levels

    def use_exact_keys(self) -> None:
        self._key_of = EXACT_KEYS[self._sign]
        for entry in self._by_text.values():
            entry.key = self._key_of[entry.price]
        self._drop_empty_entries()
        self.limit_to(self.bound)
        self._choose_near()

    def _add_entry(self, price: str) -> _PriceEntry:
        key = self._key_of[price]
        if (entry := self._by_key.get(key)) is None:
            entry = self._by_key[key] = _PriceEntry(key, price)
        else:  # 10.10 has become 10.1, and checksums follow the latest spelling.
            del self._by_text[entry.price]
            entry.price = price
        self._by_text[price] = entry
        return entry

    def _drop_empty_entries(self) -> None:
        self._by_text = {price: entry for price, entry in self._by_text.items() if entry.size is not ZERO}
        self._by_key = {entry.key: entry for entry in self._by_text.values()}
        self._count = len(self._by_key)

    def _all_keys(self) -> list[float]:
        return sorted([key for key, entry in self._by_key.items() if entry.size is not ZERO])

    def _choose_near(self) -> None:
        keys = self._all_keys()
        # A share of the side, so that sorting costs the same per update however deep the book is.
        count = max(_NEAR_LEVELS, len(keys) // 16)
        if self._window or len(keys) <= count or len(keys) > MAX_LEVELS:
            self._near, self._near_from = keys, -inf
        else:
            self._near, self._near_from = keys[-count:], keys[-count]

    def _trim(self) -> Levels:
        """Evict the levels beyond the window or the cap, and return their removals."""
        if self._near_from != -inf:
            self._choose_near()
        keys, excess = self._near, self._count - (self._window or MAX_LEVELS)
        evicted = [self._by_key[key] for key in keys[:excess]]
        for entry in evicted:
            entry.size = ZERO
        del keys[:excess]
        self._count -= excess
        if self._window is None and keys[0] > self._bound_key:
            self.limit_to(self._by_key[keys[0]].price)
        return list(map(_as_level, evicted))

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

    def agrees_with(self, other: "BookSide") -> bool:
        """Whether the two hold the same levels over the prices that both know completely."""
        bounds = [side.bound for side in (self, other) if side.bound is not None]
        ours, theirs = self._within(bounds), other._within(bounds)
        return len(ours) == len(theirs) and (ours == theirs or all(map(same_level, ours, theirs)))

    def differences(self, other: "BookSide") -> list[str]:
        """The prices at which both know the size, in their known ranges or beyond, and disagree."""
        return [
            price
            for one, two in ((self, other), (other, self))
            for price, size in one.top()
            if two.knows(price) and not same_level((price, size), two.get(price) or (price, ZERO))
        ]

    def keep_deeper(self, older: "BookSide") -> Levels:
        """Take on the known range of an older copy, if it is wider. Returns the levels that only it has."""
        if self.bound is None:
            return []
        deeper = [level for level in older.top() if not self.knows(level[0])]
        if older.bound is None or not self.covers(older.bound):
            self.limit_to(older.bound)
        return deeper

    def widen_to(self, best: str) -> None:
        """`best` was the best price at some time since the snapshot, and every change since is applied.

        So any level better than it has changed, and is held. A level at `best` itself may not have.
        """
        if not self.covers(best):
            reached = self._within([best])
            if reached and not self.covers(reached[-1][0]):
                self.limit_to(reached[-1][0])

    def _within(self, bounds: list[str]) -> list[Level]:
        edge = max((EXACT_KEYS[self._sign][bound] for bound in bounds), default=None)
        levels = self.top()
        if edge is None:
            return levels
        return levels[: bisect_left(levels, True, key=lambda level: EXACT_KEYS[self._sign][level[0]] < edge)]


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
        self.bids = BookSide(1, keys, bids, self.window, known[0])
        self.asks = BookSide(-1, keys, asks, self.window, known[1])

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

    def keep_deeper(self, older: "OrderBook") -> bool:
        """Join an older copy of the same book, which must not differ. Returns whether that added anything."""
        known = self.known
        if any(price is not None and len(price) > FLOAT_DIGITS for price in older.known):
            self.bids.use_exact_keys()
            self.asks.use_exact_keys()
        bids, asks = self.bids.keep_deeper(older.bids), self.asks.keep_deeper(older.asks)
        self.apply(bids, asks)
        return bool(bids or asks) or self.known != known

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

    def agrees_with(self, other: "OrderBook") -> bool:
        return self.bids.agrees_with(other.bids) and self.asks.agrees_with(other.asks)
