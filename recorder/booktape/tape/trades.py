"""Which recorded trades count. A venue may replay old ones, and a fill may be there twice."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape_book.channels import TRADES
from booktape_book.ranges import TimeRange
from booktape_storage.reading.arrays import NULL, Integers, Mask, integers, times_of
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import REPLAY_MARGIN, read_timeline
from booktape_storage.reading.venue_times import venue_times, with_skew


class ReplayedTrades:
    """Those of the frames, in the first second after a gap, that hold a trade from well before its end."""

    def __init__(self, store: Store, market: str, start: int, end: int) -> None:
        gaps = read_timeline(store, market, TRADES.name, max(start - REPLAY_MARGIN, 0), end).gaps
        self._resumed = np.array([0, *(gap.end for gap in gaps[:-1])], np.int64)

    def among(self, trades: pa.Table) -> Mask:
        """They need `ts_recv` and `ts_event`."""
        ts_recv, ts_event = times_of(trades), integers(trades["ts_event"])
        resumed = self._resumed[self._resumed.searchsorted(ts_recv, "right") - 1]
        is_old = (
            (ts_recv < resumed + REPLAY_MARGIN) & (ts_event != NULL) & (ts_event < resumed - REPLAY_MARGIN)
        )
        return np.isin(ts_recv, ts_recv[is_old])

    def left_out_of(self, trades: pa.Table) -> pa.Table:
        return trades.filter(pa.array(~self.among(trades)))


class DoubledAggregates:
    """The aggregates of the times at which single trades were recorded too."""

    def __init__(self, store: Store, market: str, start: int, end: int) -> None:
        self._store, self._market = store, market
        self._around = with_skew(TimeRange(start, end))

    def among(self, trades: pa.Table) -> Mask:
        """They need `ts_recv`, `ts_event` and `type`."""
        aggregate: Mask = pc.equal(trades["type"], "aggregate").to_numpy()
        if not aggregate.any():
            return aggregate
        (firsts, lasts), times = self._runs_of_singles, venue_times(TRADES.table, trades)
        # Inside a run, more runs have begun than have ended.
        return aggregate & (firsts.searchsorted(times, "right") > lasts.searchsorted(times))

    @cached_property
    def _runs_of_singles(self) -> tuple[Integers, Integers]:
        """The venue's first and last times of single trades with consecutive ids. Each array is sorted."""
        none: Integers = np.empty(0, np.int64)
        firsts, lasts, times, numbers = [none], [none], none, none
        for trades in self._store.scan(
            TRADES.table, self._market, self._around.start, self._around.end, ["ts_event", "trade_id", "type"]
        ):
            singles = trades.filter(pc.not_equal(trades["type"], "aggregate"))
            if not len(singles):
                continue
            # With the trade before, so that a run goes on across files.
            numbers = np.concatenate([numbers[-1:], trade_numbers(singles["trade_id"])])
            times = np.concatenate([times[-1:], venue_times(TRADES.table, singles)])
            begins = np.flatnonzero(np.concatenate([[True], np.diff(numbers) != 1]))
            firsts.append(np.minimum.reduceat(times, begins))
            lasts.append(np.maximum.reduceat(times, begins))
        return np.sort(np.concatenate(firsts)), np.sort(np.concatenate(lasts))


def scan_each_fill_once(store: Store, market: str, start: int, end: int) -> Iterator[pa.Table]:
    """Each trade's times, side, price, size and type. Aggregates that repeat single trades are left out."""
    doubled = DoubledAggregates(store, market, start, end)
    for trades in store.scan(TRADES.table, market, start, end, ["ts_event", "side", "price", "size", "type"]):
        yield trades.filter(pa.array(~doubled.among(trades)))


def counted_in_volume(trades: pa.Table, off_book: bool) -> pa.Table:
    """The trades that have a size. Off-book ones are kept only if `off_book` is set."""
    counts = pc.greater(trades["size"], 0)  # Nothing changed hands in a print of size 0.
    return trades.filter(counts if off_book else pc.and_(counts, pc.not_equal(trades["type"], "off-book")))


def trade_numbers(ids: pa.ChunkedArray) -> Integers:
    """-2, which no number follows, for an id that is not a number."""
    numbered = pc.if_else(pc.match_substring_regex(ids, r"^\d{1,18}$"), ids, None).cast(pa.int64())
    numbers: Integers = numbered.fill_null(-2).to_numpy()
    return numbers
