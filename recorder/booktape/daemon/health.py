"""What counts as unhealthy, and what only deserves a warning."""

from collections.abc import Iterator
from math import ceil

from booktape.daemon.status import DiskStatus, MarketStatus, Status, short_list
from booktape.live.recorder import Recorder
from booktape.runtime.units import format_size
from booktape_book.channels import BOOK_CHANNELS

RESYNC_GRACE = 5
"""Seconds. With hundreds of books one is often resyncing, and that is the recorder doing its job."""
_SLOW_WRITE = 10
_FEW_INODES = 20_000


def disk_shortage(disk: DiskStatus) -> str | None:
    if disk.free < disk.min_free:
        return f"disk space is low: {format_size(disk.free)} free, min_free is {format_size(disk.min_free)}"
    if disk.free_inodes is not None and disk.free_inodes < _FEW_INODES:
        return f"disk space is low: there are inodes for only {disk.free_inodes:,} more files"
    return None


def problems(status: Status, recorder: Recorder) -> Iterator[str]:
    journal = status.journal
    if recorder.resources.stopping.is_set():
        yield "the recorder is stopping"
    if journal.dropping:
        yield "frames are being lost, because the disk is not keeping up"
    if journal.error:
        yield f"the journal cannot be written: {journal.error}"
    if journal.blocked_for > _SLOW_WRITE:
        yield f"the disk has not answered for {journal.blocked_for:.0f} s"
    if shortage := disk_shortage(status.disk):
        yield shortage
    if status.builds.failing:
        yield "builds are failing; the journal is safe, and the log has the cause"
    if not recorder.collectors:
        yield "the recorder is starting"
    for collector in recorder.collectors.values():
        if globs := collector.plan.unresolved:
            patterns = short_list(globs)
            yield f"{collector.venue.id} is waiting for its listing, to find the markets of {patterns}"
        elif not collector.started or (collector.listing_problem and not collector.plan.markets):
            yield f"{collector.venue.id} is waiting for its listing"
    down: dict[str, list[str]] = {}
    for venue in status.venues:
        for connection in venue.connections:
            if not connection.connected:
                down.setdefault(connection.problem or "connecting", []).append(connection.name)
    for problem, names in down.items():
        yield f"not connected: {short_list(names)} ({problem})"
    opened = {market for collector in recorder.collectors.values() for market in collector.just_opened()}
    if lost := [m.market for m in status.markets if _stays_out_of_sync(m) and m.market not in opened]:
        yield f"book out of sync: {short_list(lost)}"
    if stalled := _silent(recorder, promised=True):
        yield f"stalled: {short_list(stalled)}"


def warnings(status: Status, recorder: Recorder) -> Iterator[str]:
    if recorder.reload_problem:
        yield f"the last reload was refused, and the old config stays: {recorder.reload_problem}"
    for venue in status.venues:
        if venue.banned_for:
            yield f"{venue.venue} has banned our REST requests for another {ceil(venue.banned_for)} s"
    for venue_id, budget in {c.venue.id: c.rest.budget for c in recorder.collectors.values()}.items():
        if not budget.banned_for and (overdue := budget.overdue()):
            yield (
                f"{overdue:,} requests are overdue, because the REST limit of {venue_id} is used up; "
                "choose a smaller depth, a longer refresh_every or fewer markets"
            )
    yield from _beyond_address_limits(recorder)
    for collector in recorder.collectors.values():
        if collector.listing_problem:
            yield f"cannot fetch the listing of {collector.venue.id}: {collector.listing_problem}"
        if collector.plan.delisted:
            yield f"no longer listed by {collector.venue.id}: {short_list(collector.plan.delisted)}"
        if halted := [f"{symbol} ({status})" for symbol, status in collector.halted.items()]:
            yield f"halted by {collector.venue.id}: {short_list(halted)}"
        if refusals := collector.subscriptions.refusals:
            refused = [f"{market} ({why[:100]})" for market, why in refusals.items()]
            yield f"not delivered: {short_list(refused)}"
        failing = collector.polls.failing().items()
        if polls := {" ".join(what): why for what, why in failing if what[0] not in collector.halted}:
            yield f"cannot poll {collector.venue.id} for {short_list(list(polls))}: {min(polls.values())}"
    if quiet := _silent(recorder, promised=False):
        yield f"silent, though perhaps only quiet: {short_list(quiet)}"
    if partial := [market.market for market in status.markets if market.partial]:
        yield f"book partial: {short_list(partial)}"
    if status.journal.lost_frames:
        yield f"{status.journal.lost_frames:,} frames were lost since the start, for want of a disk"
    if late := {c.name: c.late_by for venue in status.venues for c in venue.connections if c.late_by}:
        worst, names = max(late.values()), short_list(list(late))
        yield f"frames were stamped up to {worst:.1f} s late in the last minute: {names}"
    if recorder.resources.stamper.behind:
        yield "the clock stepped back, and stamps run slow until it catches up"


def _beyond_address_limits(recorder: Recorder) -> Iterator[str]:
    """Only a warning, since a glob can outgrow a limit at any time, and what fits is still recorded."""
    collectors = recorder.collectors.values()
    for venue_id, limits in {c.venue.id: c.venue.limits for c in collectors}.items():
        held = [each for c in collectors if c.venue.id == venue_id for each in c.subscriptions.connections]
        for what, needed, allowed in (
            ("connections", len(held), limits.connections_per_address),
            ("subscriptions", sum(len(each.topics) for each in held), limits.topics_per_address),
        ):
            if allowed is not None and needed > allowed:
                yield (
                    f"the config needs {needed:,} {what}, but {venue_id} allows an address {allowed:,}; "
                    "choose fewer markets or channels"
                )


def _stays_out_of_sync(market: MarketStatus) -> bool:
    if market.in_sync is not False:
        return False
    books = (market.channels[name] for name in BOOK_CHANNELS if name in market.channels)
    ages = [book.age for book in books if not book.trusted]
    return not market.gaps or any(age is None or age > RESYNC_GRACE for age in ages)


def _silent(recorder: Recorder, promised: bool) -> list[str]:
    """Silence is certainly a fault only where the venue has promised regular messages."""
    return [
        f"{collector.venue.id}:{timer.topic.symbol} {timer.topic.channel}"
        for collector in recorder.collectors.values()
        for timer in collector.subscriptions.silence_timers.values()
        if timer.probes and timer.stalled and (timer.topic.cadence is not None) == promised
    ]
