"""Book changes fused with quotes, which show the best prices sooner than a venue's batched depth does.

At any instant, the fused book is the recorded book with the quotes that are newer than it applied in order.
A quote sets the best level of each side, and removes the levels that were better.
"""

import heapq
from bisect import bisect_left, bisect_right, insort
from collections import Counter
from collections.abc import Iterable, Iterator
from decimal import Decimal
from operator import attrgetter
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
from msgspec import structs

from booktape.exports.changes import (
    BUY,
    CLEAR,
    EVENTS,
    GAP,
    MESSAGE,
    NO_SIDE,
    OPENING,
    SELL,
    UPDATE,
    book_changes,
)
from booktape.exports.job import ExportPiece
from booktape.exports.quotes import usable_quotes
from booktape.tape.book_stream import BOOK_COLUMNS, BookBatch, book_stream
from booktape.tape.tables.stretches import LEVEL_FIELDS
from booktape.venues import venue_of
from booktape_book.channels import BOOK
from booktape_book.times import END_OF_TIME, SECOND
from booktape_storage.reading.arrays import times_of, to_python
from booktape_storage.reading.book_columns import CHECKPOINT
from booktape_storage.reading.trust import TrustedRange, read_timeline

LONGEST_LEAD = 60 * SECOND
"""A book message overrules quotes that arrived this long before it. So a piece need not look far back."""
_ROWS_AT_ONCE = 20_000
_ZERO = Decimal(0)

_Level: TypeAlias = tuple[int, Decimal, Decimal]
"""Side, price and size."""
_Row: TypeAlias = tuple[int, int | None, int, int, Decimal | None, Decimal | None]
"""The first columns of EVENTS."""


class _DepthStep(NamedTuple):
    """All that the recorded book does at one instant."""

    ts_recv: int
    ts_event: int | None
    seq: int | None
    action: int
    """CLEAR, UPDATE or GAP."""
    levels: list[_Level]
    ts_opening: int | None
    """The `ts_event` that a CLEAR is written with."""


class _QuoteStep(NamedTuple):
    ts_recv: int
    ts_event: int | None
    seq: int | None
    sides: tuple[tuple[int, Decimal, Decimal, bool], ...]
    """Side, price, size, and whether the price is within the book's known range."""


class _FusedSide:
    def __init__(self, side: int) -> None:
        self._side = side
        self._sizes: dict[Decimal, Decimal] = {}
        self._prices: list[Decimal] = []
        self._recorded: dict[Decimal, Decimal] = {}
        """The recorded sizes of the levels that quotes have changed."""
        self._written: dict[Decimal, Decimal] = {}
        """The sizes that were last written, of the levels that have been set since."""

    def set(self, price: Decimal, size: Decimal) -> Decimal:
        """Returns the size before."""
        old = self._sizes.get(price, _ZERO)
        self._written.setdefault(price, old)
        if size:
            self._sizes[price] = size
            if not old:
                insort(self._prices, price)
        elif old:
            del self._sizes[price], self._prices[bisect_left(self._prices, price)]
        return old

    def apply_quote(self, price: Decimal, size: Decimal, is_known: bool) -> None:
        prices = self._prices
        for better in (
            prices[bisect_right(prices, price) :]
            if self._side == BUY
            else prices[: bisect_left(prices, price)]
        ):
            self._recorded.setdefault(better, self.set(better, _ZERO))
        # Beyond the known range the depth may never confirm a level, which would then look cancelled.
        if is_known or price in self._sizes:
            self._recorded.setdefault(price, self.set(price, size))

    def undo_quotes(self) -> None:
        while self._recorded:
            self.set(*self._recorded.popitem())

    def take_changes(self) -> list[_Level]:
        written, self._written = self._written, {}
        return [
            (self._side, price, size)
            for price, old in sorted(written.items())
            if (size := self._sizes.get(price, _ZERO)) != old
        ]


class _FusedBook:
    """The book of one run of trust."""

    def __init__(self, opening: _DepthStep, by_number: bool) -> None:
        self._sides = {side: _FusedSide(side) for side in (BUY, SELL)}
        self._last, self._by_number = opening, by_number
        self._leading: list[_QuoteStep] = []
        """The quotes that are newer than the recorded book, oldest first."""
        self.apply_depth(opening)

    def apply_depth(self, step: _DepthStep) -> list[_Level]:
        if self._by_number and step.seq is not None and step.seq < (self._last.seq or 0):
            self._leading.clear()  # The venue has started counting again.
        self._last, since = step, step.ts_recv - LONGEST_LEAD
        self._leading = [each for each in self._leading if each.ts_recv > since and self.leads(each)]
        return self._apply_again(step.levels)

    def leads(self, quote: _QuoteStep) -> bool:
        """Whether the quote is newer than the book. One that cannot be compared with it is not."""
        if self._by_number and quote.seq is not None and self._last.seq is not None:
            return quote.seq > self._last.seq
        if quote.ts_event is None or self._last.ts_event is None:
            return False
        return quote.ts_event > self._last.ts_event

    def apply_quote(self, quote: _QuoteStep) -> list[_Level]:
        insort(self._leading, quote, key=self._rank)
        if self._leading[-1] is not quote:
            return self._apply_again([])
        return self._changes_after([quote])

    def _rank(self, quote: _QuoteStep) -> tuple[int, int]:
        return (self._by_number and quote.seq) or 0, quote.ts_event or 0

    def _apply_again(self, levels: list[_Level]) -> list[_Level]:
        """The leading quotes, on the recorded book with these changes."""
        sides = self._sides
        for each in sides.values():
            each.undo_quotes()
        for side, price, size in levels:
            sides[side].set(price, size)
        return self._changes_after(self._leading)

    def _changes_after(self, quotes: list[_QuoteStep]) -> list[_Level]:
        for quote in quotes:
            for side, price, size, is_known in quote.sides:
                self._sides[side].apply_quote(price, size, is_known)
        changes = self._sides[BUY].take_changes() + self._sides[SELL].take_changes()
        # Removals come first, so that the book is not crossed even halfway through.
        return [level for level in changes if not level[2]] + [level for level in changes if level[2]]


def fused_changes(
    market: str, piece: ExportPiece, export_start: int, clear_before: int, tally: Counter[str]
) -> Iterator[pa.Table]:
    """As `book_changes`, without `seq`. `tally` counts the quotes that lead the book."""
    run_up = structs.replace(piece, start=_run_up_start(market, piece, export_start), follows_on=False)
    by_number = venue_of(market).quotes_share_numbers
    book: _FusedBook | None = None
    rows: list[_Row] = []
    steps: tuple[Iterable[_DepthStep | _QuoteStep], ...] = (
        _depth_steps(market, run_up),
        _quote_steps(market, run_up),
    )
    for step in heapq.merge(*steps, key=attrgetter("ts_recv")):
        ts, ts_event, action, clear, levels = step.ts_recv, step.ts_event, UPDATE, None, []
        if isinstance(step, _QuoteStep):
            if book is not None and book.leads(step):
                levels = book.apply_quote(step)
                tally["quotes_fused"] += ts >= piece.start
        elif step.action == CLEAR:
            book = _FusedBook(step, by_number)
            ts_event, action, clear, levels = step.ts_opening, OPENING, CLEAR, step.levels
        elif step.action == GAP:
            book, clear = None, GAP if ts < clear_before else None
        else:
            assert book is not None
            levels = book.apply_depth(step)
        if ts < piece.start:
            continue
        if len(rows) >= _ROWS_AT_ONCE and rows[-1][0] < ts:
            yield _as_events(rows)
            rows = []
        if clear is not None:
            rows.append((ts, ts_event, clear, NO_SIDE, None, None))
        rows += [(ts, ts_event, action, *level) for level in levels]
    if rows:
        yield _as_events(rows)


def _run_up_start(market: str, piece: ExportPiece, export_start: int) -> int:
    """From here on, the quotes have arrived that may still lead the book at the piece's start."""
    ts = piece.start - 1
    while ts >= export_start:
        batch = next(book_stream(piece.store, market, ts, ts + 1, columns=BOOK_COLUMNS))
        if not isinstance(batch, BookBatch):
            return ts + 1
        assert batch.opening is not None
        ts, columns = batch.opening.ts_recv, batch.book_columns
        if ts < columns.times[0] or columns.kinds[columns.message_at(ts)] != CHECKPOINT:
            return max(ts - LONGEST_LEAD, export_start)
        ts -= 1  # A checkpoint overrules no quote.
    return export_start


def _depth_steps(market: str, piece: ExportPiece) -> Iterator[_DepthStep]:
    for events in book_changes(market, piece, END_OF_TIME, mark_messages=True):
        actions = events["action"].to_numpy()
        is_level = np.isin(actions, (OPENING, UPDATE)) & events["price"].is_valid().to_numpy()
        own = events.filter(is_level)
        levels = list(
            zip(own["side"].to_pylist(), to_python(own["price"]), to_python(own["size"]), strict=True)
        )
        lasts = np.flatnonzero(np.isin(actions, (MESSAGE, GAP)))
        headers = events.select(["ts_recv", "ts_event", "seq"]).take(lasts).to_pydict().values()
        start = 0
        for ts, ts_event, seq, end in zip(*headers, is_level.cumsum()[lasts].tolist(), strict=True):
            action = int(actions[0]) if actions[0] in (CLEAR, GAP) else UPDATE
            ts_opening = events["ts_event"][0].as_py() if action == CLEAR else None
            yield _DepthStep(ts, ts_event, seq, action, levels[start:end], ts_opening)
            start = end


def _quote_steps(market: str, piece: ExportPiece) -> Iterator[_QuoteStep]:
    book = read_timeline(piece.store, market, BOOK.name, piece.start, piece.end)
    for quotes in usable_quotes(market, piece, Counter()):
        headers = times_of(quotes).tolist(), quotes["ts_event"].to_pylist(), quotes["seq"].to_pylist()
        numbers = (to_python(quotes[name]) for name in LEVEL_FIELDS)
        for ts, ts_event, seq, bid, bid_size, ask, ask_size in zip(*headers, *numbers, strict=True):
            if isinstance(span := book.at(ts), TrustedRange):
                lowest, highest = span.row.known_min_bid, span.row.known_max_ask
                bids = BUY, bid, bid_size, lowest is None or bid >= lowest
                asks = SELL, ask, ask_size, highest is None or ask <= highest
                yield _QuoteStep(ts, ts_event, seq, (bids, asks))


def _as_events(rows: list[_Row]) -> pa.Table:
    nulls = [None] * len(rows)
    columns = [*zip(*rows, strict=True), nulls, nulls, nulls]  # No `seq`, `trade_id` or `order_id`.
    return pa.table(list(map(pa.array, columns, EVENTS.types)), schema=EVENTS)
