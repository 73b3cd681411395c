"""Decides whose turn it is to send, among all the sockets of one venue."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

_LONGEST_SLEEP = 0.25
"""An interval can change while a sender waits."""


class Urgency(IntEnum):
    """The lowest goes first."""

    KEEP_ALIVE = 0
    RESUBSCRIPTION = 1
    SUBSCRIPTION = 2
    PROBE = 3


@dataclass
class Pace:
    """The least time between two frames, in seconds."""

    interval: float
    last: float = -math.inf

    def remaining(self, now: float) -> float:
        return self.last + self.interval - now


@dataclass(eq=False)
class _Sender:
    pace: Pace
    urgency: Callable[[], Urgency]


class SendBudget:
    def __init__(self, interval: float) -> None:
        self._pace = Pace(interval)
        self._waiting: list[_Sender] = []

    async def wait(self, pace: Pace, urgency: Callable[[], Urgency]) -> None:
        """Until both the venue and the socket, whose `pace` this is, may take a frame.

        `urgency` is asked at each turn, since something urgent may have queued up behind the waiting frame.
        """
        self._waiting.append(sender := _Sender(pace, urgency))
        try:
            while True:
                now = time.monotonic()
                remaining = max(pace.remaining(now), self._pace.remaining(now))
                if remaining <= 0 and self._most_urgent(now) is sender:
                    pace.last = self._pace.last = now
                    return
                await asyncio.sleep(min(max(remaining, 0.002), _LONGEST_SLEEP))
        finally:
            self._waiting.remove(sender)

    def skip_turns(self, count: int) -> None:
        """The venue found us too fast. Another program may be sending from the same address."""
        self._pace.last = time.monotonic() + count * self._pace.interval

    def _most_urgent(self, now: float) -> _Sender:
        """Among equals, the one that has waited longest."""
        ready = (sender for sender in self._waiting if sender.pace.remaining(now) <= 0)
        return min(ready, key=lambda sender: sender.urgency())
