"""Checks what a `Tape` is asked for, and turns it into markets, a range and instants."""

from collections.abc import Callable, Hashable, Iterable
from decimal import Decimal
from functools import cached_property
from math import inf
from numbers import Real
from typing import Any, NamedTuple, TypeAlias, get_args

import numpy as np
import pyarrow as pa

from booktape.tape.present import present
from booktape.tape.tables.interleaving import interleave, reordered
from booktape.tape.tables.sample_limits import require_room_for_table
from booktape.tape.tables.sampler import Clock, Sampler, Samples, Source, recorded_range
from booktape.tape.tables.units import Amounts, Units
from booktape.tape.time_input import Interval, Time, Times, parse_interval, parse_range, parse_times
from booktape_book.markets import is_glob
from booktape_book.order_book import MAX_LEVELS
from booktape_book.ranges import TimeRange
from booktape_storage.errors import UsageError, suggestion
from booktape_storage.reading.arrays import Integers
from booktape_storage.reading.store import Store

Markets: TypeAlias = str | Iterable[str]

UPDATE, CHANGE = "update", "change"


class ReadScope:
    """Some markets over a range, in a store that sees the present."""

    def __init__(self, store: Store, markets: Markets, wanted: TimeRange) -> None:
        self.store, self.wanted = present(store, wanted.end), wanted
        self.markets = self.store.choose_markets(names(markets, "market"))
        self.is_several = not isinstance(markets, str) or (is_glob(markets) and self.markets != [markets])
        """Then results have a `market` column, however many there turn out to be."""

    @classmethod
    def of(cls, store: Store, markets: Markets, start: Time | None, end: Time | None) -> "ReadScope":
        return cls(store, markets, TimeRange(*parse_range(start, end)))

    def amounts(self, market: str, units: Units | None) -> Amounts | None:
        if units is None:
            return None
        require("unit", units, get_args(Units))
        return Amounts(self.store, market, self.wanted, units)

    def make_samplers(
        self, depth: int, source: Source, clock: Clock, with_messages: bool = False
    ) -> list[Sampler]:
        require("source", source, get_args(Source))
        require("clock", clock, get_args(Clock))
        return [
            Sampler(self.store, m, self.wanted, depth, source, clock, with_messages) for m in self.markets
        ]

    def combine(self, tables: Iterable[pa.Table], time_column: str | None) -> pa.Table:
        """There is a table for each market."""
        by_market = dict(zip(self.markets, tables, strict=True))
        return interleave(by_market, time_column) if self.is_several else by_market[self.markets[0]]


class Instants(NamedTuple):
    """When to sample: on a grid, at each UPDATE or CHANGE, or at given times."""

    every: int | str
    given: Integers | None
    wanted: TimeRange

    @classmethod
    def parse(
        cls, start: Time | None, end: Time | None, every: Interval | None, at: Times | None
    ) -> "Instants":
        if at is None:
            every = "1s" if every is None else every
            step = every if isinstance(every, str) and every in (UPDATE, CHANGE) else parse_interval(every)
            return cls(step, None, TimeRange(*parse_range(start, end)))
        if not (start is None and end is None and every is None):
            raise UsageError("`at` names the instants itself, so leave out start, end and every.")
        given = parse_times(at)
        return cls(
            0, given, TimeRange(int(given.min()), int(given.max()) + 1) if len(given) else TimeRange(1, 1)
        )


class Sampling(ReadScope):
    """Some markets at the same instants."""

    def __init__(
        self,
        store: Store,
        markets: Markets,
        instants: Instants,
        depth: int,
        source: Source,
        clock: Clock,
        with_messages: bool = False,
    ) -> None:
        super().__init__(store, markets, instants.wanted)
        self._every, self._given, self._depth = instants.every, instants.given, depth
        self.samplers = self.make_samplers(depth, source, clock, with_messages)

    @cached_property
    def bounds(self) -> TimeRange:
        return recorded_range(self.wanted, [sampler.timeline for sampler in self.samplers])

    def require_room(self, columns: int, floats: bool) -> None:
        """How many updates there are is not known beforehand."""
        if self._given is not None or isinstance(self._every, int):
            rows = self.bounds.length // int(self._every) if self._given is None else len(self._given)
            require_room_for_table(rows * len(self.markets), columns, self._depth, floats)

    def samples(self, sampler: Sampler, partial: bool = False) -> Samples:
        if self._given is not None:
            return sampler.at(np.sort(self._given))
        if isinstance(self._every, int):
            return sampler.on_grid(self.bounds, self._every)
        return (
            sampler.at_updates(self.bounds)
            if self._every == UPDATE
            else sampler.at_changes(self.bounds, partial)
        )

    def places(self) -> Integers | None:
        """Of each given time among the samples, which are in order."""
        if self._given is None:
            return None
        places = np.empty(len(self._given), np.int64)
        places[self._given.argsort(kind="stable")] = np.arange(len(places))
        return places

    def table(self, table_of: Callable[[Sampler], pa.Table]) -> pa.Table:
        """Given times keep the order that they were given in."""
        if (places := self.places()) is None:
            return self.combine(map(table_of, self.samplers), "ts")
        return self.combine((reordered(table_of(sampler), places) for sampler in self.samplers), None)


def parse_sizes(sizes: float | Iterable[float]) -> dict[str, float]:
    """By their names in a column."""
    found: dict[str, float] = {}
    for size in names(sizes, "size"):
        if isinstance(size, bool) or not isinstance(size, Real | Decimal) or not 0 < float(size) < inf:
            raise UsageError(f"A size must be a number above 0, not {size!r}.")
        found[np.format_float_positional(float(size), trim="-")] = float(size)
    return found


def parse_clock(clock: Clock, replayed: bool = True) -> Clock:
    require("clock", clock, get_args(Clock))
    if clock == "venue" and not replayed:
        raise UsageError(
            "On the venue's clock a replayed trade stands at its own time. Leave out replayed=False."
        )
    return clock


def parse_depth(depth: object, source: Source) -> int:
    """By default 10, or the one level that quotes have."""
    if depth is None:
        return 1 if source == "quotes" else 10
    if not isinstance(depth, int | np.integer) or not 1 <= depth <= MAX_LEVELS:
        raise UsageError(f"The depth must be a whole number from 1 to {MAX_LEVELS:,}, not {depth!r}.")
    if source == "quotes" and depth > 1:
        raise UsageError(f"Quotes have only the best level, so the depth cannot be {depth}. Leave it out.")
    return int(depth)


def names(given: object, what: str) -> list[Any]:
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if nested := [each for each in listed if not isinstance(each, Hashable)]:
        raise UsageError(f"{nested[0]!r} is not a {what}. Give one, or a flat list of them.")
    found = list(dict.fromkeys(listed))
    if not found:
        raise UsageError(f"Name at least one {what}.")
    return found


def require(what: str, name: str, valid: Iterable[str]) -> None:
    if name not in list(valid):
        raise UsageError(f"There is no {what} called {name!r}. {suggestion(str(name), valid)}")
