"""Measures `book_at`, and the time and memory of a whole replay, on a generated busy day."""

import random
import statistics
import sys
import time
from functools import partial
from pathlib import Path

import click

import booktape
from booktape_book.times import DAY, SECOND
from busy_day import MARKET, START, UPDATES, busy_day
from measure import interleave, print_table, usage_of

MAX_MILLISECONDS = 20
MAX_MEGABYTES = 500

_REPLAY = """
import sys, booktape
market, end, count = sys.argv[2], int(sys.argv[3]), 0
tape = booktape.open(sys.argv[1])
for event in tape.replay(market, end=end):
    if isinstance(event, booktape.BookUpdate):
        book, count = event.book, count + 1
        assert book.bids[0][0] < book.asks[0][0]
last = tape.book_at(market, book.at)
assert (book.bids, book.asks, count - 1) == (last.bids, last.asks, last.seq)
"""


def time_book_at(root: Path, count: int, fresh: bool) -> list[float]:
    """CPU milliseconds to get the book at a random instant and read its best ten levels."""
    choose, tape, times = random.Random(1), booktape.open(root), []
    tape.book_at(MARKET, START)
    for _ in range(count):
        ts = START + choose.randrange(DAY - SECOND)
        began = time.process_time()
        book = (booktape.open(root) if fresh else tape).book_at(MARKET, ts)
        bids, asks = book.bids[:10], book.asks[:10]
        times.append((time.process_time() - began) * 1000)
        assert len(bids) == len(asks) == 10 and bids[0][0] < asks[0][0] and book.age < SECOND
    return times


def time_level(root: Path, rank: int) -> float:
    """CPU microseconds a book, to replay five minutes and read each book's bid of this rank."""
    began, count = time.process_time(), 0
    for event in booktape.open(root).replay(MARKET, end=START + 300 * SECOND):
        count += event.book.bids[rank - 1][1] > 0
    return (time.process_time() - began) / count * 1e6


def run(instants=200, hours=24):
    root, rows = busy_day(), []
    for work, fresh in (("`book_at`", False), ("`booktape.open` and its first `book_at`", True)):
        times = time_book_at(root, instants // (4 if fresh else 1), fresh)
        p95 = statistics.quantiles(times, n=20)[-1]
        figures = f"{statistics.median(times):.0f} ms median, {p95:.0f} ms at the 95th percentile"
        rows.append([work, figures, "" if fresh else f"{MAX_MILLISECONDS} ms"])
    costs = interleave({rank: partial(time_level, root, rank) for rank in (1, 50, 51, 200, 1000)}, 3)
    for rank, each in costs.items():
        rows.append([f"`replay`, reading level {rank:,}", f"{statistics.median(each):.0f} µs a book", ""])
    used = usage_of(sys.executable, "-c", _REPLAY, root, MARKET, START + hours * DAY // 24)
    rate = UPDATES * hours / 24 / used.cpu / 1e6
    figures = f"{used.megabytes:.0f} MB, {used.cpu:.0f} CPU-seconds, {rate:.1f}M level updates a second"
    rows.append([f"`replay` of {hours} h, reading the best prices", figures, f"{MAX_MEGABYTES} MB"])
    print_table("A day of 1,000 level updates a second", ["Work", "Measured", "Target"], rows)


@click.command(help=__doc__)
@click.option("--instants", type=click.IntRange(8), default=200)
@click.option("--hours", type=click.IntRange(1, 24), default=24, help="How much of the day to replay.")
def main(instants, hours):
    run(instants, hours)


if __name__ == "__main__":
    main()
