"""The data of a `rows` record: events from a file that another tool has already decoded."""

import msgspec

from booktape_book.channels import Quote, Trade
from booktape_book.events import BookDiff, BookSnapshot, Event
from booktape_book.fields import on_disk


@on_disk
class NormalizedEvents(msgspec.Struct, omit_defaults=True):
    snapshots: list[BookSnapshot] = []
    diffs: list[BookDiff] = []
    trades: list[Trade] = []
    quotes: list[Quote] = []

    def encode(self) -> str:
        return msgspec.json.encode(self).decode()


_decoder = msgspec.json.Decoder(NormalizedEvents)


def decode_normalized(text: str) -> list[Event]:
    rows = _decoder.decode(text)
    return [*rows.snapshots, *rows.diffs, *rows.trades, *rows.quotes]
