"""The two rules by which a channel's rows are merged: one source at a time, or each event once."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape_book.channels import CHANNEL_OF_TABLE, ORDERS, PLACEHOLDER_ID, EachOnce
from booktape_book.events import Reason
from booktape_book.times import SECOND
from booktape_storage.merging.output import restated, restated_orders
from booktape_storage.merging.planning import PlannedPiece
from booktape_storage.merging.retiming import RetimedPiece, Retimer, after_moves, in_order
from booktape_storage.merging.sources import MAX_SOURCE_SKEW, SourceTable
from booktape_storage.reading.arrays import NULL, Integers, Mask, integers, times_of
from booktape_storage.reading.fingerprints import Hashes, hash_rows, mix
from booktape_storage.reading.trust import TrustedRange
from booktape_storage.schemas import SCHEMAS


class OneAtATimeMerge:
    """Puts pieces end to end: never two sources' deltas together, and a snapshot at each switch."""

    def __init__(self, pieces: Sequence[PlannedPiece]) -> None:
        self._pieces = pieces
        self.retimer = Retimer()
        self.retimed: list[RetimedPiece] = []
        """Complete once `rows` is exhausted."""

    def rows(self) -> Iterator[pa.Table]:
        before = None
        for piece, following in zip_longest(self._pieces, self._pieces[1:]):
            run, source_table = piece.run, piece.run.source_table
            assert source_table is not None
            self.retimer.change_source()
            start = piece.start
            same_stream = before is not None and piece.joins and before.run.source == run.source
            if run.is_book and not same_stream:
                yield self.retimer.retime(_snapshot_at(source_table, start))
                start += 1
            yield from map(self.retimer.retime, source_table.rows(start, piece.end))
            moves = self.retimer.take_moves()
            spans = [
                TrustedRange(after_moves(span.start, moves), after_moves(span.end, moves), span.row)
                for span in run.spans_between(piece.start, piece.end)
            ]
            self.retimed.append(RetimedPiece(piece, spans))
            ends = not following.joins if following else run.end_reason != Reason.CONTINUES
            if run.is_book and ends:
                self.retimer.change_source()
                invalid = {"ts_recv": self.retimer.free_time(spans[-1].end), "source": spans[-1].row.source}
                schema = SCHEMAS[source_table.table]
                yield self.retimer.retime(pa.Table.from_pylist([{**invalid, "kind": "invalid"}], schema))
            before = piece


def _snapshot_at(source_table: SourceTable, ts: int) -> pa.Table:
    if source_table.table == ORDERS.table:
        return restated_orders(source_table.orders_until(ts), "snapshot", ts)
    return restated(*source_table.book_at(ts), "snapshot", ts, source_table.seq_step)


_WINDOW = 15 * MAX_SOURCE_SKEW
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


class EachOnceMerge:
    """Takes the events of all sources, such as trades: each event once, in the venue's order."""

    def __init__(
        self, table: str, source_tables: Sequence[SourceTable], pieces: Sequence[PlannedPiece] = ()
    ) -> None:
        """`pieces` are the plan of the table's channel, whose trust must end up where their rows do."""
        self._table, self._source_tables, self._pieces = table, source_tables, pieces
        self.retimer = Retimer()
        self._edges = [
            np.array([ts for p in pieces if p.run.source == source for ts in (p.start, p.end - 1)], np.int64)
            for source in range(len(source_tables))
        ]
        self._new_edges: dict[tuple[int, int], list[int]] = defaultdict(list)

    def rows(self) -> Iterator[pa.Table]:
        """A window at a time. Rows near its end wait for the next, in which their copies may be."""
        table, waiting = self._table, [SCHEMAS[self._table].empty_table()] * len(self._source_tables)
        seen: Hashes = np.zeros(0, np.uint64)
        loaded = 0
        while True:
            unread = [
                ts
                for source_table in self._source_tables
                if (ts := source_table.next_time(loaded)) is not None
            ]
            if not unread and not any(map(len, waiting)):
                return
            start, loaded = loaded, min(unread, default=loaded) + _WINDOW
            for index, source_table in enumerate(self._source_tables):
                rows = pa.concat_tables([waiting[index], *source_table.rows(start, loaded)])
                waiting[index] = rows.filter(
                    ~(_has_id(table, rows) & np.isin(_lasting_keys(table, rows), seen))
                )
            offsets = np.cumsum([0, *map(len, waiting)]).tolist()
            reused = np.concatenate([_reused_ids(table, rows) for rows in waiting])
            each = [_events(table, rows, at, reused) for rows, at in zip(waiting, offsets, strict=False)]
            united, rows = reduce(_interleave, each), pa.concat_tables(waiting)
            opens = _message_opens(united, offsets)
            retimed = in_order(united.ts[opens], self.retimer.last)[np.cumsum(opens) - 1]
            ready = retimed < loaded - 2 * MAX_SOURCE_SKEW if unread else np.ones(len(retimed), bool)
            self._note_edges(each, united.key[ready], retimed[ready])
            waiting = [
                w.filter(~np.isin(e.key, united.key[ready])) for w, e in zip(waiting, each, strict=True)
            ]
            if len(rows := rows.take(united.row[ready])):
                seen = np.concatenate([seen, _lasting_keys(table, rows)[_has_id(table, rows)]])[-_REMEMBERED:]
                self.retimer.change_source()
                yield self.retimer.retime(rows, opens[ready])

    def retimed(self) -> Iterator[RetimedPiece]:
        """Call it after `rows`. A piece's first and last events may be moved, or another site's copies."""
        for piece in self._pieces:
            run, last = piece.run, piece.end - 1
            start = min(self._new_edges[run.source, piece.start], default=piece.start)
            end = max([start, *(self._new_edges[run.source, last] or [last])]) + 1
            spans = run.spans_between(piece.start, piece.end)
            inner = [min(max(span.start, start + 1), end) for span in spans[1:]]
            fitted = map(TrustedRange, [start, *inner], [*inner, end], [span.row for span in spans])
            yield RetimedPiece(piece, [span for span in fitted if span.start < span.end])

    def _note_edges(self, each: list[_Events], keys: Hashes, times: Integers) -> None:
        for source, events in enumerate(each):
            edges = events.where(np.isin(events.ts, self._edges[source]))
            _, in_edges, in_keys = np.intersect1d(edges.key, keys, assume_unique=True, return_indices=True)
            for old, new in zip(edges.ts[in_edges].tolist(), times[in_keys].tolist(), strict=True):
                self._new_edges[source, old].append(new)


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
        marked = pc.not_equal(rows[rule.id[0]], PLACEHOLDER_ID).fill_null(False)
    else:
        return np.zeros(len(rows), bool)
    return np.asarray(marked.to_numpy(), bool)


def _ids(table: str, rows: pa.Table) -> Hashes:
    return hash_rows(rows, _rule(table).id)


def _lasting_keys(table: str, rows: pa.Table) -> Hashes:
    return mix(_ids(table, rows), hash_rows(rows, _rule(table).terms))


def _reused_ids(table: str, rows: pa.Table) -> Hashes:
    """Those that one source gives to several events."""
    ids = np.sort(_ids(table, rows)[_has_id(table, rows)])
    reused: Hashes = ids[1:][ids[1:] == ids[:-1]]
    return reused


def _events(table: str, rows: pa.Table, offset: int, reused: Hashes) -> _Events:
    has_id, keys = _has_id(table, rows), _ids(table, rows)
    if len(reused):
        keys = np.where(np.isin(keys, reused), _lasting_keys(table, rows), keys)
    keys[~has_id] = hash_rows(rows.filter(~has_id), [n for n in rows.column_names if n not in _NOT_CONTENT])
    # Equal rows of one source are separate events: its second matches another source's second.
    order = np.argsort(keys, kind="stable")
    repeat = np.zeros(len(keys), np.uint64)
    repeat[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    ts, ts_event = times_of(rows), integers(rows["ts_event"])
    due = np.where(ts_event == NULL, ts, np.clip(ts_event, ts - MAX_SOURCE_SKEW, ts + MAX_SOURCE_SKEW))
    return _Events(np.arange(len(rows)) + offset, mix(keys, repeat), ts, np.maximum.accumulate(due))


def _interleave(first: _Events, second: _Events) -> _Events:
    """All of `first`, with what only `second` has put after the last event that they share."""
    _, in_first, in_second = np.intersect1d(first.key, second.key, assume_unique=True, return_indices=True)
    later_by = first.ts[in_first] - second.ts[in_second]
    usual = np.clip(np.median(later_by), -MAX_SOURCE_SKEW, MAX_SOURCE_SKEW) if len(later_by) else 0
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
