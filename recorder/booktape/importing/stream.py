"""Makes one stream, in time order, of the files that are imported together."""

import heapq
import re
from collections.abc import Callable, Iterator, Sequence

import structlog

from booktape.importing import tardis
from booktape.importing.capture_format import DEFAULT_CONNECTION, CaptureLines
from booktape.importing.files import BrokenLine, Entry, ImportFile, LineParser
from booktape.importing.frame_logs import CollectorLog, DatedLog
from booktape.venues.base import Venue
from booktape_storage.journal import Kind

log = structlog.get_logger()

_ON_A_SOCKET = (Kind.FRAME, Kind.ROWS, Kind.SENT, Kind.OPEN)

Reader = Callable[[ImportFile], Iterator[Entry]]


def read_entries(file: ImportFile, venue: Venue, skip_broken: bool) -> Iterator[Entry]:
    """With `skip_broken`, a broken line counts as an undecodable frame, so it is kept and ends trust."""
    parser: LineParser | None = None
    ts, connection = 0, DEFAULT_CONNECTION
    try:
        for number, line in file.lines():
            try:
                parser = parser or _recognise(line, file, venue)
                for entry in parser.parse(line):
                    yield entry
                    ts, connection = entry[0], entry[2] if entry[1] in _ON_A_SOCKET else connection
            except ValueError as error:
                problem = BrokenLine(file.path, number, str(error))
                if not skip_broken:
                    raise problem from None
                log.warning("skipped a broken line", problem=str(problem))
                if parser is not None:
                    parser.abandon_message()
                if ts:
                    yield ts, Kind.FRAME, connection, "broken line: " + line.decode(errors="replace")
    except BrokenLine as problem:
        if not skip_broken:
            raise
        log.warning("the rest of the file cannot be read", problem=str(problem))
    else:
        yield from parser.finish() if parser else ()


def _recognise(line: bytes, file: ImportFile, venue: Venue) -> LineParser:
    """The format, from a file's first line."""
    if b"\r" in line.strip():
        raise ValueError(
            "its lines end with a bare carriage return; save it with Unix or Windows line endings"
        )
    if tardis.is_header(line):
        return tardis.TardisCsv(line)
    if re.match(rb"\s*\d{10,} ", line):
        return CollectorLog(venue, file.path.name)
    if venue.dated_logs and not re.search(rb'"(t|kind)"\s*:', line):
        return DatedLog(venue, file.path.name)
    if line.lstrip().startswith(b"{"):
        return CaptureLines(venue)
    raise ValueError("it starts neither a capture, an hftbacktest collector file nor a Tardis CSV file")


def first_time(file: ImportFile, read: Reader) -> int | None:
    entry = next(read(ImportFile(file.path)), None)
    return None if entry is None else entry[0]


def merged(files: Sequence[tuple[int, ImportFile]], read: Reader) -> Iterator[Entry]:
    """`files` come with their first times. Each is opened only once the stream reaches it."""
    waiting = sorted(files, key=lambda item: item[0])[::-1]
    heads: list[tuple[int, int, Entry, Iterator[Entry]]] = []
    while waiting or heads:
        if waiting and (not heads or waiting[-1][0] < heads[0][0]):
            entries = read(waiting.pop()[1])
            order = -len(waiting)
        else:
            _, order, entry, entries = heapq.heappop(heads)
            yield entry
            if not waiting and not heads:
                yield from entries
        if (following := next(entries, None)) is not None:
            heapq.heappush(heads, (following[0], order, following, entries))
