"""Kraken's derivatives: a whole book on subscribing, and then one level a frame.

Specifications:
https://docs.kraken.com/exchange/api-reference/futures-websocket/ticker
https://docs.kraken.com/api-reference/market-history/get-public-execution-events
https://docs.kraken.com/api-reference/candles/market-candles
"""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, ClassVar
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

from booktape.venues.kit import (
    MILLISECOND,
    SECOND,
    Acknowledged,
    BookDiff,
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
    iso_time,
    loads_exact,
    millis,
    period_length,
    read_listing,
    seconds,
    statistic,
)

_FEEDS = {
    "book": "book",
    "trades": "trade",
    "liquidations": "trade",
    "ticker": "ticker",
    "quotes": "ticker",
    "funding": "ticker",
}
"""By channel. A feed's topic belongs to the first of its channels that is recorded."""
_TYPES = {"P": "perpetual", "F": "future", "O": "option"}
"""By a symbol's first letter."""
_ON_BOOK = ("fill", "liquidation")
_NOTHING_TO_DO = ("Already subscribed to feed", "Not subscribed to feed")
_ROWS = 1000


def _snapshot(symbol: str, d: Any) -> BookSnapshot:
    bids, asks = ([(level["price"], level["qty"]) for level in d[side]] for side in ("bids", "asks"))
    return BookSnapshot(symbol, millis(d["timestamp"]), bids, asks, int(d["seq"]), int(d["seq"]))


def _diff(symbol: str, d: Any) -> BookDiff:
    level, number = [(d["price"], d["qty"])], int(d["seq"])
    bids, asks = {"buy": (level, []), "sell": ([], level)}[d["side"]]
    ts_event = millis(d["timestamp"]) if "timestamp" in d else None  # Early in 2019 there was none.
    return BookDiff(symbol, ts_event, bids, asks, number, number, previous=number - 1)


def _trade(symbol: str, d: Any) -> Trade:
    return Trade(
        symbol,
        millis(d["time"]),
        d.get("uid", d["seq"]),
        d["side"],
        d["price"],
        d["qty"],
        "ordinary" if d["type"] in _ON_BOOK else "off-book",
        int(d["seq"]),
    )


def _fill(symbol: str, d: Any) -> Decoded:
    trade = _trade(symbol, d)
    if d["type"] != "liquidation":
        return (trade,)
    terms = trade.side, trade.price, trade.size, trade.size, statistic(trade.price)
    return trade, Liquidation(symbol, trade.ts_event, "order", *terms)


def _nonzero(number: str | None) -> str | None:
    """Zero stands for an empty side, and for a market that has not traded."""
    return number if statistic(number) else None


def _ticker(symbol: str, d: Any) -> Iterable[Event]:
    """`ticker_lite`, in other tools' recordings, has no time, sizes or funding."""
    ts_event = millis(d["time"]) if "time" in d else None
    bid, ask = _nonzero(d["bid"]), _nonzero(d["ask"])
    yield Quote(symbol, ts_event, bid, bid and d.get("bid_size"), ask, ask and d.get("ask_size"))
    mark, index = statistic(d.get("markPrice")), statistic(d.get("index"))
    yield Ticker(
        symbol,
        ts_event,
        last=_nonzero(d.get("last")),
        open_24h=statistic(_nonzero(d.get("open"))),
        high_24h=statistic(_nonzero(d.get("high"))),
        low_24h=statistic(_nonzero(d.get("low"))),
        volume_24h=statistic(d["volume"]),
        quote_volume_24h=statistic(d.get("volumeQuote")),
        mark_price=mark,
        index_price=index,
        open_interest=statistic(d.get("openInterest")),
    )
    if due := millis(d.get("next_funding_rate_time", 0)):
        # `funding_rate` is an amount for each contract, and no fraction.
        yield Funding(
            symbol, ts_event, "estimate", statistic(d.get("relative_funding_rate")), due, mark, index
        )


def _answer(frame: Any) -> Decoded:
    if frame["event"] in ("subscribed", "unsubscribed"):
        return (Acknowledged(),)
    if frame["event"] == "info":
        return ()
    problem = str(frame.get("message") or dumps(frame))
    if problem.startswith(_NOTHING_TO_DO):
        return Message(None, None, "error-reply"), Acknowledged()
    return (Refused(problem),)


def _instrument(d: Any) -> Instrument:
    # Older listings are in lower case, and name no assets.
    symbol, is_inverse = d["symbol"].upper(), d["type"] == "futures_inverse"
    pair, decimals = symbol.split("_")[1].replace("XBT", "BTC"), d.get("contractValueTradePrecision")
    base, quoted_in = d.get("base") or pair[:-3], d.get("quote") or pair[-3:]
    step = None if decimals is None else f"{Decimal(1).scaleb(-int(decimals)):f}"
    return Instrument(
        symbol,
        None,
        type=_TYPES[symbol[0]],
        status="untradeable" if not d["tradeable"] else "post_only" if d.get("postOnly") else "trading",
        base=base,
        quote=quoted_in,
        settle=base if is_inverse else quoted_in,
        tick_size=d["tickSize"],
        size_step=step,
        min_size=step,
        contract_size=d["contractSize"],
        contract_unit=quoted_in if is_inverse else base,
        ts_listed=iso_time(d["openingDate"]) if d.get("openingDate") else None,
        ts_expiry=iso_time(d["lastTradingTime"]) if d.get("lastTradingTime") else None,
    )


def _trades_request(query: HistoryQuery, **token: str) -> Request:
    # A millisecond wider, because it is not said whether the bounds are inclusive.
    bounds = {"since": max(query.start // MILLISECOND - 1, 0), "before": query.end // MILLISECOND + 1}
    asked = urlencode({**bounds, "sort": "asc", "count": _ROWS, **token})
    return Request(f"/api/history/v3/market/{quote(query.symbol, safe='')}/executions?{asked}")


def _past_trade(symbol: str, element: Any) -> Trade:
    d = element["event"]["Execution"]["execution"]
    side = d["takerOrder"]["direction"].lower()
    return Trade(symbol, millis(d["timestamp"]), None, side, d["price"], d["quantity"])


def _trades_page(query: HistoryQuery, reply: Any) -> HistoryPage:
    trades = [_past_trade(query.symbol, element) for element in reply["elements"]]
    if not (token := reply.get("continuationToken")):
        return HistoryPage(trades, (query.start, query.end))
    last = max([query.start, *(trade.ts_event or 0 for trade in trades)])
    return HistoryPage(trades, (query.start, last), _trades_request(query, continuation_token=token))


def _candles_request(query: HistoryQuery, start: int) -> Request:
    end = min(query.end, start + _ROWS * period_length(query.series))
    asked = urlencode({"from": start // SECOND, "to": -(-end // SECOND)})
    return Request(f"/api/charts/v1/trade/{quote(query.symbol, safe='')}/{query.series}?{asked}")


def _past_candle(query: HistoryQuery, d: Any) -> Candle:
    ts, prices = millis(d["time"]), (d["open"], d["high"], d["low"], d["close"])
    return Candle(query.symbol, ts, query.series, ts, *prices, volume=statistic(d["volume"]), closed=True)


def _candles_page(query: HistoryQuery, request: Request, reply: Any) -> HistoryPage:
    candles = [_past_candle(query, d) for d in reply["candles"]]
    end = seconds(dict(parse_qsl(urlsplit(request.path).query))["to"])
    if reply["more_candles"] and candles:
        end = min(end, candles[-1].ts_open + period_length(query.series))
    return HistoryPage(candles, (query.start, end), _candles_request(query, end) if end < query.end else None)


class KrakenFutures(Venue):
    id = "kraken-futures"
    ws_url = "wss://futures.kraken.com/ws/v1"
    rest_url = "https://futures.kraken.com"
    # 100 requests a second on a connection. Public REST has no stated limit.
    limits = Limits(send_interval=0.02, ban_replies={'"apiLimitExceeded"': 60})
    channels = ("book", "trades", "quotes", "ticker", "funding", "liquidations")
    history: ClassVar = {
        "trades": ("ordinary",),
        "candles": ("1m", "5m", "15m", "30m", "1h", "4h", "12h", "1d", "1w"),
    }
    history_has_ids = False  # An execution has two ids, and no document says that either is the socket's.
    statuses: ClassVar = {"post_only": "open"}
    answers = "topic"
    repeats_subscription = True
    tardis_ids = ("cryptofacilities",)
    foreign_frames: ClassVar = {r'"channel":\s*"(book|trade|ticker|ohlc|level3)".*"symbol":': "kraken"}
    symbol_pattern = re.compile(r'"product_id":\s*"([^"]+)"')
    channel_marks: ClassVar = {'"book': "book", '"trade': "trades", '"ticker': "ticker"}
    shared_frames: ClassVar = {"trades": ("liquidations",), "ticker": ("quotes", "funding")}

    def has_channel(self, symbol: str, channel: str) -> bool:
        return channel != "funding" or symbol.startswith("P")

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        topics: dict[str, Topic] = {}
        for channel, feed in _FEEDS.items():
            if channel in selection.channels and self.has_channel(symbol, channel):
                topics.setdefault(feed, Topic(f"{feed} {symbol}", channel, symbol))
        return topics.values()

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        event = "subscribe" if subscribe else "unsubscribe"
        return [dumps({"event": event, "feed": _FEEDS[t.channel], "product_ids": [t.symbol]}) for t in topics]

    def decode(self, text: str, context: Context) -> Decoded:
        frame = loads_exact(text)
        if "event" in frame:
            return _answer(frame)
        if frame["feed"] == "heartbeat":
            return ()
        symbol = frame["product_id"].upper()
        match frame["feed"]:
            case "book":
                return (_diff(symbol, frame),)
            case "book_snapshot":
                return (_snapshot(symbol, frame),)
            case "trade":
                return _fill(symbol, frame)
            case "trade_snapshot":
                # Liquidations have no ids, so replayed ones would be stored twice.
                return [_trade(symbol, d) for d in sorted(frame["trades"], key=lambda d: int(d["seq"]))]
            case "ticker" | "ticker_lite":
                return list(_ticker(symbol, frame))
        return (Message(symbol, frame["feed"], "unrecognised"),)

    def listing(self) -> Sequence[Request]:
        return [Request("/derivatives/api/v3/instruments")]

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        if not urlsplit(url).path.endswith("/instruments"):
            return super().decode_reply(url, text, context)
        if "instruments" not in (reply := loads_exact(text)):
            raise ValueError(str(reply.get("error", "it lists no instruments")))
        return read_listing((d for d in reply["instruments"] if d.get("type") != "spot index"), _instrument)

    def history_request(self, query: HistoryQuery) -> Request | str:
        return _trades_request(query) if query.channel == "trades" else _candles_request(query, query.start)

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        reply = loads_exact(text)
        return (
            _trades_page(query, reply) if query.channel == "trades" else _candles_page(query, request, reply)
        )
