"""All the disk work of monitoring, in a thread of its own, since a sick disk can block for ever."""

import os
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import msgspec
import structlog

from booktape.daemon.health import disk_shortage
from booktape.daemon.status import DiskStatus, Status, running_lock_file, status_file
from booktape_storage.files.locks import exclusive

log = structlog.get_logger()

WARN_EVERY = 300


def measure_disk(folder: Path, min_free: int) -> DiskStatus:
    stats = os.statvfs(folder)
    return DiskStatus(stats.f_bavail * stats.f_frsize, min_free, stats.f_favail if stats.f_files else None)


def _encode(status: Status) -> bytes:
    """A market at a time, since one call for thousands would hold up the recorder's loop."""
    markets = [msgspec.Raw(msgspec.json.encode(market)) for market in status.markets]
    return msgspec.json.encode(msgspec.structs.replace(status, markets=markets))


class DiskMonitor:
    """Watches the free space, and keeps the latest status in its file."""

    def __init__(self, root: Path, name: str, min_free: int) -> None:
        self._root, self._path, self._lock_file = root, status_file(root, name), running_lock_file(root, name)
        self.disk = measure_disk(root, min_free)
        self._warned: tuple[float, int] | None = None
        """When, and how much was free then."""
        self._latest: Status | None = None
        self._changed = threading.Event()
        self._warn()
        self._thread = threading.Thread(target=self._work, name="status", daemon=True)
        self._thread.start()

    def publish(self, status: Status) -> None:
        self._latest = status
        self._changed.set()

    def close(self) -> None:
        """Removes the file: a recorder that was stopped in good order is not a dead one."""
        self._latest = None
        self._changed.set()
        self._thread.join(2)

    def _work(self) -> None:
        staged, locked = self._path.with_suffix(".new"), False
        with ExitStack() as held:
            while self._changed.wait():
                self._changed.clear()
                if (status := self._latest) is None:
                    break
                with suppress(OSError):
                    self.disk = measure_disk(self._root, self.disk.min_free)
                    self._warn()
                # The journal's writer reports a disk that refuses; these files are not essential.
                with suppress(OSError):
                    if not locked:
                        self._lock_file.touch()
                        locked = held.enter_context(exclusive(self._lock_file, wait=True))
                    staged.write_bytes(_encode(status))
                    staged.replace(self._path)
            for path in (staged, self._path):
                with suppress(OSError):
                    path.unlink()

    def _warn(self) -> None:
        """Every few minutes, and sooner each time that the space has halved."""
        shortage, free, now = disk_shortage(self.disk), self.disk.free, time.monotonic()
        if shortage and (
            self._warned is None or now >= self._warned[0] + WARN_EVERY or free < self._warned[1] / 2
        ):
            self._warned = now, free
            log.warning("disk space is low", free_bytes=free, detail=shortage.partition(": ")[2])
