"""Reads an hftbacktest export, with NumPy and with hftbacktest."""

from decimal import Decimal

import numpy as np
import pytest

from support.exported import sides

EXCHANGE, LOCAL, BUY, SELL = (1 << bit for bit in (31, 30, 29, 28))
DEPTH, TRADE, CLEAR, SNAPSHOT = 1, 2, 3, 4


def load(path, clock=0, kind=None):
    events = np.load(path)["data"]
    return events[(events["ev"] & clock == clock) & (kind is None or events["ev"] & 0xFF == kind)]


def assert_valid(path):
    assert (load(path)["local_ts"] > load(path)["exch_ts"]).all()
    assert (np.diff(load(path, EXCHANGE)["exch_ts"]) >= 0).all()
    assert (np.diff(load(path, LOCAL)["local_ts"]) >= 0).all()
    for kind in (DEPTH, TRADE, CLEAR, SNAPSHOT):
        seen = (load(path, clock, kind)[["exch_ts", "local_ts", "px", "qty"]] for clock in (EXCHANGE, LOCAL))
        assert next(seen).tolist() == next(seen).tolist()


def assert_backtester_sees(path, facts, prices, books):
    """`books` has an oracle's book for each instant, and `prices` are those to look at."""
    hft = pytest.importorskip("hftbacktest", reason="needs `make extras`")
    tick = Decimal(facts["tick_size"])
    asset = hft.BacktestAsset().data([str(path)]).linear_asset(1.0).constant_order_latency(1, 1)
    asset = asset.risk_adverse_queue_model().no_partial_fill_exchange().trading_value_fee_model(0, 0)
    backtest = hft.HashMapMarketDepthBacktest(
        [asset.tick_size(float(tick)).lot_size(float(facts["lot_size"]))]
    )
    backtest.elapse(0)
    depth, ticks = backtest.depth(0), {price: int(price / tick) for price in prices}
    for ts, seen in books.items():
        backtest.elapse(ts + facts["clock_shift_ns"] - backtest.current_timestamp)
        bids, asks = (
            {price: Decimal(repr(size)) for price, n in ticks.items() if (size := at_tick(n))}
            for at_tick in (depth.bid_qty_at_tick, depth.ask_qty_at_tick)
        )
        assert (bids, asks) == sides(seen)
        assert not bids or depth.best_bid_tick == max(bids) / tick
        assert not asks or depth.best_ask_tick == min(asks) / tick
    backtest.close()
