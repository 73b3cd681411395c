"""Upbit Korea's spot markets. Every book message is a whole book, without a number.

Specification: https://docs.upbit.com/kr/reference/websocket-guide
"""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any, ClassVar
from urllib.parse import parse_qsl, urlencode, urlsplit

from booktape.venues.kit import (
    MILLISECOND,
    SECOND,
    Acknowledged,
    BookSnapshot,
    Candle,
    Context,
    Decoded,
    Event,
    HistoryPage,
    HistoryQuery,
    Instrument,
    Limits,
    Message,
    Refused,
    Request,
    Role,
    Selection,
    Ticker,
    Topic,
    Trade,
    Venue,
    dumps,
    iso_time,
    loads_exact,
    millis,
    page_back,
    period_length,
    read_listing,
    statistic,
)

_DAY = 86_400 * SECOND
_MINUTES = {**{f"{minutes}m": minutes for minutes in (1, 3, 5, 10, 15, 30)}, "1h": 60, "4h": 240}
_CANDLE_STREAMS = {"1s": "candle.1s", **{period: f"candle.{n}m" for period, n in _MINUTES.items()}}
_PERIODS = {stream: period for period, stream in _CANDLE_STREAMS.items()}
_CANDLE_PATHS = {**{period: f"minutes/{n}" for period, n in _MINUTES.items()}, "1s": "seconds", "1d": "days"}
_TRADES_PER_PAGE, _DAYS_KEPT = 500, 7
_SIDES: dict[str, Any] = {"BID": "buy", "ASK": "sell"}
_LONG_NAMES = {
    "ty": "type",
    "cd": "code",
    "tms": "timestamp",
    "st": "stream_type",
    "obu": "orderbook_units",
    "lv": "level",
    "ttms": "trade_timestamp",
    "tp": "trade_price",
    "tv": "trade_volume",
    "ab": "ask_bid",
    "sid": "sequential_id",
    "atv24h": "acc_trade_volume_24h",
    "atp24h": "acc_trade_price_24h",
    "cdttmu": "candle_date_time_utc",
    "op": "opening_price",
    "hp": "high_price",
    "lp": "low_price",
    "catv": "candle_acc_trade_volume",
    "catp": "candle_acc_trade_price",
}
"""Other tools record the format SIMPLE, which abbreviates the fields."""
_LONG_SIDES = (("bid_price", "bid_size"), ("ask_price", "ask_size"))
_SHORT_SIDES = (("bp", "bs"), ("ap", "as"))


def _time(text: str) -> int:
    """Milliseconds, though some books have been dated in microseconds."""
    return int(text) * 1000 if len(text) == 16 else millis(text)


def _book(d: Any) -> BookSnapshot | Message:
    if float(d.get("level", 0)):
        return Message(d["code"], "orderbook", "no-table")  # Its prices are grouped, so they are no levels.
    rows = d["orderbook_units"]
    # A short side is padded with zeros, so the number of rows is the depth.
    bids, asks = (
        [(row[price], row[size]) for row in rows if float(row[price]) and float(row[size])]
        for price, size in (_SHORT_SIDES if "bp" in rows[0] else _LONG_SIDES)
    )
    return BookSnapshot(d["code"], _time(d["timestamp"]), bids, asks, role=Role.SAMPLE, window=len(rows))


def _trade(symbol: str, time: str, d: Any) -> Trade:
    side = _SIDES[d["ask_bid"]]
    return Trade(symbol, _time(time), d["sequential_id"], side, d["trade_price"], d["trade_volume"])


def _ticker(d: Any) -> Ticker:
    """Its open, high and low are those since midnight UTC, not those of 24 hours."""
    return Ticker(
        d["code"],
        _time(d["timestamp"]),
        last=d["trade_price"],
        last_size=d["trade_volume"],
        volume_24h=statistic(d.get("acc_trade_volume_24h")),
        quote_volume_24h=statistic(d.get("acc_trade_price_24h")),
    )


def _candle(symbol: str, period: str, d: Any, now: int = 0) -> Candle:
    opened = iso_time(d["candle_date_time_utc"])
    return Candle(
        symbol,
        _time(d["timestamp"]),
        period,
        opened,
        *(d["opening_price"], d["high_price"], d["low_price"], d["trade_price"]),
        volume=statistic(d["candle_acc_trade_volume"]),
        quote_volume=statistic(d["candle_acc_trade_price"]),
        closed=opened + period_length(period) <= now,
    )


def _event(d: Any) -> Event | Message:
    match d["type"]:
        case "orderbook":
            return _book(d)
        case "trade":
            return _trade(d["code"], d["trade_timestamp"], d)
        case "ticker":
            return _ticker(d)
        case stream if stream in _PERIODS:
            return _candle(d["code"], _PERIODS[stream], d)
    return Message(None, str(d["type"]), "unrecognised")


def _instrument(d: Any) -> Instrument:
    quote, base = d["market"].split("-")
    return Instrument(
        d["market"], None, "spot", "trading", base, quote, contract_size="1", contract_unit=base
    )


def _next_second(ts: int) -> datetime:
    """REST takes whole seconds, and returns what came before them."""
    return datetime.fromtimestamp(-(-ts // SECOND), UTC)


def _trades_of_day(query: HistoryQuery, day: int, days_ago: int, cursor: str | None = None) -> Request | None:
    """The fragment is not sent. It notes which day is meant, so that the reply can be checked."""
    if days_ago > _DAYS_KEPT:
        return None
    asked: dict[str, object] = {"market": query.symbol, "count": _TRADES_PER_PAGE}
    if days_ago:
        asked["days_ago"] = days_ago
    if cursor is not None:
        asked["cursor"] = cursor
    elif query.end <= (day + 1) * _DAY - SECOND:
        asked["to"] = f"{_next_second(query.end):%H:%M:%S}"
    return Request(f"/v1/trades/ticks?{urlencode(asked)}#{day}")


def _trades_page(query: HistoryQuery, request: Request, rows: Any) -> HistoryPage:
    """Upbit pages back through one UTC day at a time, and counts the days from the market's latest trade."""
    url, until = urlsplit(request.path), min(query.end, query.now)
    trades = [_trade(query.symbol, d["timestamp"], d) for d in reversed(rows)]
    times, shortfall = [trade.ts_event or 0 for trade in trades], f"Upbit keeps trades for {_DAYS_KEPT} days"
    if not url.fragment:
        if not trades:
            return HistoryPage((), (until, until), None, "Upbit has no trade of this market")
        day = min(times[-1], query.end - 1) // _DAY
        first = _trades_of_day(query, day, times[-1] // _DAY - day)
        return HistoryPage((), (min(times[-1] + MILLISECOND, until), until), first, shortfall)
    day, days_ago = int(url.fragment), int(dict(parse_qsl(url.query)).get("days_ago", 0))
    if any(time // _DAY != day for time in times):
        raise ValueError("Upbit answered for another day, as it does when a new one begins; try again")
    if len(trades) < _TRADES_PER_PAGE:
        since, older = day * _DAY, _trades_of_day(query, day - 1, days_ago + 1)
    else:
        # Trades of the oldest millisecond may be cut off.
        since, older = min(times) + MILLISECOND, _trades_of_day(query, day, days_ago, trades[0].trade_id)
    return HistoryPage(trades, (min(since, until), until), older if since > query.start else None, shortfall)


class Upbit(Venue):
    id = "upbit"
    ws_url = "wss://api.upbit.com/websocket/v1"
    rest_url = "https://api.upbit.com"
    channels = ("book", "trades", "ticker", "candles")
    candle_periods = tuple(_CANDLE_STREAMS)
    depths = (1, 5, 15, 30)
    base_sizes = True
    history: ClassVar = {"trades": ("ordinary",), "candles": tuple(_CANDLE_PATHS)}
    # A connection may send 100 messages a minute.
    limits = Limits(send_interval=0.7, topics_per_connection=800, topics_per_request=800, rest_weight=10)
    ping = "PING"
    replaces_subscriptions = True
    repeats_subscription = True
    symbol_pattern = re.compile(r'"(?:code|cd)":\s*"([^"]+)"')
    channel_marks: ClassVar = {
        '"orderbook"': "book",
        '"trade"': "trades",
        '"ticker"': "ticker",
        '"candle.': "candles",
    }

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        names = {
            "book": [f"orderbook {symbol}.{selection.depth or self.depths[-1]}"],
            "trades": [f"trade {symbol}"],
            "ticker": [f"ticker {symbol}"],
            "candles": [f"{_CANDLE_STREAMS[period]} {symbol}" for period in selection.candles],
        }
        return [Topic(name, channel, symbol) for channel in selection.channels for name in names[channel]]

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        codes: dict[str, list[str]] = {}
        for topic in topics:
            stream, _, code = topic.name.partition(" ")
            codes.setdefault(stream, []).append(code)
        streams = ({"type": stream, "codes": named} for stream, named in codes.items())
        return [dumps([{"ticket": "booktape"}, *streams, {"format": "DEFAULT"}])] if subscribe else []

    def unpack_frame(self, data: bytes) -> str:
        """Its frames are binary, but hold plain JSON."""
        return data.decode()

    def decode(self, text: str, context: Context) -> Decoded:
        d = loads_exact(text)
        if "error" in d:
            return (Refused(f"{d['error']['name']}: {d['error'].get('message')}"),)
        if d == {"status": "UP"}:
            return ()
        if "ty" in d:
            d = {_LONG_NAMES.get(name, name): value for name, value in d.items()}
        # No request is answered, but each brings the current state of its topics.
        return (_event(d), Acknowledged()) if d.get("stream_type") == "SNAPSHOT" else (_event(d),)

    def listing(self) -> Sequence[Request]:
        return [Request("/v1/market/all")]

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        if not urlsplit(url).path.endswith("/market/all"):
            return super().decode_reply(url, text, context)
        return read_listing(self._rows(text), _instrument)

    def _rows(self, text: str) -> list[Any]:
        if not isinstance(rows := loads_exact(text), list):
            raise ValueError("the reply is not a list")
        return rows

    def history_request(self, query: HistoryQuery) -> Request | str:
        if query.channel == "trades":
            return Request(f"/v1/trades/ticks?{urlencode({'market': query.symbol, 'count': 1})}")
        asked = {"market": query.symbol, "to": f"{_next_second(query.end):%Y-%m-%dT%H:%M:%SZ}", "count": 200}
        return Request(f"/v1/candles/{_CANDLE_PATHS[query.series]}?{urlencode(asked)}")

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        if query.channel == "trades":
            return _trades_page(query, request, self._rows(text))
        until = iso_time(dict(parse_qsl(urlsplit(request.path).query))["to"])
        candles = [_candle(query.symbol, query.series, d, query.now) for d in self._rows(text)]
        return page_back(query, until, candles, self.history_request, "Upbit has none that old")
