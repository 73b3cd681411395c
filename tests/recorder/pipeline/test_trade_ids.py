"""Ids that are used twice, always 0 or out of order, and prints in which nothing changed hands."""

import random

import msgspec
import pytest

import booktape as api
from booktape.pipeline import Pipeline
from booktape.pipeline.normalized import NormalizedEvents
from booktape.pipeline.state import SavedState
from booktape_book.channels import Trade
from booktape_book.rules import FIRST_RULES, RULES
from support import naive
from support.captures import MIDNIGHT, SECOND, BinanceScript
from support.commands import booktape

MARKET = "binance:BTCUSDT"


class Stored(list):
    def add(self, table, market, ts, original, event):
        if table == "trades":
            self.append(event)


def stored_of(frames, rules=RULES):
    """The state is saved and restored between any two frames."""
    pipeline = Pipeline(stored := Stored())
    pipeline.follow_rules(rules)
    for step, trades in enumerate(frames):
        text = NormalizedEvents(trades=trades).encode()
        pipeline.feed((MIDNIGHT + step * SECOND, None, "rows", "binance", "ws", text))
        pipeline.restore(SavedState.decode(pipeline.save().encode().decode()))
    return stored


def trade(number, ms, size=1, numbered=True):
    ts = MIDNIGHT + ms * 10**6
    return Trade("A", ts, str(number), "buy", "10.5", str(size), number=number if numbered else None)


@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize("ids", ["unique", "reused", "zero", "sometimes zero"])
def test_each_trade_is_stored_once_despite_replays(ids, numbered):
    dice, truth, frames, number, ms = random.Random(1), [], [], 9000, 0
    for step in range(300):
        odd = dice.random() < 0.2
        number, ms = number + (not odd or ids == "unique"), ms + dice.choice([0, 1, 40] if step else [0])
        if ids == "zero" or (odd and ids == "sometimes zero"):
            truth.append(trade(0, ms := ms + 1, dice.randint(1, 2), numbered))
        else:
            truth.append(trade(number, ms := ms + odd, step + 1, numbered))
        frames.append(truth[-1:])
        if dice.random() < 0.1:
            # A replay may spell its numbers differently.
            frames.append([msgspec.structs.replace(t, price="10.50") for t in truth[-dice.randint(1, 100) :]])

    assert stored_of(frames) == truth


def test_equal_fills_without_ids_in_one_frame_are_all_kept_but_not_their_replay():
    fills = [trade(0, 5)] * 30

    assert stored_of([fills, fills]) == fills


def test_a_journal_of_the_first_rules_still_drops_by_id_alone():
    trades = [trade(7, 1), trade(7, 2, size=190)]

    assert stored_of([[each] for each in trades], FIRST_RULES) == trades[:1]


def load(root, trades, skip=()):
    script = BinanceScript(step=SECOND * 400 if trades[0][0] == 0 else SECOND)
    for index, (number, price, size) in enumerate(trades):
        script.trade(number, price, size)
        if index in skip:
            script.lines.pop()
    script.load(root)
    return api.open(root)


@pytest.mark.parametrize(
    "trades", [[(700, 50, 2), (701, 50, 8), (701, 51, 190), (702, 50, 6)], [(0, 50, 2)] * 5], ids=["701", "0"]
)
def test_readers_take_several_trades_under_one_id(root, tmp_path, trades):
    tape, sizes = load(root, trades), [size for *_, size in trades]
    load(other := tmp_path / "other", trades, skip=[1])

    booktape("verify", "--data", root)
    booktape("merge", other, root, "--out", merged := tmp_path / "merged")

    assert tape.read("trades", MARKET, clock="venue")["size"].to_pylist() == sizes
    assert [row["size"] for row in naive.rows(merged, "trades")] == sizes
    assert naive.intervals(root, MARKET, "trades")[-1]["checks"] == "none"


@pytest.mark.parametrize(
    ("numbers", "counts"),
    [
        ((1, 2, 4, 3, 5), [None, 0]),
        ((1, 5, 3, 3, 2, 6), [None, 1]),
        ((2, 5, 1, 6), [None, 2]),
        ((1, 3, 6, 2, 7), [None, 1, 2]),  # The row that counted 2 was closed before it came.
    ],
)
def test_a_trade_that_comes_out_of_order_is_not_missing(root, numbers, counts):
    bars = load(root, [(number, 50, 1) for number in numbers]).bars(MARKET, every="1s")

    assert [row["missing_trades"] for row in naive.intervals(root, MARKET, "trades")] == counts
    assert sum(bars["missing_trades"].to_pylist()) == sum(counts[1:])
    assert ("none missing" in booktape("quality", "--data", root).stdout) == (counts[1] == 0)


def test_a_print_of_size_0_is_stored_but_counts_nowhere(root, tmp_path):
    script = BinanceScript(step=SECOND // 100)
    script.start([(49, 1)], [(51, 1)])
    for number, (price, size) in enumerate([(50, 2), (59, 0), (0, 0), (51, 1)], 1):
        script.trade(number, price, size)
    script.diff(2)
    script.load(root)
    tape = api.open(root)

    assert len(tape.read("trades", MARKET)) == 4
    for bars in (
        tape.bars(MARKET, every="1m"),
        tape.bars(MARKET, every="1m", clock="venue"),
        tape.bars(MARKET, trades=2),
    ):
        assert bars.select(["low", "high", "trade_count"]).to_pylist() == [
            {"low": 50, "high": 51, "trade_count": 2}
        ]
    assert tape.markouts(MARKET, ["1ms"])["price"].to_pylist() == [50, 51]
    booktape(
        "export",
        MARKET,
        "--format",
        "tardis",
        "--table",
        "trades",
        "--out",
        out := tmp_path / "t.csv",
        "--data",
        root,
    )
    assert len(out.read_text().splitlines()) == 3
