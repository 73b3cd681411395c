"""A market's trusted rows of `orders`. Every reader of single orders is built on this."""

from collections.abc import Iterator
from itertools import pairwise, repeat

import pyarrow as pa
import pyarrow.compute as pc

from booktape.tape.book_stream import file_missing, require_book_file
from booktape.tape.replay_memory import row_batches
from booktape.tape.row_events import Order
from booktape_book.channels import ORDERS
from booktape_book.ranges import TimeRange
from booktape_storage.reading.arrays import rows_between, times_of, to_python
from booktape_storage.reading.order_columns import CHANGE_KINDS, resting_orders, since_whole_book
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import Timeline, UntrustedRange

NEWS_KINDS = ("snapshot", *CHANGE_KINDS)
"""A checkpoint repeats what is known, and a gap says what an `invalid` row does."""
_COLUMNS = Order.__struct_fields__[1:]


def order_stream(
    store: Store, market: str, start: int, end: int, timeline: Timeline, memory: int | None = None
) -> Iterator[Order | UntrustedRange]:
    """Each run of trust opens with a snapshot. A range with no start begins with trust."""
    reached = start or timeline.recorded.start
    while reached < end and timeline.spans:
        if isinstance(part := timeline.at(reached), UntrustedRange):
            yield part.clip(TimeRange(reached, end))
            reached = part.end
            continue
        until = min(timeline.trusted_until(reached), end)
        yield from opening_orders(store, market, reached, timeline)
        restated = timeline.restated_between(reached + 1, until)
        for number, (first, last) in enumerate(pairwise([reached + 1, *restated, until])):
            if number:
                require_book_file(store, market, timeline, first, ORDERS.table)
            for rows in row_batches(store, ORDERS.table, market, first, last, _COLUMNS, memory):
                yield from _events(market, rows.filter(pc.is_in(rows["kind"], pa.array(NEWS_KINDS))))
        reached = until


def opening_orders(store: Store, market: str, ts: int, timeline: Timeline) -> Iterator[Order]:
    """The book at a trusted instant. If the venue's snapshot came just then, it is given as it came."""
    rows = rows_of_book(store, market, ts, timeline)
    if rows["kind"][0].as_py() == "snapshot" and times_of(rows)[0] == ts:
        return _events(market, rows)
    ts_event = to_python(rows["ts_event"][-1:])[0] if times_of(rows)[-1] == ts else None
    if not len(resting := resting_orders(rows)):
        return iter([Order(market, ts, ts_event, "snapshot", None, None, None, None, None)])
    columns = (to_python(resting[name]) for name in ("order_id", "side", "price", "size", "priority"))
    return (Order(market, ts, ts_event, "snapshot", *order) for order in zip(*columns, strict=True))


def rows_of_book(store: Store, market: str, ts: int, timeline: Timeline) -> pa.Table:
    """The last whole book at or before a trusted instant, and the changes since."""

    def read() -> Iterator[pa.Table | None]:
        # Without this, the rows of an earlier segment could pass for the book.
        require_book_file(store, market, timeline, ts, ORDERS.table)
        yield since_whole_book(store.scan_back(ORDERS.table, market, ts + 1, _COLUMNS))

    if (rows := next(store.despite_pruning(read))) is None:
        raise file_missing(store, market, ts)
    return rows


def last_change(store: Store, market: str, ts: int, timeline: Timeline) -> tuple[int, int | None]:
    """`ts_recv` and `ts_event` of the last news in the book at a trusted instant."""
    since = timeline.trusted_since(ts)

    def read() -> Iterator[tuple[int, int | None]]:
        for rows in filter(
            len, store.scan_back(ORDERS.table, market, ts + 1, ("ts_recv", "ts_event", "kind"))
        ):
            in_run = rows_between(rows, since, ts + 1)
            if len(news := in_run.filter(pc.is_in(in_run["kind"], pa.array(NEWS_KINDS)))):
                yield int(times_of(news)[-1]), to_python(news["ts_event"][-1:])[0]
            if len(in_run) < len(rows):
                break
        yield since, None

    return next(store.despite_pruning(read))


def _events(market: str, rows: pa.Table | pa.RecordBatch) -> Iterator[Order]:
    return map(Order, repeat(market), *(to_python(rows[name]) for name in _COLUMNS))
