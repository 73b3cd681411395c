"""Progress of long work: a bar on a terminal, and otherwise a log line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import structlog

log = structlog.get_logger()

_LOG_EVERY = 5.0


@contextmanager
def progress(what: str, total: float, bar: bool = True) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with each further amount of work done."""
    if bar and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as display:
            task = display.add_task(what, total=total)
            yield lambda amount: display.advance(task, amount)
        return
    done, due = 0.0, time.monotonic() + _LOG_EVERY

    def advance(amount: float) -> None:
        nonlocal done, due
        done += amount
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_EVERY
            log.info(what, percent=min(round(100 * done / (total or 1)), 100))

    yield advance
