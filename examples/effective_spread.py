"""Measures the effective spread: twice the distance from each trade to the mid at that moment.

Usage: python effective_spread.py DATA MARKET
"""

import sys
from statistics import mean

import booktape

data, market = sys.argv[1:]

mid, spreads, skipped = None, [], 0
for event in booktape.open(data).replay(market):
    match event:
        case booktape.BookUpdate(book=book):
            mid = None if book.partial else book.mid  # A partial book may lack the true best price.
        case booktape.Gap(channel="book"):
            mid = None
        case booktape.Trade(type="off-book"):
            pass
        case booktape.Trade(price=price) if mid is not None:
            spreads.append(2 * abs(price - mid) / mid * 10_000)
        case booktape.Trade():
            skipped += 1

print(f"Trades with a known mid: {len(spreads)}, without: {skipped}")
if spreads:
    print(f"Mean effective spread: {mean(spreads):.2f} bp")
