"""Notices a channel that has gone silent on a connection that still looks alive, and probes it."""

import asyncio
import time
from dataclasses import dataclass

import structlog

from booktape.config.settings import Tuning
from booktape.live.connection import Connection
from booktape.live.pacing import Slices
from booktape.live.placement import Placement
from booktape.live.resources import Resources
from booktape.live.snapshots import Requesters
from booktape.pipeline.market import MarketPipeline
from booktape.venues.kit import Topic, Venue
from booktape_book.channels import BOOK, BOOK_CHANNELS, CHANNELS, ORDERS, TICKER, TRADES
from booktape_book.events import Reason

log = structlog.get_logger()

_WATCHED_CHANNELS = {name for name, channel in CHANNELS.items() if channel.watched}
_LONGEST_PATIENCE = 6 * 3600
_ENOUGH_HISTORY = 10
"""Data at this many checks shows what silence is normal for a channel."""
_SAME_MOMENT = 2.5
"""Seconds. The messages that one trade causes may be noticed at different checks."""


@dataclass
class SilenceTimer:
    """One channel of one market. Times are monotonic seconds, so a step of the clock changes nothing."""

    topic: Topic
    tuning: Tuning
    heard: float
    vouched_for: bool = False
    """Its connection has a counter and heartbeats, which show that nothing was lost on the way."""
    mark: object = None
    """Anything that changes whenever data arrives."""
    longest_silence: float = 0
    probes: int = 0
    """Since the last data."""
    _probed: float = 0
    _times_heard: int = 0
    _missed_trade: float | None = None
    """When another channel first showed a trade of which this one has shown nothing."""

    @property
    def patience(self) -> float:
        if self.topic.cadence is not None:
            base = max(self.tuning.stall_after, 5 * self.topic.cadence)
        else:
            # A channel that has come back from a long silence before is given longer.
            base = max(self.tuning.quiet_after, 4 * self.longest_silence)
        return min(
            base * 2.0 ** min(self.probes, 16), _LONGEST_PATIENCE if self.topic.cadence is None else 300
        )

    def restart(self, now: float) -> None:
        """Silence while disconnected says nothing about the channel."""
        self.heard, self.probes, self._missed_trade = now, 0, None

    def note_trade(self, at: float) -> None:
        """Another channel of the market showed a trade, which this one should show too."""
        if self._missed_trade is None and at > max(self.heard, self._probed) + _SAME_MOMENT:
            self._missed_trade = at

    def check(self, mark: object, now: float) -> bool:
        """True when it is time to probe."""
        if mark != self.mark:
            # It fades, so that one night's calm does not blind us for ever.
            self.longest_silence = max(self.longest_silence * 0.999, now - self.heard)
            self.mark, self._times_heard = mark, self._times_heard + 1
            self.restart(now)
            return False
        if now < self._probe_at:
            return False
        self.probes, self._probed, self._missed_trade = self.probes + 1, now, None
        return True

    @property
    def stalled(self) -> bool:
        """A quiet book is first probed, and keeps its trust if the venue then confirms it."""
        needed = 2 if self.topic.channel in BOOK_CHANNELS and self.topic.cadence is None else 1
        return self.probes >= needed

    @property
    def seems_dead(self) -> bool:
        """The silence is so unlike the channel that it is worth leaving it, which can lose a message."""
        if self.topic.cadence is not None or self._probed - self.heard >= _LONGEST_PATIENCE:
            return True
        return self.probes >= 2 and (self.vouched_for or self._times_heard >= _ENOUGH_HISTORY)

    @property
    def _probe_at(self) -> float:
        since = max(self.heard, self._probed)
        if not self.vouched_for or self.topic.cadence is not None:
            return since + self.patience
        # A counter cannot show that the venue has stopped serving one subscription.
        if self._missed_trade is None:
            return since + _LONGEST_PATIENCE
        return max(since + self.patience, self._missed_trade + self.tuning.stall_after)


class Liveness:
    """The silence timers of one endpoint."""

    def __init__(
        self,
        resources: Resources,
        venue: Venue,
        placement: Placement,
        requesters: Requesters,
        listing_doubted: asyncio.Event,
    ) -> None:
        self._resources, self._venue, self._placement = resources, venue, placement
        self._requesters, self._listing_doubted = requesters, listing_doubted
        self.timers: dict[tuple[str, str], SilenceTimer] = {}
        """By market and channel."""

    def watch(self, name: str, topic: Topic) -> None:
        if topic.channel in _WATCHED_CHANNELS and (name, topic.channel) not in self.timers:
            vouched_for = self._venue.numbers_connection and self._venue.heartbeat_interval is not None
            self.timers[name, topic.channel] = SilenceTimer(
                topic, self._resources.config.tuning, time.monotonic(), vouched_for
            )

    def forget(self, name: str, topic: Topic) -> None:
        if (timer := self.timers.get((name, topic.channel))) and timer.topic == topic:
            del self.timers[name, topic.channel]

    async def check(self, slices: Slices) -> None:
        async for name, channel in slices.over(list(self.timers)):
            if (timer := self.timers.get((name, channel))) is None:
                continue
            now = time.monotonic()
            connection, market = self._placement.connection_of[timer.topic], self._resources.market(name)
            symbol = timer.topic.symbol or ""
            if (
                channel == ORDERS.name
                and market.has_own_book
                and not self._placement.topics_per_channel[symbol, BOOK.name]
            ):
                # A frame was under way when we left the venue's price levels.
                self._end(symbol, BOOK.name, Reason.UNSUBSCRIBED)
            # A book that is out of sync is its snapshot requester's business.
            if (
                market.halted
                or not connection.ready.is_set()
                or (channel in BOOK_CHANNELS and not market.expects_diffs(channel))
            ):
                timer.restart(now)
                continue
            if other_timer := self.timers.get((name, TICKER.name if channel == TRADES.name else TRADES.name)):
                timer.note_trade(other_timer.heard)
            if timer.check(market.heartbeat(channel), now):
                self._probe(market, timer, connection, now)

    def _probe(self, market: MarketPipeline, timer: SilenceTimer, connection: Connection, now: float) -> None:
        symbol, channel = timer.topic.symbol, timer.topic.channel
        if timer.topic.cadence is not None or (channel in BOOK_CHANNELS and timer.stalled):
            self._listing_doubted.set()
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
                self._end(symbol, channel, Reason.STALL)
                # The channels that only this topic's frames carry have fallen silent with it.
                for other in self._venue.shared_frames.get(channel, ()):
                    if not self._placement.topics_per_channel[symbol, other] and market.is_trusted(other):
                        self._end(symbol, other, Reason.STALL)
        elif not market.is_synced(channel) or timer.stalled:
            if market.is_synced(channel):
                self._end(symbol, channel, Reason.STALL)
                # Its requester must hear of the loss first, or it would resubscribe too.
                self._resources.stamper.validate_now()
            for topic in topics:
                connection.resubscribe(topic)
            return
        else:
            requester = self._requesters[market.name, channel]
            requester.announce_refresh()
            requester.refresh()
            # Only a snapshot can confirm a quiet book, and most venues send one only to a newcomer.
            leaves |= not requester.requests and not self._venue.repeats_snapshot
        for topic in topics:
            connection.probe(topic, leaves)

    def _end(self, symbol: str | None, channel: str, reason: Reason) -> None:
        self._resources.stamper.end(self._venue.id, symbol or "", channel, reason)
