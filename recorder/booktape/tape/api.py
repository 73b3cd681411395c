"""`booktape.open` and the Tape that it returns. docs/reference/python.md describes both."""

from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral, Real

import pyarrow as pa

from booktape.tape import instant, replay
from booktape.tape.bars import BAR_SCHEMA, bar_batches
from booktape.tape.book import Book
from booktape.tape.book_stream import trusted_book_rows
from booktape.tape.present import present
from booktape.tape.replay import DEFAULT_TABLES, Event
from booktape.tape.sample_limits import require_room_for_table
from booktape.tape.snapshots import snapshot_batches, snapshot_columns, snapshot_schema
from booktape.tape.stream import Stream, open_stream
from booktape.tape.time_input import Interval, Time, is_now, parse_interval, parse_range, parse_time
from booktape_book.channels import BOOK, CHANNELS, TRADES
from booktape_book.order_book import MAX_LEVELS
from booktape_book.times import END_OF_TIME
from booktape_storage.errors import UsageError, suggestion
from booktape_storage.files.roots import Location
from booktape_storage.reading.arrays import with_floats
from booktape_storage.reading.store import Store, require_files
from booktape_storage.reading.trust import Timeline, read_timeline
from booktape_storage.schemas import SCHEMAS, TIME


def open(data: Location | Sequence[Location] = "data") -> "Tape":
    """Open a data folder or `s3://bucket/prefix`, or several as one, such as an archive and a live folder."""
    return Tape(Store(data))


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

    def markets(self) -> list[str]:
        """Every market that has data, as `venue:SYMBOL`."""
        return present(self._store).markets()

    def book_at(self, market: str, at: Time, *, partial: bool = False) -> Book:
        """The book after the last whole message at or before `at`.

        Raises NoTrustedBook inside a gap, and where the true best price is unknown unless `partial` is set.
        At `"now"` it is a running recorder's latest book, whose `age` says how fresh it is.
        """
        return instant.find_book(self._store, market, at if is_now(at) else parse_time(at), partial)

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
        markets, tables = store.choose_markets(_names(markets, "market")), tables_to_replay(tables)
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
        return open_stream(self._store, _names(markets, "market"), tables_to_replay(tables), first)

    def read(
        self,
        table: str,
        market: str,
        start: Time | None = None,
        end: Time | None = None,
        *,
        columns: Iterable[str] | None = None,
        floats: bool = False,
        untrusted: bool = False,
    ) -> pa.Table:
        """A table's rows in `ts_recv` order, as exact decimals unless `floats` is set.

        Of `book` it returns only trusted time, with an `invalid` row wherever trust ends, unless
        `untrusted` asks for the rows as they are stored.
        """
        reader = self.batches(table, market, start, end, columns=columns, floats=floats, untrusted=untrusted)
        return reader.read_all()

    def batches(
        self,
        table: str,
        market: str,
        start: Time | None = None,
        end: Time | None = None,
        *,
        columns: Iterable[str] | None = None,
        floats: bool = False,
        untrusted: bool = False,
    ) -> pa.RecordBatchReader:
        """The rows of `read` as an iterator of record batches, in bounded memory."""
        _require("table", table, SCHEMAS)
        names = SCHEMAS[table].names if columns is None else _names(columns, "column")
        for name in names:
            _require(f"{table} column", name, SCHEMAS[table].names)
        store, market, first, last = self._select(market, start, end)
        if table == BOOK.table and not untrusted:
            parts = trusted_book_rows(store, market, first, last, names)
        else:
            require_files(store, table, market, first, last)
            parts = store.scan(table, market, first, last, names)

        def shaped(rows: pa.Table) -> pa.Table:
            return with_floats(rows.select(names)) if floats else rows.select(names)

        batches = (batch for rows in parts if len(rows) for batch in shaped(rows).to_batches())
        return pa.RecordBatchReader.from_batches(shaped(SCHEMAS[table].empty_table()).schema, batches)

    def snapshots(
        self,
        market: str,
        start: Time | None = None,
        end: Time | None = None,
        *,
        every: Interval = "1s",
        depth: int = 10,
        partial: bool = False,
        floats: bool = False,
    ) -> pa.Table:
        """The best `depth` levels at each multiple of `every`, with mid, spread, microprice and imbalance.

        What is not known is null: everything inside a gap, and unless `partial` is set, everything in
        a partial span and the levels beyond the known range. Rows with `late` set keep their values.
        """
        interval = parse_interval(every)
        if not isinstance(depth, Integral) or not 1 <= depth <= MAX_LEVELS:
            raise UsageError(f"The depth must be a whole number from 1 to {MAX_LEVELS:,}, not {depth!r}.")
        store, market, first, last = self._select(market, start, end)
        timeline = read_timeline(store, market, BOOK.name, first, last)
        rows = _count_rows(timeline, first, last, interval)
        require_room_for_table(rows, snapshot_columns(int(depth)), int(depth), floats)
        schema = snapshot_schema(depth, floats)
        batches = snapshot_batches(
            store,
            market,
            first,
            last,
            interval,
            depth,
            partial=partial,
            floats=floats,
            timeline=timeline,
        )
        return pa.Table.from_batches(batches, schema)

    def bars(
        self,
        market: str,
        start: Time | None = None,
        end: Time | None = None,
        *,
        every: Interval = "1m",
        off_book: bool = False,
        floats: bool = False,
    ) -> pa.Table:
        """OHLCV and VWAP from trades. `complete` is false where trades are, or may be, missing."""
        interval = parse_interval(every)
        store, market, first, last = self._select(market, start, end)
        timeline = read_timeline(store, market, TRADES.table, first, last)
        require_room_for_table(_count_rows(timeline, first, last, interval), len(BAR_SCHEMA))
        bars = pa.Table.from_batches(
            bar_batches(store, market, first, last, interval, off_book=off_book), BAR_SCHEMA
        )
        return with_floats(bars) if floats else bars

    def trusted(
        self, market: str, start: Time | None = None, end: Time | None = None, *, channel: str = BOOK.name
    ) -> pa.Table:
        """The unbroken runs of time in which a channel is trusted, as `ts_start` and `ts_end`."""
        _require("channel", channel, CHANNELS)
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


def _count_rows(timeline: Timeline, start: int, end: int, every: int) -> int:
    recorded = timeline.recorded
    return ((recorded.end if end == END_OF_TIME else end) - (start or recorded.start)) // every


def tables_to_replay(given: str | Iterable[str]) -> list[str]:
    for table in (tables := _names(given, "table")):
        _require("table to replay", table, replay.TABLES)
    return tables


def _names(given: str | Iterable[str], what: str) -> list[str]:
    names = (
        [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(dict.fromkeys(given))
    )
    if not names:
        raise UsageError(f"Name at least one {what}.")
    return names


def _require(what: str, name: str, valid: Iterable[str]) -> None:
    if name not in list(valid):
        raise UsageError(f"There is no {what} called {name!r}. {suggestion(str(name), valid)}")
