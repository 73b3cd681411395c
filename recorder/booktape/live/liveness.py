"""Notices a channel that has gone silent on a connection that still looks alive."""

from dataclasses import dataclass

from booktape.config.settings import Tuning
from booktape.venues.kit import Topic
from booktape_book.channels import BOOK

_LONGEST_PATIENCE = 6 * 3600


@dataclass
class SilenceTimer:
    """One channel of one market. Times are monotonic seconds, so a step of the clock changes nothing."""

    topic: Topic
    tuning: Tuning
    heard: float
    mark: object = None
    """Anything that changes whenever data arrives."""
    longest_silence: float = 0
    probes: int = 0
    """Resubscriptions since the last data."""
    _probed: float = 0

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
        self.heard, self.probes = now, 0

    def check(self, mark: object, now: float) -> bool:
        """True when it is time to resubscribe."""
        if mark != self.mark:
            # It fades, so that one night's calm does not blind us for ever.
            self.longest_silence = max(self.longest_silence * 0.999, now - self.heard)
            self.mark, self.heard, self.probes = mark, now, 0
            return False
        if now - max(self.heard, self._probed) < self.patience:
            return False
        self.probes, self._probed = self.probes + 1, now
        return True

    @property
    def stalled(self) -> bool:
        """A quiet book is first probed, and keeps its trust if the venue then confirms it."""
        needed = 2 if self.topic.channel == BOOK.name and self.topic.cadence is None else 1
        return self.probes >= needed
