"""Logs of bare frames: hftbacktest's collector puts a time before each, and older logs have none."""

import re
from collections.abc import Iterable
from contextlib import suppress

from booktape.captures.files import Entry
from booktape.captures.lines import DEFAULT_CONNECTION, CaptureLines, vet_time
from booktape.imports.formats import FileStart, TrafficFormat
from booktape.venues.kit import Context, Selection
from booktape.venues.kit.venue import reply_url
from booktape_book.channels import BOOK
from booktape_book.events import BookSnapshot, Event
from booktape_storage.journal.records import RecordKind

_MICROSECOND_DIGITS = 16


class Capture(TrafficFormat):
    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        if start.venue.dated_logs:
            return bool(re.search(rb'"(t|kind)"\s*:', start.lines[0]))
        return any(line.startswith(b"{") for line in start.lines)

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self._lines = CaptureLines(start.venue)

    def parse(self, line: bytes) -> Iterable[Entry]:
        return self._lines.parse(line)


class _FrameLog(TrafficFormat):
    """These logs mix REST snapshots in with the frames, without their URL and so without their symbol."""

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self._venue = start.venue
        self._named = start.symbol or start.venue.spell(start.name.rpartition("_")[0])
        self._symbols: set[str] = set()

    def _snapshot_url(self, text: str) -> str | None:
        """The URL that the text must have come from, if it is a snapshot."""
        venue = self._venue
        symbol = next(iter(self._symbols)) if len(self._symbols) == 1 else self._named
        if not symbol or (len(self._symbols) > 1 and symbol not in self._symbols):
            return None
        # The depth that was asked for is unknown. Claiming the least makes each side count as cut off.
        options = {key: choices[0] for key, choices in venue.options.items()}
        request = venue.snapshot_request(
            symbol, Selection((BOOK.name,), (), min(venue.depths, default=None), False, options)
        )
        if request is not None:
            with suppress(Exception):
                url = reply_url(venue.rest_url + request.path, request)
                if any(
                    isinstance(event, BookSnapshot)
                    for event in venue.decode_reply(url, text, Context({}, {}))
                ):
                    return url
        return None

    def _entry(self, ts: int, text: str, may_be_snapshot: bool) -> Entry:
        if may_be_snapshot and (url := self._snapshot_url(text)):
            return ts, RecordKind.HTTP, url, text
        return ts, RecordKind.FRAME, DEFAULT_CONNECTION, text


class CollectorLog(_FrameLog):
    """Lines of `<nanoseconds> <frame>`, in files named like btcusdt_20240808.gz."""

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        return any(re.match(rb"\d{10,} ", line) for line in start.lines)

    def parse(self, line: bytes) -> Iterable[Entry]:
        stamp, _, text = line.decode().strip().partition(" ")
        if not text:
            raise ValueError("a line needs a time, a space and a frame")
        # The collector's first versions wrote microseconds.
        ts = vet_time(stamp + "000" if len(stamp) == _MICROSECOND_DIGITS else stamp)
        found = self._venue.symbol_pattern.search(text) if self._venue.symbol_pattern else None
        if found:
            self._symbols.add(found[1])
        return (self._entry(ts, text, may_be_snapshot=not found),)


class DatedLog(_FrameLog):
    """One frame a line. Each is dated by the venue's own time, or else follows the line before."""

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        return start.venue.dated_logs

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self._context = Context({}, {})
        self._ts = 0
        self._undated: list[str] = []

    def parse(self, line: bytes) -> Iterable[Entry]:
        text, events = line.decode().strip(), []
        with suppress(Exception):  # The pipeline deals with a frame that does not decode.
            events = [event for event in self._venue.decode(text, self._context) if isinstance(event, Event)]
            self._ts = max(self._ts, vet_time(events[0].ts_event))
        self._symbols.update(event.symbol for event in events if event.channel == BOOK.name)
        if not self._ts:
            self._undated.append(text)
            return ()
        entries = [self._entry(self._ts, earlier, may_be_snapshot=True) for earlier in self._undated]
        self._undated.clear()
        return [*entries, self._entry(self._ts, text, may_be_snapshot=not events)]
