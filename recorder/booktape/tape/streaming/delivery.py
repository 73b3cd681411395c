"""Remembers what a stream has delivered of a market, so that replays and live rows fit together."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby, pairwise
from typing import Any, Literal

import pyarrow as pa
from msgspec import structs

from booktape.tape.book import Book
from booktape.tape.order_stream import NEWS_KINDS, opening_orders
from booktape.tape.recorders import LiveRow, RecorderFolder
from booktape.tape.replay import BookUpdate, Event, Gap, Revoked
from booktape.tape.row_events import EVENT_TYPES, Order
from booktape.tape.streaming.live_book import LiveLevels, parse_levels
from booktape_book.channels import BOOK, CHANNEL_OF_TABLE, CHANNELS, ORDERS
from booktape_book.events import Reason
from booktape_book.markets import NO_SYMBOL, split_market
from booktape_storage.reading.arrays import DECIMALS
from booktape_storage.reading.order_columns import CHANGE_KINDS
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import NOT_RECORDED, QualityRow, UntrustedRange, read_timeline
from booktape_storage.schemas import SCHEMAS, STATISTIC
from booktape_storage.writing.spool import PACKED_FIELDS

TABLE_OF_EVENT: dict[type, str] = {
    BookUpdate: BOOK.table,
    **{event: table for table, event in EVENT_TYPES.items()},
}
_CHANNEL_NAMES = {table: channel.name for table, channel in CHANNEL_OF_TABLE.items()}

_KIND, _QUALITY = 1, 5
"""Places among a live row's values. Both `book` and `orders` have a kind, and `book` has a `quality` row."""
Resumptions = Mapping[tuple[str, str, int], QualityRow]
"""Intervals by their market, channel and start."""


def table_of(event: Event) -> str:
    return CHANNELS[event.channel].table if isinstance(event, Gap | Revoked) else TABLE_OF_EVENT[type(event)]


@dataclass(slots=True)
class _ChannelDelivery:
    """It exists from the start if the channel is trusted then, and else from its first event."""

    until: int = 0
    """Just after its last message."""
    in_gap: bool = False


class MarketDelivery:
    def __init__(self, market: str, start: int) -> None:
        self.market, self._start = market, start
        self.folder: RecorderFolder | None = None
        """Of the recorder that has the market."""
        self._until = self._replayed_until = 0
        """All rows before these times have been delivered: at all, and by a replay."""
        self._channels: dict[str, _ChannelDelivery] = {}
        self._levels: LiveLevels | None = None
        self._replayed_book: Book | None = None
        self._has_orders = False
        """Whether the consumer holds a whole order-by-order book."""
        self._orders_restated = 0
        """The instant whose changes were delivered as part of a whole book."""

    @property
    def replay_from(self) -> int:
        """An instant that is already delivered, so that the opening book takes in no new message."""
        return max(self._until - 1, self._start)

    def replayed(self, event: Event, first: int, store: Store) -> Iterator[Event]:
        """What is new in an event of the replay from `first`."""
        if isinstance(event, Gap):
            yield from self._replayed_gap(event, first, store)
        elif isinstance(event, BookUpdate):
            channel = self._channels.get(BOOK.name)
            is_new = channel is None or event.book.ts_recv >= channel.until
            if is_new or not (channel and channel.in_gap):
                self._replayed_book, self._levels = event.book, None
            if is_new:
                # After a gap, a consumer needs the whole book.
                yield structs.replace(event, kind="snapshot") if channel and channel.in_gap else event
                self._delivered(BOOK.name, event.book.ts_recv)
        elif isinstance(event, Order):
            yield from self._replayed_order(event, store)
        elif event.ts_recv >= self._replayed_until:
            yield event
            self._delivered(_CHANNEL_NAMES.get(TABLE_OF_EVENT[type(event)]), event.ts_recv)

    def begin_replay(self) -> None:
        self._replayed_until = self._until

    def note_quiet_channels(self, store: Store, tables: Sequence[str]) -> None:
        """One that is trusted at the start has begun, though it has had no event yet."""
        for name in filter(None, map(_CHANNEL_NAMES.get, tables)):
            if name not in self._channels and self._start:
                timeline = read_timeline(store, self.market, name, self._start, self._start + 1)
                if not isinstance(timeline.at(self._start), UntrustedRange):
                    self._channels[name] = _ChannelDelivery()

    def end_replay(self, until: int) -> None:
        """All before `until` is delivered, with or without an event."""
        self._until = self._replayed_until = max(self._until, until)
        if (book := self._replayed_book) is not None:
            self._levels, self._replayed_book = LiveLevels.of_snapshot(book.bids[:], book.asks[:]), None

    def can_apply(self, rows: Sequence[LiveRow], folder: RecorderFolder) -> bool:
        """False if they hold a delta for which we have no book, or if the market has changed recorders.

        Then rows of the other recorder may still be on their way.
        """
        if self.folder not in (None, folder) and split_market(self.market)[1] != NO_SYMBOL:
            return False
        if rows[0][2] < self._replayed_until:
            return True
        if self._levels is None and _first_kind(rows, BOOK.table) == "delta":
            return False
        return self._has_orders or _first_kind(rows, ORDERS.table) not in CHANGE_KINDS

    def live(self, rows: Sequence[LiveRow], resumptions: Resumptions) -> list[Event]:
        """The events of the market's rows of one instant."""
        events: list[Event] = []
        messages: list[Any] = []
        ts = rows[0][2]
        for table, _, _, values in (
            sorted(_without_lost_orders(rows), key=_follows_gaps) if len(rows) > 1 else rows
        ):
            if table == "quality":
                if (row := quality_row(ts, values)).end_reason != Reason.CONTINUES:
                    if row.channel == BOOK.name:
                        events, messages = events + self._book_updates(ts, messages), []
                    events += self._ended(row, resumptions.get((self.market, row.channel, ts)))
            elif ts < self._replayed_until:
                continue
            elif table == BOOK.table:
                messages.append(values)
            elif table != ORDERS.table or values[_KIND] in NEWS_KINDS:
                self._has_orders |= table == ORDERS.table
                if (channel := _CHANNEL_NAMES.get(table)) and channel not in self._channels:
                    events += self._first_gap(channel, ts)
                events.append(EVENT_TYPES[table](self.market, ts, *_python_values(table, values)))
                self._delivered(channel, ts)
        return events + self._book_updates(ts, messages) if messages else events

    def interrupted(self, reason: str) -> list[Event]:
        """The recording has stopped, and all that it stored is delivered."""
        return [gap for channel in self._channels for gap in self._gap(channel, 0, reason)]

    def _replayed_order(self, order: Order, store: Store) -> Iterator[Event]:
        if (ts := order.ts_recv) < self._replayed_until or ts == self._orders_restated:
            return
        if self._has_orders or order.kind == "snapshot":
            yield order
        else:
            # We told of a gap that the replay does not have, so the consumer needs the whole book.
            timeline = read_timeline(store, self.market, ORDERS.name, ts, ts + 1)
            yield from opening_orders(store, self.market, ts, timeline)
            self._orders_restated = ts
        self._has_orders = True
        self._delivered(ORDERS.name, ts)

    def _replayed_gap(self, gap: Gap, first: int, store: Store) -> Iterator[Event]:
        start = gap.ts_recv
        if start == first and (first != self._start or gap.channel in self._channels):
            # The replay has cut it short. It may reach back into what was delivered.
            timeline = read_timeline(store, self.market, gap.channel, first, first + 1)
            if isinstance(whole := timeline.at(first), UntrustedRange):
                start = whole.start
            # One that was noticed earlier has been delivered, and the books since then stand.
            if (noticed := timeline.revoked_from.get(start, 0)) > first:
                yield from self._revoke(gap.channel, start, noticed, gap.reason)
        if start or self._start:
            yield from self._gap(gap.channel, start, gap.reason, gap.ts_end, gap.missing_trades)

    def _ended(self, row: QualityRow, following: QualityRow | None) -> list[Event]:
        channel = self._channels.get(row.channel)
        if (
            channel is None
            or row.ts_recv + 1 < channel.until
            or (following and following.ts_start <= row.ts_end)
        ):
            return []
        revoked = (
            []
            if row.revoked_from is None
            else self._revoke(row.channel, row.revoked_from, row.ts_recv, row.end_reason)
        )
        start = row.ts_end if row.revoked_from is None else row.revoked_from
        resumes = (following.ts_start, following.missing_trades) if following else (None, None)
        return revoked + self._gap(row.channel, start, row.end_reason, *resumes)

    def _revoke(self, name: str, revoked_from: int, noticed: int, reason: str) -> list[Event]:
        channel = self._channels.get(name)
        if channel is None or revoked_from >= channel.until:
            return []
        channel.until = revoked_from
        return [Revoked(self.market, noticed, None, revoked_from, reason, name)]

    def _gap(
        self, name: str, start: int, reason: str, end: int | None = None, missing_trades: int | None = None
    ) -> list[Event]:
        channel = self._channels.setdefault(name, _ChannelDelivery())
        if channel.in_gap:
            return []
        channel.in_gap = True
        if name == BOOK.name:
            self._levels = self._replayed_book = None
        elif name == ORDERS.name:
            self._has_orders = False
        ts = max(start, channel.until, self._start)
        return [Gap(self.market, ts, None, name, reason, end, missing_trades)]

    def _first_gap(self, channel: str, ts: int) -> list[Event]:
        """A replay would open with it, because it knows that the channel is to come."""
        is_first = channel not in self._channels and 0 < self._start < ts
        return self._gap(channel, 0, NOT_RECORDED, ts) if is_first else []

    def _book_updates(self, ts: int, messages: Sequence[Any]) -> list[Event]:
        """As in a replay, messages of one instant and kind are one. If they open the book, all are."""
        if not messages:
            return []
        events, opens = self._first_gap(BOOK.name, ts), self._levels is None
        terms = quality_row(ts, messages[-1][_QUALITY])
        updates: list[Event] = []
        for kind, alike in groupby(messages, lambda message: message[_KIND]):
            ts_events, _, seqs, bid_texts, ask_texts, _ = zip(*alike, strict=True)
            bids, asks = (
                [x for text in texts for x in parse_levels(text)] for texts in (bid_texts, ask_texts)
            )
            if kind == "snapshot":
                self._levels = LiveLevels.of_snapshot(bids, asks)
            else:
                assert self._levels is not None
                self._levels = self._levels.after(bids, asks)
            book = Book(self.market, self._levels, 0, terms, ts, ts, ts_events[0], seqs[0])
            shown: Literal["snapshot", "delta"] = "snapshot" if opens else kind
            updates.append(BookUpdate(self.market, ts, book.ts_event, shown, book))
        self._delivered(BOOK.name, ts)
        return events + (updates[-1:] if opens else updates)

    def _delivered(self, name: str | None, ts: int) -> None:
        self._until = max(self._until, ts + 1)
        if name is not None:
            channel = self._channels.get(name) or self._channels.setdefault(name, _ChannelDelivery())
            channel.until, channel.in_gap = ts + 1, False


def _follows_gaps(row: LiveRow) -> bool:
    """A loss within a frame ends trust before that frame, except in a book, which is checked as it goes."""
    return row[0] not in ("quality", BOOK.table, ORDERS.table)


def _first_kind(rows: Sequence[LiveRow], table: str) -> str | None:
    kinds = (values[_KIND] for of_table, _, _, values in rows if of_table == table)
    return next((kind for kind in kinds if kind != "checkpoint"), None)


def _without_lost_orders(rows: Sequence[LiveRow]) -> Sequence[LiveRow]:
    """As in a replay, a book that is lost and found again within one instant opens with its last snapshot."""
    kinds = [(n, values[_KIND]) for n, (table, _, _, values) in enumerate(rows) if table == ORDERS.table]
    found = max((n for (_, before), (n, _) in pairwise(kinds) if before == "invalid"), default=0)
    return [row for n, row in enumerate(rows) if n >= found or row[0] != ORDERS.table] if found else rows


def resumptions_in(rows: Sequence[LiveRow]) -> Resumptions:
    found = {}
    for table, market, ts, values in rows:
        if table == "quality" and (row := quality_row(ts, values)).ts_start < row.ts_end:
            found[market, row.channel, row.ts_start] = row
    return found


def quality_row(ts: int, values: Sequence[Any]) -> QualityRow:
    return QualityRow(ts, "", *_python_values("quality", values)[1:])


def _python_values(table: str, values: Sequence[Any]) -> list[Any]:
    """As a replay would give them."""
    converted = list(values)
    for place, convert in _conversions(table):
        if converted[place] is not None:
            converted[place] = convert(converted[place])
    return converted


@cache
def _conversions(table: str) -> list[tuple[int, Callable[[Any], object]]]:
    types = (SCHEMAS[table].field(name).type for name in PACKED_FIELDS[table])
    return [
        (place, float if column_type == STATISTIC else DECIMALS.__getitem__)
        for place, column_type in enumerate(types)
        if column_type == STATISTIC or pa.types.is_decimal(column_type)
    ]
