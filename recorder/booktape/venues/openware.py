"""Openware's Open Finance Protocol, in which every frame is an array: the draft and its later revisions."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

from booktape.venues.kit.increments import increment, note_snapshot, read_levels
from booktape.venues.kit.signals import Acknowledged, Refused
from booktape.venues.kit.venue import Context, Decoded, Selection, Topic, Venue
from booktape.venues.kit.wire import dumps, loads_exact, seconds, statistic
from booktape_book.channels import Candle, Ticker, Trade
from booktape_book.events import BookSnapshot, Message

PERIODS = ("1m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "12h", "1d", "3d", "1w")
_REQUEST, _RESPONSE, _PUBLIC, _PRIVATE = "1", "2", "3", "4"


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
