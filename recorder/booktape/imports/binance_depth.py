"""Binance's tick-level futures book, T_DEPTH: a file of snapshots and one of updates, with a row a level."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from booktape.captures.files import Entry
from booktape.captures.lines import DEFAULT_CONNECTION, other_venue
from booktape.imports.downloads import NamedColumns, first_cells, nanoseconds, whole_number
from booktape.imports.formats import FileStart, TrafficFormat
from booktape.pipeline.normalized import NormalizedEvents
from booktape.venues.binance import BinanceCoinFutures, BinanceFutures, is_coin_margined
from booktape_book.events import BookDiff, BookSnapshot, Role
from booktape_book.kernel import vet_level
from booktape_book.numbers import Level
from booktape_book.times import format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.journal.records import RecordKind

_COLUMNS = ("symbol", "timestamp", "last_update_id", "update_type", "side", "price", "qty")


class _DepthMessage(NamedTuple):
    """What the rows of one message share."""

    symbol: str
    ts: int
    number: int
    is_snapshot: bool
    previous: int | None


class BinanceDepth(TrafficFormat):
    has_receive_time = False

    def __init__(self, start: FileStart) -> None:
        super().__init__(start)
        self._columns = NamedColumns(start, (*_COLUMNS, "pu"))
        self._has_links = "pu" in first_cells(start)  # Files of 2020 have none.
        self._message: _DepthMessage | None = None
        self._sides: dict[str, list[Level]] = {"b": [], "a": []}
        self._spoiled_messages = 0
        self._had_message = False

    @classmethod
    def recognises(cls, start: FileStart) -> bool:
        return set(_COLUMNS) <= set(first_cells(start))

    def venues(self) -> Sequence[str]:
        return BinanceFutures.id, BinanceCoinFutures.id

    def parse(self, line: bytes) -> Iterable[Entry]:
        if (cells := self._columns.pick(line)) is None:
            return ()
        symbol, ts, number, kind, side, price, size, link = cells
        if side not in self._sides or kind not in ("snap", "set"):
            raise ValueError(f"side must be a or b, and update_type snap or set, not {side!r} and {kind!r}")
        vet_level(price, size)
        previous = whole_number(link) if self._has_links and kind == "set" else None
        message = _DepthMessage(symbol, nanoseconds(ts), whole_number(number), kind == "snap", previous)
        if self._message is None:
            owner = BinanceCoinFutures.id if is_coin_margined(symbol) else BinanceFutures.id
            if owner != self.start.venue.id:
                raise other_venue(self.start.path, self.start.venue, [owner])
        finished = self.finish() if message != self._message else ()
        self._message = message
        self._sides[side].append((price, size))
        return finished

    def abandon_message(self) -> None:
        # The line may equally have been the first of the next message.
        self._spoiled_messages = 1 if self._message is None else 2

    def finish(self) -> Iterable[Entry]:
        if self._message is None:
            return ()
        (symbol, ts, number, is_snapshot, previous), bids, asks = self._message, *self._sides.values()
        self._message, self._sides = None, {"b": [], "a": []}
        rows = NormalizedEvents()
        if self._spoiled_messages:
            self._spoiled_messages -= 1
        elif not is_snapshot:
            rows.diffs.append(BookDiff(symbol, ts, bids, asks, number, number, previous=previous))
        elif bids and asks:
            # Like one by REST, it is taken apart from the updates, and need not reach the deepest level.
            seq = number if self._has_links else None
            rows.snapshots.append(
                BookSnapshot(symbol, ts, bids, asks, seq, number, role=Role.FETCHED, limit=1)
            )
        else:
            problem = f"The snapshot of {format_time(ts)} in {self.start.path} has only one side"
            if not self._had_message:
                raise BooktapeError(f"{problem}, so the file is cut off. Download it again.")
            self.notes.append(f"{problem}, and was left out.")
        self._had_message = True
        return ((ts, RecordKind.ROWS, DEFAULT_CONNECTION, rows.encode()),)
