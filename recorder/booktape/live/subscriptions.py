"""Keeps an endpoint subscribed to the wanted topics, each with its silence timer and snapshot requester."""

import asyncio
from collections import Counter
from collections.abc import Container, Mapping, Sequence

from booktape.config.settings import Endpoint
from booktape.live.liveness import Liveness
from booktape.live.pacing import Slices
from booktape.live.placement import Placement
from booktape.live.refusals import Refusals
from booktape.live.resources import Resources
from booktape.live.rest import RestClient
from booktape.live.snapshots import Requesters, SnapshotRequester
from booktape.venues import get_venue
from booktape.venues.kit import ConnectionFault, Refused, Request, Topic
from booktape.venues.kit.venue import Signal
from booktape_book.channels import BOOK, BOOK_CHANNELS, CHANNELS, ORDERS
from booktape_book.events import Reason
from booktape_storage.journal.records import RecordKind


class Subscriptions:
    def __init__(self, resources: Resources, endpoint: Endpoint, rest: RestClient) -> None:
        self._resources, self._rest = resources, rest
        self._venue = venue = get_venue(endpoint.venue)
        self.requesters = Requesters()
        self._requester_tasks: dict[tuple[str, str], asyncio.Task[None]] = {}
        self.listing_doubted = asyncio.Event()
        """Set on a refusal or a stall, which may mean that a market was renamed, halted or delisted."""
        self._placement = Placement(resources, endpoint)
        self._refusals = Refusals(resources, venue.id, self.requesters, self.listing_doubted)
        self._liveness = Liveness(resources, venue, self._placement, self.requesters, self.listing_doubted)
        self.connections = self._placement.connections
        self.refusals, self.silence_timers = self._refusals.reasons, self._liveness.timers

    async def set(
        self, topics: Sequence[Topic], snapshots: Mapping[tuple[str, str], Sequence[Request]]
    ) -> None:
        """Subscribe to exactly these topics, leaving alone those that are running already.

        `snapshots` is by symbol and channel.
        """
        slices, running = await self._resources.slices(), self._placement.connection_of
        stamper = self._resources.stamper
        # One stream can serve two channels that different feeds ask for, and venues refuse it twice.
        streams = {(t.name, t.symbol, t.route): t async for t in slices.over(topics)}
        wanted = {topic: topic in running async for topic in slices.over(streams.values())}
        per_channel: Counter[tuple[str | None, str]] = Counter()
        staying = set()
        async for topic, is_running in slices.over(wanted.items()):
            per_channel[topic.symbol, topic.channel] += 1
            if is_running and not topic.audit:
                staying.add((topic.symbol, topic.channel))
        self._placement.topics_per_channel = per_channel
        async for topic in slices.over(list(running)):
            if topic not in wanted:
                self._remove(topic)
                if topic.symbol is not None and (topic.symbol, topic.channel) not in staying:
                    stamper.end(self._venue.id, topic.symbol, topic.channel, Reason.UNSUBSCRIBED)
        # Before placing any: an emptied connection is still at the URL of its old route.
        for connection in self._placement.close_empty():
            self._refusals.forget_connection(connection)
        async for symbol, channel in slices.over(snapshots):
            is_new = (symbol, BOOK.name) not in staying or (symbol, channel) not in staying
            if channel == ORDERS.name and (symbol, BOOK.name) in snapshots and is_new:
                # Otherwise levels would be derived until the venue's own come, and end in a gap.
                stamper.add_at_once(RecordKind.REFRESH, self._venue.id, symbol, BOOK.name)
        new = [topic for topic, is_running in wanted.items() if not is_running]
        await self._placement.place_all(new, slices)
        async for topic in slices.over(wanted):
            if topic.symbol is not None and not topic.audit:
                self._watch(topic, snapshots.get((topic.symbol, topic.channel), ()))
        self._placement.may_connect.set()

    async def leave(self, symbols: Container[str], slices: Slices) -> None:
        """Unsubscribe from markets that are about to leave the pipeline."""
        leaving = [topic for topic in self._placement.connection_of if topic.symbol in symbols]
        async for topic in slices.over(leaving):
            self._remove(topic)

    def renew(self, symbol: str) -> None:
        """After a halt, in which the venue may have dropped or refused the market's subscriptions."""
        name = f"{self._venue.id}:{symbol}"
        self.refusals.pop(name, None)
        for topic, connection in self._placement.connection_of.items():
            if (
                topic.symbol == symbol
                and topic.channel in CHANNELS
                and not self._resources.market(name).is_trusted(topic.channel)
            ):
                connection.resubscribe(topic)

    def on_signal(self, origin: str, signal: Signal) -> None:
        for connection in self.connections:
            if connection.name != origin:
                continue
            connection.on_signal(signal)
            if isinstance(signal, ConnectionFault):
                connection.drop(f"every market on it needs to start again ({signal.reason})")
            elif isinstance(signal, Refused) and not (signal.login or signal.retry):
                self._refusals.on_refusal(connection, signal.text)

    async def check_liveness(self) -> None:
        slices = await self._resources.slices()
        await self._refusals.review(slices)
        self._refusals.ask_singly()
        # A market that has left the listing since we read it would end every new connection.
        if self._venue.needs_listing and any(connection.problem for connection in self.connections):
            self.listing_doubted.set()
        await self._liveness.check(slices)

    def _watch(self, topic: Topic, requests: Sequence[Request]) -> None:
        name = f"{self._venue.id}:{topic.symbol}"
        resources, market = self._resources, self._resources.market(name)
        self._liveness.watch(name, topic)
        if topic.channel not in BOOK_CHANNELS:
            return
        if (key := (name, topic.channel)) not in self.requesters:
            self.requesters[key] = SnapshotRequester(
                market,
                topic,
                requests,
                venue=self._venue,
                connection=self._placement.connection_of[topic],
                rest=self._rest,
                stamper=resources.stamper,
                tuning=resources.config.tuning,
            )
            self._requester_tasks[key] = resources.spawn(self.requesters[key].run())
        self.requesters[key].set_requests(requests)

    def _remove(self, topic: Topic) -> None:
        self._placement.remove(topic)
        name = f"{self._venue.id}:{topic.symbol}"
        self.refusals.pop(name, None)
        self._liveness.forget(name, topic)
        if (key := (name, topic.channel)) in self.requesters and self.requesters[key].topic == topic:
            del self.requesters[key]
            self._refusals.forget_requester(*key)
            self._requester_tasks.pop(key).cancel()
