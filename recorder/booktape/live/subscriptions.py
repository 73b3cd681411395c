"""Spreads an endpoint's topics over connections, and keeps each of them delivering."""

import asyncio
import time
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from itertools import groupby, islice

import structlog

from booktape.config.settings import Endpoint
from booktape.live.connection import Connection
from booktape.live.liveness import SilenceTimer
from booktape.live.outbox import names
from booktape.live.pacing import Slices
from booktape.live.resources import Resources
from booktape.live.rest import RestClient
from booktape.live.snapshots import SnapshotRequester
from booktape.pipeline.market import MarketPipeline
from booktape.venues import get_venue
from booktape.venues.kit import ConnectionFault, Refused, Request, Topic
from booktape.venues.kit.venue import Signal
from booktape_book.channels import BOOK, BOOK_CHANNELS, CHANNELS, ORDERS, TICKER, TRADES
from booktape_book.events import Reason
from booktape_storage.journal.records import RecordKind

log = structlog.get_logger()

_WATCHED_CHANNELS = {name for name, channel in CHANNELS.items() if channel.watched}
_ASKS_BEFORE_DOUBT = 2
_Shape = tuple[str, int, int]
"""A group's route, and its numbers of topics and of books."""


class Subscriptions:
    def __init__(self, resources: Resources, endpoint: Endpoint, rest: RestClient) -> None:
        self._resources, self._endpoint, self._rest = resources, endpoint, rest
        self._venue = get_venue(endpoint.venue)
        self.connections: dict[Connection, asyncio.Task[None]] = {}
        self.requesters: dict[tuple[str, str], SnapshotRequester] = {}
        """By market and channel."""
        self.silence_timers: dict[tuple[str, str], SilenceTimer] = {}
        """By market and channel."""
        self.refusals: dict[str, str] = {}
        """By market: why the venue does not deliver it. An entry goes when data comes."""
        self.listing_doubted = asyncio.Event()
        """Set on a refusal or a stall, which may mean that a market was renamed, halted or delisted."""
        self._asked_when_synced: dict[tuple[str, str], int] = {}
        self._singly: dict[Connection, tuple[int, list[str]]] = {}
        """The generation in which a refusal named no market, and the symbols yet to ask again."""
        self._homes: dict[Topic, Connection] = {}
        self._topics_per_channel: Counter[tuple[str | None, str]] = Counter()
        self._requester_tasks: dict[tuple[str, str], asyncio.Task[None]] = {}
        self._all_placed = asyncio.Event()

    async def set(
        self, topics: Sequence[Topic], snapshots: Mapping[tuple[str, str], Sequence[Request]]
    ) -> None:
        """Subscribe to exactly these topics, leaving alone those that are running already.

        `snapshots` is by symbol and channel.
        """
        slices = await self._resources.slices()
        # One stream can serve two channels that different feeds ask for, and venues refuse it twice.
        streams = {(t.name, t.symbol, t.route): t async for t in slices.over(topics)}
        wanted = {topic: topic in self._homes async for topic in slices.over(streams.values())}
        per_channel: Counter[tuple[str | None, str]] = Counter()
        staying = set()
        async for topic, is_running in slices.over(wanted.items()):
            per_channel[topic.symbol, topic.channel] += 1
            if is_running and not topic.audit:
                staying.add((topic.symbol, topic.channel))
        self._topics_per_channel = per_channel
        async for topic in slices.over(list(self._homes)):
            if topic not in wanted:
                self._remove(topic)
                if topic.symbol is not None and (topic.symbol, topic.channel) not in staying:
                    self._end(topic, Reason.UNSUBSCRIBED)
        # Before placing any: an emptied connection is still at the URL of its old route.
        for connection in [connection for connection in self.connections if not connection.topics]:
            self.connections.pop(connection).cancel()
            self._singly.pop(connection, None)
        async for symbol, channel in slices.over(snapshots):
            is_new = (symbol, BOOK.name) not in staying or (symbol, channel) not in staying
            if channel == ORDERS.name and (symbol, BOOK.name) in snapshots and is_new:
                # Or levels would be derived until the venue's own come, and end in a gap.
                self._resources.stamper.add_at_once(RecordKind.REFRESH, self._venue.id, symbol, BOOK.name)
        await self._place_all([topic for topic, is_running in wanted.items() if not is_running], slices)
        async for topic in slices.over(wanted):
            if topic.symbol is not None and not topic.audit:
                self._watch(topic, snapshots.get((topic.symbol, topic.channel), ()))
        self._all_placed.set()

    async def leave(self, symbols: Container[str], slices: Slices) -> None:
        """Unsubscribe from markets that are about to leave the pipeline."""
        async for topic in slices.over([topic for topic in self._homes if topic.symbol in symbols]):
            self._remove(topic)

    def requesters_of(self, name: str) -> list[SnapshotRequester]:
        return [self.requesters[name, each] for each in BOOK_CHANNELS if (name, each) in self.requesters]

    def derives_book(self, name: str) -> bool:
        return (name, ORDERS.name) in self.requesters and (name, BOOK.name) not in self.requesters

    def renew(self, symbol: str) -> None:
        """After a halt, in which the venue may have dropped or refused the market's subscriptions."""
        name = f"{self._venue.id}:{symbol}"
        self.refusals.pop(name, None)
        for topic, connection in self._homes.items():
            if (
                topic.symbol == symbol
                and topic.channel in CHANNELS
                and not self._market(name).is_trusted(topic.channel)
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
                self._on_refusal(connection, signal.text)

    async def check_liveness(self) -> None:
        slices = await self._resources.slices()
        await self._review_refusals(slices)
        self._ask_singly()
        # A market that has left the listing since we read it would end every new connection.
        if self._venue.needs_listing and any(connection.problem for connection in self.connections):
            self.listing_doubted.set()
        async for name, channel in slices.over(list(self.silence_timers)):
            if (timer := self.silence_timers.get((name, channel))) is None:
                continue
            now = time.monotonic()
            connection, market = self._homes[timer.topic], self._market(name)
            symbol = timer.topic.symbol or ""
            if (
                channel == ORDERS.name
                and market.has_own_book
                and not self._topics_per_channel[symbol, BOOK.name]
            ):
                # A frame was under way when we left the venue's price levels.
                self._resources.stamper.end(self._venue.id, symbol, BOOK.name, Reason.UNSUBSCRIBED)
            # A book that is out of sync is its snapshot requester's business.
            if (
                market.halted
                or not connection.ready.is_set()
                or (channel in BOOK_CHANNELS and not market.expects_diffs(channel))
            ):
                timer.restart(now)
                continue
            if witness := self.silence_timers.get(
                (name, TICKER.name if channel == TRADES.name else TRADES.name)
            ):
                timer.note_trade(witness.heard)
            if timer.check(market.heartbeat(channel), now):
                self._probe(market, timer, connection, now)

    def _on_refusal(self, connection: Connection, text: str) -> None:
        self.listing_doubted.set()
        symbols = list(dict.fromkeys(topic.symbol for topic in connection.topics if topic.symbol))
        named = [symbol for symbol in symbols if names(text, symbol)]
        for symbol in named:
            self._note_refusal(f"{self._venue.id}:{symbol}", text)
        if not named and len(symbols) > 1 and self._singly.get(connection, (0,))[0] != connection.generation:
            self._singly[connection] = connection.generation, symbols

    def _ask_singly(self) -> None:
        """One bad symbol may have failed a whole request, so each market asks for what it lacks alone."""
        for connection, (_, symbols) in self._singly.items():
            if symbols:
                symbol = symbols.pop(0)
                topics = [topic for topic in connection.topics if topic.symbol == symbol]
                name = f"{self._venue.id}:{symbol}"
                delivered = _open_channels(self._market(name)) if topics else set()
                # A book that came and then broke was not refused, and its requester is restoring it.
                delivered.update(each.topic.channel for each in self.requesters_of(name) if each.subscribed)
                connection.change(join=[topic for topic in topics if topic.channel not in delivered])

    def _note_refusal(self, name: str, why: str) -> None:
        if name not in self.refusals and not self._market(name).halted:
            self.refusals[name] = why
            self.listing_doubted.set()
            log.error("the venue does not deliver this market", market=name, problem=why)

    async def _review_refusals(self, slices: Slices) -> None:
        async for name, channel in slices.over(list(self.requesters)):
            if (requester := self.requesters.get((name, channel))) is None:
                continue
            if (market := self._market(name)).expects_diffs(channel) or market.halted:
                self._asked_when_synced[name, channel] = requester.snapshots_asked
            elif (
                requester.snapshots_asked - self._asked_when_synced.get((name, channel), 0)
                >= _ASKS_BEFORE_DOUBT
            ):
                # Some venues accept any symbol, and then say nothing.
                self._note_refusal(name, "no usable snapshot comes")
        async for name in slices.over(list(self.refusals)):
            if name not in self.refusals:
                continue
            open_channels = _open_channels(self._market(name))
            books = {requester.topic.channel for requester in self.requesters_of(name)}
            if (open_channels and open_channels >= books) or self._market(name).halted:
                del self.refusals[name]

    def _market(self, name: str) -> MarketPipeline:
        market = self._resources.pipeline.market(name)
        assert market is not None
        return market

    def _last_data(self, topic: Topic) -> int | None:
        market = self._resources.pipeline.market(f"{self._venue.id}:{topic.symbol}")
        # Where several topics feed a channel, its data says nothing of any one of them.
        if market is None or self._topics_per_channel[topic.symbol, topic.channel] != 1:
            return None
        trust = market.channels.get(topic.channel)
        return trust.end if trust is not None and trust.is_open else None

    def _probe(self, market: MarketPipeline, timer: SilenceTimer, connection: Connection, now: float) -> None:
        symbol, channel = timer.topic.symbol, timer.topic.channel
        if timer.topic.cadence is not None or (channel in BOOK_CHANNELS and timer.stalled):
            self.listing_doubted.set()
        report = log.warning if timer.stalled else log.info
        report(
            "no data; resubscribing", market=market.name, channel=channel, silent_for=round(now - timer.heard)
        )
        topics = [topic for topic in connection.topics if (topic.symbol, topic.channel) == (symbol, channel)]
        leaves = timer.seems_dead or not self._venue.repeats_subscription
        if channel not in BOOK_CHANNELS:
            # Where the messages are numbered, the next one will show whether the silence hid any.
            trust = market.channels.get(channel)
            if trust is not None and trust.is_open and not trust.reveals_loss:
                self._end(timer.topic, Reason.STALL)
                # The channels that only this topic's frames carry have fallen silent with it.
                for other in self._venue.shared_frames.get(channel, ()):
                    if not self._topics_per_channel[symbol, other] and market.is_trusted(other):
                        self._resources.stamper.end(self._venue.id, symbol or "", other, Reason.STALL)
        elif not market.is_synced(channel) or timer.stalled:
            if market.is_synced(channel):
                self._end(timer.topic, Reason.STALL)
                # Its requester must hear of the loss first, or it would resubscribe too.
                self._resources.stamper.validate_now()
            for topic in topics:
                connection.resubscribe(topic)
            return
        else:
            requester = self.requesters[market.name, channel]
            requester.announce_refresh()
            requester.refresh()
            # Only a snapshot can confirm a quiet book, and most venues send one only to a newcomer.
            leaves |= not requester.requests and not self._venue.repeats_snapshot
        for topic in topics:
            connection.probe(topic, leaves)

    async def _place_all(self, topics: list[Topic], slices: Slices) -> None:
        self._all_placed.clear()
        passed_over: Counter[_Shape] = Counter()
        # A market's topics stay together, so that its book and its cross-check arrive in order.
        async for _, of_market in slices.over(groupby(topics, lambda topic: topic.symbol)):
            by_route = sorted(of_market, key=lambda topic: topic.route)
            for _, group in groupby(by_route, lambda topic: topic.route):
                self._place(list(group), passed_over)

    async def _run(self, connection: Connection) -> None:
        """Some venues take the topics in the URL, so a connection opens only when it has them all."""
        await self._all_placed.wait()
        await connection.run()

    def _place(self, group: list[Topic], passed_over: Counter[_Shape]) -> None:
        """`passed_over` counts the first connections that are known to have no room for such a group."""
        shape = group[0].route, len(group), _count_books(group)
        for connection in islice(self.connections, passed_over[shape], None):
            if self._has_room(connection, group):
                break
            passed_over[shape] += 1
        else:
            connection = Connection(self._resources, self._endpoint, self._last_data)
            self.connections[connection] = self._resources.spawn(self._run(connection))
        connection.change(join=group)
        self._homes.update(dict.fromkeys(group, connection))

    def _has_room(self, connection: Connection, group: list[Topic]) -> bool:
        limits, together = self._venue.limits, [*connection.topics, *group]
        return (
            together[0].route == group[0].route
            and len(together) <= limits.topics_per_connection
            and _count_books(together) <= limits.books_per_connection
        )

    def _watch(self, topic: Topic, requests: Sequence[Request]) -> None:
        name = f"{self._venue.id}:{topic.symbol}"
        resources, market = self._resources, self._market(name)
        if topic.channel in _WATCHED_CHANNELS and (name, topic.channel) not in self.silence_timers:
            vouched_for = self._venue.numbers_connection and self._venue.heartbeat_interval is not None
            self.silence_timers[name, topic.channel] = SilenceTimer(
                topic, resources.config.tuning, time.monotonic(), vouched_for
            )
        if topic.channel not in BOOK_CHANNELS:
            return
        if (key := (name, topic.channel)) not in self.requesters:
            self.requesters[key] = SnapshotRequester(
                market,
                topic,
                requests,
                venue=self._venue,
                connection=self._homes[topic],
                rest=self._rest,
                stamper=resources.stamper,
                tuning=resources.config.tuning,
            )
            self._requester_tasks[key] = resources.spawn(self.requesters[key].run())
        self.requesters[key].set_requests(requests)

    def _remove(self, topic: Topic) -> None:
        self._homes.pop(topic).change(leave=[topic])
        name = f"{self._venue.id}:{topic.symbol}"
        self.refusals.pop(name, None)
        if (timer := self.silence_timers.get((name, topic.channel))) and timer.topic == topic:
            del self.silence_timers[name, topic.channel]
        if (key := (name, topic.channel)) in self.requesters and self.requesters[key].topic == topic:
            del self.requesters[key]
            self._asked_when_synced.pop(key, None)
            self._requester_tasks.pop(key).cancel()

    def _end(self, topic: Topic, reason: Reason) -> None:
        self._resources.stamper.end(self._venue.id, topic.symbol or "", topic.channel, reason)


def _count_books(topics: Sequence[Topic]) -> int:
    return sum(topic.channel in BOOK_CHANNELS and not topic.audit for topic in topics)


def _open_channels(market: MarketPipeline) -> set[str]:
    return {channel for channel, trust in market.channels.items() if trust.is_open}
