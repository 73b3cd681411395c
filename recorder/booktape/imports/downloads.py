"""What the formats of the venues' own downloads share: plain CSV, times, and the dates in their names."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Literal

from booktape.imports.formats import FileStart
from booktape_book.ranges import TimeRange
from booktape_book.times import MICROSECOND, MILLISECOND, SECOND
from booktape_storage.errors import UsageError

_UNITS = {13: MILLISECOND, 16: MICROSECOND}
_AGGRESSORS: dict[str, Literal["buy", "sell"]] = {"buy": "buy", "sell": "sell"}
_date = re.compile(r"(20\d\d)-(\d\d)(?:-(\d\d))?(?!\d)").search


def first_cells(start: FileStart, line: int = 0) -> list[str]:
    return start.lines[line].decode(errors="replace").strip().split(",")


def cells_of(line: bytes, width: int) -> list[str]:
    cells = line.decode().strip().split(",")
    if len(cells) != width:
        raise ValueError(f"it has {len(cells)} columns, and the first line has {width}")
    return cells


class NamedColumns:
    """Picks cells by the names in a file's header."""

    def __init__(self, start: FileStart, names: Sequence[str]) -> None:
        self._header = first_cells(start)
        self._places = [self._header.index(name) if name in self._header else None for name in names]

    def pick(self, line: bytes) -> list[str] | None:
        """None for the header, which files that were joined repeat. A column that is absent is empty."""
        cells = cells_of(line, len(self._header))
        return None if cells == self._header else ["" if at is None else cells[at] for at in self._places]


def time_unit(text: str) -> int:
    if len(text) not in _UNITS or not text.isdecimal() or text[0] not in "123":
        raise ValueError(f"a time must be milliseconds or microseconds since 1970, not {text!r}")
    return _UNITS[len(text)]


def nanoseconds(text: str) -> int:
    return time_unit(text) * int(text)


def whole_number(text: str) -> int:
    if not text.isdecimal() or len(text) > 18:
        raise ValueError(f"{text!r} is not a whole number of at most 18 digits")
    return int(text)


def aggressor(text: str) -> Literal["buy", "sell"]:
    if (side := _AGGRESSORS.get(text.lower())) is None:
        raise ValueError(f"side must be buy or sell, not {text!r}")
    return side


def named_period(name: str, utc_offset: int = 0) -> TimeRange | None:
    """The day or month in a file's name. The offset is in hours."""
    if (found := _date(name)) is None:
        return None
    try:
        first = datetime(int(found[1]), int(found[2]), int(found[3] or 1), tzinfo=UTC)
    except ValueError:
        return None
    following = first + timedelta(1) if found[3] else (first + timedelta(31)).replace(day=1)
    return TimeRange(*((int(day.timestamp()) - utc_offset * 3600) * SECOND for day in (first, following)))


def named_symbol(start: FileStart, pattern: str, example: str) -> str:
    """From `--symbol`, or else from the pattern's group at the start of the file's name."""
    if start.symbol:
        return start.symbol
    if found := re.match(pattern, start.name):
        return found[1]
    raise UsageError(
        f"Neither the rows of {start.path} nor its name tell its market. "
        f"Pass --symbol, or give the file its original name, such as {example}."
    )
