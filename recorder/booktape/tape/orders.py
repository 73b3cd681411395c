"""The order-by-order book that readers hand out."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Literal, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Struct

from booktape.tape.instant import find_instant, trusted_span
from booktape.tape.order_stream import last_change, rows_of_book
from booktape.tape.time_input import Time
from booktape.venues import venue_of
from booktape_book.channels import ORDERS
from booktape_book.numbers import EXACT
from booktape_book.times import format_time
from booktape_storage.reading.arrays import to_python
from booktape_storage.reading.order_columns import resting_orders
from booktape_storage.reading.store import Store


class RestingOrder(NamedTuple):
    order_id: str
    price: Decimal
    size: Decimal
    ahead: Decimal
    """The size of the orders before it in the queue at its price."""


class RestingOrders(Struct, frozen=True):
    """A market's orders at one instant, best first and in queue order. Other fields are as in a `Book`."""

    market: str
    at: int
    ts_recv: int
    """When the last change in it arrived. `ts_event` is that change's too."""
    ts_event: int | None
    bids: tuple[RestingOrder, ...]
    asks: tuple[RestingOrder, ...]
    queue_order: Literal["proved", "assumed", "unknown"]
    """How sure the order within each price is, and with it `ahead`."""
    checks: tuple[str, ...]
    depth: int | None
    """How many prices a side the venue's window holds. None if it has no such window."""
    known_min_bid: Decimal | None
    known_max_ask: Decimal | None
    partial: bool
    late: bool

    @property
    def age(self) -> int:
        """Nanoseconds since the last change."""
        return self.at - self.ts_recv

    def __repr__(self) -> str:
        return (
            f"<RestingOrders of {self.market} at {format_time(self.at)}: {len(self.bids):,} bids, "
            f"{len(self.asks):,} asks, queue order {self.queue_order}>"
        )


def find_orders(store: Store, market: str, at: Time, partial: bool) -> RestingOrders:
    """For a market and a time as people give them."""
    store, market, ts = find_instant(store, market, at, partial, ORDERS.name)
    timeline, span = trusted_span(store, market, ts, partial, ORDERS.name)
    resting, quality = resting_orders(rows_of_book(store, market, ts, timeline)), span.row
    return RestingOrders(
        market,
        ts,
        *last_change(store, market, ts, timeline),
        bids=tuple(_queued(resting, "bid")),
        asks=tuple(_queued(resting, "ask")),
        queue_order=venue_of(market).queue_order,
        checks=quality.check_names,
        depth=quality.depth,
        known_min_bid=quality.known_min_bid,
        known_max_ask=quality.known_max_ask,
        partial=span.partial,
        late=span.late,
    )


def _queued(resting: pa.Table, side: str) -> Iterator[RestingOrder]:
    rows, last = resting.filter(pc.equal(resting["side"], side)), None
    columns = (to_python(rows[name]) for name in ("order_id", "price", "size"))
    for order_id, price, size in zip(*columns, strict=True):
        ahead = EXACT.add(last.ahead, last.size) if last and last.price == price else Decimal(0)
        yield (last := RestingOrder(order_id, price, size, ahead))
