"""One market's order-by-order book becomes rows of `orders`, and price levels."""

from collections.abc import Callable, Sequence
from typing import Literal, Protocol

from booktape.pipeline.outputs import Arrival, rows_between_checkpoints
from booktape.pipeline.state import SavedOrders
from booktape_book.channels import ORDERS, Order
from booktape_book.events import BookDiff, BookSnapshot, OrderDiff, OrderSnapshot, Reason, Role
from booktape_book.kernel import vet_seq
from booktape_book.numbers import ZERO, Level
from booktape_book.order_book import BookSide
from booktape_book.order_queues import OrderQueues, OrderSide
from booktape_book.order_sync import OrderChange, OrderOutcome, OrdersPublished, OrderSync
from booktape_book.sync import BookConfirmed, BookLost, BookSync
from booktape_book.trust import PARTIAL, ChannelTrust, KnownRange, TrustRow


class PriceLevels(Protocol):
    """The market's `book`, which follows the orders unless it is recorded itself."""

    has_own_book: bool
    sync: BookSync

    def derive(self, outcome: BookSnapshot | BookDiff | BookConfirmed | BookLost, origin: str) -> None: ...

    def miss_book(self) -> None: ...


class MarketOrders:
    def __init__(
        self,
        name: str,
        arrival: Arrival,
        checksum: Callable[[OrderQueues], int],
        trust: ChannelTrust,
        levels: PriceLevels,
    ) -> None:
        self._name, self._arrival, self.trust, self._levels = name, arrival, trust, levels
        self.sync = OrderSync(checksum)
        self.proved_whole = 0
        """When the book was last confirmed by a snapshot or an audit."""
        self.missed_since = 0
        """Since when the book has been wanted, without a snapshot to start it from."""
        self._rows_to_checkpoint = 0

    def on_diff(self, diff: OrderDiff) -> None:
        vet_seq(diff.position)
        self.trust.origin = self._arrival.origin
        if self.sync.book is None:
            self.miss()
        self._settle(self.sync.on_diff(diff))

    def on_snapshot(self, snapshot: OrderSnapshot) -> None:
        vet_seq(snapshot.position)
        if snapshot.role is not Role.FETCHED:
            self.trust.origin = self._arrival.origin
        self._settle(self.sync.on_snapshot(snapshot))

    def miss(self) -> None:
        self.missed_since = self.missed_since or self._arrival.ts
        if not self._levels.has_own_book:
            self._levels.miss_book()

    def discard(self, reason: Reason, detail: str = "", revokes: bool = False) -> None:
        self._lose(self.sync.invalidate(reason, detail, revokes))

    def restate(self) -> None:
        """Write the whole book, so that a new file stands alone or trust resumes after journal damage."""
        if self.sync.book is None:
            return
        if not self.trust.is_open:
            self.missed_since = 0
            self.trust.begin(self._arrival.ts, self._marks(), self._extent())
            self._write_whole("snapshot", None)
        else:
            self._write_whole("checkpoint", None)

    def save(self) -> SavedOrders:
        return SavedOrders(self.sync.save(), self.proved_whole)

    def restore(self, saved: SavedOrders) -> None:
        self.sync.restore(saved.sync)
        self.proved_whole = saved.proved_whole

    def _settle(self, outcomes: Sequence[OrderOutcome]) -> None:
        # A message is not published if what came with it has shown the book to be wrong.
        last_loss = max((n for n, each in enumerate(outcomes) if isinstance(each, BookLost)), default=0)
        for outcome in outcomes[last_loss:]:
            if isinstance(outcome, OrdersPublished):
                self._publish(outcome)
            elif isinstance(outcome, BookConfirmed):
                self.trust.audited, self.proved_whole = True, self._arrival.ts
                self._derive(outcome)
            else:
                self._lose(outcome)

    def _publish(self, message: OrdersPublished) -> None:
        arrival, trust, was_synced = self._arrival, self.trust, self.trust.is_open
        if arrival.late_by or trust.late:
            arrival.note_lateness(self._name, trust, message.checks)
        changes = message.changes if was_synced else None
        extent = self._extent() if changes is None or self.sync.progress.known else None
        if finished := trust.prove(arrival.ts, message.checks, arrival.marks | self._marks(), extent):
            self._write_quality(finished)
        if message.changes is None:
            self.proved_whole, self.missed_since = arrival.ts, 0
        if changes is None:
            self._write_whole("snapshot", message.ts_event)
        elif arrival.rows is not None:
            self._write_changes(changes, message.ts_event)
        if not self._levels.has_own_book:
            self._levels.derive(self._as_levels(message, changes), trust.origin)
        if not was_synced:
            arrival.observer.orders_synced(self._name)

    def _lose(self, lost: BookLost) -> None:
        was_synced = self.trust.is_open
        if was_synced:
            self._write_quality(
                self.trust.close(lost.reason, self.proved_whole + 1 if lost.revokes else None)
            )
            self._arrival.write(ORDERS.table, self._name, Order("", None, "invalid"))
        self._derive(lost)
        self._arrival.observer.orders_lost(self._name, lost.reason, lost.detail, was_synced)

    def _derive(self, outcome: BookConfirmed | BookLost) -> None:
        if not self._levels.has_own_book:
            self._levels.derive(outcome, self.trust.origin)

    def _as_levels(
        self, message: OrdersPublished, changes: list[OrderChange] | None
    ) -> BookSnapshot | BookDiff:
        """It also gives the price-level book the known range of the orders."""
        book, progress, levels = self.sync.book, self.sync.progress, self._levels.sync.book
        assert book is not None
        known = progress.known.get("bid"), progress.known.get("ask")
        if changes is None or levels is None:
            bids, asks = (
                _levels(side, list(map(side.price_at, range(len(side)))), name in progress.known)
                for name, side in book.sides.items()
            )
            snapshot = BookSnapshot("", message.ts_event, bids, asks, window=progress.window, known=known)
            snapshot.checks = message.checks
            return snapshot
        prices: dict[str, list[str]] = {"bid": [], "ask": []}
        for change in changes:
            prices[change.order.side].append(change.order.price)
            if change.kind == "modify" and change.before is not None:
                prices[change.before.side].append(change.before.price)
        if levels.known != known:
            levels.bids.limit_to(known[0])
            levels.asks.limit_to(known[1])
        bids = _changed(_levels(book.bids, prices["bid"], known[0] is not None), levels.bids)
        asks = _changed(_levels(book.asks, prices["ask"], known[1] is not None), levels.asks)
        return BookDiff("", message.ts_event, bids, asks, checks=message.checks)

    def _marks(self) -> int:
        return PARTIAL if self.sync.progress.known and self.sync.partial else 0

    def _extent(self) -> KnownRange:
        progress = self.sync.progress
        return KnownRange(progress.known.get("bid"), progress.known.get("ask"), progress.window)

    def _write_changes(self, changes: list[OrderChange], ts_event: int | None) -> None:
        for change in changes:
            order = change.order
            row = Order(
                "", ts_event, change.kind, order.order_id, order.side, order.price, order.size, order.priority
            )
            self._arrival.write(ORDERS.table, self._name, row)
        self._rows_to_checkpoint -= len(changes)
        if self._rows_to_checkpoint <= 0:
            self._write_whole("checkpoint", None)

    def _write_whole(self, kind: Literal["snapshot", "checkpoint"], ts_event: int | None) -> None:
        if self._arrival.rows is None:
            return
        rows = [
            Order("", ts_event, kind, order.order_id, order.side, order.price, order.size, order.priority)
            for order in self.sync.published()
        ]
        for row in rows or [Order("", ts_event, kind)]:
            self._arrival.write(ORDERS.table, self._name, row)
        self._rows_to_checkpoint = rows_between_checkpoints(len(rows))

    def _write_quality(self, interval: TrustRow) -> None:
        self._arrival.write("quality", self._name, interval)


def _levels(side: OrderSide, prices: list[str], is_cut_off: bool) -> list[Level]:
    """The sizes at these prices. A side that is cut off leaves out its last, where orders may be missing."""
    if not (is_cut_off and prices and len(side)):
        return [(price, side.size_at(price)) for price in dict.fromkeys(prices)]
    # The level that was left out until now may have come into view, so look at the deepest ones too.
    prices = [*prices, *map(side.price_at, range(max(len(side) - len(prices) - 1, 0), len(side)))]
    last = side.key(prices[-1])
    return [
        (price, ZERO if side.key(price) == last else side.size_at(price)) for price in dict.fromkeys(prices)
    ]


def _changed(levels: list[Level], before: BookSide) -> list[Level]:
    return [level for level in levels if level[1] != (before.get(level[0]) or (ZERO, ZERO))[1]]
