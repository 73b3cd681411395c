"""Turns a channel's proved messages into the intervals of the `quality` table."""

from collections.abc import Sequence
from copy import copy

from msgspec import Struct

from booktape_book.events import CHECKSUM, CROSS_CHECK, SEQUENCE, Reason
from booktape_book.fields import Price, Time, on_disk

# Marks qualify an interval without ending trust. A change of marks starts a new row.
PARTIAL, CLOCK_SUSPECT, EVENT_TIME_SUSPECT = 1, 2, 4
_CLOSED = -1
_NOTHING_PROVED = -1
_CHECK_NAMES = {SEQUENCE: "sequence", CHECKSUM: "checksum", CROSS_CHECK: "cross-check"}


@on_disk
class KnownRange(Struct, frozen=True, gc=False):
    """How much of a book is known."""

    known_min_bid: str | None = None
    known_max_ask: str | None = None
    depth: int | None = None


class TrustRow(Struct, gc=False):
    """One row of `quality`."""

    channel: str
    ts_start: Time
    ts_end: Time
    ts_resumed: Time | None
    checks: str
    end_reason: str
    known_min_bid: Price | None
    known_max_ask: Price | None
    depth: int | None
    partial: bool
    clock_suspect: bool
    event_time_suspect: bool
    revoked_from: Time | None
    missing_trades: int | None
    ts_event: None = None


@on_disk
class ChannelTrust(Struct):
    """The interval in progress on one channel of one market."""

    channel: str
    origin: str = ""
    """The connection that last delivered the channel."""
    start: int = 0
    end: int = 0
    resumed: int | None = None
    marks: int = _CLOSED
    checks: int = _NOTHING_PROVED
    """Those that every message of the interval passed."""
    reveals_loss: bool = False
    """Whether the latest message had a sequence number. A checksum may cover only a part of the book."""
    audited: bool = False
    extent: KnownRange = KnownRange()
    missing_trades: int | None = None
    end_before: int = 0
    """Where it ended before the latest frame, on a channel whose frames can hold several events."""
    late: bool = False
    """Our stamps are late. Unlike a mark, this can begin before a message, and ends with the last one."""

    @property
    def is_open(self) -> bool:
        return self.marks != _CLOSED

    def prove(self, ts: int, checks: int, marks: int, extent: KnownRange | None = None) -> TrustRow | None:
        """Extend trust over a message. Returns the row that ends here, if the terms have changed."""
        finished = None
        if marks != self.marks or (extent is not None and extent != self.extent):
            if self.is_open:
                self.end = ts
                if self.checks == _NOTHING_PROVED:
                    self.checks = checks
                finished = self.close(Reason.CONTINUES)
            self.begin(ts, marks, extent or self.extent)
        self.end = ts + 1
        self.checks &= checks
        self.reveals_loss = checks & SEQUENCE != 0
        return finished

    def set_lateness(self, ts: int, late_by: int, checks: int) -> Sequence[TrustRow]:
        """Call it before `prove`. Returns the rows that end before the message.

        What we held was out of date from the moment that a late message should have arrived.
        """
        if self.late and late_by and ts - late_by <= self.end:
            return ()
        if not self.is_open:
            self.late = late_by > 0
            return ()
        finished, due = [], ts - late_by
        if self.late and (not late_by or due > self.end):
            finished += self._toggle_late(min(self.end, ts), checks)
        if late_by and not self.late:
            finished += self._toggle_late(min(max(self.end, due), ts), checks)
        return finished

    def _toggle_late(self, ts: int, checks: int) -> list[TrustRow]:
        finished = []
        if ts > self.start:
            if self.checks == _NOTHING_PROVED:
                self.checks = checks
            self.end = ts
            finished.append(self.carry_on())
        self.late = not self.late
        return finished

    def begin(self, ts: int, marks: int, extent: KnownRange) -> None:
        """Open an interval that stays empty until a message is proved."""
        self.start, self.end, self.marks, self.extent = ts, ts, marks, extent

    def carry_on(self, extra_marks: int = 0) -> TrustRow:
        """End the row but not the trust: the next row starts where this one ends."""
        marks = self.marks
        finished = self.close(Reason.CONTINUES)
        self.begin(self.end, marks | extra_marks, self.extent)
        return finished

    def so_far(self) -> TrustRow:
        """The row that `carry_on` would give now."""
        return copy(self).close(Reason.CONTINUES)

    def close(self, reason: Reason, revoke_from: int | None = None) -> TrustRow:
        if revoke_from is not None and revoke_from >= self.end:
            revoke_from = None
        checks = 0 if self.checks == _NOTHING_PROVED else self.checks
        finished = TrustRow(
            self.channel,
            self.start,
            self.end if revoke_from is None else max(self.start, revoke_from),
            self.resumed,
            name_checks(checks | (CROSS_CHECK if self.audited else 0)),
            reason.value,
            self.extent.known_min_bid,
            self.extent.known_max_ask,
            self.extent.depth,
            bool(self.marks & PARTIAL),
            self.late or bool(self.marks & CLOCK_SUSPECT),
            bool(self.marks & EVENT_TIME_SUSPECT),
            revoke_from,
            self.missing_trades,
        )
        self.marks, self.checks, self.audited = _CLOSED, _NOTHING_PROVED, False
        self.resumed = self.missing_trades = None
        self.late = self.late and reason is Reason.CONTINUES
        return finished


def name_checks(checks: int) -> str:
    return ",".join(name for bit, name in _CHECK_NAMES.items() if checks & bit) or "none"
