"""Collects rows as Python values and turns them into Arrow columns, a batch at a time."""

from collections.abc import Sequence
from decimal import Decimal
from itertools import chain
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape_book.numbers import EXACT, Levels
from booktape_storage.schemas import INTEGER, PRICE, SCHEMAS, SIZE, TEXT, TIME

# Arrow's parser wraps around on texts of more than 38 digits, even when most are zeros.
_SAFE_FOR_ARROW = 38


def to_decimals(texts: pa.Array, column_type: pa.DataType) -> pa.Array:
    """Exact values of vetted number texts. Each distinct text is parsed once."""
    coded = texts.dictionary_encode()
    distinct = coded.dictionary
    if pc.any(pc.match_substring_regex(distinct, f"[eE]|.{{{_SAFE_FOR_ARROW}}}")).as_py():
        values = pa.array([Decimal(text).normalize(EXACT) for text in distinct.to_pylist()], column_type)
    else:
        values = distinct.cast(column_type)
    return values.take(coded.indices)


def _column(values: Sequence[Any], column_type: pa.DataType) -> pa.Array:
    if pa.types.is_decimal(column_type):
        return to_decimals(pa.array(values, TEXT), column_type)
    if column_type == TIME:
        return pa.array(values, INTEGER).view(TIME)
    return pa.array(values, column_type)


class EventRows:
    """One row per event, each column read from the attribute of its name."""

    def __init__(self, table: str) -> None:
        self._schema = SCHEMAS[table]
        self.rows: list[tuple[int, int | None, object]] = []

    def take(self, source: str) -> pa.RecordBatch | None:
        if not self.rows:
            return None
        stamps, originals, events = zip(*self.rows, strict=True)
        self.rows.clear()
        given = {"ts_recv": stamps, "ts_original": originals}
        columns = [
            pa.repeat(source, len(events))
            if field.name == "source"
            else _column(given.get(field.name) or list(map(attrgetter(field.name), events)), field.type)
            for field in self._schema
        ]
        return pa.record_batch(columns, schema=self._schema)


class BookRows:
    """One row per level, though what a message's levels share is held only once."""

    def __init__(self) -> None:
        self._messages: list[tuple[int, int | None, int | None, str, int | None, int, int]] = []
        self._texts: list[str | None] = []

    def add(
        self,
        ts: int,
        original: int | None,
        ts_event: int | None,
        kind: str,
        seq: int | None,
        bids: Levels,
        asks: Levels,
    ) -> int:
        """Returns the number of rows. A message without levels is one row with a null price."""
        self._messages.append((ts, ts_event, original, kind, seq, len(bids), len(asks)))
        self._texts += chain(*bids, *asks) if bids or asks else (None, None)
        return len(bids) + len(asks) or 1

    def take(self, source: str) -> pa.RecordBatch | None:
        if not self._messages:
            return None
        stamps, event_times, originals, kinds, seqs, bids, asks = zip(*self._messages, strict=True)
        texts = pa.array(self._texts, TEXT)
        self._messages, self._texts = [], []
        counts = np.array([bids, asks, np.add(bids, asks) == 0]).T
        message = pa.array(np.repeat(np.arange(len(stamps)), counts.sum(axis=1)))
        side = np.repeat(np.tile(np.arange(3), len(stamps)), counts.ravel())
        even = np.arange(0, len(texts), 2)
        columns = [
            *(_column(times, TIME).take(message) for times in (stamps, event_times, originals)),
            pa.repeat(source, len(message)),
            pa.array(kinds, TEXT).take(message),
            pa.array(["bid", "ask", None], TEXT).take(side),
            to_decimals(texts.take(even), PRICE),
            to_decimals(texts.take(even + 1), SIZE),
            pa.array(seqs, INTEGER).take(message),
        ]
        return pa.record_batch(columns, schema=SCHEMAS["book"])
