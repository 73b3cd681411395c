"""Logs go to stderr: readable on a terminal, JSON lines otherwise."""

import logging
import sys
from collections import deque
from collections.abc import Iterable

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

REDACTED = "[redacted]"

_MAX_PASSING_SECRETS = 1024

_secrets: set[str] = set()
_passing_secrets: deque[str] = deque(maxlen=_MAX_PASSING_SECRETS)
_settings = {"level": "info"}


def keep_secret(secrets: Iterable[str]) -> None:
    """From now on, `redact` and the logs hide these."""
    _secrets.update(secret for secret in secrets if secret)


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


def level() -> str:
    """For worker processes to log as their parent does."""
    return _settings["level"]


def configure(level: str = "info") -> None:
    _settings["level"] = level
    readable = sys.stderr.isatty()
    renderer: Processor = structlog.processors.JSONRenderer()
    if readable:
        renderer = structlog.dev.ConsoleRenderer(
            sort_keys=False, exception_formatter=structlog.dev.plain_traceback
        )
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper("%H:%M:%S" if readable else "iso"),
            structlog.processors.format_exc_info,
            _redact_event,
            renderer,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        # Looked up for each line, because a progress bar stands in for stderr while it shows.
        logger_factory=lambda *_: structlog.PrintLogger(sys.stderr),
    )
    # Libraries report through their exceptions too, and would print unredacted text here.
    for library in ("websockets", "httpx"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
