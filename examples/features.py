"""Builds one table of features for an asset on every venue, in comparable units, with a target to predict.

Usage: python features.py DATA BASE OUT.parquet
"""

import sys

import polars as pl

import booktape

data, base, out = sys.argv[1:]
EVERY = "1s"
tape = booktape.open(data)
markets = tape.markets(base=base)


def known_at_the_end(intervals):
    """An interval's figures belong to its end, or a model would see the future."""
    return pl.from_arrow(intervals).with_columns(ts=pl.col("ts_open").dt.offset_by(EVERY))


books = pl.from_arrow(tape.snapshots(markets, every=EVERY, depth=1, units="base", floats=True))
costs = pl.from_arrow(tape.sweep(markets, 10_000, every=EVERY, units="quote"))
flows = known_at_the_end(tape.order_flow(markets, every=EVERY, units="base"))

features = (
    books.select("market", "ts", "late", "mid", "imbalance", "bid_size_0", "ask_size_0")
    .join(costs.select("market", "ts", "buy_cost_10000", "sell_cost_10000"), ["market", "ts"], "left")
    .join(flows.select("market", "ts", "ofi_0"), ["market", "ts"], "left")
    .sort("ts", "market")
    .with_columns(next_return=pl.col("mid").log().diff().shift(-1).over("market"))
)
features.write_parquet(out)

for (market,), rows in features.drop_nulls().group_by("market", maintain_order=True):
    fit = rows.select(pl.corr("ofi_0", "next_return")).item()
    print(f"{market}: {len(rows)} full rows; order flow against the next return: {fit:+.2f}")
