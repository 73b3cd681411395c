"""Onyx: over-the-counter oil prices behind a token, in JSON of version 1 or 2. There is no book.

Specification of version 1: https://github.com/Onyx-Capital-Technology/onyx-api-client
Version 2 follows the vendor's package `onyx-otc`.
"""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any, ClassVar
from urllib.parse import urlsplit

from orjson import loads

from booktape.venues.kit import (
    Acknowledged,
    Context,
    Credentials,
    Decoded,
    Event,
    LoggedIn,
    Message,
    Quote,
    Refused,
    Selection,
    Ticker,
    Topic,
    Venue,
    dumps,
    iso_time,
    loads_exact,
    millis,
    statistic,
)

_PRICE_CHANNELS = ("tickers", "order_book_top", "rfq")
_TEXT_CHANNELS = ("server_info", "dashboards", "product_risk")
_DELETE = "3"
_LEGS = {2: ("front", "back"), 3: ("front", "middle", "back")}


def _is_v2(ws_url: str) -> bool:
    return "v2" in urlsplit(ws_url).path.split("/")


def _rfq(stream: str, v2: bool) -> dict[str, Any]:
    """`stream` is CONTRACT@EXCHANGE or CONTRACT@EXCHANGE@SIZE. Hyphens join the legs of a contract."""
    contract, exchange, size = [*stream.split("@"), "1"][:3]
    if v2:
        return {"symbol": contract, "exchange": exchange, "size": size}
    legs = contract.split("-")
    symbol = dict(zip(_LEGS[len(legs)], legs, strict=True)) if len(legs) in _LEGS else contract
    # The venue, not we, refuses a size that is no number.
    return {"symbol": symbol, "exchange": exchange, "size": int(size) if size.isdecimal() else size}


def _market(d: Any) -> str:
    symbol = d["symbol"]
    contract = symbol if isinstance(symbol, str) else "-".join(symbol[leg] for leg in _LEGS[len(symbol)])
    # A firm quote for an exchange is not the indication of the same contract.
    return f"{contract}@{d['exchange']}" if "exchange" in d else contract


def _time(d: Any) -> int | None:
    if "timestamp_millis" in d:
        return millis(d["timestamp_millis"])
    text = d.get("timestamp")
    return None if text is None else int(text) if text.isdecimal() else iso_time(text)


def _prices(d: Any, ts_frame: int | None) -> Iterable[Event]:
    symbol, ts_event = _market(d), _time(d) or ts_frame
    if d.get("mid") is not None:
        yield Ticker(symbol, ts_event, mid=statistic(d["mid"]))
    sides = [d.get("bid"), d.get("ask")]
    if "buy" in d or "sell" in d:
        # Whose buying `buy` means is unconfirmed, but the lower price can only be the bid.
        sides = [d.get("buy"), d.get("sell")]
        if not all(sides):
            raise ValueError("with one side only, it is unknown whether that is the bid or the ask")
        sides.sort(key=lambda side: Decimal(side["price"]))
    if any(sides):
        bid, ask = ((side["price"], side["amount"]) if side else (None, None) for side in sides)
        yield Quote(symbol, ts_event, *bid, *ask)


def _answer(frame: Any) -> Decoded:
    method, message = frame["method"], frame.get("message")
    if frame.get("error") or method == "otcerror":
        code = str(frame.get("code", "")).lower()
        text = (message if isinstance(message, str) else dumps(message)) + (f" ({code})" if code else "")
        return (Refused(text, login="auth" in (method, frame.get("id")), retry=code == "too_many_requests"),)
    if method == "auth":
        return (LoggedIn(),)
    return (Acknowledged(),) if method in ("subscribe", "unsubscribe") else (Message(None, method),)


class Onyx(Venue):
    id = "onyx"
    ws_url = "wss://ws.onyxhub.co/stream/v2"
    rest_url = ""
    channels = ("ticker", "quotes")
    private_channels = (*channels, *_TEXT_CHANNELS)
    default_channels = channels
    credentials = ("key",)
    answers = "request"
    open_ended = True
    channel_marks: ClassVar = {name: name for name in _TEXT_CHANNELS}

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        """A symbol is a product, such as ebob; an RFQ stream; or PRODUCT:ACCOUNT for `product_risk`."""
        v2, (product, _, account) = _is_v2(selection.ws_url), symbol.partition(":")
        for channel in selection.channels:
            what: Any
            if channel in ("server_info", "dashboards"):
                what = {channel: {}} if v2 else channel
            elif "@" in symbol:
                if channel != "quotes":
                    continue
                what = {"rfq": _rfq(symbol, v2)}
            elif channel == "product_risk":
                what = {channel: {"product_symbol": product, **({"account_id": account} if account else {})}}
            else:
                what = {
                    "order_book_top" if v2 and channel == "quotes" else "tickers": {"products": [product]}
                }
            # No symbol, because the data comes under the names of contracts.
            yield Topic(dumps(what), channel, None)

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        method = "subscribe" if subscribe else "unsubscribe"
        return [
            dumps({"id": f"{method} {t.name}", "method": method, "channel": loads(t.name)}) for t in topics
        ]

    def login(self, credentials: Credentials, now: int) -> str:
        return dumps({"id": "auth", "method": "auth", "token": credentials.key})

    def stamp(self, text: str, ws_url: str, now: int) -> str:
        if not _is_v2(ws_url):
            return text
        return dumps({**loads(text), "timestamp": datetime.fromtimestamp(now / 1e9, UTC).isoformat()})

    def spell(self, typed: str) -> str:
        product, colon, account = typed.partition(":")
        return product.lower() + colon + account

    def decode(self, text: str, context: Context) -> Decoded:
        frame = loads_exact(text)
        if "method" in frame:
            return _answer(frame)
        channel, message = frame["channel"], frame["message"]
        if channel not in _PRICE_CHANNELS:
            return (Message(None, channel, "no-table" if channel in _TEXT_CHANNELS else "unrecognised"),)
        items = message if isinstance(message, list) else [message]
        if frame.get("message_type") == _DELETE:
            return [Quote(_market(d), _time(d), None, None, None, None) for d in items]
        return [event for d in items for event in _prices(d, _time(frame))]
