"""Trades as events, with the gaps among them. The latest few are found without reading the rest."""

import heapq
from collections.abc import Iterator
from copy import copy
from decimal import Decimal
from itertools import chain, islice, repeat, takewhile
from operator import attrgetter

from booktape.tape.present import recording_of
from booktape.tape.replay import Event, Gap, gap_events
from booktape.tape.row_events import Trade
from booktape.tape.tables.selection import ReadScope
from booktape.tape.tables.table_read import TableRead
from booktape.tape.tables.units import Units
from booktape.tape.trades import ReplayedTrades
from booktape_book.channels import TRADES
from booktape_book.ranges import TimeRange
from booktape_storage.reading.arrays import times_of, to_python
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import NOT_BUILT

_EVENTS_AT_ONCE = 4096


class TradeList:
    def __init__(self, scope: ReadScope, latest: int | None, units: Units | None, replayed: bool) -> None:
        """`latest` is how many trades to keep, of all the markets together."""
        self._scope, self._units, self._replayed = copy(scope), units, replayed
        self._scope.markets = [m for m in scope.markets if scope.store.dates(TRADES.table, m)]
        self.is_cut = False
        """Whether the range has earlier trades than those listed."""
        self._surplus = 0
        """How many of the trades at the first instant are left out."""
        if latest is not None:
            self._keep(latest)

    def _keep(self, latest: int) -> None:
        times = heapq.merge(*map(self._times_backwards, self._scope.markets), reverse=True)
        first, earlier = next(islice(times, latest - 1, None), 0), next(times, None)
        if earlier is not None:
            self._surplus = sum(1 for _ in takewhile(lambda ts: ts == first, chain([earlier], times)))
            self._scope.wanted, self.is_cut = TimeRange(first, self._scope.wanted.end), True

    def __iter__(self) -> Iterator[Event]:
        if not self._scope.markets:
            return iter(())
        trades = islice(self._trades(), self._surplus, None)
        return heapq.merge(*map(self._gaps, self._scope.markets), trades, key=attrgetter("ts_recv"))

    def _times_backwards(self, market: str) -> Iterator[int]:
        store, start, end = self._scope.store, self._scope.wanted.start, self._scope.wanted.end

        def rest() -> Iterator[int]:
            nonlocal end
            for _, group in store.groups_back_from(TRADES.table, market, end - 1):
                if end <= start:
                    return
                if (first := max(group.first, start)) < end:
                    parts = store.scan(TRADES.table, market, first, end, ["ts_event"])
                    if not self._replayed:
                        parts = map(ReplayedTrades(store, market, first, end).left_out_of, parts)
                    for times in reversed(list(map(times_of, parts))):
                        yield from map(int, times[::-1])
                    end = first

        return store.despite_pruning(rest) if start < end else iter(())

    def _trades(self) -> Iterator[Event]:
        scope, fields = self._scope, Trade.__struct_fields__[1:]
        read = TableRead(
            scope,
            TRADES.table,
            fields,
            floats=False,
            untrusted=False,
            units=self._units,
            replayed=self._replayed,
        )
        for batch in read.batches():
            for first in range(0, len(batch), _EVENTS_AT_ONCE):
                rows = batch.slice(first, _EVENTS_AT_ONCE)
                columns = {name: to_python(rows[name]) for name in fields}
                if self._units:
                    columns["size"] = list(map(_as_decimal, columns["size"]))
                markets = rows["market"].to_pylist() if scope.is_several else repeat(scope.markets[0])
                yield from map(Trade, markets, *columns.values())

    def _gaps(self, market: str) -> Iterator[Event]:
        store, wanted = self._scope.store, self._scope.wanted
        for gap in gap_events(store, market, TRADES.table, wanted.start, wanted.end):
            assert isinstance(gap, Gap)
            # What a running recorder has yet to receive is not missing.
            if not (gap.reason == NOT_BUILT and gap.ts_end is None and _is_running(store, market, wanted)):
                yield gap


def _is_running(store: Store, market: str, wanted: TimeRange) -> bool:
    recording = recording_of(store, market)
    return recording is not None and wanted.end > recording.segment.start


def _as_decimal(amount: float | None) -> Decimal:
    """A float's 16th and 17th digits are noise."""
    return Decimal("NaN" if amount is None else f"{amount:.15g}")
