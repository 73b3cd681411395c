"""Small conversions that most decoders need."""

import json
import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

import orjson

from booktape.venues.kit.venue import Decoded
from booktape_book.events import Instrument, Message

_numbers_as_text = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_split_iso = re.compile(r"([^.]+)(?:\.(\d{1,9})\d*)?(.*)").fullmatch


def loads_exact(text: str) -> Any:
    """Parse JSON, leaving each number as the text it was sent as. orjson would make floats of them."""
    if "\\u" in text:
        orjson.loads(text)  # Unlike json, it refuses half a surrogate pair, which could not be stored.
    return _numbers_as_text.decode(text)


def dumps(message: object) -> str:
    return orjson.dumps(message).decode()


def millis(value: int | str) -> int:
    return int(value) * 1_000_000


def seconds(value: int | str) -> int:
    return int(value) * 1_000_000_000


def iso_time(text: str) -> int:
    """Keeps the nanoseconds, which `datetime` would drop. A time without a zone is UTC."""
    if (parts := _split_iso(text)) is None:
        raise ValueError(f"{text!r:.40} is not a time")
    return _whole_seconds(parts[1] + parts[3]) + int((parts[2] or "").ljust(9, "0"))


@lru_cache(256)
def _whole_seconds(text: str) -> int:
    moment = datetime.fromisoformat(text)
    return seconds(int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()))


def step_of(decimals: int | str) -> str:
    """2 gives 0.01."""
    return "1" if int(decimals) == 0 else f"0.{'1'.rjust(int(decimals), '0')}"


def statistic(value: str | float | None) -> float | None:
    return None if value is None or value == "" else float(value)


def read_listing(entries: Iterable[Any], read: Callable[[Any], Instrument]) -> Decoded:
    """One unreadable entry goes to `messages`, and does not hide the others."""
    decoded: list[Instrument | Message] = []
    for entry in entries:
        try:
            instrument = read(entry)
            if not isinstance(instrument.symbol, str):
                raise TypeError("the symbol is not text")
            decoded.append(instrument)
        except (LookupError, TypeError, ValueError, AttributeError):
            decoded.append(Message(None, "instruments", "undecodable", dumps(entry)))
    return decoded
