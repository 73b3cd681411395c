"""Repeats the REST requests for data that no socket offers, and ends its trust when a repeat is missed."""

import asyncio
import time
from collections.abc import Mapping, Set
from dataclasses import replace

import structlog

from booktape.live.pacing import Backoff, Slices
from booktape.live.resources import Resources
from booktape.live.rest import RestClient, RestError
from booktape.live.rest_budget import Priority
from booktape.venues.kit import Request
from booktape_book.events import Reason
from booktape_storage.journal.records import RecordKind

log = structlog.get_logger()

_POLLS_SHARE = 0.25
"""Of what the budget has beyond the books' reserve. Refreshes and backfills need the rest."""
_USUAL_PERIOD = 60


class Polls:
    """One endpoint's. If they are too many for their share of the budget, all slow down alike."""

    def __init__(self, resources: Resources, venue_id: str, rest: RestClient) -> None:
        self._resources, self._venue_id, self._rest = resources, venue_id, rest
        self._tasks: dict[Request, asyncio.Task[None]] = {}
        self._channels: Mapping[Request, Set[tuple[str, str]]] = {}
        self._untried: set[Request] = set()
        self._problems: dict[Request, str] = {}
        self._wanted_rate = 0.0
        """Weight a second, as are all rates here."""

    async def set(self, wanted: Mapping[Request, Set[tuple[str, str]]]) -> None:
        """With each request come the symbols and channels that have no other source."""
        for request in self._tasks.keys() - wanted.keys():
            self._tasks.pop(request).cancel()
            self._untried.discard(request)
            self._problems.pop(request, None)
        self._channels, delay = wanted, 0.0
        self._wanted_rate = sum(request.weight / (request.every or _USUAL_PERIOD) for request in wanted)
        async for request in Slices().over(wanted):
            if request not in self._tasks:
                self._untried.add(request)
                self._tasks[request] = self._resources.spawn(self._repeat(request, delay))
                # Spread out, since a burst would keep books from their refreshes for a whole window.
                delay += request.weight / self._allowed_rate

    def untried(self) -> Set[tuple[str, str]]:
        """The symbols and channels whose first turn has not come."""
        return {channel for request in self._untried for channel in self._channels[request]}

    def failing(self) -> dict[tuple[str, str], str]:
        """By symbol and channel, why the latest poll failed."""
        return {each: why for request, why in self._problems.items() for each in self._channels[request]}

    def __len__(self) -> int:
        return len(self._tasks)

    @property
    def _allowed_rate(self) -> float:
        budget = self._rest.budget
        return _POLLS_SHARE * budget.ceiling(Priority.TIMELY) / budget.limits.rest_window

    async def _repeat(self, request: Request, delay: float) -> None:
        every, backoff = request.every or _USUAL_PERIOD, Backoff(1, 120)
        trusted_url: str | None = None
        missed: asyncio.TimerHandle | None = None

        def end_trust() -> None:
            nonlocal trusted_url
            if trusted_url is not None:
                self._resources.stamper.add(RecordKind.CLOSE, self._venue_id, trusted_url, Reason.STALL.value)
                trusted_url = None

        try:
            while True:
                await asyncio.sleep(delay)
                period = every * max(self._wanted_rate / self._allowed_rate, 1)
                began = time.monotonic()
                if self._rest.budget.banned_for:
                    end_trust()
                try:
                    url, text = await self._rest.get(replace(request, every=period), Priority.TIMELY)
                except RestError as error:
                    if self._problems.get(request) != str(error):
                        log.warning("a poll failed", venue=self._venue_id, problem=str(error))
                    self._problems[request] = str(error)
                    end_trust()
                    delay = period if error.is_final else period - every + min(backoff.next_delay(), every)
                else:
                    self._resources.stamper.add(RecordKind.HTTP, self._venue_id, url, text)
                    self._problems.pop(request, None)
                    backoff.credit(every)
                    if missed is not None:
                        missed.cancel()
                    trusted_url, missed = url, asyncio.get_running_loop().call_later(2 * period, end_trust)
                    # Polls that had to wait keep their places in the round.
                    delay = period - (time.monotonic() - began) % period
                self._untried.discard(request)
        finally:
            if missed is not None:
                missed.cancel()
