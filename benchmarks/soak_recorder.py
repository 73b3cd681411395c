"""The soak's recorder: a real process that is killed and started again, and whose resources are watched."""

import asyncio
import os
import subprocess
import sys
import time
from contextlib import suppress
from typing import NamedTuple

import psutil

MAX_FILES = 1024
_CONFIG = """
[storage]
path = "{root}"
segment = "{segment}s"

[recorder]
name = "soak"
min_free = "100MB"

[health]
listen = "0"

[[feed]]
venue = "oxfun"
symbols = ["*"]
channels = ["book", "trades"]
ws_url = "{exchange.ws_url}"
rest_url = "{exchange.rest_url}"
# Without a login, the venue takes only one request a second.
api_key_env = "SOAK_KEY"
api_secret_env = "SOAK_KEY"
"""


class Sample(NamedTuple):
    time: float
    recorder_bytes: int
    total_bytes: int
    open_files: int
    cpu_seconds: float


class Supervisor:
    def __init__(self, folder, exchange, segment):
        self.root, self.log, self._config = folder / "data", folder / "recorder.log", folder / "soak.toml"
        self._config.write_text(_CONFIG.format(root=self.root, segment=segment, exchange=exchange))
        self.samples = []
        self.kills = []
        """For each: when the signal was sent, and when the exchange had seen the sockets close."""
        self._workers = set()

    def start(self):
        limited = ["sh", "-c", f'ulimit -n {MAX_FILES} && exec "$@"', "sh"]
        command = [*limited, sys.executable, "-m", "booktape", "record", "--config", self._config]
        environment = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
        with self.log.open("a") as log:
            self._process = psutil.Popen(
                command, stdout=subprocess.DEVNULL, stderr=log, env=environment | {"SOAK_KEY": "soak-key"}
            )

    async def kill_and_restart(self, workers_too):
        """systemd kills the workers too; a plain `kill -9` leaves them running."""
        signalled = time.time()
        self.kill(workers_too)
        await asyncio.sleep(0.1)
        self.kills.append((signalled, time.time()))
        self.start()

    def kill(self, workers_too=True):
        self._find_workers()
        for process in [self._process, *(self._workers if workers_too else ())]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self._process.wait()

    async def stop(self):
        """Returns the exit code. The last build counts toward the memory."""
        self._process.terminate()
        while self._process.poll() is None:
            self.sample()
            await asyncio.sleep(0.25)
        return self._process.returncode

    def require_running(self):
        if self._process.poll() is not None:
            raise RuntimeError(f"The recorder ended by itself:\n{self.log.read_text()[-3000:]}")

    def sample(self):
        """Resident memory, so that pages which processes share count several times."""
        self._find_workers()
        with suppress(psutil.Error):
            own, cpu = self._process.memory_info().rss, sum(self._process.cpu_times()[:2])
            total = own + sum(map(_resident, self._workers))
            self.samples.append(Sample(time.time(), own, total, self._process.num_fds(), cpu))

    def _find_workers(self):
        self._workers = {worker for worker in self._workers if worker.is_running()}
        with suppress(psutil.NoSuchProcess):
            self._workers.update(self._process.children(recursive=True))


def _resident(process):
    try:
        return process.memory_info().rss
    except psutil.NoSuchProcess:
        return 0
