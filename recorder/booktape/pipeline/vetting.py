"""Makes sure that a decoded event can be stored, so that no frame can ever fail a build."""

from functools import cache

import msgspec

from booktape_book.channels import Trade
from booktape_book.events import Event
from booktape_book.fields import ColumnType, columns_of
from booktape_book.kernel import vet_level, vet_seq
from booktape_book.markets import MAX_SYMBOL_PATH, NO_SYMBOL, encode_symbol
from booktape_book.numbers import PRICE_SCALE, SIZE_SCALE, vet

_INT64 = range(-(2**63), 2**63)
_MAX_TRADE_ID = 128

_SCALES = {ColumnType.PRICE: PRICE_SCALE, ColumnType.SIZE: SIZE_SCALE}


def vet_symbol(symbol: str) -> None:
    if (
        not isinstance(symbol, str)
        or symbol == NO_SYMBOL
        or not 0 < len(encode_symbol(symbol)) <= MAX_SYMBOL_PATH
    ):
        raise ValueError(f"{symbol!r:.60} cannot name a market")


def vet_trade(trade: Trade) -> None:
    vet_level(trade.price, trade.size)
    vet_seq(trade.number)
    if trade.side not in ("buy", "sell", None) or not isinstance(trade.type, str):
        raise ValueError(f"unknown side {trade.side!r:.40}")
    if trade.trade_id is not None and len(trade.trade_id.encode()) > _MAX_TRADE_ID:
        raise ValueError(f"the trade id is longer than {_MAX_TRADE_ID} bytes")


def vet_event(event: Event) -> None:
    """The general and slower way, for the channels that carry little traffic."""
    fields = msgspec.structs.asdict(event)
    msgspec.convert(fields, type(event))
    if any(type(value) is int and value not in _INT64 for value in fields.values()):
        raise ValueError("a time or count does not fit 64 bits")
    for name, scale in _decimal_fields(type(event)):
        if fields[name] is not None:
            vet(fields[name], scale)


@cache
def _decimal_fields(event: type[Event]) -> list[tuple[str, int]]:
    return [
        (name, _SCALES[column.type]) for name, column in columns_of(event).items() if column.type in _SCALES
    ]
