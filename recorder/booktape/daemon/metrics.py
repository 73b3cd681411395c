"""A status, as Prometheus metrics."""

from collections.abc import Iterable, Iterator
from typing import Any

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CollectorRegistry, CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from booktape.daemon.status import MarketStatus, Status, VenueStatus

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def render(status: Status) -> bytes:
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    ProcessCollector(registry=registry)
    return generate_latest(registry)


class _StatusCollector(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        yield from _of_recorder(self._status)
        yield from _of_venues(self._status.venues)
        yield from _of_markets(self._status.markets)


def _family(name: str, about: str, labels: str, rows: Iterable[tuple[Any, ...]]) -> Metric:
    """A row is the labels' values, then the number. One whose number is None is left out."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"booktape_{name}", about, labels=labels.split())
    for *values, number in rows:
        if number is not None:
            family.add_metric(values, number)
    return family


def _of_recorder(status: Status) -> Iterator[Metric]:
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
        yield _family(name, about, "", [(number,)])


def _of_venues(venues: list[VenueStatus]) -> Iterator[Metric]:
    connections = [(venue.venue, connection) for venue in venues for connection in venue.connections]
    yield _family(
        "ban_seconds", "Until REST may be used again.", "venue", ((v.venue, v.banned_for) for v in venues)
    )
    yield _family(
        "stray_frames_total",
        "Faulty frames of no known market.",
        "venue reason",
        ((venue.venue, *item) for venue in venues for item in venue.rejected.items()),
    )
    yield _family(
        "connection_up",
        "1 while connected.",
        "venue connection",
        ((venue, c.name, c.connected) for venue, c in connections),
    )
    yield _family(
        "connects_total",
        "Times connected; a handover does not count.",
        "venue connection",
        ((venue, c.name, c.connects) for venue, c in connections),
    )
    yield _family(
        "late_seconds",
        "The most by which a frame may have been stamped late in the last minute.",
        "venue connection",
        ((venue, c.name, c.late_by) for venue, c in connections),
    )
    yield _family(
        "late_frames_total",
        "Frames that were stamped late.",
        "venue connection",
        ((venue, c.name, c.late_frames) for venue, c in connections),
    )


def _of_markets(markets: list[MarketStatus]) -> Iterator[Metric]:
    books = [market for market in markets if market.in_sync is not None]
    channels = [(market.market, *item) for market in markets for item in market.channels.items()]
    for name, about, of, field in (
        ("feed_lag_seconds", "From the venue's time to ours, for the latest message.", markets, "lag"),
        ("market_halted", "1 while the venue has halted the market.", markets, "halted"),
        ("book_in_sync", "1 while the book is trusted.", books, "in_sync"),
        ("book_partial", "1 while a best price is outside the known range.", books, "partial"),
        ("resnapshots_total", "Snapshots asked for after the first, refreshes too.", books, "resnapshots"),
    ):
        yield _family(name, about, "market", ((market.market, getattr(market, field)) for market in of))
    yield _family(
        "gaps_total",
        "Times that the book lost its sync.",
        "market reason",
        ((market.market, *item) for market in books for item in market.gaps.items()),
    )
    yield _family(
        "rejected_frames_total",
        "Faulty frames, kept in the messages table.",
        "market reason",
        ((market.market, *item) for market in markets for item in market.rejected.items()),
    )
    yield _family(
        "last_message_age_seconds",
        "Since the channel's last proved message.",
        "market channel",
        ((market, name, channel.age) for market, name, channel in channels),
    )
    yield _family(
        "channel_stalled",
        "1 while the channel has been silent for too long.",
        "market channel",
        ((market, name, channel.stalled) for market, name, channel in channels),
    )
