"""How the mid moves after each trade."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from booktape.tape.tables.sampler import Sampler
from booktape.tape.trades import ReplayedTrades
from booktape_book.channels import TRADES
from booktape_book.ranges import TimeRange
from booktape_storage.reading.arrays import NULL, Floats, Integers, Mask, integers, nulls_for_nan
from booktape_storage.reading.store import require_files
from booktape_storage.schemas import FLAG, SCHEMAS, STATISTIC

BASIS_POINTS = 10_000


def markout_schema(horizons: Mapping[str, int]) -> pa.Schema:
    names = ["mid", *(f"{figure}_{name}" for name in horizons for figure in ("mid", "markout"))]
    return pa.schema([*SCHEMAS[TRADES.table], *((name, STATISTIC) for name in names), ("late", FLAG)])


def markout_tables(
    sampler: Sampler, wanted: TimeRange, horizons: Mapping[str, int], replayed: bool
) -> Iterator[pa.Table]:
    """`horizons` are in nanoseconds, by their names. A row group of trades at a time."""
    store, market = sampler.store, sampler.market
    require_files(store, TRADES.table, market, wanted.start, wanted.end)
    old, schema = ReplayedTrades(store, market, wanted.start, wanted.end), markout_schema(horizons)
    for stored in store.scan(TRADES.table, market, wanted.start, wanted.end):
        trades = stored if replayed else old.left_out_of(stored)
        trades = trades.filter(pc.greater(trades["size"], 0))  # An empty print can have any price.
        times = integers(trades["ts_event" if sampler.clock == "venue" else "ts_recv"])
        # When a replayed trade arrived says nothing of the book that it hit.
        is_timed = times != NULL if sampler.clock == "venue" else ~old.among(trades)
        # Just before the trade, since the same frame can hold what it did to the book.
        instants = np.where(is_timed, times + np.array([-1, *horizons.values()])[:, None], NULL)
        (mid, *later), late = _mids(sampler, instants)
        sides = pc.index_in(trades["side"], pa.array([None, "buy", "sell"])).to_numpy()
        signs = np.array([np.nan, 1, -1])[sides]
        figures = []
        with np.errstate(divide="ignore", invalid="ignore"):
            for then in later:
                markout = signs * (then - mid) / abs(mid) * BASIS_POINTS
                figures += [then, markout + 0.0]  # The sum turns -0.0 into 0.0.
        columns = [*trades.columns, *map(nulls_for_nan, [mid, *figures]), late.any(axis=0)]
        yield pa.table(columns, schema=schema)


def _mids(sampler: Sampler, instants: Integers) -> tuple[Floats, Mask]:
    """The mid at each, and whether that book is late. Many trades share an instant."""
    distinct, places = np.unique(instants, return_inverse=True)
    mids, late = np.full(len(distinct), np.nan), np.zeros(len(distinct), bool)
    done = 0
    for stretch, times in sampler.at(distinct):
        bid, _, ask, _ = stretch.numbers(times, 1)[:, :, 0]
        mids[done : done + len(times)], late[done : done + len(times)] = (bid + ask) / 2, stretch.late
        done += len(times)
    return mids[places].reshape(instants.shape), late[places].reshape(instants.shape)
