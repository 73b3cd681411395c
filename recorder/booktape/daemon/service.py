"""A recorder as a service: signals, systemd, the status file and the health port."""

import asyncio
import signal
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import ExitStack, asynccontextmanager, closing
from typing import IO, Any, NamedTuple

import structlog

from booktape.config.settings import Config
from booktape.daemon.disk import DiskMonitor
from booktape.daemon.inspection import inspect_recorder
from booktape.daemon.pauses import ask_for_short_time_slices, keep_pauses_short
from booktape.daemon.status import REFRESH, Status
from booktape.daemon.systemd import Systemd
from booktape.live.pacing import pause_for_sockets
from booktape.live.recorder import Recorder, Supervisor, open_recorder
from booktape.runtime.startup import load_arrow_without_pandas
from booktape_storage.errors import BooktapeError
from booktape_storage.files.layout import SegmentId
from booktape_storage.files.manifest import Manifest

log = structlog.get_logger()

_REFRESH_WHILE_STARTING = 0.25
_REFRESH_PER_MARKET, _LONGEST_REFRESH = 0.001, 2.5 * REFRESH
"""Seconds. A status of thousands of markets would otherwise take a fifteenth of the loop's time."""


class Stopped(NamedTuple):
    """What the last build needs of a recorder."""

    name: str
    spools: dict[SegmentId, IO[bytes]]


@asynccontextmanager
async def monitoring(recorder: Recorder) -> AsyncIterator[None]:
    """Raises BooktapeError, before anything is recorded, if the health port cannot be had."""
    config, started = recorder.resources.config, time.time()

    async def get_status() -> Status:
        return await inspect_recorder(recorder, disk_monitor.disk, started)

    async def publish_status() -> None:
        starting = True
        while True:
            try:
                status = await get_status()
            except Exception:  # A fault in watching must not end what is being watched.
                log.exception("cannot work out the status")
                await asyncio.sleep(60)
                continue
            recorder.supervisor.status(status.summary())
            await pause_for_sockets()
            disk_monitor.publish(status)
            starting = starting and not status.healthy and time.time() < started + 5 * REFRESH
            least = min(len(status.markets) * _REFRESH_PER_MARKET, _LONGEST_REFRESH)
            await asyncio.sleep(max(_REFRESH_WHILE_STARTING if starting else REFRESH, least))

    with ExitStack() as stack:
        disk_monitor = stack.enter_context(
            closing(DiskMonitor(config.root, recorder.name, config.tuning.min_free))
        )
        if config.health is not None:
            from booktape.daemon.health_port import serving_health  # aiohttp is slow to load.

            stack.enter_context(serving_health(recorder, config.health, get_status))
        stack.callback(asyncio.create_task(publish_status()).cancel)
        yield


async def record(
    config: Config,
    duration: float | None = None,
    load: Callable[[], Config] | None = None,
    *,
    supervisor: Supervisor | None = None,
    beside: Callable[[Recorder], Coroutine[Any, Any, None]] | None = None,
) -> Stopped:
    """Record until SIGTERM, SIGINT or the end of `duration`. `beside` runs meanwhile, and may stop it.

    Everything is durable in the journal afterwards; the caller builds the last segment.
    """
    with open_recorder(config, supervisor=supervisor or Systemd()) as recorder:
        loop, resources = asyncio.get_running_loop(), recorder.resources

        def reload() -> None:
            if not resources.stopping.is_set():
                resources.spawn(recorder.reload(load or (lambda: config)))

        def on_signal(number: int, frame: object) -> None:
            if not loop.is_closed():
                loop.call_soon_threadsafe(reload if number == signal.SIGHUP else resources.stopping.set)

        # The loop's own handlers end with it, and a second Ctrl-C would then cut the last build short.
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, on_signal)
        resources.spawn(keep_pauses_short())
        ask_for_short_time_slices()
        if beside is not None:
            resources.spawn(beside(recorder))
        async with monitoring(recorder):
            await recorder.run(duration)
    return Stopped(recorder.name, await recorder.spools.unbuilt())


def build_the_rest(config: Config, stopped: Stopped, show_progress: bool = True) -> list[Manifest]:
    load_arrow_without_pandas()

    from booktape.segments.building import build_outstanding

    # First beside the worker, which may still have the segment before, and only then wait for that one.
    built, failures = build_outstanding(config.root, show_progress=show_progress, spools=stopped.spools)
    if not failures:
        rest, failures = build_outstanding(
            config.root, wait_for=stopped.name, show_progress=show_progress, spools=stopped.spools
        )
        built += rest
    if failures:
        raise BooktapeError(
            " ".join(failures) + " The journal has it all; run `booktape build` once that is fixed."
        )
    return built
