"""The soak's recorder: a real process that is killed and started again, and whose resources are watched."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import click
import httpx
import psutil

from soak_exchange import VENUE

MAX_FILES = 1024
_SCRAPE_EVERY = 15
_CONFIG = """
[storage]
path = "{root}"
segment = "{segment}s"

[recorder]
backfill = false
name = "soak"
min_free = "100MB"
{max_queue}

[health]
listen = "127.0.0.1:{port}"

[[feed]]
venue = "{venue}"
symbols = ["*"]
channels = ["book", "trades"]
depth = {depth}
ws_url = "{ws_url}"
rest_url = "{rest_url}"
"""


class Sample(NamedTuple):
    time: float
    recorder_bytes: int
    total_bytes: int
    open_files: int
    cpu_seconds: float
    queued_seconds: float
    """For which the event loop could have run, but had no core."""


class Supervisor:
    def __init__(self, folder, ws_url, rest_url, depth, segment, max_queue):
        self.root, self._log, self._config = folder / "data", folder / "recorder.log", folder / "soak.toml"
        with socket.create_server(("127.0.0.1", 0)) as free:
            self._port = free.getsockname()[1]
        feed = {"venue": VENUE, "depth": depth, "ws_url": ws_url, "rest_url": rest_url}
        queue = f'max_queue = "{max_queue}"' if max_queue else ""
        self._config.write_text(
            _CONFIG.format(root=self.root, segment=segment, max_queue=queue, port=self._port, **feed)
        )
        self.kills = []
        """For each: when the signal was sent, and when the exchange had seen the sockets close."""
        self._samples, self._workers = [], set()
        self._scrape_due = self._search_due = 0
        self._scrapes = []
        """The seconds that each took."""

    def start(self):
        limited = ["sh", "-c", f'ulimit -n {MAX_FILES} && exec "$@"', "sh"]
        command = [*limited, sys.executable, "-m", "booktape", "record", "--config", self._config]
        environment = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
        with self._log.open("a") as log:
            self._process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=log, env=environment)
        self._scrape_due = time.time() + _SCRAPE_EVERY

    def watch(self):
        if self._process.poll() is not None:
            raise RuntimeError(f"The recorder ended by itself:\n{self._log.read_text()[-3000:]}")
        self._sample()
        if time.time() >= self._scrape_due:
            self._scrape_due += _SCRAPE_EVERY
            threading.Thread(target=self._scrape, daemon=True).start()

    def kill_and_restart(self, workers_too):
        """systemd kills the workers too; a plain `kill -9` leaves them running."""
        self._find_workers()
        signalled = time.time()
        self.kill(workers_too)
        time.sleep(0.1)
        self.kills.append((signalled, time.time()))
        self.start()

    def kill(self, workers_too=True):
        for process in [self._process, *(self._workers if workers_too else ())]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self._process.wait()

    def stop(self):
        """The last build counts toward the time and the memory."""
        began = time.monotonic()
        self._process.terminate()
        while self._process.poll() is None:
            self._sample()
            time.sleep(0.1)
        return {"exit_code": self._process.returncode, "stop_seconds": time.monotonic() - began}

    def figures(self, steady):
        """`steady` is the range of seconds in which the last recorder took the full rate."""
        samples = [sample for sample in self._samples if int(sample.time) in steady] or self._samples
        halves = samples[: len(samples) // 2], samples[len(samples) // 2 :]
        earlier, later = (max(sample.recorder_bytes for sample in half) for half in halves)
        first, last, peak = samples[0], samples[-1], max(self._samples, key=lambda sample: sample.total_bytes)
        return {
            "peak_megabytes": peak.total_bytes // 10**6,
            "peak_at_second": round(peak.time - self._samples[0].time),
            "recorder_megabytes": last.recorder_bytes // 10**6,
            "recorder_peak_megabytes": max(earlier, later) // 10**6,
            "recorder_growth": later / earlier - 1,
            "recorder_cpu": (last.cpu_seconds - first.cpu_seconds) / (last.time - first.time),
            "recorder_without_core": (last.queued_seconds - first.queued_seconds) / (last.time - first.time),
            "most_open_files": max(sample.open_files for sample in self._samples),
            "scrapes": len(self._scrapes),
            "longest_scrape": max(self._scrapes, default=0),
            **self._from_log(),
        }

    def _from_log(self):
        lines = [json.loads(line) for line in self._log.read_text().splitlines() if line.startswith("{")]
        connected = [
            datetime.fromisoformat(n["timestamp"]).timestamp() for n in lines if n["event"] == "connected"
        ]
        restarts = [min((at for at in connected if at > dead), default=dead) - dead for _, dead in self.kills]
        return {
            "longest_restart": max(restarts, default=0),
            "overflows": sum("frames are lost" in line["event"] for line in lines),
            "spools_dropped": sum(
                any(words in line["event"] for words in ("built from its journal", "instead of the spool"))
                for line in lines
            ),
        }

    def _scrape(self):
        """As Prometheus would. It also tells whoever is waiting how things stand."""
        with suppress(httpx.HTTPError):
            reply = httpx.get(f"http://127.0.0.1:{self._port}/metrics", trust_env=False, timeout=10)
            self._scrapes.append(reply.raise_for_status().elapsed.total_seconds())
            lines = reply.text.splitlines()
            in_sync = sum(
                line.startswith("booktape_book_in_sync{") and line.endswith(" 1.0") for line in lines
            )
            state = f"{len(self.kills)} kills; {self._samples[-1].total_bytes / 1e6:.0f} MB"
            click.echo(f"{time.strftime('%X')} {state}; {in_sync} books in sync", err=True)

    def _sample(self):
        """Resident memory, so that pages which processes share count several times."""
        if time.time() >= self._search_due:
            self._search_due = time.time() + 0.5
            self._find_workers()
        with suppress(psutil.Error, OSError):
            own, cpu = self._process.memory_info().rss, sum(self._process.cpu_times()[:2])
            total = own + sum(map(_resident, self._workers))
            queued = int(Path(f"/proc/{self._process.pid}/schedstat").read_text().split()[1]) / 1e9
            self._samples.append(Sample(time.time(), own, total, self._process.num_fds(), cpu, queued))

    def _find_workers(self):
        self._workers = {worker for worker in self._workers if worker.is_running()}
        with suppress(psutil.NoSuchProcess):
            self._workers.update(self._process.children(recursive=True))


def _resident(process):
    try:
        return process.memory_info().rss
    except psutil.NoSuchProcess:
        return 0
