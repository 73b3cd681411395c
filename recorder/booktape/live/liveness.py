"""Notices a channel that has gone silent on a connection that still looks alive."""

from dataclasses import dataclass

from booktape.config.settings import Tuning
from booktape.venues.kit import Topic
from booktape_book.channels import BOOK_CHANNELS

_LONGEST_PATIENCE = 6 * 3600
_ENOUGH_HISTORY = 10
"""Data at this many checks shows what silence is normal for a channel."""
_SAME_MOMENT = 2.5
"""Seconds. The messages that one trade causes may be noticed at different checks."""


@dataclass
class SilenceTimer:
    """One channel of one market. Times are monotonic seconds, so a step of the clock changes nothing."""

    topic: Topic
    tuning: Tuning
    heard: float
    vouched_for: bool = False
    """Its connection has a counter and heartbeats, which show that nothing was lost on the way."""
    mark: object = None
    """Anything that changes whenever data arrives."""
    longest_silence: float = 0
    probes: int = 0
    """Since the last data."""
    _probed: float = 0
    _times_heard: int = 0
    _missed_trade: float | None = None
    """When another channel first showed a trade of which this one has shown nothing."""

    @property
    def patience(self) -> float:
        if self.topic.cadence is not None:
            base = max(self.tuning.stall_after, 5 * self.topic.cadence)
        else:
            # A channel that has come back from a long silence before is given longer.
            base = max(self.tuning.quiet_after, 4 * self.longest_silence)
        return min(
            base * 2.0 ** min(self.probes, 16), _LONGEST_PATIENCE if self.topic.cadence is None else 300
        )

    def restart(self, now: float) -> None:
        """Silence while disconnected says nothing about the channel."""
        self.heard, self.probes, self._missed_trade = now, 0, None

    def note_trade(self, at: float) -> None:
        """Another channel of the market showed a trade, which this one should show too."""
        if self._missed_trade is None and at > max(self.heard, self._probed) + _SAME_MOMENT:
            self._missed_trade = at

    def check(self, mark: object, now: float) -> bool:
        """True when it is time to probe."""
        if mark != self.mark:
            # It fades, so that one night's calm does not blind us for ever.
            self.longest_silence = max(self.longest_silence * 0.999, now - self.heard)
            self.mark, self._times_heard = mark, self._times_heard + 1
            self.restart(now)
            return False
        if now < self._probe_at:
            return False
        self.probes, self._probed, self._missed_trade = self.probes + 1, now, None
        return True

    @property
    def stalled(self) -> bool:
        """A quiet book is first probed, and keeps its trust if the venue then confirms it."""
        needed = 2 if self.topic.channel in BOOK_CHANNELS and self.topic.cadence is None else 1
        return self.probes >= needed

    @property
    def seems_dead(self) -> bool:
        """The silence is so unlike the channel that it is worth leaving it, which can lose a message."""
        if self.topic.cadence is not None or self._probed - self.heard >= _LONGEST_PATIENCE:
            return True
        return self.probes >= 2 and (self.vouched_for or self._times_heard >= _ENOUGH_HISTORY)

    @property
    def _probe_at(self) -> float:
        since = max(self.heard, self._probed)
        if not self.vouched_for or self.topic.cadence is not None:
            return since + self.patience
        # A counter cannot show that the venue has stopped serving one subscription.
        if self._missed_trade is None:
            return since + _LONGEST_PATIENCE
        return max(since + self.patience, self._missed_trade + self.tuning.stall_after)
