"""The data of a `rows` record: events from a file that another tool has already decoded."""

import msgspec

from booktape_book.channels import Funding, Liquidation, OpenInterest, Option, Quote, Ticker, Trade
from booktape_book.events import BookDiff, BookSnapshot, Event, Message
from booktape_book.fields import on_disk


@on_disk
class NormalizedEvents(msgspec.Struct, omit_defaults=True):
    snapshots: list[BookSnapshot] = []
    diffs: list[BookDiff] = []
    trades: list[Trade] = []
    quotes: list[Quote] = []
    tickers: list[Ticker] = []
    funding: list[Funding] = []
    liquidations: list[Liquidation] = []
    open_interest: list[OpenInterest] = []
    options: list[Option] = []
    messages: list[Message] = []
    withheld: list[BookDiff] = []
    """Diffs of a book that is in a gap. They make no rows, but the snapshot that ends it includes them."""
    venue: str = ""
    """Only for one without a decoder, so that a capture of these rows shows whose they are."""

    def encode(self) -> str:
        return msgspec.json.encode(self).decode()


_decoder = msgspec.json.Decoder(NormalizedEvents)


def decode_normalized(text: str) -> list[Event | Message]:
    rows = _decoder.decode(text)
    return [
        *rows.snapshots,
        *rows.diffs,
        *rows.trades,
        *rows.quotes,
        *rows.tickers,
        *rows.funding,
        *rows.liquidations,
        *rows.open_interest,
        *rows.options,
        *rows.messages,
    ]


def venue_of_rows(text: str) -> str:
    return _decoder.decode(text).venue
