"""Prices and sizes stay the venue's own text from the socket to Parquet; this module vets that text."""

import re
from collections.abc import Sequence
from decimal import Context, Decimal
from typing import TypeAlias

Level: TypeAlias = Sequence[str]
"""A price and a size."""
Levels: TypeAlias = Sequence[Level]

PRECISION = 38
PRICE_SCALE = 14
SIZE_SCALE = 10
FLOAT_DIGITS = 15
"""Up to this many significant digits, distinct decimals are distinct floats."""

EXACT = Context(prec=200)
"""Arithmetic on vetted numbers never rounds in this context."""

_NUMBER = re.compile(r"-?(?:\d{1,60}(?:\.\d{0,60})?|\.\d{1,60})(?:[eE][-+]?\d{1,3})?", re.ASCII)
# Nearly all traffic has this shape, which fits both the columns and a float key.
_PLAIN_LEVEL = r"\d{1,7}+(?:\.\d{1,8}+|),\d{1,20}+(?:\.\d{1,10}+|)"
_is_plain_level = re.compile(_PLAIN_LEVEL, re.ASCII).fullmatch
_are_plain_levels = re.compile(f"(?:{_PLAIN_LEVEL};)*+", re.ASCII).fullmatch
is_plain_quote = re.compile(f"{_PLAIN_LEVEL};{_PLAIN_LEVEL}", re.ASCII).fullmatch


class Unstorable(ValueError):
    """A well-formed number that its column could hold only by rounding."""


def vet(text: str, scale: int) -> Decimal:
    """The number's value without trailing zeros, provided that a column of this scale holds it exactly."""
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{text[:40]!r} is not a number")
    value = Decimal(text).normalize(EXACT)
    if value.adjusted() >= PRECISION - scale or int(value.as_tuple().exponent) < -scale:
        raise Unstorable(f"{text} does not fit decimal({PRECISION},{scale})")
    return value


def vet_level(price: str, size: str) -> bool:
    """Raise ValueError unless both can be stored. True if the price has too many digits for a float."""
    if _is_plain_level(price + "," + size):
        return False
    if vet(size, SIZE_SCALE) < 0:
        raise ValueError(f"the size {size} is negative")
    return len(vet(price, PRICE_SCALE).as_tuple().digits) > FLOAT_DIGITS


def vet_levels(levels: Levels) -> bool:
    """`vet_level` for a whole side at once."""
    if not levels or _are_plain_levels(";".join(map(",".join, levels)) + ";"):
        return False
    return sum(vet_level(price, size) for price, size in levels) > 0


def scaled_price(text: str) -> int:
    """An exact sort key for any vetted price."""
    return int(Decimal(text).scaleb(PRICE_SCALE, EXACT))


def same_level(ours: Level, theirs: Level) -> bool:
    """Compares values, because 10.10 and 10.1 are one number."""
    return all(a == b or Decimal(a) == Decimal(b) for a, b in zip(ours, theirs, strict=True))
