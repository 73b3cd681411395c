"""What a replay yields. Times are nanoseconds, and the fields are the columns of docs/data-format.md."""

from decimal import Decimal
from typing import Literal, TypeAlias

from msgspec import Struct

from booktape.tape.book import Book
from booktape.tape.history import Level
from booktape.tape.level_index import ASK, BID


class _Event(Struct, frozen=True):
    market: str
    ts_recv: int
    ts_event: int | None


class BookUpdate(_Event, frozen=True):
    """One whole message, and the book after it."""

    kind: Literal["snapshot", "delta"]
    book: Book

    @property
    def bid_changes(self) -> list[Level]:
        """The levels that the message set, with size 0 for a removal. For a snapshot, the whole side."""
        return self.book.bids[:] if self.kind == "snapshot" else self.book._changes(BID)

    @property
    def ask_changes(self) -> list[Level]:
        return self.book.asks[:] if self.kind == "snapshot" else self.book._changes(ASK)


class Gap(_Event, frozen=True):
    """From `ts_recv` on, the channel is not trusted: forget its book or its last quote."""

    channel: str
    reason: str
    ts_end: int | None
    """When trust returns. None if it does not within the replay."""
    missing_trades: int | None


class Trade(_Event, frozen=True):
    trade_id: str | None
    side: Literal["buy", "sell"] | None
    price: Decimal
    size: Decimal
    type: str


class Quote(_Event, frozen=True):
    bid_price: Decimal | None
    bid_size: Decimal | None
    ask_price: Decimal | None
    ask_size: Decimal | None
    seq: int | None


class Ticker(_Event, frozen=True):
    last: Decimal | None
    last_size: Decimal | None
    open_24h: float | None
    high_24h: float | None
    low_24h: float | None
    vwap_24h: float | None
    volume_24h: float | None
    quote_volume_24h: float | None
    mid: float | None
    mark_price: float | None
    index_price: float | None
    open_interest: float | None


class Candle(_Event, frozen=True):
    period: str
    ts_open: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: float | None
    quote_volume: float | None
    trade_count: int | None
    closed: bool | None


class Funding(_Event, frozen=True):
    kind: str
    rate: float | None
    ts_funding: int | None
    mark_price: float | None
    index_price: float | None


class Liquidation(_Event, frozen=True):
    kind: str
    side: Literal["buy", "sell"] | None
    price: Decimal | None
    size: Decimal | None
    filled_size: Decimal | None
    average_price: float | None


class Instrument(_Event, frozen=True):
    type: str | None
    status: str | None
    base: str | None
    quote: str | None
    settle: str | None
    tick_size: Decimal | None
    size_step: Decimal | None
    min_size: Decimal | None
    contract_size: Decimal | None
    contract_unit: str | None
    price_decimals: int | None
    size_decimals: int | None
    ts_listed: int | None
    ts_expiry: int | None


class Message(_Event, frozen=True):
    channel: str | None
    reason: str
    text: str


RowEvent: TypeAlias = Trade | Quote | Ticker | Candle | Funding | Liquidation | Instrument | Message
Event: TypeAlias = BookUpdate | Gap | RowEvent
