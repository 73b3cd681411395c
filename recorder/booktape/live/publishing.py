"""Sends each row to the streams that want it, as soon as it is validated. It never waits for one."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import msgspec

from booktape.live.spooling import Spools
from booktape.pipeline import Pipeline
from booktape.segments.appending import SegmentListener
from booktape.segments.sharing import TOO_SLOW, Packet, encode_message
from booktape_book.channels import BOOK, CHANNEL_OF_TABLE
from booktape_book.events import Reason
from booktape_book.kernel import SortedLevels, join_levels
from booktape_book.markets import MarketFilter
from booktape_book.numbers import Levels
from booktape_book.trust import TrustRow
from booktape_storage.writing.spool import FIELDS_OF

MAX_UNSENT = 2 << 20
"""Bytes for each stream. One that falls further behind is told to catch up from the disk."""
_PAUSE_PER_STREAM = 0.0005
"""Seconds between sends. Each wakes a process, so the more streams there are, the more rows go in one."""


class _Subscriber:
    def __init__(
        self, patterns: Sequence[str], tables: Sequence[str], transport: asyncio.WriteTransport
    ) -> None:
        self.tables, self.transport = set(tables), transport
        self.wants = cache(MarketFilter(patterns).__contains__)
        """Remembered, or each stream that comes or goes would have all match their globs again."""
        self.rows: list[msgspec.Raw] = []

    def send(self, until: int, end: str | None = None) -> None:
        if not self.transport.is_closing():
            self.transport.write(encode_message(Packet(until, self.rows, end)))
        self.rows = []


class Publisher(SegmentListener):
    """While there are subscribers, it stands between the pipeline and the spool."""

    def __init__(self, pipeline: Pipeline, spools: Spools, until: Callable[[], int]) -> None:
        self._pipeline, self._spools, self._loop = pipeline, spools, asyncio.get_running_loop()
        self.until = until
        """All that was stamped before this time has been validated."""
        self.is_recording = True
        """False after an overflow or the stop, when the pipeline may know more than the journal."""
        self._subscribers: list[_Subscriber] = []
        self._wanted: dict[tuple[str, str], list[_Subscriber]] = {}
        self._closed: set[tuple[str, str, str]] = set()
        """The table, market and channel of each interval that has ended since the last send."""
        self._send_due = self._heartbeat_due = False
        self._sent_at = 0.0

    def opened(self, start: int) -> None:
        self._spools.opened(start)
        self.is_recording = True
        self._route()

    def ended(self, complete: bool) -> None:
        self._spools.ended(complete)
        if not complete:
            self.end_all(Reason.RECORDER_OVERFLOW)

    @contextmanager
    def subscription(
        self, patterns: Sequence[str], tables: Sequence[str], transport: asyncio.WriteTransport
    ) -> Iterator[None]:
        self._subscribers.append(subscriber := _Subscriber(patterns, tables, transport))
        self._route()
        try:
            yield
        finally:
            self._remove(subscriber)

    def heartbeat(self) -> None:
        """Tell every stream how far it has come, so that after a crash it knows whether it missed any."""
        if self._subscribers:
            self._heartbeat_due = True
            self._send_soon()

    def end_all(self, reason: Reason) -> None:
        self.is_recording = False
        self._send()
        for subscriber in self._subscribers.copy():
            subscriber.send(self.until(), reason.value)
            self._remove(subscriber)

    def add(self, table: str, market: str, ts: int, original: int | None, event: object) -> None:
        self._spool.add(table, market, ts, original, event)
        if not isinstance(event, TrustRow):
            if subscribers := self._subscribers_to(table, market):
                self._publish(subscribers, (table, market, ts, FIELDS_OF[table](event)))
        elif subscribers := self._subscribers_to(
            of_table := _TABLE_OF_CHANNEL.get(event.channel, ""), market
        ):
            self._publish(subscribers, (table, market, ts, FIELDS_OF[table](event)))
            if event.end_reason != Reason.CONTINUES:
                self._closed.add((of_table, market, event.channel))

    def add_book(
        self,
        market: str,
        ts: int,
        original: int | None,
        ts_event: int | None,
        kind: str,
        seq: int | None,
        bids: Levels | SortedLevels,
        asks: Levels | SortedLevels,
    ) -> None:
        self._spool.add_book(market, ts, original, ts_event, kind, seq, bids, asks)
        if kind in ("delta", "snapshot") and (subscribers := self._subscribers_to(BOOK.table, market)):
            terms = self._open_row(market, BOOK.name)
            values = ts_event, kind, seq, join_levels(bids), join_levels(asks), terms
            self._publish(subscribers, (BOOK.table, market, ts, values))

    def _route(self) -> None:
        self._wanted.clear()
        if (rows := self._spools.rows) is not None:
            self._spool = rows
            self._pipeline.write_to(self if self._subscribers else rows)

    def _remove(self, subscriber: _Subscriber) -> None:
        if subscriber in self._subscribers:
            self._subscribers.remove(subscriber)
            self._route()

    def _subscribers_to(self, table: str, market: str) -> list[_Subscriber]:
        if (found := self._wanted.get((table, market))) is None:
            found = [each for each in self._subscribers if table in each.tables and each.wants(market)]
            self._wanted[table, market] = found
        return found

    def _open_row(self, market: str, channel: str) -> object:
        found = self._pipeline.market(market)
        trust = found and found.channels.get(channel)
        return FIELDS_OF["quality"](trust.so_far()) if trust and trust.is_open else None

    def _publish(self, subscribers: list[_Subscriber], row: object) -> None:
        packed = msgspec.Raw(msgspec.msgpack.encode(row))
        for subscriber in subscribers:
            subscriber.rows.append(packed)
        self._send_soon()

    def _send_soon(self) -> None:
        """Never in the middle of a record, so a packet holds all of a frame's rows."""
        if self._send_due:
            return
        self._send_due = True
        due = self._sent_at + _PAUSE_PER_STREAM * (len(self._subscribers) - 1)
        self._loop.call_later(max(due - time.monotonic(), 0), self._send)

    def _send(self) -> None:
        until = self.until()
        # The interval that follows a gap says how many trades are missing.
        for table, market, channel in self._closed:
            if (row := self._open_row(market, channel)) is not None:
                self._publish(self._subscribers_to(table, market), ("quality", market, until - 1, row))
        self._closed.clear()
        for subscriber in self._subscribers.copy():
            if subscriber.transport.get_write_buffer_size() > MAX_UNSENT:
                subscriber.rows = []
                subscriber.send(until, TOO_SLOW)
                self._remove(subscriber)
            elif subscriber.rows or self._heartbeat_due:
                subscriber.send(until)
        self._send_due = self._heartbeat_due = False
        self._sent_at = time.monotonic()


_TABLE_OF_CHANNEL = {channel.name: table for table, channel in CHANNEL_OF_TABLE.items()}
