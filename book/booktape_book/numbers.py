"""Prices and sizes stay the venue's own text from the socket to Parquet; this module vets that text."""

import re
from collections.abc import Callable, Sequence
from decimal import Context, Decimal
from functools import partial
from typing import TypeAlias, TypeVar

T = TypeVar("T")

Level: TypeAlias = Sequence[str]
"""A price and a size."""
Levels: TypeAlias = Sequence[Level]

PRECISION = 38
PRICE_SCALE = 14
SIZE_SCALE = 10
FLOAT_DIGITS = 15
"""Up to this many significant digits, distinct decimals are distinct floats."""

ZERO = "0"

EXACT = Context(prec=200)
"""Arithmetic on vetted numbers never rounds in this context."""

_NUMBER = re.compile(r"-?(?:\d{1,60}(?:\.\d{0,60})?|\.\d{1,60})(?:[eE][-+]?\d{1,3})?", re.ASCII)
# Nearly all traffic has these shapes, which fit the columns and, for prices, a float.
_is_plain_price = re.compile(r"\d{1,7}+(?:\.\d{1,8}+|)", re.ASCII).fullmatch
_is_plain_size = re.compile(r"\d{1,20}+(?:\.\d{1,10}+|)", re.ASCII).fullmatch
_MEMO_SIZE = 100_000
_SEQUENCES = frozenset({list, tuple})


class Unstorable(ValueError):
    """A well-formed number that its column could hold only by rounding."""


class TooFineForFloat(Exception):
    """A storable price with so many digits that a float could confuse it with its neighbour."""


def vet(text: str, scale: int) -> Decimal:
    """The number's value without trailing zeros, provided that a column of this scale holds it exactly."""
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{text[:40]!r} is not a number")
    value = Decimal(text).normalize(EXACT)
    if value.adjusted() >= PRECISION - scale or int(value.as_tuple().exponent) < -scale:
        raise Unstorable(f"{text} does not fit decimal({PRECISION},{scale})")
    return value


class Memo(dict[str, T]):
    """Most prices and sizes have been seen before, and a look-up costs a tenth of vetting and parsing."""

    def __init__(self, read: Callable[[str], T]) -> None:
        self._read = read

    def __missing__(self, text: str) -> T:
        if len(self) >= _MEMO_SIZE:
            self.clear()
        value = self[text] = self._read(text)
        return value


def _float_key(sign: int, text: str) -> float:
    if not _is_plain_price(text) and len(vet(text, PRICE_SCALE).as_tuple().digits) > FLOAT_DIGITS:
        raise TooFineForFloat(text)
    return sign * float(text)


def _exact_key(sign: int, text: str) -> float:
    return sign * int(vet(text, PRICE_SCALE).scaleb(PRICE_SCALE, EXACT))


def _is_price(text: str) -> bool:
    if not _is_plain_price(text):
        vet(text, PRICE_SCALE)
    return True


def _size(text: str) -> str:
    if _is_plain_size(text):
        return text if text.strip("0.") else ZERO
    if (size := vet(text, SIZE_SCALE)) < 0:
        raise ValueError(f"the size {text} is negative")
    return text if size else ZERO


# Each vets the text that it is asked about. Keys are by the side's sign, and rise toward the touch.
FLOAT_KEYS = {sign: Memo(partial(_float_key, sign)) for sign in (1, -1)}
EXACT_KEYS = {sign: Memo(partial(_exact_key, sign)) for sign in (1, -1)}
IS_PRICE = Memo(_is_price)
SIZES = Memo(_size)
"""One shared copy of each size's text, and the very object ZERO for every spelling of zero."""


def vet_level(price: str, size: str) -> None:
    """Raise ValueError unless both can be stored."""
    SIZES[size], IS_PRICE[price]


def vet_levels(*sides: Levels) -> None:
    for levels in sides:
        require_pairs(levels)
        for price, size in levels:
            SIZES[size], IS_PRICE[price]


def require_pairs(levels: Levels) -> None:
    """Plain unpacking would take the text "12" for a price and a size."""
    if type(levels) in _SEQUENCES and _SEQUENCES.issuperset(map(type, levels)):
        return
    for part in levels if isinstance(levels, list | tuple) else [levels]:
        if not isinstance(part, list | tuple):
            raise ValueError(f"{part!r:.40} is in the place of prices and sizes")


def same_level(ours: Level, theirs: Level) -> bool:
    """Compares values, because 10.10 and 10.1 are one number."""
    return all(a == b or Decimal(a) == Decimal(b) for a, b in zip(ours, theirs, strict=True))
