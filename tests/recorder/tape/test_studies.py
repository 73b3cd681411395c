"""Markouts, sweeps, order flow, depth arrays and units, against sums that are worked out naively."""

from collections import defaultdict
from datetime import timedelta
from decimal import Decimal

import numpy as np
import pytest

import booktape
from support import naive, stormy
from support.captures import SECOND, T0, Script, real_capture
from support.commands import booktape as run
from support.oracle import known_levels, records

MARKET = stormy.MARKET


def near(value):
    return None if value is None else pytest.approx(float(value), rel=1e-9, abs=1e-9)


def mid_of(seen):
    _, bids, asks = known_levels(seen, 1)
    return (bids[0][0] + asks[0][0]) / 2 if bids and asks else None


def test_markouts(stormy_root, oracle):
    horizons = {"100ms": SECOND // 10, "2s": 2 * SECOND, "-1s": -SECOND}
    trades = naive.rows(stormy_root, "trades", MARKET)
    books = oracle.books(trade["ts_recv"] + offset for trade in trades for offset in (-1, *horizons.values()))

    rows = records(booktape.open(stormy_root).markouts(MARKET, ["100ms", timedelta(seconds=2), "-1s"]))

    for row, trade in zip(rows, trades, strict=True):
        mid, sign = mid_of(books[trade["ts_recv"] - 1]), 1 if trade["side"] == "buy" else -1
        expected = {**trade, "mid": near(mid), "late": False}
        for name, length in horizons.items():
            later = mid_of(books[trade["ts_recv"] + length])
            markout = None if None in (mid, later) else sign * (later / mid - 1) * 10_000
            expected |= {f"mid_{name}": near(later), f"markout_{name}": near(markout)}
        assert row == expected
    assert {bool(row["markout_2s"]) for row in rows} == {True, False}


def test_markouts_from_real_quotes_on_the_venues_clock(real_root):
    market = "binance-usdm:SUSHIUSDT"
    quotes = naive.rows(real_root, "quotes", market)

    rows = records(booktape.open(real_root).markouts(market, "1s", source="quotes", clock="venue"))

    assert len(rows) == len(naive.rows(real_root, "trades", market)) > 0
    for row in rows:
        before = [quote for quote in quotes if quote["ts_event"] < row["ts_event"]]
        known = 0 < len(before) < len(quotes)
        assert row["mid"] == near((before[-1]["bid_price"] + before[-1]["ask_price"]) / 2 if known else None)


def test_replayed_trades_can_be_left_out_and_have_no_markouts(root):
    run(
        "import",
        real_capture("coinbase/advanced_btc_eth_20260809"),
        "--venue",
        "coinbase",
        "--data",
        root,
    )
    tape, market = booktape.open(root), "coinbase:BTC-USD"
    trades = naive.rows(root, "trades", market)
    live = [trade for trade in trades if trade["ts_recv"] > trades[0]["ts_recv"]]

    assert 0 < len(live) < len(trades)
    assert records(tape.read("trades", market, replayed=False)) == live
    assert tape.read("trades", market, replayed=False, columns=["price"]).column_names == ["price"]
    assert len(tape.markouts(market, "1ms", replayed=False)) == len(live)
    assert tape.markouts(market, "1ms")["mid"][: len(trades) - len(live)].null_count == len(trades) - len(
        live
    )


def test_no_live_trade_passes_for_replayed(real_root):
    tape = booktape.open(real_root)

    assert tape.read("trades", "*", replayed=False) == tape.read("trades", "*")


def average_price(levels, size):
    cost, left = 0, size
    for price, held in levels:
        cost, left = cost + price * min(held, left), left - min(held, left)
    return None if left else cost / size


def test_sweeps(stormy_root, oracle, monkeypatch):
    monkeypatch.setattr("booktape.tape.tables.liquidity.FIRST_SWEEP_DEPTH", 1)
    monkeypatch.setattr("booktape.tape.tables.liquidity.LEVELS_AT_ONCE", 40)
    sizes, instants = [Decimal("0.1"), 1, 8.5, 30], [*oracle.messages[::-2], *oracle.edges()[::5]]
    books = oracle.books(instants)

    rows = records(booktape.open(stormy_root).sweep(MARKET, sizes, at=instants))

    for row, ts in zip(rows, instants, strict=True):
        (status, bids, asks), mid = known_levels(books[ts]), mid_of(books[ts])
        expected = {"ts": ts, "status": status, "mid": near(mid), "late": False}
        for size in sizes:
            for side, levels, sign in (("buy", asks, 1), ("sell", bids, -1)):
                price = average_price(levels, Decimal(size))
                cost = None if None in (price, mid) else sign * (price / mid - 1) * 10_000
                expected |= {f"{side}_price_{size}": near(price), f"{side}_cost_{size}": near(cost)}
        assert row == expected
    assert {row["buy_price_30"] is None for row in rows if row["mid"]} == {True, False}


def flow(before, after, is_better):
    (old_price, old_size), (price, size) = before, after
    return size - old_size if price == old_price else size if is_better(price, old_price) else -old_size


def test_order_flow(stormy_root, oracle):
    start, end, every, depth = oracle.messages[3], oracle.messages[-3], SECOND // 2, 2
    opens = range(start - start % every, end, every)
    instants = sorted(
        {start - 1, *(ts for ts in (*oracle.messages, *oracle.edges(), *opens) if start <= ts < end)}
    )
    books = [known_levels(seen, depth)[1:] for seen in oracle.books(instants).values()]
    sums = defaultdict(Decimal)
    for ts, before, after in zip(instants[1:], books, books[1:], strict=False):
        for level in range(depth):
            if all(len(side) > level for side in (*before, *after)):
                bids = flow(before[0][level], after[0][level], Decimal.__gt__)
                sums[ts - ts % every, level] += bids - flow(before[1][level], after[1][level], Decimal.__lt__)
            else:
                sums[ts - ts % every, level] = Decimal("NaN")

    rows = records(booktape.open(stormy_root).order_flow(MARKET, start, end, every="500ms", depth=depth))

    assert [row["ts_open"] for row in rows] == list(opens)
    for row in rows:
        is_whole = start <= row["ts_open"] <= end - every
        totals = [sums[row["ts_open"], level] for level in range(depth)]
        assert [row["ofi_0"], row["ofi_1"]] == [near(t) if is_whole and t == t else None for t in totals]
    assert 0 < sum(row["ofi_1"] is None for row in rows) < len(rows) / 2


def test_depth_arrays(stormy_root, oracle):
    instants = oracle.edges()[::-3]
    books = oracle.books(instants)

    arrays = booktape.open(stormy_root).depth_arrays(MARKET, at=instants, depth=6)

    assert arrays.ts.astype(np.int64).tolist() == instants and not arrays.late.any()
    for place, ts in enumerate(instants):
        _, *sides = known_levels(books[ts], 6)
        expected = [np.array(side + [(np.nan, np.nan)] * (6 - len(side)), float).T for side in sides]
        np.testing.assert_array_equal([field[place] for field in arrays[1:5]], np.concatenate(expected))


@pytest.fixture(scope="module")
def swaps(tmp_path_factory):
    """An inverse and a linear swap. On the second day, a linear contract becomes ten times as large."""
    script = Script("okx")

    def define(symbol, size, unit):
        terms = {"instType": "SWAP", "uly": symbol.removesuffix("-SWAP"), "ctVal": size, "ctValCcy": unit}
        entry = {"instId": symbol, "state": "live", "tickSz": "0.1", "lotSz": "1", "minSz": "1", **terms}
        script.http(
            "http://127.0.0.1/api/v5/public/instruments?instType=SWAP", {"code": "0", "data": [entry]}
        )

    def trade(symbol, number, **fields):
        fill = {"instId": symbol, "tradeId": str(number), "px": "30000", "sz": "35", "side": "buy"}
        ts = str(fields.get("at", script.now) // 10**6)
        script.ws({"arg": {"channel": "trades", "instId": symbol}, "data": [{**fill, "ts": ts}]}, **fields)

    define("BTC-USD-SWAP", "100", "USD")
    define("BTC-USDT-SWAP", "0.01", "BTC")
    for number, previous in ((1, -1), (2, 1)):
        levels = {
            "bids": [["20000", "100", "0", "1"]],
            "asks": [[p, "100", "0", "1"] for p in ("25000", "50000")],
        }
        data = {**levels, "ts": str(script.millis), "seqId": number, "prevSeqId": previous}
        action = "update" if number == 2 else "snapshot"
        script.ws({"arg": {"channel": "books", "instId": "BTC-USD-SWAP"}, "action": action, "data": [data]})
    trade("BTC-USD-SWAP", 1)
    trade("BTC-USDT-SWAP", 1, at=T0 + 3600 * SECOND)
    define("BTC-USDT-SWAP", "0.1", "BTC")
    trade("BTC-USDT-SWAP", 2)
    script.load(root := tmp_path_factory.mktemp("swaps") / "data")
    return booktape.open(root)


def test_contracts_convert_by_the_definition_in_force(swaps):
    def sizes(units, start=None):
        return swaps.read("trades", "okx:*", start, columns=["size"], units=units)["size"].to_pylist()

    assert sizes(None) == [35, 35, 35]
    assert sizes("base") == [35 * 100 / 30_000, 0.35, 3.5]
    assert sizes("quote") == [3_500, 10_500, 105_000]
    assert sizes("base", "2025-01-01") == [0.35, 3.5]
    assert swaps.markouts("okx:*", "1s", units="quote")["size"].to_pylist() == sizes("quote")


def test_an_inverse_book_in_either_asset(swaps):
    market = "okx:BTC-USD-SWAP"
    (top,) = records(swaps.snapshots(market, every="change", depth=2, units="base"))
    (by_base,) = records(swaps.sweep(market, [0.5, 0.6, 0.61], at=top["ts"], units="base"))
    (by_quote,) = records(swaps.sweep(market, 20_000, at=top["ts"], units="quote"))

    assert [top[name] for name in ("bid_size_0", "ask_size_0", "ask_size_1", "bid_size_1")] == [
        0.5,
        0.4,
        0.2,
        None,
    ]
    assert top["ask_price_0"] == Decimal(25_000)
    assert [by_base[f"buy_price_{size}"] for size in (0.5, 0.6, 0.61)] == [
        near(30_000),
        near(20_000 / 0.6),
        None,
    ]
    assert (by_quote["buy_price_20000"], by_quote["sell_price_20000"]) == (near(20_000 / 0.6), None)
    assert swaps.depth_arrays(market, at=top["ts"], depth=2, units="quote").ask_size.tolist() == [
        [10_000] * 2
    ]
