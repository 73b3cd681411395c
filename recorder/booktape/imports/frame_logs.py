"""Logs of frames: our own captures, hftbacktest's collector files, and plain logs, which have no times."""

import re
from collections.abc import Iterable
from contextlib import suppress

import orjson

from booktape.captures.files import Entry
from booktape.captures.lines import DEFAULT_CONNECTION, CaptureLines, refuse_foreign_frame, vet_time
from booktape.imports.formats import FileStart, TrafficFormat
from booktape.venues.kit import Context, Selection, Venue
from booktape.venues.kit.venue import reply_url
from booktape_book.channels import BOOK
from booktape_book.events import BookSnapshot, Event
from booktape_storage.errors import BooktapeError
from booktape_storage.journal.records import RecordKind

_MICROSECOND_DIGITS = 16


class Capture(TrafficFormat):
    needs_decoder = False  # If it holds only rows, which `CaptureLines` checks.

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        return any(map(_is_capture_line, start.lines))

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self._lines = CaptureLines(start.venue)

    def parse(self, line: bytes) -> Iterable[Entry]:
        return self._lines.parse(line)


def _is_capture_line(line: bytes) -> bool:
    try:
        fields = orjson.loads(line)
    except orjson.JSONDecodeError:
        return bool(re.match(rb'\{\s*"(t|kind)"\s*:', line))
    return isinstance(fields, dict) and len(fields.keys() & {"t", "kind", "data"}) > 1


def snapshot_url(venue: Venue, symbol: str, text: str) -> str | None:
    """The URL that the text must have come from, if it is a REST snapshot."""
    # The depth that was asked for is unknown. Claiming the least makes each side count as cut off.
    options = {key: choices[0] for key, choices in venue.options.items()}
    selection = Selection((BOOK.name,), (), min(venue.depths, default=None), False, options)
    if (request := venue.snapshot_request(symbol, selection)) is not None:
        with suppress(Exception):
            url = reply_url(venue.rest_url + request.path, request)
            if any(isinstance(e, BookSnapshot) for e in venue.decode_reply(url, text, Context({}, {}))):
                return url
    return None


class _FrameLog(TrafficFormat):
    """These logs mix REST snapshots in with the frames, without their URL and so without their symbol."""

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self._venue = start.venue
        self._named = start.symbol or start.venue.spell(start.name.rpartition("_")[0])
        self._symbols: set[str] = set()
        self._snapshots = 0
        self._has_diffs = False

    def finish(self) -> Iterable[Entry]:
        if self._snapshots and not self._has_diffs:
            self.notes.append(
                f"{self.start.path} has {self._snapshots:,} whole books that name no market, and no diffs. "
                "They were taken for REST snapshots, which give no book unless another file has the diffs. "
                "If they are frames of a top-N stream, they are only in the journal."
            )
        return ()

    def _entry(self, ts: int, text: str, may_be_snapshot: bool) -> Entry:
        symbol = next(iter(self._symbols)) if len(self._symbols) == 1 else self._named
        is_known = symbol and (len(self._symbols) < 2 or symbol in self._symbols)
        if may_be_snapshot and is_known and (url := snapshot_url(self._venue, symbol, text)):
            self._snapshots += 1
            return ts, RecordKind.HTTP, url, text
        self._has_diffs = self._has_diffs or self._venue.attribute(text)[1] == BOOK.name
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


class PlainLog(_FrameLog):
    """One frame a line. Each is dated by the venue's own time, or else follows the line before."""

    has_receive_time = False
    takes_snapshot = True

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        return start.venue.dated_logs or any(re.match(rb"[{\[].*[}\]]$", line) for line in start.lines)

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self._context = Context({}, {})
        self._ts = 0
        self._undated: list[str] = []
        self._snapshot = start.snapshot

    def parse(self, line: bytes) -> Iterable[Entry]:
        text, events = line.decode().strip(), []
        with suppress(Exception):  # The pipeline deals with a frame that does not decode.
            events = [event for event in self._venue.decode(text, self._context) if isinstance(event, Event)]
            self._ts = max(self._ts, vet_time(max(event.ts_event or 0 for event in events)))
        self._symbols.update(event.symbol for event in events if event.channel == BOOK.name)
        if not self._ts:
            refuse_foreign_frame(self._venue, text, self.start.path)
            self._undated.append(text)
            return ()
        entries = [self._entry(self._ts, earlier, may_be_snapshot=True) for earlier in self._undated]
        self._undated.clear()
        entries.append(self._entry(self._ts, text, may_be_snapshot=not events))
        if self._snapshot is not None and (symbol := self._snapshot_symbol()):
            if (url := snapshot_url(self._venue, symbol, self._snapshot)) is None:
                raise BooktapeError(f"--snapshot is not a REST snapshot of {self._venue.id}.")
            entries.append((self._ts, RecordKind.HTTP, url, self._snapshot))
            self._snapshot = None
        return entries

    def finish(self) -> Iterable[Entry]:
        path = self.start.path
        if self._undated:
            raise BooktapeError(
                f"{path} looks like a log of frames without receive times, but no line is a frame of "
                f"{self._venue.id} with a time of its own, so nothing was imported. Is --venue right? "
                "If the file is a REST snapshot, name it with --snapshot."
            )
        if self._snapshot is not None:
            raise BooktapeError(f"{path} has no diffs for --snapshot to join, so nothing was imported.")
        return super().finish()

    def _snapshot_symbol(self) -> str | None:
        """The market that `--snapshot` is of, once its first diff has come."""
        wanted = self.start.symbol
        return next((symbol for symbol in self._symbols if wanted in (None, symbol)), None)
