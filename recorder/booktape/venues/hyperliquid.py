"""Hyperliquid's perpetual, spot and outcome markets. Every book message is a whole book, without a number.

Specification: https://hyperliquid.gitbook.io/hyperliquid-docs/for-developers/api/websocket/subscriptions
"""

import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, ClassVar

from orjson import loads

from booktape.venues.kit import (
    MILLISECOND,
    Acknowledged,
    BookSnapshot,
    Candle,
    Context,
    Decoded,
    Event,
    Funding,
    HistoryPage,
    HistoryQuery,
    Instrument,
    Limits,
    Message,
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
    page_back,
    period_length,
    read_listing,
    seconds,
    statistic,
    step_of,
)

_FAST_DEPTH, _FULL_DEPTH = 5, 20
_CANDLES_KEPT = 5000
_FUNDINGS_PER_PAGE = 500
_FUNDING_LAG = seconds(60)
"""A settlement is dated a moment after its hour, and must have reached REST."""
_SIDES: dict[str, Any] = {"B": "buy", "A": "sell"}


def _is_perpetual(symbol: str) -> bool:
    """The others are named like PURR/USDC, @107 and #7510."""
    return "/" not in symbol and not symbol.startswith(("@", "#"))


def _info(extra_weight: int = 0, **body: object) -> Request:
    return Request("/info", 20 + extra_weight, method="POST", body=dumps(body))


def _book(d: Any) -> BookSnapshot:
    bids, asks = ([(level["px"], level["sz"]) for level in side] for side in d["levels"])
    window = _FAST_DEPTH if d.get("fast") else _FULL_DEPTH
    return BookSnapshot(d["coin"], millis(d["time"]), bids, asks, role=Role.SAMPLE, window=window)


def _quote(d: Any) -> Quote:
    bid, ask = ((level["px"], level["sz"]) if level else (None, None) for level in d["bbo"])
    return Quote(d["coin"], millis(d["time"]), *bid, *ask)


def _trade(d: Any) -> Trade:
    return Trade(d["coin"], millis(d["time"]), str(int(d["tid"])), _SIDES[d["side"]], d["px"], d["sz"])


def _figures(symbol: str, d: Any) -> Iterable[Event]:
    """The frame has no time, and no last price."""
    mark, index = statistic(d["markPx"]), statistic(d.get("oraclePx"))
    yield Ticker(
        symbol,
        None,
        open_24h=statistic(d.get("prevDayPx")),
        volume_24h=statistic(d.get("dayBaseVlm")),
        quote_volume_24h=statistic(d.get("dayNtlVlm")),
        mid=statistic(d.get("midPx")),
        mark_price=mark,
        index_price=index,
        open_interest=statistic(d.get("openInterest")),
    )
    if "funding" in d:
        yield Funding(symbol, None, "estimate", statistic(d["funding"]), None, mark, index)


def _candle(d: Any, closed: bool = False) -> Candle:
    return Candle(
        d["s"],
        None,
        d["i"],
        millis(d["t"]),
        *(d["o"], d["h"], d["l"], d["c"]),
        volume=statistic(d["v"]),
        trade_count=int(d["n"]),
        closed=closed,
    )


def _instrument(symbol: str, kind: str, base: str, quote: str | None, **more: Any) -> Instrument:
    """There is no tick size, since the step grows with the price."""
    more.setdefault("status", "trading")
    return Instrument(
        symbol, None, kind, base=base, quote=quote, contract_size="1", contract_unit=base, **more
    )


def _perpetual(collateral: str | None, d: Any) -> Instrument:
    # The base of kPEPE is kPEPE, because its price too is that of a thousand tokens.
    return _instrument(
        d["name"],
        "perpetual",
        d["name"].rpartition(":")[2],
        collateral,
        status="delisted" if d.get("isDelisted") else "trading",
        settle=collateral,
        size_step=step_of(d["szDecimals"]),
    )


def _spot(tokens: dict[int, Any], d: Any) -> Instrument:
    base, quote = (tokens[index] for index in d["tokens"])
    return _instrument(d["name"], "spot", base["name"], quote["name"], size_step=step_of(base["szDecimals"]))


def _outcome(side: int, d: Any) -> Instrument:
    symbol = f"#{10 * int(d['outcome']) + side}"
    return _instrument(symbol, "prediction", symbol, d.get("quoteToken"))


def _perpetuals(dex: Any) -> Decoded:
    # Only the spot listing names the other tokens, and each reply is read alone.
    collateral = None if dex.get("collateralToken") else "USDC"
    return read_listing(dex["universe"], partial(_perpetual, collateral))


def _fundings(query: HistoryQuery) -> Request:
    last = (query.end - 1) // MILLISECOND  # Both bounds are inclusive.
    asked = {"coin": query.symbol, "startTime": query.start // MILLISECOND, "endTime": last}
    return _info(_FUNDINGS_PER_PAGE // 20, type="fundingHistory", **asked)


def _fundings_page(query: HistoryQuery, request: Request, rows: Any) -> HistoryPage:
    """Oldest first."""
    asked = loads(request.body)
    settled = [
        Funding(query.symbol, millis(d["time"]), "settled", statistic(d["fundingRate"]), millis(d["time"]))
        for d in rows
    ]
    if len(rows) < _FUNDINGS_PER_PAGE:
        until = max(min(query.end, query.now - _FUNDING_LAG), query.start)
        return HistoryPage(settled, (query.start, until), None, "Hyperliquid may not have published it yet")
    after = rows[-1]["time"] + 1
    following = _info(_FUNDINGS_PER_PAGE // 20, **asked | {"startTime": after})
    return HistoryPage(
        settled, (query.start, millis(after)), following if after <= asked["endTime"] else None
    )


class Hyperliquid(Venue):
    id = "hyperliquid"
    ws_url = "wss://api.hyperliquid.xyz/ws"
    rest_url = "https://api.hyperliquid.xyz"
    channels = ("book", "trades", "quotes", "ticker", "candles", "funding")
    candle_periods = ("1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "8h", "12h", "1d", "3d", "1w", "1M")
    depths = (_FAST_DEPTH, _FULL_DEPTH)
    base_sizes = True
    needs_listing = True
    history: ClassVar = {"candles": candle_periods, "funding": ("settled",)}
    # An address may open 30 connections and send 2,000 messages a minute.
    limits = Limits(
        send_interval=0.035,
        shared_send_interval=0.035,
        connect_interval=2.1,
        topics_per_connection=250,
        books_per_connection=250,
        connections_per_address=10,
        topics_per_address=1000,
        rest_weight=1200,
        rest_window=60,
    )
    ping = '{"method":"ping"}'
    answers = "request"
    repeats_subscription = True
    symbol_pattern = re.compile(r'"(?:coin|s)":\s*"([^"]+)"')
    channel_marks: ClassVar = {
        '"l2Book"': "book",
        '"trades"': "trades",
        '"bbo"': "quotes",
        'AssetCtx"': "ticker",
        '"candle"': "candles",
    }
    shared_frames: ClassVar = {"ticker": ("funding",)}

    def spell(self, typed: str) -> str:
        dex, colon, coin = typed.rpartition(":")
        return dex.lower() + colon + (coin if re.match("k[A-Z]", coin) else coin.upper())

    def has_channel(self, symbol: str, channel: str) -> bool:
        return channel != "funding" or _is_perpetual(symbol)

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        def topic(channel: str, kind: str, cadence: float | None = None, **more: object) -> Topic:
            return Topic(dumps({"type": kind, "coin": symbol, **more}), channel, symbol, cadence=cadence)

        is_fast = selection.depth == _FAST_DEPTH
        has_own_funding = _is_perpetual(symbol) and "ticker" not in selection.channels
        offered = {
            "book": [topic("book", "l2Book", 1, fast=True) if is_fast else topic("book", "l2Book", 6)],
            "trades": [topic("trades", "trades")],
            "quotes": [topic("quotes", "bbo")],
            "ticker": [topic("ticker", "activeAssetCtx", 1)],
            "candles": [topic("candles", "candle", interval=period) for period in selection.candles],
            "funding": [topic("funding", "activeAssetCtx", 1)] if has_own_funding else [],
        }
        return [each for channel in selection.channels for each in offered[channel]]

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        method = "subscribe" if subscribe else "unsubscribe"
        return [dumps({"method": method, "subscription": loads(topic.name)}) for topic in topics]

    def decode(self, text: str, context: Context) -> Decoded:
        frame = loads(text)
        d = frame.get("data")
        match frame["channel"]:
            case "l2Book":
                return (_book(d),)
            case "bbo":
                return (_quote(d),)
            case "trades":
                return list(map(_trade, d))
            case "activeAssetCtx" | "activeSpotAssetCtx":
                return list(_figures(d["coin"], d["ctx"]))
            case "candle":
                return (_candle(d),)
            case "subscriptionResponse":
                return (Acknowledged(),)
            case "pong":
                return ()
            case "error" if d.startswith(("Already subscribed", "Already unsubscribed")):
                return (Message(None, None, "error-reply"), Acknowledged())
            case "error":
                return (Refused(d),)
        return (Message(None, str(frame["channel"]), "unrecognised"),)

    def listing(self) -> Sequence[Request]:
        return [_info(type=kind) for kind in ("allPerpMetas", "spotMeta", "outcomeMeta")]

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        """By its shape, since all replies share one URL, and other tools do not keep what they asked."""
        match loads(text):
            case {"tokens": tokens, "universe": pairs}:
                return read_listing(pairs, partial(_spot, {token["index"]: token for token in tokens}))
            case {"outcomes": outcomes}:
                return [each for side in (0, 1) for each in read_listing(outcomes, partial(_outcome, side))]
            case {"universe": _} as dex:
                return _perpetuals(dex)
            case [{"universe": _}, *_] as dexes:
                return [each for dex in dexes if isinstance(dex, dict) for each in _perpetuals(dex)]
        # Taking it for an empty listing would make its markets look delisted.
        raise ValueError("the reply is not a listing")

    def history_request(self, query: HistoryQuery) -> Request | str:
        if query.channel == "funding":
            return _fundings(query) if _is_perpetual(query.symbol) else "only a perpetual pays funding"
        # With the candle before the range, which shows that Hyperliquid reaches back that far.
        length = period_length(query.series)
        first, last = max(query.start - length, 0) // MILLISECOND, (query.end - 1) // MILLISECOND
        count = min((query.end - query.start) // length + 2, _CANDLES_KEPT)
        asked = {"coin": query.symbol, "interval": query.series, "startTime": first, "endTime": last}
        return _info(count // 60 + 1, type="candleSnapshot", req=asked)

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        if not isinstance(rows := loads(text), list):
            raise ValueError(f"Hyperliquid does not know {query.symbol}")
        if query.channel == "funding":
            return _fundings_page(query, request, rows)
        until = millis(loads(request.body)["req"]["endTime"] + 1)
        candles = [_candle(d, closed=millis(d["T"] + 1) <= query.now) for d in rows]
        shortfall = f"Hyperliquid keeps only the latest {_CANDLES_KEPT:,} candles, or had none then"
        return page_back(query, until, candles, self.history_request, shortfall)
