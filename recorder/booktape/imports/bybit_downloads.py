"""Bybit's downloads of order books, of derivatives' trades and of spot trades."""

import re
from collections.abc import Iterable, Sequence

import msgspec

from booktape.captures.files import Entry
from booktape.captures.lines import DEFAULT_CONNECTION
from booktape.imports.downloads import (
    NamedColumns,
    aggressor,
    cells_of,
    first_cells,
    named_period,
    named_symbol,
    nanoseconds,
)
from booktape.imports.formats import FileStart, HistoryFormat, TrafficFormat
from booktape.venues.bybit import BybitInverse, BybitLinear, BybitSpot
from booktape_book.channels import Trade
from booktape_book.times import DAY, MILLISECOND
from booktape_storage.journal.records import RecordKind

_book_topic = re.compile(rb'\{\s*"topic":\s*"orderbook\.\d+\.([^"]+)"').match
_seconds = re.compile(r"([123]\d{9})(?:\.(\d{1,9}))?", re.ASCII).fullmatch


class _Dated(msgspec.Struct):
    ts: int


_dated = msgspec.json.Decoder(_Dated).decode


def _category(symbol: str) -> str:
    """Inverse contracts are named like BTCUSD and BTCUSDH25."""
    return BybitInverse.id if re.search(r"USD([A-Z]\d\d)?$", symbol) else BybitLinear.id


class BybitBook(TrafficFormat):
    """Each line is a frame of the socket."""

    has_receive_time = False

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self._midnight = 0

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        return bool(re.search(r"_ob\d+|\.data$", start.name) and _book_topic(start.lines[0]))

    def venues(self) -> Sequence[str]:
        topic = _book_topic(self.start.lines[0])
        assert topic is not None
        return _category(topic[1].decode(errors="replace")), BybitSpot.id

    def parse(self, line: bytes) -> Iterable[Entry]:
        ts = nanoseconds(str(_dated(line).ts))
        self._midnight = self._midnight or ts - ts % DAY + DAY
        # A day ends on the snapshot that opens the next. A little earlier, it does not overlap that one.
        stamp = ts - MILLISECOND if ts >= self._midnight else ts
        return ((stamp, RecordKind.FRAME, DEFAULT_CONNECTION, line.decode().strip()),)


class BybitTrades(HistoryFormat):
    """Of derivatives. Their times are finer than the feed's milliseconds."""

    _COLUMNS = ("symbol", "timestamp", "trdMatchID", "side", "price", "size")

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self.covers, self._columns = named_period(start.name), NamedColumns(start, self._COLUMNS)

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        return set(cls._COLUMNS) <= set(first_cells(start))

    def venues(self) -> Sequence[str]:
        header, row = first_cells(self.start), first_cells(self.start, -1)
        symbol = dict(zip(header, row, strict=False)).get("symbol", "")
        return (_category(symbol),) if symbol.isupper() else (BybitLinear.id, BybitInverse.id)

    def parse(self, line: bytes) -> Iterable[Trade]:
        if (cells := self._columns.pick(line)) is None:
            return ()
        symbol, time, trade_id, side, price, size = cells
        if (parts := _seconds(time)) is None:
            raise ValueError(f"a time must be seconds since 1970, such as 1741910443.7357, not {time!r}")
        ts = int(parts[1] + (parts[2] or "").ljust(9, "0"))
        return (Trade(symbol, ts, trade_id or None, aggressor(side), price, size),)


class BybitSpotTrades(HistoryFormat):
    has_ids = False
    """They start again at 1 in each file."""

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self.covers = named_period(start.name)
        self._symbol = named_symbol(start, r"([A-Z\d]+?)[-_]?20\d\d-\d\d", "BTCUSDT_2025-02-19.csv.gz")
        self._width = len(first_cells(start))

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        return first_cells(start)[:5] == ["id", "timestamp", "price", "volume", "side"]

    def venues(self) -> Sequence[str]:
        return (BybitSpot.id,)

    def parse(self, line: bytes) -> Iterable[Trade]:
        # Later files add `rpi`.
        number, ts, price, size, side = cells_of(line, self._width)[:5]
        if number == "id":
            return ()
        return (Trade(self._symbol, nanoseconds(ts), None, aggressor(side), price, size),)
