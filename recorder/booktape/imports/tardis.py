"""Tardis CSV files: incremental_book_L2, trades and quotes. They hold nothing by which to check a book."""

import csv
from collections.abc import Iterable
from typing import Literal

from booktape.captures.files import Entry
from booktape.captures.lines import DEFAULT_CONNECTION, IDLE, other_venue
from booktape.captures.silence import idle_times
from booktape.imports.formats import FileStart, TrafficFormat
from booktape.pipeline.normalized import NormalizedEvents
from booktape.runtime.escaping import unescape_formula
from booktape.venues import built_in_venues
from booktape_book.channels import BOOK, Quote, Trade
from booktape_book.events import BookDiff, BookSnapshot, Reason, Role
from booktape_book.kernel import vet_level
from booktape_book.numbers import Level, Unstorable
from booktape_book.times import DAY
from booktape_storage.journal.records import RecordKind, ending

_COMMON = ("symbol", "timestamp", "local_timestamp")
_COLUMNS = {
    "incremental_book_L2": (*_COMMON, "is_snapshot", "side", "price", "amount"),
    "trades": (*_COMMON, "id", "side", "price", "amount"),
    "quotes": (*_COMMON, "bid_price", "bid_amount", "ask_price", "ask_amount"),
}
_AGGRESSORS: dict[str, Literal["buy", "sell"] | None] = {
    "buy": "buy",
    "sell": "sell",
    "unknown": None,
    "": None,
}
_MICROSECOND_DIGITS = 16
GAP_ROW = ["bid", "0", "0"]
"""The side, price and amount of the snapshot row with which our own export marks a gap."""
_BOOK_ENDS = ending(BOOK.name, Reason.DISCONNECT)


class TardisCsv(TrafficFormat):
    """Rows that share a symbol and a `local_timestamp` were one message."""

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        return b"local_timestamp" in start.lines[0].lower() and not start.lines[0].startswith(b"{")

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self._venue, header = start.venue, start.lines[0]
        self._header = header.strip()
        self._delimiter = max(",;\t|", key=header.decode().count)
        names = [name.lower() for name in self._cells(header)]
        self._width = len(names)
        dataset = next((name for name, columns in _COLUMNS.items() if set(columns) <= set(names)), None)
        if dataset is None:
            raise ValueError(f"these are not the columns of Tardis's {', '.join(_COLUMNS)}")
        self._dataset, self._indexes = dataset, [names.index(column) for column in _COLUMNS[dataset]]
        self._exchange = names.index("exchange") if "exchange" in names else None
        self._message: tuple[str, str, bool] | None = None
        self._spoiled_messages = 0
        self._ts = 0
        self._ts_event: int | None = None
        self._sides: dict[str, list[Level]] = {"bid": [], "ask": []}
        self._rows = NormalizedEvents()
        self._had_deltas: set[str] = set()

    def parse(self, line: bytes) -> Iterable[Entry]:
        cells = self._cells(line)
        if not any(cells) or line.strip() == self._header:  # Files that were joined repeat it.
            return ()
        if len(cells) != self._width:
            raise ValueError(f"it has {len(cells)} columns, and the header has {self._width}")
        symbol, ts_event, ts, *rest = (cells[index] for index in self._indexes)
        is_book = self._dataset == "incremental_book_L2"
        message = symbol, ts, is_book and _flag(rest[0])
        when, ts_recv = _nanoseconds(ts_event), _nanoseconds(ts)
        row = self._level(*rest[1:]) if is_book else self._event(symbol, when, rest)
        if self._exchange is not None:
            self._require_venue(cells[self._exchange].lower())
        # Tardis restates a book after each outage of its own, so a pause in a day's deltas hides nothing.
        is_quiet = ts_recv != self._ts and is_book and not message[2] and ts_recv // DAY == self._ts // DAY
        idle = [(at, IDLE, "", "") for at in idle_times(self._ts, ts_recv)] if is_quiet else []
        if message[2] and rest[1:] == GAP_ROW:
            return (*self.finish(), (ts_recv, RecordKind.END, symbol, _BOOK_ENDS))
        finished = self.finish() if message != self._message or isinstance(row, Quote) else ()
        self._message, self._ts, self._ts_event = message, ts_recv, when
        if isinstance(row, Trade):
            self._rows.trades.append(row)
        elif isinstance(row, Quote):
            self._rows.quotes.append(row)
        else:
            self._sides[row[0]].append(row[1])
        return (*finished, *idle)

    def abandon_message(self) -> None:
        # The line may equally have been the first of the next message.
        self._spoiled_messages = 1 if self._message is None else 2

    def finish(self) -> Iterable[Entry]:
        if self._message is None:
            return ()
        (symbol, _, is_snapshot), bids, asks = self._message, self._sides["bid"], self._sides["ask"]
        if self._spoiled_messages:
            self._spoiled_messages -= 1
        elif is_snapshot:
            # After deltas, a snapshot means that Tardis reconnected.
            role = Role.OPENS if symbol in self._had_deltas else Role.SAMPLE
            self._rows.snapshots.append(BookSnapshot(symbol, self._ts_event, bids, asks, role=role))
            self._had_deltas.discard(symbol)
        elif bids or asks:
            self._rows.diffs.append(BookDiff(symbol, self._ts_event, bids, asks))
            self._had_deltas.add(symbol)
        entry = self._ts, RecordKind.ROWS, DEFAULT_CONNECTION, self._rows.encode()
        self._message, self._rows, self._sides = None, NormalizedEvents(), {"bid": [], "ask": []}
        return (entry,)

    def _require_venue(self, exchange: str) -> None:
        if exchange == self._venue.id or exchange in self._venue.tardis_ids:
            return
        owners = [other.id for other in built_in_venues() if exchange in (other.id, *other.tardis_ids)]
        if self._ts and not owners:
            raise ValueError(f"the exchange is {exchange!r:.40}, unlike in the lines before")
        raise other_venue(repr(exchange[:40]), self._venue, owners)

    def _cells(self, line: bytes) -> list[str]:
        text = line.decode()
        try:
            cells = (
                next(csv.reader([text], delimiter=self._delimiter, skipinitialspace=True))
                if '"' in text
                else text.split(self._delimiter)
            )
        except csv.Error as error:
            raise ValueError(f"it is not valid CSV ({error})") from None
        cells = [cell.strip() for cell in cells]
        return list(map(unescape_formula, cells)) if "'" in text else cells

    @staticmethod
    def _level(side: str, price: str, size: str) -> tuple[str, Level]:
        if side.lower() not in ("bid", "ask"):
            raise ValueError(f"side must be bid or ask, not {side!r}")
        return side.lower(), _numbers(price, size)

    def _event(self, symbol: str, ts_event: int, cells: list[str]) -> Trade | Quote:
        if self._dataset == "quotes":
            bid, ask = (_numbers(*pair) if any(pair) else (None, None) for pair in (cells[:2], cells[2:]))
            return Quote(symbol, ts_event, bid[0], bid[1], ask[0], ask[1])
        trade_id, side, price, size = cells
        if side.lower() not in _AGGRESSORS:
            raise ValueError(f"side must be buy, sell or unknown, not {side!r}")
        return Trade(symbol, ts_event, trade_id or None, _AGGRESSORS[side.lower()], *_numbers(price, size))


def _numbers(price: str, size: str) -> tuple[str, str]:
    try:
        vet_level(price, size)
    except Unstorable:
        pass  # The line is sound; the pipeline keeps it in `messages`.
    except ValueError as error:
        raise ValueError(f"{error}; numbers take a decimal point and no separators") from None
    return price, size


def _flag(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise ValueError(f"is_snapshot must be true or false, not {text!r}")
    return text.lower() == "true"


def _nanoseconds(text: str) -> int:
    if len(text) != _MICROSECOND_DIGITS or not text.isdecimal() or text[0] not in "123":
        raise ValueError(
            f"a time must be whole microseconds since 1970, such as 1723161255088169, not {text!r}"
        )
    return int(text) * 1000
