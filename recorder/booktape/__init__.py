"""booktape records exchange market data, and never hands out a wrong book as a right one.

tape = booktape.open("data")
price, size = tape.book_at("binance:BTCUSDT", "2026-12-24T12:00:00Z").bids[0]
"""

from importlib import import_module
from typing import TYPE_CHECKING

from booktape_storage.errors import BooktapeError, UsageError

__all__ = [
    "Book",
    "BookUpdate",
    "BooktapeError",
    "Candle",
    "DepthArrays",
    "Event",
    "Funding",
    "Gap",
    "Instrument",
    "Liquidation",
    "Message",
    "NoTrustedBook",
    "OpenInterest",
    "Option",
    "Order",
    "Quote",
    "RecorderProcess",
    "RestingOrder",
    "RestingOrders",
    "Revoked",
    "Stream",
    "Tape",
    "Ticker",
    "Trade",
    "UsageError",
    "open",
    "record",
]

if TYPE_CHECKING:
    from booktape.daemon.embedding import RecorderProcess, record
    from booktape.tape.api import Tape, open
    from booktape.tape.book import Book
    from booktape.tape.instant import NoTrustedBook
    from booktape.tape.orders import RestingOrder, RestingOrders
    from booktape.tape.replay import BookUpdate, Event, Gap, Revoked
    from booktape.tape.row_events import (
        Candle,
        Funding,
        Instrument,
        Liquidation,
        Message,
        OpenInterest,
        Option,
        Order,
        Quote,
        Ticker,
        Trade,
    )
    from booktape.tape.streaming.stream import Stream
    from booktape.tape.tables.liquidity import DepthArrays
else:
    _HOMES = {
        "Book": "book",
        "NoTrustedBook": "instant",
        "RestingOrder": "orders",
        "RestingOrders": "orders",
        "Stream": "streaming.stream",
        "Tape": "api",
        "open": "api",
    }
    _HOMES |= {"DepthArrays": "tables.liquidity"} | dict.fromkeys(
        ("BookUpdate", "Event", "Gap", "Revoked"), "replay"
    )

    def __getattr__(name):
        """Arrow and NumPy load on first use, so that the command starts quickly."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        records = name in ("RecorderProcess", "record")
        home = "daemon.embedding" if records else f"tape.{_HOMES.get(name, 'row_events')}"
        value = globals()[name] = getattr(import_module(f"booktape.{home}"), name)
        return value

    def __dir__():
        return sorted({*globals(), *__all__})
