"""Logs go to stderr: readable on a terminal, JSON lines otherwise."""

import errno
import logging
import os
import sys
import traceback
from collections import deque
from collections.abc import Iterable
from types import TracebackType

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

from booktape.runtime.escaping import printable, printable_lines

REDACTED = "[redacted]"
LEVELS = ("debug", "info", "warning", "error")

_MAX_PASSING_SECRETS = 1024

_secrets: set[str] = set()
_passing_secrets: deque[str] = deque(maxlen=_MAX_PASSING_SECRETS)
_settings = {"level": "info"}


def keep_secret(secrets: Iterable[str]) -> None:
    """From now on, `redact` and the logs hide these."""
    _secrets.update(secret for secret in secrets if secret)


def kept_secrets() -> list[str]:
    """For another process to hide as well."""
    return list(_secrets)


def keep_secret_for_now(secrets: Iterable[str]) -> None:
    """For tokens and signatures, of which there is no end: only the latest are hidden."""
    _passing_secrets.extend(secret for secret in secrets if secret)


def redact(text: str) -> str:
    """For what people read. Never for data, in which a short password may occur by chance."""
    for secret in sorted({*_secrets, *_passing_secrets}, key=len, reverse=True):  # One may hold another.
        text = text.replace(secret, REDACTED)
    return text


def _redact_event(logger: WrappedLogger, method: str, event: EventDict) -> EventDict:
    return {key: redact(value) if isinstance(value, str) else value for key, value in event.items()}


def _escape_event(logger: WrappedLogger, method: str, event: EventDict) -> EventDict:
    """For a terminal. Values other than text are shown by `repr`, which escapes the same characters."""
    for key, value in event.items():
        if isinstance(value, str):
            event[key] = printable_lines(value) if key == "exception" else printable(value)
    return event


class _StderrLogger(structlog.PrintLogger):
    """If nobody reads the log any more, the work goes on without it: a recorder must not stop for that."""

    def msg(self, message: str) -> None:
        try:
            super().msg(message)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EIO):  # A closed pipe, or a closed terminal.
                raise
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())

    debug = info = warning = error = critical = exception = msg


def _print_crash(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    sys.stderr.write(printable_lines(redact("".join(traceback.format_exception(kind, error, trace)))))


def level() -> str:
    """For worker processes to log as their parent does."""
    return _settings["level"]


def configure(level: str = "info") -> None:
    _settings["level"] = level
    sys.excepthook = _print_crash
    readable = sys.stderr.isatty()
    rendering: list[Processor] = [structlog.processors.JSONRenderer()]
    if readable:
        rendering = [
            _escape_event,
            structlog.dev.ConsoleRenderer(sort_keys=False, exception_formatter=structlog.dev.plain_traceback),
        ]
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper("%H:%M:%S" if readable else "iso"),
            structlog.processors.format_exc_info,
            _redact_event,
            *rendering,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        # Looked up for each line, because a progress bar stands in for stderr while it shows.
        logger_factory=lambda *_: _StderrLogger(sys.stderr),
    )
    # Libraries report through their exceptions too, and would print unredacted text here.
    for library in ("websockets", "httpx"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
