"""Binance's public dumps of trades, aggTrades, klines and bookTicker. The rows do not name their market.

Specification: https://github.com/binance/binance-public-data
"""

import re
from collections.abc import Iterable, Sequence

from booktape.captures.files import Entry
from booktape.captures.lines import DEFAULT_CONNECTION
from booktape.imports.downloads import (
    cells_of,
    first_cells,
    named_period,
    named_symbol,
    nanoseconds,
    time_unit,
    whole_number,
)
from booktape.imports.formats import FileStart, HistoryFormat, TrafficFormat
from booktape.pipeline.normalized import NormalizedEvents
from booktape.runtime.units import parse_duration
from booktape.venues.binance import BinanceCoinFutures, BinanceFutures, BinanceSpot, is_coin_margined
from booktape_book.channels import Candle, Quote, Trade
from booktape_book.kernel import vet_level
from booktape_book.times import DAY, MICROSECOND, SECOND
from booktape_storage.errors import BooktapeError
from booktape_storage.journal.records import RecordKind

_SPOT, _USD_M, _COIN_M = (BinanceSpot.id,), (BinanceFutures.id,), (BinanceCoinFutures.id,)
_TIME, _NUMBER, _FLAG = r"\d{13}(?:\d{3})?", r"[-+.\deE]+", "(?:true|false)"
_FLAGS = ("true", "false")
_PERIODS = {
    **{parse_duration(period): period for period in BinanceSpot.candle_periods if period[-1] not in "wM"},
    7 * DAY: "1w",
    **{days * DAY: "1M" for days in range(28, 32)},
}


def _futures_venue(start: FileStart, symbol: str) -> Sequence[str]:
    """The two have the same layouts, but COIN-M's sizes are contracts."""
    has_marks = "base_qty" in first_cells(start) or "futures/cm/" in start.path
    return _COIN_M if has_marks or is_coin_margined(symbol) else _USD_M


def _symbol(start: FileStart) -> str:
    pattern = r"([^-a-z]+)-(?:trades|aggTrades|bookTicker|\d+(?:[smhdw]|mo))\b"
    return named_symbol(start, pattern, "BTCUSDT-trades-2025-02-19.csv")


def _starts_with(start: FileStart, header: str, row: str) -> bool:
    return re.fullmatch(f"{header}|{row}", ",".join(first_cells(start)), re.IGNORECASE) is not None


class _Dump(HistoryFormat):
    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self.covers, self._symbol = named_period(start.name), _symbol(start)
        self._futures, first = _futures_venue(start, self._symbol), first_cells(start)
        self._width, self._header = len(first), None if first[0].isdecimal() else first


class BinanceTrades(_Dump):
    """Spot rows end with one more flag, `best match`."""

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        flags = sum(cell.lower().startswith((*_FLAGS, "is_")) for cell in first_cells(start))
        self._is_spot, self._time = flags == 2, self._width - flags - 1
        self._is_aggregate = self._time == 5

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        single, aggregate = r"id,price,qty,\w+,time", r"agg_trade_id,price,quantity,\w+,\w+,transact_time"
        header = f"({single}|{aggregate}),is_buyer_maker(,is_best_match)?"
        return _starts_with(start, header, rf"\d+(,{_NUMBER}){{3,4}},{_TIME}(,{_FLAG}){{1,2}}")

    def venues(self) -> Sequence[str]:
        return _SPOT if self._is_spot else self._futures

    def parse(self, line: bytes) -> Iterable[Trade]:
        if (cells := cells_of(line, self._width)) == self._header:
            return ()
        number, ts, is_maker = whole_number(cells[0]), cells[self._time], cells[self._time + 1].lower()
        if is_maker not in _FLAGS:
            raise ValueError(f"is_buyer_maker must be true or false, not {is_maker!r}")
        self.resolution = unit = time_unit(ts)
        return (
            Trade(
                self._symbol,
                int(ts) * unit,
                cells[0],
                "sell" if is_maker == "true" else "buy",
                cells[1],
                cells[2],
                "aggregate" if self._is_aggregate else "ordinary",
                number,
            ),
        )


class BinanceKlines(_Dump):
    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        named = re.search(r"-(\d+[smhdw]|1mo)-", start.name)
        self._period = named[1].replace("mo", "M") if named else None

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        header = r"open_time,open,high,low,close,volume,close_time,quote_volume,count(,\w+){3}"
        return _starts_with(start, header, f"{_TIME}(,{_NUMBER}){{5}},{_TIME}(,{_NUMBER}){{5}}")

    def venues(self) -> Sequence[str]:
        """Only futures files have a header. Only spot has microseconds, and candles of a second."""
        if self._header or "futures/um/" in self.start.path or self._futures == _COIN_M:
            return self._futures
        in_microseconds = time_unit(first_cells(self.start)[0]) == MICROSECOND
        is_spot = in_microseconds or self._period == "1s" or re.search("spot/(dai|month)ly/", self.start.path)
        return _SPOT if is_spot else _SPOT + _USD_M

    def parse(self, line: bytes) -> Iterable[Candle]:
        if (cells := cells_of(line, self._width)) == self._header:
            return ()
        ts, (first, high, low, last) = nanoseconds(cells[0]), cells[1:5]
        # A candle that an outage cut short closes early, so the file's name is more reliable.
        if not self._period:
            length = nanoseconds(cells[6]) - ts
            self._period = _PERIODS.get(length + -length % SECOND)  # It closes just before a whole second.
        if self._period is None:
            raise ValueError("its open and close times are none of Binance's intervals apart")
        # COIN-M's second volume is in the base asset, whatever the header says.
        quote_volume = None if self._futures == _COIN_M else float(cells[7])
        volume, count = float(cells[5]), whole_number(cells[8])
        if not volume and count and high != low:
            raise BooktapeError(
                f"{self.start.path} has prices that move without volume, so it holds mark price, index or "
                "premium klines, for which booktape has no table. Download `klines` instead."
            )
        figures = volume, quote_volume, count
        return (Candle(self._symbol, ts, self._period, ts, first, high, low, last, *figures, closed=True),)


class BinanceBookTicker(TrafficFormat):
    has_receive_time = False

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self._symbol, self._latest = _symbol(start), -1

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        header = (
            "update_id,best_bid_price,best_bid_qty,best_ask_price,best_ask_qty,transaction_time,event_time"
        )
        return _starts_with(start, header, rf"\d+(,{_NUMBER}){{4}},{_TIME},{_TIME}")

    def venues(self) -> Sequence[str]:
        return _futures_venue(self.start, self._symbol)

    def parse(self, line: bytes) -> Iterable[Entry]:
        if (cells := cells_of(line, 7))[0] == "update_id":
            return ()
        number, ts = whole_number(cells[0]), nanoseconds(cells[6])
        quote = Quote(self._symbol, ts, *_side(*cells[1:3]), *_side(*cells[3:5]), number, number)
        if number == self._latest:
            return ()
        if number < self._latest:
            raise BooktapeError(
                f"{self.start.path} is out of order: update {number} comes after {self._latest}. "
                "Unpack it, sort it with `sort -t, -k1,1n -o FILE FILE`, and import that."
            )
        self._latest = number
        return ((ts, RecordKind.ROWS, DEFAULT_CONNECTION, NormalizedEvents(quotes=[quote]).encode()),)


def _side(price: str, size: str) -> tuple[str | None, str | None]:
    """An empty side is written as zeros."""
    vet_level(price, size)
    return (price, size) if size.strip("0.") else (None, None)
