"""The content of a journal's state record: enough to carry on decoding from that point."""

from contextlib import suppress
from typing import Any

import msgspec

from booktape.pipeline.lateness import Lateness
from booktape.pipeline.vetting import vet_event, vet_symbol
from booktape_book.cross_checks import SnapshotProof
from booktape_book.events import Instrument
from booktape_book.fields import on_disk
from booktape_book.order_queues import OrderQueues
from booktape_book.order_sync import SavedOrderSync
from booktape_book.rules import FIRST_RULES
from booktape_book.seen_trades import SeenTrades
from booktape_book.sync import UNSYNCED, SavedSync
from booktape_book.trust import ChannelTrust


@on_disk
class MarketHistory(msgspec.Struct):
    """What a market remembers across restarts, so that replayed data is not stored twice."""

    trades: SeenTrades = msgspec.field(default_factory=SeenTrades)
    funded_until: int = 0
    ts: int = 0
    """When the market was last recorded."""
    delisted: bool = False


@on_disk
class SavedOrders(msgspec.Struct):
    sync: SavedOrderSync
    proved_whole: int


@on_disk
class SavedMarket(msgspec.Struct):
    sync: SavedSync
    channels: list[ChannelTrust]
    history: MarketHistory
    proved_whole: int
    proofs: list[SnapshotProof] = []
    halted: list[str] = []
    orders: SavedOrders | None = None
    has_own_book: bool = False


@on_disk
class SavedVenue(msgspec.Struct):
    markets: dict[str, SavedMarket]
    closed: bool
    """Only the listed markets are recorded. An import, by contrast, takes whichever appear."""
    instruments: dict[str, Instrument]
    memory: dict[str, dict[str, Any]]
    lateness: dict[str, Lateness] = {}
    """By connection."""


def storable_notes(memory: dict[str, Any]) -> dict[str, Any]:
    """Without what a malformed frame made a decoder note down, such as a key that is no text."""
    with suppress(TypeError, ValueError, RecursionError):
        msgspec.json.decode(msgspec.json.encode(memory))
        return dict(memory)
    notes = {}
    for key, value in memory.items():
        with suppress(TypeError, ValueError, RecursionError):
            msgspec.json.decode(msgspec.json.encode({key: value}))
            notes[key] = value
    return notes


def decode_saved_venue(text: str) -> SavedVenue:
    """The data of a `resume` record, which comes from a file that anyone may edit. Raises ValueError."""
    try:
        saved = msgspec.json.decode(text, type=SavedVenue)
    except msgspec.DecodeError as error:
        raise ValueError(f"its data is not a saved state ({error})") from None
    for instrument in saved.instruments.values():
        vet_symbol(instrument.symbol)
        vet_event(instrument)
    for symbol, market in saved.markets.items():
        vet_symbol(symbol)
        if not market.channels:
            raise ValueError(f"the saved state of {symbol} has no channels")
        if (book := market.sync.book) is not None:
            book.load()  # To vet its numbers.
        if market.orders is not None:
            OrderQueues(market.orders.sync.orders or ())
    return saved


@on_disk
class SavedState(msgspec.Struct):
    venues: dict[str, SavedVenue] = {}
    dormant: dict[str, MarketHistory] = {}
    """Of markets that were recorded lately, but not now."""
    imported: list[str] = []
    """The hashes of an import's files."""
    rules: int = FIRST_RULES
    without_decoder: list[str] = []
    """The venues of which an import has only rows. Any other must be installed for a build."""

    def drop_books(self) -> None:
        """With them goes the trust in each channel. What a market remembers of its trades stays."""
        for venue in self.venues.values():
            for market in venue.markets.values():
                market.sync, market.orders = UNSYNCED, None
                market.channels = [ChannelTrust(trust.channel, trust.origin) for trust in market.channels]

    def encode(self) -> bytes:
        return msgspec.json.encode(self)

    @staticmethod
    def decode(text: str) -> "SavedState":
        """The first line is the state. Each further line adds a market to it. Raises ValueError."""
        first, *lines = text.split("\n")
        state = msgspec.json.decode(first, type=SavedState)
        for venue, symbol, market in map(_decode_market, lines):
            if venue not in state.venues:
                raise ValueError(f"it has a market of {venue!r}, but not that venue")
            state.venues[venue].markets[symbol] = market
        return state


_decode_market = msgspec.json.Decoder(tuple[str, str, SavedMarket]).decode


def encode_market(venue: str, symbol: str, market: SavedMarket) -> bytes:
    return msgspec.json.encode((venue, symbol, market))
