"""The coverage bars, and the depth, spread and latency charts.

Plots stretch to the page's width, and labels keep their size.
"""

import struct
import zlib
from base64 import b64encode
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from booktape.tape.time_input import format_length
from booktape.web.charts import heatmap
from booktape.web.charts.axes import Tick, TimeAxis, ValueAxis
from booktape.web.charts.chart_data import ChartData, ColumnQuantiles
from booktape.web.charts.marks import marks_of
from booktape.web.report.markup import Content, Markup, tag
from booktape_book.times import MILLISECOND, format_time
from booktape_storage.reading.arrays import Floats
from booktape_storage.reading.coverage import Coverage

COLUMNS = 480
BANDS = 180
_HEIGHT = 1000
_DOTS = 300
_DOT_SIZES = 4

_PLAIN = [(0, 0, 0), (10, 14, 22)]
_RAMPS = (
    [(13, 28, 54), (30, 110, 200), (190, 235, 255)],
    [(44, 26, 14), (196, 108, 24), (255, 236, 180)],
    [(40, 43, 50), (104, 109, 120), (215, 218, 224)],
)
"""The heatmap's palette."""


def depth_chart(coverage: Coverage, data: ChartData) -> Markup | None:
    if (wanted := heatmap.price_range(data)) is None:
        return None
    bands = heatmap.bands_for(data, wanted, BANDS)
    prices, picture = bands.prices, None
    if data.books:
        encoded = b64encode(_png(heatmap.paint(data, bands))).decode()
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
    values, band, line = ValueAxis(*series.scale()), [], []
    for columns in series.runs([*coverage.gaps, *coverage.partials, *coverage.halts, *coverage.breaks]):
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


def _png(cells: NDArray[np.uint8]) -> bytes:
    height, width = cells.shape
    places = np.linspace(0, 1, heatmap.SHADES)
    ramps = [
        np.transpose([np.interp(places, [0, 0.55, 1], part) for part in np.transpose(r)]) for r in _RAMPS
    ]
    # Each line opens with its filter type, 0 for none.
    lines = np.pad(cells[::-1], ((0, 0), (1, 0)))
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0),  # 8 bits a pixel, from a palette.
        b"PLTE": np.concatenate([_PLAIN, *ramps]).astype(np.uint8).tobytes(),
        b"tRNS": b"\0",
        b"IDAT": zlib.compress(lines.tobytes(), 9),
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )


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
    return [
        tag(
            f"i.{mark.kind}.several" if len(mark.spans) > 1 else f"i.{mark.kind}",
            style=_style(mark.start, mark.end, axis),
            title=f"{mark.cause}: {format_length(mark.marked)} from {short_time(mark.start)}",
        )
        for mark in marks_of(coverage, axis, most)
    ]


def _style(start: int, end: int, axis: TimeAxis) -> str:
    return f"left:{axis.position(start):.3%};width:{axis.position(end) - axis.position(start):.3%}"


def time_labels(axis: TimeAxis) -> Markup:
    # A label starts at its time, so one near the end would run off the chart, sooner on a phone.
    ticks = [(position, text) for position, text in axis.ticks() if position < 0.93]
    labels = (tag("span.last" if at > 0.8 else "span", text, style=f"left:{at:.2%}") for at, text in ticks)
    return tag("div.times", labels)


def short_time(ts: int) -> str:
    return format_time(ts - ts % MILLISECOND).replace("T", " ").removesuffix("Z")
