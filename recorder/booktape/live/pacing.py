"""Exponential backoff, rate limiting, and cutting long work into slices."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import TypeVar

T = TypeVar("T")

SLICE = 0.002
"""Seconds for which work that grows with the markets may keep the sockets waiting."""
_SMALL_JOB = 64
"""Items. So few are done in one piece, however slow the machine."""


class Backoff:
    """Delays that double, with jitter so that many streams do not retry in step."""

    def __init__(self, first: float, longest: float) -> None:
        self._first = first
        self._longest = longest
        self._failures = 0

    def next_delay(self) -> float:
        delay = min(self._first * 2.0**self._failures, self._longest)
        if delay < self._longest:
            self._failures += 1
        return delay * random.uniform(0.5, 1)

    def credit(self, healthy_seconds: float) -> None:
        """Forgive a failure for each healthy second. Something that breaks at once keeps backing off."""
        self._failures = max(self._failures - int(healthy_seconds), 0)


class RateLimiter:
    """Lets callers through one at a time, at least `interval` seconds apart."""

    def __init__(self, interval: float) -> None:
        self.interval = interval
        self._last = -float("inf")
        self._queue = asyncio.Lock()

    async def wait(self) -> None:
        async with self._queue:
            while (remaining := self._last + self.interval - time.monotonic()) > 0:
                await asyncio.sleep(max(remaining, 0.002))
            self._last = time.monotonic()


class HourlyLimiter:
    """At most `per_hour` callers in any hour: half of them at once, and the rest evenly spread."""

    def __init__(self, per_hour: int) -> None:
        self._interval = 3600 / (per_hour / 2)
        self._repaid = -float("inf")

    async def wait(self) -> None:
        now = time.monotonic()
        self._repaid = max(self._repaid, now) + self._interval
        if (delay := self._repaid - 3600 - now) > 0:
            await asyncio.sleep(delay)


async def wait_for_event(event: asyncio.Event, timeout: float | None) -> bool:
    """False if the time ran out first."""
    try:
        async with asyncio.timeout(timeout):
            return await event.wait()
    except TimeoutError:
        return False


async def pause_for_sockets() -> None:
    """Between two long steps. Unlike `sleep(0)`, it lets the loop and other threads catch up."""
    await asyncio.sleep(SLICE)


def time_is_up(seconds: float) -> Callable[[], bool]:
    deadline = time.monotonic() + seconds
    return lambda: time.monotonic() >= deadline


class Slices:
    """Cuts one job into slices, between which the sockets are read. `ready` is awaited before each next."""

    def __init__(self, ready: Callable[[], Awaitable[None]] | None = None) -> None:
        self._ready, self._items = ready, 0
        self._deadline = time.monotonic() + SLICE

    async def over(self, items: Iterable[T]) -> AsyncIterator[T]:
        """Anything can happen between two items, so `items` must be a copy of whatever may change."""
        for item in items:
            self._items += 1
            if self._items > _SMALL_JOB and time.monotonic() >= self._deadline:
                await asyncio.sleep(0)
                if self._ready is not None:
                    await self._ready()
                self._deadline = time.monotonic() + SLICE
            yield item
