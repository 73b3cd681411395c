"""The kernel in Python: the definition of what `compiled` does, and the fallback where that is not built.

Whatever takes a number's text raises ValueError unless its column could store it exactly.
"""

from collections.abc import Iterator
from itertools import chain

from sortedcontainers import SortedDict

from booktape_book.numbers import Level, Levels, Memo, read_price, read_size, require_pairs

_PRICES, _SIZES = Memo(read_price), Memo(read_size)


def scaled_price(text: str) -> int:
    """The price as a whole number of the smallest units that can be stored."""
    return _PRICES[text]


def vet_level(price: str, size: str) -> None:
    _SIZES[size], _PRICES[price]


def vet_seq(seq: int | None) -> None:
    if seq is not None and (type(seq) is not int or not -(2**63) <= seq < 2**63):
        raise ValueError(f"the sequence number {seq!r:.40} is not a 64-bit integer")


def vet_quote(
    seq: int | None, bid: str | None, bid_size: str | None, ask: str | None, ask_size: str | None
) -> None:
    vet_seq(seq)
    vet_level("0" if bid is None else bid, "0" if bid_size is None else bid_size)
    vet_level("0" if ask is None else ask, "0" if ask_size is None else ask_size)


def vet_levels(*sides: Levels) -> None:
    """Raise ValueError unless each side is a list of prices and sizes that can be stored."""
    for levels in sides:
        require_pairs(levels)
        for price, size in levels:
            _SIZES[size], _PRICES[price]


def join_levels(*sides: "Levels | SortedLevels") -> str:
    """Vetted levels as `price,size,price,size`."""
    return ",".join(chain.from_iterable(chain(*sides)))


class SortedLevels:
    """One side's levels, each as the venue last spelled it. `sign` is 1 for bids and -1 for asks.

    A level's key is its scaled price times the sign, so a better price has a greater key.
    """

    def __init__(self, sign: int) -> None:
        self._sign = sign
        self._levels: SortedDict[int, Level] = SortedDict()
        self.best: int | None = None
        """The key of the best level."""

    def __len__(self) -> int:
        return len(self._levels)

    def __iter__(self) -> Iterator[Level]:
        return iter(self.top())

    def apply(self, levels: Levels) -> bool:
        """Set each level's size, where zero removes it. Returns whether a price came more than once."""
        require_pairs(levels)
        held, sign, keys = self._levels, self._sign, set()
        for price, size in levels:
            keys.add(key := sign * _PRICES[price])
            if _SIZES[size]:
                held[key] = price, size
            elif key in held:
                del held[key]
        self._note_best()
        return len(keys) < len(levels)

    def top(self, count: int | None = None) -> list[Level]:
        """The best levels, best first."""
        start = None if count is None else max(len(self._levels) - count, 0)
        return list(map(self._levels.__getitem__, self._levels.islice(start, reverse=True)))

    def get(self, price: str) -> Level | None:
        return self._levels.get(self._sign * _PRICES[price])

    def count_to(self, price: str) -> int:
        """How many levels are at this price or a better one."""
        return len(self._levels) - self._levels.bisect_left(self._sign * _PRICES[price])

    def price_at(self, rank: int) -> str:
        """The best level has rank 0."""
        if not 0 <= rank < len(self._levels):
            raise IndexError(rank)
        return self._levels.peekitem(-1 - rank)[1][0]

    def trim(self, count: int) -> list[str]:
        """Keep the best `count` levels. Returns the prices of the others, worst first."""
        prices = [self._levels.popitem(0)[1][0] for _ in range(len(self._levels) - max(count, 0))]
        self._note_best()
        return prices

    def _note_best(self) -> None:
        self.best = self._levels.peekitem()[0] if self._levels else None
