"""Picks from a recorder's journal the records that some markets need, as lines of a capture."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import msgspec
import orjson
from msgspec.structs import replace

from booktape.captures.files import Entry
from booktape.captures.lines import DEFAULT_CONNECTION
from booktape.pipeline.frames import frame_text, unpacks
from booktape.pipeline.normalized import decode_normalized
from booktape.pipeline.state import SavedVenue, decode_saved_venue
from booktape.venues.kit import Context, Decoded, Venue
from booktape_book.channels import BOOK
from booktape_book.events import Instrument, Reason
from booktape_storage.journal.records import RecordKind

NOTHING_SAVED = SavedVenue({}, False, {}, {})
_REST = "rest"


class RecordFilter:
    """It decodes each frame, as only that tells whose it is."""

    def __init__(
        self, venue: Venue, symbols: set[str], doubted: Mapping[tuple[str, str], int], prefix: str
    ) -> None:
        """No book is resumed from its `doubted` time on. `prefix` keeps recorders' connections apart."""
        self._venue, self._symbols, self._doubted, self._prefix = venue, symbols, doubted, prefix
        self._recorded: set[str] = set()
        self._closed = False
        self._instruments: dict[str, Instrument] = {}
        self._contexts: dict[str, Context] = {}
        self.origins: dict[str, None] = {}
        """The connections and polled URLs that the markets' data has come from since they last opened."""

    def restore(self, saved: SavedVenue) -> None:
        self._recorded, self._closed, self._instruments = set(saved.markets), saved.closed, {}
        self._contexts = {}
        self._take(saved)

    def resume(self, ts: int, saved: SavedVenue) -> Iterator[Entry]:
        """Tell an import where things stand. Call it before any further record changes `saved`."""
        markets = {symbol: market for symbol, market in saved.markets.items() if symbol in self._symbols}
        for (symbol, channel), since in self._doubted.items():
            if ts >= since and (market := markets.get(symbol)):
                without_book = replace(market, sync=replace(market.sync, book=None))
                markets[symbol] = without_book if channel == BOOK.name else replace(market, orders=None)
        for symbol, market in markets.items():
            channels = [replace(trust, origin=self._name(trust.origin)) for trust in market.channels]
            markets[symbol] = replace(market, channels=channels)
        instruments = {
            symbol: known for symbol, known in saved.instruments.items() if symbol in self._symbols
        }
        memory = {
            self._name(origin): notes
            for origin, notes in saved.memory.items()
            if notes and (origin in self.origins or not self._venue.numbers_connection)
        }
        lateness = {self._name(name): of for name, of in saved.lateness.items() if name in self.origins}
        if markets or instruments or memory:
            state = msgspec.json.encode(SavedVenue(markets, False, instruments, memory, lateness))
            yield ts, RecordKind.RESUME, DEFAULT_CONNECTION, state.decode()

    def interrupt(self, ts: int, reason: str) -> Iterator[Entry]:
        yield from ((ts, RecordKind.CLOSE, self._name(origin), reason) for origin in self.origins)
        self.origins, self._contexts = {}, {}

    def pick(self, ts: int, kind: str, origin: str, data: str) -> Iterator[Entry]:
        match kind:
            case RecordKind.FRAME | RecordKind.HTTP | RecordKind.ROWS | RecordKind.BINARY:
                yield from self._pick_data(ts, kind, origin, data)
            case RecordKind.SENT:
                with suppress(Exception):
                    self._venue.note_sent(data, self._context(origin))
                yield ts, kind, self._name(origin), data
            case RecordKind.OPEN | RecordKind.CLOSE | RecordKind.HANDOVER:
                self._contexts.pop(origin, None)
                if kind != RecordKind.HANDOVER:
                    self.origins.pop(origin, None)
                yield ts, kind, self._name(origin), data
            case RecordKind.LATE:
                yield ts, kind, self._name(origin), data
            case RecordKind.WATCH:
                self._recorded.update(orjson.loads(data))
                self._closed = not self._venue.open_ended
            case RecordKind.RETIRE | RecordKind.END | RecordKind.HALT | RecordKind.REFRESH:
                if origin in self._symbols or self._venue.numbers_connection:
                    yield ts, kind, origin, data
                if kind == RecordKind.RETIRE:
                    self._recorded.discard(origin)
            case RecordKind.RESUME:
                self._take(saved := decode_saved_venue(data))
                yield from self.resume(ts, saved)

    def _pick_data(self, ts: int, kind: str, origin: str, data: str) -> Iterator[Entry]:
        text = frame_text(self._venue, kind, data)
        events = (
            self._decode(kind, origin, data) if text is None else self._decode(RecordKind.FRAME, origin, text)
        )
        named = {event.symbol for event in events or () if not isinstance(event, Instrument)}
        defined = {event.symbol: event for event in events or () if isinstance(event, Instrument)}
        self._instruments.update(defined)
        if not self._closed:
            self._recorded.update(filter(None, named))
        if not events:
            # A broken frame of no known market ends the trust of all.
            unreadable = text is None and kind == RecordKind.BINARY and unpacks(self._venue)
            symbol = None if unreadable else self._venue.attribute(data if text is None else text)[0]
            named = {symbol if symbol in self._recorded or events is not None else None}
        ours = named & self._symbols & self._recorded
        if ours:
            self.origins[origin] = None
        entry = ts, kind, origin if kind == RecordKind.HTTP else self._name(origin), data
        if self._venue.numbers_connection and text is not None:
            if origin in self.origins:
                yield entry
        elif ours or None in named or defined.keys() & self._symbols:
            yield entry
            # These markets' other frames are left out, so an import must not go on trusting them.
            for symbol in sorted(filter(None, named - ours)) if events else ():
                yield ts, RecordKind.RETIRE, symbol, Reason.UNSUBSCRIBED.value

    def _decode(self, kind: str, origin: str, data: str) -> Decoded | None:
        with suppress(Exception):  # As in the pipeline, a decoder says "undecodable" by raising anything.
            if kind == RecordKind.FRAME:
                return self._venue.decode(data, self._context(origin))
            if kind == RecordKind.HTTP:
                return self._venue.decode_reply(origin, data, self._context(_REST))
            if kind == RecordKind.ROWS:
                return decode_normalized(data)
        return None

    def _take(self, saved: SavedVenue) -> None:
        self._recorded.update(saved.markets)
        self._instruments.update(saved.instruments)
        for origin, memory in saved.memory.items():
            self._contexts[origin] = Context(memory, self._instruments)
        for symbol in self._symbols & saved.markets.keys():
            channels = saved.markets[symbol].channels
            self.origins.update((trust.origin, None) for trust in channels if trust.origin)

    def _context(self, origin: str) -> Context:
        return self._contexts.get(origin) or self._contexts.setdefault(origin, Context({}, self._instruments))

    def _name(self, origin: str) -> str:
        is_connection = origin not in ("", _REST) and "://" not in origin
        return self._prefix + origin if is_connection else origin
