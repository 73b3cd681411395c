"""Gets a market a new snapshot whenever its book, of price levels or of orders, needs one.

A resubscription misses the diffs between leaving and joining. So none is sent while another subscription may
still bring a snapshot, or after one has: it would break the book that has just been restored.
"""

import asyncio
import random
import time
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum

import structlog

from booktape.config.settings import Tuning
from booktape.live.connection import Connection
from booktape.live.pacing import Backoff, wait_for_event
from booktape.live.rest import RestClient, RestError
from booktape.live.rest_budget import Priority, Turn
from booktape.live.stamping import Stamper
from booktape.pipeline.market import MarketPipeline
from booktape.venues.kit import Request, Selection, Topic, Venue
from booktape_book.channels import BOOK, BOOK_CHANNELS, ORDERS
from booktape_book.events import Reason
from booktape_storage.journal.records import RecordKind

log = structlog.get_logger()

_REFRESH_LEAD = 0.5
"""Seconds of diffs to keep before fetching, in case the snapshot is a little behind the stream."""
_TIMELY_WITHIN, _ROUTINE_WITHIN = 60, 3600
"""Seconds that a refresh may wait for the REST budget before it counts as overdue."""


class _Need(IntEnum):
    """Why a book is to be refreshed, least urgent first."""

    ROUTINE = 0
    SILENT = 1
    NEAR_EDGE = 2


def snapshot_requests(
    venue: Venue, symbol: str, selection: Selection, channel: str = BOOK.name
) -> list[Request]:
    """The ways to fetch a book, if any, rising in weight up to the configured depth."""
    if channel == ORDERS.name:
        selection = replace(selection, channels=(channel,))
    if (full := venue.snapshot_request(symbol, selection)) is None:
        return []
    by_weight = {}
    for depth in venue.depths if venue.shallow_snapshots and channel == BOOK.name else ():
        request = venue.snapshot_request(symbol, replace(selection, depth=depth))
        if request is not None and request.weight < full.weight:
            by_weight[request.weight] = request  # Depths rise, so the deepest of each weight stays.
    return [*(by_weight[weight] for weight in sorted(by_weight)), full]


class SnapshotRequester:
    def __init__(
        self,
        market: MarketPipeline,
        topic: Topic,
        requests: Sequence[Request],
        *,
        venue: Venue,
        connection: Connection,
        rest: RestClient,
        stamper: Stamper,
        tuning: Tuning,
    ) -> None:
        self.topic, self.requests = topic, requests
        self.snapshots_asked = 0
        self.queued = False
        """The book is lost, and waits for the REST budget."""
        self.market, self._venue, self._connection = market, venue, connection
        self._rest, self._stamper, self._tuning = rest, stamper, tuning
        self._news = asyncio.Event()
        self._backoff = Backoff(0.2, 120)
        self._least_delay = 0.0
        self._generation = 0
        self._failed_in = 0
        """The generation of the connection on which the book last broke."""
        self._synced_in = 0
        """The generation of the connection on which the book was last in sync."""
        self._joins_seen = 0
        """The connection's count of joins for the topic, when the book broke or the last wait began."""
        self._need = _Need.ROUTINE
        self._refresh_due = self._next_routine_refresh()
        """When the next routine refresh is. Only a snapshot of full depth puts it off."""
        self._last_weight = self._book_weight = self._full_weight
        """Weight stands for depth: that of the latest snapshot, and of the deepest that is in the book."""
        self._reserved = 0

    @property
    def shallow(self) -> bool:
        """The book is in sync, but a deeper snapshot would show more of it."""
        return self._cut_off and self._book_weight < self._full_weight

    @property
    def subscribed(self) -> bool:
        """The book has been in sync on this connection, so the venue has accepted its topic."""
        return self._synced_in == self._connection.generation

    def set_requests(self, requests: Sequence[Request]) -> None:
        self.requests = requests
        if self._reserved:
            self._reserve(requests[0].weight if requests else 0)

    def on_synced(self) -> None:
        if not self.requests:
            self._connection.cancel_resubscription(self.topic)
        self._need, self._book_weight = _Need.ROUTINE, self._last_weight
        self._schedule_refresh()
        self._news.set()

    def on_lost(self, reason: Reason) -> None:
        # Asking again at once would only bring the same cached snapshot.
        self._least_delay = self._venue.limits.snapshot_age if reason is Reason.SNAPSHOT_TOO_OLD else 0
        self._failed_in = self._connection.generation
        self._joins_seen = self._connection.joins[self.topic]
        self._news.set()

    def on_near_edge(self) -> None:
        self._need = _Need.NEAR_EDGE
        self._news.set()

    def refresh(self) -> None:
        """The book is silent, so compare it with a new snapshot soon."""
        self._need = max(self._need, _Need.SILENT)
        self._news.set()

    def announce_refresh(self) -> None:
        """The pipeline keeps diffs from here on, to align the snapshot with."""
        channel = ORDERS.name if self.topic.channel == ORDERS.name else ""
        self._stamper.add(RecordKind.REFRESH, self._venue.id, self.topic.symbol or "", channel)

    async def run(self) -> None:
        self._reserve(self.requests[0].weight if self.requests else 0)
        try:
            await self._keep_synced()
        finally:
            self._reserve(0)

    def _reserve(self, weight: int) -> None:
        self._rest.budget.resync_weight += weight - self._reserved
        self._reserved = weight

    async def _keep_synced(self) -> None:
        while True:
            await self._connection.ready.wait()
            if self._synced:
                began = time.monotonic()
                self._generation = self._synced_in = self._connection.generation
                await self._while_synced()
                self._backoff.credit(time.monotonic() - began)
            elif self._generation != self._connection.generation:
                # A new connection subscribes by itself.
                self._generation = self._connection.generation
                await self._get_snapshot()
            elif self.market.awaits_trading(self.topic.channel):
                self._backoff.credit(1)
                await self._wait(1)
            else:
                await asyncio.sleep(max(self._backoff.next_delay(), self._least_delay))
                await self._stamper.validated()  # A snapshot may be among the records that wait.
                if not self._synced and self._same_connection:
                    await self._ask_again()
                    await self._get_snapshot()

    @property
    def _synced(self) -> bool:
        return self.market.is_synced(self.topic.channel)

    @property
    def _proved_whole(self) -> int:
        pipeline = self.market.pipeline_of(self.topic.channel)
        return 0 if pipeline is None else pipeline.proved_whole

    @property
    def _cut_off(self) -> bool:
        book = self.market.sync.book
        return self.topic.channel == BOOK.name and book is not None and book.known != (None, None)

    @property
    def _full_weight(self) -> int:
        return self.requests[-1].weight if self.requests else 0

    @property
    def _same_connection(self) -> bool:
        return self._connection.ready.is_set() and self._connection.generation == self._generation

    @property
    def _awaits_snapshot(self) -> bool:
        return not self._synced and self._same_connection and self._failed_in != self._generation

    async def _ask_again(self) -> None:
        self.snapshots_asked += 1
        if not self.requests:
            # The liveness check may have asked in the meantime.
            if self._connection.joins[self.topic] == self._joins_seen:
                self._connection.resubscribe(self.topic)
            await self._connection.flushed()
        self._failed_in = 0

    async def _get_snapshot(self) -> None:
        """Returns when the book is in sync, or when this attempt has failed."""
        self._joins_seen = self._connection.joins[self.topic]
        await self._connection.flushed()
        if self.requests and not await self._fetch_lost_book():
            return
        deadline = time.monotonic() + self._tuning.snapshot_timeout
        while self._awaits_snapshot:
            if time.monotonic() < deadline:
                await self._wait(1)
                continue
            # The snapshot may be among the records that wait. Asking again would only add to them.
            await self._stamper.validated()
            if not self._awaits_snapshot:
                return
            self._stamper.end(self._venue.id, self.topic.symbol or "", self.topic.channel, Reason.NO_SNAPSHOT)
            await self._stamper.validated()
            if not self.market.expects_diffs(self.topic.channel):
                log.warning("no snapshot came in time", market=self.market.name, channel=self.topic.channel)
                return
            deadline += self._tuning.snapshot_timeout

    async def _fetch_lost_book(self) -> bool:
        with self._rest.budget.queue(self.requests, Priority.LOST_BOOK, time.monotonic(), self._news) as turn:
            self.queued = True
            while turn.request is None:
                await self._wait(None)
            self.queued = False
            # The wait can be long, and without the diffs that follow it a snapshot is of no use.
            return self._same_connection and not self._synced and await self._fetch(turn)

    def _schedule_refresh(self) -> None:
        if self.shallow:
            self._refresh_due = min(self._refresh_due, time.monotonic())
        elif self._last_weight >= self._full_weight or not self._cut_off:
            self._refresh_due = self._next_routine_refresh()

    def _next_routine_refresh(self) -> float:
        # Spread out, so that markets that began together do not refresh together.
        return time.monotonic() + self._tuning.refresh_every * random.uniform(0.75, 1)

    async def _while_synced(self) -> None:
        while self._synced:
            remaining = self._refresh_due - time.monotonic()
            if not (self.requests or self._venue.repeats_snapshot):
                await self._wait(None)
            elif self._need is _Need.ROUTINE and remaining > 0:
                await self._wait(remaining)
            else:
                await self._refresh()
                return

    async def _refresh(self) -> None:
        """The recording goes on meanwhile; the pipeline aligns the snapshot, compares it and joins it."""
        backoff, need = Backoff(1, 120), self._need
        while self._synced:
            proved, need = self._proved_whole, max(need, self._need)
            if not self.requests:
                self._note_refresh_asked()
                self._connection.change(join=[self.topic])
            elif not await self._fetch_refresh(need):
                continue
            await self._pause(backoff.next_delay())
            await self._stamper.validated()
            if self._synced and self._proved_whole != proved:
                self._book_weight = max(self._book_weight, self._last_weight)
                self._schedule_refresh()
                return

    async def _fetch_refresh(self, need: _Need) -> bool:
        """False if the book gave up its place in the queue, because it needs a more urgent one."""
        if need is _Need.ROUTINE:
            priority, deadline = Priority.ROUTINE, self._refresh_due + _ROUTINE_WITHIN
        else:
            priority, deadline = Priority.TIMELY, time.monotonic() + _TIMELY_WITHIN
        with self._rest.budget.queue(self._refresh_choices(need), priority, deadline, self._news) as turn:
            while turn.request is None:
                if not self._synced or self._need > need:
                    return False
                await self._wait(None)
            # Only now, or the pipeline would keep diffs for the whole wait.
            self.announce_refresh()
            await self._pause(_REFRESH_LEAD + self._venue.limits.snapshot_age)
            if not self._synced:
                return False
            self._note_refresh_asked()
            await self._fetch(turn)
            return True

    def _refresh_choices(self, need: _Need) -> Sequence[Request]:
        full = self.requests[-1:]
        if need is _Need.NEAR_EDGE:
            # With the same depth again, the edge would soon be near again.
            return [request for request in self.requests if request.weight > self._book_weight] or full
        # Any depth tells a quiet book from a stalled one.
        return self.requests if need is _Need.SILENT else full

    def _note_refresh_asked(self) -> None:
        """Before the snapshot comes, since it may call for another at once."""
        self.snapshots_asked += 1
        self._need = _Need.ROUTINE

    async def _fetch(self, turn: Turn) -> bool:
        assert turn.request is not None
        try:
            url, text = await self._rest.send(turn)
        except RestError as error:
            log.warning("cannot fetch the snapshot", market=self.market.name, problem=str(error))
            return False
        self._failed_in, self._last_weight = 0, turn.request.weight
        self._stamper.add(RecordKind.HTTP, self._venue.id, url, text)
        await self._stamper.validated()
        return True

    async def _pause(self, seconds: float) -> None:
        """Ends early if the book is lost."""
        deadline = time.monotonic() + seconds
        while self._synced and (remaining := deadline - time.monotonic()) > 0:
            await self._wait(remaining)

    async def _wait(self, timeout: float | None) -> None:
        await wait_for_event(self._news, timeout)
        self._news.clear()


class Requesters(dict[tuple[str, str], SnapshotRequester]):
    """By market and channel."""

    def of(self, market: str) -> list[SnapshotRequester]:
        return [self[market, channel] for channel in BOOK_CHANNELS if (market, channel) in self]

    def derives_book(self, market: str) -> bool:
        return (market, ORDERS.name) in self and (market, BOOK.name) not in self
