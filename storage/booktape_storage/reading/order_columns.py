"""Rows of the `orders` table as messages and books, worked on a column at a time."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from booktape_storage.reading.arrays import times_of
from booktape_storage.reading.book_columns import CHECKPOINT, DELTA, INVALID, SNAPSHOT, MessageColumns

CHANGE_KINDS = ("add", "modify", "remove", "evict")
_CODES = {
    **dict.fromkeys(CHANGE_KINDS, DELTA),
    "checkpoint": CHECKPOINT,
    "snapshot": SNAPSHOT,
    "invalid": INVALID,
}
ORDER_KINDS = tuple(_CODES)
_TERMS = ["order_id", "side", "price", "size"]


class OrderColumns(MessageColumns):
    """Each change counts as a delta. Unlike in `book`, a row group may start and end anywhere."""

    def _row_kinds(self) -> NDArray[np.int8]:
        return row_kinds(self.rows)


def row_kinds(rows: pa.Table) -> NDArray[np.int8]:
    places = pc.index_in(rows["kind"], pa.array(ORDER_KINDS)).to_numpy()
    kinds: NDArray[np.int8] = np.array(list(_CODES.values()), np.int8)[places]
    return kinds


def since_whole_book(backward: Iterable[pa.Table]) -> pa.Table | None:
    """The rows from the last snapshot or checkpoint on. `backward` gives the table's parts, latest first.

    None if there is no such book, or if it has been invalidated.
    """
    parts: list[pa.Table] = []
    whole: tuple[int, int] | None = None
    for rows in filter(len, backward):
        kinds, times = row_kinds(rows), times_of(rows)
        end = len(rows)
        if whole is None:
            if not len(found := np.flatnonzero(kinds != DELTA)):
                parts.append(rows)
                continue
            end = int(found[-1]) + 1
            whole = int(kinds[end - 1]), int(times[end - 1])
            if whole[0] == INVALID:
                return None
        others = np.flatnonzero((kinds[:end] != whole[0]) | (times[:end] != whole[1]))
        parts.append(rows.slice(int(others.max(initial=-1)) + 1))
        if len(others):
            break
    return None if whole is None else pa.concat_tables(reversed(parts))


def resting_orders(rows: pa.Table) -> pa.Table:
    """Each order's last row, from rows that open with a whole book.

    Bids come first and then asks, best first and in queue order.
    """
    rows = rows.filter(rows["order_id"].is_valid())
    numbered = pa.table({"order_id": rows["order_id"], "row": np.arange(len(rows))})
    rows = rows.take(numbered.group_by("order_id", use_threads=False).aggregate([("row", "max")])["row_max"])
    rows = rows.filter(pc.invert(pc.is_in(rows["kind"], pa.array(["remove", "evict"]))))
    return pa.concat_tables(
        rows.filter(pc.equal(rows["side"], side)).sort_by([("price", order), ("priority", "ascending")])
        for side, order in (("bid", "descending"), ("ask", "ascending"))
    )


def same_orders(ours: pa.Table, theirs: pa.Table) -> bool:
    """Compares two results of `resting_orders`, without the priorities, which differ between recordings."""
    return bool(ours.select(_TERMS).equals(theirs.select(_TERMS)))


def split_at_whole_books(parts: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Each table opens with a snapshot, a checkpoint or an `invalid` row, unless the rows do not."""
    held: list[pa.Table] = []
    last_kind, last_time = DELTA, 0
    for rows in filter(len, parts):
        kinds, times = row_kinds(rows), times_of(rows)
        opens = (np.diff(kinds, prepend=last_kind) != 0) | (np.diff(times, prepend=last_time) != 0)
        start = 0
        for cut in np.flatnonzero(opens & (kinds != DELTA)).tolist():
            if held or cut:
                yield pa.concat_tables([*held, rows[start:cut]])
            held, start = [], cut
        held.append(rows[start:])
        last_kind, last_time = kinds[-1], times[-1]
    if held:
        yield pa.concat_tables(held)
