"""One instant of a market: the exact book or the reason why there is none, and the trades around it."""

from collections.abc import Iterator
from decimal import Decimal
from itertools import chain, islice

import numpy as np
import pyarrow.compute as pc

from booktape.tape.book import Book
from booktape.tape.instant import book_at, book_json
from booktape.web.explorer.gaps import gap_at, gap_json
from booktape_book.channels import BOOK, CHANNELS, TRADES
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME, format_time
from booktape_storage.reading.arrays import Integers, times_of, to_python, within
from booktape_storage.reading.store import Store, require_files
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
        "trades_before": _nearest_trades(store, market, ts, forward=False),
        "trades_after": _nearest_trades(store, market, ts, forward=True),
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


def _nearest_trades(store: Store, market: str, ts: int, forward: bool) -> list[dict[str, object]]:
    """Nearest first. Those at `ts` count as before it."""
    found: list[tuple[int, str | None, Decimal, Decimal, str]] = []
    if forward:
        tables = store.scan(TRADES.table, market, ts + 1, END_OF_TIME, _TRADE_COLUMNS)
    else:
        tables = store.scan_back(TRADES.table, market, ts + 1, _TRADE_COLUMNS)
    for rows in tables:
        wanted = TRADES_LISTED - len(found)
        nearest = rows[:wanted] if forward else rows[max(len(rows) - wanted, 0) :][::-1]
        found += zip(*map(to_python, nearest.columns), strict=True)
        if len(found) == TRADES_LISTED:
            break
    if found:
        require_files(store, TRADES.table, market, min(ts, found[-1][0]), max(ts, found[-1][0]) + 1)
    return [
        {"at": format_time(at), "side": side, "price": f"{price:f}", "size": f"{size:f}", "type": kind}
        for at, side, price, size, kind in found
    ]


def step(store: Store, market: str, channel: str, ts: int, count: int) -> int:
    """The instant `count` messages later, or earlier if that is negative, as far as the recording goes."""
    reached = ts
    for stop in islice(_stops(store, market, channel, ts, count > 0), abs(count)):
        reached = stop
    if reached != ts:
        require_files(store, CHANNELS[channel].table, market, min(ts, reached), max(ts, reached) + 1)
    return reached


def _stops(store: Store, market: str, channel: str, ts: int, forward: bool) -> Iterator[int]:
    """Each trusted message, and the start of each gap, so that nobody steps over one unawares."""
    for times in chain(_message_times(store, market, CHANNELS[channel].table, ts, forward), [None]):
        # A gap can start long after the last stored message, so beyond that one all the rest is searched.
        if forward:
            ahead = TimeRange(ts + 1, END_OF_TIME if times is None else int(times[-1]) + 1)
        else:
            ahead = TimeRange(1 if times is None else int(times[0]), ts)
        if not ahead.length:
            continue
        timeline = read_timeline(store, market, channel, ahead.start, ahead.end)
        stops = {gap.start for gap in timeline.gaps if gap.start in ahead}
        if times is not None:
            stops.update(times[within(times, timeline.runs(ahead.start, ahead.end))].tolist())
        yield from sorted(stops, reverse=not forward)
        ts = ahead.end - 1 if forward else ahead.start


def _message_times(store: Store, market: str, table: str, ts: int, forward: bool) -> Iterator[Integers]:
    """Those after `ts` or before it, a row group at a time. A checkpoint is no message."""
    columns = ["ts_recv", "kind"] if table == BOOK.table else ["ts_recv"]
    if forward:
        tables = store.scan(table, market, ts + 1, END_OF_TIME, columns)
    else:
        tables = store.scan_back(table, market, ts, columns)
    for rows in tables:
        messages = rows.filter(pc.not_equal(rows["kind"], "checkpoint")) if table == BOOK.table else rows
        if len(messages):
            yield np.unique(times_of(messages))
