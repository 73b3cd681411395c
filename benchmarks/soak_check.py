"""Compares every row that the soak recorded with the exchange's truth, using numpy and no book of ours.

Nothing is sampled. If each whole book is the true one of its number, each delta is the true diff of its
number, and the numbers run on without a hole, then every book in between is true too.
"""

import re
from collections import Counter
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from booktape_storage.journal.blocks import read_records
from soak_exchange import FIRST_TRADE_ID, NUMBERS_PER_MARKET, PERIOD

_KINDS = pa.array(["delta", "snapshot", "checkpoint", "invalid"])
DELTA, SNAPSHOT, CHECKPOINT, INVALID = range(4)
_NUMBER = re.compile(r'-diff","data":\{"seqNum":(\d+)|"tradeId":"(\d+)"')
_LONGEST_LOSS = 1.0


def check(root, markets, kills):
    """Counts of what was checked and of each kind of fault. `kills` are spans in which a SIGKILL fell."""
    tally, journaled = Counter(longest_loss=0.0), _journaled(root, markets)
    for market in markets:
        book = _read(root, "book", market, ["ts_recv", "kind", "side", "price", "size", "seq"])
        if book is None:
            tally["wrong_books"] += 1
            continue
        messages = _Messages(book)
        tally["book_rows"] += len(book)
        tally["wrong_books"] += _wrong_messages(book, messages, market)
        _check_trust(root, market, messages, tally)
        stored = _stored_diffs(messages, market), _stored_trades(root, market, tally)
        for owed, copies, durable in zip(
            (market.owed_diffs, market.owed_trades), stored, journaled[market], strict=True
        ):
            owed = np.frombuffer(owed, bool)
            tally["owed"] += int(owed.sum())
            tally["doubled"] += int((copies > 1).sum())
            missing = owed & (copies == 0)
            tally["durable_lost"] += int((missing & np.frombuffer(durable, bool)).sum())
            _explain(np.array(market.sent_at)[missing], kills, tally)
    return tally


def _read(root, table, market, columns):
    paths = sorted((root / table / "venue=oxfun" / f"symbol={market.symbol}").glob("*/*.parquet"))
    parts = [pq.ParquetFile(path).read(columns, use_threads=False) for path in paths]
    return pa.concat_tables(parts) if parts else None


def _integers(column):
    return column.cast(pa.int64()).fill_null(-1).to_numpy()


def _unscaled(column):
    """A decimal128's low 64 bits, which hold all of every number here."""
    array = column.combine_chunks()
    return np.frombuffer(array.buffers()[1], np.int64)[2 * array.offset :: 2][: len(array)]


def _fingerprints(is_bid, prices, sizes):
    """64 well-mixed bits a level. Their sum identifies a message's levels, in whatever order."""
    bits = np.asarray(is_bid).astype(np.uint64)
    for part in (prices, sizes):
        bits = (bits ^ np.asarray(part, np.int64).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(31)
    return bits


@cache
def _truth(cycle):
    """The fingerprints of a cycle's diffs, and of its books."""

    def of(bids, asks):
        prices, sizes = zip(*bids, *asks, strict=True)
        is_bid = np.arange(len(prices)) < len(bids)
        return _fingerprints(
            is_bid, [int(p * 10**14) for p in prices], [int(s * 10**10) for s in sizes]
        ).sum()

    return tuple(np.array([of(*sides) for sides in each], np.uint64) for each in (cycle.diffs, cycle.books))


class _Messages:
    """One entry for each run of rows that share a time and a kind."""

    def __init__(self, book):
        ts, kind = _integers(book["ts_recv"]), _integers(pc.index_in(book["kind"], _KINDS))
        self.first_row = np.flatnonzero(np.r_[True, (ts[1:] != ts[:-1]) | (kind[1:] != kind[:-1])])
        self.ts, self.kind = ts[self.first_row], kind[self.first_row]
        self.seq = _integers(book["seq"])[self.first_row]


def _wrong_messages(book, messages, market):
    is_bid = pc.equal(book["side"], "bid").fill_null(False).to_numpy()
    levels = _fingerprints(is_bid, _unscaled(book["price"]), _unscaled(book["size"]))
    found, kind, seq = np.add.reduceat(levels, messages.first_row), messages.kind, messages.seq
    diffs, books = _truth(market.cycle)
    place = (seq - market.first + market.phase) % PERIOD
    true = found == np.where(kind == DELTA, diffs[place], books[place])
    true &= (seq >= market.first) & (seq <= market.number)
    # Diff N takes book N to book N + 1. Only a snapshot may follow an unknown book.
    leaves = np.where(kind == INVALID, -2, seq + (kind == DELTA))
    follows = (kind == SNAPSHOT) | (seq == np.r_[-2, leaves[:-1]])
    out_of_order = int((np.diff(messages.ts) < 0).sum())
    return int(((kind != INVALID) & ~(true & follows)).sum()) + out_of_order


def _check_trust(root, market, messages, tally):
    """Trust must cover every delta, and no moment at which the book was unknown."""
    rows = _read(root, "quality", market, ["channel", "ts_start", "ts_end"])
    rows = rows.filter(pc.equal(rows["channel"], "book"))
    start, end = _integers(rows["ts_start"]), _integers(rows["ts_end"])
    start, end = start[end > start], end[end > start]
    tally["trusted_seconds"] += float((end - start).sum()) / 1e9
    first, last = (np.searchsorted(messages.ts, ts, "right") for ts in (start, end - 1))
    invalids = np.r_[0, np.cumsum(messages.kind == INVALID)]
    unknown = (first == 0) | (invalids[last] > invalids[first - 1])
    unproved = messages.ts[last - 1] != end - 1
    # A row that a change of flags cut short ends where the next starts, not at a message.
    tally["wrong_books"] += int((unknown | (unproved & ~np.isin(end, start))).sum())
    deltas = messages.ts[messages.kind == DELTA]
    covering = np.searchsorted(start, deltas, "right") - np.searchsorted(end, deltas, "right")
    tally["untrusted_deltas"] += int((covering != 1).sum())


def _copies(steps, market):
    count = len(market.owed_diffs)
    return np.bincount(steps[(steps >= 0) & (steps < count)], minlength=count)


def _stored_diffs(messages, market):
    return _copies(messages.seq[messages.kind == DELTA] - market.first, market)


def _stored_trades(root, market, tally):
    trades = _read(root, "trades", market, ["trade_id", "side", "price", "size"])
    if trades is None:
        return _copies(np.zeros(0, int), market)
    copies = _copies(_integers(trades["trade_id"]) - FIRST_TRADE_ID - market.first, market)
    true = pc.equal(trades["side"], market.fill.side).to_numpy()
    true = true & (_unscaled(trades["price"]) == int(market.fill.price * 10**14))
    true = true & (_unscaled(trades["size"]) == int(market.fill.size * 10**10))
    made_up = len(trades) - copies[np.frombuffer(market.owed_trades, bool)].sum()
    tally["wrong_trades"] += int((~true).sum() + made_up)
    return copies


def _journaled(root, markets):
    """By market: for each step, whether its diff and whether its trade is in the journal."""
    found = [(bytearray(len(m.owed_diffs)), bytearray(len(m.owed_trades))) for m in markets]
    for path in root.glob("journal/*/*.journal"):
        for record in read_records(path):
            if record[2] == "ws" and (match := _NUMBER.search(record[5])):
                index, step = divmod(int(match[match.lastindex]) % FIRST_TRADE_ID, NUMBERS_PER_MARKET)
                found[index - 1][match.lastindex - 1][step] = True
    return dict(zip(markets, found, strict=True))


def _explain(sent_at, kills, tally):
    """A missing message is excused only if it was sent in the last second before a kill."""
    signalled, dead = np.array([*kills, (np.inf, np.inf)]).T
    before_kill = signalled[np.searchsorted(dead, sent_at)] - sent_at
    excused = int((before_kill <= _LONGEST_LOSS).sum())
    tally["longest_loss"] = float(before_kill[np.isfinite(before_kill)].max(initial=tally["longest_loss"]))
    tally["lost_to_kills"] += excused
    tally["lost_otherwise"] += len(sent_at) - excused
