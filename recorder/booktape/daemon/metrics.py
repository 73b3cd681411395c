"""A status, as Prometheus metrics."""

from collections.abc import Iterable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.utils import floatToGoString

from booktape.daemon.status import MarketStatus, Status, VenueStatus

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def lines(status: Status) -> Iterator[str]:
    """One at a time, so that the caller can pause: thousands of markets make tens of thousands."""
    yield from _of_recorder(status)
    yield from _of_venues(status.venues)
    yield from _of_markets(status.markets)
    ProcessCollector(registry=(process := CollectorRegistry()))
    yield generate_latest(process).decode()


def _family(name: str, about: str, labels: str, rows: Iterable[tuple[Any, ...]]) -> Iterator[str]:
    """A row is the labels' values, then the number. One whose number is None is left out."""
    yield f"# HELP booktape_{name} {about}\n"
    yield f"# TYPE booktape_{name} {'counter' if name.endswith('_total') else 'gauge'}\n"
    pairs = ",".join(sorted(f'{label}="{{{place}}}"' for place, label in enumerate(labels.split())))
    series = f"booktape_{name}{{{{{pairs}}}}}" if pairs else f"booktape_{name}"
    for *values, number in rows:
        if number is not None:
            yield f"{series.format(*map(_escape, values))} {floatToGoString(number)}\n"  # type: ignore[no-untyped-call]


def _escape(label_value: str) -> str:
    return label_value.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")


def _of_recorder(status: Status) -> Iterator[str]:
    journal, disk, builds = status.journal, status.disk, status.builds
    for name, about, number in (
        ("healthy", "1 if /healthz answers 200.", status.healthy),
        ("start_time_seconds", "When the recorder started.", status.started),
        ("reload_refused", "1 if the last reload was refused.", status.reload_refused),
        ("frames_total", "Frames and other records taken in.", journal.frames),
        ("lost_frames_total", "Frames dropped because the disk did not keep up.", journal.lost_frames),
        ("queue_bytes", "Frames waiting for the disk.", journal.queued_bytes),
        ("queue_limit_bytes", "The queue's size beyond which frames are dropped.", journal.max_queue),
        ("journal_failing", "1 while the disk refuses writes.", journal.error is not None),
        ("disk_free_bytes", "Free space in the data folder.", disk.free),
        ("disk_min_free_bytes", "The configured min_free.", disk.min_free),
        ("disk_free_inodes", "Files that can still be made.", disk.free_inodes),
        ("build_backlog", "Finished segments that have no Parquet yet.", builds.backlog),
        ("build_failures_total", "Builds that failed.", builds.failures),
    ):
        yield from _family(name, about, "", [(number,)])


def _of_venues(venues: list[VenueStatus]) -> Iterator[str]:
    connections = [(venue.venue, connection) for venue in venues for connection in venue.connections]
    yield from _family(
        "ban_seconds", "Until REST may be used again.", "venue", ((v.venue, v.banned_for) for v in venues)
    )
    yield from _family(
        "stray_frames_total",
        "Faulty frames of no known market.",
        "venue reason",
        ((venue.venue, *item) for venue in venues for item in venue.rejected.items()),
    )
    yield from _family(
        "connection_up",
        "1 while connected.",
        "venue connection",
        ((venue, c.name, c.connected) for venue, c in connections),
    )
    yield from _family(
        "connects_total",
        "Times connected; a handover does not count.",
        "venue connection",
        ((venue, c.name, c.connects) for venue, c in connections),
    )
    yield from _family(
        "late_seconds",
        "The most by which a frame may have been stamped late in the last minute.",
        "venue connection",
        ((venue, c.name, c.late_by) for venue, c in connections),
    )
    yield from _family(
        "late_frames_total",
        "Frames that were stamped late.",
        "venue connection",
        ((venue, c.name, c.late_frames) for venue, c in connections),
    )


def _of_markets(markets: list[MarketStatus]) -> Iterator[str]:
    books = [market for market in markets if market.in_sync is not None]
    for name, about, of, field in (
        ("feed_lag_seconds", "From the venue's time to ours, for the latest message.", markets, "lag"),
        ("market_halted", "1 while the venue has halted the market.", markets, "halted"),
        ("book_in_sync", "1 while the book is trusted.", books, "in_sync"),
        ("book_partial", "1 while a best price is outside the known range.", books, "partial"),
        ("resnapshots_total", "Snapshots asked for after the first, refreshes too.", books, "resnapshots"),
    ):
        yield from _family(name, about, "market", ((market.market, getattr(market, field)) for market in of))
    yield from _family(
        "gaps_total",
        "Times that the book lost its sync.",
        "market reason",
        ((market.market, *item) for market in books for item in market.gaps.items()),
    )
    yield from _family(
        "rejected_frames_total",
        "Faulty frames, kept in the messages table.",
        "market reason",
        ((market.market, *item) for market in markets for item in market.rejected.items()),
    )
    yield from _family(
        "last_message_age_seconds",
        "Since the channel's last proved message.",
        "market channel",
        ((m.market, name, channel.age) for m in markets for name, channel in m.channels.items()),
    )
    yield from _family(
        "channel_stalled",
        "1 while the channel has been silent for too long.",
        "market channel",
        ((m.market, name, channel.stalled) for m in markets for name, channel in m.channels.items()),
    )
