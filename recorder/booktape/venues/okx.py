"""OKX v5: each book message names the one before it. Until June 2026 it also carried a checksum.

Specification: https://www.okx.com/docs-v5/en/#order-book-trading-market-data-ws-order-book-channel
"""

import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from itertools import chain, zip_longest
from typing import Any, ClassVar, NamedTuple
from urllib.parse import parse_qsl, urlencode, urlsplit
from zlib import crc32

from orjson import loads

from booktape.venues.kit import (
    MILLISECOND,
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
    HistoryPage,
    HistoryQuery,
    Instrument,
    Limits,
    Liquidation,
    Message,
    OpenInterest,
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
    page_back,
    period_length,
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


class _Series(NamedTuple):
    """An endpoint of the history. Each is paged from the newest row back."""

    path: str
    rows: int
    weight: int
    """2 where OKX allows half as many requests as `limits` says."""
    shortfall: str
    reach: str | None = None
    """It has nothing older than this."""
    cursor: str = "after"
    """The parameter that asks for rows before a time."""


_THREE_MONTHS = "OKX's REST has none that old, and keeps only the last 3 months"
_HISTORY = {
    "trades": _Series("market/history-trades", 100, 1, _THREE_MONTHS, "3M"),
    "candles": _Series("market/history-candles", 300, 1, "OKX's REST has no candles that old"),
    "funding": _Series("public/funding-rate-history", 400, 2, _THREE_MONTHS, "3M"),
    "open_interest": _Series(
        "rubik/stat/contracts/open-interest-history",
        100,
        2,
        "OKX's REST has none that old, and keeps only the last 5 days",
        "5d",
        cursor="end",
    ),
}


def _is_derivative(symbol: str) -> bool:
    return symbol.count("-") > 1


def _pays_funding(symbol: str) -> bool:
    return symbol.endswith("-SWAP") or "XPERP" in symbol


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


def _data(text: str) -> Any:
    reply = loads(text)
    if reply["code"] != "0":  # Errors also come under HTTP 200.
        raise ValueError(f"{reply.get('msg')} ({reply['code']})")
    return reply["data"]


def _past_event(query: HistoryQuery, d: Any) -> Event:
    if query.channel == "candles":
        return _candle(query.symbol, query.series, d)
    if query.channel == "funding":
        # `fundingRate` is the forecast.
        ts = millis(d["fundingTime"])
        return Funding(query.symbol, ts, "settled", statistic(d["realizedRate"]), ts)
    ts, contracts, _, dollars, *_ = d
    value = statistic(dollars) if query.symbol.split("-")[1] == "USD" else None
    return OpenInterest(query.symbol, millis(ts), statistic(contracts), value)


def _history_request(query: HistoryQuery, **asked: object) -> Request:
    series = _HISTORY[query.channel]
    parameters = urlencode({"instId": query.symbol, **asked, "limit": series.rows})
    return Request(f"/api/v5/{series.path}?{parameters}", series.weight)


def _trades_page(query: HistoryQuery, rows: Any, is_first: bool) -> HistoryPage:
    """Only the first page is asked for by time, since a page can end inside a millisecond."""
    if not rows:
        return HistoryPage((), (query.end, query.end), None, _THREE_MONTHS)
    rows = sorted(rows, key=lambda d: int(d["tradeId"]))
    number, oldest, after = int(rows[0]["tradeId"]), millis(rows[0]["ts"]), query.after
    # These fills replace the recorded aggregates, so they must not stop short of them.
    newest = int(rows[-1]["tradeId"])
    if is_first and after and (after.ts_event or 0) < query.end and newest < (after.number or 0):
        raise ValueError(f"OKX's REST does not have the recorded trade {after.trade_id} yet")
    trades = [trade for d in rows for trade in _trade(query.symbol, d)]
    if oldest < query.start or number == 1:
        return HistoryPage(trades, (query.start, query.end))
    older = _history_request(query, type=1, after=number)
    return HistoryPage(trades, (oldest + MILLISECOND, query.end), older)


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
    history: ClassVar = {
        "trades": ("ordinary",),
        "candles": candle_periods,
        "funding": ("settled",),
        "open_interest": ("5m",),
    }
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
        derivative, swap = _is_derivative(symbol), symbol.endswith("-SWAP")
        names = {
            "book": ["books5" if selection.depth == 5 else "books"],
            "trades": [selection.options["trade_source"]],
            "quotes": ["bbo-tbt"],
            "ticker": ["tickers", "mark-price", "open-interest"] if derivative else ["tickers"],
            "candles": [f"candle{_BARS[period]}" for period in selection.candles],
            "funding": ["funding-rate"] if _pays_funding(symbol) else [],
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
        return read_listing(_data(text), _instrument)

    def history_request(self, query: HistoryQuery) -> Request | str:
        series = _HISTORY[query.channel]
        if query.channel == "funding" and not _pays_funding(query.symbol):
            return "only a perpetual pays funding"
        if query.channel == "open_interest" and not _is_derivative(query.symbol):
            return "a spot market has no open interest"
        if series.reach and query.end <= query.now - period_length(series.reach):
            return series.shortfall
        asked: dict[str, object] = {series.cursor: -(-query.end // MILLISECOND)}
        if query.channel == "trades":
            asked["type"] = 2  # By time.
        elif query.channel != "funding":
            asked["bar" if query.channel == "candles" else "period"] = _BARS[query.series]
        return _history_request(query, **asked)

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        series, asked = _HISTORY[query.channel], dict(parse_qsl(urlsplit(request.path).query))
        if query.channel == "trades":
            return _trades_page(query, _data(text), is_first=asked["type"] == "2")
        events = [_past_event(query, d) for d in _data(text)]
        return page_back(query, millis(asked[series.cursor]), events, self.history_request, series.shortfall)
