"""Openware's Open Finance Protocol, in which every frame is an array: the draft and its later revisions.

Specification: https://github.com/openware/open-finance-protocol
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar
from zlib import crc32

from booktape.venues.kit import (
    Acknowledged,
    BookDiff,
    BookSnapshot,
    Candle,
    Context,
    Decoded,
    Event,
    Fault,
    Levels,
    Message,
    Reason,
    Refused,
    Selection,
    Ticker,
    Topic,
    Trade,
    Venue,
    dumps,
    loads_exact,
    seconds,
    statistic,
)

PERIODS = ("1m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "12h", "1d", "3d", "1w")
_REQUEST, _RESPONSE, _PUBLIC, _PRIVATE = "1", "2", "3", "4"
_REMEMBERED_INCREMENTS = 16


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
    seen["last"], seen["recent"] = number, [*seen["recent"][1 - _REMEMBERED_INCREMENTS :], fingerprint]
    return [Fault(symbol, None, Reason.SEQUENCE_RESET) if restarted else diff]


def read_candle(symbol: str, period: str, row: Any) -> Candle:
    opened, first, high, low, last, *rest = row
    return Candle(
        symbol, None, period, seconds(opened), first, high, low, last, statistic(rest[0] if rest else None)
    )


def _ticker(row: Any) -> Ticker:
    # The time in it is the start of the period, not that of the ticker.
    symbol, _, *figures = row
    if len(figures) >= 8:  # The last revision reorders the fields, and adds two.
        low, high, first, last, quote_volume, volume, vwap = figures[:7]
    else:
        first, high, low, last, volume, vwap, quote_volume = [*figures, None, None, None][:7]
    return Ticker(
        symbol,
        None,
        last=last,
        open_24h=statistic(first),
        high_24h=statistic(high),
        low_24h=statistic(low),
        vwap_24h=statistic(vwap),
        volume_24h=statistic(volume),
        quote_volume_24h=statistic(quote_volume),
    )


def _trade(row: Any) -> Trade:
    symbol, trade_id, price, size, traded, side = row[:6]
    return Trade(symbol, seconds(traded), trade_id, side, price, size)


def _note_books(arguments: Any, memory: dict[str, Any]) -> None:
    """Never forgets one, since its frames may still be on their way."""
    scope, streams = arguments
    if scope == "public":
        books = {name.removesuffix(".orderbook") for name in streams if name.endswith(".orderbook")}
        memory["books"] = sorted(books.union(memory.get("books", ())))


def _only_book(memory: dict[str, Any]) -> str:
    books: list[str] = memory.get("books", [])
    if len(books) != 1:
        raise ValueError(f"it names no market, and the connection has subscribed to {len(books)} books")
    return books[0]


def _event(name: str, body: Any, memory: dict[str, Any]) -> Decoded:
    match name.split("."):
        case [*market, "obInc" | "obi"]:
            number, side, levels = body
            bids, asks = {"bids": (levels, ()), "asks": ((), levels)}[side]
            return increment(memory, ".".join(market) or _only_book(memory), int(number), bids, asks)
        case [*market, "obSnap" | "obs"]:
            symbol, number = ".".join(market) or _only_book(memory), int(body[0])
            note_snapshot(memory, symbol, number)
            return (BookSnapshot(symbol, None, read_levels(body[2]), read_levels(body[1]), number, number),)
        case ["trade"]:
            return (_trade(body),)
        case ["tickers" | "tikers"]:
            return list(map(_ticker, body))
        case ["kline"]:
            return (read_candle(body[0], body[1], body[2:]),)
        case ["kline", period, symbol]:
            return (read_candle(symbol, period, body),)
        case [symbol, stream] if stream.startswith("kline-"):
            return (read_candle(symbol, stream.removeprefix("kline-"), body),)
    return (Message(None, name, "unrecognised"),)


class Openware(Venue):
    id = "openware"
    ws_url = ""
    rest_url = ""
    channels = ("book", "trades", "ticker", "candles")
    candle_periods = PERIODS
    options: ClassVar = {"revision": ("draft", "later")}
    answers = "request"
    symbol_pattern = re.compile(r'"([^".]+)\.ob[si]"')
    channel_marks: ClassVar = {
        **dict.fromkeys(('obs"', 'obi"', "obSnap", "obInc"), "book"),
        '"trade"': "trades",
        'kers"': "ticker",
        "kline": "candles",
    }

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        # The draft's book frames name no market, so each book needs a connection of its own.
        route = symbol if selection.options["revision"] == "draft" and "book" in selection.channels else ""
        streams = {
            "book": ["orderbook"],
            "trades": ["trades"],
            "candles": [f"kline-{period}" for period in selection.candles],
            "ticker": [],
        }
        for channel in selection.channels:
            yield from (Topic(f"{symbol}.{stream}", channel, symbol, route) for stream in streams[channel])
        if "ticker" in selection.channels:
            yield Topic("tickers", "ticker", None)

    def url(self, base: str, topics: Sequence[Topic]) -> str:
        return base

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        method = "subscribe" if subscribe else "unsubscribe"
        return [dumps([int(_REQUEST), 1, method, ["public", [topic.name for topic in topics]]])]

    def spell(self, typed: str) -> str:
        return typed.lower()

    def note_sent(self, text: str, context: Context) -> None:
        _, _, method, arguments = loads_exact(text)
        if method == "subscribe":
            _note_books(arguments, context.memory)

    def decode(self, text: str, context: Context) -> Decoded:
        kind, *rest = loads_exact(text)
        if kind == _PUBLIC:
            return _event(rest[0], rest[1], context.memory)
        if kind == _PRIVATE:
            return (Message(None, rest[0]),)
        if kind != _RESPONSE:
            raise ValueError(f"the type {kind!r:.40} is unknown")
        _, method, arguments = rest
        if not method.startswith(("subscribe", "unsubscribe")):
            return (Refused(f"{method}: {dumps(arguments)}"),)
        _note_books(arguments, context.memory)
        return (Acknowledged(),)
