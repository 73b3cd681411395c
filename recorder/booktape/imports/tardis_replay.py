"""Tardis's raw replay: the venue's own frames, each after its receive time."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime

from booktape.captures.files import Entry
from booktape.captures.lines import DEFAULT_CONNECTION, vet_time
from booktape.imports.formats import FileStart, TrafficFormat
from booktape.imports.frame_logs import snapshot_url
from booktape_book.events import Reason
from booktape_book.times import SECOND
from booktape_storage.journal.records import RecordKind

_line = re.compile(rb"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)\.(\d{1,9})Z (.+)").fullmatch
_fetched_book = re.compile(r'\{"stream":"([^"@]+)@depthSnapshot","generated":true,"data":(.*)\}').fullmatch
"""Where a venue's snapshots come only by REST, Tardis wraps them like frames."""


class TardisReplay(TrafficFormat):
    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        return any(map(_line, start.lines))

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self._ts = 0

    def parse(self, line: bytes) -> Iterable[Entry]:
        if (found := _line(line.strip())) is None:
            raise ValueError("a line needs a time like 2025-02-19T21:20:00.1234567Z, a space and a frame")
        seconds = int(datetime.fromisoformat(found[1].decode()).replace(tzinfo=UTC).timestamp())
        self._ts, text = vet_time(seconds * SECOND + int(found[2].ljust(9, b"0"))), found[3].decode()
        venue, book = self.start.venue, _fetched_book(text)
        if book and (url := snapshot_url(venue, venue.spell(book[1]), book[2])):
            return ((self._ts, RecordKind.HTTP, url, book[2]),)
        return ((self._ts, RecordKind.FRAME, DEFAULT_CONNECTION, text),)

    def blank_line(self) -> Iterable[Entry]:
        """It marks a disconnect."""
        ts, self._ts = self._ts, 0
        return ((ts, RecordKind.CLOSE, DEFAULT_CONNECTION, Reason.DISCONNECT.value),) if ts else ()
