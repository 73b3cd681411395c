"""OKX's downloads of order books, trades, candles and funding. Except for books, their days are UTC+8."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import ClassVar, Literal

import msgspec

from booktape.captures.files import Entry
from booktape.captures.lines import DEFAULT_CONNECTION, IDLE
from booktape.captures.silence import idle_times
from booktape.imports.downloads import (
    NamedColumns,
    aggressor,
    first_cells,
    named_period,
    named_symbol,
    nanoseconds,
    whole_number,
)
from booktape.imports.formats import FileStart, HistoryFormat, TrafficFormat
from booktape.pipeline.normalized import NormalizedEvents
from booktape.venues.okx import Okx
from booktape_book.channels import Candle, Funding, Trade
from booktape_book.events import BookDiff, BookSnapshot
from booktape_book.times import DAY
from booktape_storage.errors import BooktapeError
from booktape_storage.journal.records import RecordKind

_USUAL_DEPTH = 400
_MINUTE_IN_MILLISECONDS = 60_000


class _OkxLevel(msgspec.Struct, array_like=True, gc=False):
    """The count of orders that follows is dropped."""

    price: str
    size: str


class _BookLine(msgspec.Struct, rename={"symbol": "instId"}):
    symbol: str
    action: Literal["snapshot", "update"]
    ts: str | int
    bids: list[_OkxLevel]
    asks: list[_OkxLevel]


_book_line = msgspec.json.Decoder(_BookLine).decode


class OkxBook(TrafficFormat):
    """The lines have neither sequence numbers nor checksums."""

    has_receive_time = False

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        named = re.search(r"-(\d+)lv-", start.name)
        self._depth, self._latest = int(named[1]) if named else _USUAL_DEPTH, 0

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        line = start.lines[0]
        return line.startswith(b"{") and b'"instId"' in line and b'"action"' in line and b'"data"' not in line

    def venues(self) -> Sequence[str]:
        return (Okx.id,)

    def parse(self, line: bytes) -> Iterable[Entry]:
        d = _book_line(line)
        ts = nanoseconds(str(d.ts))
        bids, asks = ([(level.price, level.size) for level in side] for side in (d.bids, d.asks))
        if d.action == "snapshot":
            window = max(self._depth, len(bids), len(asks))
            rows = NormalizedEvents(snapshots=[BookSnapshot(d.symbol, ts, bids, asks, window=window)])
        else:
            rows = NormalizedEvents(diffs=[BookDiff(d.symbol, ts, bids, asks)])
        # The file is OKX's own account of the day, so a pause in it is a quiet market.
        pause = idle_times(self._latest, ts) if ts // DAY == self._latest // DAY else ()
        self._latest = ts
        return (
            *((at, IDLE, "", "") for at in pause),
            (ts, RecordKind.ROWS, DEFAULT_CONNECTION, rows.encode()),
        )


class _OkxCsv(HistoryFormat):
    columns: ClassVar[tuple[str, ...]]

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self.covers = named_period(start.name, utc_offset=8)
        self._columns = NamedColumns(start, ("instrument_name", *self.columns))
        self._symbol = ""
        if "instrument_name" not in first_cells(start):  # Older files.
            self._symbol = named_symbol(start, r"([A-Z\d][-A-Z\d_]+)-[a-z]", "BTC-USDT-trades-2025-02-19.csv")

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        return set(cls.columns) <= set(first_cells(start))

    def venues(self) -> Sequence[str]:
        return (Okx.id,)


class OkxTrades(_OkxCsv):
    columns = ("created_time", "trade_id", "side", "price", "size")

    def parse(self, line: bytes) -> Iterable[Trade]:
        if (cells := self._columns.pick(line)) is None:
            return ()
        symbol, ts, trade_id, side, price, size = cells
        symbol, number = symbol or self._symbol, whole_number(trade_id)
        return (Trade(symbol, nanoseconds(ts), trade_id, aggressor(side), price, size, number=number),)


class OkxCandles(_OkxCsv):
    """The file does not name its period. OKX publishes minutes."""

    columns = ("open_time", "open", "high", "low", "close", "vol", "vol_quote", "confirm")

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        times = sorted({int(ts) for line in start.lines for ts in re.findall(rb",(\d{13}),\w+$", line)})
        if len(times) > 2 and min(b - a for a, b in pairwise(times)) != _MINUTE_IN_MILLISECONDS:
            raise BooktapeError(
                f"The candles of {start.path} are not a minute apart, and it does not name their period. "
                "Download one-minute candles, or fetch these with `booktape backfill`."
            )

    def parse(self, line: bytes) -> Iterable[Candle]:
        if (cells := self._columns.pick(line)) is None:
            return ()
        symbol, opened, first, high, low, last, *figures, confirm = cells
        if confirm not in ("0", "1"):
            raise ValueError(f"confirm must be 0 or 1, not {confirm!r}")
        volume, quote_volume = (None if text in ("", "None") else float(text) for text in figures)
        ts, prices = nanoseconds(opened), (first, high, low, last)
        return (
            Candle(symbol or self._symbol, ts, "1m", ts, *prices, volume, quote_volume, None, confirm == "1"),
        )


class OkxFunding(_OkxCsv):
    columns = ("funding_time", "funding_rate")

    def parse(self, line: bytes) -> Iterable[Funding]:
        if (cells := self._columns.pick(line)) is None:
            return ()
        symbol, ts, rate = cells[0] or self._symbol, nanoseconds(cells[1]), float(cells[2])
        return (Funding(symbol, ts, "settled", rate, ts),)
