"""Helpers that the decoders of several exchanges need."""

import json
import re
import zlib
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

import orjson

from booktape.venues.kit.venue import Decoded
from booktape_book.events import BookMessage, BookSnapshot, Event, Fault, Instrument, Message, Reason
from booktape_book.times import MILLISECOND, SECOND

MAX_UNPACKED_BYTES = 32_000_000
"""Not a setting, because a rebuild must refuse the same frames as the recording did."""
_STREAM_ENDED_AFTER = 60 * SECOND

_numbers_as_text = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_split_iso = re.compile(r"([^.]+)(?:\.(\d{1,9})\d*)?(.*)").fullmatch


def inflate(data: bytes, *, raw: bool = False) -> bytes:
    """Decompress gzip or zlib, or with `raw` bare deflate. It stops at the limit of an unpacked frame."""
    stream = zlib.decompressobj(-zlib.MAX_WBITS if raw else zlib.MAX_WBITS | 32)  # 32 accepts either header.
    inflated = stream.decompress(data, MAX_UNPACKED_BYTES + 1)
    if len(inflated) > MAX_UNPACKED_BYTES:
        raise ValueError(f"the frame unpacks to more than {MAX_UNPACKED_BYTES:,} bytes")
    if not stream.eof or stream.unused_data:
        raise ValueError("the compressed data is cut short, or followed by more")
    return inflated


def loads_exact(text: str) -> Any:
    """Parse JSON, leaving each number as the text it was sent as. orjson would make floats of them."""
    if "\\u" in text:
        orjson.loads(text)  # Unlike json, it refuses half a surrogate pair, which could not be stored.
    return _numbers_as_text.decode(text)


def dumps(message: object) -> str:
    """Compact JSON."""
    return orjson.dumps(message).decode()


def millis(value: int | str) -> int:
    """Whole milliseconds, as nanoseconds."""
    return int(value) * MILLISECOND


def seconds(value: int | str) -> int:
    """Whole seconds, as nanoseconds."""
    return int(value) * SECOND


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
    """The smallest step of a number with so many decimals: 2 gives 0.01."""
    return "1" if int(decimals) == 0 else f"0.{'1'.rjust(int(decimals), '0')}"


def statistic(value: str | float | None) -> float | None:
    """A figure that nobody trades at, such as a day's volume. Empty text gives None."""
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


def follow_best_stream(memory: dict[str, Any], rank: int, message: BookMessage) -> list[Event]:
    """Pass on only the stream of the highest rank that has sent a snapshot.

    Another tool's recording may mix several book streams of a market. Each has numbers and a depth of its
    own, so one book cannot be built from two.
    """
    key, now = f"stream {message.symbol}", message.ts_event or 0
    followed = memory.get(key)
    if followed is not None and followed["rank"] == rank:
        followed["heard"] = now
        return [message]
    if not isinstance(message, BookSnapshot):
        return [] if followed else [message]
    if (
        followed
        and followed["rank"] > rank
        and not followed["left"]
        and now - followed["heard"] < _STREAM_ENDED_AFTER
    ):
        return []
    memory[key] = {"rank": rank, "heard": now, "left": False}
    return [Fault(message.symbol, message.ts_event, Reason.UNSUBSCRIBED), message] if followed else [message]


def note_stream_request(memory: dict[str, Any], streams: Iterable[tuple[str, int]], subscribe: bool) -> None:
    """Once we have left a stream, one of lower rank may take over. `streams` are symbols and ranks."""
    for symbol, rank in streams:
        followed = memory.get(f"stream {symbol}")
        if followed is not None and followed["rank"] == rank:
            followed["left"] = not subscribe
