"""Compares every row that the soak recorded with the exchange's truth, using numpy and no book of ours.

Nothing is sampled. If each whole book is the true one of its number, each delta is the true diff of its
number, and the numbers run on without a hole, then every book in between is true too.
"""

from collections import Counter
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from booktape.pipeline import Pipeline
from booktape.segments.building import stage
from booktape_storage.files.layout import list_segments
from booktape_storage.files.manifest import decode_manifest, sha256_of
from booktape_storage.journal.blocks import Block, read_blocks
from booktape_storage.reading.invariants import fingerprint_of
from soak_exchange import FIRST_TRADE_ID, LOTS_PER_UNIT, PERIOD, TICKS_PER_UNIT, VENUE, cycle

TIMELY_MS = 20
LONGEST_LOSS = 5.0
"""Seconds before a kill. Frames wait in memory for a quarter of one, and while the state is saved."""

_KINDS = pa.array(["delta", "snapshot", "checkpoint", "invalid"])
DELTA, SNAPSHOT, CHECKPOINT, INVALID = range(4)
_PRICE_ONE, _SIZE_ONE = 10**14, 10**10
_MARKETS_PER_TASK = 50


def check(root, markets, kills, map=map):
    """Counts of what was checked and of each kind of fault. `kills` are spans in which a SIGKILL fell."""
    batches = [markets[at : at + _MARKETS_PER_TASK] for at in range(0, len(markets), _MARKETS_PER_TASK)]
    journals = map(_read_journal, [root / segment.journal_path for segment in list_segments(root)])
    tally, missing, sent_at = Counter(), [], []
    for of_batch, numbers, times in map(partial(_check_markets, root), batches):
        tally.update(of_batch)
        missing += numbers
        sent_at += times
    journaled, stamps, delays = (np.concatenate(parts) for parts in zip(*journals, strict=True))
    tally["durable_lost"] = len(np.unique(journaled[np.isin(journaled, missing)]))
    return {**tally, **_explain(np.array(sent_at), kills), **_timeliness(stamps, delays)}


def differing_files(root, segment):
    """How many of a segment's files do not hold the rows that its journal gives, or are missing or extra."""
    manifest = root / segment.manifest_path
    published = {entry.path for entry in decode_manifest(manifest.read_bytes(), manifest).files}
    with TemporaryDirectory(dir=root.parent) as folder:
        _, staged = stage(root / segment.journal_path, segment, Pipeline(), Path(folder))
        # Equal bytes settle it, far sooner than reading the rows as `booktape verify` does.
        return len(published ^ {entry.path for _, entry in staged}) + sum(
            sha256_of(root / entry.path) != entry.sha256
            and fingerprint_of(root / entry.path) != fingerprint_of(derived)
            for derived, entry in staged
            if entry.path in published
        )


def _check_markets(root, markets):
    """Also the number of each message that is owed but missing, and when it was sent."""
    tally, missing, sent_at = Counter(), [], []
    for market in markets:
        for owed, copies, first in (
            (market.owed_diffs, _check_book(root, market, tally), market.first + 1),
            (market.owed_trades, _check_trades(root, market, tally), market.first + 1 + FIRST_TRADE_ID),
        ):
            owed = np.frombuffer(owed, bool)
            tally["owed"] += int(owed.sum())
            tally["doubled"] += int((copies > 1).sum())
            for step in np.flatnonzero(owed & (copies == 0)).tolist():
                missing.append(first + step)
                sent_at.append(market.sent_at[step])
    return tally, missing, sent_at


def _check_book(root, market, tally):
    """Returns the copies that are stored of each step's diff."""
    book = _read(root, "book", market, ["ts_recv", "kind", "side", "price", "size", "seq"])
    if book is None:
        tally["wrong_books"] += 1
        return _copies(np.zeros(0, int), market)
    messages = _Messages(book)
    tally["book_rows"] += len(book)
    tally["wrong_books"] += _wrong_messages(book, messages, market)
    _check_trust(root, market, messages, tally)
    return _copies(messages.seq[messages.kind == DELTA], market)


def _read(root, table, market, columns):
    paths = sorted((root / table / f"venue={VENUE}" / f"symbol={market.symbol}").glob("*/*.parquet"))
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
    bits = is_bid.astype(np.uint64)
    for part in (prices, sizes):
        bits = (bits ^ part.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(31)
    return bits


@cache
def _truth(seed, depth):
    """The fingerprints of a cycle's books, and of its diffs."""

    def of(bids, asks):
        ticks, lots = np.array([*bids, *asks]), np.array([*bids.values(), *asks.values()])
        prices, sizes = ticks * (_PRICE_ONE // TICKS_PER_UNIT), lots * (_SIZE_ONE // LOTS_PER_UNIT)
        return _fingerprints(np.arange(len(ticks)) < len(bids), prices, sizes).sum()

    return [np.array([of(*sides) for sides in each], np.uint64) for each in cycle(seed, depth)]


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
    books, diffs = _truth(market.seed, market.depth)
    # Diff N takes book N - 1 to book N. Only a snapshot may follow an unknown book.
    before = seq - (kind == DELTA)
    place = (before - market.first + market.phase) % PERIOD
    true = found == np.where(kind == DELTA, diffs[place], books[place])
    true &= (before >= market.first) & (seq <= market.first + len(market.sent_at))
    follows = (kind == SNAPSHOT) | (before == np.r_[-3, np.where(kind == INVALID, -3, seq)[:-1]])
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


def _copies(numbers, market):
    steps, count = numbers - market.first - 1, len(market.owed_diffs)
    return np.bincount(steps[(steps >= 0) & (steps < count)], minlength=count)


def _check_trades(root, market, tally):
    """Returns the copies that are stored of each step's trade."""
    trades = _read(root, "trades", market, ["trade_id", "side", "price", "size"])
    if trades is None:
        return _copies(np.zeros(0, int), market)
    copies = _copies(_integers(trades["trade_id"]) - FIRST_TRADE_ID, market)
    true = pc.equal(trades["side"], market.trade_side).to_numpy()
    true = true & (_unscaled(trades["price"]) == market.trade_price * _PRICE_ONE)
    true = true & (_unscaled(trades["size"]) == _SIZE_ONE // 2)
    made_up = len(trades) - copies[np.frombuffer(market.owed_trades, bool)].sum()
    tally["wrong_trades"] += int((~true).sum() + made_up)
    return copies


def _read_journal(path):
    """The numbers of its diffs and trades. For those and snapshots, the stamp and its delay, both in ms."""
    numbers, stamps, delays = ([np.zeros(0, int)] for _ in range(3))
    for block in read_blocks(path):
        if not isinstance(block, Block) or block.is_state or block.is_light_state:
            continue
        frames = [record for record in block.records() if record[2] == "ws" and '"ts":' in record[5][:100]]
        texts = pa.array([frame[5] for frame in frames], pa.string())
        stamps.append(np.array([frame[0] for frame in frames], int) / 1e6)
        delays.append(stamps[-1] - _extract(texts, '"ts":'))
        updates = texts.filter(
            pc.invert(pc.match_substring_regex(texts, '^{"topic":"order[^,]*,"type":"snap'))
        )
        numbers.append(_extract(updates, '(?:"u":|"i":")'))
    return tuple(map(np.concatenate, (numbers, stamps, delays)))


def _extract(texts, before):
    found = pc.extract_regex(texts, before + r"(?P<number>\d+)").drop_null()
    return found.field(0).cast(pa.int64()).to_numpy()


def _timeliness(stamps, delays):
    """The exchange rounds its time down to a millisecond, so a delay errs against the recorder."""
    seconds, counts = np.unique((stamps[delays > TIMELY_MS] - stamps[0]) // 1000, return_counts=True)
    worst = sorted(np.argsort(counts)[-10:])
    return {
        "stamps": len(delays),
        "timely_share": float((delays <= TIMELY_MS).mean()),
        "median_delay_ms": float(np.median(delays)),
        "delay_ms_99.9": float(np.quantile(delays, 0.999)),
        "worst_delay_ms": float(delays.max()),
        "late_stamps_by_second": {int(seconds[at]): int(counts[at]) for at in worst},
    }


def _explain(sent_at, kills):
    """A missing message is excused only if it was sent just before a kill."""
    signalled, dead = np.array([*kills, (np.inf, np.inf)]).T
    before_kill = signalled[np.searchsorted(dead, sent_at)] - sent_at
    excused = before_kill[before_kill <= LONGEST_LOSS]
    return {
        "lost_to_kills": len(excused),
        "longest_loss": float(excused.max(initial=0)),
        "lost_otherwise": len(sent_at) - len(excused),
    }
