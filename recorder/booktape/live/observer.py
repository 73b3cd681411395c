"""Hears what the pipeline finds: logs it, counts it, and tells whoever must act."""

import time
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass

import structlog

from booktape.live.collector import Collector
from booktape.live.snapshots import SnapshotRequester
from booktape.pipeline import Observer
from booktape.venues.kit.venue import Signal
from booktape_book.channels import BOOK, CANDLES, ORDERS, TRADES
from booktape_book.events import Reason
from booktape_book.times import SECOND

log = structlog.get_logger()

_PLANNED = (Reason.SHUTDOWN, Reason.UNSUBSCRIBED, Reason.DELISTED, Reason.HALTED)
_REPEAT_WARNINGS_AFTER = 30
_NOTABLY_LATER = SECOND // 20
_REMEMBER_LATENESS = 60
"""Seconds, so that whoever looks once a minute sees a short stall too."""


@dataclass(slots=True)
class LateFrames:
    """How many a connection has had, and the worst of late."""

    frames: int = 0
    seconds: float = 0
    forget_at: float = 0
    notable: int = 0
    notable_until: int = 0
    """Until that stamp, only a frame that is later than `notable` replaces the worst."""


class LiveObserver(Observer):
    def __init__(self, collectors: Iterable[Collector]) -> None:
        """`collectors` is a live view."""
        self._collectors = collectors
        self.gaps: Counter[tuple[str, str]] = Counter()
        """By market and reason."""
        self.rejections: Counter[tuple[str, str]] = Counter()
        self.late: defaultdict[str, LateFrames] = defaultdict(LateFrames)
        """By connection."""
        self.resumed: set[str] = set()
        """The markets that have had a gap since a backfill last took them."""
        self._warned: dict[tuple[str, str], float] = {}

    def book_synced(self, market: str) -> None:
        log.info("book in sync", market=market)
        for requester in self._requesters(market):
            requester.on_synced()

    def orders_synced(self, market: str) -> None:
        log.info("orders in sync", market=market)
        for requester in self._requesters(market, ORDERS.name):
            requester.on_synced()

    def channel_resumed(self, market: str, channel: str) -> None:
        if channel in (TRADES.name, CANDLES.name):
            self.resumed.add(market)

    def book_lost(self, market: str, reason: Reason, detail: str, was_synced: bool) -> None:
        # Derived levels are lost with their orders, which is one gap.
        if not any(collector.subscriptions.requesters.derives_book(market) for collector in self._collectors):
            self._on_lost(market, BOOK.name, reason, detail, was_synced)

    def orders_lost(self, market: str, reason: Reason, detail: str, was_synced: bool) -> None:
        self._on_lost(market, ORDERS.name, reason, detail, was_synced)

    def _on_lost(self, market: str, channel: str, reason: Reason, detail: str, was_synced: bool) -> None:
        if reason not in _PLANNED:
            self.gaps[market, reason.value] += was_synced
            if was_synced or (reason is not Reason.DISCONNECT and self._may_warn(market, reason.value)):
                details = {"detail": detail} if detail else {}
                log.warning(f"{channel} invalid", market=market, reason=reason.value, **details)
        for requester in self._requesters(market, channel):
            requester.on_lost(reason)

    def book_near_edge(self, market: str) -> None:
        for requester in self._requesters(market):
            requester.on_near_edge()

    def rejected(self, market: str, reason: str, detail: str) -> None:
        self.rejections[market, reason] += 1
        if self._may_warn(market, f"frame {reason}"):
            count = self.rejections[market, reason]
            log.warning("frame kept in messages", market=market, reason=reason, detail=detail, so_far=count)

    def stamped_late(self, origin: str, ts: int, late_by: int) -> None:
        late = self.late[origin]
        late.frames += 1
        # In a growing backlog every frame is the worst so far, just when there is no time to spare.
        if late_by > late.notable or ts >= late.notable_until:
            late.seconds, late.forget_at = late_by / SECOND, time.monotonic() + _REMEMBER_LATENESS
            late.notable, late.notable_until = late_by + _NOTABLY_LATER, ts + _REMEMBER_LATENESS * SECOND
            if self._may_warn(origin, "late"):
                log.warning("frames are stamped late", connection=origin, seconds=round(late.seconds, 1))

    def late_by(self, connection: str) -> float:
        """The most seconds by which a frame was late in the last minute."""
        late = self.late[connection]
        return late.seconds if time.monotonic() < late.forget_at else 0

    def keep_only(self, names: Container[str]) -> None:
        """Forget what was counted of all other markets and connections."""
        for counts in (self.gaps, self.rejections, self._warned):
            for key in [key for key in counts if key[0] not in names]:
                del counts[key]
        for connection in [connection for connection in self.late if connection not in names]:
            del self.late[connection]

    def signal(self, origin: str, signal: Signal) -> None:
        for collector in self._collectors:
            collector.subscriptions.on_signal(origin, signal)

    def _requesters(self, market: str, channel: str = BOOK.name) -> Iterator[SnapshotRequester]:
        return (
            c.subscriptions.requesters[market, channel]
            for c in self._collectors
            if (market, channel) in c.subscriptions.requesters
        )

    def _may_warn(self, market: str, about: str) -> bool:
        """A flood of bad frames must not become a flood of log lines."""
        now = time.monotonic()
        if now < self._warned.get((market, about), 0):
            return False
        self._warned[market, about] = now + _REPEAT_WARNINGS_AFTER
        return True
