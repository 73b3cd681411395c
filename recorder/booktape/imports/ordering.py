"""Makes one stream, in time order, of the files that are imported together."""

import heapq
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat

from booktape.captures.files import BrokenLine, Entry, ImportFile, LineParser, OversizedMessage
from booktape.captures.lines import DEFAULT_CONNECTION
from booktape.imports.formats import FileStart, TrafficFormat, file_formats
from booktape.pipeline.frames import RECEIVED
from booktape.venues.kit import Venue
from booktape_book.times import SECOND, format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.journal.records import RecordKind

_ON_A_SOCKET = (*RECEIVED, RecordKind.ROWS, RecordKind.SENT, RecordKind.OPEN)
_MAX_STEP_BACK = 60 * SECOND
"""A clock may step back a little, and stamps then run slow. More would move data far from its time."""
_LEAST_LINE_COST = 64
"""Bytes. However short a line is, it takes time to read and memory to hold."""

Reader = Callable[[ImportFile], Iterator[Entry]]


def read_entries(file: ImportFile, venue: Venue, skip_broken: bool) -> Iterator[Entry]:
    """With `skip_broken`, a broken line counts as an undecodable frame, so it is kept and ends trust."""
    latest = 0
    connections: dict[str, None] = {}
    undated: deque[str] = deque()
    for number, entry in _parse(file, venue, skip_broken):
        if isinstance(entry, str):
            undated.append(entry)
        else:
            ts, kind, origin, _ = entry
            if ts > latest:
                latest = ts
            elif ts < latest - _MAX_STEP_BACK:
                raise BooktapeError(
                    f"{file.path}, near line {number}: the time goes back from {format_time(latest)} to "
                    f"{format_time(ts)}, so nothing was imported. Split the file there, and name the parts."
                )
            if origin not in connections and kind in _ON_A_SOCKET:
                connections[origin] = None
        while undated and latest:
            text = undated.popleft()
            for connection in connections or [DEFAULT_CONNECTION]:
                yield latest, RecordKind.FRAME, connection, text
        if not isinstance(entry, str):
            yield entry


def _parse(file: ImportFile, venue: Venue, skip_broken: bool) -> Iterator[tuple[int, Entry | str]]:
    """Each entry, or the text to keep in the place of a broken line, with its line number."""
    parser: LineParser | None = None
    number = last_entry = held = 0
    try:
        for number, line in file.lines():
            # A message may span lines, and lines without a time wait for one that has it.
            if held > file.max_message:
                raise OversizedMessage(file, last_entry + 1, f"the lines from there to {number} are")
            held += max(len(line), _LEAST_LINE_COST)
            if line.isspace():
                continue
            try:
                parser = parser or _recognise(line, file, venue)
                for entry in parser.parse(line):
                    last_entry, held = number, 0
                    yield number, entry
            except ValueError as error:
                problem = BrokenLine(file.path, number, str(error))
                if not skip_broken:
                    raise problem from None
                file.on_skip(problem)
                if parser is not None:
                    parser.abandon_message()
                if last_entry:  # It takes that entry's time, and so does not wait.
                    held -= max(len(line), _LEAST_LINE_COST)
                yield number, "broken line: " + line.decode(errors="replace")
    except BrokenLine as problem:
        if not skip_broken:
            raise
        file.on_skip(problem)
        yield number, "broken line: the rest of the file cannot be read"
    else:
        yield from ((number, entry) for entry in (parser.finish() if parser else ()))


def _recognise(line: bytes, file: ImportFile, venue: Venue) -> LineParser:
    """The format, from a file's first line."""
    if b"\r" in line.strip():
        raise ValueError(
            "its lines end with a bare carriage return; save it with Unix or Windows line endings"
        )
    start = FileStart(file.path.name.removesuffix(".gz"), str(file.path), [line.strip()], venue)
    for candidate in file_formats():
        if issubclass(candidate, TrafficFormat) and candidate.recognises(start):
            return candidate(start)
    raise ValueError("it starts neither a capture, an hftbacktest collector file nor a Tardis CSV file")


def first_time(file: ImportFile, read: Reader) -> int | None:
    entry = next(read(file.quietly()), None)
    return None if entry is None else entry[0]


def merged(files: Sequence[tuple[int, ImportFile]], read: Reader) -> Iterator[tuple[int, Entry]]:
    """Each entry with its file's place in `files`, which come with their first times, in that order.

    A file is opened only once the stream reaches it.
    """
    heads: list[tuple[int, int, Entry, Iterator[Entry]]] = []
    opened = 0
    while opened < len(files) or heads:
        if opened < len(files) and (not heads or files[opened][0] < heads[0][0]):
            place, entries = opened, read(files[opened][1])
            opened += 1
        else:
            _, place, entry, entries = heapq.heappop(heads)
            yield place, entry
            if opened == len(files) and not heads:
                yield from zip(repeat(place), entries)
        if (following := next(entries, None)) is not None:
            heapq.heappush(heads, (following[0], place, following, entries))


def refuse_interleaving(
    entries: Iterable[tuple[int, Entry]], files: Sequence[tuple[int, ImportFile]]
) -> Iterator[tuple[int, Entry]]:
    """Where a venue numbers its connections, two files' frames on one connection would be all gaps."""
    latest: dict[str, int] = {}
    for place, entry in entries:
        if entry[1] in RECEIVED:
            if (other := latest.get(entry[2], 0)) > place:
                raise BooktapeError(
                    f"{files[place][1].path} and {files[other][1].path} overlap in time, and their "
                    "connections cannot be told apart, so nothing was imported. Import them one at a time."
                )
            latest[entry[2]] = place
        yield place, entry
