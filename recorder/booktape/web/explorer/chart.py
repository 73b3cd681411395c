"""One market's charts over a range, reduced to the columns and bands that the page has room for."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np
from msgspec import structs

from booktape.web.charts import heatmap
from booktape.web.charts.axes import TimeAxis, ValueAxis
from booktape.web.charts.chart_data import ChartData, ColumnQuantiles, read_chart_data
from booktape.web.charts.marks import Mark, marks_of, measure_trades
from booktape.web.charts.summaries import SummaryCache
from booktape.web.explorer.gaps import explain, gaps_of, is_outside_recording
from booktape.web.explorer.overview import recording_end
from booktape_book.channels import TRADES
from booktape_book.ranges import TimeRange, intersection
from booktape_book.times import END_OF_TIME, format_time
from booktape_storage.reading.coverage import Coverage, main_channels, measure
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import NOT_BUILT, Timeline, UntrustedRange, read_timeline


def chart_json(
    store: Store,
    market: str,
    axis: TimeAxis,
    prices: ValueAxis | None,
    most_bands: int,
    cache: SummaryCache,
    seconds: float,
) -> dict[str, object]:
    """It reads row groups for about `seconds`. While some are `unread`, asking again gives more detail."""
    channel = main_channels(store, market)[0]
    timeline = read_timeline(store, market, channel, axis.start, axis.end)
    coverage = measure(market, channel, timeline, axis)
    data = read_chart_data(store.listed_once(), timeline, coverage, axis, _for_at_most(seconds), cache)
    outside = intersection(_outside_recording(store, market, timeline, axis.end), axis)
    marks, has_trades = _marks_json(coverage, outside, axis), bool(store.dates(TRADES.table, market))
    if channel == TRADES.name:
        trade_marks = marks
    else:
        trade_marks = _trade_marks_json(store, coverage, outside, axis, has_trades)
    untrusted = [*coverage.gaps, *coverage.halts]
    return {
        "market": market,
        "channel": channel,
        "start": format_time(axis.start),
        "step": axis.step,
        "columns": axis.columns,
        "has_trusted": coverage.trusted > 0,
        "has_trades": has_trades,
        "unread": data.unread,
        "sampled": sorted(data.sampled),
        "marks": marks,
        "trade_marks": trade_marks,
        **_heatmap_json(data, prices, most_bands),
        **{
            name: _series_json(getattr(data, name), [*untrusted, *coverage.partials])
            for name in ("bid", "ask", "spread")
        },
        "latency": _series_json(data.latency, untrusted),
        "messages": data.messages.count.tolist(),
        "trades": data.trades,
    }


def _outside_recording(store: Store, market: str, timeline: Timeline, end: int) -> list[UntrustedRange]:
    """The time before the recording and after it. A fault that never healed ends where the recording does."""
    outside, last = list(filter(is_outside_recording, gaps_of(timeline))), timeline.gaps[-1]
    if last.start < end and not any(gap.end == END_OF_TIME for gap in outside):
        outside.append(UntrustedRange(max(last.start + 1, recording_end(store, market)), last.end, NOT_BUILT))
    return outside


def _trade_marks_json(
    store: Store, main: Coverage, outside_main: Sequence[UntrustedRange], axis: TimeAxis, has_trades: bool
) -> list[dict[str, object]]:
    """Trades can begin before the main channel or end after it. Only time without either is `outside`."""
    if not has_trades and not outside_main:
        return []
    timeline = read_timeline(store, main.market, TRADES.name, axis.start, axis.end)
    outside_trades = _outside_recording(store, main.market, timeline, axis.end)
    outside_both = [part for bounds in outside_trades for part in intersection(outside_main, bounds)]
    return _marks_json(measure_trades(timeline, main) if has_trades else None, outside_both, axis)


def _marks_json(
    coverage: Coverage | None, outside: Sequence[UntrustedRange], axis: TimeAxis
) -> list[dict[str, object]]:
    marks = [Mark(gap.start, gap.end, "outside", [gap]) for gap in outside]
    if coverage is not None:
        inside = [part for gap in coverage.gaps for part in gap.subtract(outside)]
        marks += marks_of(structs.replace(coverage, gaps=inside), axis, axis.columns)
    return list(map(_mark_json, marks))


def _for_at_most(seconds: float) -> Callable[[float], bool]:
    """The time starts with the first row group, so that each request gets somewhere."""
    deadline = None

    def may_read(share: float) -> bool:
        nonlocal deadline
        now = time.monotonic()
        deadline = deadline or now + seconds
        return now <= deadline

    return may_read


def _heatmap_json(data: ChartData, wanted: ValueAxis | None, most_bands: int) -> dict[str, object]:
    if (wanted := wanted or _rounded_outward(heatmap.price_range(data))) is None:
        return {"prices": None, "heatmap": None}
    bands = heatmap.bands_for(data, wanted, most_bands)
    # From the top row down, as a picture is. Bytes go into JSON as base64.
    cells = {
        "bands": bands.number,
        "shades": heatmap.SHADES,
        "cells": heatmap.paint(data, bands)[::-1].tobytes(),
    }
    return {"prices": vars(wanted), "heatmap": {**vars(bands.prices), **cells} if data.books else None}


def _rounded_outward(prices: ValueAxis | None) -> ValueAxis | None:
    """So that the axis of a live chart does not move with every message."""
    if prices is None:
        return None
    step = 2.0 ** math.floor(math.log2((prices.high - prices.low) / 10))
    return ValueAxis(math.floor(prices.low / step) * step, math.ceil(prices.high / step) * step)


def _series_json(series: ColumnQuantiles, breaks: Sequence[TimeRange]) -> dict[str, object] | None:
    """Each run is a line of points: column, least, median, greatest."""
    if not series:
        return None
    points = np.stack([np.arange(len(series.low)), series.low, series.median, series.high], axis=1)
    low, high = series.scale()
    return {"low": low, "high": high, "runs": [points[run].tolist() for run in series.runs(breaks)]}


def _mark_json(mark: Mark) -> dict[str, object]:
    return {
        "kind": mark.kind,
        "start": format_time(mark.start),
        "end": format_time(mark.end),
        "count": len(mark.spans),
        "cause": mark.cause,
        "explanation": explain(mark.spans[0]) if len(mark.spans) == 1 else "",
    }
