"""Spreads an endpoint's topics over as few connections as the venue's limits allow."""

import asyncio
from collections import Counter
from collections.abc import Sequence
from itertools import groupby, islice

from booktape.config.settings import Endpoint
from booktape.live.connection import Connection
from booktape.live.pacing import Slices
from booktape.live.resources import Resources
from booktape.venues import get_venue
from booktape.venues.kit import Topic
from booktape_book.channels import BOOK_CHANNELS

_Shape = tuple[str, int, int]
"""A group's route, and its numbers of topics and of books."""


class Placement:
    def __init__(self, resources: Resources, endpoint: Endpoint) -> None:
        self._resources, self._endpoint = resources, endpoint
        self._venue = get_venue(endpoint.venue)
        self.connections: dict[Connection, asyncio.Task[None]] = {}
        self.connection_of: dict[Topic, Connection] = {}
        self.topics_per_channel: Counter[tuple[str | None, str]] = Counter()
        """How many topics are wanted, by symbol and channel."""
        self.may_connect = asyncio.Event()
        """`place_all` clears it, and new connections wait until it is set."""

    def remove(self, topic: Topic) -> None:
        self.connection_of.pop(topic).change(leave=[topic])

    def close_empty(self) -> list[Connection]:
        empty = [connection for connection in self.connections if not connection.topics]
        for connection in empty:
            self.connections.pop(connection).cancel()
        return empty

    async def place_all(self, topics: list[Topic], slices: Slices) -> None:
        self.may_connect.clear()
        passed_over: Counter[_Shape] = Counter()
        # A market's topics stay together, so that its book and its cross-check arrive in order.
        async for _, of_market in slices.over(groupby(topics, lambda topic: topic.symbol)):
            by_route = sorted(of_market, key=lambda topic: topic.route)
            for _, group in groupby(by_route, lambda topic: topic.route):
                self._place(list(group), passed_over)

    async def _run(self, connection: Connection) -> None:
        """Some venues take the topics in the URL, so a connection opens only when it has them all."""
        await self.may_connect.wait()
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
        self.connection_of.update(dict.fromkeys(group, connection))

    def _has_room(self, connection: Connection, group: list[Topic]) -> bool:
        limits, together = self._venue.limits, [*connection.topics, *group]
        return (
            together[0].route == group[0].route
            and len(together) <= limits.topics_per_connection
            and _count_books(together) <= limits.books_per_connection
        )

    def _last_data(self, topic: Topic) -> int | None:
        market = self._resources.pipeline.market(f"{self._venue.id}:{topic.symbol}")
        # Where several topics feed a channel, its data says nothing of any one of them.
        if market is None or self.topics_per_channel[topic.symbol, topic.channel] != 1:
            return None
        trust = market.channels.get(topic.channel)
        return trust.end if trust is not None and trust.is_open else None


def _count_books(topics: Sequence[Topic]) -> int:
    return sum(topic.channel in BOOK_CHANNELS and not topic.audit for topic in topics)
