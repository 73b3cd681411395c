"""Has a worker fill a recorder's holes soon after each gap, since some venues forget within minutes."""

import asyncio
import pickle
import sys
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


class BackgroundBackfills:
    def __init__(
        self, resources: Resources, collectors: Mapping[Endpoint, Collector], resumed: set[str]
    ) -> None:
        """`resumed` has the markets in which a gap has ended. It and `collectors` are live views."""
        self._resources, self._collectors, self._resumed = resources, collectors, resumed

    async def run(self) -> None:
        backoff = Backoff(2 * PAUSE, 900)
        while True:
            await asyncio.sleep(LOOK_EVERY)
            markets = set(self._resumed)
            self._resumed.clear()
            if not self._resources.config.backfill or not (work := self._by_endpoint(markets)):
                continue
            if await self._run_worker(work) == 0:
                backoff = Backoff(2 * PAUSE, 900)
                await asyncio.sleep(PAUSE)
            else:
                self._resumed |= markets
                log.warning(
                    "a backfill failed, and will be retried", retry_in=round(delay := backoff.next_delay())
                )
                await asyncio.sleep(delay)

    def _by_endpoint(self, markets: set[str]) -> dict[Endpoint, list[str]]:
        work: dict[Endpoint, list[str]] = {}
        for market in sorted(markets):
            venue, symbol = split_market(market)
            for endpoint, collector in self._collectors.items():
                if collector.venue.history and endpoint.venue == venue and symbol in collector.plan.markets:
                    work.setdefault(endpoint, []).append(market)
        return work

    async def _run_worker(self, work: dict[Endpoint, list[str]]) -> int:
        """Its orders hold proxies' passwords, so they go neither into its arguments nor onto the disk."""
        config = self._resources.config
        orders = pickle.dumps((config.root, config.tuning, work, logs.level(), logs.kept_secrets()))
        return await run_worker([sys.executable, "-P", "-m", "booktape.live.backfill_worker"], orders=orders)
