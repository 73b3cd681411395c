"""Notices that frames wait to be stamped, because the event loop has stalled or a socket has a backlog."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from booktape.pipeline.lateness import LATE, REPORT_LIFE


@dataclass
class _Watched:
    opened: int
    backlog_since: Callable[[], int | None]
    waiting_since: int | None = None


class DelayDetector:
    """Times are monotonic nanoseconds."""

    def __init__(self) -> None:
        self._connections: dict[tuple[str, str], _Watched] = {}
        self._ticks: tuple[int, int] | None = None
        """The last two. The loop has polled every socket between them."""
        self._next_report = 0

    @contextmanager
    def watching(
        self, venue: str, name: str, now: int, backlog_since: Callable[[], int | None]
    ) -> Iterator[None]:
        self._connections[venue, name] = _Watched(now, backlog_since)
        try:
            yield
        finally:
            del self._connections[venue, name]

    def tick(self, now: int) -> None:
        """A timer of the loop calls this several times a second."""
        self._ticks = self._ticks[1] if self._ticks else now, now

    def stop_ticking(self) -> None:
        self._ticks = None

    def delays(self, now: int) -> Iterator[tuple[str, str, int]]:
        """Each late connection's venue and name, and the longest that its next frames can have waited."""
        if now < self._next_report:
            return
        self._next_report = now + REPORT_LIFE // 4
        stalled = self._stalled_since(now)
        for (venue, name), watched in self._connections.items():
            if (backlog := watched.backlog_since()) is None:
                watched.waiting_since = stalled
            else:
                # A backlog that a stall has left is as old as the stall.
                watched.waiting_since = min(backlog, stalled or now, watched.waiting_since or now)
            if watched.waiting_since is None:
                continue
            if (waited := now - max(watched.waiting_since, watched.opened)) > LATE:
                yield venue, name, waited

    def _stalled_since(self, now: int) -> int | None:
        """A stall counts for one more tick, in which the loop reads what has gathered."""
        if self._ticks is None:
            return None
        before, last = self._ticks
        return before if last - before > LATE else last if now - last > LATE else None
