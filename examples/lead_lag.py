"""Asks which of two markets moves first, such as spot and futures, by correlating their returns at some lags.

Usage: python lead_lag.py DATA FIRST_MARKET SECOND_MARKET
"""

import sys

import polars as pl

import booktape

data, first, second = sys.argv[1:]
STEP_MS = 100

# Both are sampled at the same instants. A mid in a gap is null, and so is each return that touches it.
rows = pl.from_arrow(booktape.open(data).snapshots([first, second], every=f"{STEP_MS}ms", depth=1))
mids = rows.with_columns(mid=pl.when(~pl.col("late")).then("mid")).pivot("market", index="ts", values="mid")
returns = mids.select(pl.col(first, second).log().diff())

correlations = {
    lag * STEP_MS: returns.select(pl.corr(first, pl.col(second).shift(-lag))).item() for lag in range(-3, 4)
}
for lag, correlation in correlations.items():
    print(f"{lag:+5} ms: {correlation:+.2f}")
best = max(correlations, key=correlations.get)
print(f"{first if best > 0 else second} leads by {abs(best)} ms" if best else "They move together")
