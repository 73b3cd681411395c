"""A market's trusted orders as changes that a backtester can apply one by one.

As with price levels, only a gap clears the book. Backtesters differ on whether an order that grows or moves
keeps its place, and none can insert into a queue. So only an order that shrinks in place is modified, and any
other is cancelled and added again.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from decimal import Decimal
from hashlib import blake2b
from itertools import groupby
from operator import attrgetter
from typing import TypeAlias

import pyarrow as pa

from booktape.exports.changes import (
    ADD,
    BUY,
    CANCEL,
    CLEAR,
    EVENTS,
    GAP,
    MODIFY,
    NO_SIDE,
    RESTING,
    SELL,
    make_events,
)
from booktape.exports.job import ExportPiece
from booktape.tape.order_stream import order_stream
from booktape.tape.row_events import Order
from booktape_book.channels import ORDERS
from booktape_storage.reading.trust import UntrustedRange, read_timeline

_Place: TypeAlias = tuple[str | None, Decimal | None]
"""A side and a price."""
_Change: TypeAlias = tuple[int, Order]
"""An action, and the order that it is about."""

_COLUMNS = ("ts_recv", "ts_event", "action", "side", "price", "size", "order_id")
_ROWS_AT_ONCE = 20_000
_HASHED = 1 << 63


def order_number(order_id: str) -> int:
    """A plain number stays what it is. Any other id is hashed into the upper half of 64 bits."""
    if order_id.isascii() and order_id.isdigit() and order_id[0] != "0" and int(order_id) < _HASHED:
        return int(order_id)
    return int.from_bytes(blake2b(order_id.encode(), digest_size=8).digest(), "big") | _HASHED


def order_changes(market: str, piece: ExportPiece, clear_before: int) -> Iterator[pa.Table]:
    """Gaps from `clear_before` on are ignored."""
    rows: list[tuple[object, ...]] = []
    for instant in _instants(market, piece, clear_before):
        rows += instant
        if len(rows) >= _ROWS_AT_ONCE:
            yield _table(rows)
            rows = []
    if rows:
        yield _table(rows)


def _instants(market: str, piece: ExportPiece, clear_before: int) -> Iterator[list[tuple[object, ...]]]:
    # One instant earlier, to learn what book the piece before ended on.
    start, book = piece.start - piece.follows_on, None
    timeline = read_timeline(piece.store, market, ORDERS.name, start, piece.end)
    parts = order_stream(piece.store, market, start, piece.end, timeline)
    for ts, alike in groupby(parts, lambda part: part.ts_recv if isinstance(part, Order) else part.start):
        orders = [part for part in alike if not isinstance(part, UntrustedRange)]
        if not orders:
            if book is not None and ts < clear_before:
                yield [(ts, None, GAP, NO_SIDE, None, None, None)]
            book = None
            continue
        opens = book is None
        book = book or _BacktesterBook()
        changes, times = book.follow(orders), (ts, orders[-1].ts_event)
        if ts < piece.start:
            continue
        clear: list[tuple[object, ...]] = [(*times, CLEAR, NO_SIDE, None, None, None)] if opens else []
        yield clear + [(*times, RESTING if opens else action, *_terms(order)) for action, order in changes]


def _terms(order: Order) -> tuple[object, ...]:
    assert order.order_id is not None
    return BUY if order.side == "bid" else SELL, order.price, order.size, order_number(order.order_id)


def _table(rows: list[tuple[object, ...]]) -> pa.Table:
    columns = zip(_COLUMNS, zip(*rows, strict=True), strict=True)
    return make_events(
        len(rows), **{name: pa.array(values, EVENTS.field(name).type) for name, values in columns}
    )


class _BacktesterBook:
    """The queues that a backtester holds after the changes so far."""

    def __init__(self) -> None:
        self._queues: dict[_Place, list[Order]] = {}
        self._places: dict[str | None, _Place] = {}

    def follow(self, orders: Iterable[Order]) -> list[_Change]:
        """The changes for one instant's events. Orders leave first, so the book is never crossed."""
        latest: dict[str | None, Order | None] = {}
        was_snapshot = False
        for order in orders:
            if order.kind == "snapshot" and not was_snapshot:
                latest = dict.fromkeys(self._places)
            was_snapshot = order.kind == "snapshot"
            latest[order.order_id] = order if order.size else None
        arrivals: defaultdict[_Place, list[Order]] = defaultdict(list)
        for order_id, now in latest.items():
            if (place := self._places.pop(order_id, None)) is not None:
                arrivals.setdefault(place, [])
            if now is not None:
                place = self._places[order_id] = now.side, now.price
                arrivals[place].append(now)
        changes: list[_Change] = []
        for place, arrived in arrivals.items():
            old = self._queues.pop(place, [])
            new = [order for order in old if order.order_id not in latest] + arrived
            if new:
                self._queues[place] = new
                new.sort(key=attrgetter("priority"))
            changes += _queue_changes(old, new)
        return sorted(changes, key=lambda change: change[0] != CANCEL)


def _queue_changes(old: list[Order], new: list[Order]) -> Iterator[_Change]:
    """The front of the new queue stays as far as the old one has it, in that order and no smaller."""
    kept = 0
    for before in old:
        now = new[kept] if kept < len(new) else None
        if now is not None and now.order_id == before.order_id and (now.size or 0) <= (before.size or 0):
            kept += 1
            if now.size != before.size:
                yield MODIFY, now
        else:
            yield CANCEL, before
    yield from ((ADD, order) for order in new[kept:])
