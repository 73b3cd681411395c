"""Who may write what in a data folder. The kernel releases every lock when its process dies."""

import fcntl
import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from booktape_storage.errors import BooktapeError
from booktape_storage.files import durable
from booktape_storage.files.layout import JOURNAL


@contextmanager
def exclusive(path: Path, *, wait: bool = False) -> Iterator[bool]:
    """Lock an existing file or folder. Yields False if another holds it."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            held = True
        except BlockingIOError:
            held = False
        yield held
    finally:
        os.close(descriptor)


def is_locked(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            # Shared, so that two of us looking at once do not take each other for the holder.
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False


class MarketLocks:
    """One writer per market. Each market is one byte of one file, so thousands cost a single descriptor."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._held: set[str] = set()
        durable.make_folders(root / JOURNAL)
        self._descriptor = os.open(root / JOURNAL / ".markets.lock", os.O_RDWR | os.O_CREAT, 0o666)

    def acquire(self, markets: Iterable[str]) -> None:
        for market in markets:
            try:
                fcntl.lockf(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, _byte_of(market))
            except (BlockingIOError, PermissionError):
                raise BooktapeError(
                    f"Another booktape process is already recording {market} into {self._root}. "
                    "Stop it first, or use another data folder and combine the two with `booktape merge`."
                ) from None
            self._held.add(market)

    def keep_only(self, markets: Iterable[str]) -> None:
        for market in self._held - set(markets):
            fcntl.lockf(self._descriptor, fcntl.LOCK_UN, 1, _byte_of(market))
            self._held.remove(market)

    def close(self) -> None:
        os.close(self._descriptor)


def _byte_of(market: str) -> int:
    return int.from_bytes(hashlib.sha256(market.encode()).digest()[:7])
