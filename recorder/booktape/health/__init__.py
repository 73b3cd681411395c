"""How a running recorder is doing."""

import shutil
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

import structlog

if TYPE_CHECKING:
    from booktape.live.recorder import Recorder


@asynccontextmanager
async def monitoring(recorder: "Recorder") -> AsyncIterator[None]:
    config = recorder.site.config
    if (free := shutil.disk_usage(config.root).free) < config.tuning.min_free:
        structlog.get_logger().warning("disk space is low", free_bytes=free)
    yield
