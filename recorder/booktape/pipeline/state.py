"""The content of a journal's state record: enough to carry on decoding from that point."""

from typing import Any

import msgspec

from booktape_book.events import Instrument
from booktape_book.ledger import TradeLedger
from booktape_book.sync import SavedSync
from booktape_book.trust import Trust


class History(msgspec.Struct):
    """What a market remembers across restarts, so that replayed data is not stored twice."""

    trades: TradeLedger = msgspec.field(default_factory=TradeLedger)
    funded_until: int = 0
    ts: int = 0
    """When the market was last recorded."""


class SavedMarket(msgspec.Struct):
    sync: SavedSync
    channels: list[Trust]
    history: History
    proved_whole: int


class SavedVenue(msgspec.Struct):
    markets: dict[str, SavedMarket]
    closed: bool
    """Only the listed markets are recorded. An import, by contrast, takes whichever appear."""
    instruments: dict[str, Instrument]
    memory: dict[str, dict[str, Any]]


class State(msgspec.Struct):
    venues: dict[str, SavedVenue] = {}
    dormant: dict[str, History] = {}
    """Of markets that were recorded lately, but not now."""
    imported: list[str] = []
    """The hashes of an import's files."""

    def encode(self) -> str:
        return msgspec.json.encode(self).decode()

    @staticmethod
    def decode(text: str) -> "State":
        return msgspec.json.decode(text, type=State)
