"""Deep markets whose prices drift, seen through cut-off snapshots, refreshes, quotes and lost diffs."""

import csv
import gzip
import random
from collections import Counter

import numpy as np
import pytest

from support import naive
from support.captures import T0, BinanceScript
from support.exported import export, listed
from support.naive import NaiveBook

SEEDS = range(40)
DIFFS = 80
LOCAL, BUY, DEPTH_EVENT = 1 << 30, 1 << 29, 1


class DriftingMarket:
    """Each change has a number, and a diff holds several. Far from the touch, levels rest unchanged."""

    def __init__(self, seed):
        self.dice = random.Random(seed)
        self.script = BinanceScript(f"S{seed}USDT", start=T0 + seed * 10**6)
        self.centre, self.number, self.trend = 1000, 1, 1
        self.book = NaiveBook(*([(1000 + away * n, 1) for n in range(1, 60, 2)] for away in (-1, 1)))
        self.books = {1: self.book.copy()}
        self._write()

    def _write(self):
        dice, script = self.dice, self.script
        listed(script, tick="1", step="1")
        script.diff(1)
        late = [self._snapshot()]
        for _ in range(DIFFS):
            first, changes, lines = self.number + 1, ({}, {}), []
            for side, price, size in self._changes():
                self.book.apply(*([(price, size)] if each == side else [] for each in (0, 1)))
                self.number, changes[side][price] = self.number + 1, size
                self.books[self.number] = self.book.copy()
                if self.book.bids and self.book.asks and dice.random() < 0.7:
                    best = max(self.book.bids.items()), min(self.book.asks.items())
                    lines.append((script.quote, self.number, *best))
            if dice.random() > 0.02:
                lines.append((script.diff, self.number, *(side.items() for side in changes), first))
            if dice.random() < 0.2:
                lines = lines[-1:] + lines[:-1]
            for write, *arguments in [*late, *lines]:
                write(*arguments)
            late = [self._snapshot()] if dice.random() < 0.15 else []
            if late:
                script.add("refresh", symbol=script.symbol)

    def _changes(self):
        dice = self.dice
        self.trend *= -1 if dice.random() < 0.05 else 1
        self.centre += dice.choice((0, 1, 3)) * self.trend
        yield from [(0, bid, 0) for bid in sorted(self.book.bids, reverse=True) if bid >= self.centre]
        yield from [(1, ask, 0) for ask in sorted(self.book.asks) if ask <= self.centre]
        for _ in range(dice.randint(1, 6)):
            side, distance = dice.randrange(2), 1 + int(40 * dice.random() ** 3)
            yield side, self.centre + (distance if side else -distance), dice.randrange(5)

    def _snapshot(self):
        limit = self.dice.choice((3, 5, 20))
        bids, asks = sorted(self.book.bids.items(), reverse=True), sorted(self.book.asks.items())
        return self.script.snapshot, self.number, bids[:limit], asks[:limit], limit


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    markets, together = [DriftingMarket(seed) for seed in SEEDS], BinanceScript()
    together.lines = sorted((line for each in markets for line in each.script.lines), key=lambda x: x["t"])
    together.load(root := tmp_path_factory.mktemp("drifting") / "data")
    return root, markets


def test_every_level_is_true_and_none_is_missing_from_the_known_range(recorded):
    root, markets = recorded
    seen = Counter()
    for market in markets:
        intervals = naive.intervals(root, market.script.market)
        assert not any(row["revoked_from"] for row in intervals), "a right book was revoked"
        before = None
        for step in naive.steps(root, market.script.market):
            if step.book is not None:
                row = next(row for row in intervals if row["ts_start"] <= step.ts < row["ts_end"])
                assert_within_the_truth(step.book, market.books[step.seq], row)
                known = row["known_min_bid"] or 0, row["known_max_ask"] or 10**6
                assert before is None or (known[0] <= before[0] and known[1] >= before[1])
                seen[step.kind, before is not None, before != known] += 1
                seen["partial"] += row["partial"]
            before = step.book and known

    widened_by_quote, refresh, resync = (
        ("delta", True, True),
        ("snapshot", True, False),
        ("snapshot", False, True),
    )
    assert min(seen[case] for case in (widened_by_quote, refresh, resync, "partial")) > 50


def assert_within_the_truth(book, true, interval):
    lowest, highest = interval["known_min_bid"] or 0, interval["known_max_ask"] or 10**6
    assert book.bids.items() <= true.bids.items() and book.asks.items() <= true.asks.items()
    assert all(bid in book.bids for bid in true.bids if bid >= lowest)
    assert all(ask in book.asks for ask in true.asks if ask <= highest)
    if not interval["partial"]:
        assert max(book.bids, default=None) == max(true.bids, default=None)
        assert min(book.asks, default=None) == min(true.asks, default=None)


def hftbacktest_changes(root, market, folder):
    shift = export(root, market, "hftbacktest", folder / "out.npz")["markets"][market]["clock_shift_ns"]
    for event in np.load(folder / "out.npz")["data"]:
        if event["ev"] & LOCAL and event["ev"] & 0xFF == DEPTH_EVENT:
            yield int(event["local_ts"]) - shift, bool(event["ev"] & BUY), int(event["px"]), int(event["qty"])


def tardis_changes(root, market, folder):
    export(root, market, "tardis", folder)
    (path,) = folder.rglob("*incremental_book_L2*.csv.gz")
    with gzip.open(path, "rt") as file:
        for row in csv.DictReader(file):
            if row["is_snapshot"] == "false":
                yield (
                    int(row["local_timestamp"]) * 1000,
                    row["side"] == "bid",
                    int(row["price"]),
                    int(row["amount"]),
                )


@pytest.mark.parametrize("changes", [hftbacktest_changes, tardis_changes])
def test_no_export_holds_a_change_that_the_exchange_did_not_make(recorded, changes, tmp_path):
    root, markets = recorded
    checked = 0
    for market in markets[:10]:
        name = market.script.market
        numbers = {step.ts: step.seq for step in naive.steps(root, name) if step.book is not None}
        gaps = {
            row["ts_end"] // 1000 for row in naive.intervals(root, name) if row["end_reason"] != "continues"
        }
        (folder := tmp_path / market.script.symbol).mkdir()
        for ts, is_bid, price, size in changes(root, name, folder):
            if ts in numbers:
                true = market.books[numbers[ts]]
                assert (true.bids if is_bid else true.asks).get(price, 0) == size
                checked += 1
            else:  # The book is emptied where a gap starts.
                assert size == 0 and {ts // 1000, ts // 1000 - 1} & gaps

    assert checked > 2000
