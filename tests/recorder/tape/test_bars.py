"""Bars by volume, value and count, in other units and of several markets, against a naive loop."""

from decimal import Decimal
from fractions import Fraction

import pytest

import booktape
from support import naive, stormy
from support.captures import SECOND, T0, BinanceScript, Script, real_capture
from support.commands import booktape as run
from support.oracle import records

MARKET = stormy.MARKET


def naive_bars(trades, measure, threshold):
    """In these recordings, trust ends only where an id is skipped."""
    groups, last = [], None
    for trade in trades:
        missing = 0 if last is None else int(trade["trade_id"]) - last - 1
        if last is None or missing or sum(map(measure, groups[-1][1])) >= threshold:
            groups.append((missing, []))
        groups[-1][1].append(trade)
        last = int(trade["trade_id"])
    for missing, group in groups:
        prices, volume = [trade["price"] for trade in group], sum(trade["size"] for trade in group)
        yield {
            "ts_open": group[0]["ts_recv"],
            "ts_close": group[-1]["ts_recv"],
            "open": prices[0],
            "high": max(prices),
            "low": min(prices),
            "close": prices[-1],
            "volume": volume,
            "buy_volume": sum(trade["size"] for trade in group if trade["side"] == "buy"),
            "vwap": pytest.approx(float(sum(trade["price"] * trade["size"] for trade in group) / volume)),
            "trade_count": len(group),
            "complete": sum(map(measure, group)) >= threshold,
            "missing_trades": missing,
        }


@pytest.mark.parametrize(
    ("name", "threshold", "measure"),
    [
        ("volume", 4.2, lambda trade: trade["size"]),
        ("volume", 30, lambda trade: trade["size"]),
        ("value", 650, lambda trade: trade["size"] * trade["price"]),
        ("trades", 7, lambda trade: 1),
    ],
)
def test_bars_by_a_threshold_equal_a_naive_loop(stormy_root, name, threshold, measure):
    trades, tape = naive.rows(stormy_root, "trades"), booktape.open(stormy_root)
    start, end = trades[21]["ts_recv"], trades[-20]["ts_recv"]

    bars = records(tape.bars(MARKET, **{name: threshold}))
    part = records(tape.bars(MARKET, start, end, **{name: threshold}))

    assert bars == list(naive_bars(trades, measure, Decimal(str(threshold))))
    assert part == list(naive_bars(trades[21:-20], measure, Decimal(str(threshold))))
    assert {bar["complete"] for bar in bars} == {True, False}
    assert tape.bars(MARKET, end, end, **{name: threshold}).column_names == list(bars[0])


def test_a_threshold_is_met_exactly(root):
    script = BinanceScript(venue="binance-usdm")
    for number in range(1, 22):
        script.trade(number, "0.7", "0.1", {"X": "INSURANCE_FUND"} if number == 2 else None)
    script.load(root)
    tape = booktape.open(root)

    def counts(**options):
        return tape.bars(script.market, **options)["trade_count"].to_pylist()

    assert counts(volume=1) == counts(value=0.7) == [10, 10]
    assert counts(volume=1, off_book=True) == [10, 10, 1]
    assert counts(volume=Decimal("1.000000000000000000001")) == [11, 9]


def okx_trades(root, prices, defined=True):
    script, symbol = Script("okx"), "BTC-USD-SWAP"
    if defined:
        entry = {"instId": symbol, "instType": "SWAP", "uly": "BTC-USD", "ctVal": "100", "ctValCcy": "USD"}
        reply = {"code": "0", "data": [{**entry, "state": "live"}]}
        script.http("http://127.0.0.1/api/v5/public/instruments?instType=SWAP", reply)
    for number, price in enumerate(prices, 1):
        fill = {"instId": symbol, "tradeId": str(number), "px": str(price), "sz": "1", "side": "buy"}
        script.ws(
            {"arg": {"channel": "trades", "instId": symbol}, "data": [{**fill, "ts": str(script.millis)}]}
        )
    script.load(root)
    return booktape.open(root), f"okx:{symbol}"


def test_the_vwap_of_inverse_contracts_is_quote_over_base(root):
    tape, market = okx_trades(root, [300, 300, 300, 100, 400])

    for units, volume in (("base", 2.25), ("quote", 500)):
        (bar,) = records(tape.bars(market, units=units))
        assert (bar["volume"], bar["buy_volume"], bar["vwap"]) == pytest.approx((volume, volume, 500 / 2.25))
    assert tape.bars(market)["vwap"].to_pylist() == [280]
    assert tape.bars(market, volume=1, units="base")["trade_count"].to_pylist() == [3, 1, 1]
    assert tape.bars(market, value=200)["volume"].to_pylist() == [2, 2, 1]


def test_contracts_without_a_definition_have_no_value(root):
    tape, market = okx_trades(root, [300], defined=False)

    with pytest.raises(booktape.UsageError, match=r"value of okx:BTC-USD-SWAP.*no definition.*by volume"):
        tape.bars(market, value=1)
    with pytest.raises(booktape.UsageError, match="no definition"):
        tape.bars(market, units="base")
    assert len(tape.bars(market, volume=1)) == 1


def test_real_contracts_in_the_base_asset(root):
    run("import", real_capture("okx/checksum_era_20220513"), "--venue", "okx", "--data", root)
    tape = booktape.open(root)
    (market,) = tape.markets(base="BTC", quote="USD")
    trades = naive.rows(root, "trades", market)
    base = sum(Fraction(trade["size"]) * 100 / Fraction(trade["price"]) for trade in trades)

    (bar,) = records(tape.bars(market, every="1d", units="base"))

    assert sum(trade["size"] for trade in trades) == 35
    assert bar["volume"] == pytest.approx(float(base)) and round(bar["volume"], 3) == 0.116
    assert bar["vwap"] == pytest.approx(float(3500 / base))


def test_replayed_trades_can_be_left_out_and_make_no_complete_bar(root):
    script = BinanceScript()
    script.trade(1, 90, extra={"T": T0 // 10**6 - 30_000})
    script.trade(2, 100, at=T0 + 2 * SECOND)
    script.load(root)
    tape = booktape.open(root)

    assert tape.bars(script.market, replayed=False)["low"].to_pylist() == [100]
    assert tape.bars(script.market, trades=1)["complete"].to_pylist() == [False, True]
    assert tape.bars(script.market, trades=1, replayed=False)["open"].to_pylist() == [100]
    for replayed in (True, False):
        by_second = tape.bars(script.market, every="1s", replayed=replayed)
        assert by_second["complete"].to_pylist()[:2] == [not replayed, True]


def test_several_markets(real_root):
    tape = booktape.open(real_root)
    markets, by_time, by_count = tape.markets(), records(tape.bars("*", every="5s")), tape.bars("*", trades=5)
    opens = range(by_time[0]["ts_open"], by_time[-1]["ts_open"] + 1, 5 * SECOND)

    assert [(bar["ts_open"], bar["market"]) for bar in by_time] == [(t, m) for t in opens for m in markets]
    assert by_count == by_count.sort_by("ts_close")
    for market in markets:
        alone = [{"market": market, **bar} for bar in records(tape.bars(market, every="5s"))]
        assert [bar for bar in by_time if bar["market"] == market and bar["volume"]] == [
            bar for bar in alone if bar["volume"]
        ]
        assert [bar for bar in records(by_count) if bar["market"] == market] == records(
            tape.bars([market], trades=5)
        )


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"every": "1m", "volume": 1}, "not every and volume"),
        ({"value": 1, "trades": 1}, "not value and trades"),
        ({"volume": 0}, "above 0"),
        ({"volume": True}, "above 0"),
        ({"value": float("nan")}, "above 0"),
        ({"value": "1m"}, "above 0"),
        ({"trades": 2.5}, "whole number"),
        ({"units": "usd"}, "no unit called"),
    ],
)
def test_bad_sizes(stormy_root, options, problem):
    with pytest.raises(booktape.UsageError, match=problem):
        booktape.open(stormy_root).bars(MARKET, **options)
