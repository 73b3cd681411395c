"""Puts a channel's pieces end to end: never two sources' deltas together, and a snapshot at each switch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import pyarrow as pa

from booktape_book.channels import BOOK
from booktape_book.events import Reason
from booktape_storage.merging.planning import Piece
from booktape_storage.merging.stamps import Stamps, after_moves
from booktape_storage.merging.track import book_number
from booktape_storage.reading import trust
from booktape_storage.reading.book_rows import standing_levels
from booktape_storage.schemas import SCHEMAS

_BOOK = SCHEMAS[BOOK.table]


@dataclass
class Placed:
    """A piece on the merged recording's clock."""

    piece: Piece
    terms: list[trust.Span]


class Splice:
    def __init__(self, pieces: Sequence[Piece]) -> None:
        self._pieces = pieces
        self.stamps = Stamps()
        self.placed: list[Placed] = []
        """Complete once `rows` is exhausted."""

    def rows(self) -> Iterator[pa.Table]:
        before = None
        for piece, following in zip_longest(self._pieces, self._pieces[1:]):
            span, track = piece.span, piece.span.track
            assert track is not None
            self.stamps.change_source()
            start = piece.start
            same_stream = before is not None and piece.joins and before.span.source == span.source
            if span.is_book and not same_stream:
                yield self.stamps.place(restated(track.standing(start), "snapshot", start, track.seq_step))
                start += 1
            yield from map(self.stamps.place, track.rows(start, piece.stop))
            moves = self.stamps.take_moves()
            terms = [
                trust.Span(after_moves(term.start, moves), after_moves(term.end, moves), term.row)
                for term in span.terms_between(piece.start, piece.stop)
            ]
            self.placed.append(Placed(piece, terms))
            ends = not following.joins if following else span.end_reason != Reason.CONTINUES
            if span.is_book and ends:
                self.stamps.change_source()
                invalid = {"ts_recv": self.stamps.free_time(terms[-1].end), "source": terms[-1].row.source}
                yield self.stamps.place(pa.Table.from_pylist([{**invalid, "kind": "invalid"}], _BOOK))
            before = piece


def restated(rows: pa.Table, kind: str, ts: int, seq_step: int) -> pa.Table:
    """The book after `rows` as one message at `ts`."""
    levels, last = standing_levels(rows), rows.slice(len(rows) - 1)
    is_that_message = last["ts_recv"][0].value == ts
    shared = {
        "ts_recv": ts,
        "ts_event": last["ts_event"][0] if is_that_message else None,
        "ts_original": last["ts_original"][0] if is_that_message else None,
        "source": last["source"][0],
        "kind": kind,
        "seq": book_number(rows, seq_step),
    }
    count = len(levels) or 1
    columns = [
        levels[field.name]
        if field.name not in shared and len(levels)
        else pa.repeat(_scalar(shared.get(field.name), field.type), count)
        for field in _BOOK
    ]
    return pa.table(columns, schema=_BOOK)


def _scalar(value: object, column_type: pa.DataType) -> pa.Scalar:
    return value if isinstance(value, pa.Scalar) else pa.scalar(value, column_type)
