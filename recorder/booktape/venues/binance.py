"""Binance spot, USD-M and COIN-M futures: diffs on the socket, joined to a REST snapshot.

Specifications:
https://developers.binance.com/docs/binance-spot-api-docs/web-socket-streams
https://developers.binance.com/docs/derivatives/usds-margined-futures/websocket-market-streams/Diff-Book-Depth-Streams
https://developers.binance.com/docs/derivatives/coin-margined-futures/market-data/rest-api/Kline-Candlestick-Data
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar
from urllib.parse import parse_qs, parse_qsl, quote, urlencode, urlsplit

from msgspec import Struct, ValidationError, convert
from msgspec.json import Decoder
from orjson import loads

from booktape.venues.kit import (
    MILLISECOND,
    SECOND,
    Acknowledged,
    BookDiff,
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
    millis,
    period_length,
    read_listing,
    statistic,
)

T = TypeVar("T")

_PERIODS = ("1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "8h", "12h", "1d", "3d", "1w", "1M")
_OFF_BOOK = ("INSURANCE_FUND", "ADL", "NA")
_ZEROS = {f"{0:.{decimals}f}" for decimals in range(20)}
_MINUTE = 60 * SECOND
_NEVER_EXPIRES = 4133404800000  # The delivery date of perpetuals: 2100-12-25.
# The frames of @depth5, @depth10, @depth20 and @rpiDepth look like diffs, but are not this book's.
_is_diff_stream = re.compile(r"@depth(@|$)").search
# BTCBUSD_210129 would be a linear future, of BTC in BUSD.
_COIN_M_SYMBOL = r"(?!BTCBUSD_)\w+USD_(PERP|\d{6})"
is_coin_margined = re.compile(_COIN_M_SYMBOL).fullmatch
_COIN_M_FRAME = rf'"s":\s*"{_COIN_M_SYMBOL}"'
_FUTURES_FRAME = r'"pu":|"e":\s*"(markPriceUpdate|forceOrder)"|"e":\s*"bookTicker".*"T":'
_SPOT_FRAME = r'^(?!.*"pu":).*"depthUpdate".*"u":.*\}$|"m":\s*\w+,\s*"M":'
# 300 connection attempts in five minutes, and each connection is ended after a day.
_LIMITS = Limits(
    connect_interval=1.1,
    rest_window=60,
    used_weight_header="X-MBX-USED-WEIGHT-1M",
    lifetime=86_400,
    # 403 is the firewall's rate block, which usually lasts five minutes.
    ban_statuses={403: 300, 418: 120, 429: 60},
)


class _Diff(Struct, gc=False):
    e: Literal["depthUpdate"]
    E: int
    s: str
    U: int
    u: int
    b: list[tuple[str, str]]
    a: list[tuple[str, str]]
    pu: int | None = None


class _BookTicker(Struct, gc=False):
    s: str
    u: int
    b: str
    B: str
    a: str
    A: str
    E: int | None = None


class _Streamed(Struct, Generic[T], gc=False):
    stream: str
    data: T


# Diffs and quotes are most of the traffic, and decode in half the time without a dict in between.
_streamed_diff, _streamed_quote = Decoder(_Streamed[_Diff]).decode, Decoder(_Streamed[_BookTicker]).decode


def _diff(d: _Diff) -> BookDiff:
    # Futures name the previous diff. Spot numbers every change, so the link is the one before the first.
    return BookDiff(d.s, millis(d.E), d.b, d.a, d.u, d.u, previous=d.U - 1 if d.pu is None else d.pu)


def _quote(d: _BookTicker) -> Quote:
    quote = Quote(d.s, d.E and d.E * MILLISECOND, d.b, d.B, d.a, d.A, d.u, d.u)
    # An empty side is sent as zeros.
    if d.B in _ZEROS:
        quote.bid_price = quote.bid_size = None
    if d.A in _ZEROS:
        quote.ask_price = quote.ask_size = None
    return quote


def _trade(d: Any) -> Trade:
    aggregate = d["e"] == "aggTrade"
    number = int(d["a" if aggregate else "t"])
    return Trade(
        d["s"],
        millis(d["T"]),
        str(number),
        "sell" if d["m"] else "buy",  # m: the buyer was the maker.
        d["p"],
        d["q"],
        "aggregate" if aggregate else "off-book" if d.get("X") in _OFF_BOOK else "ordinary",
        number,
    )


def _ticker(d: Any) -> Ticker:
    return Ticker(
        d["s"],
        millis(d["E"]),
        last=d["c"],
        last_size=d.get("Q"),
        open_24h=statistic(d["o"]),
        high_24h=statistic(d["h"]),
        low_24h=statistic(d["l"]),
        vwap_24h=statistic(d.get("w")),
        volume_24h=statistic(d["v"]),
        quote_volume_24h=statistic(d["q"]),
    )


def _candle(d: Any) -> Candle:
    k = d["k"]
    prices = k["o"], k["h"], k["l"], k["c"]
    volumes = statistic(k["v"]), statistic(k.get("q"))
    return Candle(d["s"], millis(d["E"]), k["i"], millis(k["t"]), *prices, *volumes, k.get("n"), k["x"])


def _funding(d: Any) -> Funding:
    due = millis(d.get("T", 0)) or None  # Dated futures pay no funding.
    rate = statistic(d["r"]) if due else None
    return Funding(d["s"], millis(d["E"]), "estimate", rate, due, statistic(d["p"]), statistic(d.get("i")))


def _liquidation(d: Any) -> Liquidation:
    o = d["o"]
    return Liquidation(
        o["s"], millis(o["T"]), "order", o["S"].lower(), o["p"], o["q"], o["z"], statistic(o["ap"])
    )


def _instrument(d: Any) -> Instrument:
    filters = {entry["filterType"]: entry for entry in d.get("filters", ())}
    contract, delivery = d.get("contractType"), d.get("deliveryDate", _NEVER_EXPIRES)
    is_inverse = "contractSize" in d
    return Instrument(
        d["symbol"],
        None,
        type="spot" if contract is None else "perpetual" if "PERPETUAL" in contract else "future",
        status=d.get("contractStatus", d.get("status", "trading")).lower(),
        base=d.get("baseAsset"),
        quote=d.get("quoteAsset"),
        settle=d.get("marginAsset"),
        tick_size=filters.get("PRICE_FILTER", {}).get("tickSize"),
        size_step=filters.get("LOT_SIZE", {}).get("stepSize"),
        min_size=filters.get("LOT_SIZE", {}).get("minQty"),
        contract_size=str(d["contractSize"]) if is_inverse else "1",
        contract_unit=d.get("quoteAsset" if is_inverse else "baseAsset"),
        ts_listed=millis(d["onboardDate"]) if "onboardDate" in d else None,
        ts_expiry=None if delivery == _NEVER_EXPIRES else millis(delivery),
    )


_READERS: dict[str | None, Callable[[Any], Event]] = {
    "depthUpdate": lambda d: _diff(convert(d, _Diff)),
    "bookTicker": lambda d: _quote(convert(d, _BookTicker)),
    "trade": _trade,
    "aggTrade": _trade,
    "24hrTicker": _ticker,
    "kline": _candle,
    "markPriceUpdate": _funding,
    "forceOrder": _liquidation,
}


def _past_trade(symbol: str, d: Any) -> Trade:
    single = {
        "t": d.get("id"),
        "T": d.get("time"),
        "m": d.get("isBuyerMaker"),
        "p": d.get("price"),
        "q": d.get("qty"),
    }
    return _trade({"s": symbol, "e": "aggTrade", **d} if "a" in d else {"s": symbol, "e": "trade", **single})


def _past_event(query: HistoryQuery, d: Any) -> Event:
    symbol = query.symbol
    if query.channel == "candles":
        volumes = statistic(d[5]), statistic(d[7])
        return Candle(
            symbol, millis(d[0]), query.series, millis(d[0]), d[1], d[2], d[3], d[4], *volumes, d[8], True
        )
    if query.channel == "funding":
        ts = millis(d["fundingTime"])
        return Funding(symbol, ts, "settled", statistic(d["fundingRate"]), ts, statistic(d.get("markPrice")))
    if query.channel == "open_interest":
        figures = statistic(d["sumOpenInterest"]), statistic(d["sumOpenInterestValue"])
        return OpenInterest(symbol, millis(d["timestamp"]), *figures)
    return _past_trade(symbol, d)


class _Past(NamedTuple):
    """An endpoint that is paged from the oldest row on."""

    path: str
    weight: int
    rows: int = 1000
    window: int | None = None
    """The longest range that it answers whole."""
    reach: tuple[int, str] | None = None
    """How far back it goes, and that in words."""


class _Binance(Venue):
    past: ClassVar[Mapping[str, _Past]]
    """By channel. That of `trades` gives aggregates."""
    api: ClassVar[str]
    listing_weight: ClassVar[int]
    snapshot_weights: ClassVar[Mapping[int, int]]
    subscribes_by_url = True
    answers = "request"
    quotes_share_numbers = True
    repeats_subscription = True
    # Spot has no final status: "break" stands for a pause as well as for a delisting.
    statuses: ClassVar = {
        **dict.fromkeys(("auction_match", "pre_delivering", "pre_settle"), "open"),
        **dict.fromkeys(("cancel_only", "trading_cancel_only"), "cancel-only"),
        **dict.fromkeys(("delivering", "delivered", "settling", "close"), "final"),
    }
    shallow_snapshots = True
    symbol_pattern = re.compile(r'"s":\s*"([^"]+)"')
    channel_marks: ClassVar = {
        "depth": "book",
        "bookTicker": "quotes",
        'rade"': "trades",
        "24hrTicker": "ticker",
        "kline": "candles",
        "markPrice": "funding",
        "forceOrder": "liquidations",
    }

    def route(self, stream: str) -> str:
        return ""

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        streams = {
            "book": [selection.options["book_source"]],
            "trades": [selection.options["trade_source"]],
            "quotes": ["bookTicker"],
            "ticker": ["ticker"],
            "candles": [f"kline_{period}" for period in selection.candles],
            "funding": ["markPrice@1s"],
            "liquidations": ["forceOrder"],
            "open_interest": [],  # It is polled.
        }
        audit = ["quotes"] if selection.cross_check and "book" in selection.channels else []
        for channel in dict.fromkeys([*selection.channels, *audit]):
            for stream in streams[channel]:
                cadence = 1 if channel == "funding" else None
                yield Topic(f"{symbol.lower()}@{stream}", channel, symbol, self.route(stream), cadence)

    def url(self, base: str, topics: Sequence[Topic]) -> str:
        base = base.rstrip("/").removesuffix("/stream").removesuffix("/ws")
        return f"{base}{topics[0].route}/stream?streams={'/'.join(quote(t.name, safe='@') for t in topics)}"

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        method = "SUBSCRIBE" if subscribe else "UNSUBSCRIBE"
        return [dumps({"method": method, "params": [topic.name for topic in topics], "id": 1})]

    def listing(self) -> Sequence[Request]:
        return [Request(f"{self.api}/exchangeInfo", self.listing_weight)]

    def snapshot_request(self, symbol: str, selection: Selection) -> Request:
        limit = selection.depth or self.depths[-1]
        path = f"{self.api}/depth?symbol={quote(symbol, safe='')}&limit={limit}"
        return Request(path, self.snapshot_weights[limit])

    def polls(self, symbol: str, selection: Selection) -> Iterable[Request]:
        if "open_interest" in selection.channels:
            yield Request(f"{self.api}/openInterest?symbol={quote(symbol, safe='')}", every=30)

    def decode(self, text: str, context: Context) -> Decoded:
        try:
            if '@bookTicker"' in text:
                return (_quote(_streamed_quote(text).data),)
            if "@depth" in text and _is_diff_stream((streamed := _streamed_diff(text)).stream):
                return (_diff(streamed.data),)
        except ValidationError:
            pass  # An error reply can name a stream too.
        frame = loads(text)
        data = frame.get("data", frame) if type(frame) is dict else frame
        if type(data) is list:  # All-market streams.
            return [_READERS[item["e"]](item) for item in data]
        if reader := _READERS.get(data.get("e")):
            if data["e"] == "depthUpdate" and not _is_diff_stream(frame.get("stream", "@depth")):
                return (Message(data["s"], frame["stream"], "unrecognised"),)
            return (reader(data),)
        if "e" not in data and "B" in data:  # A spot quote has no event type.
            return (_READERS["bookTicker"](data),)
        if data.get("e") == "serverShutdown":
            return (Closing(),)
        if "error" in data or "code" in data:
            return (Refused(dumps(data.get("error", data))),)
        if "result" in data:
            return (Acknowledged(),)
        if "u" in data or "U" in data:
            raise ValueError("it looks like a book message, but has no known event type")
        return (Message(None, frame.get("stream"), "unrecognised"),)

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        address, reply = urlsplit(url), loads(text)
        if address.path.endswith("/exchangeInfo"):
            return read_listing(reply["symbols"], _instrument)
        if address.path.endswith("/openInterest"):
            return (OpenInterest(reply["symbol"], millis(reply["time"]), statistic(reply["openInterest"])),)
        if not address.path.endswith("/depth"):
            return super().decode_reply(url, text, context)
        query, number = parse_qs(address.query), int(reply["lastUpdateId"])
        bids, asks = reply["bids"], reply["asks"]
        # Without the limit that was asked for, either side may have been cut off.
        limit = int(query["limit"][0]) if "limit" in query else 1
        symbol, ts_event = query["symbol"][0].upper(), millis(reply["E"]) if "E" in reply else None
        return (BookSnapshot(symbol, ts_event, bids, asks, number, number, role=Role.FETCHED, limit=limit),)

    def history_request(self, query: HistoryQuery) -> Request | str:
        start, shortfall = self._reached(query)
        return self._by_time(query, start) if start < query.end else shortfall

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        rows, asked, past = (
            loads(text),
            dict(parse_qsl(urlsplit(request.path).query)),
            self.past[query.channel],
        )
        (start, shortfall), events = self._reached(query), [_past_event(query, row) for row in rows]
        if query.series == "ordinary" and "startTime" in asked and rows:
            # Single trades are found only by id, which the first aggregate of the range tells.
            return HistoryPage((), (start, start), self._by_id(query, rows[0]["f"]))
        last, is_full = events[-1].ts_event or 0 if events else 0, len(rows) >= int(asked["limit"])
        if is_full and last < query.end:
            if isinstance(trade := events[-1], Trade):
                return HistoryPage(events, (start, last), self._by_id(query, (trade.number or 0) + 1))
            end = last + MILLISECOND
        else:
            end = millis(int(asked["endTime"]) + 1) if past.window and "endTime" in asked else query.end
        return HistoryPage(
            events, (start, end), self._by_time(query, end) if end < query.end else None, shortfall
        )

    def _reached(self, query: HistoryQuery) -> tuple[int, str]:
        """The earliest time of the range that Binance still has, with a margin for the wait, and why."""
        if (reach := self.past[query.channel].reach) is None:
            return query.start, ""
        oldest = (query.now - reach[0]) // _MINUTE * _MINUTE + 3 * _MINUTE
        return max(query.start, oldest), f"Binance's REST has only the last {reach[1]}"

    def _by_time(self, query: HistoryQuery, start: int) -> Request:
        past, first = self.past[query.channel], -(-start // MILLISECOND)
        asked: dict[str, object] = {"symbol": query.symbol, "startTime": first}
        window, is_periodic = past.window, query.channel in ("candles", "open_interest")
        if window and is_periodic:  # Of more rows than fit a page, these would give the newest.
            window = min(window, (past.rows - 1) * period_length(query.series))
        if window or query.channel != "trades":
            asked["endTime"] = max((min(query.end, start + (window or query.end)) - 1) // MILLISECOND, first)
        if is_periodic:
            asked["interval" if query.channel == "candles" else "period"] = query.series
        asked["limit"] = 1 if query.series == "ordinary" else past.rows
        return Request(f"{past.path}?{urlencode(asked)}", past.weight)

    def _by_id(self, query: HistoryQuery, number: int) -> Request:
        past = _SINGLE_TRADES if query.series == "ordinary" else self.past["trades"]
        asked = {"symbol": query.symbol, "fromId": number, "limit": past.rows}
        return Request(f"{past.path}?{urlencode(asked)}", past.weight)


_SINGLE_TRADES = _Past("/api/v3/historicalTrades", 25)
"""Single past trades, which only spot gives without a key."""


class BinanceSpot(_Binance):
    id = "binance"
    foreign_frames: ClassVar = {_COIN_M_FRAME: "binance-coinm", _FUTURES_FRAME: "binance-usdm"}
    base_sizes = True
    ws_url = "wss://stream.binance.com:9443"
    rest_url = "https://api.binance.com"
    api = "/api/v3"
    # Five client messages a second, pongs included.
    # Five frames a second, of which a ping and a pong may be two.
    limits = replace(_LIMITS, send_interval=0.35, rest_weight=6000)
    channels = ("book", "trades", "quotes", "ticker", "candles")
    candle_periods = ("1s", *_PERIODS)
    history: ClassVar = {"trades": ("ordinary", "aggregate"), "candles": candle_periods}
    past: ClassVar = {"trades": _Past("/api/v3/aggTrades", 4), "candles": _Past("/api/v3/klines", 2)}
    listing_weight = 20
    snapshot_weights: ClassVar = {5: 5, 10: 5, 20: 5, 50: 5, 100: 5, 500: 25, 1000: 50, 5000: 250}
    depths = tuple(snapshot_weights)
    options: ClassVar = {"book_source": ("depth@100ms", "depth"), "trade_source": ("trade", "aggTrade")}


class _Futures(_Binance):
    limits = replace(_LIMITS, send_interval=0.15, rest_weight=2400)
    channels = (*BinanceSpot.channels, "funding", "liquidations", "open_interest")
    candle_periods = _PERIODS
    listing_weight = 1
    snapshot_weights: ClassVar = {5: 2, 10: 2, 20: 2, 50: 2, 100: 5, 500: 10, 1000: 20}
    depths = tuple(snapshot_weights)
    options: ClassVar = {
        "book_source": ("depth@100ms", "depth", "depth@500ms", "depth@0ms"),
        "trade_source": ("aggTrade", "trade"),
    }


class BinanceFutures(_Futures):
    id = "binance-usdm"
    foreign_frames: ClassVar = {_COIN_M_FRAME: "binance-coinm", _SPOT_FRAME: "binance"}
    base_sizes = True
    tardis_ids = ("binance-futures",)
    ws_url = "wss://fstream.binance.com"
    rest_url = "https://fapi.binance.com"
    api = "/fapi/v1"
    history: ClassVar = {
        "trades": ("aggregate",),
        "candles": _PERIODS,
        "funding": ("settled",),
        "open_interest": ("5m",),
    }
    # The last two weigh nothing, but have limits of their own, which these weights keep to.
    past: ClassVar = {
        "trades": _Past("/fapi/v1/aggTrades", 20, window=59 * _MINUTE, reach=(48 * 60 * _MINUTE, "48 hours")),
        "candles": _Past("/fapi/v1/klines", 5),
        "funding": _Past("/fapi/v1/fundingRate", 15),
        "open_interest": _Past(
            "/futures/data/openInterestHist", 8, 500, 499 * 5 * _MINUTE, (30 * 1440 * _MINUTE, "30 days")
        ),
    }

    def route(self, stream: str) -> str:
        """Since April 2026 books and quotes come on one route, and everything else on another."""
        return "/public" if stream.startswith(("depth", "bookTicker", "trade")) else "/market"


class BinanceCoinFutures(_Futures):
    id = "binance-coinm"
    foreign_frames: ClassVar = {
        f"^(?!.*{_COIN_M_FRAME}).*({_FUTURES_FRAME})": "binance-usdm",
        _SPOT_FRAME: "binance",
    }
    tardis_ids = ("binance-delivery",)
    ws_url = "wss://dstream.binance.com"
    rest_url = "https://dapi.binance.com"
    api = "/dapi/v1"
    history: ClassVar = {"trades": ("aggregate",), "candles": _PERIODS, "funding": ("settled",)}
    past: ClassVar = {
        "trades": _Past("/dapi/v1/aggTrades", 20, window=59 * _MINUTE, reach=(24 * 60 * _MINUTE, "24 hours")),
        "candles": _Past("/dapi/v1/klines", 5, window=200 * 1440 * _MINUTE),
        "funding": _Past("/dapi/v1/fundingRate", 1),
    }

    def decode(self, text: str, context: Context) -> Decoded:
        decoded = super().decode(text, context)
        # All-market streams carry USD-M's markets too.
        if not (own := [e for e in decoded if e.symbol is None or is_coin_margined(e.symbol)]) and decoded:
            return (Message(None, None, "unrecognised"),)
        _drop_coin_volumes(own)
        return own

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        page = super().history_page(query, request, text)
        _drop_coin_volumes(page.events)
        return page


def _drop_coin_volumes(events: Decoded) -> None:
    """Where the others give a volume in the quote asset, COIN-M gives one in the base asset."""
    for event in events:
        if isinstance(event, Candle):
            event.quote_volume = None
        elif isinstance(event, Ticker):
            event.quote_volume_24h = None
