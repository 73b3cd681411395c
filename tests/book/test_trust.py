"""Losses that must show in `quality`, as its readers see it."""

import pytest

from support import naive
from support.captures import Script
from support.commands import booktape


def kraken_trades(script, *numbers):
    """One frame. A negative number is a trade that cannot be stored."""
    trade = {"symbol": "A/B", "side": "buy", "price": 1, "timestamp": "2024-12-31T23:50:00.000000Z"}
    data = [{**trade, "trade_id": abs(n), "qty": 1 if n > 0 else 1e-11} for n in numbers]
    return script.ws({"channel": "trade", "type": "update", "data": data})


@pytest.mark.parametrize(
    ("numbers", "reason", "missing"),
    [((2, 5), "missing-trades", 2), ((2, 5, 9), "missing-trades", 5), ((2, -3, 4), "unstorable-number", 1)],
)
def test_a_loss_inside_one_frame_is_a_gap_from_the_frame_before(root, numbers, reason, missing):
    script = Script("kraken")
    before, during = kraken_trades(script, 1), kraken_trades(script, *numbers)
    kraken_trades(script, numbers[-1] + 1)
    script.load(root)

    booktape("quality", "--data", root, "--channel", "trades")
    first, *_, last = naive.intervals(root, "kraken:A/B", "trades")
    assert (first["ts_end"], first["end_reason"]) == (before + 1, reason)
    assert (last["ts_start"], last["missing_trades"]) == (during, missing)
