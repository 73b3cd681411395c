"""Runs builds in a worker process, so that neither their time nor their failures can touch capture."""

import asyncio
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import structlog

from booktape.live.pacing import Backoff, wait_for_event
from booktape.live.spooling import Spools
from booktape.runtime import logs
from booktape_storage.files.layout import SegmentId, unbuilt_segments
from booktape_storage.files.locks import exclusive

log = structlog.get_logger()

_LOOK_EVERY, _LOOK_AT_WORKER_EVERY = 60, 0.1


class BackgroundBuilds:
    def __init__(self, root: Path, spools: Spools) -> None:
        self._root, self._spools = root, spools
        self.wanted = asyncio.Event()
        self.backlog = 0
        """Finished segments that have no Parquet yet."""
        self.failures = 0
        self.failing = False

    async def run(self) -> None:
        backoff = Backoff(2, 300)
        while True:
            self.wanted.clear()
            if await self._count_backlog():
                self.failing = await self._run_worker() != 0
                await self._count_backlog()
            else:
                self.failing = False
            await self._spools.unbuilt()  # To free the disk space of the others.
            if self.failing:
                self.failures += 1
                delay = backoff.next_delay()
                log.error(
                    "a build failed; the journal is safe, and it will be retried", retry_in=round(delay)
                )
                await asyncio.sleep(delay)
            else:
                backoff.credit(1)
                await wait_for_event(self.wanted, _LOOK_EVERY)

    async def _count_backlog(self) -> int:
        self.backlog = await asyncio.to_thread(lambda: sum(map(self._is_idle, unbuilt_segments(self._root))))
        return self.backlog

    def _is_idle(self, segment: SegmentId) -> bool:
        with suppress(FileNotFoundError), exclusive(self._root / segment.journal_path) as idle:
            return idle
        return False

    async def _run_worker(self) -> int:
        spools = {segment: file.fileno() for segment, file in (await self._spools.unbuilt()).items()}
        arguments = ["-P", "-m", "booktape.live.build_worker", str(self._root), logs.level()]
        arguments += [f"{segment.start} {segment.recorder} {number}" for segment, number in spools.items()]
        return await run_worker([sys.executable, *arguments], list(spools.values()))


async def run_worker(
    command: Sequence[str], descriptors: Sequence[int] = (), instructions: bytes | None = None
) -> int:
    """Returns its exit code. `instructions` are its standard input. Cancelling sends it a SIGTERM."""
    try:
        # Not through uvloop, whose fork stops us for longer the more memory we have.
        # In a group of its own, a Ctrl-C meant for the recorder does not reach it. Not in a session of
        # its own, to which Linux would give a full share of the CPU whatever its niceness.
        stdin = None if instructions is None else subprocess.PIPE
        worker = subprocess.Popen(command, stdin=stdin, process_group=0, pass_fds=descriptors)
    except OSError as error:
        log.error("cannot start a worker", error=str(error))
        return 1
    threading.Thread(target=worker.communicate, args=[instructions], name="worker", daemon=True).start()
    try:
        while worker.returncode is None:
            await asyncio.sleep(_LOOK_AT_WORKER_EVERY)
    finally:
        # A build finishes the segment in hand; the recorder's last build takes over from there.
        worker.terminate()
    return worker.returncode
