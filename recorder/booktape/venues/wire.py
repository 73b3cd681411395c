"""Small conversions that most decoders need."""

import json
from collections.abc import Callable, Iterable
from typing import Any

import orjson

from booktape.venues.base import Decoded
from booktape.venues.signals import Message
from booktape_book.events import Instrument

_numbers_as_text = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def loads_exact(text: str) -> Any:
    """Parse JSON, leaving each number as the text it was sent as. orjson would make floats of them."""
    if "\\u" in text:
        orjson.loads(text)  # Unlike json, it refuses half a surrogate pair, which could not be stored.
    return _numbers_as_text.decode(text)


def dumps(message: object) -> str:
    return orjson.dumps(message).decode()


def millis(value: int | str) -> int:
    return int(value) * 1_000_000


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
