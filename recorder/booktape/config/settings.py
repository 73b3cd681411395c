"""What the recorder is asked to do, once it has been checked."""

from dataclasses import dataclass, field
from pathlib import Path
from zlib import crc32

from booktape.runtime.units import parse_duration
from booktape.venues.kit import Credentials, Selection
from booktape_book.times import DAY, SECOND
from booktape_storage.errors import UsageError


@dataclass(frozen=True)
class Endpoint:
    """Feeds with equal endpoints share their connections."""

    venue: str
    ws_url: str
    rest_url: str
    credentials: Credentials | None = None
    proxy: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Feed:
    endpoint: Endpoint
    symbols: tuple[str, ...]
    """As typed: in any letter case, perhaps with globs."""
    selection: Selection
    place: str = field(compare=False, default="")
    """Where the user wrote it, for error messages."""


@dataclass(frozen=True)
class Shard:
    number: int = 1
    count: int = 1

    def owns(self, market: str) -> bool:
        """Depends on the market's name alone, so that listings never move another market."""
        return crc32(market.encode()) % self.count == self.number - 1


@dataclass(frozen=True)
class Tuning:
    """Times are in seconds, and sizes in bytes."""

    connect_timeout: float = 10
    snapshot_timeout: float = 10
    stall_after: float = 10
    """For a channel on which the venue promises regular messages."""
    quiet_after: float = 60
    """For any other; it grows as the channel proves to be quiet by nature."""
    listing_every: float = 600
    refresh_every: float = 3600
    max_frame: int = 32_000_000
    max_queue: int = 256_000_000
    min_free: int = 2_000_000_000


@dataclass(frozen=True)
class Config:
    root: Path
    segment_length: int
    feeds: tuple[Feed, ...]
    name: str | None = None
    shard: Shard = Shard()
    tuning: Tuning = Tuning()
    health: tuple[str, int] | None = None
    """Where to listen."""
    health_hosts: tuple[str, ...] = ()
    """Further names by which a browser may call the health port."""
    backfill: bool = True
    """Fill each hole by REST soon after the gap."""


def parse_segment_length(text: str) -> int:
    length = parse_duration(text)
    if not SECOND <= length <= DAY:
        raise UsageError(f"A segment lasts from 1s to 1d, not {text!r}.")
    return length
