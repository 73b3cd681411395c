"""`booktape.open` and the Tape that it returns. docs/reference/python.md describes both."""

from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from numbers import Real

import pyarrow as pa

from booktape.tape import instant, replay
from booktape.tape.book import Book
from booktape.tape.instruments import filter_markets, find_instrument
from booktape.tape.notebook import markets_html
from booktape.tape.orders import RestingOrders, find_orders
from booktape.tape.present import PresentStore, present
from booktape.tape.quality import measure_days, quality_table
from booktape.tape.replay import DEFAULT_TABLES, Event
from booktape.tape.row_events import Instrument
from booktape.tape.streaming.stream import Stream, open_stream
from booktape.tape.tables.bars import bar_table, parse_bar_size
from booktape.tape.tables.liquidity import (
    FIRST_SWEEP_DEPTH,
    DepthArrays,
    depth_arrays,
    order_flow,
    sweep_batches,
    sweep_schema,
)
from booktape.tape.tables.markouts import markout_schema, markout_tables
from booktape.tape.tables.option_chain import option_chain
from booktape.tape.tables.sampler import Clock, Sampler, Source
from booktape.tape.tables.selection import (
    CHANGE,
    Instants,
    Markets,
    ReadScope,
    Sampling,
    names,
    parse_clock,
    parse_depth,
    parse_sizes,
    require,
)
from booktape.tape.tables.snapshots import level_sizes, snapshot_columns, snapshot_schema, snapshots_of
from booktape.tape.tables.table_read import TableRead
from booktape.tape.tables.units import SIZE_COLUMNS, Units
from booktape.tape.time_input import (
    Interval,
    Time,
    Times,
    is_now,
    parse_horizon,
    parse_interval,
    parse_range,
    parse_time,
)
from booktape_book.channels import BOOK, CHANNELS, TRADES, channel_name, table_name
from booktape_book.times import END_OF_TIME
from booktape_storage.errors import UsageError
from booktape_storage.files.layout import default_data
from booktape_storage.files.roots import Location
from booktape_storage.reading.arrays import with_floats
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import read_timeline
from booktape_storage.schemas import TIME


def open(data: Location | Sequence[Location] | None = None) -> "Tape":
    """Open a data folder or `s3://bucket/prefix`, or several as one, such as an archive and a live folder.

    The default is the folder that the variable BOOKTAPE_DATA names, or else `data`.
    """
    return Tape(Store(default_data() if data is None else data))


class Tape:
    """Recorded data. It holds nothing open, and each call sees all that has been recorded by then.

    A time is ISO 8601 text, a `datetime` or integer nanoseconds, and is UTC unless it has a zone.
    `now`, `today`, `yesterday` and `-1h` are times too. Ranges include their start and exclude their end.
    """

    def __init__(self, store: Store) -> None:
        if not isinstance(store, Store):
            raise UsageError(f"A Tape comes from booktape.open({store!r}).")
        self._store = store

    def __repr__(self) -> str:
        return f"<Tape of {self._store}>"

    def _repr_html_(self) -> str:
        # Showing a value must not take long, so no journal is decoded for it.
        return markets_html(PresentStore(self._store, max_bytes=0))

    def markets(
        self,
        *,
        base: str | None = None,
        quote: str | None = None,
        type: str | None = None,
        venue: str | None = None,
    ) -> list[str]:
        """Every market that has data, as `venue:SYMBOL`, or those whose latest definitions fit.

        Letter case does not matter, and an asset has one name on all venues: XBT is BTC.
        """
        return filter_markets(present(self._store), base, quote, type, venue)

    def instrument(self, market: str, at: Time = "now") -> Instrument:
        """The definition in force at `at`, however long before it was recorded. By default, the latest."""
        ts = None if is_now(at) else parse_time(at)
        store = present(self._store, END_OF_TIME if ts is None else ts)
        return find_instrument(store, store.find_market(market), ts)

    def book_at(self, market: str, at: Time, *, partial: bool = False) -> Book:
        """The book after the last whole message at or before `at`.

        Raises NoTrustedBook inside a gap, and where the true best price is unknown unless `partial` is set.
        At `"now"` it is a running recorder's latest book, whose `age` says how fresh it is.
        """
        return instant.find_book(self._store, market, at if is_now(at) else parse_time(at), partial)

    def options_at(self, underlying: str, at: Time, *, floats: bool = False) -> pa.Table:
        """The chain of an underlying such as `deribit:BTC`: each unexpired option's latest row at `at`.

        An option that is inside a gap keeps its terms, with `trusted` false and every figure null.
        """
        chain = option_chain(self._store, underlying, None if is_now(at) else parse_time(at))
        return with_floats(chain) if floats else chain

    def orders_at(self, market: str, at: Time, *, partial: bool = False) -> RestingOrders:
        """The single orders at `at`, best first and in queue order, each with the size ahead of it.

        It needs the `orders` channel. Gaps, `partial` and `"now"` are as for `book_at`.
        """
        return find_orders(self._store, market, at, partial)

    def replay(
        self,
        markets: str | Iterable[str],
        start: Time | None = None,
        end: Time | None = None,
        *,
        tables: str | Iterable[str] = DEFAULT_TABLES,
        speed: float | None = None,
    ) -> Iterator[Event]:
        """Events in `ts_recv` order. Each book opens as it stood, and gaps are events. Globs work.

        With `speed`, they come that many times as fast as they were recorded.
        """
        first, last = parse_range(start, end)
        store = present(self._store, last)
        markets, tables = store.choose_markets(names(markets, "market")), tables_to_replay(tables)
        if speed is not None and not (isinstance(speed, Real) and speed > 0):
            raise UsageError(f"The speed must be a number above 0, not {speed!r}. 1 is real time.")
        events = replay.replay(store, markets, tables, first, last)
        return events if speed is None else replay.paced(events, speed)

    def stream(
        self,
        markets: str | Iterable[str],
        start: Time | None = "now",
        *,
        tables: str | Iterable[str] = DEFAULT_TABLES,
    ) -> Stream:
        """The events of `replay` from `start`, and then each new one as it is recorded.

        It works with `for` and `async for`. Globs pick up new listings.
        """
        first, _ = parse_range(start, None)
        return open_stream(self._store, names(markets, "market"), tables_to_replay(tables), first)

    def read(
        self,
        table: str,
        market: Markets,
        start: Time | None = None,
        end: Time | None = None,
        *,
        columns: Iterable[str] | None = None,
        floats: bool = False,
        untrusted: bool = False,
        units: Units | None = None,
        replayed: bool = True,
        clock: Clock = "recv",
    ) -> pa.Table:
        """A table's rows in `ts_recv` order, as exact decimals unless `floats` is set.

        Of `book` and `orders` it returns only trusted time, with an `invalid` row wherever trust ends, unless
        `untrusted` asks for the rows as they are stored. `replayed=False` leaves out the old trades that a
        venue sends on subscribing. `clock="venue"` adds the backfilled rows, and goes by the venue's time.
        """
        scope = ReadScope.of(self._store, market, start, end)
        rows = TableRead(scope, table, columns, floats, untrusted, units, replayed, clock)
        return rows.batches().read_all()

    def batches(
        self,
        table: str,
        market: Markets,
        start: Time | None = None,
        end: Time | None = None,
        *,
        columns: Iterable[str] | None = None,
        floats: bool = False,
        untrusted: bool = False,
        units: Units | None = None,
        replayed: bool = True,
        clock: Clock = "recv",
    ) -> pa.RecordBatchReader:
        """The rows of `read` as an iterator of record batches, in bounded memory."""
        scope = ReadScope.of(self._store, market, start, end)
        return TableRead(scope, table, columns, floats, untrusted, units, replayed, clock).batches()

    def snapshots(
        self,
        market: Markets,
        start: Time | None = None,
        end: Time | None = None,
        *,
        every: Interval | None = None,
        at: Times | None = None,
        depth: int | None = None,
        source: Source = "book",
        clock: Clock = "recv",
        units: Units | None = None,
        age: bool = False,
        partial: bool = False,
        floats: bool = False,
    ) -> pa.Table:
        """The best `depth` levels, by default 10, with mid, spread, microprice and imbalance.

        There is a row for each instant of `at`, or else for `every`: an interval, by default a second,
        `"update"` or `"change"`. What is not known is null: everything inside a gap, and unless `partial` is
        set, everything in a partial span and the levels beyond the known range. Late rows keep their values.
        """
        levels, instants = parse_depth(depth, source), Instants.parse(start, end, every, at)
        sampling = Sampling(self._store, market, instants, levels, source, clock, age)
        sampling.require_room(snapshot_columns(levels), floats)
        schema = snapshot_schema(levels, floats, age)

        def table_of(sampler: Sampler) -> pa.Table:
            batches = snapshots_of(sampling.samples(sampler, partial), schema, levels, partial)
            rows, amounts = pa.Table.from_batches(batches, schema), sampling.amounts(sampler.market, units)
            return rows if amounts is None else amounts.convert_columns(rows, level_sizes(levels), "ts")

        return sampling.table(table_of)

    def depth_arrays(
        self,
        market: str,
        start: Time | None = None,
        end: Time | None = None,
        *,
        every: Interval | None = None,
        at: Times | None = None,
        depth: int = 10,
        clock: Clock = "recv",
        units: Units | None = None,
    ) -> DepthArrays:
        """The levels of `snapshots` as NumPy arrays of shape (time, level), with NaN for null."""
        levels, instants = parse_depth(depth, "book"), Instants.parse(start, end, every, at)
        sampling = Sampling(self._store, market, instants, levels, "book", clock)
        if sampling.is_several:
            raise UsageError("Arrays are of one market. Ask for each, with the same start and end or `at`.")
        sampling.require_room(4 * levels, floats=True)
        (sampler,) = sampling.samplers
        arrays = depth_arrays(sampling.samples(sampler), levels, sampling.amounts(sampler.market, units))
        return (
            arrays if (places := sampling.places()) is None else DepthArrays._make(a[places] for a in arrays)
        )

    def sweep(
        self,
        market: Markets,
        sizes: float | Iterable[float],
        start: Time | None = None,
        end: Time | None = None,
        *,
        every: Interval | None = None,
        at: Times | None = None,
        clock: Clock = "recv",
        units: Units | None = None,
    ) -> pa.Table:
        """The average price of buying and of selling each size at once, and its cost in bp from the mid.

        It is null where the size reaches beyond the known levels.
        """
        wanted, instants = parse_sizes(sizes), Instants.parse(start, end, every, at)
        if instants.every == CHANGE:
            raise UsageError("A sweep has no fixed depth whose changes could count. Use every='update'.")
        sampling = Sampling(self._store, market, instants, FIRST_SWEEP_DEPTH, "book", clock)
        sampling.require_room(len(schema := sweep_schema(wanted)), floats=True)

        def table_of(sampler: Sampler) -> pa.Table:
            amounts = sampling.amounts(sampler.market, units)
            return pa.Table.from_batches(sweep_batches(sampling.samples(sampler), wanted, amounts), schema)

        return sampling.table(table_of)

    def order_flow(
        self,
        market: Markets,
        start: Time | None = None,
        end: Time | None = None,
        *,
        every: Interval = "1s",
        depth: int = 1,
        source: Source = "book",
        clock: Clock = "recv",
        units: Units | None = None,
    ) -> pa.Table:
        """Order-flow imbalance at each of the best levels, summed over every update of each interval.

        It is null unless the level was known throughout the interval.
        """
        levels, interval = parse_depth(depth, source), parse_interval(every)
        sampling = Sampling(
            self._store, market, Instants.parse(start, end, every, None), levels, source, clock
        )
        sampling.require_room(levels + 2, floats=True)
        flows = (
            order_flow(sampler, sampling.bounds, interval, sampling.amounts(sampler.market, units))
            for sampler in sampling.samplers
        )
        return sampling.combine(flows, "ts_open")

    def markouts(
        self,
        market: Markets,
        horizons: Interval | Iterable[Interval],
        start: Time | None = None,
        end: Time | None = None,
        *,
        source: Source = "book",
        clock: Clock = "recv",
        units: Units | None = None,
        replayed: bool = True,
        floats: bool = False,
    ) -> pa.Table:
        """Each trade, with the `mid` just before it, and for each horizon the mid then and the markout.

        A markout is the move of the mid in bp, and is positive if it goes the aggressor's way.
        """
        lengths = dict(map(parse_horizon, names(horizons, "horizon")))
        scope = ReadScope.of(self._store, market, start, end)

        def table_of(sampler: Sampler) -> pa.Table:
            parts = markout_tables(sampler, scope.wanted, lengths, replayed)
            rows = pa.concat_tables([markout_schema(lengths).empty_table(), *parts])
            if amounts := scope.amounts(sampler.market, units):
                rows = amounts.convert_columns(rows, SIZE_COLUMNS[TRADES.table])
            return with_floats(rows) if floats else rows

        return scope.combine(map(table_of, scope.make_samplers(1, source, clock)), "ts_recv")

    def bars(
        self,
        market: Markets,
        start: Time | None = None,
        end: Time | None = None,
        *,
        every: Interval | None = None,
        volume: float | Decimal | None = None,
        value: float | Decimal | None = None,
        trades: int | None = None,
        units: Units | None = None,
        replayed: bool = True,
        clock: Clock = "recv",
        off_book: bool = False,
        floats: bool = False,
    ) -> pa.Table:
        """OHLCV and VWAP from trades. `complete` is false where trades are, or may be, missing.

        A bar lasts for `every`, by default a minute, or until it holds a `volume`, a `value` in the quote
        asset or a number of `trades`. Those never reach across a gap.
        """
        size = parse_bar_size(every, volume, value, trades)
        scope = ReadScope.of(self._store, market, start, end)
        bars = bar_table(scope, size, off_book, replayed, units, parse_clock(clock, replayed))
        return with_floats(bars) if floats else bars

    def quality(
        self,
        markets: Markets | None = None,
        start: Time | None = None,
        end: Time | None = None,
        *,
        channel: str | None = None,
    ) -> pa.Table:
        """Coverage, gaps and latency, as `booktape quality` gives them: by market and day, worst first."""
        if channel is not None:
            require("channel", channel := channel_name(channel), CHANNELS)
        first, last = parse_range(start, end)
        store, patterns = present(self._store, last), [] if markets is None else names(markets, "market")
        return quality_table(
            measure_days(store, store.choose_markets(patterns), channel, first, last, named=bool(patterns))
        )

    def trusted(
        self, market: str, start: Time | None = None, end: Time | None = None, *, channel: str = BOOK.name
    ) -> pa.Table:
        """The unbroken runs of time in which a channel is trusted, as `ts_start` and `ts_end`."""
        require("channel", channel := channel_name(channel), CHANNELS)
        store, market, first, last = self._select(market, start, end)
        runs = read_timeline(store, market, channel, first, last).runs(first, last)
        return pa.table(
            {
                "ts_start": pa.array([run.start for run in runs], TIME),
                "ts_end": pa.array([run.end for run in runs], TIME),
            }
        )

    def _select(self, market: str, start: Time | None, end: Time | None) -> tuple[Store, str, int, int]:
        first, last = parse_range(start, end)
        store = present(self._store, last)
        return store, store.find_market(market), first, last


def tables_to_replay(given: str | Iterable[str]) -> list[str]:
    for table in (tables := list(dict.fromkeys(map(table_name, names(given, "table"))))):
        require("table to replay", table, replay.TABLES)
    return tables
