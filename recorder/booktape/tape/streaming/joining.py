"""Joins the past to the present: subscribe, replay up to where the subscription begins, and then follow it.

Whatever interrupts that, be it a slow consumer, a crash or a new recorder, the answer is to join again.
"""

import heapq
import select
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import groupby, islice, repeat
from operator import itemgetter
from pathlib import Path

from booktape.segments.sharing import TOO_SLOW, Packet
from booktape.tape.present import PresentStore
from booktape.tape.recorders import FolderState, LiveRow, RecorderConnection, RecorderFolder, recorder_folders
from booktape.tape.replay import Event, Gap, Revoked, replay_ranges
from booktape.tape.streaming.delivery import MarketDelivery, resumptions_in, table_of
from booktape.tape.unbuilt import LATEST_SEGMENTS
from booktape_book.events import Reason
from booktape_book.markets import MarketFilter
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME, SECOND
from booktape_storage.errors import BooktapeError
from booktape_storage.files.layout import latest_segments
from booktape_storage.journal.blocks import last_stamp
from booktape_storage.reading.store import Store

LOOK_EVERY = 0.1
"""Seconds between looks for recorders that we have no subscription to."""
MAX_HELD = 256 << 20
"""Bytes of live rows that are kept while a replay catches up with them."""
_JOURNAL_DELAY = SECOND // 2
_EVENTS_AT_ONCE = 256
_TS_RECV = itemgetter(2)

EventLists = Generator[list[Event], None, None]


class JoinedReplay:
    def __init__(
        self, store: Store, patterns: Sequence[str], tables: Sequence[str], start: int, memory: int
    ) -> None:
        self._store, self._patterns, self._tables, self._start = store, patterns, tables, start
        self._filter, self._memory = MarketFilter(patterns), memory
        self._deliveries: dict[str, MarketDelivery] = {}
        self._subscriptions: dict[RecorderFolder, RecorderConnection] = {}
        self._finished: dict[RecorderFolder, int] = {}
        """For a recorder that has stopped, the time before which all that it stored is delivered."""
        self.is_over: Callable[[], bool] = lambda: False
        """Once this is true or raises, what is left is delivered, and then the stream ends or raises."""

    def batches(self) -> EventLists:
        """While nothing happens, an empty one comes every LOOK_EVERY seconds."""
        yield from self._wait_until(self._start)
        while True:
            is_last, states = self._is_ending(), self._folder_states()
            with ExitStack() as stack:
                self._subscribe(list(states), stack)
                while not (is_joined := (yield from self._catch_up())):
                    yield from self._wait_until(time.time_ns() + _JOURNAL_DELAY)
                    if not all(each.is_open for each in self._subscriptions.values()):
                        break
                if is_joined and is_last and self.is_over():
                    return
                if is_joined:
                    yield from self._follow(states)

    def _is_ending(self) -> bool:
        try:
            return self.is_over()
        except BooktapeError:
            return True

    def _wait_until(self, ts: int) -> EventLists:
        while (left := ts - time.time_ns()) > 0:
            time.sleep(min(left / SECOND, LOOK_EVERY))
            yield []

    def _folder_states(self) -> dict[RecorderFolder, FolderState]:
        return {folder: FolderState(folder) for folder in recorder_folders(self._store)}

    def _subscribe(self, folders: Sequence[RecorderFolder], stack: ExitStack) -> None:
        self._subscriptions = {}
        for folder in folders:
            with suppress(OSError):
                self._subscriptions[folder] = RecorderConnection.subscribe(
                    folder, self._patterns, self._tables
                )
                stack.callback(self._subscriptions[folder].close)
        if not self._deliveries:
            # A recorder that is behind has yet to get to the start.
            self._start = min([self._start, *(each.until - 1 for each in self._subscriptions.values())])

    def _catch_up(self) -> Generator[list[Event], None, bool]:
        """Returns whether it got to where the subscriptions begin. A journal can be a moment behind."""
        with _receiving(list(self._subscriptions.values()), min(self._memory, MAX_HELD)):
            store = PresentStore(
                self._store, unproved=True, max_bytes=sys.maxsize, skip_before=self._finished
            )
            named = (market for market in self._patterns if market in self._filter.named)
            markets = {*named, *self._deliveries, *filter(self._filter.__contains__, store.markets())}
            ranges = {}
            for market in sorted(markets, key=self._filter.order):
                delivery, end = self._delivery(market), END_OF_TIME
                if recording := store.recording(market):
                    delivery.folder, end = recording.folder, recording.until
                    if subscription := self._subscriptions.get(recording.folder):
                        end = min(end, subscription.until)
                    elif time.time_ns() < self._start + _JOURNAL_DELAY:
                        return False  # The book at the start is not in the journal yet.
                delivery.begin_replay()
                ranges[market] = TimeRange(delivery.replay_from, max(end, delivery.replay_from + 1))
            events = (
                new
                for event in replay_ranges(store, ranges, self._tables, self._memory)
                for new in self._deliveries[event.market].replayed(event, ranges[event.market].start, store)
            )
            while batch := list(islice(events, _EVENTS_AT_ONCE)):
                yield batch
            for market, replayed in ranges.items():
                self._deliveries[market].note_quiet_channels(store, self._tables)
                self._deliveries[market].end_replay(0 if replayed.end == END_OF_TIME else replayed.end)
        return all(store.until(folder) >= each.until for folder, each in self._subscriptions.items())

    def _follow(self, states: dict[RecorderFolder, FolderState]) -> EventLists:
        """Returns when it is time to join again."""
        subscriptions, sockets = list(self._subscriptions.values()), select.poll()
        for subscription in subscriptions:
            sockets.register(subscription, select.POLLIN)
        look_at = time.monotonic() + LOOK_EVERY
        while True:
            for packet, subscription in _in_order(subscriptions):
                events, is_applied = self._events_of(packet, subscription.folder)
                yield events
                if not is_applied or packet.end == TOO_SLOW:
                    return
                subscription.until = packet.until
                if packet.end:
                    yield self._finish(subscription, packet.end)
                    return
            for subscription in subscriptions:
                if not subscription.is_open:
                    # Usually the journal is behind us, and then the gap need not wait until that is played.
                    if _stored_nothing_more(subscription):
                        yield self._finish(subscription, Reason.CRASH.value)
                    return
            if time.monotonic() >= look_at:
                if self._is_ending() or self._has_news(states):
                    return
                look_at = time.monotonic() + LOOK_EVERY
                yield []
            sockets.poll(1000 * max(look_at - time.monotonic(), 0))
            for subscription in subscriptions:
                subscription.receive()

    def _has_news(self, states: dict[RecorderFolder, FolderState]) -> bool:
        others = (folder for folder in recorder_folders(self._store) if folder not in self._subscriptions)
        return any(folder not in states or states[folder].has_changed() for folder in others)

    def _finish(self, subscription: RecorderConnection, reason: str) -> list[Event]:
        self._finished[subscription.folder] = subscription.until
        own = (each for each in self._deliveries.values() if each.folder == subscription.folder)
        return sorted((gap for delivery in own for gap in delivery.interrupted(reason)), key=self._order)

    def _events_of(self, packet: Packet[LiveRow], folder: RecorderFolder) -> tuple[list[Event], bool]:
        """Its events, and False if they stop short, at rows that only a new join can place."""
        resumptions = resumptions_in(packet.rows)
        events: list[Event] = []
        for _, of_instant in groupby(packet.rows, _TS_RECV):
            by_market: dict[MarketDelivery, list[LiveRow]] = {}
            for row in of_instant:
                by_market.setdefault(self._deliveries.get(row[1]) or self._delivery(row[1]), []).append(row)
            for delivery, own in by_market.items():
                if not delivery.can_apply(own, folder):
                    return events, False
            found = []
            for delivery, own in by_market.items():
                delivery.folder = folder
                found += delivery.live(own, resumptions)
            events += sorted(found, key=self._order) if len(found) > 1 else found
        return events, True

    def _order(self, event: Event) -> tuple[object, ...]:
        """That of a replay. A revocation goes just before its gap."""
        ts = max(event.revoked_from, self._start) if isinstance(event, Revoked) else event.ts_recv
        place = self._filter.order(event.market), self._tables.index(table_of(event))
        return ts, *place, not isinstance(event, Gap | Revoked)

    def _delivery(self, market: str) -> MarketDelivery:
        if market not in self._deliveries:
            self._deliveries[market] = MarketDelivery(market, self._start)
        return self._deliveries[market]


def _in_order(
    subscriptions: Sequence[RecorderConnection],
) -> Iterator[tuple[Packet[LiveRow], RecorderConnection]]:
    received = [zip(each.packets(), repeat(each)) for each in subscriptions]
    return received[0] if len(received) == 1 else heapq.merge(*received, key=lambda pair: pair[0].until)


@contextmanager
def _receiving(subscriptions: Sequence[RecorderConnection], most: int) -> Iterator[None]:
    """Keeps taking live rows meanwhile. Otherwise the recorder would drop us during a long replay."""
    done = threading.Event()

    def receive() -> None:
        while True:
            for each in subscriptions:
                before = -1
                while each.is_open and before < each.unread_bytes < most // len(subscriptions):
                    before = each.unread_bytes
                    each.receive()
            if done.wait(0.005):
                return

    thread = threading.Thread(target=receive, name="booktape-stream", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        if not sys.is_finalizing() and thread is not threading.current_thread():
            thread.join()


def _stored_nothing_more(subscription: RecorderConnection) -> bool:
    root = Path(subscription.folder.root.base)
    try:
        segments = latest_segments(root, subscription.folder.name, LATEST_SEGMENTS)
        ours = [segment for segment in segments if segment.start < subscription.until]
        return bool(ours) and last_stamp(root / ours[-1].journal_path) < subscription.until
    except OSError:
        return False
