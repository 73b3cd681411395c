"""The as-of joins of docs/how-to/query.md, run as they are printed, on quotes with holes in them."""

import re

import duckdb
import pytest

import booktape
from support import naive
from support.captures import MIDNIGHT, SECOND, BinanceScript
from support.commands import PROJECT

MARKET = "binance:BTCUSDT"


def recipe(language):
    text = (PROJECT / "docs/how-to/query.md").read_text().partition("## As-of joins")[2]
    return re.search(f"```{language}\n(.*?)```", text, re.DOTALL)[1]


@pytest.fixture
def expected(tmp_path, monkeypatch):
    """The bid that each trade should get, in the order of the trades."""
    script, bids = BinanceScript(start=MIDNIGHT - 15 * SECOND + 999), []

    def trade(bid, after=0):
        script.now += after * SECOND
        bids.append(bid)
        script.trade(len(bids))

    def quote(bid):
        script.quote(bid, (bid, 1), (bid + 1, 1))

    trade(None)
    quote(100)
    trade(100)
    trade(100, after=20)
    quote(101)
    trade(None)
    script.add("close", "disconnect")
    trade(None)
    quote(102)
    trade(102)
    quote(103)
    trade(None)
    script.now += 10 * SECOND
    quote(104)
    trade(None, after=10)
    quote(105)
    trade(105)
    quote(106)
    script.load(tmp_path / "demo-data", "--segment", "10s")
    for table in ("quotes", "quality"):
        (left_out,) = (path for path in naive.files(tmp_path / "demo-data", table) if "T000010" in path.name)
        left_out.unlink()
    monkeypatch.chdir(tmp_path)
    return bids


def test_duckdb_carries_no_quote_across_a_gap(expected):
    joined = duckdb.connect().sql(recipe("sql"))
    assert [bid for (bid,) in joined.select("bid_price").fetchall()] == expected


def test_python_carries_no_quote_across_a_gap(expected):
    namespace = {"tape": booktape.open("demo-data"), "market": MARKET}
    exec(recipe("python"), namespace)
    assert namespace["quotes"]["bid_price_0"].to_pylist() == expected
