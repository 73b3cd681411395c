"""A market's best levels over time, from its book or its quotes, cut into stretches of one status."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from itertools import chain, groupby, islice
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import structs

from booktape.tape.book_stream import BOOK_COLUMNS, LEVEL_COLUMNS, BookBatch, book_stream
from booktape_book.channels import QUOTES
from booktape_book.times import MAX_SKEW
from booktape_storage.reading.arrays import (
    NULL,
    Floats,
    Integers,
    integers,
    one_array,
    rows_between,
    times_of,
    to_floats,
    values_at,
)
from booktape_storage.reading.level_index import ASK, BID, NO_ROW
from booktape_storage.reading.store import Store, require_files
from booktape_storage.reading.trust import Timeline, TrustedRange, UntrustedRange
from booktape_storage.schemas import PRICE, SCHEMAS

TRUSTED, PARTIAL, GAP = "trusted", "partial", "gap"
LEVEL_FIELDS = ("bid_price", "bid_size", "ask_price", "ask_size")


class MessageTimes(NamedTuple):
    """Of a stretch's messages. The first is the one that is in force at its start."""

    ts_recv: Integers
    ts_event: Integers
    """NULL where the venue gives none."""


class SideDepth(NamedTuple):
    """Best first, for drawing: a number may be a float's last digit off."""

    prices: Floats
    sizes: Floats
    known_to: float | None
    """Beyond this price, levels may be missing."""


BookDepth: TypeAlias = tuple[SideDepth, SideDepth]
"""Bids and asks."""


class Stretch:
    """This one is a gap, and has neither levels nor messages."""

    status, late = GAP, False
    messages: MessageTimes

    def __init__(self, start: int, end: int) -> None:
        self.start, self.end = start, end

    @property
    def times(self) -> Integers:
        """Of its messages, on its own clock."""
        return self.messages.ts_recv

    def levels(self, times: Integers, depth: int, partial: bool, floats: bool) -> list[pa.Array]:
        """A column for each of LEVEL_FIELDS, by level and then time. `times` are in order.

        Levels beyond the known range are null unless `partial` is set.
        """
        raise NotImplementedError

    def arrivals(self) -> Integers:
        """The times of the messages that came during it."""
        return self.times[slice(*self.times.searchsorted([self.start, self.end]))]

    def depths(self, times: Integers, most: int) -> list[BookDepth]:
        """The whole book at each of the times, up to `most` levels a side."""
        raise NotImplementedError

    def numbers(self, times: Integers, depth: int) -> Floats:
        """The known levels by field, time and level. All else is NaN."""
        if self.status != TRUSTED:
            return np.full((len(LEVEL_FIELDS), len(times), depth), np.nan)
        columns = [each.to_numpy(zero_copy_only=False) for each in self.levels(times, depth, False, True)]
        return np.stack(columns).reshape(len(LEVEL_FIELDS), depth, len(times)).transpose(0, 2, 1)


class _BookStretch(Stretch):
    def __init__(self, batches: list[BookBatch]) -> None:
        super().__init__(batches[0].start, batches[-1].end)
        self.status, self.late, self._batches = (
            PARTIAL if batches[0].partial else TRUSTED,
            batches[0].late,
            batches,
        )

    def find_messages(self, before: MessageTimes | None) -> MessageTimes:
        whole = structs.replace(self._batches[0], end=self.end)
        found, columns = whole.messages(), whole.book_columns
        own = MessageTimes(columns.times[found], integers(columns.shared_values("ts_event", found)))
        if (book := whole.opening) is not None:
            first = book.ts_recv, NULL if book.ts_event is None else book.ts_event
        elif before is None or (len(found) and own.ts_recv[0] == self.start):
            return own
        else:
            first = before.ts_recv[-1], before.ts_event[-1]
        return MessageTimes(*(np.append(value, times) for value, times in zip(first, own, strict=True)))

    def levels(self, times: Integers, depth: int, partial: bool, floats: bool) -> list[pa.Array]:
        book_columns = self._batches[0].book_columns
        prices, sizes = book_columns.rows["price"], book_columns.rows["size"]
        top = book_columns.index.top_rows(book_columns.times.searchsorted(times, "right") - 1, depth)
        take, columns = _floats_at if floats else values_at, []
        for side in (BID, ASK):
            by_level = top[side].T.ravel()
            rows = pa.array(by_level, mask=by_level == NO_ROW if top[side, :, -1].min() == NO_ROW else None)
            side_prices = take(prices, rows)
            if not partial and (beyond := self._beyond_known_range(times, side, side_prices)) is not None:
                # There levels may be missing, so one that is there has no known rank.
                rows = pc.if_else(beyond, None, rows)
                side_prices = take(prices, rows)
            columns += [side_prices, take(sizes, rows)]
        return columns

    def arrivals(self) -> Integers:
        whole = structs.replace(self._batches[0], end=self.end, opening=None)
        return np.unique(whole.book_columns.times[whole.messages()])

    def depths(self, times: Integers, most: int) -> list[BookDepth]:
        book_columns = self._batches[0].book_columns
        prices, sizes = (_rough_floats(book_columns.rows[name]) for name in ("price", "size"))

        def side_depth(rows: Integers, bound: Decimal | None, depth: int | None, side: int) -> SideDepth:
            rows, limits = rows[:most], [] if bound is None else [float(bound)]
            if len(rows) == min(depth or most, most):
                limits.append(float(prices[rows[-1]]))
            nearest = (max if side == BID else min)(limits, default=None)
            return SideDepth(prices.take(rows), sizes.take(rows), nearest)

        made: dict[tuple[int, int], BookDepth] = {}
        messages = book_columns.times.searchsorted(times, "right") - 1
        owners = self._batches_at(times)
        keys = list(zip(messages.tolist(), owners.tolist(), strict=True))
        for message, owner in dict.fromkeys(keys):
            (bids, asks), row = book_columns.index.all_rows(message), self._batches[owner].row
            made[message, owner] = (
                side_depth(bids, row.known_min_bid, row.depth, BID),
                side_depth(asks, row.known_max_ask, row.depth, ASK),
            )
        return [made[key] for key in keys]

    def _batches_at(self, times: Integers) -> Integers:
        """For each time, the index of the batch that it falls in."""
        return np.searchsorted([batch.start for batch in self._batches], times, "right") - 1

    def _beyond_known_range(self, times: Integers, side: int, prices: pa.Array) -> pa.Array | None:
        """For each of the prices. None if all are within it."""
        bounds = [each.row.known_min_bid if side == BID else each.row.known_max_ask for each in self._batches]
        if bounds.count(None) == len(bounds):
            return None
        limits = pa.array(bounds, PRICE) if prices.type == PRICE else to_floats(pa.array(bounds, PRICE))
        is_beyond, nearest = (pc.less, pc.max) if side == BID else (pc.greater, pc.min)
        if not is_beyond(prices, nearest(limits)).true_count:
            return None
        owners = self._batches_at(times)
        return is_beyond(prices, limits.take(np.tile(owners, len(prices) // len(times)))).fill_null(False)


def _floats_at(column: pa.ChunkedArray, rows: Integers | pa.Array) -> pa.Array:
    return to_floats(one_array(column).take(rows))


def _rough_floats(column: pa.ChunkedArray) -> Floats:
    """Converting exactly would take longer than all else that a chart does."""
    coded = one_array(column).dictionary_encode()
    values: Floats = coded.dictionary.cast(pa.float64()).take(coded.indices).to_numpy(zero_copy_only=False)
    return values


def book_stretches(
    store: Store,
    market: str,
    start: int,
    end: int,
    timeline: Timeline,
    with_messages: bool,
    wanted: Callable[[int], int] | None = None,
) -> Iterator[Stretch]:
    """They tile the range, except for what `wanted` lets `book_stream` skip."""
    columns, messages = BOOK_COLUMNS if with_messages else LEVEL_COLUMNS, None
    stream = book_stream(store, market, start, end, timeline=timeline, columns=columns, wanted=wanted)
    for _, alike in groupby(stream, _sampled_alike):
        parts = list(alike)
        if not (batches := [part for part in parts if isinstance(part, BookBatch)]):
            yield Stretch(parts[0].start, parts[-1].end)
            continue
        stretch = _BookStretch(batches)
        if with_messages:
            messages = stretch.messages = stretch.find_messages(messages)
        yield stretch


def _sampled_alike(part: BookBatch | UntrustedRange) -> object:
    """Each move of the known range starts a batch. Sampling them together spares many small passes."""
    return (part.book_columns, part.partial, part.late) if isinstance(part, BookBatch) else None


class _QuoteStretch(Stretch):
    status = TRUSTED

    def __init__(self, start: int, end: int, late: bool, quotes: pa.Table) -> None:
        super().__init__(start, end)
        self.late, self._quotes = late, quotes
        self.messages = MessageTimes(times_of(quotes), integers(quotes["ts_event"]))

    def levels(self, times: Integers, depth: int, partial: bool, floats: bool) -> list[pa.Array]:
        rows, take = self.times.searchsorted(times, "right") - 1, _floats_at if floats else values_at
        return [take(self._quotes[name], rows) for name in LEVEL_FIELDS]


def quote_stretches(store: Store, market: str, start: int, end: int, timeline: Timeline) -> Iterator[Stretch]:
    """They tile the range. A quote holds until the next, but never across a gap."""
    require_files(store, QUOTES.table, market, start, end)
    names, none = ["ts_recv", "ts_event", *LEVEL_FIELDS], SCHEMAS[QUOTES.table].empty_table()
    lead = [group.first for _, group in islice(store.groups_back_from(QUOTES.table, market, start), 1)]
    held, reached = none.select(names), start
    for more in chain(store.scan(QUOTES.table, market, min([start, *lead]), end, names), [None]):
        quotes = held if more is None else pa.concat_tables([held, more]).combine_chunks()
        times = times_of(quotes)
        # The next row group may have more quotes of its last instant.
        until = end if more is None else max(int(times[-1]), reached)
        for part in timeline.between(reached, until):
            known = part.end
            if isinstance(part, TrustedRange):
                own = rows_between(quotes, timeline.trusted_since(part.start), part.end)
                known = max(int(times_of(own)[0]), part.start) if len(own) else part.end
            if part.start < known:
                yield Stretch(part.start, known)
            if isinstance(part, TrustedRange) and known < part.end:
                first = int(times_of(own).searchsorted(known, "right")) - 1
                yield _QuoteStretch(known, part.end, part.late, own.slice(first))
        held, reached = quotes.slice(max(len(quotes) - 1, 0)), until


class _VenueStretch(Stretch):
    """Another stretch, on the venue's clock. A message without a time shows with the next that has one."""

    def __init__(self, received: Stretch, latest: int) -> None:
        """A time that steps back counts as the `latest` before it, so that nothing shows too early."""
        is_timed = received.messages.ts_event != NULL
        self.messages = MessageTimes(*(times[is_timed] for times in received.messages))
        self._times = np.maximum.accumulate(np.maximum(self.messages.ts_event, latest))
        self.status, self.late, self._received = received.status, received.late, received
        # Nothing is known beyond the last message, unless the next is a long way off.
        super().__init__(int(self._times[0]), max(int(self._times[-1]) + 1, received.end - MAX_SKEW))

    @property
    def times(self) -> Integers:
        return self._times

    def levels(self, times: Integers, depth: int, partial: bool, floats: bool) -> list[pa.Array]:
        received = self.messages.ts_recv[self._times.searchsorted(times, "right") - 1]
        return self._received.levels(np.maximum(received, self._received.start), depth, partial, floats)


def on_venue_clock(received: Iterator[Stretch], start: int, end: int) -> Iterator[Stretch]:
    """Stretches that tile the range. Those that are given must reach MAX_SKEW beyond it on either side."""
    reached = start
    for stretch in _retimed(received):
        stretch.start, stretch.end = max(stretch.start, reached), min(stretch.end, end)
        if stretch.start < stretch.end:
            if reached < stretch.start:
                yield Stretch(reached, stretch.start)
            yield stretch
            reached = stretch.end
    if reached < end:
        yield Stretch(reached, end)


def _retimed(received: Iterator[Stretch]) -> Iterator[Stretch]:
    last: Stretch | None = None
    for stretch in received:
        if stretch.status == GAP:
            yield from filter(None, [last])
            last = None
        elif (stretch.messages.ts_event != NULL).any():
            following = _VenueStretch(stretch, NULL if last is None else int(last.times[-1]))
            if last is not None:
                last.end = following.start
                yield last
            last = following
    yield from filter(None, [last])
