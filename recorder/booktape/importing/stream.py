"""Makes one stream, in time order, of the files that are imported together."""

import heapq
from collections.abc import Callable, Iterator, Sequence

import structlog

from booktape.importing.capture_format import DEFAULT_CONNECTION, parse_line
from booktape.importing.files import BrokenLine, Entry, ImportFile
from booktape_storage.journal import Kind

log = structlog.get_logger()

Reader = Callable[[ImportFile], Iterator[Entry]]


def read_entries(file: ImportFile, skip_broken: bool) -> Iterator[Entry]:
    """With `skip_broken`, a broken line counts as an undecodable frame, so it is kept and ends trust."""
    last: Entry | None = None
    try:
        for number, line in file.lines():
            try:
                last = parse_line(line)
                yield last
            except ValueError as error:
                problem = BrokenLine(file.path, number, str(error))
                if not skip_broken:
                    raise problem from None
                log.warning("skipped a broken line", problem=str(problem))
                if last is not None:
                    yield (
                        last[0],
                        Kind.FRAME,
                        DEFAULT_CONNECTION,
                        "broken line: " + line.decode(errors="replace"),
                    )
    except BrokenLine as problem:
        if not skip_broken:
            raise
        log.warning("the rest of the file cannot be read", problem=str(problem))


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
