"""Finds out from another process how recorders are doing."""

import os
import time
from collections.abc import Sequence
from pathlib import Path

import msgspec

from booktape.daemon.status import REFRESH, Status, running_lock_file, status_file
from booktape_book.times import SECOND, format_time
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.files.layout import JOURNAL, with_origin
from booktape_storage.files.locks import is_locked
from booktape_storage.files.roots import Root

STALE_AFTER = 5 * REFRESH


class StatusReport(msgspec.Struct):
    healthy: bool
    problems: list[str]
    """Of recorders that gave no current status."""
    recorders: list[Status]


def from_folder(root: Path, name: str | None = None) -> StatusReport:
    if not (found := _read_statuses(root, name)):
        who = f"The recorder {name}" if name else "booktape"
        missing = "" if root.is_dir() else " There is no such folder; name it with --data."
        return _report([], [f"{who} is not running in {with_origin(root)}.{missing}"])
    return _report_on(found)


def from_roots(roots: Sequence[Root]) -> StatusReport:
    """Unlike `from_folder`, it sees no problem in a folder without a recorder, or one it may not read."""
    folders = [Path(root.base) for root in roots if not root.is_remote]
    readable = [folder for folder in folders if os.access(folder / JOURNAL, os.R_OK)]
    return _report_on([found for folder in readable for found in _read_statuses(folder)])


def _report_on(found: Sequence[Status | str]) -> StatusReport:
    return _report([f for f in found if isinstance(f, Status)], [f for f in found if isinstance(f, str)])


def _read_statuses(root: Path, name: str | None = None) -> list[Status | str]:
    # Not a glob, which would pass off a folder that we may not read as an empty one.
    folders = sorted((root / JOURNAL).iterdir()) if (root / JOURNAL).is_dir() else []
    found = (_read_status(root, f.name) for f in folders if f.is_dir() and name in (None, f.name))
    return [each for each in found if each is not None]


def _read_status(root: Path, name: str) -> Status | str | None:
    """A current status, or why there is none. None for a recorder that was stopped in good order."""
    path, alive = status_file(root, name), is_locked(running_lock_file(root, name))
    try:
        status = msgspec.json.decode(path.read_bytes(), type=Status)
    except FileNotFoundError:
        return f"{name} is running, but has written no status. Is its disk full?" if alive else None
    except (msgspec.DecodeError, UnicodeDecodeError):
        # The file is never synced, so a power cut can leave it empty.
        last = "its last report is unreadable"
    else:
        if alive and abs(time.time() - status.time) <= STALE_AFTER:
            return status
        last = f"it last reported at {format_time(int(status.time) * SECOND)}, as pid {status.pid}"
    if alive:
        return f"{name} is running, but its status is stale: {last}. It hangs, or cannot write to its disk."
    return f"{name} is not running, and did not stop cleanly: {last}. Start it again, or delete {path}."


def from_port(url: str) -> StatusReport:
    """Takes a URL, HOST:PORT, or a port on loopback."""
    import httpx

    base = url if "://" in url else f"http://{'127.0.0.1:' if url.isdecimal() else ''}{url}"
    base = base.rstrip("/").removesuffix("/status").removesuffix("/healthz").removesuffix("/metrics")
    try:
        # A proxy in the environment is meant for the venues.
        response = httpx.get(f"{base}/status", timeout=10, trust_env=False)
    except (httpx.InvalidURL, httpx.UnsupportedProtocol, OverflowError, UnicodeError):
        raise UsageError(f"{url!r} is not an address. Write it like http://127.0.0.1:9100.") from None
    except httpx.HTTPError as error:
        return _report([], [f"booktape is not running at {base}: {str(error) or type(error).__name__}."])
    if response.status_code == httpx.codes.SERVICE_UNAVAILABLE:
        return _report([], [f"The recorder at {base} hangs: its event loop does not answer."])
    try:
        return _report([msgspec.json.decode(response.content, type=Status)], [])
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise BooktapeError(f"{base} answers, but it is not a booktape recorder's health port.") from None


def _report(running: list[Status], problems: list[str]) -> StatusReport:
    return StatusReport(not problems and all(status.healthy for status in running), problems, running)
