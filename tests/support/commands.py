"""Runs booktape as a user does."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

from click.testing import CliRunner

from booktape.cli import main

PROJECT = Path(__file__).parents[2]
BOOKTAPE = [sys.executable, "-m", "booktape"]


def booktape(*args, code=0):
    """In this process, which is quick. The result has `stdout` and `stderr`. Not for `record` or `demo`."""
    result = CliRunner().invoke(main, [str(arg) for arg in args], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def booktape_process(*args, code=0, env=None, **options):
    """In a process of its own, to its end."""
    command, environment = [*BOOKTAPE, *map(str, args)], {**os.environ, **(env or {})}
    result = subprocess.run(command, capture_output=True, text=True, timeout=150, env=environment, **options)
    assert result.returncode == code, result.stdout + result.stderr
    return result


def booktape_capped(*args, code=0):
    """In a process that the kernel stops at 1 GB of data or 20 s of CPU time."""

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    # Libraries would start a thread for each core, and their stacks count as data.
    return booktape_process(*args, code=code, env={"OMP_NUM_THREADS": "2"}, preexec_fn=cap)


def wait_until(condition, what="the condition", timeout=60):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what() if callable(what) else what}"
        time.sleep(0.02)
    return value


class Daemon:
    """A booktape command that keeps running, in a process group of its own. Use it in a `with`.

    `prelude` is Python code that the process runs first.
    """

    def __init__(self, folder, *args, env=None, stdout=subprocess.DEVNULL, prelude=None, **options):
        program = [sys.executable, "-c", f"{prelude}; from booktape.cli import main; main()"]
        self._log = Path(folder) / f"daemon-{time.monotonic_ns()}.log"
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*(program if prelude else BOOKTAPE), *map(str, args)],
                stdout=stdout,
                stderr=log,
                env={**os.environ, **(env or {})},
                start_new_session=True,
                **options,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def log(self):
        return self._log.read_text()

    def events(self, name, **fields):
        """The log lines of this event that have these fields."""
        lines = (json.loads(line) for line in self.log.split("\n")[:-1] if line.startswith("{"))
        return [line for line in lines if {"event": name, **fields}.items() <= line.items()]

    def wait_for(self, name, count=1, **fields):
        def seen():
            ended = self.process.poll() is not None
            found = self.events(name, **fields)
            assert len(found) >= count or not ended, f"it ended before {name!r}:\n{self.log}"
            return len(found) >= count and found

        return wait_until(seen, lambda: f"{count} of {name!r} {fields} in:\n{self.log}")

    def stop(self, number=signal.SIGTERM, group=False):
        (os.killpg if group else os.kill)(self.process.pid, number)
        assert self.process.wait(90) == 0, self.log

    def kill(self):
        if self.process.poll() is None:
            self.process.kill()
            self.process.wait()
