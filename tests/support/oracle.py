"""What readers should say about a market's book, worked out naively from the files."""

from bisect import bisect_right
from typing import NamedTuple

from support import naive

records = naive.records


class Seen(NamedTuple):
    ts_recv: int
    """Of the last message."""
    seq: int | None
    bids: list
    asks: list
    terms: dict
    """The row of `quality`."""


class Oracle:
    def __init__(self, root, market):
        self.quality = naive.intervals(root, market)
        self.rows = naive.rows(root, "book", market)
        self.messages = sorted({row["ts_recv"] for row in self.rows if row["kind"] in ("snapshot", "delta")})

    def trusts(self, ts):
        return naive.is_trusted(self.quality, ts)

    def edges(self):
        """Each instant at which something changes in `quality` or a book is restated, and its neighbours."""
        times = {row[name] for row in self.quality for name in ("ts_start", "ts_end", "revoked_from")}
        times |= {row["ts_recv"] for row in self.rows if row["kind"] != "delta"}
        return sorted({ts + offset for ts in times - {None} for offset in (-1, 0, 1)})

    def books(self, instants, depth=None):
        """For each instant a Seen, or None where the book is not trusted."""
        found, waiting = dict.fromkeys(instants), {}
        for ts in filter(self.trusts, found):
            waiting.setdefault(self.messages[bisect_right(self.messages, ts) - 1], []).append(ts)
        for step in naive.rebuild(self.rows):
            if step.kind in ("snapshot", "delta") and step.ts in waiting:
                bids, asks = sorted(step.book.bids.items(), reverse=True), sorted(step.book.asks.items())
                for ts in waiting[step.ts]:
                    (terms,) = (row for row in self.quality if row["ts_start"] <= ts < row["ts_end"])
                    found[ts] = Seen(step.ts, step.seq, bids[:depth], asks[:depth], terms)
        return found


def assert_same_book(book, seen):
    assert (book.ts_recv, book.seq) == (seen.ts_recv, seen.seq)
    assert (list(book.bids), list(book.asks)) == (seen.bids, seen.asks)
    assert [side[0] for side in (book.bids, book.asks) if side] == seen.bids[:1] + seen.asks[:1]
    assert (",".join(book.checks) or "none") == seen.terms["checks"]
    for name in ("partial", "known_min_bid", "known_max_ask", "depth"):
        assert getattr(book, name) == seen.terms[name]


def snapshot_side(row, side, depth):
    levels = [(row[f"{side}_price_{n}"], row[f"{side}_size_{n}"]) for n in range(depth)]
    return [level for level in levels if level != (None, None)]


def known_levels(seen, depth=None):
    """The status, and those of the best bids and asks that have a known rank."""
    if seen is None or seen.terms["partial"]:
        return "partial" if seen else "gap", [], []
    bids = [level for level in seen.bids[:depth] if level[0] >= (seen.terms["known_min_bid"] or 0)]
    asks = [level for level in seen.asks[:depth] if level[0] <= (seen.terms["known_max_ask"] or level[0])]
    return "trusted", bids, asks
