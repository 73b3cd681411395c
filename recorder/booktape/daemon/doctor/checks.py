"""Turns what a trial saw into findings."""

import os
from collections import defaultdict
from collections.abc import Iterator
from math import ceil
from statistics import median
from typing import Literal

from msgspec import Struct

from booktape.config.settings import Config
from booktape.daemon.disk import measure_disk
from booktape.daemon.doctor.estimate import DailyUse
from booktape.daemon.doctor.trial import Trial
from booktape.daemon.health import disk_shortage
from booktape.daemon.status import short_list
from booktape.runtime.units import format_size
from booktape_book.channels import BOOK_CHANNELS, CHANNELS
from booktape_book.kernel import IS_COMPILED, describe_kernel
from booktape_book.markets import split_market
from booktape_storage.errors import BooktapeError
from booktape_storage.files.layout import FORMAT_FILE, check_format_file

_USUAL_LAG, _TOLERABLE_LAG = (-0.05, 0.5), (-1.0, 2.0)
_FEW_DAYS = 7
_SLOW_START = 300


class Check(Struct):
    name: str
    result: Literal["ok", "warning", "failed"]
    detail: str


def configuration(config: Config, trial: Trial) -> Check:
    if not trial.status.markets:
        return Check("config", "failed", "It is valid, but no market was found for this recorder to record.")
    return Check("config", "ok", f"Feeds: {len(config.feeds)}. Markets: {len(trial.status.markets):,}.")


def kernel() -> Check:
    return Check("kernel", "ok" if IS_COMPILED else "warning", f"booktape uses {describe_kernel()}.")


def globs(trial: Trial) -> Iterator[Check]:
    for (venue, status), symbols in trial.left_out.items():
        yield Check(
            "globs", "warning", f"Left out, because {venue} lists them as {status!r}: {short_list(symbols)}."
        )


def disk(config: Config, use: DailyUse | None) -> Check:
    root = config.root.absolute()
    folder = next(path for path in (root, *root.parents) if os.path.lexists(path))
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        return Check("disk", "failed", f"{folder} is not a folder that this user can write to.")
    try:
        if (marker := root / FORMAT_FILE).exists():
            check_format_file(marker.read_bytes(), marker)
    except BooktapeError as error:
        return Check("disk", "failed", str(error))
    space = measure_disk(folder, config.tuning.min_free)
    if shortage := disk_shortage(space):
        return Check("disk", "failed", f"In {folder}, {shortage}.")
    free = f"{format_size(space.free)} free for {root}"
    if use is None:
        return Check("disk", "ok", f"{free}.")
    days, limit = (space.free - space.min_free) / use.total_bytes, ""
    if space.free_inodes is not None and space.free_inodes / use.files < days:
        days, limit = (
            space.free_inodes / use.files,
            " Inodes run out first; longer segments make fewer files.",
        )
    return Check("disk", "warning" if days < _FEW_DAYS else "ok", f"{free}: about {days:,.1f} days.{limit}")


def disk_use(use: DailyUse) -> Check:
    return Check(
        "disk use",
        "ok",
        f"About {format_size(use.total_bytes)} per day at this pace: {format_size(use.journal_bytes)} of "
        f"journal and {format_size(use.parquet_bytes)} of Parquet, in {use.files:,} files.",
    )


def venues(trial: Trial) -> Iterator[Check]:
    for venue in trial.status.venues:
        name = venue.venue
        faults = [c.problem or "still connecting" for c in venue.connections if not c.connected]
        faults += [] if venue.connections or name in trial.polled_venues else ["nothing was subscribed to"]
        faults += ["the login failed"] if name in trial.failed_logins else []
        faults += [f"it refused a request ({trial.refusals[name]})"] if name in trial.refusals else []
        if name in trial.unresolved:
            faults.append(f"there is no listing to find the markets of {short_list(trial.unresolved[name])}")
        if faults:
            yield Check(name, "failed", "; ".join(dict.fromkeys(faults)))
        else:
            yield Check(name, "ok", f"Connections: {len(venue.connections)}.")
    yield from (Check("recorder", "warning", warning) for warning in trial.status.warnings)
    if broke := [
        f"{m.market} ({', '.join(m.gaps | m.rejected)})" for m in trial.status.markets if m.gaps or m.rejected
    ]:
        yield Check("messages", "warning", f"Some were lost or faulty: {short_list(broke)}.")


def starts(trial: Trial, refresh_every: float) -> Iterator[Check]:
    for venue, start in trial.starts.items():
        detail = f"A start takes about {_duration(start.in_sync)} to bring the books of {venue} in sync"
        if start.full_depth > start.in_sync:
            detail += f", and up to {_duration(start.full_depth)} to bring them to full depth"
        if start.refresh_round > refresh_every:
            detail += (
                f". The REST limit allows each book a refresh only every {_duration(start.refresh_round)}. "
                "Choose a smaller depth, a longer refresh_every or fewer markets"
            )
        slow = start.in_sync > _SLOW_START or start.refresh_round > refresh_every
        yield Check("start", "warning" if slow else "ok", f"{detail}.")


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{max(ceil(seconds), 1)} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"


def channels(trial: Trial) -> Iterator[Check]:
    by_channel: dict[str, dict[str, bool]] = defaultdict(dict)
    for market, deliveries in trial.deliveries().items():
        for channel, delivered in deliveries.items():
            by_channel[channel][market] = delivered
    for channel, markets in by_channel.items():
        silent = [market for market, delivered in markets.items() if not delivered]
        tally = f"Data from {len(markets) - len(silent):,} of {len(markets):,} markets."
        if not silent:
            yield Check(channel, "ok", tally)
        elif channel in BOOK_CHANNELS and trial.queued.issuperset(silent):
            queue = "The others send diffs, and wait for the venue's REST budget to allow their snapshots."
            yield Check(channel, "warning", f"{tally} {queue}")
        elif failed := [market for market in silent if (market, channel) in trial.failed_polls]:
            yield Check(channel, "failed", f"{tally} The polls of {short_list(failed)} fail.")
        elif channel in CHANNELS and not CHANNELS[channel].watched:
            yield Check(channel, "warning", f"{tally} Silence is normal here, and proves nothing.")
        else:
            hint = " If it is only quiet, try a longer --duration." if trial.heard else ""
            yield Check(channel, "failed", f"{tally} None from {short_list(silent)}.{hint}")


def clocks(trial: Trial) -> Iterator[Check]:
    """The quickest message has the least network delay in it, and so says most about the clocks."""
    for venue in trial.status.venues:
        if not venue.connections and venue.venue in trial.polled_venues:
            continue
        lags = [lag for market, lag in trial.least_lag.items() if split_market(market)[0] == venue.venue]
        if not lags:
            yield Check("clock", "warning", f"Not checked: {venue.venue} sent nothing that is dated.")
            continue
        lag = median(lags)
        when = f"{abs(lag) * 1000:,.0f} ms {'before' if lag < 0 else 'after'}"
        seen = f"Messages arrive {when} {venue.venue} dates them."
        if _USUAL_LAG[0] <= lag <= _USUAL_LAG[1]:
            yield Check("clock", "ok", seen)
        else:
            cause = "Our clock is behind" if lag < 0 else "Our clock is ahead, or the link is slow"
            tolerable = _TOLERABLE_LAG[0] <= lag <= _TOLERABLE_LAG[1]
            yield Check("clock", "warning" if tolerable else "failed", f"{seen} {cause}; check NTP.")
