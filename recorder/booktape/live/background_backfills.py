"""Has a worker fill a recorder's holes soon after each gap, since some venues forget within minutes."""

import asyncio
import os
import pickle
import sys
import time
from collections.abc import Mapping

import structlog

from booktape.config.settings import Endpoint
from booktape.live.builds import run_worker
from booktape.live.collector import Collector
from booktape.live.pacing import Backoff
from booktape.live.resources import Resources
from booktape.runtime import logs
from booktape_book.markets import split_market

log = structlog.get_logger()

LOOK_EVERY = 1.0
"""Seconds. A disconnect ends many markets' gaps at once, and one worker should take them all."""
PAUSE = 5.0
"""Seconds between two workers."""
SECOND_RUN_AFTER = 11.0
"""Seconds. What happened around a gap's end, such as the close of a candle, is not final at the first run."""


class BackgroundBackfills:
    def __init__(
        self, resources: Resources, collectors: Mapping[Endpoint, Collector], resumed: set[str]
    ) -> None:
        """`resumed` has the markets in which a gap has ended. It and `collectors` are live views."""
        self._resources, self._collectors, self._resumed = resources, collectors, resumed

    async def run(self) -> None:
        backoff = Backoff(2 * PAUSE, 900)
        again: dict[str, float] = {}
        """When each is due without a new gap. A market that keeps failing must not delay the others."""
        while True:
            await asyncio.sleep(LOOK_EVERY)
            now, resumed = time.monotonic(), set(self._resumed)
            self._resumed.clear()
            markets = resumed | {market for market, due in again.items() if due <= now}
            again = {market: due for market, due in again.items() if market not in markets}
            if not self._resources.config.backfill or not (work := self._by_endpoint(markets)):
                continue
            if await self._run_worker(work) == 0:
                backoff = Backoff(2 * PAUSE, 900)
            else:
                log.warning(
                    "a backfill failed, and will be retried", retry_in=round(delay := backoff.next_delay())
                )
                again |= dict.fromkeys(markets, time.monotonic() + delay)
            again |= dict.fromkeys(resumed, now + SECOND_RUN_AFTER)
            await asyncio.sleep(PAUSE)

    def _by_endpoint(self, markets: set[str]) -> dict[Endpoint, list[str]]:
        work: dict[Endpoint, list[str]] = {}
        for market in sorted(markets):
            venue, symbol = split_market(market)
            for endpoint, collector in self._collectors.items():
                if collector.venue.history and endpoint.venue == venue and symbol in collector.plan.markets:
                    work.setdefault(endpoint, []).append(market)
        return work

    async def _run_worker(self, work: dict[Endpoint, list[str]]) -> int:
        """Its instructions hold proxies' passwords, so they go neither into arguments nor onto the disk."""
        config = self._resources.config
        instructions = pickle.dumps(
            (os.getpid(), config.root, config.tuning, work, logs.level(), logs.kept_secrets())
        )
        return await run_worker(
            [sys.executable, "-P", "-m", "booktape.live.backfill_worker"], instructions=instructions
        )
