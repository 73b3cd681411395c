"""The events that a replay makes of table rows, such as `Trade` and `Quote`.

Each is derived from the decoder's event of the same name, with exact decimals in place of text. Type checkers
read row_events.pyi, which `make stubs` writes from these classes.
"""

from decimal import Decimal
from functools import reduce
from operator import or_
from typing import Literal

from msgspec import Struct, defstruct

from booktape_book.channels import ROW_EVENTS
from booktape_book.fields import Column, ColumnType, columns_of

_PYTHON_TYPES = {
    ColumnType.PRICE: Decimal,
    ColumnType.SIZE: Decimal,
    ColumnType.TIME: int,
    ColumnType.TEXT: str,
    ColumnType.INTEGER: int,
    ColumnType.STATISTIC: float,
    ColumnType.FLAG: bool,
}


class BaseEvent(Struct, frozen=True):
    market: str
    ts_recv: int
    ts_event: int | None


def _python_type(column: Column) -> object:
    value = Literal[column.choices] if column.choices else _PYTHON_TYPES[column.type]
    return value | None if column.nullable else value


def _derive(decoded: type[Struct]) -> type[Struct]:
    fields = [(name, _python_type(column)) for name, column in columns_of(decoded).items()]
    return defstruct(decoded.__name__, fields, bases=(BaseEvent,), module=__name__, frozen=True)


EVENT_TYPES = {table: _derive(decoded) for table, decoded in ROW_EVENTS.items()}
RowEvent = reduce(or_, EVENT_TYPES.values())
globals().update({event.__name__: event for event in EVENT_TYPES.values()})
