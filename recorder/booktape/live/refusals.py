"""Finds the markets that a venue does not deliver, whether it refuses them or says nothing."""

import asyncio

import structlog

from booktape.live.connection import Connection
from booktape.live.outbox import mentions
from booktape.live.pacing import Slices
from booktape.live.resources import Resources
from booktape.live.snapshots import Requesters
from booktape.pipeline.market import MarketPipeline

log = structlog.get_logger()

_ASKS_BEFORE_DOUBT = 2


class Refusals:
    def __init__(
        self, resources: Resources, venue_id: str, requesters: Requesters, listing_doubted: asyncio.Event
    ) -> None:
        self._market, self._venue_id = resources.market, venue_id
        self._requesters, self._listing_doubted = requesters, listing_doubted
        self.reasons: dict[str, str] = {}
        """By market: why the venue does not deliver it. An entry goes when data comes."""
        self._asked_when_synced: dict[tuple[str, str], int] = {}
        self._singly: dict[Connection, tuple[int, list[str]]] = {}
        """The generation in which a refusal named no market, and the symbols yet to ask again."""

    def forget_connection(self, connection: Connection) -> None:
        self._singly.pop(connection, None)

    def forget_requester(self, name: str, channel: str) -> None:
        self._asked_when_synced.pop((name, channel), None)

    def on_refusal(self, connection: Connection, text: str) -> None:
        self._listing_doubted.set()
        symbols = list(dict.fromkeys(topic.symbol for topic in connection.topics if topic.symbol))
        named = [symbol for symbol in symbols if mentions(text, symbol)]
        for symbol in named:
            self._note(f"{self._venue_id}:{symbol}", text)
        if not named and len(symbols) > 1 and self._singly.get(connection, (0,))[0] != connection.generation:
            self._singly[connection] = connection.generation, symbols

    async def review(self, slices: Slices) -> None:
        async for name, channel in slices.over(list(self._requesters)):
            if (requester := self._requesters.get((name, channel))) is None:
                continue
            if (market := self._market(name)).expects_diffs(channel) or market.halted:
                self._asked_when_synced[name, channel] = requester.snapshots_asked
            elif (
                requester.snapshots_asked - self._asked_when_synced.get((name, channel), 0)
                >= _ASKS_BEFORE_DOUBT
            ):
                # Some venues accept any symbol, and then say nothing.
                self._note(name, "no usable snapshot comes")
        async for name in slices.over(list(self.reasons)):
            if name not in self.reasons:
                continue
            open_channels = _open_channels(self._market(name))
            books = {requester.topic.channel for requester in self._requesters.of(name)}
            if (open_channels and open_channels >= books) or self._market(name).halted:
                del self.reasons[name]

    def ask_singly(self) -> None:
        """One bad symbol may have failed a whole request, so each market asks for what it lacks alone."""
        for connection, (_, symbols) in self._singly.items():
            if symbols:
                symbol = symbols.pop(0)
                topics = [topic for topic in connection.topics if topic.symbol == symbol]
                name = f"{self._venue_id}:{symbol}"
                delivered = _open_channels(self._market(name)) if topics else set()
                # A book that came and then broke was not refused, and its requester is restoring it.
                delivered.update(each.topic.channel for each in self._requesters.of(name) if each.subscribed)
                connection.change(join=[topic for topic in topics if topic.channel not in delivered])

    def _note(self, name: str, why: str) -> None:
        if name not in self.reasons and not self._market(name).halted:
            self.reasons[name] = why
            self._listing_doubted.set()
            log.error("the venue does not deliver this market", market=name, problem=why)


def _open_channels(market: MarketPipeline) -> set[str]:
    return {channel for channel, trust in market.channels.items() if trust.is_open}
