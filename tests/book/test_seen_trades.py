"""Trades whose ids do not count up, against a plain queue of the latest."""

import random
from collections import deque

import msgspec

from booktape_book.channels import Trade
from booktape_book.seen_trades import SeenTrades


def test_a_repeat_of_the_latest_ids_is_dropped_and_nothing_else():
    dice, ledger, latest = random.Random(1), SeenTrades(), deque(maxlen=500)
    for step in range(8000):
        # Many are parts of one another, or hold what the ledger puts between ids.
        trade_id = "".join(dice.choices(["1", "\n", "'", "or"], k=dice.randint(0, 6)))
        is_new, _ = ledger.admit(Trade("A", None, trade_id, "buy", "1", "1"))

        assert is_new == (trade_id not in latest)
        if is_new:
            latest.append(trade_id)
        if step % 100 == 0:
            ledger = msgspec.json.decode(msgspec.json.encode(ledger), type=SeenTrades)
    assert ledger.ids.count("\n") == 501
