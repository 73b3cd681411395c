"""The pipeline's two outlets. Rows go to a `RowSink`, and the live recorder also fills in `Observer`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from booktape.venues.kit.venue import Signal
from booktape_book.events import Reason
from booktape_book.kernel import SortedLevels
from booktape_book.numbers import Levels
from booktape_book.rules import RULES
from booktape_book.trust import ChannelTrust

CHECKPOINT_ROWS = 200_000


def rows_between_checkpoints(book_size: int) -> int:
    """A very deep book, of that many levels or orders, is restated less often."""
    return max(CHECKPOINT_ROWS, 10 * book_size)


class RowSink(Protocol):
    def add(self, table: str, market: str, ts: int, original: int | None, event: object) -> None: ...

    def add_book(
        self,
        market: str,
        ts: int,
        original: int | None,
        ts_event: int | None,
        kind: str,
        seq: int | None,
        bids: Levels | SortedLevels,
        asks: Levels | SortedLevels,
    ) -> None: ...


class Observer:
    """Called in the middle of a record, so it must not feed the pipeline."""

    def book_synced(self, market: str) -> None:
        """An unknown book has become known."""

    def book_lost(self, market: str, reason: Reason, detail: str, was_synced: bool) -> None:
        """The book needs a new snapshot."""

    def orders_synced(self, market: str) -> None:
        """An unknown order-by-order book has become known."""

    def orders_lost(self, market: str, reason: Reason, detail: str, was_synced: bool) -> None:
        """The order-by-order book needs a new snapshot."""

    def channel_resumed(self, market: str, channel: str) -> None:
        """A channel other than the book is trusted again, after a gap or an earlier run."""

    def book_near_edge(self, market: str) -> None:
        """The best price is halfway to where the last snapshot was cut off."""

    def rejected(self, market: str, reason: str, detail: str) -> None:
        """A frame went to `messages` because something was wrong with it."""

    def stamped_late(self, origin: str, ts: int, late_by: int) -> None:
        """A frame of this connection waited, for up to this many nanoseconds, before it was stamped."""

    def signal(self, origin: str, signal: Signal) -> None:
        """A decoder has news about a connection."""


@dataclass(slots=True)
class Arrival:
    """The record in hand, and where its results go. One instance is shared by a pipeline's markets."""

    rows: RowSink | None
    observer: Observer
    handlers: Mapping[type, Callable[[Any, Any], None]]
    """What a market does with each type of event."""
    ts: int = 0
    original: int | None = None
    origin: str = ""
    marks: int = 0
    late_by: int = 0
    """How late its stamp may be; 0 if it is on time."""
    rules: int = RULES

    def write(self, table: str, market: str, event: object) -> None:
        if self.rows is not None:
            self.rows.add(table, market, self.ts, self.original, event)

    def note_lateness(self, market: str, trust: ChannelTrust, checks: int) -> None:
        """Before a message is proved, if it or the one before is late: write the intervals that this ends."""
        for ended in trust.set_lateness(self.ts, self.late_by, checks):
            self.write("quality", market, ended)
