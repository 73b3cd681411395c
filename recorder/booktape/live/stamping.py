"""Stamps what arrives with the time of day, keeps the stamps in order, and says when they are late."""

import asyncio
import time
from collections.abc import Callable

import structlog

from booktape.live.delays import DelayDetector
from booktape.segments.appending import SegmentAppender
from booktape_book.events import Reason
from booktape_book.times import MILLISECOND, SECOND
from booktape_storage.journal.records import RecordKind, ending

log = structlog.get_logger()

_STEP = 250 * MILLISECOND
"""A smaller difference may only be a pause between reading the two clocks."""


class Stamper:
    def __init__(self, appender: SegmentAppender, wall: Callable[[], int] = time.time_ns) -> None:
        self._appender = appender
        self.wall = wall
        self._offset = wall() - time.monotonic_ns()
        self._slow_from: tuple[int, int] | None = None
        """The stamp and the monotonic time at which stamps began to run slow."""
        self._steady_from = self._steady_until = 0
        self.delays = DelayDetector()

    @property
    def behind(self) -> bool:
        """The clock is earlier than what has been recorded."""
        return self._slow_from is not None

    def add(self, kind: str, venue: str, origin: str, data: str, arrived: int | None = None) -> None:
        """`arrived` is the clock's reading for something that was held back."""
        ts = reading = self.wall()
        # A clock that has moved on only a little has not stepped, which spares most frames a second clock.
        if not self._steady_from <= reading < self._steady_until:
            ts, reading = self._read()
            self._report_delays(ts, reading)
        self._appender.add(ts, arrived or reading, kind, venue, origin, data)

    def add_at_once(self, kind: str, venue: str, origin: str, data: str) -> None:
        """For a record whose effect on the pipeline the caller relies on."""
        self.add(kind, venue, origin, data)
        self.validate_now()

    def validate_now(self) -> None:
        """No frame is stamped meanwhile, so this is for what happens seldom."""
        self._appender.work()

    async def validated(self) -> None:
        """Wait until the pipeline has seen every record that has come so far."""
        records, pause = self._appender.records, 0.0
        while not self._appender.has_validated(records):
            await asyncio.sleep(pause)
            pause = 0.02  # One turn of the loop is enough, unless there is a backlog.

    def end(self, venue: str, symbol: str, channel: str, reason: Reason) -> None:
        self.add(RecordKind.END, venue, symbol, ending(channel, reason))

    def tick(self) -> None:
        self.delays.tick(time.monotonic_ns())
        ts, reading = self._read()
        self._report_delays(ts, reading)
        self._appender.tick(ts)

    def _report_delays(self, ts: int, reading: int) -> None:
        """Ahead of the frame in hand, which after a stall has waited the longest."""
        for venue, connection, waited in self.delays.delays(time.monotonic_ns()):
            self._appender.add(ts, reading, RecordKind.LATE, venue, connection, str(waited))

    def _read(self) -> tuple[int, int]:
        wall, monotonic = self.wall(), time.monotonic_ns()
        step, self._offset = wall - monotonic - self._offset, wall - monotonic
        if step > _STEP and self._slow_from is None:
            log.warning("the clock stepped forward", seconds=round(step / SECOND, 3))
            # Dated before the step, so that it marks the intervals before any rotation splits them.
            self._appender.add(wall - step, wall - step, RecordKind.CLOCK_STEP, "", "", str(step))
        self._steady_from = self._steady_until = wall
        if self._slow_from is None:
            if wall + MILLISECOND >= self._appender.floor and step > -_STEP:
                self._steady_until += _STEP // 4
                return wall, wall
            self._slow_from = max(self._appender.floor, wall - min(step, 0)), monotonic
            behind = round((self._slow_from[0] - wall) / SECOND, 3)
            log.warning(
                "the clock stepped back; stamps run at half speed until it catches up", seconds=behind
            )
        slow = self._slow_from[0] + (monotonic - self._slow_from[1]) // 2
        if wall < max(slow, self._appender.floor):
            return slow, wall
        self._slow_from = None
        return wall, wall
