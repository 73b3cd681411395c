"""The channels that booktape records: for each, its event and then its rules.

To add one, write its event and its `Channel` here, and list it in `CHANNELS`. Its table, its checks, its
place in replays and merges, and its watch for silence all follow. A released table keeps exactly its columns.
"""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

from msgspec import Struct

from booktape_book.events import BookMessage, Event, Instrument, Message, OrderMessage
from booktape_book.fields import NO_COLUMN, Price, Size, Time, on_disk

PLACEHOLDER_ID = "0"
"""What some venues and files give every trade, for want of an id."""


@dataclass(frozen=True)
class OneAtATime:
    """A merge rule: each row replaces the one before, so rows come from one recording at a time."""


@dataclass(frozen=True)
class EachOnce:
    """A merge rule: each row is an event of its own, and is kept once, whichever recordings have it."""

    id: tuple[str, ...] = ()
    """The columns that identify a row, unless the first is null. Other rows are matched by their values."""
    id_only_if: tuple[str, str] | None = None
    """A column and a value: these rows have an id, and no others."""
    terms: tuple[str, ...] = ()
    """Columns that tell two events apart when a venue uses an old id again."""


@dataclass(frozen=True, slots=True)
class Channel:
    name: str
    """As in a config, in `quality`, and in its event's `channel`."""
    table: str
    event: type[Event]
    merge: OneAtATime | EachOnce
    watched: bool = True
    """The liveness rule: a long silence is suspect, and makes the recorder subscribe again."""
    restated: bool = False
    """On subscribing, a venue may send the current value, which is no news."""


BOOK = Channel(BookMessage.channel, "book", BookMessage, OneAtATime(), restated=True)


@on_disk
class Trade(Event):
    channel: ClassVar[str] = "trades"
    trade_id: str | None
    side: Literal["buy", "sell"] | None
    """The aggressor's."""
    price: Price
    size: Size
    type: Literal["ordinary", "aggregate", "off-book"] = "ordinary"
    number: Annotated[int | None, NO_COLUMN] = None
    """The id as an integer, only where the venue's ids leave none out."""
    count: Annotated[int, NO_COLUMN] = 1
    """How many numbers the trade uses up, ending with its own."""


TRADES = Channel(Trade.channel, "trades", Trade, EachOnce(id=("trade_id", "type"), terms=("price", "size")))


@on_disk
class Quote(Event):
    channel: ClassVar[str] = "quotes"
    bid_price: Price | None
    bid_size: Size | None
    ask_price: Price | None
    ask_size: Size | None
    seq: int | None = None
    position: Annotated[int | None, NO_COLUMN] = None
    """Set if the quote must equal the top of the book of this number."""


QUOTES = Channel(Quote.channel, "quotes", Quote, OneAtATime(), restated=True)


@on_disk
class Ticker(Event):
    channel: ClassVar[str] = "ticker"
    last: Price | None = None
    last_size: Size | None = None
    open_24h: float | None = None
    high_24h: float | None = None
    low_24h: float | None = None
    vwap_24h: float | None = None
    volume_24h: float | None = None
    quote_volume_24h: float | None = None
    mid: float | None = None
    mark_price: float | None = None
    index_price: float | None = None
    open_interest: float | None = None


TICKER = Channel(Ticker.channel, "tickers", Ticker, OneAtATime(), restated=True)


class Candle(Event):
    channel: ClassVar[str] = "candles"
    period: str
    ts_open: Time
    open: Price
    high: Price
    low: Price
    close: Price
    volume: float | None = None
    quote_volume: float | None = None
    trade_count: int | None = None
    closed: bool = False


CANDLES = Channel(Candle.channel, "candles", Candle, OneAtATime(), restated=True)


@on_disk
class Funding(Event):
    channel: ClassVar[str] = "funding"
    kind: Literal["estimate", "settled"]
    rate: float | None
    ts_funding: Time | None
    mark_price: float | None = None
    index_price: float | None = None


FUNDING = Channel(
    Funding.channel,
    "funding",
    Funding,
    EachOnce(id=("ts_funding",), id_only_if=("kind", "settled")),
    restated=True,
)


@on_disk
class Liquidation(Event):
    channel: ClassVar[str] = "liquidations"
    kind: Literal["order", "warning"]
    side: Literal["buy", "sell"] | None = None
    """The liquidating order's: `sell` closes a long."""
    price: Price | None = None
    size: Size | None = None
    filled_size: Size | None = None
    average_price: float | None = None


LIQUIDATIONS = Channel(Liquidation.channel, "liquidations", Liquidation, EachOnce(), watched=False)


@on_disk
class OpenInterest(Event):
    channel: ClassVar[str] = "open_interest"
    open_interest: float | None
    """Of one side, in the venue's own unit of size."""
    value: float | None = None
    """In the quote asset."""


OPEN_INTEREST = Channel(OpenInterest.channel, "open_interest", OpenInterest, OneAtATime(), watched=False)


@on_disk
class Option(Event):
    """An option's terms, and its figures at one instant. Implied volatilities are in percent."""

    channel: ClassVar[str] = "options"
    underlying: str
    """What the symbols of one chain start with, such as BTC."""
    type: Literal["call", "put"]
    strike: Price
    ts_expiry: Time
    bid_price: Price | None = None
    bid_size: Size | None = None
    bid_iv: float | None = None
    ask_price: Price | None = None
    ask_size: Size | None = None
    ask_iv: float | None = None
    mark_price: float | None = None
    mark_iv: float | None = None
    underlying_index: str | None = None
    """The future or index whose price is `underlying_price`."""
    underlying_price: float | None = None
    open_interest: float | None = None
    delta: float | None = None
    gamma: float | None = None
    vega: float | None = None
    theta: float | None = None
    rho: float | None = None


OPTIONS = Channel(Option.channel, "options", Option, OneAtATime(), restated=True)


class Order(Event):
    """A row of an order-by-order book. The pipeline makes these; decoders give `OrderMessage`s."""

    channel: ClassVar[str] = OrderMessage.channel
    kind: Literal["add", "modify", "remove", "evict", "snapshot", "checkpoint", "invalid"]
    order_id: str | None = None
    side: Literal["bid", "ask"] | None = None
    price: Price | None = None
    size: Size | None = None
    priority: int | None = None
    """At one price, the lowest is first in the queue."""


ORDERS = Channel(Order.channel, "orders", Order, OneAtATime(), restated=True)
BOOK_CHANNELS = (BOOK.name, ORDERS.name)
"""Their rows are snapshots and changes, and a later check can revoke their trust."""

CHANNELS = {
    channel.name: channel
    for channel in (
        BOOK,
        TRADES,
        QUOTES,
        TICKER,
        CANDLES,
        FUNDING,
        LIQUIDATIONS,
        OPEN_INTEREST,
        OPTIONS,
        ORDERS,
    )
}
CHANNEL_OF_TABLE = {channel.table: channel for channel in CHANNELS.values()}

ROW_EVENTS: dict[str, type[Struct]] = {
    **{channel.table: channel.event for channel in CHANNELS.values() if channel is not BOOK},
    "instruments": Instrument,
    "messages": Message,
}
"""By table, the events that are stored as one row each. The last two belong to no channel."""


def channel_name(name: str) -> str:
    """People may name a channel by its table, as `tickers` for `ticker`. Other names stay as they are."""
    return next((channel.name for channel in CHANNELS.values() if channel.table == name), name)


def table_name(name: str) -> str:
    """And a table by its channel."""
    return next((channel.table for channel in CHANNELS.values() if channel.name == name), name)
