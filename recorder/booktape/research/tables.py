"""A table's rows as Arrow, with the untrusted part of `book` left out."""

from collections.abc import Iterator

import pyarrow as pa

from booktape.research.stream import Stretch, book_stream
from booktape_storage.reading.files import rows_between
from booktape_storage.reading.store import Store
from booktape_storage.schemas import SCHEMAS


def trusted_book_rows(store: Store, market: str, start: int, end: int) -> Iterator[pa.Table]:
    """The stored rows of trusted time, and an `invalid` row at each instant at which trust ends."""
    schema, source = SCHEMAS["book"], None
    # One instant earlier, to notice a gap that begins exactly at the start.
    for part in book_stream(store, market, max(start - 1, 0), end):
        if isinstance(part, Stretch):
            source = part.span.row.source
            yield rows_between(part.history.rows, max(part.span.start, start), part.span.end).cast(schema)
        elif source is not None:
            yield pa.Table.from_pylist([{"ts_recv": part.start, "source": source, "kind": "invalid"}], schema)
