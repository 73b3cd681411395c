"""A first pass over the events, for what a backtester's format must know before its first row."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape.exports.job import ExportJob, ExportPiece
from booktape.exports.market_events import MarketEvents, tell_left_out, tell_quote_counts
from booktape_book.numbers import EXACT, PRICE_SCALE, SIZE_SCALE
from booktape_book.times import MILLISECOND
from booktape_storage.reading.arrays import decimal_words, times_of, to_python

_SPEED = 15e6


@dataclass
class EventStats:
    """Of one piece. Prices and sizes are in units of their column's last digit."""

    tally: Counter[str] = field(default_factory=Counter)
    price_divisor: int = 0
    size_divisor: int = 0
    least_lags: list[int] = field(default_factory=list)
    median_lags: list[int] = field(default_factory=list)
    """From the venue's time to ours, for each batch."""
    latest_event: int = 0
    latest_undated: int = 0
    """When the last event without a venue's time arrived."""


@dataclass(frozen=True)
class InstrumentTerms:
    """A market's definition, and the steps of which every exported price and size is a multiple."""

    listed: Mapping[str, Any]
    """Its latest row of `instruments`; empty if it has none."""
    tick: Decimal
    lot: Decimal


def gather_stats(
    job: ExportJob, sources: Mapping[MarketEvents, Sequence[ExportPiece]]
) -> dict[MarketEvents, list[EventStats]]:
    work = [(partial(_stats_of, source), pieces) for source, pieces in sources.items()]
    all_stats = dict(zip(sources, job.run("reading", work, _SPEED), strict=True))
    for source, found in all_stats.items():
        tally = sum((stats.tally for stats in found), Counter[str]())
        tell_left_out(job, source.market, tally)
        tell_quote_counts(job, source, tally)
    return all_stats


def least_lag(all_stats: Iterable[EventStats]) -> int | None:
    """None if the venue gives no times."""
    return min((lag for stats in all_stats for lag in stats.least_lags), default=None)


def feed_latency_above(lag: int) -> str:
    """The flag that makes this lag positive, in whole milliseconds."""
    return f"--feed-latency {-lag // MILLISECOND + 1}ms"


def find_terms(job: ExportJob, source: MarketEvents, all_stats: Sequence[EventStats]) -> InstrumentTerms:
    """Listed steps change, and real books hold sizes that are finer than any of them."""
    rows: list[dict[str, Any]] = []
    for table in job.store.scan("instruments", source.market):
        for values in zip(*map(to_python, table.columns), strict=True):
            row = dict(zip(table.column_names, values, strict=True))
            if row["ts_recv"] <= source.start:
                rows.clear()
            if row["ts_recv"] < source.end or not rows:
                rows.append(row)
    tick = _step([s.price_divisor for s in all_stats], (row["tick_size"] for row in rows), PRICE_SCALE)
    lot = _step([s.size_divisor for s in all_stats], (row["size_step"] for row in rows), SIZE_SCALE)
    listed = rows[-1] if rows else {}
    for name, step, column in (("tick_size", tick, "tick_size"), ("lot_size", lot, "size_step")):
        note = None
        if listed.get(column) not in (None, 0, step):
            what = name.replace("_", " ")
            note = f"the {what} is {step:f}, not the listed {listed[column]:f}, so that no digit is lost."
        job.summary.tell(source.market, note, **{name: f"{step:f}"})
    return InstrumentTerms(listed, tick, lot)


def unscaled(numbers: pa.Array) -> list[int]:
    """Decimals without nulls, in units of their column's last digit."""
    low, high = decimal_words(numbers)
    return [(h << 64) + l for l, h in zip(low.tolist(), high.tolist(), strict=True)]  # noqa: E741


def _stats_of(source: MarketEvents, piece: ExportPiece) -> EventStats:
    found = EventStats()
    for events in chain(source.events(piece, found.tally), source.quotes(piece, found.tally)):
        prices, sizes = (
            [events[name] for name in events.column_names if name.endswith(kind)]
            for kind in ("price", "size")
        )
        found.price_divisor = math.gcd(found.price_divisor, *map(_divisor, prices))
        found.size_divisor = math.gcd(found.size_divisor, *map(_divisor, sizes))
        is_dated = events["ts_event"].is_valid().to_numpy()
        arrived, happened = times_of(events), events["ts_event"].drop_null().to_numpy()
        found.latest_undated = int(arrived[~is_dated].max(initial=found.latest_undated))
        found.latest_event = int(happened.max(initial=found.latest_event))
        if len(lags := arrived[is_dated] - happened):
            found.least_lags.append(int(lags.min()))
            found.median_lags.append(int(np.quantile(lags, 0.5, method="lower")))
    return found


def _divisor(column: pa.ChunkedArray) -> int:
    if not len(distinct := pc.unique(column).drop_null()):
        return 0
    low, high = decimal_words(distinct)
    return math.gcd(*unscaled(distinct)) if high.any() else int(np.gcd.reduce(low))


def _step(divisors: list[int], listed: Iterable[Decimal | None], scale: int) -> Decimal:
    steps = [int(step.scaleb(scale, EXACT)) for step in listed if step]
    # With no listing, a divisor like 5 may be chance, so only the number of decimals is taken from it.
    divisor = math.gcd(*divisors, *(steps or [10**scale]))
    if not steps:
        divisor = 10 ** (len(str(divisor)) - len(str(divisor).rstrip("0")))
    return Decimal(divisor).scaleb(-scale, EXACT).normalize(EXACT)
