"""What a venue's decoder makes of a frame.

Times are nanoseconds since the epoch. Tradable prices and sizes are decimal text; statistics are floats.
Fields that become columns carry the column's name.
"""

from enum import StrEnum
from typing import ClassVar, Literal

from msgspec import Struct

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


class BookDiff(BookMessage):
    """New absolute sizes; zero removes a level."""

    previous: int | None = None
    """The `position` of the book that this diff applies to. None if positions only put diffs in order."""
    size_before: str | None = None
    """What the venue says that the diff's one level held until now."""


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


class Trade(Event):
    channel: ClassVar[str] = "trades"
    trade_id: str | None
    side: Literal["buy", "sell"] | None
    """The aggressor's."""
    price: str
    size: str
    type: Literal["ordinary", "aggregate", "off-book"] = "ordinary"
    number: int | None = None
    """The id as an integer, only where the venue's ids leave none out."""
    count: int = 1
    """How many numbers the trade uses up, ending with its own."""


class Quote(Event):
    channel: ClassVar[str] = "quotes"
    bid_price: str | None
    bid_size: str | None
    ask_price: str | None
    ask_size: str | None
    seq: int | None = None
    position: int | None = None
    """Set if the quote must equal the top of the book of this number."""


class Ticker(Event):
    channel: ClassVar[str] = "ticker"
    last: str | None = None
    last_size: str | None = None
    open_24h: float | None = None
    high_24h: float | None = None
    low_24h: float | None = None
    vwap_24h: float | None = None
    volume_24h: float | None = None
    quote_volume_24h: float | None = None
    mid: float | None = None
    mark_price: float | None = None
    index_price: float | None = None
    open_interest: float | None = None


class Candle(Event):
    channel: ClassVar[str] = "candles"
    period: str
    ts_open: int
    open: str
    high: str
    low: str
    close: str
    volume: float | None = None
    quote_volume: float | None = None
    trade_count: int | None = None
    closed: bool = False


class Funding(Event):
    channel: ClassVar[str] = "funding"
    kind: Literal["estimate", "settled"]
    rate: float | None
    ts_funding: int | None
    mark_price: float | None = None
    index_price: float | None = None


class Liquidation(Event):
    channel: ClassVar[str] = "liquidations"
    kind: Literal["order", "warning"]
    side: Literal["buy", "sell"] | None = None
    """The liquidating order's: `sell` closes a long."""
    price: str | None = None
    size: str | None = None
    filled_size: str | None = None
    average_price: float | None = None


class Instrument(Event):
    """A market's definition. A field left None keeps the value that it had."""

    channel: ClassVar[str] = "instruments"
    type: str | None = None
    status: str | None = None
    base: str | None = None
    quote: str | None = None
    settle: str | None = None
    tick_size: str | None = None
    size_step: str | None = None
    min_size: str | None = None
    contract_size: str | None = None
    contract_unit: str | None = None
    price_decimals: int | None = None
    size_decimals: int | None = None
    ts_listed: int | None = None
    ts_expiry: int | None = None


class Fault(Event):
    """The decoder found that a message of this market is damaged or missing."""

    reason: Reason
    of_channel: str = "book"
