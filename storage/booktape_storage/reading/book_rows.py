"""Works on rows of the `book` table a column at a time."""

from typing import TypeAlias

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from booktape_storage.reading.fingerprints import Hashes, hash_rows
from booktape_storage.reading.table_files import stamps

Integers: TypeAlias = npt.NDArray[np.int64]
Mask: TypeAlias = npt.NDArray[np.bool_]

KINDS = ("delta", "checkpoint", "snapshot", "invalid")
DELTA, CHECKPOINT, SNAPSHOT, INVALID = range(4)
NULL = np.iinfo(np.int64).min


def integers(column: pa.ChunkedArray) -> Integers:
    """Numbers or times, with NULL for a null."""
    values: Integers = column.cast(pa.int64()).fill_null(NULL).to_numpy()
    return values


def kinds_of(rows: pa.Table) -> Integers:
    """Each row's place in KINDS, or NULL."""
    return integers(pc.index_in(rows["kind"], pa.array(KINDS)))


def message_starts(rows: pa.Table, kinds: Integers) -> Integers:
    """The first row of each delta, whole book and `invalid`."""
    return np.flatnonzero((np.diff(stamps(rows), prepend=-1) != 0) | (np.diff(kinds, prepend=-1) != 0))


def opens_whole(rows: pa.Table) -> bool:
    return rows["kind"][0].as_py() in ("checkpoint", "snapshot")


def since_whole(rows: pa.Table) -> pa.Table:
    """The rows from the last whole book or `invalid` on, which are all that the final book depends on."""
    kinds = kinds_of(rows)
    starts = message_starts(rows, kinds)
    return rows.slice(int(starts[kinds[starts] != DELTA].max(initial=0)))


def standing_levels(rows: pa.Table) -> pa.Table:
    """The book after the rows: `side`, `price` and `size` of the bids and then the asks, best first."""
    levels = since_whole(rows).select(["side", "price", "size"])
    _, from_end = np.unique(hash_rows(levels, ["side", "price"])[::-1], return_index=True)
    levels = levels.take(len(levels) - 1 - from_end)
    levels = levels.filter(pc.sign(levels["size"]).cast(pa.bool_()))
    return pa.concat_tables(
        levels.filter(pc.equal(levels["side"], side)).sort_by([("price", order)])
        for side, order in (("bid", "descending"), ("ask", "ascending"))
    )


def book_hashes(rows: pa.Table, kinds: Integers, counted: Mask | None = None) -> Hashes:
    """A hash of the book after each row, of the levels that are `counted`. The rows open with a whole book.

    It is the sum of the levels' hashes, so equal books hash alike however they came about.
    """
    starts = message_starts(rows, kinds)
    restarts = np.zeros(len(rows), np.int64)
    restarts[starts] = np.where(kinds[starts] == DELTA, 0, starts)
    origin = np.maximum.accumulate(restarts)
    stands = integers(pc.sign(rows["size"])) > 0
    values = hash_rows(rows, ["side", "price", "size"]) * (stands if counted is None else stands & counted)
    level = hash_rows(rows, ["side", "price"])
    order = np.argsort(level, kind="stable")
    later, earlier = order[1:], order[:-1]
    replaces = (level[later] == level[earlier]) & (origin[later] == origin[earlier])
    changes = values.copy()
    changes[later[replaces]] -= values[earlier[replaces]]
    total: Hashes = np.cumsum(changes, dtype=np.uint64)
    total -= (total - changes)[origin]
    return total
