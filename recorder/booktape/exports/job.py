"""One export: what was asked for, and how its work is cut into pieces that can run anywhere."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

from booktape.exports.destination import Destination
from booktape.exports.report import Report
from booktape_storage.errors import BooktapeError
from booktape_storage.layout import DAY, format_time, parse_stamp
from booktape_storage.reading.store import END_OF_TIME, Store
from booktape_storage.tasks import R, Runner, Task

P = TypeVar("P", bound="Piece")

PIECE_BYTES = 8 << 20
"""Of stored data: about two million book rows."""


@dataclass(frozen=True)
class Options:
    every: int | None = None
    depth: int = 10
    partial: bool = False
    floats: bool = False
    off_book: bool = False
    table: str | None = None


@dataclass(frozen=True)
class Piece:
    """A stretch of time, which is one task's share of an output."""

    store: Store
    start: int
    end: int
    follows_on: bool
    """Another piece ends where this one starts."""
    bytes: int
    scratch: Path

    def new_path(self) -> Path:
        """Never the same twice, because a cluster may run a task more than once."""
        return self.scratch / uuid.uuid4().hex


@dataclass(frozen=True)
class Job:
    store: Store
    markets: list[str]
    start: int
    end: int
    options: Options
    out: Destination
    runner: Runner
    report: Report

    def cut(self, start: int, end: int, sizes: Mapping[int, int], align: int = 1) -> list[Piece]:
        """Pieces that tile the range. `sizes` has the bytes stored for each day, by its midnight."""
        weights = {start: 0}
        for midnight, size in sorted(sizes.items()):
            count = -(-size // PIECE_BYTES)
            for ts in (midnight + DAY * number // count for number in range(count)):
                if ts < end and ts + DAY // count > start:
                    cut = max(ts - ts % align, start)
                    weights[cut] = weights.get(cut, 0) + size // count
        return [
            Piece(self.store, first, last, first > start, weights[first] + 1, self.out.scratch)
            for first, last in pairwise([*weights, end])
        ]

    def stored(self, market: str, tables: Iterable[str], start: int, end: int) -> dict[int, int]:
        """The `sizes` of a market's tables."""
        return bytes_by_day(
            (parse_stamp(file.name), file.size)
            for table in tables
            for date in self.store.dates(table, market, start, end)
            for file in self.store.files(table, market, date)
        )

    def run(
        self, what: str, work: Sequence[tuple[Callable[[Piece], R], Sequence[Piece]]], speed: float
    ) -> Iterator[list[R]]:
        """For each function, its results on its pieces. `speed` is a guess, in stored bytes a second."""
        tasks = [Task(partial(do, piece), piece.bytes / speed) for do, pieces in work for piece in pieces]
        results = iter(list(self.runner.run(what, tasks)))
        return ([next(results) for _ in pieces] for _, pieces in work)

    def keep_markets(self, found: Iterable[str], what: str) -> None:
        """Report the markets that have none of `what` in the range, and fail if all are such."""
        lacking = sorted(set(self.markets) - set(found))
        when = f" from {format_time(self.start)}" if self.start else ""
        when += f" before {format_time(self.end)}" if self.end < END_OF_TIME else ""
        if len(lacking) == len(self.markets):
            raise BooktapeError(
                f"There is nothing to export: {self.store} has no {what} of {', '.join(lacking)}{when}. "
                "`booktape ls` and `booktape quality` show what is there."
            )
        for market in lacking:
            self.report.tell(market, f"left out, because it has no {what}{when}.", left_out=True)


def bytes_by_day(files: Iterable[tuple[int, int]]) -> dict[int, int]:
    """From each file's time and size."""
    sizes: dict[int, int] = {}
    for ts, size in files:
        sizes[ts - ts % DAY] = sizes.get(ts - ts % DAY, 0) + size
    return sizes
