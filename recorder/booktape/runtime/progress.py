"""Progress of long work: a bar on a terminal, and otherwise a log line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import structlog

from booktape.runtime.escaping import printable

log = structlog.get_logger()

_BAR_AFTER, _LOG_EVERY = 0.3, 5.0


@contextmanager
def progress(what: str, total: float, bar: bool = True) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with each further amount of work done."""
    bar = bar and sys.stderr.isatty()
    done, due = 0.0, time.monotonic() + (_BAR_AFTER if bar else _LOG_EVERY)
    show: Callable[[float], None] | None = None

    def advance(amount: float) -> None:
        nonlocal done, due, show
        done += amount
        if time.monotonic() < due:
            return
        if bar:
            show = show or stack.enter_context(_bar(what, total))
            show(done)
        else:
            due = time.monotonic() + _LOG_EVERY
            log.info(what, percent=min(round(100 * done / (total or 1)), 100))

    with ExitStack() as stack:
        yield advance


@contextmanager
def _bar(what: str, total: float) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    columns = TextColumn("{task.description}", markup=False), *Progress.get_default_columns()[1:]
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as display:
        task = display.add_task(printable(what), total=total)
        yield lambda done: display.update(task, completed=done)
