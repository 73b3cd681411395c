# Written by `make stubs` from booktape_book/channels.py. Do not edit.
from decimal import Decimal
from typing import Literal, TypeAlias

from msgspec import Struct

class BaseEvent(Struct, frozen=True):
    market: str
    ts_recv: int
    ts_event: int | None

class Trade(BaseEvent, frozen=True):
    trade_id: str | None
    side: Literal["buy", "sell"] | None
    price: Decimal
    size: Decimal
    type: Literal["ordinary", "aggregate", "off-book"]

class Quote(BaseEvent, frozen=True):
    bid_price: Decimal | None
    bid_size: Decimal | None
    ask_price: Decimal | None
    ask_size: Decimal | None
    seq: int | None

class Ticker(BaseEvent, frozen=True):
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

class Candle(BaseEvent, frozen=True):
    period: str
    ts_open: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: float | None
    quote_volume: float | None
    trade_count: int | None
    closed: bool

class Funding(BaseEvent, frozen=True):
    kind: Literal["estimate", "settled"]
    rate: float | None
    ts_funding: int | None
    mark_price: float | None
    index_price: float | None

class Liquidation(BaseEvent, frozen=True):
    kind: Literal["order", "warning"]
    side: Literal["buy", "sell"] | None
    price: Decimal | None
    size: Decimal | None
    filled_size: Decimal | None
    average_price: float | None

class OpenInterest(BaseEvent, frozen=True):
    open_interest: float | None
    value: float | None

class Option(BaseEvent, frozen=True):
    underlying: str
    type: Literal["call", "put"]
    strike: Decimal
    ts_expiry: int
    bid_price: Decimal | None
    bid_size: Decimal | None
    bid_iv: float | None
    ask_price: Decimal | None
    ask_size: Decimal | None
    ask_iv: float | None
    mark_price: float | None
    mark_iv: float | None
    underlying_index: str | None
    underlying_price: float | None
    open_interest: float | None
    delta: float | None
    gamma: float | None
    vega: float | None
    theta: float | None
    rho: float | None

class Order(BaseEvent, frozen=True):
    kind: Literal["add", "modify", "remove", "evict", "snapshot", "checkpoint", "invalid"]
    order_id: str | None
    side: Literal["bid", "ask"] | None
    price: Decimal | None
    size: Decimal | None
    priority: int | None

class Instrument(BaseEvent, frozen=True):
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

class Message(BaseEvent, frozen=True):
    channel: str | None
    reason: str
    text: str

RowEvent: TypeAlias = Trade | Quote | Ticker | Candle | Funding | Liquidation | OpenInterest | Option | Order | Instrument | Message
EVENT_TYPES: dict[str, type[RowEvent]]
