"""Gate v4, spot and perpetual futures. It records `obu`, and also reads the diffs that join a REST book.

Specification: https://www.gate.com/docs/developers/apiv4/en/
"""

import re
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, ClassVar, Literal
from urllib.parse import parse_qsl, urlencode, urlsplit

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
    Levels,
    Limits,
    Liquidation,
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
    follow_best_stream,
    loads_exact,
    millis,
    note_stream_request,
    page_back,
    period_length,
    read_listing,
    seconds,
    statistic,
    step_of,
)

_PAGE = 1000
_CANDLES_KEPT = 9990
"""Gate refuses to go back more than 10,000, and a request may have to wait."""
_DIFF_DEPTH = 100
"""The most levels that `order_book_update` follows."""
_FAST_DIFF_DEPTH = 20
"""How many it follows at an interval of 20 ms."""
_SETTLE = {"USDT": "usdt", "USD": "btc", "USD1": "usd1"}
"""By quote asset. Each has a socket of its own, which accepts the others' contracts and never serves them."""
_V3 = {r'"method":\s*"(depth|trades|ticker)\.update"': "Gate's obsolete protocol v3"}


def _levels(levels: Any) -> Levels:
    """Futures spell a level as an object, except on `obu`."""
    return [(level["p"], level["s"]) if type(level) is dict else level for level in levels]


def _book(symbol: str, d: Any, bids: Levels, asks: Levels, depth: int) -> BookSnapshot | BookDiff:
    ts_event, number = millis(d["t"]), int(d["u"])
    if d.get("full") is True:
        return BookSnapshot(symbol, ts_event, bids, asks, number, number, window=depth)
    return BookDiff(symbol, ts_event, bids, asks, number, number, previous=int(d["U"]) - 1)


def _quote(d: Any) -> Quote:
    # An empty side has an empty price.
    bid, ask = ((d[price], d[size]) if d[price] else (None, None) for price, size in (("b", "B"), ("a", "A")))
    return Quote(d["s"], millis(d["t"]), bid[0], bid[1], ask[0], ask[1], int(d["u"]))


def _trade_time(d: Any) -> int:
    """In whole milliseconds. On the REST of futures, `create_time_ms` holds seconds with decimals."""
    value = Decimal(d.get("create_time_ms") or d["create_time"])
    if not 0 <= value < 10**14:
        raise ValueError(f"{value} is not a time")
    return millis(int(value * 1000 if value < 10**11 else value))


def _signed(size: str) -> tuple[Literal["buy", "sell"], str]:
    return "sell" if size.startswith("-") else "buy", size.removeprefix("-")


def _settle(symbol: str) -> str:
    return _SETTLE.get(symbol.rpartition("_")[2], "usdt")


def _answer(error: Any) -> Decoded:
    if not error:
        return (Acknowledged(),)
    if error["message"].startswith("Alert sub"):  # We are subscribed already.
        return (Message(None, None, "error-reply"), Acknowledged())
    return (Refused(f"{error['message']} ({error.get('code')})"),)


def _rows(text: str) -> list[Any]:
    reply = loads_exact(text)
    if type(reply) is not list:
        raise ValueError(f"{reply.get('message')} ({reply.get('label')})")
    return reply


class _Gate(Venue):
    family: ClassVar[str]
    """It starts the name of every channel."""
    symbol_key: ClassVar[str]
    volume_keys: ClassVar[tuple[str, str]]
    """Of a candle: its size, and its value in the quote asset."""
    rest_url = "https://api.gateio.ws"
    limits = Limits(send_interval=0.02, books_per_connection=100, rest_weight=200, rest_window=10)
    candle_periods = ("1m", "5m", "15m", "30m", "1h", "4h", "8h", "1d")
    history: ClassVar = {"trades": ("ordinary",), "candles": candle_periods}
    depths = (50, 400)
    answers = "request"
    symbol_pattern = re.compile(r'"(?:s|n|contract|currency_pair)":\s*"(?:ob\.|\d+[a-z]_)?([^"._]+_[^"._]+)')
    channel_marks: ClassVar = {
        ".obu": "book",
        ".order_book_update": "book",
        ".book_ticker": "quotes",
        ".trades": "trades",
        ".tickers": "ticker",
        ".candlesticks": "candles",
        ".public_liquidates": "liquidations",
    }
    shared_frames: ClassVar = {"ticker": ("funding",)}

    @abstractmethod
    def api(self, symbol: str) -> str: ...

    @abstractmethod
    def read_trade(self, symbol: str, d: Any) -> Trade: ...

    @abstractmethod
    def read_ticker(self, ts_event: int, d: Any) -> Iterable[Event]: ...

    @abstractmethod
    def read_instrument(self, d: Any) -> Instrument: ...

    @abstractmethod
    def skipping(self, pages: int) -> dict[str, int]:
        """The parameter that skips pages of trades."""

    def route(self, symbol: str) -> str:
        return ""

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        """A name is the channel and its payload, with spaces between."""
        streams = {
            "book": [f"obu ob.{symbol}.{selection.depth or self.depths[-1]}"],
            "trades": [f"trades {symbol}"],
            "quotes": [f"book_ticker {symbol}"],
            "ticker": [f"tickers {symbol}"],
            "candles": [f"candlesticks {period} {symbol}" for period in selection.candles],
            "funding": [] if "ticker" in selection.channels else [f"tickers {symbol}"],
            "liquidations": [f"public_liquidates {symbol}"],
        }
        for channel in selection.channels:
            for stream in streams[channel]:
                yield Topic(f"{self.family}.{stream}", channel, symbol, self.route(symbol))

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        # One each, because a request has one answer, and so fails as a whole.
        event = "subscribe" if subscribe else "unsubscribe"
        names = (topic.name.split(" ") for topic in topics)
        return [dumps({"channel": name, "event": event, "payload": payload}) for name, *payload in names]

    def stamp(self, text: str, ws_url: str, now: int) -> str:
        return dumps({"time": now // SECOND, **loads(text)})

    def note_sent(self, text: str, context: Context) -> None:
        request = loads(text)
        found = (re.fullmatch(r"ob\.(.+)\.(\d+)", str(name)) for name in request.get("payload") or ())
        streams = ((match[1], int(match[2])) for match in found if match)
        note_stream_request(context.memory, streams, request.get("event") == "subscribe")
        if request.get("channel") == f"{self.family}.order_book_update" and request["event"] == "subscribe":
            symbol, interval, *level = request["payload"]
            implied = _FAST_DIFF_DEPTH if interval == "20ms" else _DIFF_DEPTH
            context.memory[f"depth {symbol}"] = int(level[0]) if level else implied

    def decode(self, text: str, context: Context) -> Decoded:
        # Only `obu`, which is most of the traffic, never sends a size as a bare number.
        frame = loads(text) if '.obu"' in text else loads_exact(text)
        if frame.get("error") or frame.get("event") in ("subscribe", "unsubscribe"):
            return _answer(frame.get("error"))
        name, d = frame["channel"].removeprefix(f"{self.family}."), frame.get("result")
        if name == "obu":
            _, symbol, depth = d["s"].split(".")
            message = _book(symbol, d, d.get("b", []), d.get("a", []), int(depth))
            return follow_best_stream(context.memory, int(depth), message)
        rows = d if type(d) is list else [d]
        match name:
            case "order_book_update":
                bids, asks = _levels(d.get("b") or ()), _levels(d.get("a") or ())
                if d.get("l"):
                    context.memory[f"depth {d['s']}"] = int(d["l"])
                message = _book(d["s"], d, bids, asks, context.memory.get(f"depth {d['s']}", _DIFF_DEPTH))
                return follow_best_stream(context.memory, 0, message)
            case "book_ticker":
                return (_quote(d),)
            case "trades":
                return [self.read_trade(row[self.symbol_key], row) for row in rows]
            case "tickers":
                rows = (
                    rows[0] if len(rows) == 1 and type(rows[0]) is list else rows
                )  # As futures did in 2021.
                return [event for row in rows for event in self.read_ticker(self._time(frame), row)]
            case "candlesticks" if not re.search(r'"n":\s*"\w+?_(mark|index)_', text):
                return [self._candle(self._time(frame), row) for row in rows]
            case "public_liquidates":
                return list(map(self._liquidation, rows))
            case "pong":
                return ()
            case "system" if d.get("type") == "upgrade":
                return (Closing(),)
        return (Message(None, frame["channel"], "unrecognised"),)

    def _time(self, frame: Any) -> int:
        return millis(frame.get("time_ms") or 0) or seconds(frame["time"])

    def _candle(self, ts_event: int, d: Any) -> Candle:
        period, _, symbol = d["n"].partition("_")
        prices, (size, value) = (d["o"], d["h"], d["l"], d["c"]), map(d.get, self.volume_keys)
        volumes = statistic(size), statistic(value)
        return Candle(symbol, ts_event, period, seconds(d["t"]), *prices, *volumes, closed=d.get("w", False))

    def _liquidation(self, d: Any) -> Liquidation:
        side, size = _signed(d["size"])
        return Liquidation(d["contract"], self._time(d), "order", side, d["price"], size)

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        address = urlsplit(url)
        if re.search(rf"/{self.family}/(currency_pairs|\w+/contracts)$", address.path):
            return read_listing(_rows(text), self.read_instrument)
        asked = dict(parse_qsl(address.query))
        # A book with an `interval` has its prices merged, and one without an id cannot be joined.
        is_book = address.path.endswith("/order_book") and asked.get("interval", "0") == "0"
        if not is_book or "id" not in (reply := loads_exact(text)):
            return super().decode_reply(url, text, context)
        number, limit = int(reply["id"]), int(asked.get("limit", 10))
        bids, asks = _levels(reply["bids"]), _levels(reply["asks"])
        symbol = asked[self.symbol_key]
        # Levels beyond those that the diffs follow would go stale.
        depths = (each.get(f"depth {symbol}", _DIFF_DEPTH) for each in context.socket_memories)
        depth = min(depths, default=_DIFF_DEPTH)
        snapshot = BookSnapshot(symbol, None, bids, asks, number, number, role=Role.FETCHED, window=depth)
        if limit < depth:
            snapshot.limit = limit
        return (snapshot,)

    def history_request(self, query: HistoryQuery) -> Request | str:
        if query.channel == "trades":
            return self._trades_until(query, query.end // SECOND + 1, 0)
        period = period_length(query.series)
        last = (query.end - 1) // period
        first = max(query.start // period, last - _PAGE + 1, query.now // period - _CANDLES_KEPT)
        if first > last:
            return "Gate's REST has only the latest 10,000 candles"
        bounds = {"from": first * period // SECOND, "to": last * period // SECOND}
        asked = {self.symbol_key: query.symbol, "interval": query.series, **bounds}
        return Request(f"{self.api(query.symbol)}/candlesticks?{urlencode(asked)}")

    def _trades_until(self, query: HistoryQuery, to: int, pages: int) -> Request:
        """Without `from`, so that an older trade comes and shows that Gate reaches back that far."""
        asked = {self.symbol_key: query.symbol, "to": to, "limit": _PAGE, **self.skipping(pages)}
        return Request(f"{self.api(query.symbol)}/trades?{urlencode(asked)}")

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        rows, asked = _rows(text), dict(parse_qsl(urlsplit(request.path).query))
        if query.channel == "trades":
            pages = int(asked.get("page", 1)) - 1 + int(asked.get("offset", 0)) // _PAGE
            return self._trades_page(query, rows, int(asked["to"]), pages)
        period, candles = period_length(query.series), []
        until = seconds(asked["to"]) + period
        for row in rows:
            d = row if type(row) is dict else dict(zip("tvchloa", row, strict=False))
            if (opened := seconds(d["t"])) < until:
                about = {"n": f"{query.series}_{query.symbol}", "w": opened + period <= query.now}
                candles.append(self._candle(opened, d | about))
        shortfall = "Gate's REST has none that old, and at most the latest 10,000 candles"
        return page_back(query, until, candles, self.history_request, shortfall)

    def _trades_page(self, query: HistoryQuery, rows: list[Any], to: int, pages: int) -> HistoryPage:
        trades = [self.read_trade(query.symbol, d) for d in sorted(rows, key=lambda d: int(d["id"]))]
        times = [trade.ts_event or 0 for trade in trades]
        resumed = query.after.ts_event or 0 if query.after else 0
        is_first = not pages and seconds(to) > query.end
        if is_first and times and max(times) < resumed < query.end:
            raise ValueError("Gate's REST does not have the recorded trades that follow the hole yet")
        oldest = min(times, default=query.end)
        is_joined = query.before and any(trade.trade_id == query.before.trade_id for trade in trades)
        if oldest < query.start or is_joined:
            return HistoryPage(trades, (query.start, query.end))
        complete = min(oldest + MILLISECOND, query.end), query.end  # That millisecond may be cut.
        if len(trades) < _PAGE:
            return HistoryPage(trades, complete, None, "Gate's REST has none that old")
        # `to` counts whole seconds, so a second of many trades needs page numbers.
        until = oldest // SECOND + 1
        following = (until, 0) if until < to else (to, pages + 1)
        return HistoryPage(trades, complete, self._trades_until(query, *following))


class GateSpot(_Gate):
    id = "gate-spot"
    family, symbol_key, volume_keys = "spot", "currency_pair", ("a", "v")
    ws_url = "wss://api.gateio.ws/ws/v4/"
    channels = ("book", "trades", "quotes", "ticker", "candles")
    base_sizes = True
    statuses: ClassVar = {"buyable": "open", "sellable": "open"}
    ping = '{"channel":"spot.ping"}'
    tardis_ids = ("gate-io",)
    foreign_frames: ClassVar = _V3 | {r'"channel":\s*"futures\.': "gate-futures"}

    def api(self, symbol: str) -> str:
        return "/api/v4/spot"

    def listing(self) -> Sequence[Request]:
        return [Request("/api/v4/spot/currency_pairs")]

    def skipping(self, pages: int) -> dict[str, int]:
        return {"page": pages + 1}

    def read_trade(self, symbol: str, d: Any) -> Trade:
        return Trade(symbol, _trade_time(d), d["id"], d["side"], d["price"], d["amount"])

    def read_ticker(self, ts_event: int, d: Any) -> Iterable[Event]:
        yield Ticker(
            d["currency_pair"],
            ts_event,
            last=d["last"] or None,
            high_24h=statistic(d.get("high_24h")),
            low_24h=statistic(d.get("low_24h")),
            volume_24h=statistic(d.get("base_volume")),
            quote_volume_24h=statistic(d.get("quote_volume")),
        )

    def read_instrument(self, d: Any) -> Instrument:
        return Instrument(
            d["id"],
            None,
            type="spot",
            status="trading" if d["trade_status"] == "tradable" else d["trade_status"],
            base=d["base"],
            quote=d["quote"],
            tick_size=step_of(d["precision"]),
            size_step=step_of(d["amount_precision"]),
            min_size=d.get("min_base_amount") or None,
            contract_size="1",
            contract_unit=d["base"],
        )


class GateFutures(_Gate):
    id = "gate-futures"
    family, symbol_key, volume_keys = "futures", "contract", ("v", "sum")
    ws_url = "wss://fx-ws.gateio.ws/v4/ws"
    channels = (*GateSpot.channels, "funding", "liquidations")
    headers: ClassVar = {"X-Gate-Size-Decimal": "1"}
    """Without it, fractions of a contract are rounded down."""
    statuses: ClassVar = {"delisting": "open"}
    ping = '{"channel":"futures.ping"}'
    tardis_ids = ("gate-io-futures",)
    foreign_frames: ClassVar = _V3 | {r'"channel":\s*"spot\.': "gate-spot"}

    def api(self, symbol: str) -> str:
        return f"/api/v4/futures/{_settle(symbol)}"

    def route(self, symbol: str) -> str:
        return f"/{_settle(symbol)}"

    def url(self, base: str, topics: Sequence[Topic]) -> str:
        """The base may be that of one settlement asset."""
        return re.sub(rf"(/({'|'.join(_SETTLE.values())}))?/?$", "", base) + topics[0].route

    def listing(self) -> Sequence[Request]:
        return [Request(f"/api/v4/futures/{settle}/contracts") for settle in _SETTLE.values()]

    def skipping(self, pages: int) -> dict[str, int]:
        return {"offset": pages * _PAGE}

    def read_trade(self, symbol: str, d: Any) -> Trade:
        (side, size), is_internal = _signed(d["size"]), d.get("is_internal")
        terms = side, d["price"], size
        return Trade(symbol, _trade_time(d), d["id"], *terms, "off-book" if is_internal else "ordinary")

    def read_ticker(self, ts_event: int, d: Any) -> Iterable[Event]:
        symbol, mark, index = d["contract"], statistic(d.get("mark_price")), statistic(d.get("index_price"))
        yield Ticker(
            symbol,
            ts_event,
            last=d["last"] or None,
            high_24h=statistic(d.get("high_24h")),
            low_24h=statistic(d.get("low_24h")),
            volume_24h=statistic(d.get("volume_24h")),
            quote_volume_24h=statistic(d.get("volume_24h_quote")),
            mark_price=mark,
            index_price=index,
            open_interest=statistic(d.get("total_size")),
        )
        if d.get("funding_rate"):
            due = seconds(d.get("funding_next_apply") or 0) or None
            yield Funding(symbol, ts_event, "estimate", statistic(d["funding_rate"]), due, mark, index)

    def read_instrument(self, d: Any) -> Instrument:
        base, _, quote = d["name"].rpartition("_")
        is_inverse = d["type"] == "inverse"  # Its multiplier is 0, and a contract is a dollar.
        return Instrument(
            d["name"],
            None,
            type="perpetual",
            status=d.get("status") or ("delisting" if d.get("in_delisting") else "trading"),
            base=base,
            quote=quote,
            settle=_settle(d["name"]).upper(),
            tick_size=d["order_price_round"],
            size_step=None if d.get("enable_decimal") else "1",
            min_size=d.get("order_size_min"),
            contract_size="1" if is_inverse else d["quanto_multiplier"],
            contract_unit=quote if is_inverse else base,
            ts_listed=seconds(d.get("create_time", "0").partition(".")[0]) or None,
        )
