"""Openware's two dialects number their book increments alike, and give them no time."""

from typing import Any
from zlib import crc32

from booktape_book.events import BookDiff, Event, Fault, Reason
from booktape_book.numbers import Levels

_REMEMBERED = 16


def read_levels(levels: Any) -> Levels:
    """One bare pair or a list of them. An empty amount removes the level."""
    pairs = [levels] if levels and isinstance(levels[0], str) else levels or ()
    return [(price, "0" if amount == "" else amount) for price, amount in pairs]


def note_snapshot(memory: dict[str, Any], symbol: str, number: int | None) -> None:
    memory[f"increments {symbol}"] = {"last": number, "recent": []}


def increment(memory: dict[str, Any], symbol: str, number: int | None, bids: Any, asks: Any) -> list[Event]:
    """Tells a repeat from a restart of the engine, which counts from 1 again and sends no snapshot.

    Taken for repeats, the new numbers would catch up with the old and be applied to a book long gone.
    """
    previous = None if number is None else number - 1
    diff = BookDiff(symbol, None, read_levels(bids), read_levels(asks), number, number, previous=previous)
    seen = memory.get(f"increments {symbol}")
    if number is None or seen is None or seen["last"] is None:
        return [diff]
    fingerprint = crc32(repr((number, diff.bids, diff.asks)).encode())
    restarted = number <= seen["last"]
    if restarted and fingerprint in seen["recent"]:
        return []
    seen["last"], seen["recent"] = number, [*seen["recent"][1 - _REMEMBERED :], fingerprint]
    return [Fault(symbol, None, Reason.SEQUENCE_RESET) if restarted else diff]
