"""How a running recorder is doing: the status file, systemd's status line, and the health port."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing
from typing import TYPE_CHECKING

import structlog

from booktape.health.disk import DiskClerk
from booktape.health.status import REFRESH, Status
from booktape.health.survey import survey

if TYPE_CHECKING:
    from booktape.live.recorder import Recorder

log = structlog.get_logger()

_REFRESH_WHILE_STARTING = 0.25


@asynccontextmanager
async def monitoring(recorder: "Recorder") -> AsyncIterator[None]:
    """Raises BooktapeError, before anything is recorded, if the health port cannot be had."""
    config, started = recorder.site.config, time.time()

    async def look() -> Status:
        return await survey(recorder, clerk.disk, started)

    async def keep_current() -> None:
        starting = True
        while True:
            try:
                status = await look()
            except Exception:  # A fault in watching must not end what is being watched.
                log.exception("cannot work out the status")
                await asyncio.sleep(60)
                continue
            clerk.file(status)
            recorder.notifier.status(status.summary())
            starting = starting and not status.healthy and time.time() < started + 5 * REFRESH
            await asyncio.sleep(_REFRESH_WHILE_STARTING if starting else REFRESH)

    with ExitStack() as stack:
        clerk = stack.enter_context(closing(DiskClerk(config.root, recorder.name, config.tuning.min_free)))
        if config.health is not None:
            from booktape.health.routes import Routes
            from booktape.serving.http_server import serving

            setting = "--health, or with listen under [health]"
            stack.enter_context(serving("health", config.health, Routes(recorder, look).get, setting))
        stack.callback(asyncio.create_task(keep_current()).cancel)
        yield
