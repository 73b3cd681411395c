"""Sorts the rows of files without a receive time into batches, and decides what time each may claim.

A batch claims to have every row of its range, and nothing is fetched for that range again.
"""

import tempfile
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache, lru_cache
from itertools import pairwise
from operator import attrgetter
from pathlib import Path
from typing import IO, Any, NamedTuple

from msgspec import msgpack, structs

from booktape.imports.formats import HistoryFormat
from booktape.pipeline.vetting import vet_event, vet_symbol, vet_trade
from booktape.runtime.units import parse_duration
from booktape.segments.batches import writing_batches
from booktape.segments.building import collector_paused
from booktape_book.channels import CANDLES, CHANNEL_OF_TABLE, CHANNELS, TRADES, Candle, Funding, Trade
from booktape_book.ranges import TimeRange
from booktape_book.times import DAY, END_OF_TIME, SECOND
from booktape_storage.files.backfill import Batch, BatchManifest

BATCH_ROWS = 200_000
_ROWS_IN_A_RUN = 1000
_PAUSE_FACTOR = 3
"""A file reaches the end of its day if the pause up to then is at most this many times its longest."""
_LONG_PAUSE, _MANY_IDS = 60 * SECOND, 100
"""Futures leave out a few ids all the time. A pause over which many are skipped is a hole in the file."""

_time = attrgetter("ts_event")
_vet_symbol = lru_cache(4096)(vet_symbol)


class _Run(NamedTuple):
    """Rows in time order, in the temporary file."""

    first: int
    offset: int
    length: int


@dataclass
class _FileSeries:
    """What one file has of one market."""

    like: Batch
    """Without a range."""
    parser: HistoryFormat
    broken: list[TimeRange]
    """For each broken line of the file, the times of the rows before and after it."""
    held: list[Any] = field(default_factory=list)
    runs: list[_Run] = field(default_factory=list)
    first: int = END_OF_TIME
    last: int = 0

    def instant(self, ts: int) -> TimeRange:
        """The time that a row stands for."""
        if self.like.table == CANDLES.table:
            return TimeRange(ts, ts + _shortest(self.like.series))
        start = ts - ts % self.parser.resolution
        return TimeRange(start, start + self.parser.resolution)

    def spoiled_by(self, line: TimeRange) -> TimeRange:
        """Where a broken line's row may belong. Only trades can share an instant with their neighbours."""
        before, after = self.instant(line.start), self.instant(line.end)
        if self.like.table == TRADES.table:
            return TimeRange(before.start, after.end)
        return TimeRange(before.end, after.start)


@cache
def _shortest(period: str) -> int:
    """The least time that a candle of this period lasts."""
    unit = {"w": 7 * DAY, "M": 28 * DAY}.get(period[-1])
    return unit * int(period[:-1]) if unit else parse_duration(period)


class HistorySorter:
    """The rows wait in a temporary file, so that nothing is stored until every file has been read."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._file: IO[bytes] = tempfile.TemporaryFile(dir=root)  # noqa: SIM115 (closed by `close`)
        self._series: list[_FileSeries] = []

    def close(self) -> None:
        self._file.close()

    @collector_paused()
    def add_file(
        self, parser: HistoryFormat, source: str, rows: Iterable[Trade | Candle | Funding | None]
    ) -> None:
        """The rows have passed `vet_row`; None stands for a broken line. Each file has its own `source`."""
        found: dict[tuple[str, str], _FileSeries] = {}
        broken: list[TimeRange] = []
        first = previous = held = 0
        is_broken = False
        for row in rows:
            if row is None:
                is_broken = True
                continue
            ts = row.ts_event or 0
            if is_broken:
                broken.append(TimeRange(min(previous, ts), max(previous, ts)))
                is_broken = False
            first, previous = first or ts, ts
            name = row.type if isinstance(row, Trade) else row.period if isinstance(row, Candle) else row.kind
            if (series := found.get((row.symbol, name))) is None:
                market, table = f"{parser.start.venue.id}:{row.symbol}", CHANNELS[row.channel].table
                like = Batch(0, 0, market, table, name, source, parser.has_ids)
                series = found[row.symbol, name] = _FileSeries(like, parser, broken)
            series.held.append(row)
            if (held := held + 1) % BATCH_ROWS == 0:
                self._put_aside(found.values())
        if is_broken:  # The rest is missing. Some files run backwards.
            broken.append(TimeRange(previous, END_OF_TIME) if previous >= first else TimeRange(0, previous))
        self._put_aside(found.values())
        self._series += found.values()

    @collector_paused()
    def store(self) -> list[BatchManifest]:
        """What was added. After a kill, importing again adds the rest."""
        added = []
        for series in sorted(self._series, key=attrgetter("first", "last")):
            with writing_batches(self._root, series.like.market) as writer:
                for batch, rows in _batches(series, self._in_order(series)):
                    added += writer.add_events(batch, rows, series.parser.resolution)
        return added

    def _put_aside(self, all_series: Iterable[_FileSeries]) -> None:
        for series in all_series:
            rows, series.held = sorted(series.held, key=_time), []
            for run in (rows[at : at + _ROWS_IN_A_RUN] for at in range(0, len(rows), _ROWS_IN_A_RUN)):
                series.first, series.last = min(series.first, _time(run[0])), max(series.last, _time(run[-1]))
                series.runs.append(
                    _Run(_time(run[0]), self._file.tell(), self._file.write(msgpack.encode(run)))
                )

    def _in_order(self, series: _FileSeries) -> Iterator[list[Any]]:
        """About a batch's worth of rows at a time, cut between instants."""
        row_type: Any = CHANNEL_OF_TABLE[series.like.table].event
        held: list[Any] = []
        due = BATCH_ROWS
        for run in sorted(series.runs):
            if len(held) >= due:
                held.sort(key=_time)
                if ready := bisect_left(held, series.instant(run.first).start, key=_time):
                    yield held[:ready]
                    del held[:ready]
                due = len(held) + BATCH_ROWS
            self._file.seek(run.offset)
            held += msgpack.decode(self._file.read(run.length), type=list[row_type])
        yield sorted(held, key=_time)


def vet_row(row: Trade | Candle | Funding) -> None:
    """Raises ValueError unless it can be stored."""
    _vet_symbol(row.symbol)
    if isinstance(row, Trade):
        vet_trade(row)
    else:
        vet_event(row)


def _batches(series: _FileSeries, parts: Iterable[list[Any]]) -> Iterator[tuple[Batch, list[Any]]]:
    """Each starts where the one before ends, unless the file lacks rows there."""
    named, are_trades = series.parser.covers, series.like.table == TRADES.table
    whole = named if are_trades and named and series.first in named and series.last in named else None
    broken = [series.spoiled_by(line) for line in series.broken]
    start, longest, left_out = series.instant(series.first).start, 0, 0
    before: list[Any] = []
    for rows in parts:
        holes = []
        for a, b in pairwise(before + rows):
            if (pause := b.ts_event - a.ts_event) > _LONG_PAUSE and _lacks_rows(a, b, named):
                holes.append(TimeRange(series.instant(a.ts_event).end, series.instant(b.ts_event).start))
            elif pause > longest:
                longest = pause
        end = series.instant(_time(rows[-1])).end
        if whole and not before and series.first - whole.start <= _PAUSE_FACTOR * longest:
            start = whole.start
        if whole and _time(rows[-1]) == series.last and whole.end - series.last <= _PAUSE_FACTOR * longest:
            end = whole.end
        left_out += len(rows)
        for batch in structs.replace(series.like, start=start, end=end).subtract([*broken, *holes]):
            own = rows[bisect_left(rows, batch.start, key=_time) : bisect_left(rows, batch.end, key=_time)]
            left_out -= len(own)
            yield batch, own
        start, before = end, rows[-1:]
    if left_out:
        series.parser.notes.append(
            f"{left_out:,} sound row(s) of {series.parser.start.path} were left out, because a broken line "
            "may belong to the same instant. `booktape backfill` or a whole file can still fill that time."
        )


def _lacks_rows(before: Any, after: Any, named: TimeRange | None) -> bool:
    """Whether a long pause is the file's and not the market's."""
    if isinstance(before, Trade) and before.number is not None:
        return bool(after.number - before.number > _MANY_IDS)
    if isinstance(before, Candle):
        # The venues write a candle even for a period without trades.
        return bool(after.ts_open - before.ts_open >= 2 * _shortest(before.period))
    return named is not None and not (before.ts_event in named and after.ts_event in named)
