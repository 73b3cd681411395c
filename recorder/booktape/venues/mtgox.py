"""Mt.Gox, closed since 2014: plain websocket or Socket.IO 0.9, with no sequence numbers.

Specification: https://en.bitcoin.it/wiki/MtGox/API/Streaming
"""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, ClassVar
from urllib.parse import urlsplit

from orjson import loads

from booktape.venues.kit import (
    CROSS_CHECK,
    Acknowledged,
    BookDiff,
    BookSnapshot,
    ConnectionFault,
    Context,
    Decoded,
    Limits,
    Message,
    Quote,
    Reason,
    Refused,
    Reply,
    Request,
    Role,
    Selection,
    Ticker,
    Topic,
    Trade,
    Venue,
    dumps,
)

_SOCKET_IO_PREFIX = "4::/mtgox:"
# Disconnect, connect, heartbeat, and nothing.
_SOCKET_IO_CONTROL: dict[str, Decoded] = {
    "0": [ConnectionFault(Reason.DISCONNECT)],
    "1": [],
    "2": [Reply("2::")],
    "8": [],
}
_AMOUNT_DIGITS = 8
_CHANNEL_TYPES = {"book": "depth", "trades": "trades", "ticker": "ticker", "quotes": "ticker"}
_CHANNEL_IDS = {
    "depth": "24e67e0d-1cad-4cc0-9e7a-f8523ef460fe",
    "trades": "dbf1dee9-4f2e-4a08-8cb7-748919a71b21",
    "ticker": "d5f06780-30a8-4a48-a2f8-7ed181b4a13f",
}


def _scaled(value: str | int, digits: int) -> str:
    """Only the `_int` fields are exact."""
    return format(Decimal(f"{int(value)}e-{digits}"), "f")


def _price(value: str | int, currency: str) -> str:
    return _scaled(value, 3 if currency in ("JPY", "SEK") else 5)


def _diff(d: Any) -> BookDiff:
    price, total = _price(d["price_int"], d["currency"]), int(d["total_volume_int"])
    level = [(price, _scaled(total, _AMOUNT_DIGITS))]
    bids, asks = {"bid": (level, []), "ask": ([], level)}[d["type_str"]]
    before, micros = _scaled(total - int(d["volume_int"]), _AMOUNT_DIGITS), int(d["now"])
    # The venue's clock stands in for a sequence number, but only to place a diff against the snapshot.
    symbol = d["item"] + d["currency"]
    return BookDiff(symbol, micros * 1000, bids, asks, None, micros, checks=CROSS_CHECK, size_before=before)


def _trade(d: Any) -> Trade:
    currency, number = d["price_currency"], int(d["tid"])
    # Ids are microseconds since the epoch, except the earliest, which are a counter.
    ts_event = number * 1000 if number > 10**15 else int(d["date"]) * 10**9
    return Trade(
        d["item"] + currency,
        ts_event,
        str(number),
        "buy" if d["trade_type"] == "bid" else "sell" if d["trade_type"] == "ask" else None,
        _price(d["price_int"], currency),
        _scaled(d["amount_int"], _AMOUNT_DIGITS),
        # The copy of a cross-currency trade that is broadcast in the other currency must not count twice.
        "off-book" if d.get("primary") == "N" else "ordinary",
    )


def _ticker(d: Any) -> Decoded:
    currency = d["last"]["currency"]
    symbol, ts_event = d["vol"]["currency"] + currency, int(d["now"]) * 1000 if "now" in d else None
    price = {
        key: _price(d[key]["value_int"], currency) for key in ("last", "buy", "sell", "high", "low", "vwap")
    }
    high, low, vwap = (float(price[key]) for key in ("high", "low", "vwap"))
    volume = float(_scaled(d["vol"]["value_int"], _AMOUNT_DIGITS))
    return (
        Ticker(symbol, ts_event, price["last"], high_24h=high, low_24h=low, vwap_24h=vwap, volume_24h=volume),
        Quote(symbol, ts_event, price["buy"], None, price["sell"], None),
    )


def _snapshot(symbol: str, d: Any) -> BookSnapshot:
    bids, asks = (
        [(_price(x["price_int"], symbol[3:]), _scaled(x["amount_int"], _AMOUNT_DIGITS)) for x in d[side]]
        for side in ("bids", "asks")
    )
    # Early replies have no `now`; their newest level dates them.
    now = int(d["now"]) if "now" in d else max(int(x["stamp"]) for x in (*d["bids"], *d["asks"]))
    fresh = int(d.get("cached", now)) - now < 1_000_000
    # The smaller of the venue's two depth replies holds only a band of prices.
    lowest, highest = (
        _price(d[edge]["value_int"], symbol[3:]) if edge in d else None
        for edge in ("filter_min_price", "filter_max_price")
    )
    return BookSnapshot(
        symbol,
        now * 1000,
        bids,
        asks,
        None,
        now,
        checks=CROSS_CHECK,
        role=Role.FETCHED,
        known=(lowest, highest),
        fresh=fresh,
    )


class MtGox(Venue):
    id = "mtgox"
    base_sizes = True
    ws_url = "wss://websocket.mtgox.com/mtgox"
    rest_url = "https://data.mtgox.com"
    limits = Limits(rest_weight=5, rest_window=3600, snapshot_age=35)
    channels = ("book", "trades", "ticker", "quotes")
    options: ClassVar = {"transport": ("websocket", "socket.io")}
    dated_logs = True
    answers = "request"
    symbol_pattern = re.compile(r'"channel_name":\s*"depth\.(\w+)"')
    channel_marks: ClassVar = {"depth": "book", '"tid"': "trades", '"ticker"': "ticker"}
    shared_frames: ClassVar = {"ticker": ("quotes",)}

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        # A connection carries one currency, so the route holds the symbol.
        route = f"{selection.options['transport']} {symbol}"
        return [Topic(_CHANNEL_TYPES[channel], channel, symbol, route) for channel in selection.channels]

    def handshake_url(self, base: str, topics: Sequence[Topic]) -> str | None:
        transport, symbol = topics[0].route.split(" ", 1)
        if transport != "socket.io":
            return None
        return f"{_origin(base).replace('ws', 'http', 1)}/socket.io/1?Currency={symbol[3:]}"

    def url(self, base: str, topics: Sequence[Topic]) -> str:
        return f"{base}{'&' if '?' in base else '?'}Currency={topics[0].route.split(' ', 1)[1][3:]}"

    def after_handshake(self, base: str, topics: Sequence[Topic], reply: str) -> tuple[str, Sequence[str]]:
        session = reply.partition(":")[0].strip()
        return self.url(f"{_origin(base)}/socket.io/1/websocket/{session}", topics), ["1::/mtgox"]

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        for topic in topics:
            joining = {"op": "mtgox.subscribe", "type": topic.name}
            text = dumps(joining if subscribe else {"op": "unsubscribe", "channel": _CHANNEL_IDS[topic.name]})
            yield _SOCKET_IO_PREFIX + text if topic.route.startswith("socket.io") else text

    def snapshot_request(self, symbol: str, selection: Selection) -> Request:
        return Request(f"/api/2/{symbol}/money/depth/full")

    def decode(self, text: str, context: Context) -> Decoded:
        if text[:1].isdigit():  # Socket.IO: type, id, endpoint, data.
            kind, _, _, text = (*text.split(":", 3), "", "", "")[:4]
            if kind == "7":
                return (Refused(text),)
            if kind not in ("3", "4"):
                return _SOCKET_IO_CONTROL[kind]
        frame = loads(text)
        match frame["op"], frame.get("private"):
            case "private", "depth":
                return (_diff(frame["depth"]),)
            case "private", "trade":
                return (_trade(frame["trade"]),)
            case "private", "ticker":
                return _ticker(frame["ticker"])
            case "subscribe" | "unsubscribe", _:
                return (Acknowledged(),)
            case "remark", _ if not frame.get("success"):
                return (Refused(str(frame.get("message"))),)
        return (Message(None, frame.get("private") or frame["op"]),)

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        reply, pair = loads(text), re.search(r"/([A-Z]{6})/", urlsplit(url).path)
        if isinstance(reply, dict) and reply.get("result") == "error":
            raise ValueError(str(reply.get("error")))
        data: Any = reply.get("data", reply.get("return", reply)) if isinstance(reply, dict) else reply
        if isinstance(data, list):
            return list(map(_trade, data))
        if "asks" in data:
            return (_snapshot(pair[1] if pair else "BTCUSD", data),)
        return _ticker(data)


def _origin(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc}"
