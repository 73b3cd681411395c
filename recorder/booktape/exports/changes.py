"""A market's trusted book as changes that a backtester can apply one by one.

Only a gap clears the book, because a clear resets simulated queue positions. So checkpoints are left
out, and a snapshot inside trusted time becomes its difference from the book before.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape.exports.job import ExportPiece
from booktape.tape.book_stream import BOOK_COLUMNS, BookBatch, book_stream
from booktape_storage.reading.arrays import Integers, one_array, times_of
from booktape_storage.reading.book_columns import DELTA, BookColumns
from booktape_storage.reading.level_index import ASK, BID
from booktape_storage.schemas import INTEGER, PRICE, SIZE, TEXT

CLEAR, OPENING, UPDATE, GAP, TRADE = range(5)
"""A book opens with CLEAR and its OPENING levels. GAP clears it too, and says that it is now unknown."""
MESSAGE = TRADE + 1
"""On request, it ends the changes of an instant at which a message came, even one that changed nothing."""
RESTING, ADD, MODIFY, CANCEL = range(MESSAGE + 1, MESSAGE + 5)
"""For single orders. Their book opens with CLEAR and its RESTING orders."""
BUY, SELL, NO_SIDE = BID, ASK, 2

EVENTS = pa.schema(
    {
        "ts_recv": INTEGER,
        "ts_event": INTEGER,
        "action": pa.int8(),
        "side": pa.int8(),
        "price": PRICE,
        "size": SIZE,
        "seq": INTEGER,
        "trade_id": TEXT,
        "order_id": pa.uint64(),
    }
)
ZERO_SIZE = pa.scalar(0, SIZE)


def make_events(count: int, **columns: object) -> pa.Table:
    """A column may be one value for all rows, and is null if it is not given."""

    def filled(field: pa.Field) -> pa.Array:
        given = columns.get(field.name)
        if isinstance(given, pa.Array | pa.ChunkedArray):
            return pc.cast(given, field.type)
        if isinstance(given, np.ndarray):
            return pa.array(given, field.type)
        return pa.repeat(pa.scalar(given, field.type), count)

    return pa.table(list(map(filled, EVENTS)), schema=EVENTS)


def book_changes(
    market: str, piece: ExportPiece, clear_before: int, spell_out: bool = False, mark_messages: bool = False
) -> Iterator[pa.Table]:
    """Gaps from `clear_before` on are ignored. With `spell_out`, each level's removal follows a GAP."""
    before: BookBatch | None = None
    # One instant earlier, to learn what book the piece before ended on.
    for part in book_stream(
        piece.store, market, piece.start - piece.follows_on, piece.end, columns=BOOK_COLUMNS
    ):
        if isinstance(part, BookBatch):
            if part.opening is not None and part.start >= piece.start:
                yield _opening(part, mark_messages)
            yield _marked(_updates(part, before), part) if mark_messages else _updates(part, before)
            before = part
        elif before is not None and part.start < clear_before:
            yield make_events(1, ts_recv=part.start, action=GAP, side=NO_SIDE)
            if spell_out:
                levels = _levels_at(before, part.start - 1)
                yield _from_levels(levels, ts_recv=part.start, action=UPDATE, size=0)
            before = None


def _opening(batch: BookBatch, mark_message: bool) -> pa.Table:
    book = batch.opening
    assert book is not None
    # A book that is restated for a later start is no news from the venue.
    shared = {"ts_recv": book.at, "ts_event": book.ts_event if book.age == 0 else None, "seq": book.seq}
    clear = make_events(1, action=CLEAR, side=NO_SIDE, **shared)
    parts = [clear, _from_levels(_levels_at(batch, book.at), action=OPENING, **shared)]
    if mark_message:
        parts.append(make_events(1, action=MESSAGE, side=NO_SIDE, **shared | {"ts_event": book.ts_event}))
    return pa.concat_tables(parts)


def _marked(updates: pa.Table, batch: BookBatch) -> pa.Table:
    book_columns, messages = batch.book_columns, batch.messages()
    lasts = messages[np.diff(book_columns.times[messages], append=-1) != 0]
    marks = make_events(len(lasts), action=MESSAGE, side=NO_SIDE, **_headers(book_columns, lasts))
    events = pa.concat_tables([updates, marks])
    return events.take(np.argsort(times_of(events), kind="stable"))


def _headers(book_columns: BookColumns, messages: Integers) -> dict[str, pa.ChunkedArray]:
    firsts = book_columns.bounds[messages]
    return {name: book_columns.rows[name].take(firsts) for name in ("ts_recv", "ts_event", "seq")}


def _updates(batch: BookBatch, before: BookBatch | None) -> pa.Table:
    book_columns, messages = batch.book_columns, batch.messages()
    is_delta = book_columns.kinds[messages] == DELTA
    rows, owners = _rows_of(book_columns, messages[is_delta])
    levels = _levels(book_columns, rows)
    if not is_delta.all():
        changed, their_owners = _differences(book_columns, messages[~is_delta], before)
        levels, owners = pa.concat_tables([levels, changed]), np.concatenate([owners, their_owners])
    # Removals come first in a message, so that the book is not crossed even halfway through it.
    order = np.argsort(2 * owners + pc.not_equal(levels["size"], ZERO_SIZE).to_numpy(), kind="stable")
    return _from_levels(levels.take(order), action=UPDATE, **_headers(book_columns, owners[order]))


def _differences(
    book_columns: BookColumns, wholes: Integers, before: BookBatch | None
) -> tuple[pa.Table, Integers]:
    """The levels that these snapshots change or remove, and each one's message."""
    rows, new_owners = _rows_of(book_columns, wholes)
    new = _levels(book_columns, rows)
    follows_whole = (wholes > 0) & (book_columns.kinds[wholes - 1] != DELTA)
    rows, owners = _rows_of(book_columns, wholes[follows_whole] - 1)
    olds, old_owners = [_levels(book_columns, rows)], [owners + 1]
    for message in wholes[~follows_whole].tolist():
        if message:
            olds.append(_standing(book_columns, message - 1))
        else:
            assert before is not None
            olds.append(_levels_at(before, before.end - 1))
        old_owners.append(np.full(len(olds[-1]), message))
    both, owners = pa.concat_tables([new, *olds]), np.concatenate([new_owners, *old_owners])
    prices, sizes = (
        one_array(both[name]).dictionary_encode("encode").indices.to_numpy() for name in ("price", "size")
    )
    places = (2 * owners + both["side"].to_numpy()) * len(both) + prices
    places = np.unique(places, return_inverse=True)[1]
    contents, count = places * len(both) + sizes, len(new)
    changed = ~np.isin(contents[:count], contents[count:])
    removed = ~np.isin(places[count:], places[:count])
    wanted = np.flatnonzero(np.concatenate([changed, removed]) & both["price"].is_valid().to_numpy())
    levels = both.take(wanted)
    levels = levels.set_column(2, "size", pc.if_else(pa.array(wanted < count), levels["size"], ZERO_SIZE))
    return levels, owners[wanted]


def _rows_of(book_columns: BookColumns, messages: Integers) -> tuple[Integers, Integers]:
    """The messages' rows, and each row's message."""
    starts = book_columns.bounds[messages]
    lengths = book_columns.bounds[messages + 1] - starts
    rows = np.arange(lengths.sum()) + np.repeat(starts - lengths.cumsum() + lengths, lengths)
    return rows, np.repeat(messages, lengths)


def _levels_at(batch: BookBatch, ts: int) -> pa.Table:
    return _standing(batch.book_columns, batch.book_columns.message_at(ts))


def _standing(book_columns: BookColumns, message: int) -> pa.Table:
    return _with_side_numbers(book_columns.book_after(message))


def _levels(book_columns: BookColumns, rows: Integers) -> pa.Table:
    return _with_side_numbers(book_columns.level_table(rows))


def _with_side_numbers(levels: pa.Table) -> pa.Table:
    return levels.set_column(0, "side", pc.equal(levels["side"], "ask").fill_null(False).cast(pa.int8()))


def _from_levels(levels: pa.Table, **shared: object) -> pa.Table:
    return make_events(len(levels), **{name: levels[name] for name in levels.column_names} | shared)
