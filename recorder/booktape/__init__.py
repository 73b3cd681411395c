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
    _MODULES = {
        "Book": "tape.book",
        "BookUpdate": "tape.replay",
        "DepthArrays": "tape.tables.liquidity",
        "Event": "tape.replay",
        "Gap": "tape.replay",
        "NoTrustedBook": "tape.instant",
        "RecorderProcess": "daemon.embedding",
        "RestingOrder": "tape.orders",
        "RestingOrders": "tape.orders",
        "Revoked": "tape.replay",
        "Stream": "tape.streaming.stream",
        "Tape": "tape.api",
        "open": "tape.api",
        "record": "daemon.embedding",
    }

    def __getattr__(name):
        """Arrow and NumPy load on first use, so that the command starts quickly."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = _MODULES.get(name, "tape.row_events")
        value = globals()[name] = getattr(import_module(f"booktape.{module}"), name)
        return value

    def __dir__():
        return sorted({*globals(), *__all__})
