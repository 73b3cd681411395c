"""Gives each kind of journal record its meaning."""

from collections.abc import Iterator

import orjson

from booktape.pipeline.desk import Desk
from booktape.pipeline.market import Market
from booktape.pipeline.ports import Arrival, Observer, Rows
from booktape.pipeline.state import History, State
from booktape.venues import get_venue
from booktape_book.events import Reason
from booktape_book.trust import CLOCK_SUSPECT
from booktape_storage.journal import Kind, Record
from booktape_storage.layout import DAY, MILLISECOND, split_market

_HISTORY_LIFE = 7 * DAY


class Pipeline:
    def __init__(self, rows: Rows | None = None, observer: Observer | None = None) -> None:
        self._arrival = Arrival(rows, observer or Observer())
        self._desks: dict[str, Desk] = {}
        self._dormant: dict[str, History] = {}
        self.imported: list[str] = []

    def feed(self, record: Record) -> None:
        """Take any record but a state record, for which there are `restore`, `recover` and `open_segment`."""
        arrival = self._arrival
        ts, original, kind, venue, arrival.origin, data = record
        arrival.ts, arrival.original = ts, original
        arrival.marks = 0 if original is None or ts - original < MILLISECOND else CLOCK_SUSPECT
        if kind == "ws":
            (self._desks.get(venue) or self._desk(venue)).on_frame(data)
        elif venue:
            self._on_venue_record(self._desk(venue), kind, arrival.origin, data)
        elif kind == Kind.SEAL and data != Reason.CONTINUES:
            self.interrupt(ts, Reason(data))
        elif kind in (Kind.SEAL, Kind.CLOCK_STEP):
            for market in self.markets():
                market.carry_on(clock_stepped=kind == Kind.CLOCK_STEP)
                market.report_missed_book()

    def _on_venue_record(self, desk: Desk, kind: str, origin: str, data: str) -> None:
        match kind:
            case Kind.HTTP:
                desk.on_reply(data)
            case Kind.ROWS:
                desk.on_rows(data)
            case Kind.SENT:
                desk.on_sent(data)
            case Kind.BINARY:
                desk.on_undecodable(data, "the frame is not UTF-8 text", reason="binary")
            case Kind.HANDOVER:
                desk.forget(origin)
            case Kind.OPEN | Kind.CLOSE:
                desk.end_all(Reason(data) if kind == Kind.CLOSE else Reason.DISCONNECT, origin)
                desk.forget(origin)
            case Kind.WATCH:
                desk.watch(orjson.loads(data))
            case Kind.RETIRE:
                desk.retire(origin, Reason(data))
            case Kind.END if origin in desk.markets:
                channel, reason = orjson.loads(data)
                desk.markets[origin].end(channel, Reason(reason))
            case Kind.REFRESH if origin in desk.markets:
                desk.markets[origin].sync.expect_refresh()
            case Kind.RESUME:
                desk.resume(data)

    def write_to(self, rows: Rows) -> None:
        self._arrival.rows = rows

    def markets(self) -> Iterator[Market]:
        for desk in self._desks.values():
            yield from desk.markets.values()

    def market(self, name: str) -> Market | None:
        venue, symbol = split_market(name)
        return self._desks[venue].markets.get(symbol) if venue in self._desks else None

    def recorded_lately(self, venue: str) -> list[str]:
        """The symbols that were recorded in the last days, though they are not now."""
        return [symbol for of, symbol in map(split_market, self._dormant) if of == venue]

    def decoder_versions(self) -> dict[str, int]:
        return {venue: desk.venue.version for venue, desk in sorted(self._desks.items())}

    def interrupt(self, ts: int, reason: Reason) -> None:
        """Records stop here, or some are missing: nothing is trusted any more."""
        self._at(ts)
        for desk in self._desks.values():
            desk.end_all(reason)
            desk.forget()
        for market in self.markets():
            market.report_missed_book()

    def open_segment(self, ts: int) -> None:
        self._at(ts)
        for market in self.markets():
            market.open_segment()

    def save(self) -> State:
        for name, history in list(self._dormant.items()):
            if history.ts < self._arrival.ts - _HISTORY_LIFE:
                del self._dormant[name]
        return State(
            {venue: desk.save() for venue, desk in self._desks.items()}, self._dormant, self.imported
        )

    def restore(self, state: State) -> None:
        self._desks, self._dormant, self.imported = {}, state.dormant, state.imported
        for venue, saved in state.venues.items():
            self._desk(venue).restore(saved)

    def recover(self, state: State, ts: int) -> None:
        """Take the books that are still unknown after journal damage from a later state record."""
        self._at(ts)
        self.imported = state.imported
        for venue, saved in state.venues.items():
            self._desk(venue).restore(saved, after_damage=True)

    def histories(self) -> dict[str, History]:
        """What the next run must remember of this one."""
        return {**self._dormant, **{market.name: market.save().history for market in self.markets()}}

    def rewind(self, histories: dict[str, History]) -> None:
        """Go back to the journal's last `histories`, so that the trades that it missed count as missing."""
        self._dormant.clear()
        self._dormant.update(histories)
        for market in self.markets():
            market.rewind(self._dormant.pop(market.name, History()))

    def _at(self, ts: int) -> None:
        self._arrival.ts, self._arrival.original, self._arrival.marks = ts, None, 0

    def _desk(self, venue: str) -> Desk:
        if venue not in self._desks:
            self._desks[venue] = Desk(get_venue(venue), self._arrival, self._dormant)
        return self._desks[venue]
