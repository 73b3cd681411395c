"""Keeps one market's books in sync, and writes their rows."""

from collections.abc import Callable, Sequence
from typing import Any

from booktape.pipeline.market_rows import MarketRows
from booktape.pipeline.market_trust import SILENT_ENDS, empty_row
from booktape.pipeline.orders import MarketOrders
from booktape.pipeline.outputs import Arrival, rows_between_checkpoints
from booktape.pipeline.state import MarketHistory, SavedMarket
from booktape_book.channels import (
    BOOK,
    BOOK_CHANNELS,
    CHANNELS,
    ORDERS,
    QUOTES,
    Funding,
    Quote,
    Trade,
)
from booktape_book.cross_checks import SnapshotProof, add_proof, last_proof
from booktape_book.events import (
    BookDiff,
    BookSnapshot,
    OrderDiff,
    OrderSnapshot,
    Reason,
    Role,
)
from booktape_book.kernel import vet_quote, vet_seq
from booktape_book.numbers import Levels
from booktape_book.order_book import BookSide, OrderBook
from booktape_book.order_queues import OrderQueues
from booktape_book.sync import UNSYNCED, BookConfirmed, BookLost, BookPublished, BookSync, Outcome
from booktape_book.trust import PARTIAL, ChannelTrust, KnownRange, TrustRow


class MarketPipeline(MarketRows):
    def __init__(
        self,
        name: str,
        arrival: Arrival,
        checksum: Callable[[OrderBook], int],
        order_checksum: Callable[[OrderQueues], int],
        history: MarketHistory,
    ) -> None:
        super().__init__(name, arrival, history)
        self.sync = BookSync(checksum, lambda: arrival.rules)
        self.orders: MarketOrders | None = None
        """From the first message of its order-by-order book on."""
        self._order_checksum = order_checksum
        self.has_own_book = False
        """The venue's price levels are recorded, so none are derived from the orders."""
        self.proved_whole = 0
        """When the book was last confirmed by a snapshot or a full cross-check."""
        self._proofs: list[SnapshotProof] = []
        """The snapshots that the book was joined from. Each confirmed only the prices that it reached."""
        self.lag: int | None = None
        """From the venue's time to ours, for the latest message that had one."""
        self._rows_to_checkpoint = 0
        self._refresh_margins: tuple[float, float] | None = None

    def on_diff(self, diff: BookDiff) -> None:
        vet_seq(diff.seq)
        if not self.has_own_book:
            self.take_own_book()
        self._book_trust.origin = self._arrival.origin
        if self.sync.book is None:
            self.miss_book()
        self._settle(self.sync.on_diff(diff))

    def on_snapshot(self, snapshot: BookSnapshot) -> None:
        vet_seq(snapshot.seq)
        self.take_own_book()
        if snapshot.role not in (Role.FETCHED, Role.AUDIT):
            self._book_trust.origin = self._arrival.origin
        self._settle(self.sync.on_snapshot(snapshot))

    def take_own_book(self) -> None:
        if self.orders is not None and not self.has_own_book and self.sync.book is not None:
            self._lose(self.sync.invalidate(Reason.UNSUBSCRIBED))
        self.has_own_book = True

    def on_order_diff(self, diff: OrderDiff) -> None:
        (self.orders or self.open_orders()).on_diff(diff)

    def on_order_snapshot(self, snapshot: OrderSnapshot) -> None:
        self.open_orders().on_snapshot(snapshot)

    def open_orders(self) -> MarketOrders:
        if self.orders is None:
            trust = self.channels.setdefault(ORDERS.name, ChannelTrust(ORDERS.name))
            self.orders = MarketOrders(self.name, self._arrival, self._order_checksum, trust, self)
        return self.orders

    def pipeline_of(self, channel: str) -> "MarketPipeline | MarketOrders | None":
        """What keeps `book` or `orders` in sync."""
        return self.orders if channel == ORDERS.name else self

    def is_synced(self, channel: str) -> bool:
        return (pipeline := self.pipeline_of(channel)) is not None and pipeline.sync.book is not None

    def expects_diffs(self, channel: str) -> bool:
        pipeline = self.pipeline_of(channel)
        return pipeline is not None and (pipeline.sync.book is not None or pipeline.sync.holds_snapshot)

    def awaits_trading(self, channel: str) -> bool:
        """It is halted, and no diffs have come that need a snapshot."""
        if channel == ORDERS.name:
            return bool(self.halted) and not (self.orders is not None and self.orders.missed_since)
        return bool(self.halted) and not self._missed_since

    def expect_snapshot(self, channel: str) -> None:
        """`channel` is empty for a refresh of `book`, which is named only where `orders` is recorded too."""
        if channel == BOOK.name:
            self.take_own_book()
        else:
            (self.open_orders() if channel == ORDERS.name else self).sync.expect_refresh()

    def derive(self, outcome: BookSnapshot | BookDiff | BookConfirmed | BookLost, origin: str) -> None:
        """The price levels follow the orders, which have been checked."""
        self._book_trust.origin = origin
        if isinstance(outcome, BookDiff):
            self._settle(self.sync.on_diff(outcome))
        elif isinstance(outcome, BookSnapshot):
            self.sync.invalidate(Reason.CONTINUES)
            self._settle(self.sync.on_snapshot(outcome))
        elif isinstance(outcome, BookConfirmed):
            self._settle([outcome])
        elif self.sync.book is not None:
            self.sync.invalidate(outcome.reason)
            self._lose(outcome)

    def end(self, channel: str, reason: Reason, detail: str = "") -> None:
        if channel != ORDERS.name:
            super().end(channel, reason, detail)
            if channel == BOOK.name and reason is Reason.UNSUBSCRIBED:
                self.has_own_book = False
        elif reason is Reason.NO_SNAPSHOT:
            if self.open_orders().sync.book is None and not self.halted:
                self.open_orders().miss()
        elif self.orders is not None:
            is_halt = reason in SILENT_ENDS and channel in self.halted
            self.orders.discard(Reason.HALTED if is_halt else reason, detail)

    def report_missed_book(self) -> None:
        super().report_missed_book()
        if self.orders is not None and self.orders.missed_since:
            if not self.halted:
                self._write_empty(ORDERS.name, Reason.NO_SNAPSHOT, self.orders.missed_since)
            self.orders.missed_since = 0

    def open_rows(self) -> list[TrustRow]:
        rows = super().open_rows()
        if self.orders is not None and self.orders.missed_since and not self.halted:
            rows.append(empty_row(ORDERS.name, Reason.NO_SNAPSHOT, self.orders.missed_since))
        return rows

    def _mark_halt(self, channel: str) -> None:
        if channel == ORDERS.name and self.orders is not None and self.orders.trust.is_open:
            self.orders.discard(Reason.HALTED)
        else:
            super()._mark_halt(channel)

    def on_quote(self, quote: Quote) -> None:
        vet_quote(quote.seq, quote.bid_price, quote.bid_size, quote.ask_price, quote.ask_size)
        arrival = self._arrival
        if arrival.rows is not None:
            arrival.rows.add(QUOTES.table, self.name, arrival.ts, arrival.original, quote)
        self.prove(QUOTES.name)
        if quote.position is not None and self._book_trust.origin and (outcomes := self.sync.on_quote(quote)):
            self._settle(outcomes)

    def heartbeat(self, channel: str) -> object:
        """Changes whenever the channel delivers something new, or a snapshot confirms a quiet book."""
        trust = self.channels.get(channel)
        if channel == ORDERS.name and self.orders is not None:
            return self.orders.trust.end, self.orders.proved_whole
        return trust and trust.end, channel == BOOK.name and self.proved_whole

    def rewind(self, history: MarketHistory) -> None:
        """The journal missed the latest messages, so they prove nothing to its readers."""
        self.history, self._missed_since = history, 0
        if self.orders is not None:
            self.orders.missed_since = 0
        for trust in self.channels.values():
            trust.close(Reason.RECORDER_OVERFLOW)

    def open_segment(self) -> None:
        """Restate the book, so that the segment's file stands alone."""
        super().open_segment()
        self.sync.reload_buffer()
        if self.orders is not None:
            self.orders.restate()
        if (book := self.sync.book) is None or (self.halted and not self._book_trust.is_open):
            return
        if self._book_trust.is_open:
            self._write_whole(book, "checkpoint")
        else:
            self._resume_with(book)

    def save(self, with_book: bool = True) -> SavedMarket:
        self.history.ts = self._arrival.ts
        channels = list(self.channels.values())
        return SavedMarket(
            self.sync.save() if with_book else UNSYNCED,
            channels,
            self.history,
            self.proved_whole,
            self._proofs,
            self.halted,
            self.orders.save() if with_book and self.orders is not None else None,
            self.has_own_book,
        )

    def restore(self, saved: SavedMarket) -> None:
        self.sync.restore(saved.sync)
        self.channels = {trust.channel: trust for trust in saved.channels}
        self._book_trust = self.channels[BOOK.name]
        self.history, self.proved_whole, self._proofs = saved.history, saved.proved_whole, saved.proofs
        self.halted, self.has_own_book, self.orders = saved.halted, saved.has_own_book, None
        if saved.orders is not None:
            self.open_orders().restore(saved.orders)

    def resume(self, saved: SavedMarket) -> None:
        """Catch up with the recorder of a capture, which may have seen messages that the files lack."""
        theirs = {trust.channel: trust.end for trust in saved.channels if trust.is_open}
        for channel, ours in self.channels.items():
            if ours.is_open and (channel not in theirs or theirs[channel] > ours.end):
                self.end(channel, Reason.STALL)
        self.recover(saved)

    def recover(self, saved: SavedMarket) -> None:
        """After journal damage, take the book from a later state record."""
        self.has_own_book = saved.has_own_book
        if saved.orders is not None and (orders := self.open_orders()).sync.book is None:
            orders.restore(saved.orders)
            orders.trust.origin = next((t.origin for t in saved.channels if t.channel == ORDERS.name), "")
            orders.restate()
        if self.sync.book is None:
            self.sync.restore(saved.sync)
            self._book_trust.origin, self.proved_whole = saved.channels[0].origin, saved.proved_whole
            self._proofs = saved.proofs
            if (book := self.sync.book) is not None and (saved.channels[0].is_open or not saved.halted):
                self._missed_since = 0
                self._resume_with(book)
        if saved.halted or self.halted:
            self.halted = saved.halted
            self.restate_halt()

    def revoke_book(self, reason: Reason) -> None:
        self.sync.invalidate(reason)
        self._lose(BookLost(reason, revokes=True))

    def _resume_with(self, book: OrderBook) -> None:
        self._book_trust.begin(self._arrival.ts, PARTIAL if book.partial else 0, _extent(book))
        self._write_whole(book, "snapshot")

    def _has_book(self) -> bool:
        return self.sync.book is not None

    def _discard_book(self, reason: Reason, detail: str = "") -> None:
        self._lose(self.sync.invalidate(reason, detail))

    def _settle(self, outcomes: Sequence[Outcome]) -> None:
        for outcome in outcomes:
            if isinstance(outcome, BookPublished):
                self._publish(outcome)
            elif isinstance(outcome, BookConfirmed):
                self._book_trust.audited = True
                if outcome.whole:
                    self.proved_whole = self._arrival.ts
            else:
                self._lose(outcome)

    def _publish(self, message: BookPublished) -> None:
        arrival, book, trust = self._arrival, self.sync.book, self._book_trust
        assert book is not None
        was_synced, whole = trust.is_open, message.kind == "snapshot"
        known = trust.extent.known_min_bid, trust.extent.known_max_ask
        extent = _extent(book) if whole or book.known != known else None
        marks = arrival.marks | PARTIAL if book.partial else arrival.marks
        if arrival.late_by or trust.late:
            arrival.note_lateness(self.name, trust, message.checks)
        if finished := trust.prove(arrival.ts, message.checks, marks, extent):
            self._write_quality(finished)
        if whole:
            self.proved_whole = arrival.ts
            earlier = self._proofs if message.keeps_deeper else []
            self._proofs = add_proof(earlier, SnapshotProof(arrival.ts, message.checked))
            if was_synced and message.changes is not None:
                self._write_delta(book, message, *message.changes)
                return
            self._write_book(message.kind, message.ts_event, message.seq, message.bids, message.asks)
            self._restated(book)
            if not was_synced:
                arrival.observer.book_synced(self.name)
            return
        if self.halted and not was_synced:
            # The rows stopped at the halt, so they must start again with a whole book.
            self._write_whole(book, "snapshot", message.ts_event)
        elif arrival.rows is not None:
            self._write_delta(book, message, message.bids, message.asks)
        if (margins := self._refresh_margins) and (
            book.bids.margin < margins[0] or book.asks.margin < margins[1]
        ):
            self._refresh_margins = None
            arrival.observer.book_near_edge(self.name)

    def _lose(self, lost: BookLost) -> None:
        was_synced = self._book_trust.is_open
        if was_synced:
            self._write_quality(
                self._book_trust.close(lost.reason, self._last_right(lost) + 1 if lost.revokes else None)
            )
            self._write_book("invalid", None, None, (), ())
        self._arrival.observer.book_lost(self.name, lost.reason, lost.detail, was_synced)

    def _last_right(self, lost: BookLost) -> int:
        """When the levels at fault were last seen to be right."""
        if not self._proofs or (proof := last_proof(self._proofs, lost.prices)) is self._proofs[-1]:
            return self.proved_whole
        return proof.ts

    def _write_delta(
        self, book: OrderBook, message: BookPublished, bids: Levels | BookSide, asks: Levels | BookSide
    ) -> None:
        if self._arrival.rows is not None and (bids or asks):
            self._write_book("delta", message.ts_event, message.seq, bids, asks)
            self._rows_to_checkpoint -= len(bids) + len(asks)
            if self._rows_to_checkpoint <= 0:
                self._write_whole(book, "checkpoint")

    def _write_whole(self, book: OrderBook, kind: str, ts_event: int | None = None) -> None:
        if self._arrival.rows is not None:
            self._write_book(kind, ts_event, self.sync.seq, book.bids, book.asks)
            self._rows_to_checkpoint = rows_between_checkpoints(len(book))

    def _restated(self, book: OrderBook) -> None:
        self._rows_to_checkpoint, self._missed_since = rows_between_checkpoints(len(book)), 0
        cut_off = book.known != (None, None)
        self._refresh_margins = (book.bids.margin / 2, book.asks.margin / 2) if cut_off else None


def _extent(book: OrderBook) -> KnownRange:
    return KnownRange(*book.known, book.window)


HANDLERS: dict[type, Callable[[MarketPipeline, Any], None]] = {
    **{
        channel.event: MarketPipeline.on_other
        for channel in CHANNELS.values()
        if channel.name not in BOOK_CHANNELS
    },
    BookDiff: MarketPipeline.on_diff,
    BookSnapshot: MarketPipeline.on_snapshot,
    OrderDiff: MarketPipeline.on_order_diff,
    OrderSnapshot: MarketPipeline.on_order_snapshot,
    Quote: MarketPipeline.on_quote,
    Trade: MarketPipeline.on_trade,
    Funding: MarketPipeline.on_funding,
}
