"""Tells, for one connection, whether our stamps are late, and by how much.

There are two kinds of evidence. One is lag, our stamp less the venue's time of sending. Lag includes the
offset between the two clocks, so only its excess over the usual counts. The other is the recorder's own word
that frames were kept waiting, which needs no times from the venue.
"""

from msgspec import Struct

from booktape_book.fields import on_disk
from booktape_book.times import END_OF_TIME, MILLISECOND, SECOND

LATE = SECOND
"""A stamp is late when it is more than this after the time that the frame could have had."""
REPORT_LIFE = 100 * MILLISECOND
"""How long a `late` record holds. The recorder repeats it, so that no record has to say when it ends."""
NO_RECEIVE_TIME = "no-receive-time"
"""On-disk format. Ends the name of a connection whose stamps are the venue's times, so none is timely."""

_SAMPLE_INTERVAL = 100 * MILLISECOND
_DRIFT = 500
"""The baseline may rise by one part in this many: four times the fastest that ntpd slews a clock."""
_STEADY = 300 * SECOND
"""A backlog grows or shrinks. A lag that stays the same for this long comes of a clock that has stepped."""


@on_disk
class Lateness(Struct, gc=False):
    baseline: int | None = None
    """The smallest lag of late. It outlives the socket, since a reconnect can come amid a backlog."""
    limit: int = 0
    due: int = 0
    """A message needs measuring only if its lag is over `limit`, or its stamp has reached `due`."""
    measured: int = 0
    lag: int = 0
    """The stamp and the lag of the last message that was measured."""
    excess: int = 0
    """By how much that message was late; 0 if it was not."""
    steady_since: int = 0
    steady_lag: int = 0
    waiting_since: int = 0
    reported_until: int = 0
    """What the last `late` record said, and until when that holds."""
    until: int = 0
    """No stamp from this time on is late, on the evidence so far."""
    subscribed: int = 0
    """When a subscription may last have been made. Its first quote can be of any age."""

    def late_by(self, ts: int) -> int:
        """For a frame with this stamp; 0 if it is on time."""
        reported = ts - self.waiting_since if ts < self.reported_until else 0
        return self.excess if self.excess > reported and ts < self.measured + self.excess else reported

    def measure(self, ts: int, lag: int) -> None:
        """Take a message whose venue time is the time of sending."""
        if self.baseline is None:
            self.baseline = lag
        elif ts - lag < self.measured - self.lag - LATE // 2 and ts < self.measured + LATE:
            # A backlog keeps the order, so this was old when sent. Bybit catches a new subscriber up so.
            return
        else:
            # It takes two messages to lower it, so that one wrong time cannot make all the rest look late.
            self.baseline = min(self.baseline + (ts - self.measured) // _DRIFT, max(lag, self.lag))
        if not self.excess or abs(lag - self.steady_lag) > LATE:
            self.steady_since, self.steady_lag = ts, lag
        elif ts - self.steady_since > _STEADY:
            self.baseline = lag
        # Once late it must recover by half, or a lag near the limit would make a row of every message.
        allowed = LATE // 2 if ts < self.measured + self.excess else LATE
        self.excess = lag - self.baseline if lag - self.baseline > allowed else 0
        self.measured, self.lag, self.limit = ts, lag, self.baseline + LATE
        self.due = ts if self.excess else ts + _SAMPLE_INTERVAL
        self.until = max(self.reported_until, ts + self.excess)

    def report(self, ts: int, waited: int) -> None:
        """Take a `late` record."""
        self.waiting_since, self.reported_until = ts - waited, ts + REPORT_LIFE
        self.until = max(self.until, self.reported_until)

    def change_socket(self, ts: int) -> None:
        """The backlog went with the old socket."""
        self.excess, self.due, self.subscribed = 0, ts, ts

    def step_clock(self, step: int) -> None:
        if self.baseline is not None:
            self.baseline, self.limit, self.lag = self.baseline + step, self.limit + step, self.lag + step


class LatenessByConnection(dict[str, Lateness]):
    def __missing__(self, connection: str) -> Lateness:
        until = END_OF_TIME if connection.endswith(NO_RECEIVE_TIME) else 0
        return self.setdefault(connection, Lateness(reported_until=until, until=until))
