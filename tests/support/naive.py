"""The simplest possible readers and books, with no booktape code, to check booktape against."""

import sys
from decimal import Decimal
from functools import cache
from itertools import groupby
from typing import NamedTuple
from urllib.parse import quote

import pyarrow as pa
import pyarrow.parquet as pq


@cache
def canonical(text):
    """One object per value, which makes comparing whole books quick enough to do after every message."""
    return sys.intern(f"{Decimal(text).normalize():f}")


_parsed = cache(Decimal)
"""A Decimal is slow to hash the first time."""


class NaiveBook:
    """Two dicts of Decimals."""

    def __init__(self, bids=(), asks=()):
        self.bids, self.asks = {}, {}
        self.apply(bids, asks)

    def apply(self, bids, asks):
        for side, levels in ((self.bids, bids), (self.asks, asks)):
            for price, size, *_ in levels:
                price = _parsed(price) if isinstance(price, str) else Decimal(price)
                if size := Decimal(size):
                    side[price] = size
                else:
                    side.pop(price, None)

    def trim(self, depth):
        self.bids = dict(sorted(self.bids.items(), reverse=True)[:depth])
        self.asks = dict(sorted(self.asks.items())[:depth])

    def copy(self):
        book = NaiveBook()
        book.bids, book.asks = dict(self.bids), dict(self.asks)
        return book

    def __eq__(self, other):
        return isinstance(other, NaiveBook) and (self.bids, self.asks) == (other.bids, other.asks)

    def __repr__(self):
        return f"NaiveBook({sorted(self.bids.items(), reverse=True)[:5]}…, {sorted(self.asks.items())[:5]}…)"


def files(root, table, market=None):
    venue, _, symbol = (market or "").partition(":")
    folder = f"venue={venue}/symbol={quote(symbol, safe='')}" if market else "*/*"
    return sorted(root.glob(f"{table}/{folder}/*/*.parquet"))


def values(column):
    """As `to_pylist`, with times as integer nanoseconds."""
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.int64())
    if len(column) < 1000 or not (pa.types.is_decimal(column.type) or pa.types.is_string(column.type)):
        return column.to_pylist()
    # Making each value only once takes a fraction of the time, and so does hashing it later.
    encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    return list(map(encoded.dictionary.to_pylist().__getitem__, encoded.indices.to_numpy().tolist()))


def records(table):
    """An Arrow table's rows as dicts."""
    names = table.column_names
    return [dict(zip(names, row, strict=True)) for row in zip(*map(values, table.columns), strict=True)]


def rows(root, table, market=None):
    return [row for path in files(root, table, market) for row in records(pq.ParquetFile(path).read())]


def intervals(root, market, channel="book"):
    return [row for row in rows(root, "quality", market) if row["channel"] == channel]


def intervals_however_late(root, market, channel="book"):
    """For a live recording, in which a busy machine can make stamps late at any time.

    Rows that only such lateness has split are joined again.
    """
    joined, was_late = [], None
    for row in intervals(root, market, channel):
        if joined and joined[-1]["end_reason"] == "continues" and row["clock_suspect"] != was_late:
            joined[-1] |= {"ts_end": row["ts_end"], "end_reason": row["end_reason"]}
        else:
            joined.append(row)
        was_late = row["clock_suspect"]
    return joined


def suspect(root, market, channel="book"):
    """The start and end of each unbroken span of `clock_suspect`."""
    spans = []
    for row in intervals(root, market, channel):
        if row["clock_suspect"] and row["ts_start"] < row["ts_end"]:
            start = spans.pop()[0] if spans and spans[-1][1] == row["ts_start"] else row["ts_start"]
            spans.append((start, row["ts_end"]))
    return spans


def end_reasons(root, market, channel="book"):
    """Why trust ended, each time that it did."""
    reasons = (row["end_reason"] for row in intervals(root, market, channel))
    return [reason for reason in reasons if reason not in ("continues", "no-snapshot")]


def is_trusted(quality, ts):
    """`quality` is what `intervals` returned."""
    revoked = any(
        row["revoked_from"] is not None and row["revoked_from"] <= ts < row["ts_recv"] for row in quality
    )
    return not revoked and any(row["ts_start"] <= ts < row["ts_end"] for row in quality)


class Step(NamedTuple):
    ts: int
    kind: str
    seq: int | None
    book: NaiveBook | None
    """None after an `invalid` row. Deltas change it in place, so copy it to keep it."""


def rebuild(book_rows):
    """The book after each message of a `book` table. Every checkpoint must restate what the deltas built."""
    book = None
    for (ts, kind, seq), group in groupby(book_rows, lambda row: (row["ts_recv"], row["kind"], row["seq"])):
        levels = [(row["side"], row["price"], row["size"]) for row in group if row["price"] is not None]
        assert len({level[:2] for level in levels}) == len(levels), "a price occurs twice in a message"
        bids, asks = ([level[1:] for level in levels if level[0] == side] for side in ("bid", "ask"))
        if kind == "delta":
            assert book is not None, "a delta without a book"
            book.apply(bids, asks)
        elif kind == "invalid":
            book = None
        else:
            assert kind == "snapshot" or book is None or book == NaiveBook(bids, asks)
            book = NaiveBook(bids, asks)
        yield Step(ts, kind, seq, book)


def steps(root, market):
    return rebuild(rows(root, "book", market))


def order_steps(root, market):
    """After each message: its time, and the orders (bids first, best first, in queue order) or None."""
    orders = {}
    for ts, of_message in groupby(rows(root, "orders", market), lambda row: row["ts_recv"]):
        for kind, of_kind in groupby(of_message, lambda row: row["kind"]):
            if kind in ("snapshot", "checkpoint", "invalid"):
                orders = {}
            for row in of_kind:
                orders.pop(row["order_id"], None)
                if row["size"]:
                    orders[row["order_id"]] = row
        ranked = sorted(
            orders.values(),
            key=lambda o: (o["side"] == "ask", o["price"] * (1 if o["side"] == "ask" else -1), o["priority"]),
        )
        yield ts, [(o["order_id"], o["side"], o["price"], o["size"]) for o in ranked] or None
