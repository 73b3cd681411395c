"""Tests a signal: does the mid rise when the best bid is larger than the best ask?

Usage: python imbalance.py DATA MARKET
"""

import sys

import polars as pl

import booktape

data, market = sys.argv[1:]

samples = pl.from_arrow(booktape.open(data).snapshots(market, every="1s", depth=1))
moves = (
    samples.select("imbalance", move=pl.col("mid").shift(-1) - pl.col("mid"))
    .drop_nulls()  # Samples in a gap are null, so this drops every move into or out of one.
    .filter(pl.col("imbalance") != 0)
    .group_by(larger=pl.when(pl.col("imbalance") > 0).then(pl.lit("bid")).otherwise(pl.lit("ask")))
    .agg(pl.col("move").mean(), pl.len())
    .sort("larger")
)
for larger, move, count in moves.iter_rows():
    print(f"Larger {larger}: the mid moves {move:+.2f} in the next second (n={count})")
