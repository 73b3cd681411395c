"""Prints the top of a book at an instant, or why it is not known.

Usage: python book_at.py DATA MARKET TIME
"""

import sys

import numpy as np

import booktape

data, market, time = sys.argv[1:]

try:
    book = booktape.open(data).book_at(market, time)
except booktape.NoTrustedBook as error:
    print("No book:", error.reason)
    if error.after is not None:
        print("The next is at", np.datetime64(error.after, "ns"))
else:
    for price, size in reversed(book.asks[:3]):
        print(f"ask {size} at {price}")
    for price, size in book.bids[:3]:
        print(f"bid {size} at {price}")
    print("Checked by:", ", ".join(book.checks) or "nothing")
