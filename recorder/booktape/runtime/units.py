"""Durations and sizes as people type them."""

import re
from decimal import Decimal

from booktape_book.times import DAY, MICROSECOND, MILLISECOND, SECOND
from booktape_storage.errors import UsageError

_QUANTITY = re.compile(r"\s*(\d+(?:\.\d+)?)\s*([a-zµ]*)\s*", re.IGNORECASE)
_DURATIONS = {
    "ns": 1,
    "us": MICROSECOND,
    "µs": MICROSECOND,
    "ms": MILLISECOND,
    **dict.fromkeys(("s", "sec"), SECOND),
    **dict.fromkeys(("m", "min"), 60 * SECOND),
    "h": 3600 * SECOND,
    "d": DAY,
}
_SIZES = {
    "b": 1,
    **{f"{prefix}b": 1000**power for power, prefix in enumerate("kmgt", 1)},
    **{f"{prefix}ib": 1024**power for power, prefix in enumerate("kmgt", 1)},
}


def parse_duration(text: str) -> int:
    """Nanoseconds."""
    if text.rstrip().endswith(("M", "MS")):
        raise UsageError(
            f"{text!r} could mean months. Write minutes as 1m, milliseconds as 1ms, or days as 30d."
        )
    return require_span(_parse(text, _DURATIONS, "a duration. Write it like 100ms, 30s, 15m or 1h"), text)


def require_span(length: int, given: object) -> int:
    """Times are 64-bit nanoseconds, so much more could not be added to one."""
    if length > 36_500 * DAY:
        raise UsageError(f"{given!r} is too long. A duration can be at most 100 years.")
    return length


def parse_size(text: str) -> int:
    """Bytes."""
    return _parse(text, _SIZES, "a size. Write it like 500kB, 64MB or 2GB")


def _parse(text: str, units: dict[str, int], what: str) -> int:
    match = _QUANTITY.fullmatch(text)
    value = int(Decimal(match[1]) * units.get(match[2].lower(), 0)) if match else 0
    if value <= 0:
        raise UsageError(f"{text!r} is not {what}.")
    return value


def format_size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.0f} {unit}" if count >= 10 or unit == "B" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:.1f} TB"
