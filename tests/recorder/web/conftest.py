import random
from types import SimpleNamespace

import pytest

from support import stormy
from support.captures import MIDNIGHT, SECOND, BinanceScript


@pytest.fixture(scope="session")
def stormy_root(tmp_path_factory):
    return stormy.record(tmp_path_factory.mktemp("stormy") / "data", steps=400)


@pytest.fixture(scope="session")
def recording(tmp_path_factory):
    """A minute across midnight, in several files. The book has one gap, and then one partial span."""
    dice, script = random.Random(1), BinanceScript(start=MIDNIGHT - 30 * SECOND)
    bids, asks = [(100 - n, 1 + n) for n in range(10)], [(103 + n, 1 + n) for n in range(10)]
    number, trades = 1, iter(range(1, 1000))

    def churn(count):
        nonlocal number
        for step in range(count):
            number += 1
            size = dice.choice([0, f"{dice.randrange(1, 50)}.0000000001"])
            side = dice.choice(
                [{"bids": [(dice.randrange(98, 102), size)]}, {"asks": [(dice.randrange(102, 106), size)]}]
            )
            last = script.diff(number, **side)
            if step % 10 == 0:
                script.trade(next(trades), 102, "0.5")
        return last

    start = script.start(bids, asks)
    lost = churn(200) + 1
    number += 1
    churn(50)
    healed = script.snapshot(number, bids, asks, limit=10)
    churn(150)
    number += 1
    partial_from = script.diff(number, asks=[*((price, 0) for price in range(102, 113)), (115, 1)])
    number += 1
    partial_until = script.diff(number, asks=[(106, 1)], at=partial_from + 4 * SECOND)
    end = churn(100) + 1
    root = tmp_path_factory.mktemp("views") / "data"
    script.load(root, "--segment", "10s")
    return SimpleNamespace(
        root=root,
        market=script.market,
        lines=script.lines,
        start=start,
        end=end,
        gap=(lost, healed),
        partial=(partial_from, partial_until),
    )
