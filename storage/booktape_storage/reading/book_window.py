"""A short run of a row group's messages, for replays of too many markets to hold a row group of each."""

import numpy as np
import pyarrow as pa

from booktape_book.times import END_OF_TIME
from booktape_storage.reading.arrays import Integers, one_array
from booktape_storage.reading.book_columns import CHECKPOINT, BookColumns

# What a window takes, with its index and its share of the dictionaries.
_ROW_BYTES, _MESSAGE_BYTES = 18, 50


class BookWindow(BookColumns):
    """The books from `start` up to `end`. It shares no memory with its row group.

    The messages before `start` are folded into one checkpoint, and `rows` has only side, price and size.
    """

    _BATCHES_KEPT = 1

    def __init__(self, group: BookColumns, start: int, memory: int) -> None:
        """It takes about `memory` bytes, but at least twice those of the book at `start`."""
        first = int(group.times.searchsorted(start))
        folded = np.concatenate(group.index.all_rows(first - 1)) if first else np.zeros(0, np.int64)
        # However deep the book, enough rows must follow it to be worth reading the row group again.
        book_bytes = len(folded) * _ROW_BYTES
        stop = _stop(group, first, start, max(memory * 3 // 4 - book_bytes, book_bytes))
        rows = np.concatenate([folded, np.arange(group.bounds[first], group.bounds[stop])])
        messages = np.arange(max(first - 1, 0), stop)

        self.end = int(group.times[stop]) if stop < len(group.times) else END_OF_TIME
        self.times, self.kinds = group.times[messages], group.kinds[messages]
        self.bounds = np.append(0, group.bounds[messages + 1] - group.bounds[first] + len(folded))
        if first:
            self.kinds[0] = CHECKPOINT
        self.rows = pa.table({name: _narrow(group.rows[name], rows) for name in ("side", "price", "size")})
        self._shared = {name: group.shared_values(name, messages) for name in ("ts_event", "seq")}
        self._start_caches(memory // 16)

    def shared_values(self, column: str, messages: Integers) -> pa.ChunkedArray:
        return self._shared[column].take(messages)


def _stop(group: BookColumns, first: int, start: int, memory: int) -> int:
    """The first message that is left out. Those of one instant stay together."""
    rows = group.bounds[first:] - group.bounds[first]
    fitting = int((rows * _ROW_BYTES + np.arange(len(rows)) * _MESSAGE_BYTES).searchsorted(memory))
    if first + fitting >= len(group.times):
        return len(group.times)
    return group.message_at(max(start, int(group.times[first + fitting]) - 1)) + 1


def _narrow(column: pa.ChunkedArray, rows: Integers) -> pa.DictionaryArray:
    """These rows, with a dictionary of only their own values, and the smallest indices that will do."""
    coded = one_array(column).take(rows).dictionary_encode()
    indices = coded.indices.dictionary_encode()
    index_type = pa.from_numpy_dtype(np.min_scalar_type(len(indices.dictionary)))
    values = coded.dictionary.take(indices.dictionary)
    return pa.DictionaryArray.from_arrays(indices.indices.cast(index_type), values, safe=False)
