"""The coverage bars, and the depth, spread and latency charts.

Plots stretch to the page's width, and labels keep their size.
"""

from base64 import b64encode
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from booktape.tape.time_input import format_length
from booktape.web.report import heatmap
from booktape.web.report.axes import COLUMNS, Floats, Tick, TimeAxis, ValueAxis
from booktape.web.report.chart_data import ChartData, ColumnQuantiles
from booktape.web.report.markup import Content, Markup, tag
from booktape_book.ranges import TimeRange, total
from booktape_book.times import MILLISECOND, format_time
from booktape_storage.reading.arrays import Integers
from booktape_storage.reading.coverage import Coverage
from booktape_storage.reading.trust import UntrustedRange

_HEIGHT = 1000
_DOTS = 300
_DOT_SIZES = 4


def depth_chart(coverage: Coverage, data: ChartData) -> Markup | None:
    if (bands := heatmap.price_bands(data)) is None:
        return None
    prices, picture = bands[0], None
    if data.books:
        encoded = b64encode(heatmap.png(heatmap.paint(data, *bands))).decode()
        picture = tag("img", src=f"data:image/png;base64,{encoded}", alt="Resting size by time and price")
    keys = [("bids", "bids"), ("asks", "asks"), ("unknown", "may lack levels")] if picture else []
    keys += [("buy", "buys"), ("sell", "sells")] if data.trades else []
    # Trades have a channel of their own, so they are drawn over the gaps of the book.
    layers = picture, marks(coverage, data.axis), _drawing(data.axis, _dots(data, prices))
    return _figure("depth", "Depth" if picture else "Trades", legend(keys), prices.ticks(7), layers)


def series_chart(
    title: str, unit: str, series: ColumnQuantiles, coverage: Coverage, axis: TimeAxis
) -> Markup:
    """The line breaks at gaps, halts and partial spans."""
    low, high = np.nanmin(series.low), np.nanmax(series.high)
    floor = min(np.nanquantile(series.low, 0.02), 0)
    # One spike must not flatten the rest. It runs off the chart, and the caption has its value.
    reach = min(high - floor, 2 * (np.nanquantile(series.high, 0.98) - floor)) or high - floor or 1
    values = ValueAxis(floor - reach * (0.15 if floor else 0), floor + reach * 1.15)
    band, line = [], []
    for columns in _runs(
        series, axis, [*coverage.gaps, *coverage.partials, *coverage.halts, *coverage.breaks]
    ):
        least, median, greatest = (
            values.positions(v[columns]) for v in (series.low, series.median, series.high)
        )
        middles = columns.astype(np.float64) + 0.5
        band.append(f"M{_points(middles, greatest)} {_points(middles[::-1], least[::-1])}z")
        line.append(f"M{_points(middles, median)}h0")
    paths = tag("path.range", d="".join(band)), tag("path.line", d="".join(line))
    typical = np.nanquantile(series.median, 0.5, method="lower")
    figures = f"typically {_number(typical)}{unit}, from {_number(low)} to {_number(high)}{unit}"
    layers = _drawing(axis, paths), marks(coverage, axis)
    return _figure(title.lower(), title, tag("span.note", figures), values.ticks(4), layers)


def legend(keys: Sequence[tuple[str, str]]) -> Markup:
    return tag("span.legend", (tag("span", tag(f"i.{style}"), text) for style, text in keys))


def _figure(style: str, title: str, note: Content, ticks: Sequence[Tick], layers: Content) -> Markup:
    labels = (tag("span", text, style=f"bottom:{share:.2%}") for share, text in ticks)
    rules = (tag("i.rule", style=f"bottom:{share:.2%}") for share, _ in ticks)
    return tag(
        f"figure.{style}",
        tag("figcaption", tag("b", title), note),
        tag("div.values", labels),
        tag("div.plot", rules, layers),
    )


def _drawing(axis: TimeAxis, paths: Content) -> Markup:
    return tag("svg", paths, viewBox=f"0 0 {axis.columns} {_HEIGHT}", preserveAspectRatio="none")


def _runs(series: ColumnQuantiles, axis: TimeAxis, breaks: Sequence[TimeRange]) -> list[Integers]:
    """The columns that have values, split so that no line joins two across a break."""
    columns = np.flatnonzero(~np.isnan(series.median))
    broken = axis.column(np.array([span.start for span in breaks], np.int64))
    cuts = np.unique(columns.searchsorted(broken, "right"))
    return [run for run in np.split(columns, cuts) if len(run)]


def _dots(data: ChartData, prices: ValueAxis) -> Iterator[Markup]:
    """A line of no length with round ends stays a circle, however the plot is stretched."""
    largest = sorted(data.trades, key=lambda trades: -trades.size)[:_DOTS]
    places = defaultdict(list)
    for trades in largest:
        size = min(int(_DOT_SIZES * (trades.size / largest[0].size) ** 0.5), _DOT_SIZES - 1)
        point = _points(np.array([trades.column + 0.5]), prices.positions(np.array([trades.price])))
        places[size, trades.side if trades.side in ("buy", "sell") else "either"].append(f"M{point}h0")
    for (size, side), points in sorted(places.items(), reverse=True):
        yield from (tag(f"path.dot.size{size}.{style}", d="".join(points)) for style in ("rim", side))


def _points(columns: Floats, shares: Floats) -> str:
    heights = np.rint(_HEIGHT * (1 - np.clip(shares, -0.1, 1.1)))
    return " ".join(f"{x:g},{y:g}" for x, y in zip(columns.tolist(), heights.tolist(), strict=True))


def _number(value: float) -> str:
    return np.format_float_positional(value, 4, fractional=False, trim="-")


def coverage_bar(coverage: Coverage, axis: TimeAxis, most: int = COLUMNS) -> Markup:
    """`most` bounds the marks of each kind."""
    recorded = tag("i.trusted", style=_style(coverage.start, coverage.end, axis)) if coverage.length else None
    return tag("div.track", recorded, marks(coverage, axis, most))


def marks(coverage: Coverage, axis: TimeAxis, most: int = COLUMNS) -> list[Markup]:
    """To lay over a bar or a chart. The stylesheet keeps even the shortest gap wide enough to see."""
    named = (
        ("late", "late", coverage.lates),
        ("partial", "partial", coverage.partials),
        ("halt", "halted", coverage.halts),
        ("break", "not recorded", coverage.breaks),
    )
    kinds = {kind: [UntrustedRange(r.start, r.end, name) for r in ranges] for kind, name, ranges in named}
    kinds["gap"] = coverage.gaps
    return [mark for kind, ranges in kinds.items() for mark in _marks(kind, ranges, axis, most)]


def _marks(kind: str, spans: Sequence[UntrustedRange], axis: TimeAxis, most: int) -> Iterator[Markup]:
    def cell(span: UntrustedRange) -> int:
        is_alone = len(spans) <= most or span.length * most >= axis.shown
        return -span.start if is_alone else int(axis.position(span.start) * most)

    for _, grouped in groupby(spans, cell):
        first, *others = together = list(grouped)
        length = format_length(total(together))
        what = causes(together) if others else first.cause
        yield tag(
            f"i.{kind}.several" if others else f"i.{kind}",
            style=_style(first.start, together[-1].end, axis),
            title=f"{what}: {length} from {short_time(first.start)}",
        )


def _style(start: int, end: int, axis: TimeAxis) -> str:
    return f"left:{axis.position(start):.3%};width:{axis.position(end) - axis.position(start):.3%}"


def time_labels(axis: TimeAxis) -> Markup:
    # A label starts at its time, so one near the end would run off the chart, sooner on a phone.
    ticks = [(position, text) for position, text in axis.ticks() if position < 0.93]
    labels = (tag("span.last" if at > 0.8 else "span", text, style=f"left:{at:.2%}") for at, text in ticks)
    return tag("div.times", labels)


def causes(gaps: Sequence[UntrustedRange]) -> str:
    counts = Counter(gap.reason for gap in gaps).most_common()
    return ", ".join(reason if count == 1 else f"{count:,} {reason}" for reason, count in counts)


def short_time(ts: int) -> str:
    return format_time(ts - ts % MILLISECOND).replace("T", " ").removesuffix("Z")
