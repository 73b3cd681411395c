"""`booktape.record`: a recorder that a Python program, the host, starts and stops.

It runs in a child process, so that the host's interpreter lock and garbage collector cannot delay a stamp,
and the host's signals and logging stay its own. `embedded.py` is the child's side.
"""

import asyncio
import dataclasses
import json
import os
import pickle
import shlex
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from booktape.config.reader import config_for_keywords
from booktape.config.settings import Config
from booktape.runtime import logs
from booktape_storage.errors import BooktapeError, UsageError, suggestion

if TYPE_CHECKING:
    from booktape.tape.api import Tape
    from booktape.tape.streaming.stream import Stream
    from booktape.tape.time_input import Time

_LOOK_EVERY = 0.01
_SYSTEMD_VARIABLES = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID")


def record(
    markets: str | Iterable[str] | None = None,
    *,
    data: str | os.PathLike[str] | None = None,
    config: str | os.PathLike[str] | None = None,
    log_level: str = "warning",
    **keys: object,
) -> "RecorderProcess":
    """Record `markets`, or the feeds of the file `config`, for the length of a `with` or `async with` block.

    `data` is the data folder, and the other keywords are the config's keys. A wrong one raises UsageError
    here, before anything is started or created.
    """
    if (level := str(log_level).lower()) not in logs.LEVELS:
        raise UsageError(f"{log_level!r} is not a log level. {suggestion(level, logs.LEVELS)}")
    checked = config_for_keywords(markets, {"data": data, "config": config, **keys})
    # The host may change its working directory.
    return RecorderProcess(dataclasses.replace(checked, root=checked.root.absolute()), level)


class RecorderProcess:
    """A recorder that runs from the start of its `with` block to the end. It comes from `booktape.record`."""

    def __init__(self, config: Config, log_level: str) -> None:
        self._config, self._log_level = config, log_level
        self._child: _Child | None = None

    def __repr__(self) -> str:
        state = "not started" if self._child is None else "stopped" if self._child.has_ended() else "running"
        return f"<RecorderProcess of {self._config.root}, {state}>"

    @cached_property
    def tape(self) -> "Tape":
        """The data folder, for reading. It stays usable after the block."""
        from booktape.tape import api  # Arrow is slow to load, and a host that only records needs none.

        self._started()
        return api.open(self._config.root)

    def stream(
        self,
        markets: str | Iterable[str] | None = None,
        start: "Time | None" = "now",
        *,
        tables: str | Iterable[str] = ("book", "trades"),
    ) -> "Stream":
        """`Tape.stream`, by default of this recorder's markets.

        It ends with the recorder's last event, and raises BooktapeError if the recorder has failed.
        """
        child = self._own_child()
        if markets is None:
            child.wait_until_ready()
            markets = child.reports()["markets"]
        stream = self.tape.stream(markets, start, tables=tables)
        stream._end_when(child.is_done)
        return stream

    def stop(self) -> None:
        """Stop now, and wait until everything is in Parquet. Any thread may call it, and more than once.

        Raises BooktapeError if the recorder has died or its last build fails.
        """
        child = self._own_child()
        child.stop()
        child.raise_failure()

    def __enter__(self) -> Self:
        child = self._start()
        try:
            child.wait_until_ready()
        except BaseException:
            child.stop()
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self._started().is_ours():  # A fork of the host may pass through here too.
            try:
                self.stop()
            except BooktapeError as failure:
                if error is None:
                    raise
                if str(error) != str(failure):
                    error.add_note(str(failure))

    async def __aenter__(self) -> Self:
        child = self._start()
        try:
            await asyncio.to_thread(child.wait_until_ready)
        except BaseException:
            child.ask_to_stop()
            await asyncio.to_thread(child.stop)
            raise
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._started().ask_to_stop()  # A cancellation may keep the thread from ever running.
        await asyncio.to_thread(self.__exit__, kind, error, trace)

    def _start(self) -> "_Child":
        if self._child is not None:
            raise UsageError("This recorder has been started before. Call booktape.record again.")
        self._child = _Child(self._config, self._log_level)
        return self._child

    def _started(self) -> "_Child":
        if self._child is None:
            raise UsageError("The recorder has not started. Write: with booktape.record(...) as recorder:")
        return self._child

    def _own_child(self) -> "_Child":
        if not (child := self._started()).is_ours():
            raise UsageError("Another process started this recorder. Read it here with `recorder.tape`.")
        return child


class _Child:
    """The process, and the socket on which it gets its config and answers in lines of JSON."""

    def __init__(self, config: Config, log_level: str) -> None:
        self._root, self._host = config.root, os.getpid()
        self._lock, self._received = threading.Lock(), b""
        # Not a pipe: that would stay open in the host's forks, whereas a shutdown holds for all of them.
        self._socket, theirs = socket.socketpair()
        self._socket.setblocking(True)
        try:
            with theirs:
                # In a group of its own, it is spared the host's Ctrl-C and a notebook's interrupt.
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "booktape.daemon.embedded"],
                    stdin=theirs.fileno(),
                    stdout=subprocess.DEVNULL,
                    env=_environment(),
                    process_group=0,
                )
            with suppress(ConnectionError):  # It has died already, which the wait for it will say.
                settings = config, log_level, logs.kept_secrets(), self._host
                self._socket.sendall(pickle.dumps(settings), socket.MSG_NOSIGNAL)
        except BaseException as error:
            self._socket.close()
            if isinstance(error, OSError):
                raise BooktapeError(f"Cannot start a process for the recorder: {error}.") from error
            raise

    def is_ours(self) -> bool:
        return os.getpid() == self._host

    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def is_done(self) -> bool:
        if has_ended := self.has_ended():
            self.raise_failure()
        return has_ended

    def wait_until_ready(self) -> None:
        """A venue that does not answer holds this up for `connect_timeout` at most."""
        while not self.has_ended() and "markets" not in self.reports():
            time.sleep(_LOOK_EVERY)
        if "markets" not in self.reports():
            self.raise_failure()
            raise BooktapeError("The recorder was stopped before it was ready.")

    def ask_to_stop(self) -> None:
        if self.is_ours():
            with self._lock, suppress(OSError):
                self._socket.shutdown(socket.SHUT_WR)

    def stop(self) -> None:
        """If the wait is interrupted, the child finishes by itself."""
        self.ask_to_stop()
        while not self.has_ended():
            self.reports()  # Or a long one would block the child.
            time.sleep(_LOOK_EVERY)
        self.reports()
        with self._lock:
            self._socket.close()

    def reports(self) -> dict[str, Any]:
        """What the child has said so far: `markets` once it is ready, and at its end `done` or `error`."""
        with self._lock:
            with suppress(OSError):  # There is no more for now, or ever.
                while more := self._socket.recv(1 << 16, socket.MSG_DONTWAIT):
                    self._received += more
            lines = self._received.split(b"\n")[:-1]
        return {key: value for line in lines for key, value in json.loads(line).items()}

    def raise_failure(self) -> None:
        """For a child that has ended. Its exit code proves nothing, since a host may ignore SIGCHLD."""
        reports, code = self.reports(), self._process.returncode
        if "done" in reports:
            return
        if "error" in reports and not reports["needs_advice"]:
            raise (UsageError if reports["usage"] else BooktapeError)(reports["error"])
        if "error" in reports:
            cause = f"failed: {reports['error'].rstrip('.')}."
        elif code == -signal.SIGKILL:
            cause = "was killed by SIGKILL, perhaps for lack of memory."
        elif code < 0:
            cause = f"was killed by signal {-code} ({signal.strsignal(-code)})."
        else:
            cause = "ended unexpectedly. Its log on stderr may say why."
        if "markets" in reports:
            build = f"booktape build --data {shlex.quote(str(self._root))}"
            cause += f" What it had written is safe in the journal. Run `{build}` to get it into Parquet."
        raise BooktapeError(f"The recorder {cause}")


def _environment() -> dict[str, str]:
    """The child and its build workers find booktape and plug-ins where the host does."""
    environment = {name: value for name, value in os.environ.items() if name not in _SYSTEMD_VARIABLES}
    ours = [str(Path(entry).absolute()) for entry in sys.path if os.pathsep not in str(entry)]
    for_children = environment.get("PYTHONPATH", "").split(os.pathsep)
    paths = [entry for entry in for_children if entry and entry not in ours] + ours
    return environment | {"PYTHONPATH": os.pathsep.join(paths)}
