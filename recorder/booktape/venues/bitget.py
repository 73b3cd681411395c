"""Bitget v3. Spot and futures share a socket and symbols, so each is a venue of its own.

Specification: https://www.bitget.com/docs/uta/websocket/public/Order-Book-Channel
"""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, ClassVar
from urllib.parse import parse_qsl, urlencode, urlsplit

from orjson import loads

from booktape.venues.kit import (
    MILLISECOND,
    SIZE_SCALE,
    Acknowledged,
    BookDiff,
    BookMessage,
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
    Liquidation,
    Message,
    Quote,
    Refused,
    Request,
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
    statistic,
    step_of,
)

_INTERVALS = {"1m": "1m", "5m": "5m", "15m": "15m", "30m": "30m", "1h": "1H", "4h": "4H"}
_IS_SNAPSHOT = {"snapshot": True, "update": False}
_COIN = "coin-futures"
"""The category whose sizes are dollars."""
_DEPTH, _PAGE = 1000, 100
_OLDER_PROTOCOLS = {
    r'"instType":\s*"(?i:sp|mc)"': "Bitget's obsolete protocol v1",
    r'"instType":\s*"(SPOT|[A-Z]+-FUTURES)",\s*"channel"': "Bitget's older protocol v2",
}
_is_dated = re.compile(r"CM[FGHJKMNQUVXZ]\d\d$").search  # As in BTCCMZ26.


def _book(symbol: str, frame: Any, memory: dict[str, Any]) -> BookMessage:
    [d] = frame["data"]
    key, ts_event, number = f"snapshot {symbol}", millis(d["ts"]), int(d["seq"])
    if _IS_SNAPSHOT[frame["action"]]:
        memory[key] = number
        return BookSnapshot(symbol, ts_event, d["b"], d["a"], number, number, window=_DEPTH)
    previous, opened = int(d["pseq"]), memory.get(key)
    if opened is not None and opened <= number:
        del memory[key]
        # The first update may span the snapshot. A link to 0 is no such span, but a restart.
        previous = max(previous, opened) if previous else 0
    return BookDiff(symbol, ts_event, d["b"], d["a"], number, number, previous=previous)


def _quote(symbol: str, d: Any) -> Quote:
    bid, ask = (d[side][0] if d[side] else (None, None) for side in "ba")
    return Quote(symbol, millis(d["ts"]), bid[0], bid[1], ask[0], ask[1], int(d["seq"]))


def _trade(symbol: str, d: Any) -> Trade:
    return Trade(symbol, millis(d["T"]), d["i"], d["S"], d["p"], d["v"])


def _ticker(symbol: str, category: str, ts_event: int, d: Any) -> Iterable[Event]:
    mark, index = statistic(d.get("markPrice")), statistic(d.get("indexPrice"))
    yield Ticker(
        symbol,
        ts_event,
        last=d["lastPrice"] or None,
        open_24h=statistic(d.get("openPrice24h")),
        high_24h=statistic(d.get("highPrice24h")),
        low_24h=statistic(d.get("lowPrice24h")),
        volume_24h=statistic(d.get("turnover24h" if category == _COIN else "volume24h")),
        quote_volume_24h=statistic(d.get("turnover24h")),
        mark_price=mark,
        index_price=index,
        open_interest=statistic(d.get("openInterest")),
    )
    if due := millis(d.get("nextFundingTime") or 0):  # Dated futures pay no funding.
        yield Funding(symbol, ts_event, "estimate", statistic(d["fundingRate"]), due, mark, index)


def _candle(symbol: str, category: str, period: str, ts_event: int, d: Any, closed: bool) -> Candle:
    prices = d["open"], d["high"], d["low"], d["close"]
    volumes = statistic(d["turnover" if category == _COIN else "volume"]), statistic(d["turnover"])
    return Candle(symbol, ts_event, period, millis(d["start"]), *prices, *volumes, closed=closed)


def _candles(arg: Any, ts_event: int, rows: Any) -> Decoded:
    """No field says that a candle is finished, but a later one in the same frame does."""
    period, rows = arg["interval"].replace("H", "h").replace("D", "d"), sorted(rows, key=_start)
    return [_candle(arg["symbol"], arg["instType"], period, ts_event, d, d is not rows[-1]) for d in rows]


def _start(candle: Any) -> int:
    return int(candle["start"])


def _liquidation(category: str, d: Any) -> Liquidation:
    # `amount` is in the quote asset. `side` is the position's, and the order that closes it has the other.
    size = Decimal(d["amount"]) / (1 if category == _COIN else Decimal(d["price"]))
    closes_long = {"buy": True, "sell": False}[d["side"]]
    terms = d["price"], f"{size:.{SIZE_SCALE}f}"
    return Liquidation(d["symbol"], millis(d["ts"]), "order", "sell" if closes_long else "buy", *terms)


def _instrument(d: Any) -> Instrument:
    category, base, quote = d["category"].lower(), d["baseCoin"], d["quoteCoin"]
    is_dated = "delivery" in (d.get("type"), d.get("symbolType"))
    return Instrument(
        d["symbol"],
        None,
        type="spot" if category == "spot" else "future" if is_dated else "perpetual",
        status="trading" if d["status"] == "online" else d["status"].lower(),
        base=base,
        quote=quote,
        settle=None if category == "spot" else base if category == _COIN else quote,
        tick_size=d.get("priceMultiplier") or step_of(d["pricePrecision"]),
        size_step=d.get("quantityMultiplier") or step_of(d["quantityPrecision"]),
        min_size=d.get("minOrderQty") or None,
        contract_size="1",
        contract_unit=quote if category == _COIN else base,
        ts_listed=millis(d.get("launchTime") or 0) or None,
        ts_expiry=millis(d.get("deliveryTime") or 0) or None,
    )


def _reply(text: str) -> Any:
    reply = loads(text)
    if reply["code"] != "00000":
        raise ValueError(f"{reply.get('msg')} ({reply['code']})")
    return reply


def _trades_page(query: HistoryQuery, rows: Any, now: int) -> HistoryPage:
    names = {"i": "execId", "T": "ts", "S": "side", "p": "price", "v": "size"}
    trades = [_trade(query.symbol, {short: d[name] for short, name in names.items()}) for d in reversed(rows)]
    times = [trade.ts_event or 0 for trade in trades]
    # Trades of the oldest millisecond may be cut off, unless the recording has those that came before.
    is_joined = query.before and any(trade.trade_id == query.before.trade_id for trade in trades)
    start = query.start if is_joined else min(times, default=query.end) + MILLISECOND
    resumed = query.after.ts_event or 0 if query.after else 0
    if times and max(times) < resumed < query.end:
        raise ValueError("Bitget's REST does not have the recorded trades that follow the hole yet")
    shortfall = f"Bitget's REST has only the latest {_PAGE} trades"
    return HistoryPage(trades, (start, max(now, resumed + 1, start)), None, shortfall)


class _Bitget(Venue):
    categories: ClassVar[tuple[str, ...]]
    ws_url = "wss://ws.bitget.com/v3/ws/public"
    rest_url = "https://api.bitget.com"
    # 300 connections in five minutes, over both venues. A request of 25 topics has got the socket dropped.
    limits = Limits(
        send_interval=0.125,
        connect_interval=2.1,
        books_per_connection=50,
        topics_per_request=20,
        requests_per_hour=240,
        rest_weight=20,
    )
    candle_periods = tuple(_INTERVALS)
    history: ClassVar = {"trades": ("ordinary",), "candles": candle_periods}
    statuses: ClassVar = dict.fromkeys(("limit_open", "limit_close", "restrictedapi"), "open")
    ping = "ping"
    answers = "topic"
    symbol_pattern = re.compile(r'"symbol":\s*"([^"]+)"')
    channel_marks: ClassVar = {
        '"books1"': "quotes",
        '"books"': "book",
        '"publicTrade"': "trades",
        '"ticker"': "ticker",
        '"kline"': "candles",
        '"liquidation"': "liquidations",
    }
    shared_frames: ClassVar = {"ticker": ("funding",)}

    def category(self, symbol: str) -> str:
        """Under any other category, Bitget accepts a subscription and never serves it."""
        return "spot"

    def has_channel(self, symbol: str, channel: str) -> bool:
        return channel != "funding" or not _is_dated(symbol)

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        streams: dict[str, list[dict[str, str]]] = {
            "book": [{"topic": "books"}],
            "trades": [{"topic": "publicTrade"}],
            "quotes": [{"topic": "books1"}],
            "ticker": [{"topic": "ticker"}],
            "candles": [{"topic": "kline", "interval": _INTERVALS[period]} for period in selection.candles],
            "funding": [] if "ticker" in selection.channels else [{"topic": "ticker"}],
        }
        category = {"instType": self.category(symbol)}
        for channel in (each for each in selection.channels if self.has_channel(symbol, each)):
            if channel == "liquidations":  # One topic has those of the whole category.
                yield Topic(dumps(category | {"topic": "liquidation"}), channel, None)
            for stream in streams.get(channel, ()):
                yield Topic(dumps(category | stream | {"symbol": symbol}), channel, symbol)

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        args = [loads(topic.name) for topic in topics]
        return [dumps({"op": "subscribe" if subscribe else "unsubscribe", "args": args})]

    def listing(self) -> Sequence[Request]:
        return [Request(f"/api/v3/market/instruments?category={name.upper()}") for name in self.categories]

    def decode(self, text: str, context: Context) -> Decoded:
        if text == "pong":
            return ()
        frame = loads(text)
        if frame.get("event") == "error":
            return (Refused(f"{frame.get('msg')} ({frame.get('code')})"),)
        if frame.get("event") in ("subscribe", "unsubscribe"):
            return (Acknowledged(),)
        arg, rows = frame["arg"], frame["data"]
        category, symbol = arg["instType"], arg.get("symbol")
        if category not in self.categories:  # Its symbol may also be one of ours.
            return (Message(None, arg["topic"], "unrecognised"),)
        match arg["topic"]:
            case "books":
                return (_book(arg["symbol"], frame, context.memory),)
            case "books1":
                return [_quote(arg["symbol"], d) for d in rows]
            case "publicTrade":  # A frame lists the newest first.
                return [_trade(arg["symbol"], d) for d in sorted(rows, key=lambda d: int(d["i"]))]
            case "ticker":
                return [e for d in rows for e in _ticker(arg["symbol"], category, millis(frame["ts"]), d)]
            case "kline":
                return _candles(arg, millis(frame["ts"]), rows)
            case "liquidation":
                return [_liquidation(category, d) for d in rows]
        return (Message(symbol, arg["topic"], "unrecognised"),)

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        address = urlsplit(url)
        category = dict(parse_qsl(address.query)).get("category", "").lower()
        if not address.path.endswith("/v3/market/instruments") or category not in self.categories:
            return super().decode_reply(url, text, context)
        return read_listing(_reply(text)["data"], _instrument)

    def history_request(self, query: HistoryQuery) -> Request:
        asked = urlencode({"category": self.category(query.symbol).upper(), "symbol": query.symbol})
        if query.channel == "trades":
            return Request(f"/api/v3/market/fills?{asked}&limit={_PAGE}")
        # It gives the latest candles that have closed by `endTime`. Users have measured 5 requests a second.
        end = query.end + -query.end % period_length(query.series)
        asked += f"&interval={_INTERVALS[query.series]}&endTime={end // MILLISECOND}&limit={_PAGE}"
        return Request(f"/api/v3/market/history-candles?{asked}", weight=4)

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        reply, symbol, period = _reply(text), query.symbol, query.series
        now = millis(reply["requestTime"])
        if query.channel == "trades":
            return _trades_page(query, reply["data"], now)
        until, candles = millis(dict(parse_qsl(urlsplit(request.path).query))["endTime"]), []
        for row in reply["data"]:
            if (opened := millis(row[0])) < until:
                d = dict(
                    zip(("start", "open", "high", "low", "close", "volume", "turnover"), row, strict=False)
                )
                closed = opened + period_length(period) <= now
                candles.append(_candle(symbol, self.category(symbol), period, opened, d, closed))
        return page_back(query, until, candles, self.history_request, "Bitget's REST has none that old")


class BitgetSpot(_Bitget):
    id = "bitget-spot"
    categories = ("spot",)
    channels = ("book", "trades", "quotes", "ticker", "candles")
    base_sizes = True
    tardis_ids = ("bitget",)
    foreign_frames: ClassVar = _OLDER_PROTOCOLS | {r'"instType":\s*"[a-z]+-futures"': "bitget-futures"}


class BitgetFutures(_Bitget):
    id = "bitget-futures"
    categories = ("usdt-futures", "usdc-futures", _COIN)
    channels = (*BitgetSpot.channels, "funding", "liquidations")
    foreign_frames: ClassVar = _OLDER_PROTOCOLS | {r'"instType":\s*"spot"': "bitget-spot"}

    def category(self, symbol: str) -> str:
        if symbol.endswith("_CM") or _is_dated(symbol):
            return _COIN
        return "usdc-futures" if symbol.endswith(("PERP", "USDC")) else "usdt-futures"
