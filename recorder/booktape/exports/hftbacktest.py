"""hftbacktest's npz: one array of events, which its exchange and its strategy read by their own clocks."""

import statistics
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from booktape.exports.changes import TRADE
from booktape.exports.destination import file_stem
from booktape.exports.event_stats import EventStats, feed_latency_above, find_terms, gather_stats, least_lag
from booktape.exports.job import ExportJob, ExportPiece
from booktape.exports.market_events import MarketEvents, plan_markets
from booktape.exports.spooling import DEFLATE_LEVEL, SpooledPiece, copy, count_rows, spool
from booktape.exports.summary import counted
from booktape.tape.time_input import format_length
from booktape_book.channels import TRADES
from booktape_book.times import MICROSECOND
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.reading.arrays import Integers, times_of, to_floats

SUFFIXES = (".npz",)

_EVENT = np.dtype(
    {
        "names": ["ev", "exch_ts", "local_ts", "px", "qty", "order_id", "ival", "fval"],
        "formats": ["<u8", "<i8", "<i8", "<f8", "<f8", "<u8", "<i8", "<f8"],
    }
)
_EXCHANGE, _LOCAL = np.uint64(1 << 31), np.uint64(1 << 30)
# By our action: DEPTH_CLEAR, DEPTH_SNAPSHOT, DEPTH, DEPTH_CLEAR and TRADE. A clear of no side takes both.
# MESSAGE is never written. Then come ADD_ORDER twice, MODIFY_ORDER and CANCEL_ORDER.
_ACTIONS = np.array([3, 4, 1, 3, 2, 0, 10, 10, 12, 11], np.uint64)
_SIDES = np.array([1 << 29, 1 << 28, 0], np.uint64)
_LEAST_LATENCY = MICROSECOND
_SPEED, _FUSING_SPEED = 8e6, 1e6
_NO_FILLS = (
    "use .l3_fifo_queue_model(). There are no fill events, because trades do not name the resting order, "
    "so your resting order fills only when the other side's best price reaches it."
)


@dataclass(frozen=True)
class _Clocks:
    shift: int
    """Added to our times, to make every latency positive."""
    usual_lag: int
    """Dates the events to which the venue gave no time."""
    floors: dict[int, int]
    """By a piece's start, the latest exchange time before it."""


def write(job: ExportJob) -> None:
    if job.options.orders and job.options.quotes:
        raise UsageError("A quote names no order, so it cannot be fused with --orders. Leave out --quotes.")
    sources = plan_markets(
        job,
        (job.options.book_channel, TRADES.name),
        needs_book=True,
        in_gaps="The book is cleared in each.",
        fuse_quotes=job.options.quotes,
    )
    finals = {source: job.out.claim_file(file_stem(source.market)) for source in sources}
    all_stats = gather_stats(job, sources)
    # One shift for all, or a backtest of several markets would see them in another order than we did.
    shift = _choose_shift(least_lag(chain(*all_stats.values())), job.options.feed_latency)
    work = [
        (partial(_write_piece, source, _set_clocks(shift, pieces, all_stats[source])), pieces)
        for source, pieces in sources.items()
    ]
    speed = _FUSING_SPEED if job.options.quotes or job.options.orders else _SPEED
    for source, results in zip(sources, job.run("exporting", work, speed), strict=True):
        spooled, staged = [piece for piece, _ in results], job.out.staged(finals[source])
        _write_npz(staged, spooled)
        job.summary.wrote(finals[source], staged, [source.market], count_rows(spooled))
        terms = find_terms(job, source, all_stats[source])
        job.summary.tell(source.market, f"use .tick_size({terms.tick:f}).lot_size({terms.lot:f}).")
        if job.options.orders:
            job.summary.tell(source.market, _NO_FILLS)
        _tell_clocks(job, source.market, shift, sum(moved for _, moved in results), all_stats[source])


def _choose_shift(least: int | None, given: int | None) -> int:
    if least is None or least + (given or 0) > 0:
        return given or 0
    if given is not None:
        raise BooktapeError(
            f"Our clock was up to {format_length(-least)} behind the venue's, and hftbacktest needs positive "
            f"latency. Pass {feed_latency_above(least)} or more."
        )
    return _LEAST_LATENCY - least


def _set_clocks(shift: int, pieces: Sequence[ExportPiece], all_stats: Sequence[EventStats]) -> _Clocks:
    lags = [lag for stats in all_stats for lag in stats.median_lags]
    clocks = _Clocks(shift, statistics.median_low(lags or [_LEAST_LATENCY]), {})
    floors, floor = {}, 0
    for piece, stats in zip(pieces, all_stats, strict=True):
        floors[piece.start] = floor
        floor = max(floor, stats.latest_event, stats.latest_undated - clocks.usual_lag)
    return replace(clocks, floors=floors)


def _tell_clocks(
    job: ExportJob, market: str, shift: int, moved: int, all_stats: Sequence[EventStats]
) -> None:
    tell = partial(job.summary.tell, market)
    note = (
        f"clock correction: local_ts is {format_length(shift)} later than recorded, so latency is positive."
    )
    least = least_lag(all_stats)
    tell(note if shift else None, clock_shift_ns=shift, least_latency_ns=least)
    note = f"{counted(moved, 'exchange time')} moved later, to keep events in order."
    tell(note if moved else None, exchange_times_moved=moved)
    if least is None:
        tell("the venue gives no times, so exch_ts is our own and the feed's latency is not real.")


def _write_piece(source: MarketEvents, clocks: _Clocks, piece: ExportPiece) -> tuple[SpooledPiece, int]:
    """It also returns how many exchange times it moved."""
    moved = 0

    def chunks() -> Iterator[tuple[Any, int]]:
        nonlocal moved
        floor = clocks.floors[piece.start]
        for events in source.events(piece, Counter()):
            given = events["ts_event"].fill_null(0).to_numpy()
            is_trade = events["action"].to_numpy() == TRADE
            times = np.where(given == 0, times_of(events) - clocks.usual_lag, given).clip(floor)
            for channel in (is_trade, ~is_trade):
                times[channel] = np.maximum.accumulate(times[channel])
            floor = times.max()
            moved += int(np.count_nonzero((times != given) & (given != 0)))
            rows = _rows(events, is_trade, times, clocks.shift)
            yield rows.view(np.uint8).data, len(rows)

    return spool(piece, chunks()), moved


def _rows(events: pa.Table, is_trade: NDArray[np.bool_], times: Integers, shift: int) -> NDArray[np.void]:
    rows = np.zeros(len(events), _EVENT)
    rows["ev"] = (
        _ACTIONS[events["action"].to_numpy()] | _SIDES[events["side"].to_numpy()] | _EXCHANGE | _LOCAL
    )
    rows["exch_ts"], rows["local_ts"] = times, times_of(events) + shift
    rows["px"], rows["qty"] = (to_floats(events[name]).fill_null(0).to_numpy() for name in ("price", "size"))
    rows["order_id"] = events["order_id"].fill_null(0).to_numpy()
    if not len(trades := np.flatnonzero(is_trade)):
        return rows
    # A trade that overtook book changes, or fell behind them, is written twice: once for each clock.
    changes_before: Integers = np.cumsum(~is_trade) - ~is_trade
    at_the_exchange = times[~is_trade].searchsorted(times[trades])
    differs: NDArray[np.bool_] = at_the_exchange != changes_before[trades]
    split = trades[differs]
    copies = rows[split]
    copies["ev"] &= ~_LOCAL
    rows["ev"][split] &= ~_EXCHANGE
    ranks = np.where(is_trade, np.arange(len(rows)), len(rows))
    places = np.append(changes_before, at_the_exchange[differs]) * (len(rows) + 1) + np.append(ranks, split)
    return np.concatenate([rows, copies]).take(np.argsort(places, kind="stable"))


def _write_npz(path: Path, pieces: Sequence[SpooledPiece]) -> None:
    header = {"descr": _EVENT.descr, "fortran_order": False, "shape": (count_rows(pieces),)}
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=DEFLATE_LEVEL) as archive,
        archive.open("data.npy", "w", force_zip64=True) as array,
    ):
        np.lib.format.write_array_header_1_0(array, header)  # type: ignore[no-untyped-call]
        copy(pieces, array.write)
