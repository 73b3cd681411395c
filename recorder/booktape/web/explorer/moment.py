"""One instant of a market: the exact book or the reason why there is none, and the trades around it."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow.compute as pc

from booktape.tape.book import Book
from booktape.tape.instant import book_at, book_json
from booktape.web.explorer.gaps import gap_at, gap_json
from booktape_book.channels import BOOK, CHANNELS, TRADES
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME, format_time
from booktape_storage.reading.arrays import rows_between, times_of, to_python, within
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import read_timeline

TRADES_LISTED = 8
"""Before the instant, and again after it."""
_TRADE_COLUMNS = ["ts_recv", "side", "price", "size", "type"]


def moment_json(store: Store, market: str, channel: str, ts: int, depth: int) -> dict[str, object]:
    gap = gap_at(read_timeline(store, market, channel, ts, ts + 1), ts)
    book = book_at(store, market, ts, partial=True) if gap is None and channel == BOOK.name else None
    has_trades = bool(store.dates(TRADES.table, market))
    trade_gap = gap_at(read_timeline(store, market, TRADES.name, ts, ts + 1), ts) if has_trades else None
    return {
        "market": market,
        "at": format_time(ts),
        "book": book and _ladder_json(book, depth),
        "gap": gap and gap_json(gap, channel),
        "trade_gap": trade_gap and gap_json(trade_gap, TRADES.name),
        "trades_before": list(islice(_trades(store, market, ts, forward=False), TRADES_LISTED)),
        "trades_after": list(islice(_trades(store, market, ts, forward=True), TRADES_LISTED)),
    }


def _ladder_json(book: Book, depth: int) -> dict[str, object]:
    """The page has only floats, which would round a sequence number, or a price beside the known range."""
    low, high = book.known_min_bid, book.known_max_ask
    return {
        **book_json(book, depth),
        "seq": None if book.seq is None else str(book.seq),
        "window": book.depth,
        "known_bids": sum(low is None or price >= low for price, _ in book.bids[:depth]),
        "known_asks": sum(high is None or price <= high for price, _ in book.asks[:depth]),
    }


def _trades(store: Store, market: str, ts: int, forward: bool) -> Iterator[dict[str, object]]:
    """Nearest first, and as many of each row group as can be listed. Those at `ts` count as before it."""
    if forward:
        wanted, groups = (
            TimeRange(ts + 1, END_OF_TIME),
            store.groups(TRADES.table, market, ts + 1, END_OF_TIME),
        )
    else:
        wanted, groups = TimeRange(0, ts + 1), store.groups_back_from(TRADES.table, market, ts)
    for file_range, group in groups:
        part = wanted.clip(file_range)
        rows = rows_between(group.read(_TRADE_COLUMNS), part.start, part.end)
        rows = rows[:TRADES_LISTED] if forward else rows[max(len(rows) - TRADES_LISTED, 0) :][::-1]
        for at, side, price, size, kind in zip(*map(to_python, rows.columns), strict=True):
            yield {
                "at": format_time(at),
                "side": side,
                "price": f"{price:f}",
                "size": f"{size:f}",
                "type": kind,
            }


def step(store: Store, market: str, channel: str, ts: int, count: int) -> int:
    """The instant `count` messages later, or earlier if that is negative, as far as the recording goes."""
    for stop in islice(_stops(store, market, channel, ts, count > 0), abs(count)):
        ts = stop
    return ts


def _stops(store: Store, market: str, channel: str, ts: int, forward: bool) -> Iterator[int]:
    """Each trusted message, and the start of each gap, so that nobody steps over one unawares."""
    table = CHANNELS[channel].table
    groups = (
        store.groups(table, market, ts, END_OF_TIME) if forward else store.groups_back_from(table, market, ts)
    )
    for file_range, group in groups:
        rows = group.read(["ts_recv", "kind"] if table == BOOK.table else ["ts_recv"])
        rows = rows.filter(pc.not_equal(rows["kind"], "checkpoint")) if table == BOOK.table else rows
        times = times_of(rows_between(rows, file_range.start, file_range.end))
        # Trust ends a nanosecond after the last message.
        near = TimeRange(group.first, group.last + 2)
        timeline = read_timeline(store, market, channel, near.start, near.end)
        gaps = np.array([gap.start for gap in timeline.gaps if gap.start in near], np.int64)
        stops = np.union1d(times[within(times, timeline.runs(near.start, near.end))], gaps)
        if ahead := (stops[stops > ts] if forward else stops[stops < ts][::-1]).tolist():
            yield from ahead
            ts = ahead[-1]
