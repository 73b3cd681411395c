"""Rows of the `book` table as messages and books, worked on a column at a time.

Readers, exports, `merge` and `verify` all rebuild books through `BookColumns`.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from booktape_book.times import END_OF_TIME
from booktape_storage.reading.arrays import (
    NULL,
    Integers,
    Mask,
    integers,
    one_array,
    times_of,
    to_python,
    values_at,
)
from booktape_storage.reading.fingerprints import Hashes, hash_rows
from booktape_storage.reading.level_index import ASK, BID, NO_ROW, LevelIndex
from booktape_storage.reading.table_files import RowGroup

Level: TypeAlias = tuple[Decimal, Decimal]
Sides: TypeAlias = Sequence[list[Level]]
"""Bids, then asks. The lists are shared: copy one before handing it out."""

KINDS = ("delta", "checkpoint", "snapshot", "invalid")
DELTA, CHECKPOINT, SNAPSHOT, INVALID = range(4)

_CODED = ("source", "kind", "side", "price", "size")
_LEVEL_COLUMNS = ("side", "price", "size")
_MESSAGES_AT_ONCE = 512
_BATCH_BYTES = 640_000
"""Of the Python values that are made in one pass."""


class MessageHeaders(NamedTuple):
    """What all the rows of a message share, for several messages. NULL is what the venue does not give."""

    ts: Integers
    seq: Integers
    ts_event: Integers
    kind: Integers

    def where(self, chosen: Mask | Integers | slice) -> "MessageHeaders":
        return MessageHeaders(*(column[chosen] for column in self))

    @staticmethod
    def join(parts: Iterable["MessageHeaders"]) -> "MessageHeaders":
        empty = MessageHeaders(*[np.zeros(0, np.int64)] * 4)
        return MessageHeaders(*map(np.concatenate, zip(empty, *parts, strict=True)))


class MessageColumns:
    """Any table's rows as messages, which are numbered from 0. Outside `book`, each counts as a delta."""

    def __init__(self, rows: pa.Table) -> None:
        self.rows = rows
        times, kinds = times_of(rows), self._row_kinds()
        is_bound = np.ones(len(rows) + 1, bool)
        is_bound[1:-1] = (times[1:] != times[:-1]) | (kinds[1:] != kinds[:-1])
        self.bounds: Integers = np.flatnonzero(is_bound)
        """Message n has the rows from `bounds[n]` up to `bounds[n + 1]`."""
        self.times: Integers = times[self.bounds[:-1]]
        self.kinds = kinds[self.bounds[:-1]]

    def _row_kinds(self) -> NDArray[np.int8]:
        return np.full(len(self.rows), DELTA, np.int8)

    def message_at(self, ts: int) -> int:
        """The last one at or before `ts`, or -1."""
        return int(self.times.searchsorted(ts, "right")) - 1

    def rows_of(self, first: int, last: int) -> pa.Table:
        """Of these messages, both included."""
        return self.rows[self.bounds[first] : self.bounds[last + 1]]

    def per_message(self, column: str, messages: Integers) -> list[Any]:
        return to_python(self.shared_values(column, messages))

    def shared_values(self, column: str, messages: Integers) -> pa.ChunkedArray:
        """Of a column that has one value for all the rows of a message."""
        return self.rows[column].take(self.bounds[messages])

    @cached_property
    def headers(self) -> MessageHeaders:
        firsts = self.rows.take(self.bounds[:-1])
        seq = integers(firsts["seq"]) if "seq" in firsts.column_names else np.full(len(firsts), NULL)
        return MessageHeaders(self.times, seq, integers(firsts["ts_event"]), self.kinds.astype(np.int64))


class BookColumns(MessageColumns):
    """The book after each message of some rows of `book`.

    A row group opens with a whole book, so it needs nothing from before. This never changes, so a book
    that points into it stays what it was.
    """

    end = END_OF_TIME
    """From this time on, the row group has messages that are not here."""
    _BATCHES_KEPT = 8

    def __init__(self, rows: pa.Table) -> None:
        super().__init__(rows)
        self._start_caches(_BATCH_BYTES)

    def _start_caches(self, batch_bytes: int) -> None:
        self._batch_bytes = batch_bytes
        self._made: dict[int | None, dict[int, Sides]] = defaultdict(dict)
        """Python values by message: tops under their depth, and changes under None."""

    @classmethod
    def read(cls, group: RowGroup, columns: list[str] | None = None) -> Self:
        return cls(group.read(columns, coded=[name for name in _CODED if not columns or name in columns]))

    def _row_kinds(self) -> NDArray[np.int8]:
        return _codes(self.rows["kind"], KINDS)

    def last_whole(self, message: int) -> int:
        """The last message up to this one that is no delta, so that a replay can start there. Else 0."""
        return int(np.flatnonzero(self.kinds[: message + 1] != DELTA).max(initial=0))

    def holds_book(self, first: int, last: int) -> bool:
        """Whether a book stands after each of these messages, both included."""
        kinds = self.kinds[self.last_whole(first) : last + 1]
        return first >= 0 and kinds[0] != DELTA and not (kinds >= INVALID).any()

    def book_after(self, message: int) -> pa.Table:
        """`side`, `price` and `size` of the bids and then the asks, best first."""
        return self.level_table(np.concatenate(self.index.all_rows(message)))

    def level_table(self, rows: Integers) -> pa.Table:
        """`side`, `price` and `size` of these rows."""
        return pa.table({name: values_at(self.rows[name], rows) for name in _LEVEL_COLUMNS})

    def hashes(self, counted: Mask | None = None) -> Hashes:
        """A hash of the book after each message, of the levels whose rows are `counted`.

        It is the sum of the levels' hashes, so equal books hash alike however they came about.
        """
        rows, floors = self.rows, self._floors.repeat(np.diff(self.bounds))
        stands = integers(pc.sign(rows["size"])) > 0
        values = hash_rows(rows, ["side", "price", "size"]) * (
            stands if counted is None else stands & counted
        )
        level = hash_rows(rows, ["side", "price"])
        order = np.argsort(level, kind="stable")
        later, earlier = order[1:], order[:-1]
        replaces = (level[later] == level[earlier]) & (floors[later] == floors[earlier])
        changes = values.copy()
        changes[later[replaces]] -= values[earlier[replaces]]
        sums: Hashes = np.cumsum(changes, dtype=np.uint64)
        return sums[self.bounds[1:] - 1] - (sums - changes)[self._floors]

    def levels(self, rows: Integers) -> list[Level]:
        prices, sizes = (to_python(values_at(self.rows[name], rows)) for name in ("price", "size"))
        return list(zip(prices, sizes, strict=True))

    def side(self, side: int, message: int) -> "_SideRows":
        """All of one side's levels after a message."""
        return _SideRows(self, self.index.all_rows(message)[side])

    def top(self, depth: int, message: int) -> Sides:
        """The best levels after a message."""
        return self._made[depth].get(message) or self._make(depth, message)

    def changes(self, message: int) -> Sides:
        """The levels that a message sets."""
        return self._made[None].get(message) or self._make(None, message)

    def _make(self, depth: int | None, message: int) -> Sides:
        """Whoever asks about a second message is replaying, so make its neighbours in the same pass."""
        made = self._made[depth]
        count = self._messages_at_once(depth) if made else 1
        first = message - message % count
        messages = np.arange(first, min(first + count, len(self.times)))
        bids, asks = self._changes_of(messages) if depth is None else self._tops_of(messages, depth)
        if len(made) > self._BATCHES_KEPT * count:
            made.clear()
        made.update(zip(messages.tolist(), zip(bids, asks, strict=True), strict=True))
        return bids[message - first], asks[message - first]

    def _messages_at_once(self, depth: int | None) -> int:
        # A message has two lists. Its changes are tuples of its own, while tops share theirs.
        levels = 64 * len(self.rows) // len(self.times) if depth is None else 16 * depth
        return min(max(self._batch_bytes // (400 + levels), 1), _MESSAGES_AT_ONCE)

    def _tops_of(self, messages: Integers, depth: int) -> list[list[list[Level]]]:
        rows = self.index.top_rows(messages, depth)
        distinct, places = np.unique(rows, return_inverse=True)
        padding = [None] if distinct[0] == NO_ROW else []
        levels = np.fromiter(padding + self.levels(distinct[len(padding) :]), object, len(distinct))
        sides: list[list[list[Level]]] = levels[places.reshape(rows.shape)].tolist()
        for side, place in np.argwhere(rows[:, :, -1] == NO_ROW).tolist():
            sides[side][place] = list(filter(None, sides[side][place]))
        return sides

    def _changes_of(self, messages: Integers) -> list[list[list[Level]]]:
        bounds, sides = self.bounds[messages[0] : messages[-1] + 2], []
        for side in (BID, ASK):
            rows = np.flatnonzero(self._sides[bounds[0] : bounds[-1]] == side) + bounds[0]
            levels = self.levels(rows)
            sides.append([levels[first:end] for first, end in pairwise(rows.searchsorted(bounds).tolist())])
        return sides

    @cached_property
    def index(self) -> LevelIndex:
        prices, sizes = (one_array(self.rows[name]) for name in ("price", "size"))
        return LevelIndex(prices, sizes, self._sides, self.bounds, self._floors)

    @cached_property
    def _floors(self) -> Integers:
        """For each message, the first row that still counts after it."""
        return np.maximum.accumulate(np.where(self.kinds != DELTA, self.bounds[:-1], 0))

    @cached_property
    def _sides(self) -> NDArray[np.int8]:
        return _codes(self.rows["side"], ("bid", "ask"))


class _SideRows:
    """Only the levels that are asked for are made."""

    def __init__(self, book_columns: BookColumns, rows: Integers) -> None:
        self._book_columns, self._rows = book_columns, rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, ranks: slice) -> list[Level]:
        return self._book_columns.levels(self._rows[ranks])


def opens_whole(rows: pa.Table) -> bool:
    return rows["kind"][0].as_py() in ("checkpoint", "snapshot")


def _codes(column: pa.ChunkedArray, names: tuple[str, ...]) -> NDArray[np.int8]:
    """Each value's place in `names`, and `len(names)` for null."""
    coded = one_array(column).dictionary_encode()
    places = [names.index(name) for name in coded.dictionary.to_pylist()]
    indices = coded.indices.fill_null(len(places)) if coded.null_count else coded.indices
    # For so few values, a pass for each is many times quicker than NumPy's `take`.
    numbers, codes = indices.to_numpy().astype(np.int8), np.zeros(len(indices), np.int8)
    for number, place in enumerate([*places, len(names)]):
        codes += (numbers == number).view(np.int8) * np.int8(place)
    return codes
