"""Which of a market's time is trusted, and why the rest is not: its rows of the `quality` table."""

from abc import ABC, abstractmethod

from booktape.pipeline.outputs import Arrival
from booktape_book.channels import (
    BOOK,
    BOOK_CHANNELS,
    CHANNELS,
)
from booktape_book.events import Reason
from booktape_book.numbers import Levels
from booktape_book.order_book import BookSide
from booktape_book.rules import FIRST_RULES
from booktape_book.times import SECOND
from booktape_book.trust import CLOCK_SUSPECT, ChannelTrust, KnownRange, TrustRow

_HALTED_SILENCE = 60 * SECOND
"""A halted market may still send data. After this long without any, its halt is on record again."""
SILENT_ENDS = (Reason.STALL, Reason.DISCONNECT, Reason.SHUTDOWN)


class MarketTrust(ABC):
    def __init__(self, name: str, arrival: Arrival, was_recorded: bool) -> None:
        self.name, self._was_recorded = name, was_recorded
        self._book_trust = ChannelTrust(BOOK.name)
        self.channels = {BOOK.name: self._book_trust}
        self.halted: list[str] = []
        """While the venue has halted the market, the channels that are recorded."""
        self._halt_marks = 0
        """For the rest of a segment in which the clock stepped: the next one may start much later."""
        self._arrival = arrival
        self._missed_since = 0

    @abstractmethod
    def _has_book(self) -> bool: ...

    @abstractmethod
    def _discard_book(self, reason: Reason, detail: str = "") -> None: ...

    def prove(self, channel: str, checks: int = 0) -> ChannelTrust:
        arrival = self._arrival
        trust = self.channels.get(channel) or self.channels.setdefault(channel, ChannelTrust(channel))
        trust.origin = arrival.origin
        if trust.end <= arrival.ts:
            trust.end_before = trust.end
        if arrival.late_by or trust.late:
            arrival.note_lateness(self.name, trust, checks)
        if not trust.is_open and (trust.end or self._was_recorded):
            arrival.observer.channel_resumed(self.name, channel)
        if finished := trust.prove(arrival.ts, checks, arrival.marks):
            self._write_quality(finished)
        return trust

    def is_trusted(self, channel: str) -> bool:
        return channel in self.channels and self.channels[channel].is_open

    def end(self, channel: str, reason: Reason, detail: str = "") -> None:
        """Stop trusting a channel, as of its last proved message."""
        trust = self.channels.get(channel)
        if reason in SILENT_ENDS and channel in self.halted and self.is_trusted(channel):
            self._mark_halt(channel)
        if reason is Reason.NO_SNAPSHOT and not self._has_book():
            self._missed_since = 0 if self.halted else self._missed_since or self._arrival.ts
        elif trust is self._book_trust:
            self._discard_book(reason, detail)
        elif trust is not None and trust.is_open:
            if trust.end > self._arrival.ts:
                # The loss is inside this frame, whose later events will start the next interval.
                trust.end = max(trust.start, trust.end_before)
            self._write_quality(trust.close(reason))

    def end_all(self, reason: Reason, origin: str | None = None, detail: str = "") -> None:
        """End every channel, or those that one connection delivered."""
        for channel, trust in self.channels.items():
            if trust.origin and origin in (None, trust.origin):
                self.end(channel, reason, detail)

    def end_for_good(self, channel: str) -> None:
        """The market is delisted. Without a row that says so, a gap that came before would never end."""
        if self._arrival.rules > FIRST_RULES and not self.is_trusted(channel):
            self.report_missed_book()
            self._write_empty(channel, Reason.DELISTED, self._arrival.ts)
        self.end(channel, Reason.DELISTED)

    def drop(self, channel: str, reason: Reason, detail: str = "") -> None:
        """A message of the channel is unusable. If no interval is open, an empty one shows the loss."""
        if channel in CHANNELS:
            trust = self.channels.setdefault(channel, ChannelTrust(channel))
            if not trust.is_open:
                trust.begin(self._arrival.ts, 0, KnownRange())
                self._write_quality(trust.close(reason))
            self.end(channel, reason, detail)

    def miss_book(self) -> None:
        """The book is wanted, but there is no snapshot to start it from."""
        self._missed_since = self._missed_since or self._arrival.ts

    def report_missed_book(self) -> None:
        """Without this empty interval, a book that never syncs would pass for one that nobody asked for."""
        if self._missed_since and not self.halted:
            self._write_empty(BOOK.name, Reason.NO_SNAPSHOT, self._missed_since)
            self._missed_since = 0

    def carry_on(self, clock_stepped: bool = False) -> None:
        """Write each open interval as it stands. Trust goes on."""
        self.restate_halt(clock_stepped=clock_stepped)
        for trust in self.channels.values():
            if trust.is_open:
                self._write_quality(trust.carry_on(CLOCK_SUSPECT if clock_stepped else 0))
        self.report_missed_book()

    def open_rows(self) -> list[TrustRow]:
        """What `carry_on` would say of the intervals in progress, for readers of the open segment."""
        rows = [trust.so_far() for trust in self.channels.values() if trust.is_open]
        if self._missed_since and not self.halted:
            rows.append(empty_row(BOOK.name, Reason.NO_SNAPSHOT, self._missed_since))
        return rows

    def open_segment(self) -> None:
        for trust in self.channels.values():
            if trust.is_open:
                trust.resumed = self._arrival.ts
        self._halt_marks = 0
        for channel in self.halted:
            if not self.is_trusted(channel):
                self._mark_halt(channel)

    def halt(self, channels: list[str]) -> None:
        """The venue has halted the market, of which we record these channels. With none, it trades again."""
        self.report_missed_book()
        before, self.halted, self._missed_since = self.halted, channels, 0
        for channel in channels:
            if channel not in before:
                self._mark_halt(channel)
        for channel in before:
            if channel in channels or self.is_trusted(channel):
                continue
            missing = Reason.NO_SNAPSHOT if channel in BOOK_CHANNELS else Reason.STALL
            self._write_empty(channel, Reason.UNSUBSCRIBED if channels else missing, self._arrival.ts)
            if channel == BOOK.name and self._has_book():
                self._discard_book(Reason.HALTED)

    def restate_halt(self, clock_stepped: bool = False) -> None:
        """Each segment says that the halt goes on, so that it stands alone."""
        if clock_stepped:
            self._halt_marks = CLOCK_SUSPECT
        for channel in self.halted:
            if (
                not self.is_trusted(channel)
                or self._arrival.ts - self.channels[channel].end > _HALTED_SILENCE
            ):
                self._mark_halt(channel)

    def end_halt(self, reason: Reason) -> None:
        """The recording stops, so from here on nobody knows whether the market is halted."""
        for channel in self.halted:
            if self.is_trusted(channel):
                self._mark_halt(channel)
            self._write_empty(channel, reason, self._arrival.ts)
        if self.halted:
            self.halted, self._missed_since = [], 0

    def _mark_halt(self, channel: str) -> None:
        """The book itself is kept, so that the next diff can be applied without waiting for a snapshot."""
        if not self.is_trusted(channel):
            self._write_empty(channel, Reason.HALTED, self._arrival.ts, self._halt_marks)
            return
        self._write_quality(self.channels[channel].close(Reason.HALTED))
        if channel == BOOK.name:
            self._write_book("invalid", None, None, (), ())

    def _write_empty(self, channel: str, reason: Reason, ts: int, marks: int = 0) -> None:
        self._write_quality(empty_row(channel, reason, ts, marks))

    def _write_quality(self, interval: TrustRow) -> None:
        self._arrival.write("quality", self.name, interval)

    def _write_book(
        self,
        kind: str,
        ts_event: int | None,
        seq: int | None,
        bids: Levels | BookSide,
        asks: Levels | BookSide,
    ) -> None:
        arrival = self._arrival
        if arrival.rows is not None:
            arrival.rows.add_book(self.name, arrival.ts, arrival.original, ts_event, kind, seq, bids, asks)


def empty_row(channel: str, reason: Reason, ts: int, marks: int = 0) -> TrustRow:
    (empty := ChannelTrust(channel)).begin(ts, marks, KnownRange())
    return empty.close(reason)
