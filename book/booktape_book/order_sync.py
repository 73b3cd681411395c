"""The state machine that decides whether a market's order-by-order book is known."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Literal, TypeAlias

from msgspec import Struct

from booktape_book.events import CHECKSUM, SEQUENCE, OrderDiff, OrderSnapshot, OrderState, Reason, Role
from booktape_book.fields import on_disk
from booktape_book.numbers import ZERO
from booktape_book.order_queues import OrderQueues, OrderSide, vet_order
from booktape_book.sync import BookConfirmed, BookLost

MAX_BUFFERED_DIFFS = 100_000
MAX_CROSSED_DIFFS = 50_000
"""A book that stays crossed for longer is wrong, since no single match takes so many diffs."""

ChangeKind: TypeAlias = Literal["add", "modify", "remove", "evict"]


class OrderChange(Struct, gc=False):
    kind: ChangeKind
    order: OrderState
    """As it is now, or as it last was if it has gone."""
    before: OrderState | None


class OrdersPublished(Struct, gc=False):
    """A message that passed every check."""

    ts_event: int | None
    checks: int
    changes: list[OrderChange] | None
    """None for a snapshot."""


OrderOutcome: TypeAlias = OrdersPublished | BookConfirmed | BookLost


@on_disk
class OrderProgress(Struct):
    """All that is known of a book besides its orders."""

    window: int | None = None
    limit: int | None = None
    known: dict[str, str] = {}
    """For each side that has reached `limit`, the price up to which no order is missing."""
    position: int | None = None
    """Of the snapshot, while diffs that it already holds may still come."""
    unpublished: dict[str, OrderState | None] = {}
    """While the book is crossed, what each order that has changed since was before."""
    crossed_at: int | None = None
    crossed_for: int = 0


@on_disk
class OrderBuffer(Struct):
    """An unbroken run of the latest diffs, and the fetched snapshot that waits for them."""

    diffs: list[OrderDiff] = []
    snapshot: OrderSnapshot | None = None


@on_disk
class SavedOrderSync(Struct):
    orders: list[OrderState] | None
    progress: OrderProgress
    link: str | None
    buffer: OrderBuffer | None


class OrderSync:
    """Messages go in and outcomes come out. After a ValueError the caller must `invalidate`."""

    def __init__(self, checksum: Callable[[OrderQueues], int]) -> None:
        self._checksum = checksum
        self.book: OrderQueues | None = None
        self.progress = OrderProgress()
        self._link: str | None = None
        # Present while out of sync, and while a refresh is on its way.
        self._buffer: OrderBuffer | None = OrderBuffer()

    @property
    def holds_snapshot(self) -> bool:
        """A fetched snapshot is waiting for the stream, so another would not help."""
        return self._buffer is not None and self._buffer.snapshot is not None

    @property
    def partial(self) -> bool:
        """A side shows one price at most, and orders at that price may be out of view."""
        book = self.book
        return book is not None and any(len(book.sides[side]) < 2 for side in self.progress.known)

    def published(self) -> list[OrderState]:
        """The orders as of the last message that was published, best first and in queue order."""
        assert self.book is not None
        if not (earlier := self.progress.unpublished):
            return list(self.book)
        orders = filter(None, {**self.book.by_id, **earlier}.values())
        return list(OrderQueues(sorted(orders, key=attrgetter("priority"))))

    def invalidate(self, reason: Reason, detail: str = "", revokes: bool = False) -> BookLost:
        self.book, self.progress, self._link, self._buffer = None, OrderProgress(), None, OrderBuffer()
        return BookLost(reason, detail, revokes)

    def expect_refresh(self) -> None:
        """Keep diffs from now on, to align a snapshot that is about to be asked for."""
        self._buffer = self._buffer or OrderBuffer()

    def on_diff(self, diff: OrderDiff) -> Sequence[OrderOutcome]:
        if self._link is not None and diff.previous not in (None, self._link):
            if diff.link == self._link:
                return ()
            detail = f"the last event was {self._link}, and this one follows {diff.previous}"
            was_synced, waiting = self.book is not None, self._buffer and self._buffer.snapshot
            lost = self.invalidate(Reason.SEQUENCE_GAP, detail)
            self._buffer = OrderBuffer([], None if was_synced else waiting or None)
            return (*([lost] if was_synced else []), *self.on_diff(diff))
        self._link = diff.link or self._link
        outcomes = () if self.book is None else self._apply(self.book, diff)
        if self._buffer is None or diff.position is None:
            return outcomes
        for order in diff.orders:
            vet_order(order)
        diffs = self._buffer.diffs
        diffs.append(diff)
        if len(diffs) > MAX_BUFFERED_DIFFS:
            # The first that stays must not share its position with one that goes.
            cut = diffs[len(diffs) // 4].position or 0
            diffs[:] = [each for each in diffs if (each.position or 0) > cut]
        return (*outcomes, *self._join(self._buffer)) if self._buffer.snapshot else outcomes

    def on_snapshot(self, snapshot: OrderSnapshot) -> Sequence[OrderOutcome]:
        book = OrderQueues(snapshot.orders)
        if snapshot.role is Role.FETCHED:
            self._buffer = self._buffer or OrderBuffer()
            self._buffer.snapshot = snapshot
            if self.book is not None and self.book.agrees_with(book):
                self._buffer = None
                return (BookConfirmed(True),)
            return self._join(self._buffer)
        lost = []
        if self.book is not None and not self.book.agrees_with(book):
            lost.append(self.invalidate(Reason.SEQUENCE_GAP, "a new snapshot shows that the book has moved"))
        self._link = None
        return (*lost, self._adopt(book, snapshot, []))

    def _join(self, buffer: OrderBuffer) -> Sequence[OrderOutcome]:
        """Positions need not be consecutive, so a snapshot counts only if a diff came at or before it."""
        snapshot, diffs = buffer.snapshot, buffer.diffs
        assert snapshot is not None
        if not diffs:
            return ()
        at, first, last = snapshot.position or 0, diffs[0].position or 0, diffs[-1].position or 0
        if first > at:
            if self.book is not None:
                self._buffer = None
                return ()
            buffer.snapshot = None
            return (BookLost(Reason.SNAPSHOT_TOO_OLD, f"snapshot {at}, but the events start at {first}"),)
        if self.book is not None and last <= at:
            return ()
        later = [diff for diff in diffs if (diff.position or 0) > at]
        book = _book_after(snapshot, later)
        if self.book is None and book.crossed and later and not _was_crossed_before(snapshot, later):
            return ()  # A match is under way.
        if self.book is None:
            return (self._adopt(book, snapshot, later),)
        self._buffer = None
        if self.book.agrees_with(book):
            return (BookConfirmed(True),)
        return (self.invalidate(Reason.CROSS_CHECK_FAILED, f"the book differs from snapshot {at}", True),)

    def _adopt(self, book: OrderQueues, snapshot: OrderSnapshot, diffs: list[OrderDiff]) -> OrderOutcome:
        last = diffs[-1] if diffs else snapshot
        if snapshot.window is not None:
            book.trim(snapshot.window)
        if last.checksum is not None and (ours := self._checksum(book)) != last.checksum:
            return self.invalidate(Reason.BAD_CHECKSUM, f"computed {ours}, the venue sent {last.checksum}")
        if book.crossed:
            return self.invalidate(Reason.CROSSED_BOOK, _touch(book))
        self.book, self._buffer = book, None
        self.progress = OrderProgress(snapshot.window, snapshot.limit, position=snapshot.position)
        self._follow_edges(book)
        checks = _checks(last) | (SEQUENCE if self._link is not None else 0)
        return OrdersPublished(last.ts_event, checks, None)

    def _apply(self, book: OrderQueues, diff: OrderDiff) -> Sequence[OrderOutcome]:
        progress = self.progress
        if progress.position is not None and diff.position is not None:
            if diff.position <= progress.position:
                return ()
            progress.position = None
        if progress.crossed_for and (
            diff.ts_event != progress.crossed_at or progress.crossed_for > MAX_CROSSED_DIFFS
        ):
            return (self.invalidate(Reason.CROSSED_BOOK, _touch(book)),)
        earlier = progress.unpublished
        for order in diff.orders:
            earlier.setdefault(order.order_id, book.apply(order))
        evicted = book.trim(progress.window) if progress.window is not None else ()
        for order in evicted:
            earlier.setdefault(order.order_id, order)
        if diff.checksum is not None:
            if (ours := self._checksum(book)) != diff.checksum:
                detail = f"computed {ours}, the venue sent {diff.checksum}"
                return (self.invalidate(Reason.BAD_CHECKSUM, detail, revokes=diff.audit),)
            if diff.audit:
                return (BookConfirmed(True),)
        if book.crossed:
            # An incoming order is announced before it matches. Only the result is published.
            progress.crossed_at, progress.crossed_for = diff.ts_event, progress.crossed_for + 1
            return ()
        progress.unpublished, progress.crossed_for = {}, 0
        if progress.limit is not None:
            self._follow_edges(book)
        return (OrdersPublished(diff.ts_event, _checks(diff), _changes(book, earlier, evicted)),)

    def _follow_edges(self, book: OrderQueues) -> None:
        """Each change of the known range costs a row of `quality`, so it keeps clear of the moving edge."""
        known, limit = self.progress.known, self.progress.limit
        for name, side in book.sides.items():
            if name in known:
                if len(side) and not (len(side) - 1) // 2 <= side.count_to(known[name]) < len(side):
                    known[name] = _inside_edge(side)
            elif limit is not None and side.order_count >= limit:
                known[name] = _inside_edge(side)

    def save(self) -> SavedOrderSync:
        return SavedOrderSync(
            None if self.book is None else list(self.book), self.progress, self._link, self._buffer
        )

    def restore(self, saved: SavedOrderSync) -> None:
        self.book = None if saved.orders is None else OrderQueues(saved.orders)
        self.progress, self._link, self._buffer = saved.progress, saved.link, saved.buffer
        if self.book is None:
            self.expect_refresh()


def _book_after(snapshot: OrderSnapshot, diffs: list[OrderDiff]) -> OrderQueues:
    book = OrderQueues(snapshot.orders)
    for diff in diffs:
        for order in diff.orders:
            book.apply(order)
    return book


def _was_crossed_before(snapshot: OrderSnapshot, diffs: list[OrderDiff]) -> bool:
    """Whether the book was crossed even before the venue's time of the last diff."""
    return _book_after(snapshot, [diff for diff in diffs if diff.ts_event != diffs[-1].ts_event]).crossed


def _inside_edge(side: OrderSide) -> str:
    return side.price_at(max((len(side) - 1) * 3 // 4 - 1, 0))


def _changes(
    book: OrderQueues, earlier: dict[str, OrderState | None], evicted: Sequence[OrderState]
) -> list[OrderChange]:
    """Orders leave first, so that a reader who applies them one by one sees no crossed book."""
    gone, stay = [], []
    out_of_view = {order.order_id for order in evicted} if evicted else ()
    for order_id, before in earlier.items():
        if (now := book.by_id.get(order_id)) is not None:
            if now != before:
                stay.append(OrderChange("modify" if before else "add", now, before))
        elif before is not None:
            last = OrderState(order_id, before.side, before.price, ZERO, before.priority)
            gone.append(OrderChange("evict" if order_id in out_of_view else "remove", last, before))
    return gone + stay


def _touch(book: OrderQueues) -> str:
    return f"bid {book.bids.price_at(0)}, ask {book.asks.price_at(0)}"


def _checks(message: OrderDiff | OrderSnapshot) -> int:
    checks = message.checks if message.checksum is None else message.checks | CHECKSUM
    return checks | SEQUENCE if isinstance(message, OrderDiff) and message.previous is not None else checks
