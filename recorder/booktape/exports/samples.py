"""Snapshots and bars, as `Tape` gives them: a row for each interval, and a file for each market."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import pyarrow as pa

from booktape.exports.destination import file_stem
from booktape.exports.job import PIECE_BYTES, ExportJob, ExportPiece
from booktape.exports.spooling import (
    PARQUET,
    ROW_GROUP_BYTES,
    SpooledPiece,
    count_rows,
    join_rows,
    spool_rows,
)
from booktape.tape.market_summary import recordings
from booktape.tape.tables.bars import BAR_SCHEMA, bar_batches, trades_timeline
from booktape.tape.tables.sample_limits import require_room_for_export
from booktape.tape.tables.sampler import Clock
from booktape.tape.tables.snapshots import snapshot_batches, snapshot_columns, snapshot_schema
from booktape_book.channels import BOOK, TRADES
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME, SECOND, format_time
from booktape_storage.reading.arrays import with_floats
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import NOT_BUILT, Timeline, read_timeline

SampleReader: TypeAlias = Callable[[Store, str, int, int], Iterator[pa.RecordBatch]]
"""Gives a market's rows from a start to an end."""
MarketRange: TypeAlias = tuple[str, Timeline, int, int]
"""A market, its trust, and the start and end of its export."""

SUFFIXES = (PARQUET, ".csv", ".csv.gz")
_SPEED = 20e6
_MOST_CUTS = 10_000


def write(job: ExportJob) -> None:
    (_write_bars if job.summary.format == "bars" else _write_snapshots)(job)


def _write_snapshots(job: ExportJob) -> None:
    options, every = job.options, job.options.every or SECOND
    sample = partial(
        snapshot_batches, every=every, depth=options.depth, partial=options.partial, floats=options.floats
    )
    found = _find_ranges(job, BOOK.table, every, snapshot_columns(options.depth))
    _write_samples(job, found, BOOK.table, every, sample, snapshot_schema(options.depth, options.floats))
    in_partial = (
        "Their rows hold the known levels." if options.partial else "Their rows are null; see --partial."
    )
    for market, timeline, start, end in found:
        job.summary.tell_book(market, timeline.between(start, end), "Their rows are null.", in_partial)


def _write_bars(job: ExportJob) -> None:
    options, every = job.options, job.options.every or 60 * SECOND
    clock: Clock = "venue" if options.backfill else "recv"
    sample = partial(bar_batches, every=every, off_book=options.off_book, floats=options.floats, clock=clock)
    schema = with_floats(BAR_SCHEMA.empty_table()).schema if options.floats else BAR_SCHEMA
    found = _find_ranges(job, TRADES.table, every, len(schema))
    _write_samples(job, found, TRADES.table, every, sample, schema)
    for market, timeline, start, end in found:
        job.summary.tell_trades(market, timeline, start, end, "Their bars are not `complete`.")


def _find_ranges(job: ExportJob, table: str, every: int, columns: int) -> list[MarketRange]:
    """An open end is where trust ends. Raises UsageError if a market's file would be too large."""
    found, running = [], recordings(job.store, job.markets)
    for market in job.markets:
        timeline = (
            trades_timeline(job.store, market, TimeRange(job.start, job.end), "venue")
            if job.options.backfill
            else read_timeline(job.store, market, table, job.start, job.end)
        )
        start = job.start or timeline.recorded.start
        last = timeline.gaps[-1]
        # What awaits its proof is no gap, and a worker might find it proved.
        awaits_proof = market in running and last.reason == NOT_BUILT
        is_open = job.end == END_OF_TIME or job.was_open_ended or awaits_proof
        end = min(last.start, job.end) if is_open else job.end
        if timeline.runs(start, end):
            found.append((market, timeline, start, end))
    job.keep_markets((market for market, *_ in found), "trusted book" if table == BOOK.table else table)
    if not job.options.no_limit:
        rows = max(end - start for *_, start, end in found) // every
        row_group_bytes = ROW_GROUP_BYTES if job.out.suffix == PARQUET else None
        require_room_for_export(rows, columns, job.options.floats, row_group_bytes)
    return found


def _write_samples(
    job: ExportJob, found: list[MarketRange], table: str, every: int, sample: SampleReader, schema: pa.Schema
) -> None:
    finals, work = {}, []
    for market, _, start, end in found:
        finals[market] = job.out.claim_file(f"{file_stem(market)}_{job.summary.format}")
        sizes = job.stored(market, [table], start, end) + _written(start, end, every, len(schema))
        pieces = job.cut(start, end, sizes, align=every)
        work.append((partial(_write_piece, sample, market, job.out.suffix), pieces))
        job.summary.tell(market, start=format_time(start), end=format_time(end))
    for (market, final), spooled in zip(finals.items(), job.run("exporting", work, _SPEED), strict=True):
        join_rows(staged := job.out.staged(final), spooled, schema, job.out.suffix)
        job.summary.wrote(final, staged, [market], rows := count_rows(spooled))
        if not rows:
            job.summary.tell(market, "no rows, because the range holds no multiple of --every.")


def _written(start: int, end: int, every: int, columns: int) -> list[tuple[int, int]]:
    """Values count as stored bytes do, so that dense samples show progress and use every core."""
    values = (end - start) // every * columns
    count = min(values // PIECE_BYTES + 1, _MOST_CUTS)
    return [(start + (end - start) * number // count, values // count) for number in range(count)]


def _write_piece(sample: SampleReader, market: str, suffix: str, piece: ExportPiece) -> SpooledPiece:
    return spool_rows(piece, sample(piece.store, market, piece.start, piece.end), suffix)
