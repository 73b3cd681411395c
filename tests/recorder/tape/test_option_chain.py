"""The chain of an underlying at an instant, from Tardis's rows."""

from decimal import Decimal

import pytest

import booktape
from support import commands, naive

START = 1_740_000_000_000_000
HEADER = (
    "exchange,symbol,timestamp,local_timestamp,type,strike_price,expiration,open_interest,last_price,"
    "bid_price,bid_amount,ask_price,ask_amount,mark_price,mark_iv"
)
CALL, PUT, SHORT = "BTC-28MAR25-100000-C", "BTC-28MAR25-90000-P", "BTC-19FEB25-95000-C"
LINEAR = "BTC_USDC-28MAR25-0d5-C"


def at(second):
    return (START + second * 10**6) * 1000


def line(second, symbol, kind=None):
    """Its implied volatility is its second."""
    ts, expiry = at(second) // 1000, at(25 if symbol == SHORT else 10**6) // 1000
    kind, strike = kind or {"C": "call", "P": "put"}[symbol[-1]], symbol.split("-")[2].replace("d", ".")
    return f"deribit,{symbol.upper()},{ts},{ts},{kind},{strike},{expiry},1,,0.02,5,,,0.03,{second}"


def load(root, *lines, code=0):
    (path := root.with_name("chain.csv")).write_text("\n".join([HEADER, *lines]) + "\n")
    return commands.booktape("import", path, "--venue", "deribit", "--data", root, code=code)


@pytest.fixture(scope="module")
def tape(tmp_path_factory):
    root = tmp_path_factory.mktemp("chain") / "data"
    early = [(1, CALL), (2, SHORT), (3, LINEAR), (10, PUT), (20, CALL), (24, SHORT), (30, CALL), (31, PUT)]
    load(root, *(line(*row) for row in [*early, (5000, CALL), (5010, PUT), (5020, CALL)]))
    return booktape.open(root)


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        (0, []),
        (5, [(SHORT, 2), (CALL, 1)]),
        (20, [(SHORT, 2), (PUT, 10), (CALL, 20)]),
        (25, [(PUT, 10), (CALL, 20)]),
        (3000, [(PUT, None), (CALL, None)]),
        (5005, [(PUT, None), (CALL, 5000)]),
        (3 * 86_400, []),
    ],
)
def test_a_chain_has_each_unexpired_options_latest_row_and_no_figure_in_a_gap(tape, second, expected):
    rows = naive.records(tape.options_at("Deribit:btc", at(second)))

    assert [(row["market"], row["mark_iv"]) for row in rows] == [(f"deribit:{s}", iv) for s, iv in expected]
    for row, (_, iv) in zip(rows, expected, strict=True):
        known = (False, None, None) if iv is None else (True, at(iv), Decimal("0.02"))
        assert (row["trusted"], row["ts_recv"], row["bid_price"], row["ask_price"]) == (*known, None)


def test_a_strike_with_a_point_keeps_the_venues_spelling_and_replays(tape):
    (row,) = naive.records(tape.options_at("deribit:BTC_USDC", at(3), floats=True))
    event, gap = tape.replay(row["market"], tables="options")

    assert (row["market"], row["strike"], row["type"]) == (f"deribit:{LINEAR}", 0.5, "call")
    assert (type(event), type(gap)) == (booktape.Option, booktape.Gap)
    assert (event.underlying, event.strike) == ("BTC_USDC", Decimal("0.5"))


@pytest.mark.parametrize(
    ("underlying", "hint"), [("BTC", "like 'deribit:BTC'"), ("deribit:BTX", "deribit:BTC")]
)
def test_an_unknown_underlying_is_refused(tape, underlying, hint):
    with pytest.raises(booktape.UsageError, match=hint):
        tape.options_at(underlying, at(5))


def test_a_row_that_is_neither_call_nor_put_is_refused(root):
    assert "call or put" in load(root, line(1, CALL), line(2, CALL, "both"), code=1).stderr
