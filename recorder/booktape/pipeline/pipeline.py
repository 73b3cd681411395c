"""Gives each kind of journal record its meaning."""

from collections.abc import Iterator
from typing import ClassVar

import orjson

from booktape.pipeline.market import HANDLERS, MarketPipeline
from booktape.pipeline.outputs import Arrival, Observer, RowSink
from booktape.pipeline.state import MarketHistory, SavedState, encode_market
from booktape.pipeline.venue import VenuePipeline
from booktape.venues import NoDecoder, any_venue, get_venue
from booktape_book.events import Reason
from booktape_book.markets import split_market
from booktape_book.times import DAY, MILLISECOND
from booktape_book.trust import CLOCK_SUSPECT
from booktape_storage.journal.records import Record, RecordKind

_HISTORY_LIFE = 7 * DAY
MAX_DELISTED = 1000
"""How many delisted markets keep their history, in case a listing dropped one by mistake."""


class Pipeline:
    handlers: ClassVar = HANDLERS

    def __init__(self, rows: RowSink | None = None, observer: Observer | None = None) -> None:
        self._arrival = Arrival(rows, observer or Observer(), self.handlers)
        self._venues: dict[str, VenuePipeline] = {}
        self._dormant: dict[str, MarketHistory] = {}
        self.imported: list[str] = []
        self._without_decoder: list[str] = []

    def feed(self, record: Record) -> None:
        """Take any record but a state record, for which there are `restore`, `recover` and `open_segment`."""
        arrival = self._arrival
        ts, original, kind, venue, arrival.origin, data = record
        arrival.ts, arrival.original = ts, original
        arrival.marks = 0 if original is None or ts - original < MILLISECOND else CLOCK_SUSPECT
        if kind == "ws":
            (self._venues.get(venue) or self._venue_pipeline(venue)).on_frame(data)
        elif venue:
            if kind == RecordKind.ROWS and not self.imported and venue not in self._venues:
                # Damage took the state record, which says whether the venue needs a decoder.
                self._without_decoder = [venue] if isinstance(any_venue(venue), NoDecoder) else []
            self._on_venue_record(self._venue_pipeline(venue), kind, arrival.origin, data)
        elif kind == RecordKind.SEAL and data != Reason.CONTINUES:
            self.interrupt(ts, Reason(data))
        elif kind in (RecordKind.SEAL, RecordKind.CLOCK_STEP):
            for market in self.markets():
                market.carry_on(clock_stepped=kind == RecordKind.CLOCK_STEP)
            for venue_pipeline in self._venues.values() if kind == RecordKind.CLOCK_STEP else ():
                venue_pipeline.on_clock_step(int(data))

    def _on_venue_record(self, venue_pipeline: VenuePipeline, kind: str, origin: str, data: str) -> None:
        match kind:
            case RecordKind.HTTP:
                venue_pipeline.on_reply(data)
            case RecordKind.ROWS:
                venue_pipeline.on_rows(data)
            case RecordKind.SENT:
                venue_pipeline.on_sent(data)
            case RecordKind.BINARY:
                venue_pipeline.on_binary(data)
            case RecordKind.LATE:
                venue_pipeline.on_late(int(data))
            case RecordKind.HANDOVER:
                venue_pipeline.forget(origin)
            case RecordKind.OPEN | RecordKind.CLOSE:
                venue_pipeline.end_all(
                    Reason(data) if kind == RecordKind.CLOSE else Reason.DISCONNECT, origin
                )
                venue_pipeline.forget(origin)
            case RecordKind.WATCH:
                venue_pipeline.watch(orjson.loads(data))
            case RecordKind.RETIRE:
                venue_pipeline.retire(origin, Reason(data))
            case RecordKind.END if origin in venue_pipeline.markets:
                channel, reason = orjson.loads(data)
                if reason == Reason.DELISTED:
                    venue_pipeline.markets[origin].end_for_good(channel)
                else:
                    venue_pipeline.markets[origin].end(channel, Reason(reason))
            case RecordKind.HALT if origin in venue_pipeline.markets:
                venue_pipeline.markets[origin].halt(orjson.loads(data))
            case RecordKind.REFRESH if origin in venue_pipeline.markets:
                venue_pipeline.markets[origin].expect_snapshot(data)
            case RecordKind.RESUME:
                venue_pipeline.resume(data)

    @property
    def rules(self) -> int:
        return self._arrival.rules

    def follow_rules(self, rules: int) -> None:
        self._arrival.rules = rules

    def write_to(self, rows: RowSink | None) -> None:
        self._arrival.rows = rows

    def markets(self) -> Iterator[MarketPipeline]:
        for venue_pipeline in self._venues.values():
            yield from venue_pipeline.markets.values()

    def markets_at(self, ts: int) -> Iterator[MarketPipeline]:
        """For what is done to each market between records. Its rows are stamped `ts`."""
        self._at(ts)
        return self.markets()

    def market(self, name: str) -> MarketPipeline | None:
        venue, symbol = split_market(name)
        return self._venues[venue].markets.get(symbol) if venue in self._venues else None

    def recorded_lately(self, venue: str) -> list[str]:
        """The symbols that were recorded in the last days, though they are not now. None is delisted."""
        names = (name for name, history in self._dormant.items() if not history.delisted)
        return [symbol for of, symbol in map(split_market, names) if of == venue]

    def forget_retired(self) -> None:
        """Only just before a segment's first state is saved, since its build must forget the same."""
        for venue_pipeline in self._venues.values():
            venue_pipeline.forget_retired()
        for name in [name for name, history in self._dormant.items() if history.delisted][:-MAX_DELISTED]:
            del self._dormant[name]

    def decoder_versions(self) -> dict[str, int]:
        return {venue: venue_pipeline.venue.version for venue, venue_pipeline in sorted(self._venues.items())}

    def interrupt(self, ts: int, reason: Reason) -> None:
        """Records stop here, or some are missing: nothing is trusted any more."""
        self._at(ts)
        for market in self.markets():
            market.end_halt(reason)
        for venue_pipeline in self._venues.values():
            venue_pipeline.end_all(reason)
            venue_pipeline.forget()
        for market in self.markets():
            market.report_missed_book()

    def open_segment(self, ts: int) -> None:
        for market in self.markets_to_open(ts):
            market.open_segment()

    def markets_to_open(self, ts: int) -> Iterator[MarketPipeline]:
        """A build starts from the saved state. To give the same rows, we must go on from just that too."""
        for venue_pipeline in self._venues.values():
            venue_pipeline.reload_notes()
        return self.markets_at(ts)

    def state_lines(self, with_books: bool = True) -> Iterator[bytes]:
        """The state, a market at a time. Nothing may be fed until the last line has been taken."""
        yield self._save_without_markets().encode()
        for venue, venue_pipeline in self._venues.items():
            for symbol, market in venue_pipeline.markets.items():
                yield encode_market(venue, symbol or "", market.save(with_books))

    def save(self) -> SavedState:
        return SavedState.decode(b"\n".join(self.state_lines()).decode())

    def _save_without_markets(self) -> SavedState:
        for name, history in list(self._dormant.items()):
            if history.ts < self._arrival.ts - _HISTORY_LIFE:
                del self._dormant[name]
        return SavedState(
            {venue: venue_pipeline.save_without_markets() for venue, venue_pipeline in self._venues.items()},
            self._dormant,
            self.imported,
            self.rules,
            self._without_decoder,
        )

    def restore(self, state: SavedState) -> None:
        self.follow_rules(state.rules)
        self._venues, self._dormant, self.imported = {}, state.dormant, state.imported
        self._without_decoder = state.without_decoder
        for venue, saved in state.venues.items():
            self._venue_pipeline(venue).restore(saved)

    def recover(self, state: SavedState, ts: int) -> None:
        """Take the books that are still unknown after journal damage from a later state record."""
        self._at(ts)
        self.follow_rules(state.rules)
        self.imported, self._without_decoder = state.imported, state.without_decoder
        for venue, saved in state.venues.items():
            self._venue_pipeline(venue).restore(saved, after_damage=True)

    def histories(self) -> dict[str, MarketHistory]:
        """What the next run must remember of this one."""
        return {
            **self._dormant,
            **{market.name: market.save(with_book=False).history for market in self.markets()},
        }

    def rewind(self, histories: dict[str, MarketHistory]) -> None:
        """Go back to the journal's last `histories`, so that the trades that it missed count as missing."""
        self._dormant.clear()
        self._dormant.update(histories)
        for market in self.markets():
            market.rewind(self._dormant.pop(market.name, MarketHistory()))

    def _at(self, ts: int) -> None:
        self._arrival.ts, self._arrival.original, self._arrival.marks = ts, None, 0

    def _venue_pipeline(self, venue: str) -> VenuePipeline:
        if venue not in self._venues:
            found = NoDecoder(venue) if venue in self._without_decoder else get_venue(venue)
            self._venues[venue] = VenuePipeline(found, self._arrival, self._dormant)
        return self._venues[venue]
