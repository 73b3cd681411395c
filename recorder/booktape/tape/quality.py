"""Each market's coverage, gaps and latency by day, for `Tape.quality` and `booktape quality`."""

from collections.abc import Callable, Sequence

import pyarrow as pa
from msgspec import Struct

from booktape.tape.history.holes import Filling, Hole, filling_of, trade_holes
from booktape.tape.latency import Latency, latency, venue_lengths
from booktape.tape.market_summary import recorded_until
from booktape_book.channels import BOOK, TRADES
from booktape_book.ranges import TimeRange
from booktape_book.times import MILLISECOND, SECOND, format_time
from booktape_storage.reading.backfilled import stored_batches
from booktape_storage.reading.coverage import Coverage, RecordedChannel, recorded_channels, worst_first
from booktape_storage.reading.store import Store
from booktape_storage.reading.venue_times import with_skew
from booktape_storage.schemas import FLAG, INTEGER, STATISTIC, TEXT, TIME

_RANGE = {"start": TIME, "end": TIME, "seconds": STATISTIC}
_GAP = {**_RANGE, "venue_seconds": STATISTIC, "reason": TEXT, "missing_trades": INTEGER}
_HOLE = {**_RANGE, "missing_trades": INTEGER, "state": TEXT, "proved_by_ids": FLAG, "reason": TEXT}
_LATENCIES = ("median", "p99", "max")
_SCHEMA = pa.schema(
    {
        **dict.fromkeys(("market", "channel", "date"), TEXT),
        "start": TIME,
        "end": TIME,
        "recorded": FLAG,
        "coverage": STATISTIC,
        "usable": STATISTIC,
        **{
            f"{name}_seconds": STATISTIC
            for name in ("trusted", "usable", "partial", "late", "clock_suspect", "halted")
        },
        "seconds_by_checks": pa.map_(TEXT, STATISTIC),
        "gaps": pa.list_(pa.struct(_GAP)),
        "halts": pa.list_(pa.struct(_RANGE)),
        "latency_ms": pa.struct(dict.fromkeys(_LATENCIES, STATISTIC)),
        "trade_holes": pa.list_(pa.struct(_HOLE)),
    }
)


class MarketDay(Struct, frozen=True):
    coverage: Coverage
    is_recorded: bool
    latency: Latency | None
    venue_lengths: dict[int, int]
    """Each gap's length by the venue's clock, by its start."""
    holes: Sequence[tuple[Hole, Filling]] = ()
    """In the trades, between two parts of the recording."""


def measure_days(
    store: Store,
    markets: Sequence[str],
    channel: str | None,
    start: int,
    end: int,
    *,
    named: bool,
    advance: Callable[[float], None] = lambda markets: None,
) -> list[MarketDay]:
    """Worst first. `advance` is told of each further part of a market that is done."""
    days, until = [], recorded_until(store, markets)
    for channels in recorded_channels(store, markets, channel, start, end, named=named, until=until):
        coverages = [(recorded, day) for recorded in channels for day in recorded.days()]
        for recorded, day in coverages:
            days.append(_measure_day(store, recorded, day))
            advance(1 / len(coverages))
        advance(0 if coverages else 1)
    return sorted(days, key=lambda day: worst_first(day.coverage))


def _measure_day(store: Store, recorded: RecordedChannel, day: Coverage) -> MarketDay:
    is_recorded = recorded.is_recorded(day)
    delay = latency(store, day.market, day.table, day.start, day.end) if is_recorded else None
    holes = _holes(store, day) if is_recorded else []
    return MarketDay(day, is_recorded, delay, venue_lengths(store, recorded.timeline, day), holes)


def _holes(store: Store, day: Coverage) -> list[tuple[Hole, Filling]]:
    """Beside the book they are listed only where there is a backfill, since finding them takes time."""
    near = TimeRange(with_skew(day).start, day.end)
    has_backfill = day.channel == BOOK.name and stored_batches(store, day.market, TRADES.table, near)
    if not (has_backfill or day.channel == TRADES.name):
        return []
    holes = (hole for hole in trade_holes(store, day.market, day) if hole.before and hole.after)
    return [(hole, filling_of(store, day.market, hole)) for hole in holes if hole.gap.overlaps(day)]


def quality_table(days: Sequence[MarketDay]) -> pa.Table:
    return pa.Table.from_pylist([day_fields(day, int) for day in days], _SCHEMA)


def day_fields(measured: MarketDay, time_as: Callable[[int], object] = format_time) -> dict[str, object]:
    day, delay, at_venue = measured.coverage, measured.latency, measured.venue_lengths
    return {
        "market": day.market,
        "channel": day.channel,
        "date": day.date,
        "start": time_as(day.start),
        "end": time_as(day.end),
        "recorded": measured.is_recorded,
        "coverage": day.fraction,
        "usable": day.usable_fraction,
        "trusted_seconds": day.trusted / SECOND,
        "usable_seconds": day.usable / SECOND,
        "partial_seconds": day.partial / SECOND,
        "late_seconds": day.late / SECOND,
        "clock_suspect_seconds": day.late / SECOND,
        "halted_seconds": day.halted / SECOND,
        "seconds_by_checks": {names: time / SECOND for names, time in day.checks.items()},
        "gaps": [
            {
                **_range_fields(gap, time_as),
                "venue_seconds": None if gap.start not in at_venue else at_venue[gap.start] / SECOND,
                "reason": gap.reason,
                "missing_trades": gap.missing_trades,
            }
            for gap in day.gaps
        ],
        "halts": [_range_fields(halt, time_as) for halt in day.halts],
        "latency_ms": delay and {name: getattr(delay, name) / MILLISECOND for name in _LATENCIES},
        "trade_holes": [
            {
                **_range_fields(hole, time_as),
                "missing_trades": hole.gap.missing_trades,
                "state": filling.state,
                "proved_by_ids": filling.is_proved,
                "reason": filling.reason,
            }
            for hole, filling in measured.holes
        ],
    }


def _range_fields(part: TimeRange, time_as: Callable[[int], object]) -> dict[str, object]:
    return {"start": time_as(part.start), "end": time_as(part.end), "seconds": part.length / SECOND}
