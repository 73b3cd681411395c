"""The messages of one row group of `book`. It opens with a whole book, so it needs nothing from before."""

from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from booktape.tape.level_index import ASK, BID, NO_ROW, Integers, LevelIndex
from booktape_storage.reading.book_rows import DELTA, INVALID, KINDS
from booktape_storage.reading.table_files import RowGroup, stamps
from booktape_storage.reading.values import one_array, to_python

Level: TypeAlias = tuple[Decimal, Decimal]
Sides: TypeAlias = Sequence[list[Level]]
"""Bids, then asks. The lists are shared: copy one before handing it out."""

_CODED = ("source", "kind", "side")
_MESSAGES_AT_ONCE = 512
_MESSAGES_KEPT = 4096


class History:
    """It never changes, so a book that points into it stays what it was. Messages are numbered from 0."""

    def __init__(self, group: RowGroup, columns: list[str] | None = None) -> None:
        self.rows = group.read(columns, coded=[name for name in _CODED if not columns or name in columns])
        times, kinds = stamps(self.rows), _codes(self.rows["kind"], KINDS)
        changes = np.flatnonzero((times[1:] != times[:-1]) | (kinds[1:] != kinds[:-1])) + 1
        self.bounds: Integers = np.concatenate([[0], changes, [len(times)]])
        """Message n has the rows from `bounds[n]` up to `bounds[n + 1]`."""
        self.times: Integers = times[self.bounds[:-1]]
        self.kinds = kinds[self.bounds[:-1]]
        self._made: dict[int | None, dict[int, Sides]] = defaultdict(dict)
        """Python values by message: tops under their depth, and changes under None."""

    def message_at(self, ts: int) -> int:
        """The last one at or before `ts`, or -1."""
        return int(self.times.searchsorted(ts, "right")) - 1

    def per_message(self, column: str, messages: Integers) -> list[Any]:
        return to_python(self.rows[column].take(self.bounds[messages]))

    def levels(self, rows: Integers) -> list[Level]:
        prices, sizes = (to_python(self.rows[name].take(rows)) for name in ("price", "size"))
        return list(zip(prices, sizes, strict=True))

    def top(self, depth: int, message: int) -> Sides:
        """The best levels after a message."""
        return self._made[depth].get(message) or self._make(depth, message)

    def changes(self, message: int) -> Sides:
        """The levels that a message sets."""
        return self._made[None].get(message) or self._make(None, message)

    def _make(self, depth: int | None, message: int) -> Sides:
        """Whoever asks about a second message is replaying, so make its neighbours in the same pass."""
        made = self._made[depth]
        count = _MESSAGES_AT_ONCE if made else 1
        first = message - message % count
        messages = np.arange(first, min(first + count, len(self.times)))
        bids, asks = self._changes_of(messages) if depth is None else self._tops_of(messages, depth)
        if len(made) > _MESSAGES_KEPT:
            made.clear()
        made.update(zip(messages.tolist(), zip(bids, asks, strict=True), strict=True))
        return bids[message - first], asks[message - first]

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
        return LevelIndex(prices, sizes, self._sides, self.bounds, self.kinds != DELTA)

    def holds_book(self, first: int, last: int) -> bool:
        """Whether a book stands after each of these messages, both included."""
        whole = np.flatnonzero(self.kinds[: first + 1] != DELTA)
        return len(whole) > 0 and not (self.kinds[whole[-1] : last + 1] >= INVALID).any()

    @cached_property
    def _sides(self) -> NDArray[np.int8]:
        return _codes(self.rows["side"], ("bid", "ask"))


def _codes(column: pa.ChunkedArray, names: tuple[str, ...]) -> NDArray[np.int8]:
    """Each value's place in `names`, and `len(names)` for null."""
    coded = one_array(column)
    places = [names.index(name) for name in coded.dictionary.to_pylist()]
    indices = coded.indices.fill_null(len(places)) if coded.null_count else coded.indices
    codes: NDArray[np.int8] = np.array([*places, len(names)], np.int8).take(indices.to_numpy())
    return codes
