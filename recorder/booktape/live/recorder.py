"""The recorder's life: start, run, reload, and stop without losing anything."""

import asyncio
import dataclasses
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import structlog

from booktape.config.settings import Config, Endpoint, Feed
from booktape.live.background_backfills import BackgroundBackfills
from booktape.live.builds import BackgroundBuilds
from booktape.live.collector import Collector
from booktape.live.observer import LiveObserver
from booktape.live.pacing import SLICE, time_is_up, wait_for_event
from booktape.live.planning import MarketPlan
from booktape.live.publishing import Publisher
from booktape.live.readers import ReaderSocket
from booktape.live.resources import Resources
from booktape.live.resume import claim_name, inherit
from booktape.live.spooling import Spools
from booktape.live.stamping import Stamper
from booktape.pipeline import Pipeline
from booktape.runtime.logs import redact
from booktape.segments.appending import SegmentAppender
from booktape_book.events import Reason
from booktape_book.kernel import describe_kernel
from booktape_book.markets import NO_SYMBOL
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.files.layout import JOURNAL, prepare_root
from booktape_storage.files.locks import MarketLocks
from booktape_storage.journal.writer import BackgroundWriter, SegmentFiles

log = structlog.get_logger()

TICK = 0.25
"""Seconds between handing blocks to the journal's thread, and so about what a SIGKILL can lose."""
_LIVENESS_EVERY = 1
_FORGET_EVERY = 60
_STOP_TIMEOUT = 20
_WRITER_HUNG_AFTER = 120
"""A slow disk is waited for, since a restart would lose the queue."""


class Supervisor:
    """Hears how the recorder is doing, as systemd does. This one ignores it."""

    def ready(self, status: str) -> None:
        """It has started, or has finished a reload."""

    def status(self, status: str) -> None:
        """One line on its condition."""

    def reloading(self) -> None:
        """It has begun to reload its config."""

    def stopping(self) -> None:
        """It has begun to stop."""

    def alive(self) -> None:
        """Its event loop and its journal's writer are both running."""


class Recorder:
    def __init__(
        self,
        config: Config,
        name: str,
        locks: MarketLocks,
        wall: Callable[[], int],
        supervisor: Supervisor | None = None,
    ) -> None:
        loop = asyncio.get_running_loop()
        self.name = name
        self.collectors: dict[Endpoint, Collector] = {}
        self.observer = LiveObserver(self.collectors.values())
        self.supervisor = supervisor or Supervisor()
        state, floor = inherit(config.root, name, wall())
        pipeline = Pipeline(observer=self.observer)
        pipeline.restore(state)
        self.spools = Spools(pipeline, config.root, name, config.tuning.min_free)
        self.builds = BackgroundBuilds(config.root, self.spools)
        files = SegmentFiles(
            config.root / JOURNAL / name, lambda: loop.call_soon_threadsafe(self.builds.wanted.set)
        )
        self._call_soon, self._catch_up_due, self._is_idle = loop.call_soon, False, True
        self.writer = BackgroundWriter(files, config.tuning.max_queue)
        self.publisher = Publisher(pipeline, self.spools, lambda: self.appender.validated_until(wall()))
        self.appender: SegmentAppender = SegmentAppender(
            self.writer, pipeline, config.segment_length, floor, self.publisher, self._catch_up_soon
        )
        self.resources = Resources(config, pipeline, Stamper(self.appender, wall), locks, asyncio.Event())
        self.readers = ReaderSocket(config.root / JOURNAL / name, self.resources, self.spools, self.publisher)
        self.reload_problem: str | None = None
        """Why the last reload was refused."""

    async def run(self, duration: float | None = None) -> None:
        """Record until `resources.stopping` is set, or for `duration` seconds from the start of the feeds."""
        resources = self.resources
        log.info("starting", recorder=self.name, data=str(resources.config.root), book=describe_kernel())
        async with self.readers.serving():
            resources.spawn(self._keep_time())
            resources.spawn(self._check_liveness())
            resources.spawn(self._read_bans())
            resources.spawn(self._forget_retired())
            resources.spawn(self.builds.run())
            resources.spawn(BackgroundBackfills(resources, self.collectors, self.observer.resumed).run())
            resources.spawn(self._start(duration))
            try:
                await resources.stopping.wait()
            finally:
                await self._stop()
        if resources.failure is not None:
            raise resources.failure

    async def reload(self, load: Callable[[], Config]) -> None:
        """Streams that stay the same are not touched. A bad config changes nothing."""
        async with self.resources.replanning:
            self.supervisor.reloading()
            old, running = self.resources.config, set(self.collectors)
            try:
                config = load()
                self.resources.config = dataclasses.replace(old, feeds=config.feeds, shard=config.shard)
                if self.resources.config != config:
                    log.warning("only [[feed]] and shard are reloaded; the other changes need a restart")
                plans: dict[Endpoint, MarketPlan] = {}
                for endpoint, feeds in _by_endpoint(config).items():
                    plans[endpoint] = await self._collector(endpoint).prepare(feeds)
                _refuse_doubles(plans)
            except Exception as error:  # Nothing in a new config is a reason to stop recording the old.
                foreseen = isinstance(error, BooktapeError)
                problem = redact(str(error) if foreseen else f"{type(error).__name__}: {error}")
                log.error(
                    "the new config is refused; the old one stays", problem=problem, exc_info=not foreseen
                )
                self.resources.config, self.reload_problem = old, problem
                for endpoint in self.collectors.keys() - running:
                    await self.collectors.pop(endpoint).close()
            else:
                await self._switch_to(plans)
                self.reload_problem = None
                log.info("config reloaded")
            self.resources.locks.keep_only(market.name for market in self.resources.pipeline.markets())
            self.supervisor.ready(self.summary())

    def summary(self) -> str:
        collectors = self.collectors.values()
        due: dict[str, bool] = {}
        for (name, channel), each in (
            item for c in collectors for item in c.subscriptions.requesters.items()
        ):
            if not each.market.halted:
                due[name] = due.get(name, True) and each.market.is_synced(channel)
        return f"{sum(due.values())} of {len(due)} books in sync"

    async def _switch_to(self, plans: dict[Endpoint, MarketPlan]) -> None:
        # Markets leave first, since one may be moving to another endpoint.
        gone = [self.collectors.pop(endpoint) for endpoint in list(self.collectors) if endpoint not in plans]
        for collector in gone:
            await collector.apply(MarketPlan((), {}, []))
        for endpoint, plan in plans.items():
            await self.collectors[endpoint].retire_all_but(plan)
        for endpoint, plan in plans.items():
            await self.collectors[endpoint].apply(plan)
        for collector in gone:
            await collector.close()

    def _collector(self, endpoint: Endpoint) -> Collector:
        if endpoint not in self.collectors:
            self.collectors[endpoint] = Collector(self.resources, endpoint)
        return self.collectors[endpoint]

    async def _start(self, duration: float | None) -> None:
        plans: dict[Endpoint, MarketPlan] = {}

        async def start(endpoint: Endpoint, feeds: list[Feed]) -> None:
            # Each on its own, so that one venue's slow listing holds up no other.
            plans[endpoint] = await self._collector(endpoint).prepare(feeds)
            _refuse_doubles(plans)
            await self.collectors[endpoint].apply(plans[endpoint])

        async with self.resources.replanning:
            await asyncio.gather(
                *(self.resources.spawn(start(*item)) for item in _by_endpoint(self.resources.config).items())
            )
        self.readers.starting = False
        self.supervisor.ready(self.summary())
        if duration is not None:
            await wait_for_event(self.resources.stopping, duration)
            self.resources.stopping.set()

    async def _keep_time(self) -> None:
        self.resources.stamper.tick()  # A stall is measured from a tick.
        while True:
            await asyncio.sleep(TICK)
            self.resources.stamper.tick()
            self.publisher.heartbeat()
            if not self.writer.alive:
                raise RuntimeError("the journal's thread has died")
            # The watchdog follows this loop and the writer. A venue's outage is no reason to restart.
            if self.writer.blocked_for < _WRITER_HUNG_AFTER:
                self.supervisor.alive()

    async def _check_liveness(self) -> None:
        while True:
            await asyncio.sleep(_LIVENESS_EVERY)
            for collector in list(self.collectors.values()):
                await collector.subscriptions.check_liveness()

    async def _forget_retired(self) -> None:
        while True:
            await asyncio.sleep(_FORGET_EVERY)
            names = {market.name for market in self.resources.pipeline.markets()}
            for collector in self.collectors.values():
                names.add(f"{collector.venue.id}:{NO_SYMBOL}")
                names.update(connection.name for connection in collector.subscriptions.connections)
            self.observer.keep_only(names)

    async def _read_bans(self) -> None:
        """A backfill may have brought one on."""
        while True:
            await asyncio.sleep(_LIVENESS_EVERY)
            for budget in self.resources.budgets().values():
                await budget.read_ban()

    def _catch_up_soon(self) -> None:
        """Once a turn, however often it is asked for, or the slices would add up."""
        if self._catch_up_due:
            return
        if self._is_idle and self.appender.has_one_small_frame:
            self._catch_up()  # Another turn of the loop would add a twentieth to the frame's cost.
        else:
            self._catch_up_due = True
            self._call_soon(self._catch_up)

    def _catch_up(self) -> None:
        """Validate in slices, between which the sockets are read. A task would cost more for each frame."""
        self._catch_up_due = self._is_idle = False
        try:
            self.appender.work(enough=time_is_up(SLICE))
        except Exception as error:
            self.resources.fail(error)
        if self.appender.behind:
            self._catch_up_soon()
        self._is_idle = True

    async def _stop(self) -> None:
        self.supervisor.stopping()
        log.info("stopping")
        self.appender.flush()
        self.resources.stamper.delays.stop_ticking()
        await self.resources.cancel_all()
        for collector in self.collectors.values():
            await collector.close()
        self.appender.close(Reason.SHUTDOWN)
        self.publisher.end_all(Reason.SHUTDOWN)
        if not await asyncio.to_thread(self.writer.close, _STOP_TIMEOUT):
            raise BooktapeError(
                f"The last {self.writer.queued_bytes:,} bytes of frames could not be written "
                f"({self.writer.error or 'the disk does not answer'}). They will show as a gap."
            )
        await self.spools.unbuilt()  # To wait for their thread: the caller may delete the folder next.


def _by_endpoint(config: Config) -> dict[Endpoint, list[Feed]]:
    grouped: dict[Endpoint, list[Feed]] = {}
    for feed in config.feeds:
        grouped.setdefault(feed.endpoint, []).append(feed)
    return grouped


def _refuse_doubles(plans: dict[Endpoint, MarketPlan]) -> None:
    markets = Counter(
        f"{endpoint.venue}:{symbol}" for endpoint, plan in plans.items() for symbol in plan.markets
    )
    for market, count in markets.items():
        if count > 1:
            raise UsageError(
                f"{market} is in feeds with different URLs, logins or proxies. Keep it in one of them."
            )


@contextmanager
def open_recorder(
    config: Config, wall: Callable[[], int] = time.time_ns, supervisor: Supervisor | None = None
) -> Iterator[Recorder]:
    """A recorder that holds its name in the data folder."""
    prepare_root(config.root)
    with claim_name(config) as name, closing(MarketLocks(config.root)) as locks:
        yield Recorder(config, name, locks, wall, supervisor)
