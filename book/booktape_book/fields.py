"""Says of a struct's fields how they are stored: in which type of column, or under which name.

Schemas, the checks before a row is written, and the events that readers yield are all derived from this.
"""

from enum import Enum, auto
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeAlias, TypeVar, Union, get_args, get_origin, get_type_hints

from msgspec import Struct

T = TypeVar("T", bound=type)


class ColumnType(Enum):
    PRICE = auto()
    SIZE = auto()
    TIME = auto()
    TEXT = auto()
    INTEGER = auto()
    STATISTIC = auto()
    FLAG = auto()


Price: TypeAlias = Annotated[str, ColumnType.PRICE]
"""The venue's own decimal text, as is a `Size`."""
Size: TypeAlias = Annotated[str, ColumnType.SIZE]
Time: TypeAlias = Annotated[int, ColumnType.TIME]

NO_COLUMN = "no column"
"""Annotates a field that the pipeline uses but does not store."""
NEVER_NULL = "never null"
"""Annotates an optional field that the pipeline fills in before it stores the row."""

_PLAIN_TYPES = {
    str: ColumnType.TEXT,
    int: ColumnType.INTEGER,
    float: ColumnType.STATISTIC,
    bool: ColumnType.FLAG,
}
_IN_EVERY_EVENT = ("symbol", "ts_event")

ON_DISK: set[type] = set()


def on_disk(struct: T) -> T:
    """Marks a struct that is stored as JSON, in a journal or a manifest.

    Its field names are on-disk format. A new field needs a default, and a renamed one keeps its stored name
    with `msgspec.field(name=...)`.
    """
    ON_DISK.add(struct)
    return struct


class Column(Struct, frozen=True):
    type: ColumnType
    nullable: bool
    choices: tuple[str, ...] = ()
    """All the values of a text column, if they are fixed."""


@cache
def columns_of(event: type[Struct]) -> dict[str, Column]:
    """The columns that an event's own fields fill, in order."""
    hints = get_type_hints(event, include_extras=True)
    found = {name: _column(hints[name]) for name in event.__struct_fields__ if name not in _IN_EVERY_EVENT}
    return {name: column for name, column in found.items() if column is not None}


def _column(hint: Any) -> Column | None:
    parts = _parts(hint)
    if NO_COLUMN in parts:
        return None
    nullable = NoneType in parts and NEVER_NULL not in parts
    if get_origin(parts[0]) is Literal:
        return Column(ColumnType.TEXT, nullable, get_args(parts[0]))
    return Column(
        next((part for part in parts if isinstance(part, ColumnType)), _PLAIN_TYPES[parts[0]]), nullable
    )


def _parts(hint: Any) -> list[Any]:
    """A type's alternatives and annotations as one flat list."""
    if get_origin(hint) in (Annotated, Union, UnionType):
        return [part for argument in get_args(hint) for part in _parts(argument)]
    return [hint]
