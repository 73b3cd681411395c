"""The depth, spread and latency charts. Plots stretch to the page's width, and labels keep their size."""

from base64 import b64encode
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from booktape.tape.level_index import Integers
from booktape.web.report import heatmap
from booktape.web.report.axes import Floats, Tick, TimeAxis, ValueAxis
from booktape.web.report.lanes import Lane
from booktape.web.report.markup import Content, Markup, tag
from booktape.web.report.measures import Measures, Series
from booktape.web.report.timeline import marks
from booktape_storage.reading.trust import Gap

_HEIGHT = 1000
_DOTS = 300
_DOT_SIZES = 4


def depth_chart(lane: Lane, found: Measures) -> Markup | None:
    if (bands := heatmap.price_bands(found)) is None:
        return None
    prices, picture = bands[0], None
    if found.books:
        encoded = b64encode(heatmap.png(heatmap.paint(found, *bands))).decode()
        picture = tag("img", src=f"data:image/png;base64,{encoded}", alt="Resting size by time and price")
    keys = [("bids", "bids"), ("asks", "asks"), ("unknown", "may lack levels")] if picture else []
    keys += [("buy", "buys"), ("sell", "sells")] if found.trades else []
    # Trades have a channel of their own, so they are drawn over the gaps of the book.
    layers = picture, marks(lane, found.axis), _drawing(found.axis, _dots(found, prices))
    return _figure("depth", "Depth" if picture else "Trades", legend(keys), prices.ticks(7), layers)


def series_chart(title: str, unit: str, series: Series, lane: Lane, axis: TimeAxis) -> Markup:
    """The line breaks at the lane's gaps and partial spans."""
    low, high = np.nanmin(series.low), np.nanmax(series.high)
    floor = min(np.nanquantile(series.low, 0.02), 0)
    # One spike must not flatten the rest. It runs off the chart, and the caption has its value.
    reach = min(high - floor, 2 * (np.nanquantile(series.high, 0.98) - floor)) or high - floor or 1
    values = ValueAxis(floor - reach * (0.15 if floor else 0), floor + reach * 1.15)
    band, line = [], []
    for columns in _runs(series, axis, lane.gaps + lane.partials):
        least, median, greatest = (
            values.shares(v[columns]) for v in (series.low, series.median, series.high)
        )
        middles = columns.astype(np.float64) + 0.5
        band.append(f"M{_points(middles, greatest)} {_points(middles[::-1], least[::-1])}z")
        line.append(f"M{_points(middles, median)}h0")
    paths = tag("path.range", d="".join(band)), tag("path.line", d="".join(line))
    typical = np.nanquantile(series.median, 0.5, method="lower")
    figures = f"typically {_number(typical)}{unit}, from {_number(low)} to {_number(high)}{unit}"
    layers = _drawing(axis, paths), marks(lane, axis)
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


def _runs(series: Series, axis: TimeAxis, breaks: Sequence[Gap]) -> list[Integers]:
    """The columns that have values, split so that no line joins two across a break."""
    columns = np.flatnonzero(~np.isnan(series.median))
    broken = axis.column(np.array([span.start for span in breaks], np.int64))
    cuts = np.unique(columns.searchsorted(broken, "right"))
    return [run for run in np.split(columns, cuts) if len(run)]


def _dots(found: Measures, prices: ValueAxis) -> Iterator[Markup]:
    """A line of no length with round ends stays a circle, however the plot is stretched."""
    largest = sorted(found.trades, key=lambda trades: -trades.size)[:_DOTS]
    places = defaultdict(list)
    for trades in largest:
        size = min(int(_DOT_SIZES * (trades.size / largest[0].size) ** 0.5), _DOT_SIZES - 1)
        point = _points(np.array([trades.column + 0.5]), prices.shares(np.array([trades.price])))
        places[size, trades.side if trades.side in ("buy", "sell") else "either"].append(f"M{point}h0")
    for (size, side), points in sorted(places.items(), reverse=True):
        yield from (tag(f"path.dot.size{size}.{style}", d="".join(points)) for style in ("rim", side))


def _points(columns: Floats, shares: Floats) -> str:
    heights = np.rint(_HEIGHT * (1 - np.clip(shares, -0.1, 1.1)))
    return " ".join(f"{x:g},{y:g}" for x, y in zip(columns.tolist(), heights.tolist(), strict=True))


def _number(value: float) -> str:
    return np.format_float_positional(value, 4, fractional=False, trim="-")
