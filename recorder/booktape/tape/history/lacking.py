"""Decides what a backfill should fetch of a market: its recording's holes, or what it lacks of a range."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from booktape.tape.history.holes import Hole, trade_holes
from booktape.venues.kit import HistoryQuery, Venue
from booktape.venues.kit.paging import period_length
from booktape_book.channels import CANDLES, CHANNELS, FUNDING, TRADES
from booktape_book.markets import split_market
from booktape_book.ranges import TimeRange, union
from booktape_book.times import DAY, END_OF_TIME, SECOND
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import read_timeline
from booktape_storage.reading.venue_times import in_whole_seconds

_PUBLISHED_AFTER = 600 * SECOND
"""No venue says how soon its REST has a settlement or a figure of open interest."""
_SETTLED_AFTER = 5 * SECOND
"""By then a trade or a candle is taken to be final, and to have been sent."""
_FUNDING_EVERY = 3600 * SECOND
"""The shortest funding interval in use."""
_MONTHS = ("M", "mo")


class BackfillScope(NamedTuple):
    """What a backfill is asked for, whichever the market."""

    within: TimeRange
    only_holes: bool
    """Only what lies between two parts of the recording."""
    channels: Sequence[str] | None = None
    """None for all that the venue has."""
    candles: Sequence[str] | None = None
    """Their periods. By default those that were recorded, or for a range 1m."""


def history_queries(
    store: Store, venue: Venue, market: str, scope: BackfillScope, now: int
) -> Iterator[HistoryQuery]:
    """They may cover time that is backfilled already."""
    symbol = split_market(market)[1]
    for channel in (name for name in venue.history if scope.channels is None or name in scope.channels):
        if channel == TRADES.name:
            yield from _trade_queries(store, venue, market, scope, now)
            continue
        for series in _series(store, venue, market, channel, scope):
            known_by = now - (_SETTLED_AFTER if channel == CANDLES.name else _PUBLISHED_AFTER)
            final = TimeRange(0, _dated(channel, series, known_by))
            ranges = (
                _gaps(store, market, channel, series, scope.within) if scope.only_holes else [scope.within]
            )
            for each in union(each.clip(final) for each in ranges):
                yield HistoryQuery(symbol, channel, series, each.start, each.end, now)


def _trade_queries(
    store: Store, venue: Venue, market: str, scope: BackfillScope, now: int
) -> Iterator[HistoryQuery]:
    offered = venue.history[TRADES.name]
    for hole in trade_holes(store, market, scope.within):
        if scope.only_holes and not (hole.gap.start and hole.gap.end < END_OF_TIME):
            continue
        part = in_whole_seconds(hole).clip(scope.within).clip(TimeRange(0, _happened_until(venue, hole, now)))
        recorded = (trade.type for trade in (hole.after, hole.before) if trade and trade.type in offered)
        if part.length:
            yield HistoryQuery(
                split_market(market)[1],
                TRADES.name,
                next(recorded, offered[0]),
                part.start,
                part.end,
                now,
                before=hole.before if hole.start >= part.start else None,
                after=hole.after if hole.end <= part.end else None,
            )


def _happened_until(venue: Venue, hole: Hole, now: int) -> int:
    """How much of the hole can be asked for. The venue's clock may be behind ours, or ahead of it."""
    if venue.history_has_ids:
        # A trade that we have received has happened.
        return max(now - SECOND, hole.end) if hole.after else now - _SETTLED_AFTER
    # Trades without ids replace the recorded ones in whole seconds, so the last second must be over.
    if hole.after:
        return END_OF_TIME if now >= hole.gap.end + 2 * SECOND else 0
    return (now - _SETTLED_AFTER) // SECOND * SECOND


def _series(store: Store, venue: Venue, market: str, channel: str, scope: BackfillScope) -> Sequence[str]:
    offered = venue.history[channel]
    if channel != CANDLES.name:
        return offered[:1]
    if scope.candles is not None:
        return [period for period in scope.candles if period in offered]
    latest = islice(store.groups_back_from(CANDLES.table, market, scope.within.end - 1), 3)
    recorded = {period for _, group in latest for period in group.read(["period"])["period"].to_pylist()}
    return [period for period in offered if period in (recorded or {"1m"})]


def _gaps(store: Store, market: str, channel: str, series: str, within: TimeRange) -> Iterator[TimeRange]:
    """The times of what became final while the channel was not trusted."""
    every = _FUNDING_EVERY if channel == FUNDING.name else period_length(series)
    dated = partial(_dated, channel, series)
    for gap in read_timeline(store, market, CHANNELS[channel].name, within.start, within.end).gaps[1:-1]:
        missed = TimeRange(dated(gap.start - _SETTLED_AFTER), dated(gap.end + _SETTLED_AFTER))
        # A period that does not divide a day does not count from 1970, so any gap may hold its start.
        next_start = missed.start + -missed.start % every
        if gap.overlaps(within) and (DAY % every or next_start < missed.end):
            yield missed.clip(TimeRange(dated(within.start), END_OF_TIME))


def _dated(channel: str, series: str, ts: int) -> int:
    """What became final before `ts` is dated before this. A candle is dated by its start."""
    if channel != CANDLES.name:
        return ts
    if not series.endswith(_MONTHS):
        return ts - period_length(series)
    months = np.timedelta64(period_length(series) // period_length("1M"), "M")
    last_close = np.datetime64(ts - 1, "ns").astype("datetime64[M]")
    return int((last_close - months).astype("datetime64[ns]").astype(int)) + 1
