"""Deribit's API v2: JSON-RPC, with spot, futures, perpetuals and options on one socket.

Specification: https://docs.deribit.com
"""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, ClassVar
from urllib.parse import parse_qsl, urlencode, urlsplit

from booktape.venues.kit import (
    MILLISECOND,
    SECOND,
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
    Option,
    Quote,
    Refused,
    Reply,
    Request,
    Selection,
    Ticker,
    Topic,
    Trade,
    Venue,
    dumps,
    loads_exact,
    millis,
    page_back,
    period_length,
    read_listing,
    seconds,
    statistic,
)

_RESOLUTIONS = {
    **{f"{minutes}m": str(minutes) for minutes in (1, 3, 5, 10, 15, 30)},
    **{f"{hours}h": str(hours * 60) for hours in (1, 2, 3, 6, 12)},
    "1d": "1D",
}
_PERIODS = {resolution: period for period, resolution in _RESOLUTIONS.items()}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_HOUR = 3600 * SECOND
_PAGE = 1000
_TOO_MANY_REQUESTS = "10028"
_ONLY_A_DAY = "Deribit's REST has only the last day's trades"
_IS_SNAPSHOT = {"snapshot": True, "change": False}
_OPPOSITE = {"buy": "sell", "sell": "buy"}
_OPTION_FIGURES = ("mark_price", "mark_iv", "underlying_price", "open_interest")
_GREEKS = ("delta", "gamma", "vega", "theta", "rho")
_TEST = dumps({"jsonrpc": "2.0", "id": 0, "method": "public/test"})
# As in BTC-27DEC24-100000-C. A d stands for the point, as in XRP_USDC-9MAR24-0d625-P.
_option_terms = re.compile(r"([^-]+)-(\d\d?[A-Z]{3}\d\d)-(\d+(?:d\d+)?)-([CP])").fullmatch
_expiry_date = re.compile(r"-(\d\d?[A-Z]{3}\d\d)").search


@lru_cache(256)
def _expiry(date: str) -> int:
    """Everything expires at 08:00 UTC."""
    moment = datetime(2000 + int(date[-2:]), _MONTHS.index(date[-5:-2]) + 1, int(date[:-5]), 8, tzinfo=UTC)
    return seconds(int(moment.timestamp()))


def _book(d: Any) -> BookMessage:
    symbol, ts_event, number = d["instrument_name"], millis(d["timestamp"]), int(d["change_id"])
    bids, asks = (
        [(price, "0" if action == "delete" else size) for action, price, size in d[side]]
        for side in ("bids", "asks")
    )
    # Frames of 2019 have no type.
    if _IS_SNAPSHOT[d["type"]] if "type" in d else "prev_change_id" not in d:
        return BookSnapshot(symbol, ts_event, bids, asks, number, number)
    return BookDiff(symbol, ts_event, bids, asks, number, number, previous=int(d["prev_change_id"]))


def _best(d: Any, side: str) -> tuple[str | None, str | None]:
    """An empty side has zeros or nulls. A spread's price can rightly be zero, so the size decides."""
    size = d[f"best_{side}_amount"]
    return (d[f"best_{side}_price"], size) if statistic(size) else (None, None)


def _trade(d: Any) -> Trade:
    # A combo's legs are traded in the combo's own book. No recording shows that `trade_seq` steps by 1.
    is_off_book = any(d.get(name) for name in ("block_trade_id", "block_rfq_id", "combo_id"))
    terms = d["trade_id"], d["direction"], d["price"], d["amount"]
    return Trade(
        d["instrument_name"], millis(d["timestamp"]), *terms, "off-book" if is_off_book else "ordinary"
    )


def _fills(d: Any) -> Iterable[Event]:
    yield (trade := _trade(d))
    for party in d.get("liquidation") or "":  # The maker, the taker, or both.
        side: Any = {"T": d["direction"], "M": _OPPOSITE[d["direction"]]}[party]
        yield Liquidation(trade.symbol, trade.ts_event, "order", side, trade.price, trade.size, trade.size)


def _ticker(d: Any, context: Context) -> Iterable[Event]:
    symbol, ts_event, day = d["instrument_name"], millis(d["timestamp"]), d.get("stats") or {}
    mark, index = statistic(d.get("mark_price")), statistic(d.get("index_price"))
    terms = _option_terms(symbol)
    yield Ticker(
        symbol,
        ts_event,
        last=d.get("last_price"),
        high_24h=statistic(day.get("high")),
        low_24h=statistic(day.get("low")),
        volume_24h=statistic(day.get("volume")),
        # An option's dollar volume need not be in the currency of its price.
        quote_volume_24h=None if terms else statistic(day.get("volume_notional", day.get("volume_usd"))),
        mark_price=mark,
        index_price=index,
        open_interest=statistic(d.get("open_interest")),
    )
    if (rate := statistic(d.get("current_funding"))) is not None:
        yield Funding(symbol, ts_event, "estimate", rate, None, mark, index)  # It accrues all the time.
    if terms:
        (underlying, date, strike, letter), listed = terms.groups(), context.instruments.get(symbol)
        figures: Any = {name: statistic(d.get(name)) for name in _OPTION_FIGURES}
        figures |= {name: statistic((d.get("greeks") or {}).get(name)) for name in _GREEKS}
        for side in ("bid", "ask"):
            figures[f"{side}_price"], figures[f"{side}_size"] = _best(d, side)
            figures[f"{side}_iv"] = statistic(d.get(f"{side}_iv")) or None  # Zero means that there is none.
        yield Option(
            symbol,
            ts_event,
            underlying,
            "call" if letter == "C" else "put",
            strike.replace("d", "."),
            (listed and listed.ts_expiry) or _expiry(date),
            underlying_index=d.get("underlying_index"),
            **figures,
        )


def _candle(symbol: str, period: str, d: Any, now: int = 0) -> Candle:
    """No field says whether it is finished."""
    opened, prices = millis(d["tick"]), (d["open"], d["high"], d["low"], d["close"])
    volumes = statistic(d["volume"]), statistic(d.get("cost"))
    is_closed = opened + period_length(period) <= now
    return Candle(symbol, None, period, opened, *prices, *volumes, closed=is_closed)


def _instrument(d: Any) -> Instrument:
    kind, quote = d["kind"], d["quote_currency"]
    if kind == "future" and d["settlement_period"] == "perpetual":
        kind = "perpetual"
    state = d.get("state") or ("open" if d["is_active"] else "inactive")
    # A combo's price is a difference or a sum of others, so its sizes cannot be converted.
    is_combo, is_inverse = kind.endswith("_combo"), kind in ("future", "perpetual") and quote == "USD"
    return Instrument(
        d["instrument_name"],
        None,
        type=kind,
        status="trading" if state == "open" else state,
        base=d["base_currency"],
        quote=quote,
        settle=d.get("settlement_currency"),
        tick_size=d["tick_size"],
        # Amounts are dollars or coins and never contracts, so Deribit's contract is only their step.
        size_step=d["min_trade_amount" if kind.startswith("option") else "contract_size"],
        min_size=d["min_trade_amount"],
        contract_size=None if is_combo else "1",
        contract_unit=None if is_combo else quote if is_inverse else d["base_currency"],
        ts_listed=millis(d.get("creation_timestamp") or 0) or None,
        # What never expires is dated in the year 3000.
        ts_expiry=millis(d["expiration_timestamp"]) if _expiry_date(d["instrument_name"]) else None,
    )


def _answer(frame: Any) -> Decoded:
    if error := frame.get("error"):
        return (Refused(dumps(error), retry=error.get("code") == _TOO_MANY_REQUESTS),)
    if frame.get("method") == "heartbeat":
        return (Reply(_TEST),) if frame["params"]["type"] == "test_request" else ()
    result = frame["result"]
    if isinstance(result, list) and all(isinstance(name, str) for name in result):
        return (Acknowledged(),)  # A channel that it will not serve is just left out.
    return () if result == "ok" or "version" in result else (Message(None, None, "unrecognised"),)


def _reply(text: str) -> Any:
    if error := (reply := loads_exact(text)).get("error"):
        raise ValueError(f"{error.get('message')} ({error.get('code')})")
    return reply


def _past(method: str, symbol: str, start: int, end: int, **asked: object) -> Request:
    """Deribit's bounds are inclusive."""
    bounds = {"start_timestamp": start // MILLISECOND, "end_timestamp": (end - 1) // MILLISECOND}
    return Request(f"/api/v2/public/{method}?{urlencode({'instrument_name': symbol, **bounds, **asked})}")


def _trades_from(query: HistoryQuery, start: int) -> Request:
    method = "get_last_trades_by_instrument_and_time"
    return _past(method, query.symbol, start, query.end, count=_PAGE, sorting="asc")


def _trades_page(query: HistoryQuery, start: int, now: int, result: Any) -> HistoryPage:
    if start < now - 24 * _HOUR:  # Its reply is then empty, without an error.
        return HistoryPage((), (start, start), None, _ONLY_A_DAY)
    trades = [_trade(d) for d in result["trades"]]
    if result["has_more"]:
        # More trades may share the last millisecond, so the next page starts there.
        if (last := trades[-1].ts_event or 0) <= start:
            return HistoryPage((), (start, start), None, "one millisecond has more trades than a page holds")
        return HistoryPage(trades, (start, last), _trades_from(query, last))
    after, ids = query.after, {trade.trade_id for trade in trades}
    if after and start <= (after.ts_event or 0) < query.end and after.trade_id not in ids:
        raise ValueError("Deribit's REST does not have the recorded trade that follows the hole yet")
    return HistoryPage(trades, (start, max(start, min(query.end, now))), None, _ONLY_A_DAY)


class Deribit(Venue):
    id = "deribit"
    ws_url = "wss://www.deribit.com/ws/api/v2"
    rest_url = "https://www.deribit.com"
    channels = ("book", "trades", "quotes", "ticker", "candles", "funding", "liquidations", "options")
    default_channels = ("book", "trades", "ticker", "candles", "options")
    # An address may subscribe about three times a second.
    limits = Limits(
        shared_send_interval=0.35,
        topics_per_connection=1000,
        books_per_connection=500,
        topics_per_request=500,
        connections_per_address=32,
        rest_weight=20,
        ban_replies={rf'"code":\s*{_TOO_MANY_REQUESTS}\b': 60},
    )
    candle_periods = tuple(_RESOLUTIONS)
    history: ClassVar = {"trades": ("ordinary",), "candles": candle_periods[:-1]}
    statuses: ClassVar = {
        "settlement": "open",  # For a few seconds each day.
        **dict.fromkeys(("locked", "halted"), "cancel-only"),
        **dict.fromkeys(("delivered", "archivized"), "final"),
    }
    ping = _TEST
    answers = "request"
    repeats_subscription = True
    foreign_frames: ClassVar = {r'"notifications":\s*\[': "Deribit before v2"}
    symbol_pattern = re.compile(r'"channel":\s*"(?:chart\.)?\w+\.([^".]+)')
    channel_marks: ClassVar = {
        '"book.': "book",
        '"trades.': "trades",
        '"quote.': "quotes",
        '"ticker.': "ticker",
        '"chart.': "candles",
    }
    shared_frames: ClassVar = {"ticker": ("funding", "options"), "trades": ("liquidations",)}

    def spell(self, typed: str) -> str:
        return re.sub(r"(?<=\d)D(?=\d)", "d", typed.upper())

    def has_channel(self, symbol: str, channel: str) -> bool:
        if channel == "options":
            return _option_terms(symbol) is not None
        return channel != "funding" or symbol.endswith("-PERPETUAL")

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        wanted, ticker, trades = selection.channels, f"ticker.{symbol}.100ms", f"trades.{symbol}.100ms"
        streams = {
            "book": [f"book.{symbol}.100ms"],
            "trades": [trades],
            "quotes": [f"quote.{symbol}"],
            "ticker": [ticker],
            "candles": [f"chart.trades.{symbol}.{_RESOLUTIONS[period]}" for period in selection.candles],
            "funding": [] if "ticker" in wanted else [ticker],
            "options": [] if "ticker" in wanted else [ticker],
            "liquidations": [] if "trades" in wanted else [trades],
        }
        offered = (channel for channel in wanted if self.has_channel(symbol, channel))
        return [Topic(name, channel, symbol) for channel in offered for name in streams[channel]]

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        method, names = "public/subscribe" if subscribe else "public/unsubscribe", [t.name for t in topics]
        return [dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": {"channels": names}})]

    def listing(self) -> Sequence[Request]:
        # Once a second is allowed.
        return [Request("/api/v2/public/get_instruments", weight=16)]

    def decode(self, text: str, context: Context) -> Decoded:
        frame = loads_exact(text)
        if frame.get("method") != "subscription":
            return _answer(frame)
        channel, d = frame["params"]["channel"], frame["params"]["data"]
        match channel.split("."):
            case "book", _, _:
                return (_book(d),)
            case "trades", _, *_:
                return [event for fill in d for event in _fills(fill)]
            case "quote", symbol:
                return (Quote(symbol, millis(d["timestamp"]), *_best(d, "bid"), *_best(d, "ask")),)
            case "ticker", _, _:
                return list(_ticker(d, context))
            case "chart", "trades", symbol, resolution:
                return (_candle(symbol, _PERIODS[resolution], d),)
        return (Message(None, channel, "unrecognised"),)

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        if not urlsplit(url).path.endswith("/get_instruments"):
            return super().decode_reply(url, text, context)
        return read_listing(_reply(text)["result"], _instrument)

    def history_request(self, query: HistoryQuery) -> Request | str:
        if query.channel == "candles":
            # With the candle before the range, which shows that Deribit reaches back that far.
            period, resolution = period_length(query.series), _RESOLUTIONS[query.series]
            start = max(query.start - period, query.end - _PAGE * period, 0)
            return _past("get_tradingview_chart_data", query.symbol, start, query.end, resolution=resolution)
        if (dated := _expiry_date(query.symbol)) and _expiry(dated[1]) <= query.now:
            return "an empty reply of Deribit's REST would prove nothing of a market that has expired"
        # An hour is left for the fetch itself.
        start = max(query.start, query.now - 23 * _HOUR)
        return _trades_from(query, start) if start < query.end else _ONLY_A_DAY

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        reply, asked = _reply(text), dict(parse_qsl(urlsplit(request.path).query))
        result, now = reply["result"], int(reply["usOut"]) * 1000
        if query.channel == "trades":
            return _trades_page(query, millis(asked["start_timestamp"]), now, result)
        columns = {name: result.get(name, ()) for name in ("open", "high", "low", "close", "volume", "cost")}
        rows = (
            {"tick": tick, **{name: values[at] for name, values in columns.items() if values}}
            for at, tick in enumerate(() if result["status"] == "no_data" else result["ticks"])
        )
        candles = [_candle(query.symbol, query.series, d, now) for d in rows]
        until = millis(asked["end_timestamp"]) + MILLISECOND
        return page_back(query, until, candles, self.history_request, "Deribit's REST has none that old")
