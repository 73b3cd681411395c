"""The order book that readers hand out."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Protocol, overload

import numpy as np
import pyarrow as pa

from booktape.tape.notebook import ladder_html
from booktape_book.numbers import EXACT
from booktape_book.times import format_time
from booktape_storage.errors import UsageError
from booktape_storage.reading.book_columns import Level, Sides
from booktape_storage.reading.level_index import ASK, BID
from booktape_storage.reading.trust import QualityRow
from booktape_storage.schemas import PRICE, SIZE, TEXT

_NEAR_DEPTHS = (1, 5, 10, 25, 50, 100, 200, 400, 800, 1600, 3200)
"""Levels this near the touch are looked up without finding the whole side."""


class WholeSide(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, ranks: slice, /) -> list[Level]: ...


class LevelSource(Protocol):
    """The books after some messages, which never change: a row group's, or a single live one."""

    def top(self, depth: int, message: int) -> Sides: ...

    def side(self, side: int, message: int) -> WholeSide: ...

    def changes(self, message: int) -> Sides: ...


class SideLevels(Sequence[Level]):
    """One side of a book: (price, size) pairs, best first. Only those that are asked for are made."""

    __slots__ = ("_message", "_side", "_source", "_whole")

    def __init__(self, source: LevelSource, side: int, message: int) -> None:
        self._source, self._side, self._message = source, side, message
        self._whole: WholeSide | None = None

    @overload
    def __getitem__(self, index: int) -> Level: ...
    @overload
    def __getitem__(self, index: slice) -> list[Level]: ...
    def __getitem__(self, index: int | slice) -> Level | list[Level]:
        if index == 0:
            return self._source.top(1, self._message)[self._side][0]
        if not isinstance(index, slice):
            if 0 <= index < _NEAR_DEPTHS[-1]:
                return self._near(index + 1)[index]
            return self._whole_side()[index : index + 1 or None][0]
        if (
            index.stop is not None
            and index.step is None
            and 0 <= (index.start or 0) <= index.stop <= _NEAR_DEPTHS[-1]
        ):
            return self._near(index.stop)[index]
        return self._whole_side()[index]

    def __iter__(self) -> Iterator[Level]:
        # Most loops stop near the touch.
        given = 0
        for depth in _NEAR_DEPTHS[2::2]:
            yield from (near := self._near(depth))[given:]
            if (given := len(near)) < depth:
                return
        yield from self[given:]

    def __len__(self) -> int:
        return len(self._whole_side())

    def __bool__(self) -> bool:
        return bool(self._source.top(1, self._message)[self._side])

    def __eq__(self, other: object) -> bool:
        return list(self) == list(other) if isinstance(other, Sequence) else NotImplemented

    def __repr__(self) -> str:
        shown = ", ".join(f"({price:f}, {size:f})" for price, size in self[:3])
        return f"[{shown}, … {len(self):,} levels]" if len(self) > 3 else f"[{shown}]"

    def _near(self, count: int) -> list[Level]:
        depth = _NEAR_DEPTHS[bisect_left(_NEAR_DEPTHS, count)]
        return self._source.top(depth, self._message)[self._side]

    def _whole_side(self) -> WholeSide:
        if self._whole is None:
            self._whole = self._source.side(self._side, self._message)
        return self._whole


class Book:
    """A market's book at one instant, and what proved it. It never changes. Times are nanoseconds."""

    __slots__ = (
        "_asks",
        "_bids",
        "_message",
        "_quality",
        "_source",
        "at",
        "market",
        "seq",
        "ts_event",
        "ts_recv",
    )

    def __init__(
        self,
        market: str,
        source: LevelSource,
        message: int,
        quality: QualityRow,
        at: int,
        ts_recv: int,
        ts_event: int | None,
        seq: int | None,
    ) -> None:
        self._source, self._message, self._quality = source, message, quality
        self._bids: SideLevels | None = None
        self._asks: SideLevels | None = None
        self.market = market
        self.at = at
        """The instant that the book is for."""
        self.ts_recv = ts_recv
        """When the last message in it arrived. `ts_event` and `seq` are that message's too."""
        self.ts_event = ts_event
        self.seq = seq

    @property
    def bids(self) -> SideLevels:
        if self._bids is None:
            self._bids = SideLevels(self._source, BID, self._message)
        return self._bids

    @property
    def asks(self) -> SideLevels:
        if self._asks is None:
            self._asks = SideLevels(self._source, ASK, self._message)
        return self._asks

    @property
    def mid(self) -> Decimal | None:
        """None if a side is empty."""
        bids, asks = self._source.top(1, self._message)
        return EXACT.divide(EXACT.add(bids[0][0], asks[0][0]), 2) if bids and asks else None

    @property
    def spread(self) -> Decimal | None:
        bids, asks = self._source.top(1, self._message)
        return EXACT.subtract(asks[0][0], bids[0][0]) if bids and asks else None

    @property
    def age(self) -> int:
        """Nanoseconds since the last message."""
        return self.at - self.ts_recv

    @property
    def checks(self) -> tuple[str, ...]:
        """Those that really ran: `sequence`, `checksum`, `cross-check`. It may be empty."""
        return self._quality.check_names

    @property
    def known_min_bid(self) -> Decimal | None:
        """Bids below this are right, but others may be missing among them. None for no limit."""
        return self._quality.known_min_bid

    @property
    def known_max_ask(self) -> Decimal | None:
        return self._quality.known_max_ask

    @property
    def partial(self) -> bool:
        """A best price is outside the known range, so the true best is unknown."""
        return self._quality.partial

    @property
    def late(self) -> bool:
        """Our stamps cannot be relied on here. The levels are right, but may be older than `age` says."""
        return self._quality.clock_suspect

    @property
    def depth(self) -> int | None:
        """The venue sends only its best this many levels a side. None if it has no such window."""
        return self._quality.depth

    def to_table(self, depth: int | None = None) -> pa.Table:
        """Exact `side`, `price` and `size`: the bids and then the asks, best first, `depth` of each."""
        if depth is not None and (
            isinstance(depth, bool) or not isinstance(depth, int | np.integer) or depth < 1
        ):
            raise UsageError(f"The depth must be a whole number from 1 up, not {depth!r}.")
        bids, asks = self.bids[:depth], self.asks[:depth]
        return pa.table(
            {
                "side": pa.array(["bid"] * len(bids) + ["ask"] * len(asks), TEXT),
                "price": pa.array([price for price, _ in bids + asks], PRICE),
                "size": pa.array([size for _, size in bids + asks], SIZE),
            }
        )

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.to_table().__arrow_c_stream__(requested_schema)

    def _repr_html_(self) -> str:
        return ladder_html(self.market, self.at, self.bids, self.asks, self._quality)

    def _changes(self, side: int) -> list[Level]:
        return self._source.changes(self._message)[side].copy()

    def __repr__(self) -> str:
        flags = (", partial" if self.partial else "") + (", late" if self.late else "")
        return f"<Book {self.market} at {format_time(self.at)}{flags}: bids {self.bids}, asks {self.asks}>"
