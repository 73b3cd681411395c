"""Resting size by time and price, with a cell for each column and band of prices."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from booktape.tape.tables.stretches import BookDepth
from booktape.web.charts.axes import ValueAxis
from booktape.web.charts.chart_data import ChartData
from booktape_storage.reading.arrays import Floats

SHADES = 64
# Places in a palette. Each of the last three starts a ramp of shades, from faint to strong.
NOT_DRAWN, EMPTY, BIDS, ASKS, UNKNOWN = 0, 1, 2, 2 + SHADES, 2 + 2 * SHADES

_LEVELS_SHOWN = 40
_BOOKS_MEASURED = 32
_CELLS_RANKED = 4096
_DIGITS = 13
"""Of a float, which are sure to be those of the price."""


class Bands(NamedTuple):
    prices: ValueAxis
    number: int


def price_range(data: ChartData) -> ValueAxis | None:
    """The prices worth showing, or None if there is no price."""
    touched = [side.prices[0] for book in data.books.values() for side in book if len(side.prices)]
    touched += [trades.price for trades in data.trades]
    touched += [price for series in (data.bid, data.ask) for price in series.median[series.columns].tolist()]
    if not touched:
        return None
    low, high = float(min(touched)), float(max(touched))
    reach = np.median([abs(prices[:_LEVELS_SHOWN][-1] - prices[0]) for prices in _some_sides(data)] or [0])
    # In a thin book the far levels are at any price, and would flatten the rest.
    margin = max((high - low) / 4, min(float(reach), abs(high) / 50)) or abs(high) / 1000 or 1
    return ValueAxis(low - margin, high + margin)


def bands_for(data: ChartData, wanted: ValueAxis, most: int) -> Bands:
    """Bands of whole ticks, with the prices in their middle. Any other height would draw false stripes."""
    length = wanted.high - wanted.low
    tick = _tick(data) or length / most
    band = tick * math.ceil(length / most / tick)
    first, last = (math.floor((price + tick / 2) / band) for price in (wanted.low, wanted.high))
    return Bands(ValueAxis(first * band - tick / 2, (last + 1) * band - tick / 2), last + 1 - first)


def _tick(data: ChartData) -> float | None:
    """The greatest divisor of the best prices, since not every market has a definition that tells."""
    prices = np.unique(np.concatenate([[], *(prices[:_LEVELS_SHOWN] for prices in _some_sides(data))]))
    if len(prices) < 2:
        return None
    power = math.ceil(math.log10(np.abs(prices).max())) - _DIGITS
    return float(f"{np.gcd.reduce(np.rint(prices / 10.0**power).astype(np.int64))}e{power}")


def _some_sides(data: ChartData) -> list[Floats]:
    books = list(data.books.values())
    return [s.prices for book in books[:: len(books) // _BOOKS_MEASURED + 1] for s in book if len(s.prices)]


def paint(data: ChartData, bands: Bands) -> NDArray[np.uint8]:
    """Places in the palette by band and column, with the lowest price in the first row."""
    edges = np.linspace(bands.prices.low, bands.prices.high, bands.number + 1, dtype=np.float64)
    middles, last = (edges[:-1] + edges[1:]) / 2, None
    cells = np.full((data.axis.columns, bands.number), NOT_DRAWN, np.uint8)
    sizes = np.zeros((data.axis.columns, 2, bands.number))
    for column, book in data.books.items():
        if last is not None and book is data.books[last]:
            cells[column], sizes[column] = cells[last], sizes[last]
            continue
        cells[last := column] = EMPTY
        bids, asks = book
        if bids.known_to is not None:
            cells[column, middles < bids.known_to] = UNKNOWN
        if asks.known_to is not None:
            cells[column, middles > asks.known_to] = UNKNOWN
        sizes[column] = _sizes_by_band(book, edges)
    largest = sizes.max(axis=1)
    if (held := largest > 0).any():
        ramps = np.where(cells == UNKNOWN, UNKNOWN, np.where(sizes[:, 0] >= sizes[:, 1], BIDS, ASKS))
        cells[held] = ramps[held] + _shades(largest[held])
    return cells.T


def _sizes_by_band(book: BookDepth, edges: Floats) -> list[Floats]:
    (bids, asks), found = book, []
    for prices, sizes in ((bids.prices[::-1], bids.sizes[::-1]), (asks.prices, asks.sizes)):
        ends = prices.searchsorted(edges)
        # `reduceat` gives an empty band the size that follows it, and needs one to be there.
        sums = np.add.reduceat(np.append(sizes[ends[0] : ends[-1]], 0), ends - ends[0])
        found.append(sums[:-1] * (ends[:-1] < ends[1:]))
    return found


def _shades(sizes: Floats) -> NDArray[np.intp]:
    """Half by size and half by rank: by size alone, one wall leaves the rest of a real book dark."""
    ranked = np.sort(sizes[:: len(sizes) // _CELLS_RANKED + 1])
    by_size = np.minimum(ranked / ranked[len(ranked) * 199 // 200], 1) ** 0.7
    by_rank = (ranked.searchsorted(ranked, "right") / len(ranked)) ** 3
    shades = (by_size + by_rank) / 2 * (SHADES - 1)
    return np.searchsorted(ranked[shades.searchsorted(np.arange(1, SHADES))], sizes, "right")
