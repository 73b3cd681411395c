"""Resting size by time and price, as a PNG with a pixel per column and price band."""

import struct
import zlib

import numpy as np
from numpy.typing import NDArray

from booktape.web.report.axes import ValueAxis
from booktape.web.report.chart_data import ChartData

_BANDS = 180
_SHADES = 24
_LEVELS_SHOWN = 40

# Places in the palette. Each of the last three starts a ramp of shades, from faint to bright.
NOT_DRAWN, EMPTY, BIDS, ASKS, UNKNOWN = 0, 1, 2, 2 + _SHADES, 2 + 2 * _SHADES
_PLAIN = [(0, 0, 0), (10, 14, 22)]
_RAMPS = (
    [(13, 28, 54), (30, 110, 200), (190, 235, 255)],
    [(44, 26, 14), (196, 108, 24), (255, 236, 180)],
    [(40, 43, 50), (104, 109, 120), (215, 218, 224)],
)


def price_bands(data: ChartData) -> tuple[ValueAxis, int] | None:
    """The prices to show and the number of bands, or None if there is no price."""
    sides = [side.prices for book in data.books.values() for side in book if len(side.prices)]
    if not (touched := [prices[0] for prices in sides] + [trades.price for trades in data.trades]):
        return None
    low, high = min(touched), max(touched)
    reach = np.median([abs(prices[:_LEVELS_SHOWN][-1] - prices[0]) for prices in sides] or [0])
    # In a thin book the far levels are at any price, and would flatten the rest.
    margin = max((high - low) / 4, min(reach, abs(high) / 50)) or abs(high) / 1000 or 1
    steps = [np.abs(np.diff(prices[:_LEVELS_SHOWN])).min() for prices in sides if len(prices) > 1]
    length = high - low + 2 * margin
    # Bands of whole ticks, with the prices in their middle. Any other height would draw false stripes.
    tick = float(f"{min(steps, default=0):.6g}") or length / _BANDS
    band = tick * np.ceil(length / _BANDS / tick)
    below = np.ceil(margin / band)
    count = int(np.ceil((high - low) / band) + 2 * below + 1)
    bottom = low - below * band - tick / 2
    return ValueAxis(bottom, bottom + count * band), count


def paint(data: ChartData, prices: ValueAxis, bands: int) -> NDArray[np.uint8]:
    """Places in the palette, with the lowest price in the first row."""
    pixels = np.full((bands, data.axis.columns), NOT_DRAWN, np.uint8)
    sizes = np.zeros((2, *pixels.shape))
    middles = prices.low + (np.arange(bands) + 0.5) * (prices.high - prices.low) / bands
    for column, (bids, asks) in data.books.items():
        pixels[:, column] = EMPTY
        if bids.known_to is not None:
            pixels[middles < bids.known_to, column] = UNKNOWN
        if asks.known_to is not None:
            pixels[middles > asks.known_to, column] = UNKNOWN
        for totals, side in zip(sizes, (bids, asks), strict=True):
            shares = prices.positions(side.prices)
            shown = (shares >= 0) & (shares < 1)
            totals[:, column] = np.bincount((shares[shown] * bands).astype(int), side.sizes[shown], bands)
    largest = sizes.max(axis=0)
    if (held := largest > 0).any():
        # Half by size and half by rank: by size alone, one wall leaves the rest of a real book black.
        amounts, ranked = largest[held], np.sort(largest[held])
        by_size = np.minimum(amounts / ranked[len(ranked) * 199 // 200], 1) ** 0.7
        by_rank = (ranked.searchsorted(amounts, "right") / len(ranked)) ** 3
        ramps = np.where(pixels == UNKNOWN, UNKNOWN, np.where(sizes[0] >= sizes[1], BIDS, ASKS))
        pixels[held] = ramps[held] + ((by_size + by_rank) / 2 * (_SHADES - 1)).astype(np.uint8)
    return pixels


def png(pixels: NDArray[np.uint8]) -> bytes:
    height, width = pixels.shape
    places = np.linspace(0, 1, _SHADES)
    ramps = [
        np.transpose([np.interp(places, [0, 0.55, 1], part) for part in np.transpose(r)]) for r in _RAMPS
    ]
    # Each line opens with its filter type, 0 for none.
    lines = np.pad(pixels[::-1], ((0, 0), (1, 0)))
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
