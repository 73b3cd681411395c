"""Coinbase Advanced Trade: one counter numbers every frame of a connection.

Specification: https://docs.cdp.coinbase.com/coinbase-app/advanced-trade-apis/websocket/websocket-overview
"""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, ClassVar
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

from orjson import loads

from booktape.venues.kit import (
    SECOND,
    SEQUENCE,
    Acknowledged,
    BookDiff,
    BookSnapshot,
    Candle,
    ConnectionFault,
    Context,
    Decoded,
    HistoryPage,
    HistoryQuery,
    Instrument,
    Limits,
    Message,
    Reason,
    Refused,
    Request,
    Selection,
    Ticker,
    Topic,
    Trade,
    Venue,
    dumps,
    iso_time,
    read_listing,
    seconds,
    statistic,
)

_CHANNELS = {"book": "level2", "trades": "market_trades", "ticker": "ticker", "candles": "candles"}
_HEARTBEATS = "heartbeats"
_PRODUCTS = "/api/v3/brokerage/market/products"
_EXCHANGE_URL = "https://api.exchange.coinbase.com"
"""Coinbase Exchange, the only API that pages through trades. It has the spot markets."""
_TRADES_A_PAGE, _CANDLES_A_PAGE = 1000, 300
_BEYOND_ANY_GAP = 1_000_000
_GRANULARITIES = {
    "1m": ("ONE_MINUTE", 60),
    "5m": ("FIVE_MINUTE", 300),
    "15m": ("FIFTEEN_MINUTE", 900),
    "30m": ("THIRTY_MINUTE", 1800),
    "1h": ("ONE_HOUR", 3600),
    "2h": ("TWO_HOUR", 7200),
    "6h": ("SIX_HOUR", 21_600),
    "1d": ("ONE_DAY", 86_400),
}
_MICROSECOND, _DAY = 1000, 86_400 * SECOND


def _books(events: Any, ts_event: int, number: int) -> Decoded:
    """A market's events in one frame make one message."""
    sides: dict[str, dict[str, list[Sequence[str]]]] = {}
    whole = set()
    for event in events:
        symbol = event["product_id"]
        if {"snapshot": True, "update": False}[event["type"]]:
            whole.add(symbol)
            sides.pop(symbol, None)
        levels = sides.setdefault(symbol, {"bid": [], "offer": []})
        for update in event["updates"]:
            levels[update["side"]].append((update["price_level"], update["new_quantity"]))
    return [
        (BookSnapshot if symbol in whole else BookDiff)(
            symbol, ts_event, levels["bid"], levels["offer"], number, checks=SEQUENCE
        )
        for symbol, levels in sides.items()
    ]


def _is_spot(symbol: str) -> bool:
    return symbol.count("-") == 1


def _trade(d: Any) -> Trade:
    # `side` is the maker's.
    maker_bought = {"BUY": True, "SELL": False}.get(d["side"])
    return Trade(
        d["product_id"],
        iso_time(d["time"]),
        d["trade_id"],
        None if maker_bought is None else "sell" if maker_bought else "buy",
        d["price"],
        d["size"],
        # Futures are matched elsewhere, and their ids are not known to leave none out.
        number=int(d["trade_id"]) if _is_spot(d["product_id"]) else None,
    )


def _ticker(d: Any, ts_event: int) -> Ticker:
    # Its best bid and ask come only with a trade, so they make no quotes.
    return Ticker(
        d["product_id"],
        ts_event,
        last=d["price"] or None,
        high_24h=statistic(d.get("high_24_h")),
        low_24h=statistic(d.get("low_24_h")),
        volume_24h=statistic(d.get("volume_24_h")),
    )


def _candle(d: Any, ts_event: int) -> Candle:
    prices = d["open"], d["high"], d["low"], d["close"]
    return Candle(d["product_id"], ts_event, "5m", seconds(d["start"]), *prices, statistic(d["volume"]))


def _instrument(d: Any) -> Instrument:
    future = d.get("future_product_details") or {}
    base = d.get("base_currency_id") or future.get("contract_root_unit")
    status = "trading" if d["status"] in ("online", "") else d["status"]
    if status == "trading" and d.get("trading_disabled"):
        status = "disabled"
    kind = "perpetual" if future.get("contract_expiry_type") == "PERPETUAL" else d["product_type"].lower()
    return Instrument(
        d["product_id"],
        None,
        type=kind,
        status="alias of " + d["alias"] if d.get("alias") else status,
        base=base,
        quote=d.get("quote_currency_id"),
        tick_size=d.get("price_increment") or d.get("quote_increment") or None,
        size_step=d.get("base_increment") or None,
        min_size=d.get("base_min_size") or None,
        contract_size=future.get("contract_size") or "1",
        contract_unit=base,
        ts_expiry=iso_time(future["contract_expiry"]) if future.get("contract_expiry") else None,
    )


def _read(frame: Any, ts_event: int, number: int) -> Decoded:
    events = frame["events"]
    match frame["channel"]:
        case "l2_data":
            return _books(events, ts_event, number)
        case "market_trades":
            # They come newest first.
            trades = [_trade(d) for event in events for d in reversed(event["trades"])]
            return sorted(trades, key=lambda trade: trade.number or 0)
        case "ticker" | "ticker_batch":
            return [_ticker(d, ts_event) for event in events for d in event["tickers"]]
        case "candles":
            return [_candle(d, ts_event) for event in events for d in event["candles"]]
        case "subscriptions":
            return (Acknowledged(),)
        case "heartbeats":
            return ()
    if any("updates" in event for event in events):
        raise ValueError(f"it looks like a book message, but the channel {frame['channel']!r} is unknown")
    return (Message(None, frame["channel"], "unrecognised"),)


def _by_time(query: HistoryQuery, endpoint: str, start: int, end: int, **asked: object) -> Request:
    asked |= {"start": max(start, 0) // SECOND, "end": -(-end // SECOND)}
    return Request(f"{_PRODUCTS}/{quote(query.symbol, safe='')}/{endpoint}?{urlencode(asked)}")


def _candles_from(query: HistoryQuery, start: int) -> Request:
    """With a margin, since the documents do not say whether the ends are included."""
    name, length = _GRANULARITIES[query.series]
    end = min(start + seconds(length * _CANDLES_A_PAGE), query.end)
    return _by_time(query, "candles", start - seconds(length), end, granularity=name)


def _candles_page(query: HistoryQuery, request: Request, rows: Any) -> HistoryPage:
    candles = []
    for d in sorted(rows, key=lambda d: int(d["start"])):
        ts_open, prices = seconds(d["start"]), (d["open"], d["high"], d["low"], d["close"])
        candles.append(
            Candle(query.symbol, ts_open, query.series, ts_open, *prices, statistic(d["volume"]), closed=True)
        )
    end = seconds(dict(parse_qsl(urlsplit(request.path).query))["end"])
    # The candle that opens at `end` is left to the next page.
    return HistoryPage(candles, (query.start, end), _candles_from(query, end) if end < query.end else None)


# Trades are paged by id, newest first. From a trade that Advanced Trade has told of, the requests go up until
# a page reaches the range's end, and then down to its start. A page is decoded alone, so a request on the way
# up says so in its fragment, which is never sent.


def _trades_below(query: HistoryQuery, number: int, **notes: str) -> Request:
    host = _EXCHANGE_URL if query.is_own_host else ""
    path = f"{host}/products/{quote(query.symbol, safe='')}/trades?limit={_TRADES_A_PAGE}&after={number}"
    return Request(f"{path}#{urlencode(notes)}" if notes else path)


def _trades_around(query: HistoryQuery, known: Trade) -> Request:
    return _trades_below(query, (known.number or 0) + _TRADES_A_PAGE // 2, going="up", expect=_terms(known))


def _terms(trade: Trade) -> str:
    return f"{trade.trade_id}_{Decimal(trade.price).normalize():f}_{Decimal(trade.size).normalize():f}"


def _trades_page(query: HistoryQuery, request: Request, rows: Any) -> HistoryPage:
    if not isinstance(rows, list):
        raise ValueError(rows["message"])
    url, nothing = urlsplit(request.path), (query.end, query.end)
    below, notes = int(dict(parse_qsl(url.query))["after"]), dict(parse_qsl(url.fragment))
    trades = [
        _trade({**d, "product_id": query.symbol, "trade_id": str(d["trade_id"]), "side": d["side"].upper()})
        for d in sorted(rows, key=lambda d: d["trade_id"])
    ]
    if "expect" in notes and notes["expect"] not in map(_terms, trades):
        if trades and 0 < int(notes["expect"].partition("_")[0]) - (trades[-1].number or 0) < _TRADES_A_PAGE:
            raise ValueError("it does not have the socket's latest trades yet")
        return HistoryPage(
            (),
            nothing,
            shortfall="Coinbase Exchange does not have this market's trades under the ids of its socket",
        )
    if not trades:
        return HistoryPage((), nothing, shortfall="Coinbase Exchange has no older trades")
    oldest, newest = trades[0], trades[-1]
    if notes and (newest.ts_event or 0) < query.end:
        if newest.number == below - 1:
            return HistoryPage((), nothing, _trades_below(query, below + _TRADES_A_PAGE, going="up"))
        # This is the market's latest trade, unless some ids were left out.
        return HistoryPage((), nothing, _trades_below(query, below + _BEYOND_ANY_GAP))
    if oldest.number == 1 or (oldest.ts_event or 0) < query.start:
        return HistoryPage(trades, (query.start, query.end))
    start = min((oldest.ts_event or 0) + _MICROSECOND, query.end)  # The page may start inside an instant.
    return HistoryPage(trades, (start, query.end), _trades_below(query, oldest.number or 0))


class Coinbase(Venue):
    id = "coinbase"
    foreign_frames: ClassVar = {
        r'^\{\s*"type":\s*"(snapshot|l2update|match|ticker)"': "Coinbase Exchange's feed"
    }
    ws_url = "wss://advanced-trade-ws.coinbase.com"
    rest_url = "https://api.coinbase.com"
    # Eight messages a second from one address.
    limits = Limits(
        send_interval=0.25,
        shared_send_interval=0.15,
        connect_interval=1,
        books_per_connection=30,
        topics_per_request=200,
        rest_weight=10,
    )
    channels = tuple(_CHANNELS)
    candle_periods = ("5m",)
    history: ClassVar = {"trades": ("ordinary",), "candles": tuple(_GRANULARITIES)}
    numbers_connection = True
    heartbeat_interval = 1
    answers = "request"
    repeats_subscription = True
    symbol_pattern = re.compile(r'"product_id":\s*"([^"]+)"')
    channel_marks: ClassVar = {
        '"l2_data"': "book",
        '"market_trades"': "trades",
        '"ticker': "ticker",
        '"candles"': "candles",
    }

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        # They keep the connection open, and show a lost frame within a second. Each market asks for them,
        # so that every connection has them.
        yield Topic(_HEARTBEATS, _HEARTBEATS, symbol, audit=True)
        yield from (Topic(_CHANNELS[channel], channel, symbol) for channel in selection.channels)

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        action = "subscribe" if subscribe else "unsubscribe"
        for name in dict.fromkeys(topic.name for topic in topics):
            if subscribe or name != _HEARTBEATS:
                products = [topic.symbol for topic in topics if topic.name == name]
                which = {} if name == _HEARTBEATS else {"product_ids": products}
                yield dumps({"type": action, **which, "channel": name})

    def listing(self) -> Sequence[Request]:
        return [Request(_PRODUCTS), Request(f"{_PRODUCTS}?product_type=FUTURE")]

    def next_page(self, request: Request, text: str) -> Request | None:
        reply, query = loads(text), dict(parse_qsl(urlsplit(request.path).query))
        if not (reply["products"] and (reply.get("pagination") or {}).get("has_next")):
            return None
        offset = int(query.get("offset", 0)) + len(reply["products"])
        return Request(f"{_PRODUCTS}?{urlencode({**query, 'offset': offset})}")

    def decode(self, text: str, context: Context) -> Decoded:
        frame, memory = loads(text), context.memory
        if frame.get("type") == "error":
            problem = str(frame.get("message"))
            return (Refused(problem, retry="rate limit" in problem.lower()),)
        number, ts_event = int(frame["sequence_num"]), iso_time(frame["timestamp"])
        last, heard = memory.get("last", (number - 1, 0))
        if number == last + 1:
            memory["last"] = [number, ts_event]
            return _read(frame, ts_event, number)
        if number <= last and ts_event <= heard:
            return ()
        # A lower number with a later time is a new connection, which a recording need not mark.
        fault = ConnectionFault(Reason.SEQUENCE_GAP if number > last else Reason.SEQUENCE_RESET)
        decoded = [fault, *_read(frame, ts_event, number)]
        # Only now: had this frame been unreadable, the next must show the gap instead.
        memory["last"] = [number, ts_event]
        return decoded

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        if not urlsplit(url).path.endswith("/products"):
            return super().decode_reply(url, text, context)
        return read_listing(loads(text)["products"], _instrument)

    def history_request(self, query: HistoryQuery) -> Request | str:
        if query.channel == "candles":
            return _candles_from(query, query.start)
        if not _is_spot(query.symbol):
            return "Coinbase can page only through the trades of spot markets"
        if query.after and query.after.number:
            return _trades_around(query, query.after)
        return _by_time(query, "ticker", query.start - _DAY, query.end, limit=1)

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        reply, nothing = loads(text), (query.end, query.end)
        if query.channel == "candles":
            return _candles_page(query, request, reply["candles"])
        if not urlsplit(request.path).path.endswith("/ticker"):
            return _trades_page(query, request, reply)
        # How far back this search goes is not stated, so finding nothing does not prove that nothing traded.
        if known := _trade(reply["trades"][0]) if reply["trades"] else query.before:
            return HistoryPage((), nothing, _trades_around(query, known))
        return HistoryPage((), nothing, shortfall="Coinbase finds no trade in that time or the day before it")
