"""A recorder's condition at one moment: what /status serves and the status file holds.

Durations are in seconds, and sizes in bytes.
"""

from collections.abc import Sequence
from pathlib import Path

from msgspec import Struct

from booktape_storage.files.layout import JOURNAL, RUNNING_LOCK_FILE, STATUS_FILE

REFRESH = 2.0
"""Seconds between writes of the status file."""


def status_file(root: Path, name: str) -> Path:
    return root / JOURNAL / name / STATUS_FILE


def running_lock_file(root: Path, name: str) -> Path:
    """Locked while the recorder lives. Probing the lock on its folder could keep it from starting."""
    return root / JOURNAL / name / RUNNING_LOCK_FILE


class ChannelStatus(Struct, gc=False):
    trusted: bool
    age: float | None
    """Since the last proved message. None before the first."""
    stalled: bool


class MarketStatus(Struct, gc=False):
    market: str
    in_sync: bool | None
    """Both `book` and `orders`, as far as they are recorded. None if neither is, or during a halt."""
    partial: bool
    lag: float | None
    resnapshots: int
    gaps: dict[str, int]
    rejected: dict[str, int]
    channels: dict[str, ChannelStatus]
    halted: bool = False


class ConnectionStatus(Struct):
    name: str
    connected: bool
    connects: int
    topics: int
    problem: str | None
    late_by: float = 0
    """The most by which a frame may have been stamped late in the last minute."""
    late_frames: int = 0


class VenueStatus(Struct):
    venue: str
    banned_for: float
    rejected: dict[str, int]
    """Frames that belong to no market, by reason."""
    connections: list[ConnectionStatus]


class JournalStatus(Struct):
    frames: int
    lost_frames: int
    queued_bytes: int
    max_queue: int
    dropping: bool
    blocked_for: float
    error: str | None


class DiskStatus(Struct):
    free: int
    min_free: int
    free_inodes: int | None
    """None on a file system that has no fixed number."""


class BuildStatus(Struct):
    backlog: int
    failures: int
    failing: bool


class Status(Struct):
    recorder: str
    pid: int
    time: float
    """Since the epoch, like `started`."""
    started: float
    healthy: bool
    problems: list[str]
    """What makes it unhealthy."""
    warnings: list[str]
    reload_refused: bool
    journal: JournalStatus
    disk: DiskStatus
    builds: BuildStatus
    venues: list[VenueStatus]
    markets: list[MarketStatus]

    def summary(self) -> str:
        books = [market.in_sync for market in self.markets if market.in_sync is not None]
        return "; ".join([f"{sum(books)} of {len(books)} books in sync", *self.problems])


def short_list(names: Sequence[str]) -> str:
    """A list that stays readable when hundreds of markets share a fault."""
    shown, others = names[:5], names[5:]
    return ", ".join(shown) + (f" and {len(others)} more" if others else "")
