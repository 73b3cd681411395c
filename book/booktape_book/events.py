"""What a venue's decoder makes of a frame. The events of channels other than the book are in channels.py.

Times are nanoseconds since the epoch. Tradable prices and sizes are decimal text; statistics are floats.
Fields that become columns carry the column's name.
"""

from enum import StrEnum
from typing import Annotated, ClassVar, Literal

from msgspec import Struct

from booktape_book.fields import NEVER_NULL, Price, Size, Time, on_disk
from booktape_book.numbers import Levels

# The checks that can prove a message, as bits: plain integers, because they are combined for every message.
SEQUENCE, CHECKSUM, CROSS_CHECK = 1, 2, 4


class Reason(StrEnum):
    """Why a trusted interval ended: the values of `quality.end_reason`."""

    CONTINUES = "continues"
    SEQUENCE_GAP = "sequence-gap"
    SEQUENCE_RESET = "sequence-reset"
    BAD_CHECKSUM = "bad-checksum"
    CROSSED_BOOK = "crossed-book"
    CROSS_CHECK_FAILED = "cross-check-failed"
    SNAPSHOT_TOO_OLD = "snapshot-too-old"
    NO_SNAPSHOT = "no-snapshot"
    MISSING_TRADES = "missing-trades"
    UNDECODABLE = "undecodable"
    UNSTORABLE_NUMBER = "unstorable-number"
    DISCONNECT = "disconnect"
    STALL = "stall"
    HALTED = "halted"
    DELISTED = "delisted"
    UNSUBSCRIBED = "unsubscribed"
    SHUTDOWN = "shutdown"
    END_OF_IMPORT = "end-of-import"
    CRASH = "crash"
    JOURNAL_DAMAGE = "journal-damage"
    RECORDER_OVERFLOW = "recorder-overflow"


class Role(StrEnum):
    """How a snapshot relates to the stream of diffs."""

    OPENS = "opens"
    """The diffs that follow it on the socket apply to it."""
    RACES = "races"
    """It comes on the socket, but its first diffs may overtake it."""
    FETCHED = "fetched"
    """It comes over REST, and counts only once the diffs are seen to join it."""
    SAMPLE = "sample"
    """The channel sends nothing but whole books."""
    AUDIT = "audit"
    """It only cross-checks the book that diffs have built."""


class Event(Struct, gc=False):
    """Something that a venue said about one market."""

    channel: ClassVar[str]
    symbol: str
    ts_event: int | None


class BookMessage(Event):
    channel: ClassVar[str] = "book"
    bids: Levels
    asks: Levels
    seq: int | None = None
    """The venue's number for this message."""
    position: int | None = None
    """The number of the book once this message is applied; None where a market has no numbers of its own."""
    checksum: int | None = None
    """What the venue's checksum of the whole book must be afterwards."""
    checks: int = 0
    """Checks that the decoder has made itself, such as a checksum of the message."""


@on_disk
class BookDiff(BookMessage):
    """New absolute sizes; zero removes a level."""

    previous: int | None = None
    """The `position` of the book that this diff applies to. None if positions only put diffs in order."""
    size_before: str | None = None
    """What the venue says that the diff's one level held until now."""
    audit: bool = False
    """It holds only a checksum, which covers the diffs since the last one."""


@on_disk
class BookSnapshot(BookMessage):
    role: Role = Role.OPENS
    window: int | None = None
    """The stream keeps this many levels a side, and levels pushed beyond it are gone."""
    limit: int | None = None
    """A side with this many levels may have been cut off, although the diffs cover every price."""
    known: tuple[str | None, str | None] = (None, None)
    """The lowest bid and highest ask up to which it is complete, where the decoder knows them."""
    fresh: bool = False
    """It was taken when asked for. Matters only where diffs have no `previous` to join by."""


@on_disk
class OrderState(Struct, array_like=True, frozen=True, gc=False):
    """A resting order as it is now. A size of zero removes it, and then only its id counts."""

    order_id: str
    side: Literal["bid", "ask"]
    price: str
    size: str
    priority: int | None = None
    """At one price, the lowest is first in the queue. None where the venue states nothing of the kind."""


class OrderMessage(Event):
    channel: ClassVar[str] = "orders"
    orders: list[OrderState]
    position: int | None = None
    """It never falls, and tells which diffs a fetched snapshot holds. It may be the venue's time."""
    checksum: int | None = None
    """What the venue's checksum of the orders must be afterwards."""
    checks: int = 0
    """Checks that the decoder has made itself, such as a count of the connection's frames."""


@on_disk
class OrderDiff(OrderMessage):
    """The book may be crossed after it, until a diff with the same `ts_event` ends that."""

    link: str | None = None
    """The venue's id for this message."""
    previous: str | None = None
    """The `link` of the message before."""
    audit: bool = False
    """It holds only a checksum, which covers the diffs since the last one."""


@on_disk
class OrderSnapshot(OrderMessage):
    """The orders of one price are in queue order."""

    role: Role = Role.OPENS
    """`OPENS` or `FETCHED`."""
    window: int | None = None
    """The stream keeps this many prices a side, and orders pushed beyond it are gone."""
    limit: int | None = None
    """The stream shows at most this many orders a side, and itself removes those that leave the view."""


@on_disk
class Instrument(Event):
    """A market's definition. A field left None keeps the value that it had."""

    channel: ClassVar[str] = "instruments"
    type: str | None = None
    status: str | None = None
    base: str | None = None
    quote: str | None = None
    settle: str | None = None
    tick_size: Price | None = None
    size_step: Size | None = None
    min_size: Size | None = None
    contract_size: Size | None = None
    contract_unit: str | None = None
    price_decimals: int | None = None
    size_decimals: int | None = None
    ts_listed: Time | None = None
    ts_expiry: Time | None = None


class Fault(Event):
    """The decoder found that a message of this market is damaged or missing."""

    reason: Reason
    of_channel: str = BookMessage.channel
    revokes: bool = False
    """The book may have been wrong before this message, so trust is withdrawn back to its last snapshot."""


@on_disk
class Message(Struct):
    """Something to keep as text in `messages`."""

    symbol: str | None
    channel: str | None
    reason: str = "no-table"
    text: Annotated[str | None, NEVER_NULL] = None
    """The whole frame, unless given."""
    ts_event: int | None = None
