"""Makes one stream, in time order, of the files that are imported together."""

import heapq
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

from booktape.captures.files import BrokenLine, Entry, OversizedMessage
from booktape.captures.lines import DEFAULT_CONNECTION, own_frames, refuse_foreign_frame
from booktape.imports.formats import TrafficFormat
from booktape.imports.recognition import RecognisedFile
from booktape.pipeline.frames import RECEIVED
from booktape.pipeline.lateness import NO_RECEIVE_TIME
from booktape_book.times import SECOND, format_time
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.journal.records import RecordKind

_ON_A_SOCKET = (*RECEIVED, RecordKind.ROWS, RecordKind.SENT, RecordKind.OPEN)
_ON_A_CONNECTION = (*_ON_A_SOCKET, RecordKind.CLOSE)
_MAX_STEP_BACK = 60 * SECOND
"""A clock may step back a little, and stamps then run slow. More would move data far from its time."""
_LEAST_LINE_COST = 64
"""Bytes. However short a line is, it takes time to read and memory to hold."""
_FRAMES_TO_CHECK = 1000
"""Of each file, for signs of another venue. The first that tells decides, and no damaged one after it."""


class EntryStream(NamedTuple):
    name: str
    start: int
    read: Callable[[], Iterator[Entry]]


def read_entries(source: RecognisedFile[TrafficFormat]) -> Iterator[Entry]:
    """With `skip_broken`, a broken line counts as an undecodable frame, so it is kept and ends trust."""
    file, parser = source.file, source.parser()
    default = DEFAULT_CONNECTION if parser.has_receive_time else NO_RECEIVE_TIME
    latest, unchecked, own = 0, _FRAMES_TO_CHECK, own_frames(source.start.venue)
    connections: dict[str, None] = {}
    undated: deque[str] = deque()
    for number, entry in _parse(source, parser):
        if isinstance(entry, str):
            undated.append(entry)
        else:
            ts, kind, origin, data = entry
            if ts > latest:
                latest = ts
            elif ts < latest - _MAX_STEP_BACK:
                raise BooktapeError(
                    f"{file}, near line {number}: the time goes back from {format_time(latest)} to "
                    f"{format_time(ts)}, so nothing was imported. Sort the lines by time, keeping the order "
                    "of equal ones. If two files were joined, you can split them there instead."
                )
            if default is NO_RECEIVE_TIME and kind in _ON_A_CONNECTION:
                origin = default if origin == DEFAULT_CONNECTION else f"{origin}/{default}"
                entry = ts, kind, origin, data
            if origin not in connections and kind in _ON_A_SOCKET:
                connections[origin] = None
            if unchecked and kind == RecordKind.FRAME:
                refuse_foreign_frame(source.start.venue, data, file)
                unchecked = 0 if any(re.search(pattern, data) for pattern in own) else unchecked - 1
        while undated and latest:
            text = undated.popleft()
            for connection in connections or [default]:
                yield latest, RecordKind.FRAME, connection, text
        if not isinstance(entry, str):
            yield entry
    for note in parser.notes:
        file.on_note(note)


def _parse(source: RecognisedFile[TrafficFormat], parser: TrafficFormat) -> Iterator[tuple[int, Entry | str]]:
    """Each entry, or the text to keep in the place of a broken line, with its line number."""
    file = source.file
    number = last_entry = held = 0
    try:
        for number, line in file.lines():
            # A message may span lines, and lines without a time wait for one that has it.
            if held > file.max_message:
                raise OversizedMessage(file, last_entry + 1, f"the lines from there to {number} are")
            held += max(len(line), _LEAST_LINE_COST)
            try:
                for entry in parser.blank_line() if line.isspace() else parser.parse(line):
                    last_entry, held = number, 0
                    yield number, entry
            except UsageError:
                raise
            except ValueError as error:
                source.skip(BrokenLine(file, number, str(error)))
                parser.abandon_message()
                if last_entry:  # It takes that entry's time, and so does not wait.
                    held -= max(len(line), _LEAST_LINE_COST)
                yield number, "broken line: " + line.decode(errors="replace")
    except BrokenLine as problem:
        source.skip(problem)
        yield number, "broken line: the rest of the file cannot be read"
    else:
        yield from ((number, entry) for entry in parser.finish())


def first_time(source: RecognisedFile[TrafficFormat]) -> int | None:
    """None if the file is sound, and has no records."""
    broken: deque[BrokenLine] = deque(maxlen=1)
    file = replace(source.file.quietly(), on_skip=broken.append)
    entry = next(read_entries(replace(source, file=file)), None)
    if entry is None and broken:
        raise broken[0].with_nothing_else()
    return None if entry is None else entry[0]


def merged(files: Sequence[EntryStream]) -> Iterator[tuple[int, Entry]]:
    """Each entry with its file's place in `files`, which are in the order of their starts.

    A file is opened only once the stream reaches it.
    """
    heads: list[tuple[int, int, Entry, Iterator[Entry]]] = []
    opened = 0
    while opened < len(files) or heads:
        if opened < len(files) and (not heads or files[opened].start < heads[0][0]):
            place, entries = opened, files[opened].read()
            opened += 1
        else:
            _, place, entry, entries = heapq.heappop(heads)
            yield place, entry
            if opened == len(files) and not heads:
                yield from zip(repeat(place), entries)
        if (following := next(entries, None)) is not None:
            heapq.heappush(heads, (following[0], place, following, entries))


def refuse_interleaving(
    entries: Iterable[tuple[int, Entry]], files: Sequence[EntryStream]
) -> Iterator[tuple[int, Entry]]:
    """Where a venue numbers its connections, two files' frames on one connection would be all gaps."""
    latest: dict[str, int] = {}
    for place, entry in entries:
        if entry[1] in RECEIVED:
            if (other := latest.get(entry[2], 0)) > place:
                raise BooktapeError(
                    f"{files[place].name} and {files[other].name} overlap in time, and their "
                    "connections cannot be told apart, so nothing was imported. Import them one at a time."
                )
            latest[entry[2]] = place
        yield place, entry
