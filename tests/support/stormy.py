"""A made-up recording in which everything happens that a reader must cope with."""

import random

import pytest

from support.captures import MIDNIGHT, SECOND, BinanceScript
from support.naive import NaiveBook

MARKET = "binance:BTCUSDT"
_SNAPSHOT_LIMIT = 5


class _Exchange:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.script = BinanceScript(start=MIDNIGHT - 60 * SECOND)
        self.book = NaiveBook([(99 - n, 1) for n in range(9)], [(101 + n, 1) for n in range(9)])
        self.mid, self.number, self.trade_number = 100, 1, 0

    def change(self, lost=False, jump=1):
        choose = self.random
        self.mid += choose.randint(-jump, jump)
        bids = {price: 0 for price in self.book.bids if price >= self.mid}
        asks = {price: 0 for price in self.book.asks if price <= self.mid}
        for side, sign in ((bids, -1), (asks, 1)):
            for _ in range(choose.randrange(4)):
                side[self.mid + sign * choose.randint(1, 12)] = choose.choice([0, 0.25, 1, 7.5])
        self.book.apply(bids.items(), asks.items())
        self.number += 1
        if not lost:
            self.script.diff(self.number, bids.items(), asks.items())

    def sync(self, limit=None):
        self.change()
        bids, asks = sorted(self.book.bids.items(), reverse=True), sorted(self.book.asks.items())
        limit = limit or self.random.choice([_SNAPSHOT_LIMIT, 1000])
        self.script.snapshot(self.number, bids[:limit], asks[:limit], limit=limit)

    def trade(self):
        self.trade_number += self.random.choice([1] * 15 + [4])
        size, sold = self.random.choice([0.1, 2]), self.random.random() < 0.5
        self.script.trade(self.trade_number, self.mid + self.random.randint(-1, 1), size, {"m": sold})

    def lose_a_message(self):
        self.change(lost=True)
        self.change()
        self.sync()

    def outrun_the_snapshot(self):
        self.change(lost=True)
        self.sync(limit=1)
        for _ in range(10):
            self.script.now += SECOND
            self.change(jump=3)

    def fail_a_cross_check(self):
        self.script.snapshot(self.number, [(self.mid - 1, 123)], [(self.mid + 1, 123)])
        self.lose_a_message()

    def empty_the_book(self):
        self.number += 1
        self.script.diff(
            self.number, *([(price, 0) for price in side] for side in (self.book.bids, self.book.asks))
        )
        self.book = NaiveBook()

    def fall_quiet(self):
        self.script.now += self.random.randint(3, 12) * SECOND


def record(root, seed=0, steps=700):
    """Gaps, revocations, refreshes, partial spans, quiet segments and midnight, in many small row groups."""
    exchange = _Exchange(seed)
    weights = {
        exchange.change: 150,
        exchange.trade: 50,
        exchange.sync: 3,
        exchange.lose_a_message: 2,
        exchange.fail_a_cross_check: 1,
        exchange.empty_the_book: 1,
        exchange.fall_quiet: 2,
    }
    exchange.sync()
    for step in exchange.random.choices(list(weights), list(weights.values()), k=steps):
        step()
    exchange.outrun_the_snapshot()
    exchange.lose_a_message()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("booktape.pipeline.outputs.CHECKPOINT_ROWS", 10)
        patch.setattr("booktape_storage.writing.spool.ROW_GROUP_ROWS", 20)
        exchange.script.load(root, "--segment", "10s")
    return root
