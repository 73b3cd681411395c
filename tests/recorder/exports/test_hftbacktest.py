"""The npz, read with NumPy and run in hftbacktest."""

import pytest

from support import naive
from support.captures import SECOND, T0, BinanceScript
from support.commands import booktape
from support.exported import export, last_trusted, listed, small_market
from support.npz import (
    BUY,
    CLEAR,
    DEPTH,
    EXCHANGE,
    LOCAL,
    SELL,
    SNAPSHOT,
    TRADE,
    assert_backtester_sees,
    assert_valid,
    load,
)
from support.oracle import Oracle
from support.stormy import MARKET


def assert_sees_our_book(path, facts, oracle, instants):
    assert_backtester_sees(
        path, facts, {row["price"] for row in oracle.rows} - {None}, oracle.books(instants)
    )


def test_the_backtester_has_our_book_in_trusted_time_and_none_in_gaps(
    stormy_root, oracle, tmp_path, in_pieces
):
    facts = export(stormy_root, MARKET, "hftbacktest", out := tmp_path / "book.npz")["markets"][MARKET]

    assert [path.name for path in tmp_path.iterdir()] == ["book.npz"]
    assert_valid(out)
    assert len(facts["gaps"]) > 3 and facts["partial"] and facts["trade_gaps"]
    # One to open the book, and two for each gap: none for checkpoints, refreshes or the ends of pieces.
    assert len(load(out, kind=CLEAR)) == 1 + 2 * len(facts["gaps"])
    instants = sorted({*oracle.edges(), *oracle.messages})
    first, last = next(filter(oracle.trusts, instants)), last_trusted(oracle)
    assert_sees_our_book(out, facts, oracle, [ts for ts in instants if first <= ts <= last])


def test_the_backtester_ends_a_real_capture_on_our_book(real_root, tmp_path):
    report = export(real_root, "binance-usdm:*", "hftbacktest", tmp_path / "out")

    assert len(report["files"]) == 4
    for file in report["files"]:
        (market,) = file["markets"]
        assert_valid(file["path"])
        assert len(load(file["path"], LOCAL, TRADE)) == len(naive.rows(real_root, "trades", market))
        oracle = Oracle(real_root, market)
        assert_sees_our_book(file["path"], report["markets"][market], oracle, [last_trusted(oracle)])


def test_a_start_in_mid_stream_opens_with_the_book_as_it_stood(stormy_root, oracle, tmp_path):
    start = next(ts + 5 for ts in oracle.messages[200:] if oracle.trusts(ts + 5))
    export(
        stormy_root, MARKET, "hftbacktest", out := tmp_path / "x.npz", "--start", start, "--end", start + 1
    )

    opening = [load(out, side, SNAPSHOT)[["px", "qty"]].tolist() for side in (BUY, SELL)]
    seen = oracle.books([start])[start]
    assert opening == [[(float(price), float(size)) for price, size in side] for side in seen[2:4]]


def test_a_clock_that_is_behind_the_venues_is_shifted_alike_for_all_markets(root, tmp_path):
    script = BinanceScript()
    synced = script.start()
    script.trade(1, extra={"T": (synced + 2 * SECOND) // 10**6}, at=synced + SECOND)
    script.load(root)
    other = small_market(root, "ETHUSDT", start=T0 + 5 * SECOND)

    report = export(root, [MARKET, other], "hftbacktest", tmp_path / "out")

    assert {facts["clock_shift_ns"] for facts in report["markets"].values()} == {SECOND + 1000}
    assert any("clock correction" in note for note in report["notes"])
    assert_valid(report["files"][0]["path"])


def test_a_given_feed_latency_is_the_shift_and_must_be_enough(root, tmp_path):
    script = BinanceScript()
    synced = script.start()
    traded = script.trade(1, extra={"T": (synced + 2 * SECOND) // 10**6}, at=synced + SECOND)
    script.load(root)
    command = [
        "export",
        MARKET,
        "--format",
        "hftbacktest",
        "--data",
        root,
        "--out",
        out := tmp_path / "x.npz",
    ]

    for too_little in ("0", "1s"):
        assert (
            "--feed-latency 1001ms or more" in booktape(*command, "--feed-latency", too_little, code=1).stderr
        )
    assert "not a duration" in booktape(*command, "--feed-latency", "-1s", code=2).stderr
    assert not out.exists()
    facts = export(root, MARKET, "hftbacktest", out, "--feed-latency", "3s")["markets"][MARKET]

    assert (facts["clock_shift_ns"], facts["least_latency_ns"]) == (3 * SECOND, -SECOND)
    assert load(out, LOCAL, TRADE)["local_ts"].tolist() == [traded + 3 * SECOND]
    assert_valid(out)


def test_a_trade_that_arrives_late_reaches_the_exchange_before_the_change_that_it_caused(root, tmp_path):
    script = BinanceScript()
    script.start()
    changed = script.diff(2, asks=[(101, 0.5)])
    script.trade(1, 101, 0.5, extra={"T": changed // 10**6 - 5})
    script.load(root)

    export(root, MARKET, "hftbacktest", out := tmp_path / "x.npz")

    assert_valid(out)
    assert (load(out, EXCHANGE)["ev"] & 0xFF).tolist()[-2:] == [TRADE, DEPTH]
    assert (load(out, LOCAL)["ev"] & 0xFF).tolist()[-2:] == [DEPTH, TRADE]
    assert len(load(out, LOCAL | BUY, TRADE)) == 1


def test_off_book_prints_are_left_out_unless_asked_for(root, tmp_path):
    script = BinanceScript()
    script.start()
    for number, (price, size, kind) in enumerate([(100, 1, "MARKET"), (0, 0, "NA"), (90, 5, "ADL")], 1):
        script.trade(number, price, size, extra={"X": kind})
    script.load(root)

    facts = export(root, MARKET, "hftbacktest", tmp_path / "a.npz")["markets"][MARKET]
    export(root, MARKET, "hftbacktest", tmp_path / "b.npz", "--off-book")

    assert (load(tmp_path / "a.npz", LOCAL, TRADE)["px"].tolist(), facts["off_book_left_out"]) == ([100], 2)
    assert load(tmp_path / "b.npz", LOCAL, TRADE)["px"].tolist() == [100, 90]


def test_the_steps_are_finer_than_the_listed_ones_where_the_data_is(root, tmp_path):
    script = BinanceScript()
    listed(script, tick="0.5", step="0.1")
    script.start(bids=[("1000000.25", "0.00000003")], asks=[(1000001, 1)])
    script.load(root)

    facts = export(root, MARKET, "hftbacktest", tmp_path / "x.npz")["markets"][MARKET]

    assert (facts["tick_size"], facts["lot_size"]) == ("0.25", "0.00000001")


@pytest.mark.parametrize("outlived_by", ["its trades", "another market"])
def test_a_book_that_other_data_outlives_is_cleared(root, tmp_path, outlived_by):
    script = BinanceScript()
    script.start()
    if outlived_by == "its trades":
        script.diff(9)
        script.trade(1)
    else:
        small_market(root, "ETHUSDT", start=T0 + 60 * SECOND)
    script.load(root)

    report = export(root, "binance:*", "hftbacktest", tmp_path / "out")

    assert len(load(report["files"][0]["path"], kind=CLEAR)) == 2
    assert len(report["markets"][MARKET]["gaps"]) == 1


def test_trades_that_were_recorded_both_singly_and_aggregated_are_pointed_out(root, tmp_path):
    script = BinanceScript()
    script.start()
    script.trade(1)
    script.trade(1, extra={"e": "aggTrade", "a": 1, "f": 1, "l": 1})
    script.load(root)

    assert any("twice" in note for note in export(root, MARKET, "hftbacktest", tmp_path / "x.npz")["notes"])
