"""Gets a market a new snapshot whenever its book needs one.

A resubscription misses the diffs between leaving and joining. So none is sent while another subscription may
still bring a snapshot, or after one has: it would break the book that has just been restored.
"""

import asyncio
import random
import time

import structlog

from booktape.config.settings import Tuning
from booktape.live.connection import Connection
from booktape.live.pacing import Backoff, wait_for_event
from booktape.live.rest import RestClient, RestError
from booktape.live.stamping import Stamper
from booktape.pipeline.market import MarketPipeline
from booktape.venues.kit import Request, Topic, Venue
from booktape_book.channels import BOOK
from booktape_book.events import Reason
from booktape_storage.journal.records import RecordKind

log = structlog.get_logger()

_REFRESH_LEAD = 0.5
"""Seconds of diffs to keep before fetching, in case the snapshot is a little behind the stream."""


class SnapshotRequester:
    def __init__(
        self,
        market: MarketPipeline,
        topic: Topic,
        request: Request | None,
        *,
        venue: Venue,
        connection: Connection,
        rest: RestClient,
        stamper: Stamper,
        tuning: Tuning,
    ) -> None:
        self.topic, self.request = topic, request
        self.snapshots_asked = 0
        self._market, self._venue, self._connection = market, venue, connection
        self._rest, self._stamper, self._tuning = rest, stamper, tuning
        self._news = asyncio.Event()
        self._backoff, self._refresh_backoff = Backoff(0.2, 120), Backoff(1, 120)
        self._least_delay = 0.0
        self._generation = 0
        self._failed_in = 0
        """The generation of the connection on which the book last broke."""
        self._synced_in = 0
        """The generation of the connection on which the book was last in sync."""
        self._joins_seen = 0
        """The connection's count of joins for the topic, when the book broke or the last wait began."""
        self._wants_refresh = False

    @property
    def subscribed(self) -> bool:
        """The book has been in sync on this connection, so the venue has accepted its topic."""
        return self._synced_in == self._connection.generation

    def on_synced(self) -> None:
        if self.request is None:
            self._connection.cancel_resubscription(self.topic)
        self._wants_refresh = False
        self._news.set()

    def on_lost(self, reason: Reason) -> None:
        # Asking again at once would only bring the same cached snapshot.
        self._least_delay = self._venue.limits.snapshot_age if reason is Reason.SNAPSHOT_TOO_OLD else 0
        self._failed_in = self._connection.generation
        self._joins_seen = self._connection.joins[self.topic]
        self._news.set()

    def refresh(self) -> None:
        self._wants_refresh = True
        self._news.set()

    async def run(self) -> None:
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
            elif self._market.awaits_trading:
                self._backoff.credit(1)
                await self._wait(1)
            else:
                await asyncio.sleep(max(self._backoff.next_delay(), self._least_delay))
                if not self._synced and self._same_connection:
                    await self._ask_again()
                    await self._get_snapshot()

    @property
    def _synced(self) -> bool:
        return self._market.sync.book is not None

    @property
    def _same_connection(self) -> bool:
        return self._connection.ready.is_set() and self._connection.generation == self._generation

    async def _ask_again(self) -> None:
        self.snapshots_asked += 1
        if self.request is None:
            # The liveness check may have asked in the meantime.
            if self._connection.joins[self.topic] == self._joins_seen:
                self._connection.resubscribe(self.topic)
            await self._connection.flushed()
        self._failed_in = 0

    async def _get_snapshot(self) -> None:
        """Returns when the book is in sync, or when this attempt has failed."""
        self._joins_seen = self._connection.joins[self.topic]
        await self._connection.flushed()
        if self.request is not None and not await self._fetch(self.request):
            return
        deadline = time.monotonic() + self._tuning.snapshot_timeout
        while not self._synced and self._same_connection and self._failed_in != self._generation:
            if time.monotonic() >= deadline:
                self._stamper.end(self._venue.id, self.topic.symbol or "", BOOK.name, Reason.NO_SNAPSHOT)
                if not self._market.sync.holds_snapshot:
                    log.warning("no snapshot came in time", market=self._market.name)
                    return
                deadline += self._tuning.snapshot_timeout
            await self._wait(1)

    async def _while_synced(self) -> None:
        # Spread out, so that markets that began together do not refresh together.
        due = time.monotonic() + self._tuning.refresh_every * random.uniform(0.75, 1)
        refreshes = self.request is not None or self._venue.repeats_snapshot
        while self._synced and not (refreshes and (self._wants_refresh or time.monotonic() >= due)):
            await self._wait(due - time.monotonic() if refreshes else None)
        if self._synced:
            await self._refresh(self.request)

    async def _refresh(self, request: Request | None) -> None:
        """The recording goes on meanwhile; the pipeline aligns the snapshot, compares it and swaps it in."""
        began = time.monotonic()
        proved = self._market.proved_whole
        while self._synced and self._market.proved_whole == proved:
            if request is not None:
                self._stamper.add(RecordKind.REFRESH, self._venue.id, self.topic.symbol or "", "")
                await asyncio.sleep(_REFRESH_LEAD + self._venue.limits.snapshot_age)
            self.snapshots_asked += 1
            # Cleared before the fetch, since the new snapshot may call for another at once.
            self._wants_refresh = False
            if request is None:
                self._connection.change(join=[self.topic])
            else:
                await self._fetch(request)
            deadline = time.monotonic() + self._refresh_backoff.next_delay()
            while self._synced and (remaining := deadline - time.monotonic()) > 0:
                await self._wait(remaining)
        if time.monotonic() - began < 60:
            self._refresh_backoff.credit(1)

    async def _fetch(self, request: Request) -> bool:
        try:
            url, text = await self._rest.get(request)
        except RestError as error:
            log.warning("cannot fetch the snapshot", market=self._market.name, problem=str(error))
            return False
        self._failed_in = 0
        self._stamper.add(RecordKind.HTTP, self._venue.id, url, text)
        return True

    async def _wait(self, timeout: float | None) -> None:
        await wait_for_event(self._news, timeout)
        self._news.clear()
