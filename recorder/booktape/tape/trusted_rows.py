"""The rows of `book` with the untrusted time left out."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from booktape.tape.book_stream import require_book_file
from booktape_book.channels import BOOK
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import rows_between, stamps
from booktape_storage.reading.trust import Span, read_timeline
from booktape_storage.schemas import SCHEMAS


def trusted_book_rows(
    store: Store, market: str, start: int, end: int, columns: Sequence[str]
) -> Iterator[pa.Table]:
    """The stored rows of trusted time, and an `invalid` row at each instant at which trust ends."""
    timeline = read_timeline(store, market, BOOK.name, max(start - 1, 0), end)

    def trusted(rows: pa.Table, first: int, last: int) -> Iterator[pa.Table]:
        """`rows` are all that there are in this range."""
        # No row at a time at which the book was restated means that a file is missing.
        silent_until = int(stamps(rows)[0]) if len(rows) else last
        for ts in [*([start] if first == start else []), *timeline.restated_between(first, silent_until)]:
            if isinstance(timeline.at(ts), Span):
                require_book_file(store, market, timeline, ts)
        for part in timeline.between(first, last):
            if isinstance(part, Span):
                yield _without_invalid(rows_between(rows, part.start, part.end))
            elif part.start and isinstance(before := timeline.at(part.start - 1), Span):
                row = {"ts_recv": part.start, "source": before.row.source, "kind": "invalid"}
                yield pa.Table.from_pylist([row], SCHEMAS[BOOK.table])

    reached = start
    for rows in store.scan(BOOK.table, market, start, end, ["kind", *columns]):
        last = int(stamps(rows)[-1]) + 1
        # A row group can open at the instant at which the one before it ended.
        if stamps(rows)[0] < reached and isinstance(timeline.at(reached - 1), Span):
            yield rows_between(rows, reached - 1, reached)
        yield from trusted(rows, reached, last)
        reached = last
    yield from trusted(SCHEMAS[BOOK.table].empty_table(), reached, end)


def _without_invalid(rows: pa.Table) -> pa.Table:
    """A stored one is in trusted time only where it shares its instant with the snapshot that healed it."""
    valid = pc.not_equal(rows["kind"], "invalid")
    return rows if pc.all(valid).as_py() else rows.filter(valid)
