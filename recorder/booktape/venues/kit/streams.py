"""A market has one book, but another tool's recording may mix several of its book streams."""

from collections.abc import Iterable
from typing import Any

from booktape_book.events import BookMessage, BookSnapshot, Event, Fault, Reason

_ENDED_AFTER = 60 * 10**9


def follow_best(memory: dict[str, Any], rank: int, message: BookMessage) -> list[Event]:
    """Pass on only the stream of the highest rank that has sent a snapshot.

    Each stream has numbers and a depth of its own, so one book cannot be built from two.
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
        and now - followed["heard"] < _ENDED_AFTER
    ):
        return []
    memory[key] = {"rank": rank, "heard": now, "left": False}
    return [Fault(message.symbol, message.ts_event, Reason.UNSUBSCRIBED), message] if followed else [message]


def note_request(memory: dict[str, Any], streams: Iterable[tuple[str, int]], subscribe: bool) -> None:
    """Once we have left a stream, one of lower rank may take over. `streams` are symbols and ranks."""
    for symbol, rank in streams:
        followed = memory.get(f"stream {symbol}")
        if followed is not None and followed["rank"] == rank:
            followed["left"] = not subscribe
