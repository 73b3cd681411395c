"""What all of a recorder's collectors share."""

import asyncio
from collections.abc import Coroutine
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from booktape.config.settings import Config
from booktape.live.pacing import RateLimiter, Slices
from booktape.live.rest_budget import RestBudget, ban_file
from booktape.live.send_budget import SendBudget
from booktape.live.stamping import Stamper
from booktape.pipeline import Pipeline
from booktape.pipeline.market import MarketPipeline
from booktape.venues.kit import Venue
from booktape_storage.files.locks import MarketLocks


@dataclass
class Resources:
    config: Config
    pipeline: Pipeline
    stamper: Stamper
    locks: MarketLocks
    stopping: asyncio.Event
    failure: BaseException | None = None
    replanning: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Held from making a plan until it has been applied, which takes many slices."""
    _budgets: dict[str, RestBudget] = field(default_factory=dict)
    _connect_limiters: dict[str, RateLimiter] = field(default_factory=dict)
    _send_budgets: dict[str, SendBudget] = field(default_factory=dict)
    _numbers: "count[int]" = field(default_factory=lambda: count(1))
    _tasks: set["asyncio.Task[None]"] = field(default_factory=set)

    def spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        """No task may die unseen: its exception stops the recorder, for systemd to start again."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    async def cancel_all(self) -> None:
        """A task that is closing in good order is left to it."""
        while self._tasks:
            for task in self._tasks:
                if not task.cancelling():
                    task.cancel()
            # A task whose own timeout has just expired also counts as cancelling, but will carry on.
            await asyncio.wait(self._tasks, timeout=0.05)

    async def slices(self) -> Slices:
        """For a job that reads the pipeline: each slice waits until that has seen the records before it."""
        await self.stamper.validated()
        return Slices(self.stamper.validated)

    def market(self, name: str) -> MarketPipeline:
        """One that is being recorded."""
        market = self.pipeline.market(name)
        assert market is not None
        return market

    def budget(self, venue: Venue) -> RestBudget:
        if venue.id not in self._budgets:
            self._budgets[venue.id] = RestBudget(venue.limits, ban_file(self.config.root, venue.id))
        return self._budgets[venue.id]

    def budgets(self) -> dict[str, RestBudget]:
        """By venue, of those that are recorded."""
        return dict(self._budgets)

    def connect_limiter(self, venue: Venue) -> RateLimiter:
        """Spaces out the connection attempts to a venue."""
        return self._connect_limiters.setdefault(venue.id, RateLimiter(venue.limits.connect_interval))

    def send_budget(self, venue: Venue) -> SendBudget:
        return self._send_budgets.setdefault(venue.id, SendBudget(venue.limits.shared_send_interval))

    def connection_name(self, venue: Venue) -> str:
        return f"{venue.id}#{next(self._numbers)}"

    def fail(self, error: BaseException) -> None:
        self.failure = self.failure or error
        self.stopping.set()

    def _reap(self, task: "asyncio.Task[None]") -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()) is not None:
            self.fail(error)
