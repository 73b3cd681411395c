"""What a replay yields. Times are nanoseconds, and fields are as in docs/reference/data-format.md."""

from typing import Literal, TypeAlias

from booktape.tape.book import Book
from booktape.tape.history import Level
from booktape.tape.level_index import ASK, BID
from booktape.tape.row_events import BaseEvent, RowEvent


class BookUpdate(BaseEvent, frozen=True):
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


class Gap(BaseEvent, frozen=True):
    """From `ts_recv` on, the channel is not trusted: forget its book or its last quote."""

    channel: str
    reason: str
    ts_end: int | None
    """When trust returns. None if it does not within the replay."""
    missing_trades: int | None


Event: TypeAlias = BookUpdate | Gap | RowEvent
