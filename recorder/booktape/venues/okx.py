"""OKX v5: each book message names the one before it. Until June 2026 it also carried a checksum.

Specification: https://www.okx.com/docs-v5/en/#order-book-trading-market-data-ws-order-book-channel
"""

import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from itertools import chain, zip_longest
from typing import Any, ClassVar
from urllib.parse import urlsplit
from zlib import crc32

from orjson import loads

from booktape.venues.kit import (
    Acknowledged,
    BookDiff,
    BookMessage,
    BookSnapshot,
    Candle,
    Closing,
    Context,
    Decoded,
    Event,
    Funding,
    Instrument,
    Limits,
    Liquidation,
    Message,
    OrderBook,
    Quote,
    Refused,
    Request,
    Role,
    Selection,
    Ticker,
    Topic,
    Trade,
    Venue,
    dumps,
    follow_best_stream,
    millis,
    note_stream_request,
    read_listing,
    statistic,
)

# From the least to the most telling. The last two need a VIP login, so they come only by import.
_WINDOWS = {"books5": 5, "books50-l2-tbt": 50, "books": 400, "books-l2-tbt": 400}
_RANKS = {name: rank for rank, name in enumerate(_WINDOWS)}
# Without "utc", the longer candles follow Hong Kong time.
_BARS = {
    **{period: period for period in ("1m", "3m", "5m", "15m", "30m")},
    **{period: period.upper() for period in ("1h", "2h", "4h")},
    **{period: f"{period.upper()}utc" for period in ("6h", "12h", "1d", "1w", "1M", "3M")},
}
_PERIODS = {bar.removesuffix("utc"): period for period, bar in _BARS.items()}
_CHECKSUM_DEPTH = 25
_FUNDING_CADENCE = 90
"""It comes every 30 to 90 seconds."""
_TOO_FAST, _MAINTENANCE = "60014", "64008"


def _book(name: str, frame: Any) -> BookMessage:
    [d] = frame["data"]
    symbol, ts_event = frame["arg"]["instId"], millis(d["ts"])
    bids, asks = [level[:2] for level in d["bids"]], [level[:2] for level in d["asks"]]
    seq, checksum = int(d["seqId"]) if "seqId" in d else None, int(d.get("checksum") or 0) or None
    if name != "books5" and not {"snapshot": True, "update": False}[frame["action"]]:
        previous = None if seq is None else int(d["prevSeqId"])
        return BookDiff(symbol, ts_event, bids, asks, seq, seq, checksum, previous=previous)
    role = Role.SAMPLE if name == "books5" else Role.OPENS
    return BookSnapshot(symbol, ts_event, bids, asks, seq, seq, checksum, role=role, window=_WINDOWS[name])


def _trade(symbol: str, d: Any) -> Iterable[Event]:
    # With a count, it merges the fills of one order at one price, and has the last one's id.
    yield Trade(
        d["instId"],
        millis(d["ts"]),
        d["tradeId"],
        d["side"],
        d["px"],
        d["sz"],
        "aggregate" if "count" in d else "ordinary",
        int(d["tradeId"]),
        int(d.get("count", 1)),
    )


def _quote(symbol: str, d: Any) -> Iterable[Event]:
    bid, ask = (d[side][0] if d[side] else (None, None) for side in ("bids", "asks"))
    yield Quote(symbol, millis(d["ts"]), bid[0], bid[1], ask[0], ask[1], d.get("seqId"))


def _ticker(symbol: str, d: Any) -> Iterable[Event]:
    """Also reads `mark-price` and `open-interest`, which each fill one column."""
    yield Ticker(
        d["instId"],
        millis(d["ts"]),
        last=d.get("last") or None,
        last_size=d.get("lastSz") or None,
        open_24h=statistic(d.get("open24h")),
        high_24h=statistic(d.get("high24h")),
        low_24h=statistic(d.get("low24h")),
        volume_24h=statistic(d.get("vol24h")),
        # For a derivative this field counts the base currency.
        quote_volume_24h=statistic(d.get("volCcy24h")) if d["instType"] == "SPOT" else None,
        mark_price=statistic(d.get("markPx")),
        open_interest=statistic(d.get("oi")),
    )


def _funding(symbol: str, d: Any) -> Iterable[Event]:
    symbol, ts_event = d["instId"], millis(d["ts"]) if "ts" in d else None
    if d.get("settState") == "settled" and d.get("prevFundingTime"):
        yield Funding(
            symbol, ts_event, "settled", statistic(d["settFundingRate"]), millis(d["prevFundingTime"])
        )
    yield Funding(symbol, ts_event, "estimate", statistic(d.get("fundingRate")), millis(d["fundingTime"]))


def _liquidations(symbol: str, d: Any) -> Iterable[Event]:
    for order in d["details"]:
        yield Liquidation(
            d["instId"], millis(order["ts"]), "order", order["side"], order["bkPx"], order["sz"]
        )


def _candle(symbol: str, period: str, row: Any) -> Candle:
    opened, first, high, low, last, volume, *rest = row
    # Older rows end with one more volume, in a currency that depends on the kind of market.
    quote_volume, closed = (statistic(rest[1]), rest[2] == "1") if len(rest) >= 3 else (None, False)
    volumes = statistic(volume), quote_volume
    return Candle(symbol, None, period, millis(opened), first, high, low, last, *volumes, closed=closed)


def _instrument(d: Any) -> Instrument:
    symbol, spot = d["instId"], d["instType"] == "SPOT"
    base, _, quote = (d.get("uly") or "").partition("-")
    size = f"{Decimal(d['ctVal']) * Decimal(d.get('ctMult') or 1):f}" if d.get("ctVal") else None
    kinds = {"SWAP": "perpetual", "FUTURES": "future"}
    return Instrument(
        symbol,
        None,
        type=kinds.get(d["instType"], d["instType"].lower()),
        status="trading" if d["state"] == "live" else d["state"],
        base=d.get("baseCcy") or base or None,
        quote=d.get("quoteCcy") or quote or None,
        settle=d.get("settleCcy") or None,
        tick_size=d.get("tickSz") or None,
        size_step=d.get("lotSz") or None,
        min_size=d.get("minSz") or None,
        contract_size="1" if spot else size,
        contract_unit=d.get("baseCcy" if spot else "ctValCcy") or None,
        ts_listed=millis(d["listTime"]) if d.get("listTime") else None,
        ts_expiry=millis(d["expTime"]) if d.get("expTime") else None,
    )


def _answer(frame: Any) -> Decoded:
    event, code = frame["event"], frame.get("code")
    if event == "error":
        return (Refused(f"{frame.get('msg')} ({code})", retry=code == _TOO_FAST),)
    if event in ("subscribe", "unsubscribe"):
        return (Acknowledged(),)
    return (Message(None, event), Closing()) if code == _MAINTENANCE else (Message(None, event),)


_READERS: dict[str, Callable[[str, Any], Iterable[Event]]] = {
    "trades": _trade,
    "trades-all": _trade,
    "bbo-tbt": _quote,
    "tickers": _ticker,
    "mark-price": _ticker,
    "open-interest": _ticker,
    "funding-rate": _funding,
    "liquidation-orders": _liquidations,
}


class Okx(Venue):
    id = "okx"
    tardis_ids = ("okex", "okex-swap", "okex-futures", "okex-options")
    ws_url = "wss://ws.okx.com/ws/v5"
    rest_url = "https://www.okx.com"
    # OKX advises fewer than 30 deep books on a connection.
    limits = Limits(
        connect_interval=0.4,
        books_per_connection=29,
        topics_per_request=200,
        requests_per_hour=480,
        rest_weight=20,
        rest_window=2,
        ban_replies={r'"code":\s*"50011"': 60},
    )
    channels = ("book", "trades", "quotes", "ticker", "candles", "funding", "liquidations")
    candle_periods = tuple(_BARS)
    depths = (5, 400)
    options: ClassVar = {"trade_source": ("trades", "trades-all")}
    statuses: ClassVar = {"post_only": "open", "settling": "final", "expired": "final"}
    ping = "ping"
    answers = "topic"
    repeats_subscription = True
    symbol_pattern = re.compile(r'"instId":\s*"([^"]+)"')
    channel_marks: ClassVar = {
        '"books': "book",
        '"trades': "trades",
        '"bbo-tbt"': "quotes",
        'tickers"': "ticker",
        '"mark-price"': "ticker",
        '"open-interest"': "ticker",
        '"candle': "candles",
        '"funding-rate"': "funding",
        '"liquidation-orders"': "liquidations",
    }

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        derivative, swap = symbol.count("-") > 1, symbol.endswith("-SWAP")
        names = {
            "book": ["books5" if selection.depth == 5 else "books"],
            "trades": [selection.options["trade_source"]],
            "quotes": ["bbo-tbt"],
            "ticker": ["tickers", "mark-price", "open-interest"] if derivative else ["tickers"],
            "candles": [f"candle{_BARS[period]}" for period in selection.candles],
            "funding": ["funding-rate"] if swap or "XPERP" in symbol else [],
            "liquidations": [],
        }
        for channel in selection.channels:
            for name in names[channel]:
                route = "/business" if name.startswith(("candle", "trades-all")) else "/public"
                yield Topic(name, channel, symbol, route, _FUNDING_CADENCE if channel == "funding" else None)
        if derivative and "liquidations" in selection.channels:
            yield Topic(
                f"liquidation-orders {'SWAP' if swap else 'FUTURES'}", "liquidations", None, "/public"
            )

    def url(self, base: str, topics: Sequence[Topic]) -> str:
        return super().url(re.sub(r"/(public|business)/?$", "", base), topics)

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        args = [
            {"channel": topic.name, "instId": topic.symbol}
            if topic.symbol
            else dict(zip(("channel", "instType"), topic.name.split(), strict=True))
            for topic in topics
        ]
        return [dumps({"op": "subscribe" if subscribe else "unsubscribe", "args": args})]

    def listing(self) -> Sequence[Request]:
        return [
            Request(f"/api/v5/public/instruments?instType={kind}") for kind in ("SPOT", "SWAP", "FUTURES")
        ]

    def checksum(self, book: OrderBook, instrument: Instrument | None) -> int:
        pairs = zip_longest(book.bids.top(_CHECKSUM_DEPTH), book.asks.top(_CHECKSUM_DEPTH), fillvalue=())
        unsigned = crc32(":".join(chain.from_iterable(chain.from_iterable(pairs))).encode())
        return unsigned - 2**32 if unsigned >= 2**31 else unsigned

    def note_sent(self, text: str, context: Context) -> None:
        request = {} if text == self.ping else loads(text)
        books = (
            (a["instId"], _RANKS[a["channel"]]) for a in request.get("args", ()) if a.get("channel") in _RANKS
        )
        note_stream_request(context.memory, books, request.get("op") == "subscribe")

    def decode(self, text: str, context: Context) -> Decoded:
        if text == "pong":
            return ()
        frame = loads(text)
        if "event" in frame:
            return _answer(frame)
        name, symbol = frame["arg"]["channel"], frame["arg"].get("instId", "")
        if name in _WINDOWS:
            return follow_best_stream(context.memory, _RANKS[name], _book(name, frame))
        if reader := _READERS.get(name):
            return [event for d in frame["data"] for event in reader(symbol, d)]
        if name.startswith("candle"):
            bar = name.removeprefix("candle").removesuffix("utc")
            return [_candle(symbol, _PERIODS.get(bar, bar.lower()), row) for row in frame["data"]]
        # An index has the name of a spot market, but is none.
        if name == "index-tickers":
            return (Message(None, name),)
        if "prevSeqId" in text and not name.startswith("books"):
            raise ValueError(f"it looks like a book message, but the channel {name!r} is unknown")
        return (Message(None, name, "unrecognised"),)

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        if not urlsplit(url).path.endswith("/instruments"):
            return super().decode_reply(url, text, context)
        reply = loads(text)
        if reply["code"] != "0":  # Errors also come under HTTP 200.
            raise ValueError(f"{reply.get('msg')} ({reply['code']})")
        return read_listing(reply["data"], _instrument)
