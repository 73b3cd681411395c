"""Unites the sources' rows of a table of events, such as trades: each event once, in the venue's order."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape_book.channels import (
    CHANNEL_OF_TABLE,
    EachOnce,
)
from booktape_book.times import SECOND
from booktape_storage.merging.planning import Piece
from booktape_storage.merging.spans import MAX_SKEW
from booktape_storage.merging.splicing import Placed
from booktape_storage.merging.stamps import Stamps, in_order
from booktape_storage.merging.track import Track
from booktape_storage.reading import trust
from booktape_storage.reading.book_rows import NULL, Integers, Mask, integers
from booktape_storage.reading.fingerprints import Hashes, hash_rows, mix
from booktape_storage.reading.table_files import stamps as times_of
from booktape_storage.schemas import SCHEMAS

_WINDOW = 15 * MAX_SKEW
_REMEMBERED = 100_000
"""Ids kept from earlier windows, for a venue that replays old trades to a site that reconnects."""
_NOT_CONTENT = ("ts_recv", "ts_original", "source")


class _Events(NamedTuple):
    row: Integers
    """In all the sources' rows, end to end."""
    key: Hashes
    ts: Integers
    due: Integers
    """The venue's time, made to rise with the source's order."""

    def where(self, chosen: Mask | Integers) -> "_Events":
        return _Events(self.row[chosen], self.key[chosen], self.ts[chosen], self.due[chosen])


class Union:
    def __init__(self, table: str, tracks: Sequence[Track], pieces: Sequence[Piece] = ()) -> None:
        """`pieces` are the plan of the table's channel, whose trust must end up where their rows do."""
        self._table, self._tracks, self._pieces = table, tracks, pieces
        self.stamps = Stamps()
        self._edges = [
            np.array(
                [ts for p in pieces if p.span.source == source for ts in (p.start, p.stop - 1)], np.int64
            )
            for source in range(len(tracks))
        ]
        self._landed: dict[tuple[int, int], list[int]] = defaultdict(list)

    def rows(self) -> Iterator[pa.Table]:
        """A window at a time. Rows near its end wait for the next, in which their twins may be."""
        table, waiting = self._table, [SCHEMAS[self._table].empty_table()] * len(self._tracks)
        seen: Hashes = np.zeros(0, np.uint64)
        loaded = 0
        while True:
            unread = [ts for track in self._tracks if (ts := track.next_time(loaded)) is not None]
            if not unread and not any(map(len, waiting)):
                return
            start, loaded = loaded, min(unread, default=loaded) + _WINDOW
            for index, track in enumerate(self._tracks):
                rows = pa.concat_tables([waiting[index], *track.rows(start, loaded)])
                waiting[index] = rows.filter(
                    ~(_has_id(table, rows) & np.isin(_lasting_keys(table, rows), seen))
                )
            offsets = np.cumsum([0, *map(len, waiting)]).tolist()
            each = [_events(table, rows, offset) for rows, offset in zip(waiting, offsets, strict=False)]
            united, rows = reduce(_interleave, each), pa.concat_tables(waiting)
            opens = _message_opens(united, offsets)
            placed = in_order(united.ts[opens], self.stamps.last)[np.cumsum(opens) - 1]
            ready = placed < loaded - 2 * MAX_SKEW if unread else np.ones(len(placed), bool)
            self._note_edges(each, united.key[ready], placed[ready])
            waiting = [
                w.filter(~np.isin(e.key, united.key[ready])) for w, e in zip(waiting, each, strict=True)
            ]
            if len(rows := rows.take(united.row[ready])):
                seen = np.concatenate([seen, _lasting_keys(table, rows)[_has_id(table, rows)]])[-_REMEMBERED:]
                self.stamps.change_source()
                yield self.stamps.place(rows, opens[ready])

    def placed(self) -> Iterator[Placed]:
        """Call it after `rows`. A piece's first and last events may be moved, or another site's copies."""
        for piece in self._pieces:
            span, last = piece.span, piece.stop - 1
            start = min(self._landed[span.source, piece.start], default=piece.start)
            end = max([start, *(self._landed[span.source, last] or [last])]) + 1
            terms = span.terms_between(piece.start, piece.stop)
            inner = [min(max(term.start, start + 1), end) for term in terms[1:]]
            fitted = map(trust.Span, [start, *inner], [*inner, end], [term.row for term in terms])
            yield Placed(piece, [term for term in fitted if term.start < term.end])

    def _note_edges(self, each: list[_Events], keys: Hashes, times: Integers) -> None:
        for source, events in enumerate(each):
            edges = events.where(np.isin(events.ts, self._edges[source]))
            _, in_edges, in_keys = np.intersect1d(edges.key, keys, assume_unique=True, return_indices=True)
            for old, new in zip(edges.ts[in_edges].tolist(), times[in_keys].tolist(), strict=True):
                self._landed[source, old].append(new)


def _message_opens(events: _Events, offsets: list[int]) -> Mask:
    source = np.searchsorted(offsets, events.row, "right")
    opens: Mask = (np.diff(events.ts, prepend=-1) != 0) | (np.diff(source, prepend=-1) != 0)
    return opens


def _rule(table: str) -> EachOnce:
    channel = CHANNEL_OF_TABLE.get(table)
    return channel.merge if channel and isinstance(channel.merge, EachOnce) else EachOnce()


def _has_id(table: str, rows: pa.Table) -> Mask:
    """Whether a row is known by more than its content and its time."""
    rule = _rule(table)
    if rule.id_only_if:
        column, value = rule.id_only_if
        marked = pc.equal(rows[column], value).fill_null(False)
    elif rule.id:
        marked = rows[rule.id[0]].is_valid()
    else:
        return np.zeros(len(rows), bool)
    return np.asarray(marked.to_numpy(), bool)


def _ids(table: str, rows: pa.Table) -> Hashes:
    return hash_rows(rows, _rule(table).id)


def _lasting_keys(table: str, rows: pa.Table) -> Hashes:
    return mix(_ids(table, rows), hash_rows(rows, _rule(table).terms))


def _events(table: str, rows: pa.Table, offset: int) -> _Events:
    has_id, keys = _has_id(table, rows), _ids(table, rows)
    keys[~has_id] = hash_rows(rows.filter(~has_id), [n for n in rows.column_names if n not in _NOT_CONTENT])
    # Equal rows of one source are separate events: its second matches another source's second.
    order = np.argsort(keys, kind="stable")
    repeat = np.zeros(len(keys), np.uint64)
    repeat[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    ts, ts_event = times_of(rows), integers(rows["ts_event"])
    due = np.where(ts_event == NULL, ts, np.clip(ts_event, ts - MAX_SKEW, ts + MAX_SKEW))
    return _Events(np.arange(len(rows)) + offset, mix(keys, repeat), ts, np.maximum.accumulate(due))


def _interleave(first: _Events, second: _Events) -> _Events:
    """All of `first`, with what only `second` has put after the last event that they share."""
    _, in_first, in_second = np.intersect1d(first.key, second.key, assume_unique=True, return_indices=True)
    later_by = first.ts[in_first] - second.ts[in_second]
    usual = np.clip(np.median(later_by), -MAX_SKEW, MAX_SKEW) if len(later_by) else 0
    if (replayed := later_by > usual + SECOND).any():
        # The first source got these only when it reconnected, and the second as they happened.
        return _interleave(first.where(~np.isin(first.row, first.row[in_first[replayed]])), second)
    anchors = [np.full(len(events.key), -1) for events in (first, second)]
    anchors[0][in_first] = anchors[1][in_second] = in_first
    is_own = np.concatenate(anchors) < 0
    anchor = np.concatenate([np.maximum.accumulate(each) for each in anchors])
    both = _Events._make(map(np.concatenate, zip(first, second, strict=True)))
    order = np.lexsort((both.due, is_own, anchor))
    both = both.where(order[(order < len(first.key)) | is_own[order]])
    return both._replace(due=np.maximum.accumulate(both.due))
