"""The memory of replaying many busy markets at once. Each has the first file of the generated day."""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from booktape_book.times import SECOND
from booktape_storage.files.layout import prepare_root
from busy_day import START, busy_day
from measure import print_table, usage_of

_REPLAY = """
import sys, booktape
tape, start, end, last = booktape.open(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), {}
# The replay has no end of its own, so that it holds as much as a long one.
for event in tape.replay(tape.markets(), start):
    if event.ts_recv >= end:
        break
    last[event.market] = book = event.book
    assert book.bids[0][0] < book.asks[0][0] and event.bid_changes
true = tape.book_at(book.market, end - 1)
assert len(last) == len(tape.markets())
assert all((book.seq, book.bids[:20]) == (true.seq, true.bids[:20]) for book in last.values())
"""


def link_markets(day, root, count):
    prepare_root(root)
    for table in ("book", "quality"):
        first = min(day.glob(f"{table}/*/*/*/*.parquet"))
        venue, _, date, name = first.parts[-4:]
        for number in range(count):
            (folder := root / table / venue / f"symbol=M{number}" / date).mkdir(parents=True)
            os.link(first, folder / name)


def run(markets=500, seconds=60):
    day, start = busy_day(), START + 150 * SECOND  # A row group ends 50 seconds later.
    with TemporaryDirectory(dir=day.parent) as folder:
        link_markets(day, Path(folder), markets)
        used = usage_of(sys.executable, "-c", _REPLAY, folder, start, start + seconds * SECOND)
    row = [markets, seconds, f"{used.megabytes:.0f} MB", f"{used.cpu:.0f}"]
    heads = ["Markets", "Seconds replayed", "Peak memory", "CPU-seconds"]
    print_table("Markets of 1,000 level updates a second, reading the best prices and changes", heads, [row])


@click.command(help=__doc__)
@click.option("--markets", type=click.IntRange(1), default=500)
@click.option("--seconds", type=click.IntRange(1, 700), default=60)
def main(markets, seconds):
    run(markets, seconds)


if __name__ == "__main__":
    main()
