"""Lists the gaps in every market's book.

Usage: python list_gaps.py DATA
"""

import sys

import numpy as np

import booktape

(data,) = sys.argv[1:]

tape = booktape.open(data)
for event in tape.replay(tape.markets(), tables="book"):
    if isinstance(event, booktape.Gap):
        start = np.datetime64(event.ts_recv, "ns").astype("datetime64[ms]")
        length = "to the end" if event.ts_end is None else f"for {(event.ts_end - event.ts_recv) / 1e9:.1f} s"
        print(f"{event.market} from {start} {length}: {event.reason}")
