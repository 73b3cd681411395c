"""Times are nanoseconds since 1970, in UTC. These are their units and their spellings."""

from datetime import UTC, datetime

MICROSECOND, MILLISECOND, SECOND = 10**3, 10**6, 10**9
DAY = 86_400 * SECOND
END_OF_TIME = 2**63 - 1
"""The end of a range that has none. Its start is 0."""
MAX_SKEW = 60 * SECOND
"""How far a message's `ts_event` is taken to lie from its `ts_recv` at most."""


def _moment(ts: int) -> datetime:
    return datetime.fromtimestamp(ts // SECOND, UTC)


def date_of(ts: int) -> str:
    return f"{_moment(ts):%Y-%m-%d}"


def format_time(ts: int) -> str:
    """ISO 8601 in UTC, with as many decimals as it takes."""
    fraction = f".{ts % SECOND:09d}".rstrip("0").rstrip(".")
    return f"{_moment(ts):%Y-%m-%dT%H:%M:%S}{fraction}Z"


def format_stamp(ts: int) -> str:
    """The start of every file name: fixed in width, so that names sort by time."""
    return f"{_moment(ts):%Y%m%dT%H%M%S}.{ts % SECOND:09d}Z"


def parse_stamp(name: str) -> int:
    """The time with which a file's name starts. Nothing in the file is earlier."""
    seconds = datetime.fromisoformat(f"{name[:15]}Z").timestamp()
    return int(seconds) * SECOND + int(name[16:25])
