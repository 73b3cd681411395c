"""Runs the real recorder for a few seconds, and notes what arrives."""

import asyncio
import time
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from booktape.config.settings import Config
from booktape.daemon.disk import measure_disk
from booktape.daemon.doctor.start import StartTimes, forecast_start
from booktape.daemon.inspection import inspect_recorder
from booktape.daemon.status import Status
from booktape.live.collector import Collector
from booktape.live.recorder import Recorder
from booktape.live.rest_budget import ban_file
from booktape.pipeline import Pipeline
from booktape.runtime.logs import redact
from booktape_book.channels import BOOK_CHANNELS
from booktape_book.markets import split_market
from booktape_book.times import DAY
from booktape_storage.files import durable
from booktape_storage.files.layout import prepare_root
from booktape_storage.files.locks import MarketLocks
from booktape_storage.journal.blocks import encode_state
from booktape_storage.journal.records import StateRecord

_LOOK_EVERY = 0.2
_LONGEST_OVERTIME = 60


class StateSize(NamedTuple):
    plain: int
    compressed: int


@dataclass
class Trial:
    root: Path
    status: Status
    """The last before the recorder stopped."""
    heard: set[tuple[str, str]] = field(default_factory=set)
    """Markets and channels."""
    least_lag: dict[str, float] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)
    """By venue."""
    failed_logins: set[str] = field(default_factory=set)
    unresolved: dict[str, list[str]] = field(default_factory=dict)
    """By venue: globs that had no listing to choose from."""
    left_out: dict[tuple[str, str], list[str]] = field(default_factory=dict)
    """By venue and status: the symbols that globs match but do not take."""
    queued: set[str] = field(default_factory=set)
    """Markets whose diffs arrive, but whose turn for a snapshot has not come."""
    unpolled: set[tuple[str, str]] = field(default_factory=set)
    """Markets and channels whose first poll has not had its turn."""
    polled_venues: set[str] = field(default_factory=set)
    failed_polls: set[tuple[str, str]] = field(default_factory=set)
    """Markets and channels."""
    last_synced: dict[str, float] = field(default_factory=dict)
    """By venue: the seconds from the start until the latest book first came in sync."""
    starts: dict[str, StartTimes] = field(default_factory=dict)
    """By venue."""
    steady_from: int = 0
    """When the first data, and the last book's snapshot, had come."""
    ended: int = 0
    states: list[StateSize] = field(default_factory=list)
    """With the books, and without."""

    def deliveries(self) -> dict[str, dict[str, bool]]:
        return {
            market.market: {
                channel: (market.market, channel) in self.heard
                for channel in market.channels
                if (market.market, channel) not in self.unpolled
            }
            for market in self.status.markets
            if not market.halted
        }

    def note(self, status: Status) -> bool:
        """True if a channel has delivered for the first time."""
        self.status = status
        trusted = {(m.market, name) for m in status.markets for name, c in m.channels.items() if c.trusted}
        new = trusted - self.heard
        if not self.heard or any(channel in BOOK_CHANNELS for _, channel in new):
            self.steady_from = time.time_ns()
        self.heard |= new
        for name, channel in new:
            if channel in BOOK_CHANNELS:
                self.last_synced[split_market(name)[0]] = status.time - status.started
        # A polled figure may be seconds old, and so says nothing of the clocks.
        streaming = {venue.venue for venue in status.venues if venue.connections}
        for market in status.markets:
            if market.lag is not None and split_market(market.market)[0] in streaming:
                self.least_lag[market.market] = min(market.lag, self.least_lag.get(market.market, market.lag))
        return bool(new)


async def run_trial(config: Config, root: Path, duration: float) -> Trial:
    prepare_root(root)
    # A ban on the real recorder binds us too.
    for venue in {feed.endpoint.venue for feed in config.feeds}:
        with suppress(OSError):
            durable.write_file(ban_file(root, venue), ban_file(config.root, venue).read_bytes())
    with closing(MarketLocks(root)) as locks:
        recorder = Recorder(
            replace(config, root=root, segment_length=DAY, backfill=False), "doctor", locks, time.time_ns
        )
        watching = asyncio.create_task(_watch(recorder, duration))
        watching.add_done_callback(lambda _: recorder.resources.stopping.set())
        await recorder.run()
    return await watching


async def _watch(recorder: Recorder, duration: float) -> Trial:
    root, started = recorder.resources.config.root, time.time()
    disk = measure_disk(root, 0)
    trial = Trial(root, await inspect_recorder(recorder, disk, started))
    while not (recorder.collectors and all(c.started for c in recorder.collectors.values())):
        await asyncio.sleep(_LOOK_EVERY / 4)
    end = time.monotonic() + duration
    latest_end = end + _LONGEST_OVERTIME
    shallow: set[str] = set()
    while time.monotonic() < latest_end and (time.monotonic() < end or _awaits_first_poll(recorder)):
        await asyncio.sleep(_LOOK_EVERY)
        were_shallow, shallow = shallow, _shallow_books(recorder)
        if were_shallow - shallow:
            # A deep snapshot is part of the start, and must not count as steady traffic.
            trial.steady_from, end = time.time_ns(), max(end, time.monotonic() + duration / 2)
        # Subscribing to many markets is paced, so we stay for as long as more of them keep starting.
        if trial.note(await inspect_recorder(recorder, disk, started)):
            end = max(end, time.monotonic() + duration / 2)
    trial.ended = time.time_ns()
    for with_books in (True, False):
        state = StateRecord(trial.ended, with_books)
        for line in recorder.resources.pipeline.state_lines(with_books):
            state.add(line)
        trial.states.append(StateSize(state.size, len(encode_state(state))))
    for endpoint, collector in recorder.collectors.items():
        trial.queued |= _queued_for_snapshot(collector, recorder.resources.pipeline, trial)
        polls = collector.polls
        trial.unpolled |= {(f"{endpoint.venue}:{symbol}", channel) for symbol, channel in polls.untried()}
        trial.failed_polls |= {(f"{endpoint.venue}:{symbol}", channel) for symbol, channel in polls.failing()}
        if polls:
            trial.polled_venues.add(endpoint.venue)
        if globs := collector.plan.unresolved:
            trial.unresolved.setdefault(endpoint.venue, []).extend(globs)
        for status, symbols in collector.plan.left_out_by_status().items():
            trial.left_out.setdefault((endpoint.venue, status), []).extend(symbols)
        for session in filter(None, (c.session for c in collector.subscriptions.connections)):
            if session.last_refusal and not any(s in session.last_refusal for s in collector.halted):
                trial.refusals[endpoint.venue] = redact(session.last_refusal)
            if session.login_failed:
                trial.failed_logins.add(endpoint.venue)
    for venue in dict.fromkeys(endpoint.venue for endpoint in recorder.collectors):
        collectors = [c for c in recorder.collectors.values() if c.venue.id == venue]
        if books := [r.requests for c in collectors for r in c.subscriptions.requesters.values()]:
            connections = sum(len(c.subscriptions.connections) for c in collectors)
            seen = trial.last_synced.get(venue, 0)
            trial.starts[venue] = forecast_start(collectors[0].rest.budget, books, connections, seen)
    return trial


def _awaits_first_poll(recorder: Recorder) -> bool:
    """Books come first, so at a large start no poll may have had its turn."""
    every = (
        collector.polls for collector in recorder.collectors.values() if not collector.rest.budget.banned_for
    )
    return any(polls and len(polls.untried()) >= len(polls) for polls in every)


def _shallow_books(recorder: Recorder) -> set[str]:
    requesters = (collector.subscriptions.requesters for collector in recorder.collectors.values())
    return {each.market.name for of_venue in requesters for each in of_venue.values() if each.shallow}


def _queued_for_snapshot(collector: Collector, pipeline: Pipeline, trial: Trial) -> set[str]:
    requesters = collector.subscriptions.requesters
    waiting = requesters.keys() - trial.heard
    if waiting == set(requesters):
        return set()
    return {
        name
        for name, channel in waiting
        if requesters[name, channel].queued
        and (market := pipeline.market(name))
        and channel in market.channels
        and market.channels[channel].origin
    }
