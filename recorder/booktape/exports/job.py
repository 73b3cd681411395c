"""One export: what was asked for, and how its work is cut into pieces that can run anywhere."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path

from booktape.exports.destination import Destination
from booktape.exports.summary import ExportSummary
from booktape.tape.market_summary import recordings
from booktape_book.channels import BOOK, ORDERS
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME, format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.reading.store import Store
from booktape_storage.tasks import R, Runner, Task

PIECE_BYTES = 8 << 20
"""Of stored data: about two million book rows."""


@dataclass(frozen=True)
class ExportOptions:
    every: int | None = None
    depth: int = 10
    partial: bool = False
    floats: bool = False
    off_book: bool = False
    table: str | None = None
    no_limit: bool = False
    quotes: bool = False
    backfill: bool = False
    feed_latency: int | None = None
    orders: bool = False

    @property
    def book_channel(self) -> str:
        return ORDERS.name if self.orders else BOOK.name


class ExportPiece(TimeRange, frozen=True):
    """The time that one task exports."""

    store: Store
    follows_on: bool
    """Another piece ends where this one starts."""
    bytes: int
    scratch: Path

    def new_path(self) -> Path:
        """Never the same twice, because a cluster may run a task more than once."""
        return self.scratch / uuid.uuid4().hex


@dataclass(frozen=True)
class ExportJob:
    store: Store
    markets: list[str]
    start: int
    end: int
    options: ExportOptions
    out: Destination
    runner: Runner
    summary: ExportSummary
    was_open_ended: bool = False
    """No end was asked for, and `end` is how far the recorders had come."""
    local_after: int = END_OF_TIME
    """Pieces that reach past this time are not handed to the runner."""

    def up_to_the_present(self, on_cluster: bool) -> "ExportJob":
        """With one end for all files, however far the recorders have come when a worker gets to its piece."""
        if not (running := recordings(self.store, self.markets).values()):
            return self
        return replace(
            self,
            end=max(self.start, min(self.end, *(recording.until for recording in running))),
            was_open_ended=self.end == END_OF_TIME,
            # Another machine cannot ask the recorder, and may see less of the journal than we do.
            local_after=min(recording.segment.start for recording in running) if on_cluster else END_OF_TIME,
        )

    def cut(
        self, start: int, end: int, sizes: Iterable[tuple[int, int]], align: int = 1
    ) -> list[ExportPiece]:
        """Pieces that tile the range. Each of `sizes` is a time to cut at, and the bytes that follow it."""
        weights, first = {start: 1}, start
        for ts, size in sorted(sizes):
            if weights[first] > PIECE_BYTES and first < ts - ts % align < end:
                first = ts - ts % align
            weights[first] = weights.get(first, 0) + size
        return [
            ExportPiece(first, last, self.store, first > start, weights[first], self.out.scratch)
            for first, last in pairwise([*weights, end])
        ]

    def stored(self, market: str, tables: Iterable[str], start: int, end: int) -> list[tuple[int, int]]:
        """The `sizes` of a market's tables. A large file is taken to be spread evenly over its time."""
        sizes = []
        for table in tables:
            for date in self.store.dates(table, market, start, end):
                for file_range in self.store.file_ranges(table, market, date):
                    count = -(-file_range.file.size // PIECE_BYTES)
                    step = file_range.length // count + 1
                    times = range(file_range.start, min(file_range.end, end), step)
                    sizes += [(ts, file_range.file.size // count) for ts in times if ts + step > start]
        return sizes

    def run(
        self,
        what: str,
        work: Sequence[tuple[Callable[[ExportPiece], R], Sequence[ExportPiece]]],
        speed: float,
    ) -> Iterator[list[R]]:
        """For each function, its results on its pieces. `speed` is a guess, in stored bytes a second."""
        tasks = [
            Task(partial(do, piece), piece.bytes / speed)
            for do, pieces in work
            for piece in pieces
            if piece.end <= self.local_after
        ]
        results = iter(list(self.runner.run(what, tasks)))
        return (
            [next(results) if piece.end <= self.local_after else do(piece) for piece in pieces]
            for do, pieces in work
        )

    def keep_markets(self, found: Iterable[str], what: str) -> None:
        """Report the markets that have none of `what` in the range, and fail if all are such."""
        lacking = sorted(set(self.markets) - set(found))
        when = f" from {format_time(self.start)}" if self.start else ""
        when += f" before {format_time(self.end)}" if self.end < END_OF_TIME else ""
        if len(lacking) == len(self.markets):
            raise BooktapeError(
                f"There is nothing to export: {self.store} has no {what} of {', '.join(lacking)}{when}. "
                f"`booktape ls` and `booktape quality` show what is there.{self.store.unbuilt_hint()}"
            )
        for market in lacking:
            self.summary.tell(market, f"left out, because it has no {what}{when}.", left_out=True)
