"""Every table's columns, from the fields of its event. docs/reference/data-format.md gives their meanings."""

import pyarrow as pa
from msgspec import Struct

from booktape_book.channels import BOOK, ROW_EVENTS
from booktape_book.fields import ColumnType, columns_of
from booktape_book.numbers import PRECISION, PRICE_SCALE, SIZE_SCALE
from booktape_book.trust import TrustRow

TIME = pa.timestamp("ns", tz="UTC")
PRICE = pa.decimal128(PRECISION, PRICE_SCALE)
SIZE = pa.decimal128(PRECISION, SIZE_SCALE)
TEXT, INTEGER, STATISTIC, FLAG = pa.string(), pa.int64(), pa.float64(), pa.bool_()


ARROW_TYPES = {
    ColumnType.PRICE: PRICE,
    ColumnType.SIZE: SIZE,
    ColumnType.TIME: TIME,
    ColumnType.TEXT: TEXT,
    ColumnType.INTEGER: INTEGER,
    ColumnType.STATISTIC: STATISTIC,
    ColumnType.FLAG: FLAG,
}


def _table(**columns: pa.DataType) -> pa.Schema:
    return pa.schema({"ts_recv": TIME, "ts_event": TIME, "ts_original": TIME, "source": TEXT, **columns})


def _table_of(event: type[Struct]) -> pa.Schema:
    return _table(**{name: ARROW_TYPES[column.type] for name, column in columns_of(event).items()})


SCHEMAS: dict[str, pa.Schema] = {
    BOOK.table: _table(kind=TEXT, side=TEXT, price=PRICE, size=SIZE, seq=INTEGER),
    **{table: _table_of(event) for table, event in ROW_EVENTS.items()},
    # Last, because files are published in this order and trust must never appear before its data.
    "quality": _table_of(TrustRow),
}
