"""The process that `booktape.record` starts. `embedding.py` is the host's side.

Its standard input is a socket, on which it gets its config and reports back. It stops when that is shut.
"""

import asyncio
import json
import os
import pickle
import signal
import socket
import sys
from contextlib import suppress

import structlog
import uvloop

from booktape.daemon.service import build_the_rest, record
from booktape.live.pacing import wait_for_event
from booktape.live.recorder import Recorder, Supervisor
from booktape.runtime import logs
from booktape.runtime.failures import explain
from booktape.runtime.startup import load_arrow_for_builds
from booktape_book.markets import is_glob, matches_glob
from booktape_storage.errors import BooktapeError, UsageError

log = structlog.get_logger()

_LOOK_FOR_HOST_EVERY = 0.25


class _Host(Supervisor):
    """Takes the place of systemd."""

    def __init__(self, link: socket.socket, pid: int) -> None:
        self._link, self._pid, self._parent = link, pid, os.getppid()
        self._recorder: Recorder | None = None
        self.was_ready = False

    async def watch(self, recorder: Recorder) -> None:
        """Stops the recorder when the host asks for that, or is gone."""
        self._recorder, loop, shut = recorder, asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(self._link.fileno(), shut.set)
        try:
            while not shut.is_set() and self._is_alive():
                await wait_for_event(shut, _LOOK_FOR_HOST_EVERY)
        finally:
            loop.remove_reader(self._link.fileno())
        recorder.resources.stopping.set()

    def _is_alive(self) -> bool:
        """The socket of a killed host stays open if it has forks. Our parent may be a launcher in between."""
        try:
            os.kill(self._pid, 0)
        except OSError:
            return False
        return os.getppid() == self._parent  # A dead host has its id until it is reaped.

    def ready(self, status: str) -> None:
        if self._recorder is not None and not self.was_ready:
            self.was_ready = True
            self.report({"markets": _markets(self._recorder)})

    def report(self, facts: dict[str, object]) -> None:
        with suppress(ConnectionError):
            self._link.setblocking(True)  # The event loop has changed that.
            self._link.sendall(json.dumps(facts).encode() + b"\n")


def _markets(recorder: Recorder) -> list[str]:
    """Names as the venue spells them. Globs stay globs, so that they take in later listings."""
    markets = []
    for collector in recorder.collectors.values():
        globs = [typed for feed in collector.plan.feeds for typed in feed.symbols if is_glob(typed)]
        names = [
            symbol for symbol in collector.plan.markets if not any(matches_glob(symbol, g) for g in globs)
        ]
        markets += [f"{collector.venue.id}:{symbol}" for symbol in (*globs, *names)]
    return markets


def main() -> None:
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # It logs to the terminal from the background.
    # What the host blocks or ignores is inherited, and would hide a SIGTERM or a failed build.
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    link = socket.socket(fileno=sys.stdin.fileno())
    link.setblocking(True)
    try:
        with link.makefile("rb") as settings:
            config, log_level, secrets, pid = pickle.load(settings)
    except (EOFError, pickle.UnpicklingError):
        return  # The host was interrupted before it had sent them.
    logs.keep_secret(secrets)
    logs.configure(log_level)
    host, stopped = _Host(link, pid), None
    try:
        stopped = uvloop.run(record(config, supervisor=host, beside=host.watch))
        load_arrow_for_builds()
        build_the_rest(config, stopped, show_progress=False)
    except Exception as error:
        foreseen = isinstance(error, BooktapeError | OSError)
        problem = explain(error) if foreseen else logs.redact(f"{type(error).__name__}: {error}")
        # A failed build says by itself what to do.
        needs_advice = host.was_ready and not (stopped and isinstance(error, BooktapeError))
        host.report({"error": problem, "usage": isinstance(error, UsageError), "needs_advice": needs_advice})
        if host.was_ready or not foreseen:  # The host may be gone, or not look for hours.
            log.error("the recorder has failed", problem=problem, exc_info=not foreseen)
        sys.exit(1)
    host.report({"done": True})


if __name__ == "__main__":
    main()
