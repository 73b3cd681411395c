"""The state machine that decides whether a market's book is known."""

from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

from msgspec import Struct, field, json

from booktape_book import cross_checks
from booktape_book.channels import Quote
from booktape_book.diff_buffer import DiffBuffer, SnapshotTooOld
from booktape_book.events import CHECKSUM, SEQUENCE, BookDiff, BookMessage, BookSnapshot, Reason, Role
from booktape_book.fields import on_disk
from booktape_book.kernel import join_levels, vet_levels
from booktape_book.numbers import Levels, split_levels
from booktape_book.order_book import MAX_LEVELS, BookSide, OrderBook
from booktape_book.rules import FIRST_RULES, RULES, SECOND_RULES
from booktape_book.sequence import SequenceResult, check_sequence

MAX_STALE_RUN = 300
"""After this many old diffs in a row, the venue has started counting again."""


class BookPublished(Struct, gc=False):
    """A message that passed every check."""

    kind: Literal["snapshot", "delta"]
    ts_event: int | None
    seq: int | None
    bids: Levels | BookSide
    asks: Levels | BookSide
    """A snapshot's are the book's own sides, so use them before the next message."""
    checks: int
    checked: tuple[str | None, str | None] = (None, None)
    """The known range of the venue's snapshot itself."""
    keeps_deeper: bool = False
    """The book knows more than that snapshot showed."""
    changes: tuple[Levels, Levels] | None = None
    """From the book before, where a stream of whole books is to be stored as deltas."""


class BookConfirmed(Struct, gc=False):
    """Another source agreed with the book: with all of it, or with its best levels."""

    whole: bool


class BookLost(Struct, gc=False):
    """The book is unknown until a new snapshot."""

    reason: Reason
    detail: str = ""
    revokes: bool = False
    """The fault may be older than the message that showed it."""
    prices: cross_checks.Prices | None = None
    """Where that fault is, if known."""


Outcome: TypeAlias = BookPublished | BookConfirmed | BookLost


@on_disk
class SavedBook(Struct):
    bids: Levels | str
    """Joined into one text, except in journals of format 1."""
    asks: Levels | str
    window: int | None
    known: tuple[str | None, str | None]

    def load(self) -> OrderBook:
        bids, asks = (
            split_levels(side) if isinstance(side, str) else side for side in (self.bids, self.asks)
        )
        return OrderBook(bids, asks, self.window, self.known)


@on_disk
class SavedSync(Struct):
    book: SavedBook | None
    position: int | None
    seq: int | None
    ts_event: int | None
    stale_run: int
    buffer: DiffBuffer | None = field(name="bridge")
    quotes: list[Quote]
    audits: list[BookSnapshot]
    followed_from: int | None = None


UNSYNCED = SavedSync(None, None, None, None, 0, None, [], [])
"""What is saved of a book that is unknown."""


class BookSync:
    """Messages go in and outcomes come out. After a ValueError the caller must `invalidate`."""

    def __init__(
        self, checksum: Callable[[OrderBook], int], rules: Callable[[], int] = lambda: RULES
    ) -> None:
        self._checksum, self._rules = checksum, rules
        self.book: OrderBook | None = None
        self.position: int | None = None
        self.seq: int | None = None
        """The number that a venue's snapshot of this book would carry."""
        self._ts_event: int | None = None
        self._stale_run = 0
        self._followed_from: int | None = None
        """The book holds every change after this number. None where quotes may not widen its known range."""
        # Present while out of sync, and while a refresh is on its way.
        self._buffer: DiffBuffer | None = DiffBuffer()
        self._pending = cross_checks.PendingReferences()

    @property
    def holds_snapshot(self) -> bool:
        """A fetched snapshot is waiting for the stream to reach it, so another would not help."""
        return self._buffer is not None and self._buffer.snapshot is not None

    def invalidate(self, reason: Reason, detail: str = "") -> BookLost:
        self.book, self.position, self.seq, self._ts_event = None, None, None, None
        self._buffer, self._stale_run, self._pending = DiffBuffer(), 0, cross_checks.PendingReferences()
        return BookLost(reason, detail)

    def _revoke(self, detail: str, prices: cross_checks.Prices | None = None) -> BookLost:
        self.invalidate(Reason.CROSS_CHECK_FAILED)
        return BookLost(Reason.CROSS_CHECK_FAILED, detail, revokes=True, prices=prices)

    def expect_refresh(self) -> None:
        """Keep diffs from now on, to align a snapshot that is about to be asked for."""
        if self._buffer is None:
            self._buffer = DiffBuffer()

    def on_diff(self, diff: BookDiff) -> Sequence[Outcome]:
        book = self.book
        if book is None:
            vet_levels(diff.bids, diff.asks)
            return self._hold(diff)
        verdict = check_sequence(self.position, diff)
        if verdict is not SequenceResult.APPLY:
            return self._reject(diff, verdict)
        if diff.size_before is not None and not cross_checks.held_before(book, diff):
            if cross_checks.already_applied(book, diff) and (diff.position or 0) <= (self.position or 0):
                return ()
            return (self._lose_level(diff), *self.on_diff(diff))
        bids, asks = book.apply(diff.bids, diff.asks)
        if lost := self._verify(book, diff):
            lost.revokes = diff.audit
            return (lost,)
        if diff.audit:
            return (BookConfirmed(True),)
        self._advance(diff)
        if self._followed_from is not None and len(book) >= MAX_LEVELS:
            self._followed_from = diff.position  # It may have dropped its deepest levels.
        audits = self._use_references(book)
        if self.book is None:
            return audits
        if self._buffer is not None and (refreshed := self._hold(diff)):
            return refreshed
        return (BookPublished("delta", diff.ts_event, diff.seq, bids, asks, _checks(diff)), *audits)

    def on_quote(self, quote: Quote) -> Sequence[Outcome]:
        if self.book is None or quote.position != self.position:
            self._pending.quotes.append(quote)
            return ()
        if self._followed_from is not None and self.book.partial:
            self._pending.quotes.appendleft(quote)  # The known range widens only with a book message.
        return self._cross_check(self.book, [quote])

    def on_snapshot(self, snapshot: BookSnapshot) -> Sequence[Outcome]:
        vet_levels(snapshot.bids, snapshot.asks)
        if snapshot.role is Role.AUDIT:
            if self.book is not None and snapshot.position == self.position:
                return self._cross_check(self.book, [snapshot])
            self._pending.books.append(snapshot)
            return ()
        if self.book is None:
            return self._join(snapshot)
        if snapshot.role is Role.FETCHED:
            return self._refresh(self.book, snapshot)
        return self._replace(self.book, snapshot)

    def _reject(self, diff: BookDiff, verdict: SequenceResult) -> Sequence[Outcome]:
        reason = Reason.SEQUENCE_GAP
        if verdict is SequenceResult.STALE:
            self._stale_run += 1
            if self._stale_run < MAX_STALE_RUN and not self._is_newer(diff):
                return ()
            reason = Reason.SEQUENCE_RESET
        lost = self.invalidate(reason, f"the book is at {self.position}, the diff follows {diff.previous}")
        return (lost, *self.on_diff(diff))

    def _is_newer(self, message: BookMessage) -> bool:
        """A repeat cannot be dated after the latest message."""
        return (
            self._ts_event is not None and message.ts_event is not None and message.ts_event > self._ts_event
        )

    def _hold(self, diff: BookDiff) -> Sequence[Outcome]:
        assert self._buffer is not None
        self._buffer.hold(diff)
        snapshot = self._buffer.snapshot
        if snapshot is None:
            return ()
        self._stale_run += 1
        if self._stale_run >= MAX_STALE_RUN:
            return (self.invalidate(Reason.SEQUENCE_RESET, f"the diffs never reach {snapshot.position}"),)
        return self._join(snapshot)

    def _replace(self, book: OrderBook, snapshot: BookSnapshot) -> Sequence[Outcome]:
        """The venue pushed a snapshot although the book is in sync."""
        ours, theirs = self.position, snapshot.position
        if ours is not None and theirs is not None and theirs < ours:
            if snapshot.ts_event is not None and not self._is_newer(snapshot):
                self._stale_run += 1
                if self._stale_run < MAX_STALE_RUN:
                    return ()
            return (self.invalidate(Reason.SEQUENCE_RESET), *self._join(snapshot))
        sampled = snapshot.role is Role.SAMPLE
        # Two lost diffs can cancel out, so equal levels prove nothing about the time between.
        skipped = not sampled and ours is not None and theirs is not None and theirs > ours + 1
        # A sample may differ from the last, unless we had to ask for it because the stream fell silent.
        if (sampled and self._buffer is None) or (not skipped and book.agrees_with(_load(snapshot))):
            self._buffer = None
            return self._adopt(snapshot, [])
        if sampled:
            return (self.invalidate(Reason.STALL, "the book moved in silence"), *self._join(snapshot))
        detail = "a new snapshot shows that the book has moved"
        same_number = ours is not None and ours == theirs
        lost = self._revoke(detail) if same_number else self.invalidate(Reason.SEQUENCE_GAP, detail)
        return (lost, *self._join(snapshot))

    def _refresh(self, book: OrderBook, snapshot: BookSnapshot) -> Sequence[Outcome]:
        if snapshot.position == self.position:
            return self._adopt(snapshot, [])
        self.expect_refresh()
        if (snapshot.position or 0) < (self.position or 0):
            return self._join(snapshot, may_wait=False)
        # Ahead in number but equal in content: the market is quiet, not stalled.
        return self._join(snapshot) or ((BookConfirmed(True),) if book.agrees_with(_load(snapshot)) else ())

    def _join(self, snapshot: BookSnapshot, may_wait: bool = True) -> Sequence[Outcome]:
        assert self._buffer is not None
        try:
            diffs = self._buffer.diffs_after(snapshot, refreshing=self.book is not None)
        except SnapshotTooOld as error:
            if self.book is None:
                self._buffer.snapshot, self._stale_run = None, 0
                return (BookLost(Reason.SNAPSHOT_TOO_OLD, str(error)),)
            diffs, may_wait = None, False
        if diffs is not None:
            return self._adopt(snapshot, diffs)
        if may_wait:
            self._buffer.snapshot = snapshot
        else:
            self._buffer = None
        return ()

    def _adopt(self, snapshot: BookSnapshot, diffs: list[BookDiff]) -> Sequence[Outcome]:
        """Build the snapshot's book aside, check it, and only then put it in place."""
        book = _load(snapshot)
        if lost := self._verify(book, snapshot):
            return (lost,)
        checks = _checks(snapshot)
        for diff in diffs:
            if not (cross_checks.held_before(book, diff) or cross_checks.already_applied(book, diff)):
                return (self._lose_level(diff),)
            book.apply(diff.bids, diff.asks)
            checks &= _checks(diff)
            if lost := self._verify(book, diff):
                return (lost,)
        last, checked = diffs[-1] if diffs else snapshot, book.known
        compared, keeps_deeper = self._compare_and_join(book, snapshot, last.position)
        before = [compared] if isinstance(compared, BookLost) else []
        after: list[Outcome] = [compared] if isinstance(compared, BookConfirmed) else []
        if self._rules() == FIRST_RULES or book.known == (None, None):
            self._followed_from = None
        elif not keeps_deeper or self._followed_from is None:
            self._followed_from = snapshot.position
        # Numbered books stay whole: a venue may number a delta differently, and merges compare by number.
        changes = self._changes_to(book) if snapshot.role is Role.SAMPLE and snapshot.seq is None else None
        self.book, self._buffer = book, None
        self._advance(last)
        if last is snapshot and snapshot.role is Role.FETCHED:
            # REST and the socket date the same change differently.
            self._ts_event = None
        after += self._use_references(book)
        if self.book is None:
            return (*before, after[-1])
        published = BookPublished(
            "snapshot",
            last.ts_event,
            self.seq,
            book.bids,
            book.asks,
            checks,
            checked,
            keeps_deeper,
            changes,
        )
        return (*before, published, *after)

    def _changes_to(self, new: OrderBook) -> tuple[Levels, Levels] | None:
        """Only within one window, which tells readers that a removed level may just have left the view."""
        old = self.book
        if self._rules() <= SECOND_RULES or old is None or new.window is None or new.window != old.window:
            return None
        return old.bids.changes_to(new.bids), old.asks.changes_to(new.asks)

    def _compare_and_join(
        self, new: OrderBook, snapshot: BookSnapshot, position: int | None
    ) -> tuple[BookConfirmed | BookLost | None, bool]:
        """What the snapshot says of the book in hand, and whether `new` took anything over from that."""
        old, fetched = self.book, snapshot.role is Role.FETCHED
        if old is None:
            return None, False
        lost = BookLost(
            Reason.CROSS_CHECK_FAILED, f"the book differs from snapshot {snapshot.position}", True
        )
        # Only at the very same number is it sure that no deep level has changed unseen.
        same_book = position is not None and position == self.position and snapshot.role is not Role.SAMPLE
        if self._rules() == FIRST_RULES or not same_book:
            return (BookConfirmed(True) if old.agrees_with(new) else lost) if fetched else None, False
        lost.prices = old.bids.differences(new.bids), old.asks.differences(new.asks)
        if any(lost.prices):
            return lost, False
        kept = [new.bids.keep_deeper(old.bids), new.asks.keep_deeper(old.asks)]
        return BookConfirmed(True) if fetched else None, any(kept)

    def _advance(self, message: BookMessage) -> None:
        self.position, self._ts_event, self._stale_run = message.position, message.ts_event, 0
        self.seq = message.seq if message.position is None or message.seq is None else message.position

    def _verify(self, book: OrderBook, message: BookMessage) -> BookLost | None:
        if message.checksum is not None and (ours := self._checksum(book)) != message.checksum:
            return self.invalidate(Reason.BAD_CHECKSUM, f"computed {ours}, the venue sent {message.checksum}")
        if book.crossed:
            bid, ask = book.bids.top(1)[0][0], book.asks.top(1)[0][0]
            return self.invalidate(Reason.CROSSED_BOOK, f"bid {bid}, ask {ask}")
        return None

    def _lose_level(self, diff: BookDiff) -> BookLost:
        detail = f"the venue says that the level held {diff.size_before}; an earlier change was lost"
        return self._revoke(detail, ([bid[0] for bid in diff.bids], [ask[0] for ask in diff.asks]))

    def _use_references(self, book: OrderBook) -> Sequence[Outcome]:
        """Widen the known range by the quotes that the book has reached, and then cross-check it."""
        if not (reached := self._pending.reached(self.position)):
            return ()
        since, due, bid, ask = self._followed_from, [], None, None
        for each in reached:
            if each.position == self.position:
                due.append(each)
            if since is not None and type(each) is Quote and (each.position or 0) >= since:
                # Most quotes change only a size.
                if each.bid_price != bid and (bid := each.bid_price):
                    book.bids.widen_to(bid)
                if each.ask_price != ask and (ask := each.ask_price):
                    book.asks.widen_to(ask)
        return self._cross_check(book, due)

    def _cross_check(self, book: OrderBook, references: list[cross_checks.Reference]) -> Sequence[Outcome]:
        if not references:
            return ()
        for reference in references:
            if not cross_checks.agrees(book, reference):
                detail = f"another channel disagrees with book {self.position}"
                return (self._revoke(detail, cross_checks.disputed(book, reference)),)
        return (BookConfirmed(any(cross_checks.covers(book, reference) for reference in references)),)

    def save(self) -> SavedSync:
        saved = None
        if (book := self.book) is not None:
            saved = SavedBook(join_levels(book.bids), join_levels(book.asks), book.window, book.known)
        waiting = list(self._pending.quotes), list(self._pending.books)
        return SavedSync(
            saved,
            self.position,
            self.seq,
            self._ts_event,
            self._stale_run,
            self._buffer,
            *waiting,
            self._followed_from,
        )

    def reload_buffer(self) -> None:
        """Make the waiting diffs what `restore` would make of them: lists, where a decoder gave tuples."""
        if self._buffer is not None and self._buffer.diffs:
            self._buffer = json.decode(json.encode(self._buffer), type=DiffBuffer)

    def restore(self, saved: SavedSync) -> None:
        self.book = None if saved.book is None else saved.book.load()
        self.position, self.seq, self._ts_event = saved.position, saved.seq, saved.ts_event
        self._stale_run, self._buffer, self._followed_from = (
            saved.stale_run,
            saved.buffer,
            saved.followed_from,
        )
        if self.book is None and self._buffer is None:
            self._buffer = DiffBuffer()
        self._pending = cross_checks.PendingReferences(saved.quotes, saved.audits)


def _load(snapshot: BookSnapshot) -> OrderBook:
    book = OrderBook(snapshot.bids, snapshot.asks, snapshot.window, snapshot.known)
    if snapshot.limit is not None:
        book.mark_cut_off(snapshot.limit)
    return book


def _checks(message: BookDiff | BookSnapshot) -> int:
    checks = message.checks if message.checksum is None else message.checks | CHECKSUM
    if isinstance(message, BookDiff):
        numbered = message.previous is not None
    else:
        numbered = (
            message.seq is not None and message.position is not None and message.role is not Role.SAMPLE
        )
    return checks | SEQUENCE if numbered else checks
