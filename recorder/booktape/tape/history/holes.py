"""What a recording lacks, by the venue's clock, and how far a backfill has made up for it."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from booktape.tape.trades import trade_numbers
from booktape_book.channels import TRADES, Trade
from booktape_book.markets import split_market
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME
from booktape_storage.reading.arrays import rows_between, to_python
from booktape_storage.reading.backfilled import stored_batches
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import UntrustedRange, read_timeline
from booktape_storage.reading.venue_times import with_skew

FILLED, PARTLY_FILLED, UNAVAILABLE, OPEN = "filled", "partly-filled", "unavailable", "open"


class Hole(TimeRange, frozen=True):
    """The venue's time in which trades may be missing. It includes the instants of the trades around it."""

    gap: UntrustedRange
    before: Trade | None
    after: Trade | None
    """None where no recording lies on that side."""


def trade_holes(store: Store, market: str, wanted: TimeRange) -> Iterator[Hole]:
    """Those near the range, in order. A gap is no hole if the ids show that no trade is missing."""
    near = with_skew(wanted)
    for gap in filter(near.overlaps, read_timeline(store, market, TRADES.name, near.start, near.end).gaps):
        if gap.missing_trades != 0 or not gap.start:
            yield hole_of(store, market, gap)


def hole_of(store: Store, market: str, gap: UntrustedRange) -> Hole:
    before = _last_trade(store, market, gap.start) if gap.start else None
    after = _first_trade(store, market, gap.end) if gap.end < END_OF_TIME else None
    ends = [(before.ts_event or 0) if before else gap.start, (after.ts_event or 0) if after else gap.end]
    return Hole(min(ends), min(max(ends) + 1, END_OF_TIME), gap, before, after)


def _last_trade(store: Store, market: str, before: int) -> Trade | None:
    for _, group in islice(store.groups_back_from(TRADES.table, market, before - 1), 1):
        rows = rows_between(group.read(), 0, before)
        return max(_trades(market, rows[-1000:]), key=_order, default=None)
    return None


def _first_trade(store: Store, market: str, ts: int) -> Trade | None:
    """The oldest of the frame, which may be a replay of recent trades."""
    frames = store.scan(TRADES.table, market, ts, ts + 1)
    return min((trade for rows in frames for trade in _trades(market, rows)), key=_order, default=None)


def _trades(market: str, rows: pa.Table) -> Iterator[Trade]:
    symbol = split_market(market)[1]
    names = ("ts_recv", "ts_event", "trade_id", "side", "price", "size", "type")
    columns = (to_python(rows[name]) for name in names)
    for ts_recv, ts, trade_id, side, price, size, kind in zip(*columns, strict=True):
        number = int(trade_id) if trade_id and trade_id.isdecimal() and len(trade_id) <= 18 else None
        yield Trade(symbol, ts or ts_recv, trade_id, side, f"{price:f}", f"{size:f}", kind, number)


def _order(trade: Trade) -> tuple[int, int]:
    return trade.ts_event or 0, trade.number or 0


class Filling(NamedTuple):
    """Of one hole."""

    state: str
    """FILLED, PARTLY_FILLED, UNAVAILABLE or OPEN."""
    is_proved: bool = False
    """Every id between the recorded trades on either side is there."""
    reason: str | None = None
    """Why the venue does not have the rest."""


def filling_of(store: Store, market: str, hole: Hole) -> Filling:
    stored = stored_batches(store, market, TRADES.table, hole)
    fetched = [each for each in stored if each.batch.unavailable is None]
    lacking = hole.subtract(each.batch for each in fetched)
    if hole.before and hole.after and None not in (hole.before.number, hole.after.number):
        first, last = hole.before.number or 0, hole.after.number or 0
        files = (
            (each, entry) for each in fetched if not each.manifest.pruned_to for entry in each.manifest.files
        )
        numbers = [trade_numbers(each.read(entry, ["trade_id"])["trade_id"]) for each, entry in files]
        between = np.unique(np.concatenate([np.zeros(0, np.int64), *numbers]))
        if fetched and ((between > first) & (between < last)).sum() == last - first - 1:
            return Filling(FILLED, is_proved=True)
    if not lacking:
        return Filling(FILLED)
    reasons = (each.batch.unavailable for each in stored if any(map(each.batch.overlaps, lacking)))
    reason = next(filter(None, reasons), None)
    if fetched:
        return Filling(PARTLY_FILLED, reason=reason)
    return Filling(UNAVAILABLE if reason else OPEN, reason=reason)
