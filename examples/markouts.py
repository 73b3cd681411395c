"""Asks whether large trades know more: the mean markout of the larger and the smaller half of the trades.

Usage: python markouts.py DATA MARKET
"""

import sys

import polars as pl

import booktape

data, market = sys.argv[1:]
HORIZONS = ["100ms", "1s", "10s"]

trades = pl.from_arrow(booktape.open(data).markouts(market, HORIZONS, floats=True)).filter(~pl.col("late"))
half = pl.when(pl.col("size") > pl.col("size").median()).then(pl.lit("larger")).otherwise(pl.lit("smaller"))

# A markout that reaches into a gap is null, and so does not count toward a mean.
for (name,), group in trades.group_by(half, maintain_order=True):
    means = {horizon: group[f"markout_{horizon}"].mean() for horizon in HORIZONS}
    known = (f"{mean:+.2f} bp after {horizon}" for horizon, mean in means.items() if mean is not None)
    print(f"{len(group)} {name} trades: {', '.join(known)}")
