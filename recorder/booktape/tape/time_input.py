"""Times and intervals as people give them, turned into nanoseconds."""

import re
import time
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from booktape.runtime.units import parse_duration, require_span
from booktape_book.times import DAY, END_OF_TIME, MICROSECOND, MILLISECOND, SECOND, format_time
from booktape_storage.errors import UsageError
from booktape_storage.reading.arrays import Integers

Time: TypeAlias = str | int | datetime | date
Times: TypeAlias = Time | Iterable[Any]
"""One, a list, or an Arrow, NumPy, pandas or Polars column."""
Interval: TypeAlias = str | timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ISO = re.compile(
    r"(?P<date>\d{4}-\d\d-\d\d|\d{8})"
    r"(?:[T ](?P<clock>\d\d:?\d\d|\d\d:?\d\d:?\d\d(?:[.,](?P<fraction>\d{1,9}))?)"
    r" ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?)?",
    re.ASCII | re.IGNORECASE,
)
# 1973. A smaller count is far more likely to be in seconds, milliseconds or microseconds.
_LEAST_NANOSECONDS = 10**17
_ARROW_UNITS = {"s": SECOND, "ms": MILLISECOND, "us": MICROSECOND, "ns": 1}
_EXAMPLES = (
    "Write it like 2026-12-24, 2026-12-24T12:00:00.25, 2026-12-24T13:00+01:00, "
    "1798113600000000000 (nanoseconds), now, today, yesterday or -1h. Without a zone it is UTC."
)


def is_now(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() == "now"


def parse_time(value: Time, now: int | None = None) -> int:
    """Nanoseconds since the epoch. Times like `-1h` count from `now`, by default the clock's."""
    if isinstance(value, pa.StringScalar) and value.is_valid:
        value = value.as_py()
    if not isinstance(value, str) or (ts := _relative(value.strip(), now or time.time_ns())) is None:
        ts = _nanoseconds(value)
    if not 0 <= ts < END_OF_TIME - DAY:
        raise UsageError(f"{value!r} is not between the years 1970 and 2262. {_EXAMPLES}")
    return ts


def parse_times(values: Times) -> Integers:
    if len(shape := getattr(values, "shape", ())) > 1:
        raise UsageError(f"The times must be one column, like df['ts'], and not of the shape {shape}.")
    values = np.atleast_1d(values) if isinstance(values, np.ndarray) else values
    if isinstance(values, str) or not isinstance(values, Iterable):
        return np.array([parse_time(values)])
    if (column := _column_of_times(values)) is None:
        now = time.time_ns()
        return np.array([parse_time(value, now) for value in values], np.int64)
    if column.null_count:
        raise UsageError(f"{column.null_count:,} of the times are null. Drop those first.")
    try:
        exact = column if pa.types.is_integer(column.type) else column.cast(pa.timestamp("ns"))
        times: Integers = exact.cast(pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        raise UsageError(f"Not all of the times are between the years 1970 and 2262. {_EXAMPLES}") from None
    for extreme in (times.min(), times.max()) if len(times) else ():
        parse_time(extreme)
    return times


def _column_of_times(values: Any) -> pa.ChunkedArray | None:
    """None if they have to be taken one by one, as text does."""
    column = values
    with suppress(pa.ArrowException, TypeError, ValueError, OverflowError):
        if hasattr(values, "to_arrow"):
            column = values.to_arrow()
        elif hasattr(values, "dtype") or (
            isinstance(values, list | range) and set(map(type, values)) == {int}
        ):
            column = pa.array(values) if str(getattr(values, "dtype", "")) != "object" else values
    if not isinstance(column, pa.Array | pa.ChunkedArray):
        return None
    is_time = (
        pa.types.is_timestamp(column.type)
        or pa.types.is_date(column.type)
        or pa.types.is_integer(column.type)
    )
    if not is_time:
        return None
    return pa.chunked_array([column]) if isinstance(column, pa.Array) else column


def parse_horizon(value: Interval) -> tuple[str, int]:
    """Its name in a column, and its nanoseconds, which may be negative."""
    if isinstance(value, str):
        name = value.replace(" ", "")
        return name, -parse_duration(name[1:]) if name.startswith("-") else parse_duration(name)
    length = parse_interval(abs(value) if isinstance(value, timedelta) else value)
    unit, size = next((unit, size) for unit, size in _ARROW_UNITS.items() if length % size == 0)
    sign = -1 if value < timedelta(0) else 1
    return f"{sign * length // size}{unit}", sign * length


def parse_range(start: Time | None, end: Time | None) -> tuple[int, int]:
    """An open start is 0, and an open end is END_OF_TIME."""
    now = time.time_ns()
    first = 0 if start is None else parse_time(start, now)
    last = END_OF_TIME if end is None else parse_time(end, now)
    if last < first:
        raise UsageError(f"The end, {format_time(last)}, is before the start, {format_time(first)}.")
    return first, last


def parse_interval(value: Interval) -> int:
    """Nanoseconds."""
    if isinstance(value, str):
        return parse_duration(value)
    if not isinstance(value, timedelta) or value <= timedelta(0):
        raise UsageError(f"{value!r} is not a duration. Write it like '100ms', '30s', '15m' or '1h'.")
    return require_span(_length(value), value)


def format_length(length: int) -> str:
    """Nanoseconds in the unit that suits them."""
    seconds = abs(length) / SECOND
    if abs(length) < MICROSECOND:
        return "0 ms"
    if round(seconds, 3) < 1:
        return f"{length / MILLISECOND:.3g} ms" if seconds < 0.01 else f"{length / MILLISECOND:.0f} ms"
    if seconds < 60:
        return f"{length / SECOND:.2f} s"
    minutes, rest = divmod(round(seconds), 60)
    text = f"{minutes}m {rest:02}s" if minutes < 60 else f"{minutes // 60}h {minutes % 60:02}m"
    return f"-{text}" if length < 0 else text


def _relative(text: str, now: int) -> int | None:
    if re.fullmatch(r"-[\d.]+ ?[a-z]+", text, re.ASCII | re.IGNORECASE):
        return now - parse_duration(text[1:])
    midnight = now - now % DAY
    return {"now": now, "today": midnight, "yesterday": midnight - DAY}.get(text.lower())


def _nanoseconds(value: object) -> int:
    if isinstance(value, str):
        return _parse_text(value.strip())
    if isinstance(value, datetime) and value == value:  # pandas' NaT is a datetime that equals nothing.
        aware = value if value.utcoffset() is not None else value.replace(tzinfo=UTC)
        return _length(aware - _EPOCH)
    if isinstance(value, date) and not isinstance(value, datetime):
        return (value - _EPOCH.date()).days * DAY
    if isinstance(value, Integral) and not isinstance(value, bool):
        if 0 < int(value) < _LEAST_NANOSECONDS:
            raise UsageError(f"{value} is ambiguous: as nanoseconds it is before 1974. {_EXAMPLES}")
        return int(value)
    if type(value).__name__ == "datetime64":
        return _parse_text(re.sub(r"T\d\d$", r"\g<0>:00", str(value)))
    if isinstance(value, pa.TimestampScalar) and value.is_valid:
        return int(value.value) * _ARROW_UNITS[value.type.unit]
    raise UsageError(f"{value!r} is not a time. {_EXAMPLES}")


def _parse_text(text: str) -> int:
    if (match := _ISO.fullmatch(text)) is None:
        if re.fullmatch(r"\d{1,30}", text, re.ASCII):
            return _nanoseconds(int(text))
        raise UsageError(f"{text!r} is not a time, or is ambiguous. {_EXAMPLES}")
    clock = re.split("[.,]", match["clock"] or "00:00")[0]
    zone = (match["zone"] or "Z").upper().replace("UTC", "Z")
    try:
        whole = datetime.fromisoformat(f"{match['date']}T{clock}{zone}")
    except ValueError as error:
        raise UsageError(f"{text!r} is not a time ({error}). {_EXAMPLES}") from None
    return _length(whole - _EPOCH) + int((match["fraction"] or "").ljust(9, "0"))


def _length(delta: timedelta) -> int:
    beyond_microseconds: int = getattr(delta, "nanoseconds", 0)  # pandas keeps them.
    return delta.days * DAY + delta.seconds * SECOND + delta.microseconds * MICROSECOND + beyond_microseconds
