"""OX.FUN and OPNX: one protocol, inherited from CoinFLEX. Both exchanges have closed.

Specification, as published while OX.FUN was open: https://docs.ox.fun/
"""

import base64
import decimal
import hmac
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar
from urllib.parse import parse_qsl, quote, urlencode, urlsplit
from zlib import crc32

from booktape.venues.kit import (
    CHECKSUM,
    MILLISECOND,
    Acknowledged,
    BookDiff,
    BookSnapshot,
    Candle,
    Context,
    Credentials,
    Decoded,
    Event,
    Fault,
    Funding,
    HistoryPage,
    HistoryQuery,
    Instrument,
    Levels,
    Limits,
    Liquidation,
    LoggedIn,
    Message,
    Quote,
    Reason,
    Refused,
    Request,
    Role,
    Selection,
    Ticker,
    Topic,
    Trade,
    Venue,
    dumps,
    loads_exact,
    millis,
    read_listing,
    statistic,
)

_FULL_DEPTH = 400
_WINDOWS = {
    "depthUpdate": _FULL_DEPTH,
    "depth": _FULL_DEPTH,
    "futures/depth": _FULL_DEPTH,
    "depthL5": 5,
    "depthL10": 10,
    "depthL25": 25,
}
_SECONDS = {
    **{f"{minutes}m": minutes * 60 for minutes in (1, 3, 5, 15, 30)},
    **{f"{hours}h": hours * 3600 for hours in (1, 2, 4, 6, 12)},
    "1d": 86_400,
}
# The venue's document spells the table both ways.
_PERIOD_OF_TABLE = {f"{word}{s}s": period for period, s in _SECONDS.items() for word in ("candles", "candle")}
_PAST_PATHS = {"trades": "/v3/exchange-trades", "candles": "/v3/candles", "funding": "/v3/funding/rates"}
_ROWS_A_PAGE, _LONGEST_RANGE_MS = 500, 7 * 86_400_000
_FUNDING_WEIGHT = 5
"""That endpoint has a limit of its own, 20 a minute, which this weight keeps us under."""
_TOO_FAST, _ALREADY_LOGGED_IN = "20007", "20005"
_FLOAT_DIGITS = 15
"""The significant digits that survive a trip through a binary float."""
_FLOAT = decimal.Context(prec=_FLOAT_DIGITS)


def _number(text: str) -> str:
    """The venue computes in binary floats, so 0.042659999999999997 means 0.04266."""
    return text if len(text) <= _FLOAT_DIGITS else str(_FLOAT.create_decimal(text).normalize())


def _levels(levels: Any) -> Levels:
    return [(_number(level[0]), _number(level[1])) for level in levels]


def _checksum(d: Any) -> int:
    """Of the message's own levels as they were spelled. It proves the message intact, not the book right."""
    sides = (",".join(f"[{','.join(level)}]" for level in d[side]) for side in ("asks", "bids"))
    return crc32("[{}][{}]".format(*sides).encode())


def _book(table: str, d: Any, incremental: dict[str, Any]) -> Event:
    symbol, ts_event, seq = d.get("marketCode") or d["instrumentId"], millis(d["timestamp"]), int(d["seqNum"])
    if table.startswith("depthUpdate"):
        incremental[symbol] = True
    claimed = int(d.get("checksum") or 0)  # Zero means none; old messages give it signed.
    if claimed and claimed % 2**32 != _checksum(d):
        if table.startswith("depthUpdate") or symbol not in incremental:
            return Fault(symbol, ts_event, Reason.BAD_CHECKSUM)
        return Fault(symbol, ts_event, Reason.BAD_CHECKSUM, of_channel="audit")
    bids, asks, checks = _levels(d["bids"]), _levels(d["asks"]), CHECKSUM if claimed else 0
    if table == "depthUpdate-diff":  # Diff N takes book N to book N + 1.
        return BookDiff(symbol, ts_event, bids, asks, seq, seq + 1, checks=checks, previous=seq)
    role = Role.RACES if table == "depthUpdate" else Role.AUDIT if symbol in incremental else Role.SAMPLE
    return BookSnapshot(
        symbol, ts_event, bids, asks, seq, seq, checks=checks, role=role, window=_WINDOWS[table]
    )


def _trade(d: Any) -> Trade:
    # `side` belongs to the order that `matchType` describes, which is a maker's after an implied match.
    bought = {"BUY": True, "SELL": False}[d["side"].upper()] != (d.get("matchType") == "MAKER")
    price, size = _number(d["price"]), _number(d["quantity"])
    return Trade(
        d["marketCode"], millis(d["timestamp"]), d["tradeId"], "buy" if bought else "sell", price, size
    )


def _quote(d: Any) -> Quote:
    # An empty side has arrived as the string "[]". The checksum's rule is unconfirmed, so it is not checked.
    bid, ask = (
        (None, None) if d[side] in ([], "[]", None) else _levels([d[side]])[0] for side in ("bid", "ask")
    )
    return Quote(d["marketCode"], millis(d["timestamp"]), bid[0], bid[1], ask[0], ask[1])


def _ticker(d: Any) -> Ticker:
    return Ticker(
        d["marketCode"],
        millis(d["timestamp"]),
        last=_number(d["last"]),
        last_size=_number(d["lastQty"]) if "lastQty" in d else None,
        open_24h=statistic(d.get("open24h")),
        high_24h=statistic(d.get("high24h")),
        low_24h=statistic(d.get("low24h")),
        volume_24h=statistic(d.get("currencyVolume24h")),
        quote_volume_24h=statistic(d.get("volume24h")),
        mark_price=statistic(d.get("markPrice")),
        index_price=statistic(d.get("indexPrice")),
        open_interest=statistic(d.get("openInterest")),
    )


def _candle(period: str, d: Any) -> Candle:
    opened, *prices, quote_volume, volume = d["candle"]
    first, high, low, last = map(_number, prices)
    volumes = statistic(volume), statistic(quote_volume)
    return Candle(d["marketCode"], None, period, millis(opened), first, high, low, last, *volumes)


def _liquidation(d: Any) -> Liquidation:
    return Liquidation(d["marketCode"], millis(d["timestamp"]), "warning")


def _instrument(d: Any) -> Instrument:
    symbol, kind = d["marketCode"], d.get("type", "").lower() or None
    step = d.get("qtyIncrement", d.get("minSize"))
    return Instrument(
        symbol,
        None,
        type="perpetual" if kind == "future" and "-SWAP-" in symbol else kind,
        status="trading",
        base=d.get("base"),
        quote=d.get("counter"),
        settle=d.get("marginCurrency"),
        tick_size=d.get("tickSize"),
        size_step=step,
        min_size=d.get("minSize"),
        contract_size="1",
        contract_unit=d.get("base"),
        ts_listed=millis(d["listedAt"]) if d.get("listedAt") else None,
        ts_expiry=millis(d["settlementAt"]) if d.get("settlementAt") else None,
    )


def _estimate(d: Any) -> Funding:
    return Funding(d["marketCode"], None, "estimate", statistic(d["estFundingRate"]), millis(d["fundingAt"]))


def _settlement(d: Any) -> Funding:
    paid = millis(d["createdAt"])
    return Funding(d["marketCode"], paid, "settled", statistic(d["fundingRate"]), paid)


def _past_event(query: HistoryQuery, d: Any) -> Event:
    if query.channel == "funding":
        return _settlement(d)
    if query.channel == "trades":
        renamed = {"price": d["matchPrice"], "quantity": d["matchQuantity"], "timestamp": d["matchedAt"]}
        return _trade({**d, **renamed, "tradeId": None})
    ts_open = millis(d["openedAt"])
    first, high, low, last = (_number(d[name]) for name in ("open", "high", "low", "close"))
    volumes = statistic(d["currencyVolume"]), statistic(d["volume"])
    return Candle(query.symbol, ts_open, query.series, ts_open, first, high, low, last, *volumes, closed=True)


def _past_before(query: HistoryQuery, end: int) -> Request:
    """Both ends are in milliseconds, and included."""
    last = (end - 1) // MILLISECOND
    first = max(query.start // MILLISECOND, last - _LONGEST_RANGE_MS + 1)
    asked = {"marketCode": query.symbol, "limit": _ROWS_A_PAGE, "startTime": first, "endTime": last}
    if query.channel == "candles":
        asked["timeframe"] = f"{_SECONDS[query.series]}s"
    weight = _FUNDING_WEIGHT if query.channel == "funding" else 1
    return Request(f"{_PAST_PATHS[query.channel]}?{urlencode(asked)}", weight)


def _answer(frame: Any) -> Decoded:
    event, code = frame["event"], frame.get("code")
    if frame.get("success") is False and code != _ALREADY_LOGGED_IN:
        return (Refused(f"{event}: {frame.get('message')} ({code})", event == "login", code == _TOO_FAST),)
    if event == "login":
        return (LoggedIn(),)
    if event in ("subscribe", "unsubscribe"):
        return (Acknowledged(),)
    return () if event == "Welcome" else (Message(None, event),)


_READERS: dict[str, Callable[[Any], Event]] = {
    "trade": _trade,
    "bestBidAsk": _quote,
    "ticker": _ticker,
    "liquidationRFQ": _liquidation,
}


class OxFun(Venue):
    id = "oxfun"
    ws_url = "wss://api.ox.fun/v2/websocket"
    rest_url = "https://api.ox.fun"
    # One message a second without a login and 50 with it, less a margin for uneven delivery.
    limits = Limits(send_interval=1.1, send_interval_logged_in=0.025, rest_weight=120, rest_window=60)
    private_channels = ("balance", "position", "order")
    channels = ("book", "trades", "quotes", "ticker", "candles", "funding", "liquidations", "market")
    candle_periods = tuple(_SECONDS)
    history: ClassVar = {
        "trades": ("ordinary",),
        "candles": ("1m", "5m", "15m", "30m", "1h", "2h", "4h", "1d"),
        "funding": ("settled",),
    }
    history_has_ids = False
    depths = (5, 10, 25, _FULL_DEPTH)
    options: ClassVar = {"book_source": ("depthUpdate", "depth", "depthL5", "depthL10", "depthL25")}
    credentials = ("key", "secret")
    ping = "ping"
    answers = "topic"
    symbol_pattern = re.compile(r'"(?:marketCode|instrumentId)":\s*"([^"]+)"')
    channel_marks: ClassVar = {
        "depth": "book",
        "seqNum": "book",
        '"trade"': "trades",
        '"bestBidAsk"': "quotes",
        '"ticker"': "ticker",
        '"candle': "candles",
        '"liquidationRFQ"': "liquidations",
        '"market"': "market",
    }

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        for channel in selection.channels:
            match channel:
                case "book":
                    shallow = selection.depth is not None and selection.depth < _FULL_DEPTH
                    table = f"depthL{selection.depth}" if shallow else selection.options["book_source"]
                    yield Topic(f"{table}:{symbol}", channel, symbol, cadence=0.1)
                    if selection.cross_check and table == "depthUpdate":
                        yield Topic(f"depth:{symbol}", channel, symbol, audit=True)
                case "trades":
                    yield Topic(f"trade:{symbol}", channel, symbol)
                case "quotes":
                    yield Topic(f"bestBidAsk:{symbol}", channel, symbol)
                case "ticker" | "market":
                    yield Topic(f"{channel}:{symbol}", channel, symbol, cadence=1)
                case "candles":
                    for period in selection.candles:
                        yield Topic(f"candles{_SECONDS[period]}s:{symbol}", channel, symbol)
                case "liquidations":
                    yield Topic("liquidationRFQ", channel, None)
                case "balance" | "position" | "order":
                    yield Topic(f"{channel}:all", channel, None)

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        return [dumps({"op": "subscribe" if subscribe else "unsubscribe", "args": [t.name for t in topics]})]

    def login(self, credentials: Credentials, now: int) -> str:
        timestamp = str(now // MILLISECOND)
        digest = hmac.digest(
            credentials.secret.encode(), f"{timestamp}GET/auth/self/verify".encode(), "sha256"
        )
        data = {
            "apiKey": credentials.key,
            "timestamp": timestamp,
            "signature": base64.b64encode(digest).decode(),
        }
        return dumps({"op": "login", "data": data})

    def listing(self) -> Sequence[Request]:
        return [Request("/v3/markets")]

    def polls(self, symbol: str, selection: Selection) -> Iterable[Request]:
        if "funding" in selection.channels:
            yield Request("/v3/funding/estimates", every=60)
            if "-SWAP-" in symbol:
                yield Request(
                    f"/v3/funding/rates?marketCode={quote(symbol, safe='')}", _FUNDING_WEIGHT, every=1800
                )

    def spell(self, typed: str) -> str:
        return typed.upper().replace("-OUSD", "-oUSD")

    def note_sent(self, text: str, context: Context) -> None:
        # Whether `depth` is the book or only its audit depends on whether diffs come as well.
        request = {} if text == self.ping else loads_exact(text)
        if request.get("op") == "subscribe":
            tables = {tuple(name.split(":", 1)) for name in request["args"] if ":" in name}
            for table, symbol in sorted(tables):
                if table == "depthUpdate":
                    context.memory[symbol] = True

    def decode(self, text: str, context: Context) -> Decoded:
        if text == "pong":
            return ()
        frame = loads_exact(text)
        if "table" not in frame:
            return _answer(frame)
        table, data = frame["table"], frame["data"]
        items = data if isinstance(data, list) else [data]
        if table in _WINDOWS or table == "depthUpdate-diff":
            return [_book(table, item, context.memory) for item in items]
        if table in _READERS:
            return list(map(_READERS[table], items))
        if table in _PERIOD_OF_TABLE:
            return [_candle(_PERIOD_OF_TABLE[table], item) for item in items]
        if table == "market":
            return [*read_listing(items, _instrument), *(Message(d["marketCode"], table) for d in items)]
        if "seqNum" in text:
            raise ValueError(f"it looks like a book message, but the table {table!r} is unknown")
        return (Message(None, table, "no-table" if table in self.private_channels else "unrecognised"),)

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        path, reply = urlsplit(url).path, loads_exact(text)
        if path.endswith("/markets"):
            return read_listing(reply["data"], _instrument)
        if path.endswith("/funding/estimates"):
            return list(map(_estimate, reply["data"]))
        if path.endswith("/funding/rates"):
            return sorted(map(_settlement, reply["data"]), key=lambda funding: funding.ts_funding or 0)
        return super().decode_reply(url, text, context)

    def history_request(self, query: HistoryQuery) -> Request | str:
        if query.channel == "funding" and "-SWAP-" not in query.symbol:
            return "only perpetuals have funding"
        return _past_before(query, query.end)

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        reply, asked = loads_exact(text), dict(parse_qsl(urlsplit(request.path).query))
        if reply.get("success") is not True:
            raise ValueError(f"{reply.get('message')} ({reply.get('code')})")
        events = [_past_event(query, d) for d in reversed(reply["data"])]
        times, start = [event.ts_event or 0 for event in events], millis(asked["startTime"])
        if len(events) >= _ROWS_A_PAGE:
            # Only the specification's examples show the order, and it decides which rows are cut off.
            if times != sorted(times):
                raise ValueError("the rows are not newest first, so it is unknown which are missing")
            # The oldest instant may be cut. Only the next page gives it, since no ids tell copies apart.
            start, events = times[0] + MILLISECOND, events[times.count(times[0]) :]
            if times[0] >= millis(asked["endTime"]):
                return HistoryPage(
                    (), (start, query.end), shortfall="one millisecond has more rows than a page holds"
                )
        events.sort(key=lambda event: event.ts_event or 0)
        return HistoryPage(
            events, (start, query.end), _past_before(query, start) if start > query.start else None
        )


class Opnx(OxFun):
    id = "opnx"
    tardis_ids = ("coinflex",)
    ws_url = "wss://api.opnx.com/v2/websocket"
    rest_url = "https://api.opnx.com"
