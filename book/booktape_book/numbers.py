"""Prices and sizes stay the venue's own text from the socket to Parquet; this module vets that text."""

import re
from collections.abc import Callable, Sequence
from decimal import Context, Decimal
from typing import TypeAlias, TypeVar

T = TypeVar("T")

Level: TypeAlias = Sequence[str]
"""A price and a size."""
Levels: TypeAlias = Sequence[Level]

PRECISION = 38
PRICE_SCALE = 14
SIZE_SCALE = 10

ZERO = "0"

EXACT = Context(prec=200)
"""Arithmetic on vetted numbers never rounds in this context."""

_NUMBER = re.compile(r"-?(?:\d{1,60}(?:\.\d{0,60})?|\.\d{1,60})(?:[eE][-+]?\d{1,3})?", re.ASCII)
_SHORT_NUMBER = re.compile(r"(\d{1,20}+)(?:\.(\d{1,10}+))?", re.ASCII)
_MEMO_SIZE = 100_000
_SEQUENCES = frozenset({list, tuple})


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


class Memo(dict[str, T]):
    """Most prices and sizes have been seen before, and a look-up costs a tenth of vetting and parsing."""

    def __init__(self, read: Callable[[str], T]) -> None:
        self._read = read

    def __missing__(self, text: str) -> T:
        if len(self) >= _MEMO_SIZE:
            self.clear()
        value = self[text] = self._read(text)
        return value


def read_price(text: str) -> int:
    """As a whole number of the smallest units that can be stored."""
    return _scaled(text, PRICE_SCALE)


def read_size(text: str) -> int:
    if (size := _scaled(text, SIZE_SCALE)) < 0:
        raise ValueError(f"the size {text} is negative")
    return size


def _scaled(text: str, scale: int) -> int:
    if short := _SHORT_NUMBER.fullmatch(text):  # Nearly all are, and this takes a third of the time.
        return int(short[1] + (short[2] or "").ljust(scale, "0"))
    return int(vet(text, scale).scaleb(scale, EXACT))


def split_levels(text: str) -> list[Level]:
    """The reverse of the kernel's `join_levels`."""
    numbers = iter(text.split(",") if text else ())
    return list(zip(numbers, numbers, strict=True))


def require_pairs(levels: Levels) -> None:
    """Plain unpacking would take the text "12" for a price and a size."""
    if type(levels) in _SEQUENCES and _SEQUENCES.issuperset(map(type, levels)):
        return
    for part in levels if isinstance(levels, list | tuple) else [levels]:
        if not isinstance(part, list | tuple):
            raise ValueError(f"{part!r:.40} is in the place of prices and sizes")


def same_level(ours: Level, theirs: Level) -> bool:
    """Compares values, because 10.10 and 10.1 are one number."""
    return ours == theirs or all(Decimal(a) == Decimal(b) for a, b in zip(ours, theirs, strict=True))
