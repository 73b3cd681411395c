"""One source's rows of one table and market, read a row group at a time."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from booktape_book.channels import BOOK
from booktape_book.times import END_OF_TIME, format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.files.inventory import named_by
from booktape_storage.files.layout import SegmentId
from booktape_storage.files.manifest import MadeBy
from booktape_storage.reading.book_rows import (
    CHECKPOINT,
    DELTA,
    INVALID,
    NULL,
    Integers,
    Mask,
    integers,
    kinds_of,
    message_starts,
)
from booktape_storage.reading.shares import Share
from booktape_storage.reading.table_files import REPAIR_HINT, RowGroup, rows_between, stamps

_GROUPS_TO_LEARN_FROM = 8


class Messages(NamedTuple):
    """A column for each fact. NULL stands for what the venue does not give."""

    ts: Integers
    seq: Integers
    ts_event: Integers
    kind: Integers

    def where(self, chosen: Mask | Integers | slice) -> "Messages":
        return Messages(*(column[chosen] for column in self))

    @staticmethod
    def join(parts: Iterable["Messages"]) -> "Messages":
        empty = Messages(*[np.zeros(0, np.int64)] * 4)
        return Messages(*map(np.concatenate, zip(empty, *parts, strict=True)))


class Group:
    def __init__(self, rows: pa.Table, is_book: bool) -> None:
        self.rows, self.times = rows, stamps(rows)
        self.kinds = kinds_of(rows) if is_book else np.full(len(rows), DELTA)
        starts = message_starts(rows, self.kinds)
        self.wholes = starts[self.kinds[starts] != DELTA]
        """The rows from which the book can be replayed."""
        heads = rows.take(starts)
        seq = integers(heads["seq"]) if "seq" in rows.column_names else np.full(len(starts), NULL)
        messages = Messages(self.times[starts], seq, integers(heads["ts_event"]), self.kinds[starts])
        self.messages = messages.where(messages.kind != INVALID)

    def whole_before(self, row: int) -> int:
        return int(self.wholes[self.wholes <= row].max(initial=0))


class Track:
    def __init__(self, table: str, shares: Iterable[Share]) -> None:
        self.table = table
        self.seq_step = 0
        """What to add to a diff's number to get that of the book that it makes. The merger sets it."""
        self._groups = [(share, group) for share in shares for group in share.groups()]
        self._firsts = [max(group.first, share.start) for share, group in self._groups]
        self._lasts = [min(group.last, share.end - 1) for share, group in self._groups]
        self._load = lru_cache(maxsize=3)(_load)

    def groups(self, start: int, end: int, backward: bool = False) -> Iterator[Group]:
        indices = range(bisect_left(self._lasts, start), bisect_left(self._firsts, end))
        for index in reversed(indices) if backward else indices:
            yield self._load(*self._groups[index], self.table == BOOK.table)

    def rows(self, start: int, end: int) -> Iterator[pa.Table]:
        for group in self.groups(start, end):
            if len(rows := rows_between(group.rows, start, end)):
                yield rows

    def reaches(self, ts: int) -> bool:
        """Whether a row group has rows at this time, or on both sides of it."""
        return bisect_left(self._lasts, ts) < bisect_left(self._firsts, ts + 1)

    def opens_file(self, ts: int) -> bool:
        """Whether the file with the rows of `ts` starts then."""
        return self._file_at(ts).start == ts

    def is_merged(self, ts: int) -> bool:
        """Whether a merge wrote the rows of `ts`."""
        return self._file_at(ts).recorder.startswith(f"{MadeBy.MERGE}-")

    def _file_at(self, ts: int) -> SegmentId:
        return named_by(self._groups[bisect_left(self._lasts, ts)][0].file.path)

    def next_time(self, ts: int) -> int | None:
        """Of the first row at or after `ts`."""
        for group in self.groups(ts, END_OF_TIME):
            if len(later := group.times[group.times.searchsorted(ts) :]):
                return int(later[0])
        return None

    def standing(self, ts: int) -> pa.Table:
        """The rows that make the state at `ts`: a book's since it was restated, else the last message."""
        for group in self.groups(0, ts + 1, backward=True):
            if not (end := int(group.times.searchsorted(ts, "right"))):
                continue
            if self.table != BOOK.table:
                return rows_between(group.rows, group.times[end - 1], ts + 1)
            start = group.whole_before(end - 1)
            if group.kinds[start] not in (DELTA, INVALID):
                return group.rows.slice(start, end - start)
            break
        raise BooktapeError(
            f"A source is trusted at {format_time(ts)}, but has no rows for it. {REPAIR_HINT}"
        )

    def messages(self, start: int, end: int, backward: bool = False) -> Iterator[Messages]:
        """What the venue sent, so no checkpoints, numbered by the book made. No batch is empty."""
        for group in self.groups(start, end, backward):
            near = group.messages.where(slice(*group.messages.ts.searchsorted([start, end])))
            if len((sent := near.where(near.kind != CHECKPOINT)).ts):
                yield sent._replace(
                    seq=sent.seq + self.seq_step * ((sent.kind == DELTA) & (sent.seq != NULL))
                )

    def numbers_diffs_early(self) -> bool:
        """Whether a diff carries the number of the book that it applies to, not of the one that it makes."""
        for group in islice(self.groups(0, END_OF_TIME), _GROUPS_TO_LEARN_FROM):
            seq, kind = group.messages.seq, group.messages.kind
            if ((kind[:-1] != DELTA) & (kind[1:] == DELTA) & (seq[:-1] == seq[1:]) & (seq[1:] != NULL)).any():
                return True
        return False

    def lag(self) -> int | None:
        """How far this source's clock is typically ahead of the venue's."""
        for sent in self.messages(0, END_OF_TIME):
            if len((dated := sent.where(sent.ts_event != NULL)).ts):
                return int(np.median(dated.ts - dated.ts_event))
        return None


def book_number(rows: pa.Table, seq_step: int) -> int | None:
    """The number that the venue's own snapshot of the book after these rows would carry."""
    seq: int | None = rows["seq"][-1].as_py()
    return seq + seq_step if seq is not None and rows["kind"][-1].as_py() == "delta" else seq


def _load(share: Share, group: RowGroup, is_book: bool) -> Group:
    return Group(rows_between(group.read(), share.start, share.end), is_book)
