"""Kraken spot v2: no sequence numbers, but a checksum of the best ten levels on every book message.

Specification: https://docs.kraken.com/api/docs/websocket-v2/book
The order-by-order book: https://docs.kraken.com/api/docs/websocket-v2/level3
"""

import hmac
import re
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from hashlib import sha256
from itertools import product
from typing import Any, ClassVar
from urllib.parse import parse_qsl, urlencode, urlsplit
from zlib import crc32

from booktape.venues.kit import (
    MILLISECOND,
    PRICE_SCALE,
    SECOND,
    SIZE_SCALE,
    Acknowledged,
    BookDiff,
    BookMessage,
    BookSnapshot,
    Candle,
    Context,
    Credentials,
    Decoded,
    Event,
    HistoryPage,
    HistoryQuery,
    Instrument,
    Levels,
    Limits,
    Message,
    OrderBook,
    OrderDiff,
    OrderQueues,
    OrderSnapshot,
    OrderState,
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
    read_listing,
    seconds,
    statistic,
    step_of,
    vet_levels,
)

_DEPTHS = (10, 25, 100, 500, 1000)
_CHECKSUM_DEPTH = 10
_ORDER_DEPTHS = {10: 20, 100: 4, 1000: 1}
"""With the symbols that one request may name, which then costs half of what a second allows."""
_TOKEN_PATH = "/0/private/GetWebSocketsToken"
_MINUTES = {
    "1m": 1,
    "5m": 5,
    "15m": 15,
    "30m": 30,
    "1h": 60,
    "4h": 240,
    "1d": 1440,
    "1w": 10080,
    "15d": 21600,
}
_PERIODS = {str(minutes): period for period, minutes in _MINUTES.items()}
_SOCKET_NAMES = {"XBT": "BTC", "XDG": "DOGE"}
_PARAMETERS = {"book": "depth", "level3": "depth", "ohlc": "interval", "ticker": "event_trigger"}
_TRADES_A_PAGE, _CANDLES_KEPT = 1000, 720
_ONLY_THE_LATEST = f"Kraken's REST has only the latest {_CANDLES_KEPT} candles of each period"
_ROUNDING = MILLISECOND
"""A trade's time is given rounded, but `since` is compared with the exact one."""


def _pad(number: str, decimals: int) -> str:
    """Adds zeros, and never takes a digit away."""
    if "e" in number or "E" in number:
        number = f"{Decimal(number):f}"
    whole, _, fraction = number.partition(".")
    return f"{whole}.{fraction.rstrip('0').ljust(decimals, '0')}".rstrip(".")


def _levels(levels: Any) -> Levels:
    return [(level["price"], level["qty"]) for level in levels]


def _padded(levels: Levels, decimals: Sequence[int]) -> Levels:
    return [(_pad(price, decimals[0]), _pad(size, decimals[1])) for price, size in levels]


def _checksum(best_bids: Levels, best_asks: Levels) -> int:
    digits = (number.replace(".", "").lstrip("0") for level in (*best_asks, *best_bids) for number in level)
    return crc32("".join(digits).encode())


def _best_levels(book: OrderBook) -> tuple[Levels, Levels]:
    return book.bids.top(_CHECKSUM_DEPTH), book.asks.top(_CHECKSUM_DEPTH)


def _best_orders(book: OrderQueues) -> tuple[Levels, Levels]:
    """The price and size of every order at the best prices, in queue order."""
    bids, asks = (
        [(order.price, order.size) for queue in side.queues(0, _CHECKSUM_DEPTH) for order in queue]
        for side in (book.bids, book.asks)
    )
    return bids, asks


def _find_decimals(
    best: tuple[Levels, Levels], claimed: int | None, listed: Instrument | None
) -> Sequence[int]:
    """The decimals of prices and sizes that give a snapshot its checksum.

    The listing may be absent or out of date, and a recording that went through floats has lost its zeros.
    """
    levels = [*best[0], *best[1]]
    likely = [[max((len(level[i].partition(".")[2]) for level in levels), default=0) for i in (0, 1)]]
    if listed is not None and listed.price_decimals is not None and listed.size_decimals is not None:
        likely.insert(0, [min(listed.price_decimals, PRICE_SCALE), min(listed.size_decimals, SIZE_SCALE)])
    for decimals in (*likely, *product(range(PRICE_SCALE + 1), range(SIZE_SCALE + 1))):
        if claimed in (None, _checksum(_padded(best[0], decimals), _padded(best[1], decimals))):
            return list(decimals)
    return likely[0]


def _checksum_and_decimals(
    note: str, is_snapshot: bool, d: Any, context: Context, best: Callable[[], tuple[Levels, Levels]]
) -> tuple[int | None, Sequence[int] | None]:
    """A snapshot settles both for the updates that follow. `note` starts their names in the memory."""
    symbol, memory = d["symbol"], context.memory
    checksum = int(d["checksum"]) if "checksum" in d else None
    # Zero is the true checksum of an empty book. On a snapshot with levels, it means "no checksums".
    if is_snapshot:
        memory[f"{note}unchecked {symbol}"] = checksum == 0 and bool(d["bids"] or d["asks"])
    if checksum == 0 and memory.get(f"{note}unchecked {symbol}"):
        checksum = None
    if is_snapshot:
        memory[f"{note}decimals {symbol}"] = _find_decimals(best(), checksum, context.instruments.get(symbol))
    return checksum, memory.get(f"{note}decimals {symbol}")


def _book(is_snapshot: bool, d: Any, context: Context) -> BookMessage:
    symbol, memory = d["symbol"], context.memory
    ts_event = iso_time(d["timestamp"]) if "timestamp" in d else None
    bids, asks = _levels(d["bids"]), _levels(d["asks"])
    vet_levels(bids, asks)
    checksum, decimals = _checksum_and_decimals(
        "", is_snapshot, d, context, lambda: _best_levels(OrderBook(bids, asks))
    )
    if decimals:
        bids, asks = _padded(bids, decimals), _padded(asks, decimals)
    if not is_snapshot:
        return BookDiff(symbol, ts_event, bids, asks, checksum=checksum)
    # Levels that leave the window get no removal, so it must be known. A recording may not say it.
    levels = max(len(bids), len(asks))
    window = memory.get(f"depth {symbol}") or next((depth for depth in _DEPTHS if depth >= levels), levels)
    return BookSnapshot(symbol, ts_event, bids, asks, checksum=checksum, window=window)


def _order_states(d: Any, decimals: Sequence[int] | None) -> list[OrderState]:
    orders = []
    for side in ("bid", "ask"):
        for order in d[f"{side}s"]:
            is_gone = {"add": False, "modify": False, "delete": True}[order.get("event", "add")]
            price, size = order["limit_price"], "0" if is_gone else order["order_qty"]
            if decimals and not is_gone:
                vet_levels([(price, size)], [])  # Padding would spell out any exponent.
                price, size = _pad(price, decimals[0]), _pad(size, decimals[1])
            # An order that comes back into view is added anew, and only its time tells its place.
            orders.append(OrderState(order["order_id"], side, price, size, iso_time(order["timestamp"])))
    return orders


def _orders(is_snapshot: bool, d: Any, context: Context) -> OrderDiff | OrderSnapshot:
    symbol, ts_event = d["symbol"], iso_time(d["timestamp"]) if "timestamp" in d else None
    checksum, decimals = _checksum_and_decimals(
        "level3-", is_snapshot, d, context, lambda: _best_orders(OrderQueues(_order_states(d, None)))
    )
    orders = _order_states(d, decimals)
    if not is_snapshot:
        return OrderDiff(symbol, ts_event, orders, checksum=checksum)
    prices = max(len({order.price for order in orders if order.side == side}) for side in ("bid", "ask"))
    window = context.memory.get(f"level3-depth {symbol}") or _order_depth(prices)
    return OrderSnapshot(symbol, ts_event, orders, checksum=checksum, window=max(window, prices))


def _order_depth(prices: int) -> int:
    return next((depth for depth in _ORDER_DEPTHS if depth >= prices), prices)


def _trade(d: Any) -> Trade:
    number = int(d["trade_id"])
    return Trade(
        d["symbol"], iso_time(d["timestamp"]), str(number), d["side"], d["price"], d["qty"], number=number
    )


def _ticker(d: Any, memory: dict[str, Any]) -> Iterable[Event]:
    symbol, ts_event = d["symbol"], iso_time(d["timestamp"]) if "timestamp" in d else None
    yield Ticker(
        symbol,
        ts_event,
        last=d["last"],
        high_24h=statistic(d["high"]),
        low_24h=statistic(d["low"]),
        vwap_24h=statistic(d["vwap"]),
        volume_24h=statistic(d["volume"]),
    )
    # A ticker that only trades trigger would pass off old prices as current.
    if memory.get(f"trigger {symbol}") == "bbo":
        bid, ask = ((d[s], d[f"{s}_qty"]) if float(d[f"{s}_qty"]) else (None, None) for s in ("bid", "ask"))
        yield Quote(symbol, ts_event, *bid, *ask)


def _candle(d: Any, ts_event: int | None) -> Candle:
    return Candle(
        d["symbol"],
        ts_event,
        _PERIODS[d["interval"]],
        iso_time(d["interval_begin"]),
        *(d["open"], d["high"], d["low"], d["close"]),
        volume=statistic(d["volume"]),
        trade_count=int(d["trades"]),
    )


def _instrument(d: Any) -> Instrument:
    """In the socket's words."""
    base, quote = d["symbol"].split("/")
    return Instrument(
        d["symbol"],
        None,
        type="spot",
        status="trading" if d["status"] == "online" else d["status"],
        base=base,
        quote=quote,
        tick_size=d.get("price_increment") or d.get("tick_size") or step_of(d["price_precision"]),
        size_step=d.get("qty_increment") or step_of(d["qty_precision"]),
        min_size=d.get("qty_min"),
        contract_size="1",
        contract_unit=base,
        price_decimals=int(d["price_precision"]),
        size_decimals=int(d["qty_precision"]),
    )


def _listed_pair(d: Any) -> Instrument:
    # Only the assets that have always had these names are renamed, should another ever take one.
    names = zip(d["wsname"].split("/"), (d["base"], d["quote"]), strict=True)
    symbol = "/".join(_SOCKET_NAMES.get(name, name) if asset == f"X{name}" else name for name, asset in names)
    renamed = {
        "price_precision": d["pair_decimals"],
        "qty_precision": d["lot_decimals"],
        "qty_min": d.get("ordermin"),
    }
    return _instrument({"status": "online", **d, **renamed, "symbol": symbol})


def _note_subscription(params: Any, symbols: Iterable[str], memory: dict[str, Any]) -> None:
    for symbol in symbols:
        if params["channel"] == "book":
            memory[f"depth {symbol}"] = int(params.get("depth", _DEPTHS[0]))
        elif params["channel"] == "level3" and "depth" in params:  # The answer may leave it out.
            memory[f"level3-depth {symbol}"] = int(params["depth"])
        elif params["channel"] == "ticker":
            memory[f"trigger {symbol}"] = params.get("event_trigger")


def _answer(frame: Any, memory: dict[str, Any]) -> Decoded:
    if frame.get("success") is False or "error" in frame:
        error, symbol = str(frame.get("error")), frame.get("symbol", "")
        if error == "Already subscribed":
            return (Message(None, None, "error-reply"), Acknowledged())
        return (Refused(error if symbol in error else f"{error} ({symbol})"),)
    if frame["method"] == "subscribe" and "symbol" in frame["result"]:
        _note_subscription(frame["result"], [frame["result"]["symbol"]], memory)
    return () if frame["method"] == "pong" else (Acknowledged(),)


def _is_tokenised_share(asset: str) -> bool:
    return re.fullmatch(r"[A-Z.]+x", asset) is not None


def _past_request(query: HistoryQuery, endpoint: str, **asked: int) -> Request:
    kind = {"asset_class": "tokenized_asset"} if _is_tokenised_share(query.symbol.split("/")[0]) else {}
    return Request(f"/0/public/{endpoint}?{urlencode({'pair': query.symbol, **asked, **kind})}")


def _past_trade(symbol: str, row: Any) -> Trade:
    price, size, time, side, _, _, trade_id = row[:7]
    ts_event, taker = int(Decimal(time).scaleb(9)), {"b": True, "s": False}[side]
    return Trade(symbol, ts_event, trade_id, "buy" if taker else "sell", price, size, number=int(trade_id))


def _trades_page(query: HistoryQuery, request: Request, rows: Any, cursor: int) -> HistoryPage:
    trades = [_past_trade(query.symbol, row) for row in rows]
    if len(trades) < _TRADES_A_PAGE or (last := trades[-1].ts_event or 0) >= query.end:
        return HistoryPage(trades, (query.start, query.end))
    # The page may end inside an instant, so the next one starts with that instant again.
    since, complete = cursor - 1, (query.start, max(last, query.start))
    if since <= int(dict(parse_qsl(urlsplit(request.path).query))["since"]):
        return HistoryPage(
            trades, complete, shortfall="one instant has more trades than a page of Kraken holds"
        )
    return HistoryPage(trades, complete, _past_request(query, "Trades", since=since, count=_TRADES_A_PAGE))


def _past_candle(query: HistoryQuery, row: Any) -> Candle:
    opened, first, high, low, last, _, volume, count = row[:8]
    ts_open, prices = seconds(opened), (first, high, low, last)
    return Candle(
        query.symbol, ts_open, query.series, ts_open, *prices, statistic(volume), None, int(count), True
    )


def _candles_page(query: HistoryQuery, rows: Any) -> HistoryPage:
    """The last row is always the unfinished candle."""
    if not rows:
        return HistoryPage((), (query.start, query.start), shortfall="Kraken has no candles of this market")
    unfinished, length = seconds(rows[-1][0]), seconds(60 * _MINUTES[query.series])
    oldest = min(seconds(rows[0][0]), unfinished - (_CANDLES_KEPT - 1) * length)
    shortfall = _ONLY_THE_LATEST if oldest > query.start else "Kraken has not finished that candle yet"
    return HistoryPage(
        [_past_candle(query, row) for row in rows[:-1]], (oldest, unfinished), shortfall=shortfall
    )


class Kraken(Venue):
    id = "kraken"
    foreign_frames: ClassVar = {
        r'^\[\d+,|"event":\s*"(system|subscription)Status"': "Kraken's websocket v1",
        r'"feed":.*"product_ids?":': "kraken-futures",
    }
    base_sizes = True
    ws_url = "wss://ws.kraken.com/v2"
    rest_url = "https://api.kraken.com"
    # About 150 connection attempts in ten minutes bring a ban. The REST limit is unconfirmed.
    limits = Limits(
        send_interval_logged_in=0.6,
        connect_interval=5,
        books_per_connection=50,
        rest_weight=1,
        ban_replies={"EGeneral:Too many requests|EAPI:Rate limit exceeded|EService: ?Throttled": 60},
    )
    channels = ("book", "trades", "quotes", "ticker", "candles", "orders")
    private_channels = ("orders",)
    credentials = ("key", "secret")
    token_lifetime = 600  # Kraken says 15 minutes.
    queue_order = "proved"
    candle_periods = tuple(_MINUTES)
    history: ClassVar = {"trades": ("ordinary",), "candles": candle_periods}
    depths = _DEPTHS
    statuses: ClassVar = {
        **dict.fromkeys(("limit_only", "post_only", "reduce_only"), "open"),
        "cancel_only": "cancel-only",
    }
    ping = '{"method":"ping"}'
    answers = "topic"
    symbol_pattern = re.compile(r'"symbol":\s*"([^"]+)"')
    channel_marks: ClassVar = {
        '"book"': "book",
        '"level3"': "orders",
        '"trade"': "trades",
        '"ticker"': "ticker",
        '"ohlc"': "candles",
    }
    shared_frames: ClassVar = {"ticker": ("quotes",)}

    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        for channel in selection.channels:
            match channel:
                case "book":
                    yield Topic(f"book {selection.depth or _DEPTHS[-1]}", channel, symbol)
                case "orders":
                    yield Topic(
                        f"level3 {_order_depth(selection.depth or _DEPTHS[-1])}", channel, symbol, "level3"
                    )
                case "trades":
                    yield Topic("trade", channel, symbol)
                case "quotes":
                    yield Topic("ticker bbo", channel, symbol)
                case "ticker" if "quotes" not in selection.channels:
                    yield Topic("ticker trades", channel, symbol)
                case "candles":
                    # A connection takes only one interval per symbol.
                    for period in selection.candles:
                        yield Topic(
                            f"ohlc {_MINUTES[period]}", channel, symbol, "" if period == "1m" else period
                        )

    def url(self, base: str, topics: Sequence[Topic]) -> str:
        return base.replace("//ws.kraken.com", "//ws-l3.kraken.com") if topics[0].route == "level3" else base

    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        for name in dict.fromkeys(topic.name for topic in topics):
            channel, _, choice = name.partition(" ")
            symbols = [topic.symbol for topic in topics if topic.name == name]
            params: dict[str, Any] = {"channel": channel, "symbol": symbols}
            if choice:
                params[_PARAMETERS[channel]] = int(choice) if choice.isdecimal() else choice
            if subscribe:
                params["snapshot"] = True  # For trades, it fills the hole that a reconnect leaves.
            most = _ORDER_DEPTHS[int(choice)] if subscribe and channel == "level3" else len(symbols)
            for first in range(0, len(symbols), most):
                params["symbol"] = symbols[first : first + most]
                yield dumps({"method": "subscribe" if subscribe else "unsubscribe", "params": params})

    def token_request(self, credentials: Credentials, now: int) -> Request:
        try:
            secret = b64decode(credentials.secret, validate=True)
        except ValueError:
            raise ValueError(
                "the API secret is not base64; give the private key as Kraken shows it"
            ) from None
        body = f"nonce={(nonce := now // 1000)}"
        signed = _TOKEN_PATH.encode() + sha256(f"{nonce}{body}".encode()).digest()
        signature = b64encode(hmac.digest(secret, signed, "sha512")).decode()
        headers = ("API-Key", credentials.key), ("API-Sign", signature)
        return Request(_TOKEN_PATH, method="POST", body=body, secret_headers=headers)

    def read_token(self, reply: str) -> str:
        match loads_exact(reply):
            case {"result": {"token": str(token)}} if token:
                return token
            case {"error": [str(error), *_]}:
                raise ValueError(
                    f"Kraken gave no token ({error}); check the key, its secret and its WebSocket permission"
                )
        raise ValueError("Kraken's reply holds no token")

    def with_token(self, text: str, token: str) -> str:
        return text.replace('"params":{', f'"params":{{"token":{dumps(token)},', 1)

    def secrets_in(self, text: str) -> Iterable[str]:
        return re.findall(r'"token": ?"([^"]+)"', text)

    def listing(self) -> Sequence[Request]:
        return [Request("/0/public/AssetPairs"), Request("/0/public/AssetPairs?aclass_base=tokenized_asset")]

    def spell(self, typed: str) -> str:
        # Tokenised shares, such as AAPLx, keep their small x.
        names = (name if _is_tokenised_share(name) else name.upper() for name in typed.split("/"))
        return "/".join(_SOCKET_NAMES.get(name, name) for name in names)

    def checksum(self, book: OrderBook, instrument: Instrument | None) -> int:
        return _checksum(*_best_levels(book))

    def order_checksum(self, book: OrderQueues, instrument: Instrument | None) -> int:
        return _checksum(*_best_orders(book))

    def note_sent(self, text: str, context: Context) -> None:
        request = loads_exact(text)
        if request["method"] == "subscribe":
            _note_subscription(request["params"], request["params"].get("symbol", ()), context.memory)

    def decode(self, text: str, context: Context) -> Decoded:
        frame = loads_exact(text)
        match frame.get("channel"):
            case "book" | "level3":
                is_snapshot = {"snapshot": True, "update": False}[frame["type"]]
                if len({d["symbol"] for d in frame["data"]}) < len(frame["data"]):
                    raise ValueError("it holds two book messages of one market")
                read = _book if frame["channel"] == "book" else _orders
                return [read(is_snapshot, d, context) for d in frame["data"]]
            case "trade":
                return sorted(map(_trade, frame["data"]), key=lambda trade: trade.number or 0)
            case "ticker":
                return [event for d in frame["data"] for event in _ticker(d, context.memory)]
            case "ohlc":
                ts_event = iso_time(frame["timestamp"]) if "timestamp" in frame else None
                return [_candle(d, ts_event) for d in frame["data"]]
            case "instrument":
                return read_listing(frame["data"]["pairs"], _instrument)
            case "heartbeat":
                return ()
            case "status":
                return () if frame["data"][0]["system"] == "online" else (Message(None, "status"),)
            case None:
                return _answer(frame, context.memory)
        if '"checksum"' in text:
            raise ValueError(f"it looks like a book message, but the channel {frame['channel']!r} is unknown")
        return (Message(None, frame["channel"], "unrecognised"),)

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        if not urlsplit(url).path.endswith("/AssetPairs"):
            return super().decode_reply(url, text, context)
        reply = loads_exact(text)
        if "result" not in reply:
            raise ValueError(", ".join(reply["error"]))
        # Dark pools have no name on the socket.
        return read_listing((d for d in reply["result"].values() if "wsname" in d), _listed_pair)

    def history_request(self, query: HistoryQuery) -> Request | str:
        if query.channel == "trades":
            return _past_request(query, "Trades", since=max(query.start - _ROUNDING, 0), count=_TRADES_A_PAGE)
        minutes = _MINUTES[query.series]
        if query.end <= query.now - seconds(60 * minutes * (_CANDLES_KEPT + 1)):
            return _ONLY_THE_LATEST
        since = max(query.start // SECOND - 60 * minutes, 0)
        return _past_request(query, "OHLC", interval=minutes, since=since)

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        reply = loads_exact(text)
        if errors := [error for error in reply["error"] if not error.startswith("W")]:  # W is a warning.
            raise ValueError(", ".join(errors))
        # The rows are under another name of the market, such as XXBTZUSD.
        (rows,) = (value for name, value in reply["result"].items() if name != "last")
        if query.channel == "trades":
            return _trades_page(query, request, rows, int(reply["result"]["last"]))
        return _candles_page(query, rows)
