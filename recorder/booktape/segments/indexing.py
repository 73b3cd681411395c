"""Brings a folder's trust indexes up to date. Readers do without them, so a failure is only a warning."""

import random
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import structlog

from booktape.runtime.workers import Workers
from booktape_book.times import date_of
from booktape_storage.errors import BooktapeError
from booktape_storage.files.layout import market_folder
from booktape_storage.files.roots import Root
from booktape_storage.reading.trust_index import TrustIndex, index_path
from booktape_storage.tasks import Runner, Task

log = structlog.get_logger()

_SECONDS_PER_DAY_INDEXED = 0.02
"""Of one market, as a rough guess."""


def update_indexes(root: Root, runner: Runner | None = None, stop: Callable[[], bool] = lambda: False) -> int:
    """Returns how many days of markets were added."""
    if root.is_remote:
        return 0
    today, days = date_of(time.time_ns()), 0
    markets = root.markets("quality")
    random.shuffle(markets)  # So that runs that are stopped early reach them all in the end.
    tasks = [Task(partial(_update, root, market, today), _seconds(root, market)) for market in markets]
    for added in (runner or Workers(1, bar=False)).run("indexing", tasks):
        days += added
        if stop():
            break
    return days


def _seconds(root: Root, market: str) -> float:
    if Path(root.full_path(index_path(market))).exists():
        return _SECONDS_PER_DAY_INDEXED
    return _SECONDS_PER_DAY_INDEXED * len(root.partitions(market_folder("quality", market), "date"))


def _update(root: Root, market: str, today: str) -> int:
    try:
        return TrustIndex(root, market).update(today)
    except FileNotFoundError:
        return 0  # A prune came by.
    except (OSError, BooktapeError) as error:
        log.warning(
            "cannot update an index; reading old days will be slower", market=market, error=str(error)
        )
        return 0
