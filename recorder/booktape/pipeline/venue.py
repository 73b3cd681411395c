"""One venue's part of a pipeline: decodes its frames and hands the events to its markets."""

from collections.abc import Iterable
from copy import copy

import msgspec

from booktape.pipeline.frames import unpack, unpacks
from booktape.pipeline.lateness import Lateness, LatenessByConnection
from booktape.pipeline.market import MarketPipeline
from booktape.pipeline.normalized import decode_normalized
from booktape.pipeline.outputs import Arrival
from booktape.pipeline.state import MarketHistory, SavedVenue, decode_saved_venue, storable_notes
from booktape.pipeline.vetting import vet_event, vet_symbol
from booktape.venues.kit import ConnectionFault, Context, Decoded, Refused, Venue
from booktape.venues.kit.venue import Signal
from booktape_book.channels import BOOK, ORDERS, QUOTES, OpenInterest, Quote
from booktape_book.events import (
    BookDiff,
    BookSnapshot,
    Event,
    Fault,
    Instrument,
    Message,
    OrderDiff,
    OrderSnapshot,
    Reason,
    Role,
)
from booktape_book.markets import NO_SYMBOL
from booktape_book.numbers import Unstorable
from booktape_book.order_book import OrderBook
from booktape_book.order_queues import OrderQueues
from booktape_book.rules import FIRST_RULES
from booktape_book.times import DAY
from booktape_book.trust import EVENT_TIME_SUSPECT

# A time in the wrong unit is off by a factor of 1,000: before 1973, or at more than twice our own.
_EARLIEST = 10**17
_DATED_WHEN_SENT = (BookDiff, OrderDiff, Quote)
"""Snapshots, trades, candles and the rest may rightly carry a time long past."""


def _channel_of(event: Event | Message) -> str | None:
    return event.of_channel if isinstance(event, Fault) else event.channel


class VenuePipeline:
    def __init__(self, venue: Venue, arrival: Arrival, dormant: dict[str, MarketHistory]) -> None:
        self.venue = venue
        self.markets: dict[str | None, MarketPipeline] = {}
        self._arrival = arrival
        self._dormant = dormant
        self._closed = False
        self._instruments: dict[str, Instrument] = {}
        self._contexts: dict[str, Context] = {}
        self._lateness = LatenessByConnection()

    def on_frame(self, text: str) -> None:
        origin = self._arrival.origin
        try:
            events = self.venue.decode(text, self._contexts.get(origin) or self._context(origin))
        except Exception as error:  # Whatever a frame does to a decoder, the recording goes on.
            self.on_undecodable(text, f"{type(error).__name__}: {error}")
        else:
            self._route(events, text, self._lateness[origin])

    def on_binary(self, data: str) -> None:
        if not unpacks(self.venue):
            self.on_undecodable(data, "the frame is not UTF-8 text", reason="binary")
            return
        try:
            text = unpack(self.venue, data)
        except Exception as error:
            # Base64 could spell a symbol or a channel's mark only by chance.
            self._blame(None, None, data, f"{type(error).__name__}: {error}", "binary")
        else:
            self.on_frame(text)

    def on_reply(self, text: str) -> None:
        memories = [context.memory for origin, context in self._contexts.items() if origin != "rest"]
        context = Context(self._context("rest").memory, self._instruments, memories)
        try:
            events = self.venue.decode_reply(self._arrival.origin, text, context)
            lateness = self._lateness_of_reply(events)
        except Exception as error:
            self._reject(None, None, "undecodable", text, f"{type(error).__name__}: {error}")
            if self._arrival.rules > FIRST_RULES:
                self.end_all(Reason.UNDECODABLE, self._arrival.origin)
        else:
            if self._arrival.rules == FIRST_RULES and any(isinstance(e, OpenInterest) for e in events):
                events = (Message(None, None, "unrecognised"),)
            self._route(events, text, lateness)

    def on_rows(self, text: str) -> None:
        try:
            events = decode_normalized(text)
        except msgspec.DecodeError as error:
            self.on_undecodable(text, str(error))
        else:
            self._route(events, text, self._lateness[self._arrival.origin])

    def on_late(self, waited: int) -> None:
        self._lateness[self._arrival.origin].report(self._arrival.ts, waited)

    def on_clock_step(self, step: int) -> None:
        for lateness in self._lateness.values():
            lateness.step_clock(step)

    def on_sent(self, text: str) -> None:
        self._lateness[self._arrival.origin].subscribed = self._arrival.ts
        try:
            self.venue.note_sent(text, self._context(self._arrival.origin))
        except Exception as error:
            self._reject(None, None, "undecodable", text, f"a sent frame: {type(error).__name__}: {error}")

    def on_undecodable(self, text: str, detail: str, reason: str = "undecodable") -> None:
        """Keep the frame, and end trust in everything that it may have belonged to."""
        self._blame(*self.venue.attribute(text), text, detail, reason)

    def _blame(self, symbol: str | None, channel: str | None, text: str, detail: str, reason: str) -> None:
        known = self.markets.get(symbol)
        self._reject(known, channel, reason, text, detail)
        for market in [known] if known else self.markets.values():
            if channel is None:
                market.end_all(Reason.UNDECODABLE, self._arrival.origin, detail)
                continue
            for name in (channel, *self.venue.shared_frames.get(channel, ())):
                if name in market.channels and market.channels[name].origin == self._arrival.origin:
                    market.end(name, Reason.UNDECODABLE, detail)

    def end_all(self, reason: Reason, origin: str | None = None) -> None:
        for market in self.markets.values():
            # Looking here spares a call for each of the thousands of markets on other connections.
            for trust in market.channels.values():
                if origin is None or trust.origin == origin:
                    market.end_all(reason, origin)
                    break

    def forget(self, origin: str | None = None) -> None:
        """Drop the decoder's notes on one connection, or on all."""
        for name in list(self._contexts) if origin is None else [origin]:
            self._contexts.pop(name, None)
        for name, lateness in list(self._lateness.items()):
            if origin in (None, name):
                lateness.change_socket(self._arrival.ts)
            elif lateness.measured < self._arrival.ts - DAY and name not in self._contexts:
                del self._lateness[name]

    def watch(self, symbols: Iterable[str]) -> None:
        """Record these markets too, and from now on none that was not named."""
        self._closed = not self.venue.open_ended
        for symbol in symbols:
            if symbol not in self.markets:
                self._open_market(symbol)

    def retire(self, symbol: str, reason: Reason) -> None:
        if (market := self.markets.get(symbol)) is None:
            return
        if reason is Reason.DELISTED:
            self._define(Instrument(symbol, None, status="delisted"))
        market.end_halt(reason)
        market.end_all(reason)
        market.report_missed_book()
        self._dormant[market.name] = market.save(with_book=False).history
        market.history.delisted = reason is Reason.DELISTED
        del self.markets[symbol]
        self._instruments.pop(symbol, None)

    def forget_retired(self) -> None:
        """Drop each note whose key ends in the symbol of a market that is no longer recorded."""
        for context in self._contexts.values():
            for key in list(context.memory):
                if f"{self.venue.id}:{str(key).rpartition(' ')[2]}" in self._dormant:
                    del context.memory[key]

    def save_without_markets(self) -> SavedVenue:
        memory = {origin: storable_notes(context.memory) for origin, context in self._contexts.items()}
        return SavedVenue({}, self._closed, self._instruments, memory, self._lateness)

    def reload_notes(self) -> None:
        """Make the decoder's notes what `restore` would make of them."""
        for origin, context in self._contexts.items():
            notes = msgspec.json.decode(msgspec.json.encode(storable_notes(context.memory)))
            self._contexts[origin] = Context(notes, self._instruments)

    def restore(self, saved: SavedVenue, *, after_damage: bool = False) -> None:
        self._closed, self._instruments = saved.closed, saved.instruments
        self._lateness = LatenessByConnection(saved.lateness)
        self._contexts = {
            origin: Context(memory, self._instruments) for origin, memory in saved.memory.items()
        }
        for symbol, saved_market in saved.markets.items():
            market = self.markets.get(symbol) or self._open_market(symbol)
            if after_damage:
                market.recover(saved_market)
            else:
                market.restore(saved_market)

    def resume(self, text: str) -> None:
        """A capture that starts in mid-stream, or goes on after a loss, says where things stood."""
        saved = decode_saved_venue(text)
        for instrument in saved.instruments.values():
            self._define(instrument)
        for origin, memory in saved.memory.items():
            self._contexts[origin] = Context(memory, self._instruments)
        self._lateness.update(saved.lateness)
        for symbol, saved_market in saved.markets.items():
            if (market := self.markets.get(symbol)) is None:
                market = self._begin_market(symbol)
                if not market.history.ts:  # Our own says which trades this folder has.
                    market.history = saved_market.history
            market.resume(saved_market)

    def _context(self, origin: str) -> Context:
        return self._contexts.setdefault(origin, Context({}, self._instruments))

    def _open_market(self, symbol: str) -> MarketPipeline:
        def checksum(book: OrderBook) -> int:
            return self.venue.checksum(book, self._instruments.get(symbol))

        def order_checksum(book: OrderQueues) -> int:
            return self.venue.order_checksum(book, self._instruments.get(symbol))

        name = f"{self.venue.id}:{symbol}"
        market = self.markets[symbol] = MarketPipeline(
            name, self._arrival, checksum, order_checksum, self._dormant.pop(name, MarketHistory())
        )
        market.history.delisted = False
        return market

    def _route(self, events: Decoded, text: str, lateness: Lateness) -> None:
        arrival = self._arrival
        ts, marks = arrival.ts, arrival.marks
        arrival.late_by = lateness.late_by(ts) if ts < lateness.until else 0
        for event in events:
            market = None
            try:
                market = self.markets.get(event.symbol) or self._admit(event)
                ts_event = event.ts_event
                if ts_event is not None and market is not None:
                    if _EARLIEST < ts_event < 2 * ts:
                        market.lag = lag = ts - ts_event
                        if (lag > lateness.limit or ts >= lateness.due) and type(event) in _DATED_WHEN_SENT:
                            self._measure(lateness, market, event, lag)
                    else:
                        self._doubt_time(market, event, text)
                handler = arrival.handlers.get(type(event))
                if handler is None:
                    self._on_rare(market, event, text)
                elif market is not None:
                    handler(market, event)
            except Exception as error:
                self._on_bad_event(market, event, text, error)
            arrival.marks = marks
        if arrival.late_by and arrival.origin in self._lateness:
            arrival.observer.stamped_late(arrival.origin, ts, arrival.late_by)

    def _measure(self, lateness: Lateness, market: MarketPipeline, event: object, lag: int) -> None:
        arrival = self._arrival
        if arrival.rules == FIRST_RULES:
            return
        if isinstance(event, Quote):
            trust = market.channels.get(QUOTES.name)
            if trust is None or not trust.is_open or trust.end <= lateness.subscribed:
                return
        lateness.measure(arrival.ts, lag)
        arrival.late_by = lateness.late_by(arrival.ts)

    def _lateness_of_reply(self, events: Decoded) -> Lateness:
        """A fetched book is only as fresh as the diffs that it joins. A copy, as a reply is no evidence."""
        for event in events:
            if isinstance(event, BookSnapshot | OrderSnapshot) and (market := self.markets.get(event.symbol)):
                trust = market.channels.get(event.channel)
                return copy(self._lateness.get(trust.origin if trust else "") or Lateness())
        return Lateness()

    def _admit(self, event: Event | Message | Signal) -> MarketPipeline | None:
        """In an import, a market begins with its first data."""
        if self._closed or isinstance(event, Signal | Instrument) or event.symbol is None:
            return None
        vet_symbol(event.symbol)
        return self._begin_market(event.symbol)

    def _begin_market(self, symbol: str) -> MarketPipeline:
        market = self._open_market(symbol)
        if symbol in self._instruments:
            self._arrival.write("instruments", market.name, self._instruments[symbol])
        return market

    def _doubt_time(self, market: MarketPipeline, event: Event | Message | Signal, text: str) -> None:
        assert not isinstance(event, Signal)
        detail = f"the venue's time, read as {event.ts_event} ns, is far from ours"
        self._reject(market, _channel_of(event), "bad-timestamp", text, detail)
        self._arrival.marks |= EVENT_TIME_SUSPECT
        event.ts_event = None

    def _on_rare(self, market: MarketPipeline | None, event: Event | Message | Signal, text: str) -> None:
        if isinstance(event, Instrument):
            if market is not None or not self._closed:
                self._define(event)
        elif isinstance(event, Message):
            if market is not None or event.symbol is None:
                msgspec.convert(msgspec.structs.asdict(event), Message)
                ts_event = event.ts_event if market else None  # Only a market's times have been checked.
                self._keep(market, msgspec.structs.replace(event, text=event.text or text, ts_event=ts_event))
            if market is not None and event.channel in self.venue.channels and event.reason == "no-table":
                market.prove(event.channel or "")
        elif isinstance(event, Fault):
            if market is not None:
                self._keep(market, Message(None, event.of_channel, event.reason.value, text, event.ts_event))
                if event.of_channel == ORDERS.name and market.orders and market.orders.trust.is_open:
                    market.orders.discard(event.reason, revokes=event.revokes)
                elif event.revokes and event.of_channel != ORDERS.name and market.is_trusted(BOOK.name):
                    market.revoke_book(event.reason)
                else:
                    market.drop(event.of_channel, event.reason)
        elif isinstance(event, Signal):
            if isinstance(event, Refused):
                self._keep(None, Message(None, None, "error-reply", text))
            elif isinstance(event, ConnectionFault):
                self.end_all(event.reason, self._arrival.origin)
            self._arrival.observer.signal(self._arrival.origin, event)

    def _define(self, update: Instrument) -> None:
        if update == self._instruments.get(update.symbol):
            return
        vet_symbol(update.symbol)
        vet_event(update)
        given = {name: value for name, value in msgspec.structs.asdict(update).items() if value is not None}
        before = self._instruments.get(update.symbol)
        after = update if before is None else msgspec.structs.replace(before, **given)
        if before is None or after != msgspec.structs.replace(before, ts_event=after.ts_event):
            self._instruments[update.symbol] = after
            if update.symbol in self.markets:
                self._arrival.write("instruments", self.markets[update.symbol].name, after)

    def _on_bad_event(
        self, market: MarketPipeline | None, event: Event | Message | Signal, text: str, error: Exception
    ) -> None:
        reason = Reason.UNSTORABLE_NUMBER if isinstance(error, Unstorable) else Reason.UNDECODABLE
        channel, detail = (
            _channel_of(event) if isinstance(event, Event) else None,
            f"{type(error).__name__}: {error}",
        )
        if market is None and not isinstance(event, Instrument):
            self.on_undecodable(text, detail)
            return
        self._reject(
            market, channel, reason.value, repr(event) if isinstance(event, Instrument) else text, detail
        )
        # A snapshot that was only meant to check the book says nothing against it.
        aside = isinstance(event, BookSnapshot) and event.role in (Role.AUDIT, Role.FETCHED)
        if isinstance(event, OrderSnapshot) and event.role is Role.FETCHED and market is not None:
            if not market.is_trusted(event.channel):
                market.drop(event.channel, reason, detail)
        elif market is not None and channel is not None and not (aside and market.sync.book is not None):
            market.drop(channel, reason, detail)

    def _reject(
        self, market: MarketPipeline | None, channel: str | None, reason: str, text: str, detail: str
    ) -> None:
        self._keep(market, Message(None, channel, reason, text))
        self._arrival.observer.rejected(self._name(market), reason, detail[:200])

    def _keep(self, market: MarketPipeline | None, message: Message) -> None:
        self._arrival.write("messages", self._name(market), message)

    def _name(self, market: MarketPipeline | None) -> str:
        return f"{self.venue.id}:{NO_SYMBOL}" if market is None else market.name
