"""Reads a running recorder's own state, so that watching it costs nothing per frame."""

import os
import time
from collections import defaultdict
from collections.abc import Mapping

from booktape.daemon import health
from booktape.daemon.status import (
    BuildStatus,
    ChannelStatus,
    ConnectionStatus,
    DiskStatus,
    JournalStatus,
    MarketStatus,
    Status,
    VenueStatus,
)
from booktape.live.collector import Collector
from booktape.live.pacing import Slices, pause_for_sockets
from booktape.live.recorder import Recorder
from booktape.runtime.logs import redact
from booktape_book.channels import BOOK, BOOK_CHANNELS
from booktape_book.markets import NO_SYMBOL
from booktape_book.times import SECOND

_Counts = defaultdict[str, dict[str, int]]


async def inspect_recorder(recorder: Recorder, disk: DiskStatus, started: float) -> Status:
    slices, observer, markets = Slices(), recorder.observer, []
    gaps, rejected = await _by_market(observer.gaps, slices), await _by_market(observer.rejections, slices)
    for collector in list(recorder.collectors.values()):
        async for symbol in slices.over(list(collector.plan.markets)):
            if symbol in collector.plan.markets:
                markets.append(_market(recorder, collector, symbol, gaps, rejected))
    await pause_for_sockets()  # Problems and warnings are a slice each.
    appender, writer, builds = recorder.appender, recorder.writer, recorder.builds
    error = writer.error
    status = Status(
        recorder=recorder.name,
        pid=os.getpid(),
        time=time.time(),
        started=started,
        healthy=False,
        problems=[],
        warnings=[],
        reload_refused=recorder.reload_problem is not None,
        journal=JournalStatus(
            frames=appender.records,
            lost_frames=appender.lost_records,
            queued_bytes=writer.queued_bytes,
            max_queue=recorder.resources.config.tuning.max_queue,
            dropping=appender.dropping,
            blocked_for=round(writer.blocked_for, 3),
            error=None if error is None else redact(str(error)),
        ),
        disk=disk,
        builds=BuildStatus(builds.backlog, builds.failures, builds.failing),
        venues=_venues(recorder, rejected),
        markets=markets,
    )
    status.problems = list(map(redact, health.problems(status, recorder)))
    await pause_for_sockets()
    status.warnings = list(map(redact, health.warnings(status, recorder)))
    status.healthy = not status.problems
    await pause_for_sockets()
    return status


def _market(
    recorder: Recorder, collector: Collector, symbol: str, gaps: _Counts, rejected: _Counts
) -> MarketStatus:
    name, now = f"{collector.venue.id}:{symbol}", recorder.resources.stamper.wall()
    market, subscriptions = recorder.resources.market(name), collector.subscriptions
    channels, venue = {}, collector.venue
    for channel in collector.plan.stored_channels(symbol):
        is_market_data = channel in BOOK_CHANNELS or channel not in venue.private_channels
        if is_market_data and venue.has_channel(symbol, channel):
            trust, timer = market.channels.get(channel), subscriptions.silence_timers.get((name, channel))
            channels[channel] = ChannelStatus(
                trusted=trust is not None and trust.is_open,
                age=_seconds(max(now - trust.end, 0)) if trust is not None and trust.end else None,
                stalled=timer is not None and timer.stalled and not market.halted,
            )
    requesters, book = subscriptions.requesters.of(name), market.sync.book
    paused = bool(market.halted) and not market.is_trusted(BOOK.name)
    in_sync = all(market.is_synced(each.topic.channel) for each in requesters)
    return MarketStatus(
        market=name,
        in_sync=in_sync if requesters and not paused else None,
        partial=book is not None and book.partial and not paused,
        lag=None if market.lag is None else _seconds(market.lag),
        resnapshots=sum(each.snapshots_asked for each in requesters),
        gaps=gaps[name],
        rejected=rejected[name],
        channels=channels,
        halted=bool(market.halted),
    )


def _venues(recorder: Recorder, rejected: _Counts) -> list[VenueStatus]:
    venues: dict[str, VenueStatus] = {}
    for collector in recorder.collectors.values():
        name, banned_for = collector.venue.id, round(collector.rest.budget.banned_for, 3)
        venue = venues.setdefault(name, VenueStatus(name, banned_for, rejected[f"{name}:{NO_SYMBOL}"], []))
        venue.connections += (
            ConnectionStatus(
                c.name,
                c.ready.is_set(),
                c.generation,
                len(c.topics),
                c.problem and redact(c.problem),
                late_by=round(recorder.observer.late_by(c.name), 3),
                late_frames=recorder.observer.late[c.name].frames,
            )
            for c in collector.subscriptions.connections
        )
    return list(venues.values())


async def _by_market(counts: Mapping[tuple[str, str], int], slices: Slices) -> _Counts:
    grouped: _Counts = defaultdict(dict)
    async for market, reason in slices.over(list(counts)):
        if count := counts[market, reason]:
            grouped[market][reason] = count
    return grouped


def _seconds(nanoseconds: int) -> float:
    return nanoseconds // 1000 * 1000 / SECOND
