"""Runs each script of examples/ on a recording that is small enough to work out by hand."""

import random
import runpy
import sys
from itertools import accumulate, pairwise

import pyarrow.parquet as pq
import pytest

from support.captures import SECOND, T0, BinanceScript
from support.commands import PROJECT, Daemon

MARKET = "binance:BTCUSDT"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """From 23:50:00 on, with a message lost between 2.5 s and 4.5 s."""

    def at(seconds):
        return T0 + round(seconds * SECOND)

    script = BinanceScript()
    script.start(bids=[(99, 3), (98, 5)], asks=[(101, 1), (103, 4)], at=at(0.5))
    script.trade(1, price=101, at=at(1.2))  # The mid is 100, so 200 bp.
    script.diff(2, asks=[(101, 0)], at=at(1.5))
    script.diff(3, bids=[(97, 1)], at=at(2.5))
    script.diff(5, at=at(3.2))
    script.trade(2, price=150, at=at(3.5))
    script.snapshot(5, bids=[(199, 1), (190, 1)], asks=[(201, 2)], at=at(4.5))
    script.trade(3, price=199, at=at(5.2))  # The mid is 200, so 100 bp.
    script.diff(6, bids=[(199, 0)], at=at(5.5))
    script.diff(7, bids=[(180, 1)], at=at(6.5))
    root = tmp_path_factory.mktemp("examples") / "data"
    script.load(root)
    return root


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, *args):
        monkeypatch.setattr(sys, "argv", [name, *map(str, args)])
        runpy.run_path(str(PROJECT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out.splitlines()

    return run


def test_markouts(run, data):
    # The first trade's mid goes from 100 to 101. The second is in the gap, and the third's goes to 195.5.
    assert run("markouts.py", data, MARKET) == ["3 smaller trades: +0.00 bp after 100ms, -62.50 bp after 1s"]


@pytest.fixture(scope="module")
def two_markets(tmp_path_factory):
    """Spot follows futures by 200 ms. It loses a message, and meanwhile both jump."""
    dice, root = random.Random(1), tmp_path_factory.mktemp("two") / "data"
    prices = list(
        accumulate((dice.choice([-2, -1, 1, 2]) + 500 * (n == 50) for n in range(100)), initial=1000)
    )
    for venue, lag in (("binance-usdm", 0), ("binance", 2)):
        script = BinanceScript(venue=venue, start=T0 + lag * SECOND // 10, step=SECOND // 1000)
        listing = {
            "symbols": [{"symbol": "BTCUSDT", "status": "TRADING", "baseAsset": "BTC", "quoteAsset": "USDT"}]
        }
        script.http(f"http://127.0.0.1/{'api/v3' if lag else 'fapi/v1'}/exchangeInfo", listing)
        began = script.now
        for number, (old, new) in enumerate(pairwise(prices), 1):
            script.now = began + number * SECOND // 10
            levels = {
                "b": [[str(old), "0"], [str(new), "20"]],
                "a": [[str(old + 1), "0"], [str(new + 1), "20"]],
            }
            diff = {
                "e": "depthUpdate",
                "E": script.millis,
                "s": "BTCUSDT",
                "U": number,
                "u": number,
                **levels,
            }
            if not (lag and number == 46):
                script.ws(diff if lag else diff | {"pu": number - 1, "T": script.millis})
            if number == 1 or (lag and number == 55):
                book = {"lastUpdateId": number, "bids": levels["b"][1:], "asks": levels["a"][1:]}
                script.http(
                    f"http://127.0.0.1/{'api/v3' if lag else 'fapi/v1'}/depth?symbol=BTCUSDT&limit=1000", book
                )
        script.load(root)
    return root


def test_lead_lag(run, two_markets):
    *correlations, verdict = run("lead_lag.py", two_markets, MARKET, "binance-usdm:BTCUSDT")

    assert correlations[1] == " -200 ms: +1.00"
    assert verdict == "binance-usdm:BTCUSDT leads by 200 ms"


def test_features(run, two_markets, tmp_path):
    lines = run("features.py", two_markets, "btc", tmp_path / "features.parquet")

    rows = pq.read_table(tmp_path / "features.parquet").to_pylist()
    spot, futures = ([row for row in rows if row["market"] == m] for m in (MARKET, "binance-usdm:BTCUSDT"))
    assert [row["ts"] for row in spot] == [row["ts"] for row in futures]
    assert (
        max(row["next_return"] or 0 for row in spot) < 0.1 < max(row["next_return"] or 0 for row in futures)
    )
    for row in (row for row in rows if row["mid"]):
        assert (row["bid_size_0"], row["buy_cost_10000"]) == (20, pytest.approx(0.5 / row["mid"] * 10_000))
    assert sorted(line.partition(": ")[0] for line in lines) == ["binance-usdm:BTCUSDT", MARKET]


def test_live_strategy(run, root):
    live, replayed = (line.partition(":")[2].strip() for line in run("live_strategy.py", root, 0.5))

    assert live == replayed and ", profit " in live


def test_book_at(run, data):
    assert run("book_at.py", data, MARKET, "2024-12-31T23:50:01") == [
        "ask 4 at 103",
        "ask 1 at 101",
        "bid 3 at 99",
        "bid 5 at 98",
        "Checked by: sequence",
    ]
    assert run("book_at.py", data, MARKET, "2024-12-31T23:50:03") == [
        "No book: sequence-gap",
        "The next is at 2024-12-31T23:50:04.500000000",
    ]


def test_list_gaps(run, data):
    assert run("list_gaps.py", data) == [
        f"{MARKET} from 2024-12-31T23:50:02.500 for 2.0 s: sequence-gap",
        f"{MARKET} from 2024-12-31T23:50:06.500 to the end: end-of-import",
    ]


def test_effective_spread(run, data):
    assert run("effective_spread.py", data, MARKET) == [
        "Trades with a known mid: 2, without: 1",
        "Mean effective spread: 150.00 bp",
    ]


def test_imbalance(run, data):
    """The mid goes 100, 101, unknown, unknown, 200, 195.5. The jump across the gap must not count."""
    assert run("imbalance.py", data, MARKET) == [
        "Larger ask: the mid moves -4.50 in the next second (n=1)",
        "Larger bid: the mid moves +1.00 in the next second (n=1)",
    ]


def test_replay_client(run, data, tmp_path):
    with Daemon(tmp_path, "serve", "--data", data, "--listen", "0") as server:
        url = server.wait_for("serving data")[0]["url"].replace("http", "ws")
        printed = run("replay_client.py", url, MARKET)

    assert printed == [
        "99 / 101",
        "99 / 103",
        "unknown: sequence-gap",
        "199 / 201",
        "190 / 201",
        "unknown: end-of-import",
    ]


def test_every_example_has_a_test():
    assert {f"test_{path.stem}" for path in PROJECT.glob("examples/*.py")} - set(globals()) == set()
