"""The recorder's life: start, run, reload, and stop without losing anything."""

import asyncio
import dataclasses
import gc
import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import structlog

from booktape.capture import Capture
from booktape.config import Config, Endpoint, Feed
from booktape.health import monitoring
from booktape.live.builds import Builds
from booktape.live.collector import Collector, Plan
from booktape.live.intake import Intake
from booktape.live.pacing import wait_for_event
from booktape.live.resume import claim_name, inherit
from booktape.live.site import Site
from booktape.live.systemd import Notifier
from booktape.live.watcher import Watcher
from booktape.logs import redact
from booktape.pipeline import Pipeline
from booktape_book.events import Reason
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.journal_writer import BackgroundWriter, SegmentFiles
from booktape_storage.layout import JOURNAL, prepare_root
from booktape_storage.locks import MarketLocks

log = structlog.get_logger()

TICK = 0.25
"""Seconds between handing blocks to the journal's thread, and so about what a SIGKILL can lose."""
_STOP_TIMEOUT = 20
_WRITER_HUNG_AFTER = 120
"""A slow disk is waited for, since a restart would lose the queue."""


class Recorder:
    def __init__(self, config: Config, name: str, locks: MarketLocks, wall: Callable[[], int]) -> None:
        loop = asyncio.get_running_loop()
        self.name = name
        self.collectors: dict[Endpoint, Collector] = {}
        self.watcher = Watcher(self.collectors.values())
        self.builds = Builds(config.root)
        self.notifier = Notifier()
        state, floor = inherit(config.root, name, wall())
        pipeline = Pipeline(observer=self.watcher)
        pipeline.restore(state)
        files = SegmentFiles(
            config.root / JOURNAL / name, lambda: loop.call_soon_threadsafe(self.builds.wanted.set)
        )
        self.writer = BackgroundWriter(files, config.tuning.max_queue)
        self.capture = Capture(self.writer, pipeline, config.segment_length, floor)
        self.site = Site(config, pipeline, Intake(self.capture, wall), locks, asyncio.Event())
        self.reload_problem: str | None = None
        """Why the last reload was refused."""
        self._reconfiguring = asyncio.Lock()

    async def run(self, duration: float | None = None) -> None:
        """Record until `site.stopping` is set, or for `duration` seconds from the start of the feeds."""
        site = self.site
        log.info("starting", recorder=self.name, data=str(site.config.root))
        site.spawn(self._keep_time())
        site.spawn(self.builds.run())
        site.spawn(self._start(duration))
        try:
            await site.stopping.wait()
        finally:
            await self._stop()
        if site.failure is not None:
            raise site.failure

    async def reload(self, load: Callable[[], Config]) -> None:
        """Streams that stay the same are not touched. A bad config changes nothing."""
        async with self._reconfiguring:
            self.notifier.reloading()
            old, running = self.site.config, set(self.collectors)
            try:
                config = load()
                self.site.config = dataclasses.replace(old, feeds=config.feeds, shard=config.shard)
                if self.site.config != config:
                    log.warning("only [[feed]] and shard are reloaded; the other changes need a restart")
                plans: dict[Endpoint, Plan] = {}
                for endpoint, feeds in _by_endpoint(config).items():
                    plans[endpoint] = await self._collector(endpoint).prepare(feeds)
                _refuse_doubles(plans)
            except Exception as error:  # Nothing in a new config is a reason to stop recording the old.
                foreseen = isinstance(error, BooktapeError)
                problem = redact(str(error) if foreseen else f"{type(error).__name__}: {error}")
                log.error(
                    "the new config is refused; the old one stays", problem=problem, exc_info=not foreseen
                )
                self.site.config, self.reload_problem = old, problem
                for endpoint in self.collectors.keys() - running:
                    await self.collectors.pop(endpoint).close()
            else:
                await self._switch_to(plans)
                self.reload_problem = None
                log.info("config reloaded")
            self.site.locks.keep_only(market.name for market in self.site.pipeline.markets())
            self.notifier.ready(self.summary())

    def summary(self) -> str:
        keepers = [name for collector in self.collectors.values() for name in collector.subscriptions.keepers]
        markets = [self.site.pipeline.market(name) for name in keepers]
        synced = sum(market is not None and market.sync.book is not None for market in markets)
        return f"{synced} of {len(keepers)} books in sync"

    async def _switch_to(self, plans: dict[Endpoint, Plan]) -> None:
        # Markets leave first, since one may be moving to another endpoint.
        gone = [self.collectors.pop(endpoint) for endpoint in list(self.collectors) if endpoint not in plans]
        for collector in gone:
            collector.apply(Plan((), {}, []))
        for endpoint, plan in plans.items():
            self.collectors[endpoint].retire_all_but(plan)
        for endpoint, plan in plans.items():
            self.collectors[endpoint].apply(plan)
        for collector in gone:
            await collector.close()

    def _collector(self, endpoint: Endpoint) -> Collector:
        if endpoint not in self.collectors:
            self.collectors[endpoint] = Collector(self.site, endpoint)
        return self.collectors[endpoint]

    async def _start(self, duration: float | None) -> None:
        plans: dict[Endpoint, Plan] = {}

        async def start(endpoint: Endpoint, feeds: list[Feed]) -> None:
            # Each on its own, so that one venue's slow listing holds up no other.
            plans[endpoint] = await self._collector(endpoint).prepare(feeds)
            _refuse_doubles(plans)
            self.collectors[endpoint].apply(plans[endpoint])

        async with self._reconfiguring:
            await asyncio.gather(
                *(self.site.spawn(start(*item)) for item in _by_endpoint(self.site.config).items())
            )
        self.notifier.ready(self.summary())
        if duration is not None:
            await wait_for_event(self.site.stopping, duration)
            self.site.stopping.set()

    async def _keep_time(self) -> None:
        next_patrol = 0.0
        while True:
            await asyncio.sleep(TICK)
            self.site.intake.tick()
            if not self.writer.alive:
                raise RuntimeError("the journal's thread has died")
            # The watchdog follows this loop and the writer. A venue's outage is no reason to restart.
            if self.writer.blocked_for < _WRITER_HUNG_AFTER:
                self.notifier.alive()
            if time.monotonic() >= next_patrol:
                next_patrol = time.monotonic() + 1
                for collector in self.collectors.values():
                    collector.subscriptions.patrol()

    async def _stop(self) -> None:
        self.notifier.stopping()
        log.info("stopping")
        self.capture.flush()
        await self.site.cancel_all()
        for collector in self.collectors.values():
            await collector.close()
        self.capture.close(Reason.SHUTDOWN)
        if not await asyncio.to_thread(self.writer.close, _STOP_TIMEOUT):
            raise BooktapeError(
                f"The last {self.writer.queued_bytes:,} bytes of frames could not be written "
                f"({self.writer.error or 'the disk does not answer'}). They will show as a gap."
            )


def _by_endpoint(config: Config) -> dict[Endpoint, list[Feed]]:
    grouped: dict[Endpoint, list[Feed]] = {}
    for feed in config.feeds:
        grouped.setdefault(feed.endpoint, []).append(feed)
    return grouped


def _refuse_doubles(plans: dict[Endpoint, Plan]) -> None:
    markets = Counter(
        f"{endpoint.venue}:{symbol}" for endpoint, plan in plans.items() for symbol in plan.markets
    )
    for market, count in markets.items():
        if count > 1:
            raise UsageError(
                f"{market} is in feeds with different URLs, logins or proxies. Keep it in one of them."
            )


@contextmanager
def open_recorder(config: Config, wall: Callable[[], int] = time.time_ns) -> Iterator[Recorder]:
    """A recorder that holds its name in the data folder."""
    prepare_root(config.root)
    with claim_name(config) as name, closing(MarketLocks(config.root)) as locks:
        yield Recorder(config, name, locks, wall)


async def record(
    config: Config, duration: float | None = None, load: Callable[[], Config] | None = None
) -> str:
    """Record until SIGTERM, SIGINT or the end of `duration`, and return the recorder's name.

    Everything is durable in the journal afterwards; the caller builds the last segment.
    """
    with open_recorder(config) as recorder:
        loop, site = asyncio.get_running_loop(), recorder.site

        def reload() -> None:
            if not site.stopping.is_set():
                site.spawn(recorder.reload(load or (lambda: config)))

        def on_signal(number: int, frame: object) -> None:
            if not loop.is_closed():
                loop.call_soon_threadsafe(reload if number == signal.SIGHUP else site.stopping.set)

        # The loop's own handlers end with it, and a second Ctrl-C would then cut the last build short.
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, on_signal)
        # Books are millions of small lists that hold no cycles; walking them all would stall the loop.
        gc.freeze()
        gc.set_threshold(50_000, 50, 1000)
        async with monitoring(recorder):
            await recorder.run(duration)
    return recorder.name
