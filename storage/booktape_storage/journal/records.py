"""What a journal holds. The record's shape and the names of its kinds are on-disk format."""

from dataclasses import dataclass, field
from typing import Final, TypeAlias

import orjson

Record: TypeAlias = tuple[int, int | None, str, str, str, str]
"""ts_recv, ts_original, kind, venue, origin, data. The origin is a connection's name, a URL or a symbol."""


class RecordKind:
    """What a record's `data` holds. Plain strings, because every frame is compared with them."""

    FRAME: Final = "ws"
    BINARY: Final = "binary"
    SENT: Final = "sent"
    HTTP: Final = "http"
    ROWS: Final = "rows"
    OPEN: Final = "open"
    HANDOVER: Final = "handover"
    CLOSE: Final = "close"
    WATCH: Final = "watch"
    RETIRE: Final = "retire"
    END: Final = "end"
    HALT: Final = "halt"
    REFRESH: Final = "refresh"
    CLOCK_STEP: Final = "clock"
    LATE: Final = "late"
    RESUME: Final = "resume"
    STATE: Final = "state"
    LIGHT_STATE: Final = "light-state"
    SEAL: Final = "seal"
    BATCH: Final = "batch"


@dataclass
class StateRecord:
    """A state record on its way to the journal. It is kept in lines, as joining them would take too long."""

    ts: int
    has_books: bool
    lines: list[bytes] = field(default_factory=list)
    size: int = 0

    def add(self, line: bytes) -> None:
        self.lines.append(line)
        self.size += len(line) + 1


def ending(channel: str, reason: str) -> str:
    """The data of an `end` record."""
    return orjson.dumps([channel, reason]).decode()
