"""What it costs to turn the spool of a segment with thousands of deep books into published Parquet."""

import random
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import pyarrow.parquet as pq

from booktape_book.channels import Trade
from booktape_book.events import Instrument
from booktape_book.times import SECOND
from booktape_book.trust import TrustRow
from booktape_storage.files.layout import SegmentId
from booktape_storage.files.manifest import read_manifests
from booktape_storage.journal.blocks import encode_block
from booktape_storage.journal.records import RecordKind
from booktape_storage.writing.spool import SpoolWriter
from measure import print_table, usage_of

DEPTH, SEGMENT = 1000, SegmentId(1_735_000_000 * SECOND, "bench")
BUILD = f"""
import sys
from pathlib import Path
from booktape.runtime.startup import load_arrow_for_builds
load_arrow_for_builds()
from booktape.segments.building import build_segment
from booktape_storage.files.layout import SegmentId
build_segment(Path(sys.argv[1]), {SEGMENT}, spool=open(sys.argv[2], "rb"))
"""


def fill(spool, books, frames):
    """Each market has a snapshot, and then a trade for every nine diffs of eight levels. Returns the rows."""
    dice, markets, ts = random.Random(1), [f"binance:M{number}" for number in range(books)], SEGMENT.start

    def levels(sign, ranks):
        return [(f"{(50_000 + sign * rank) / 100:.2f}", f"{dice.randrange(9999) / 100}") for rank in ranks]

    ranks = range(1, DEPTH + 1)
    snapshot = levels(-1, ranks), levels(1, ranks)
    diffs = [[levels(sign, dice.sample(ranks, 4)) for sign in (-1, 1)] for _ in range(9973)]
    for market in markets:
        spool.add("instruments", market, ts, None, Instrument(market, None, type="spot", tick_size="0.01"))
        spool.add_book(market, ts, None, ts, "snapshot", 0, *snapshot)
    for number in range(frames):
        market, (bids, asks), ts = dice.choice(markets), diffs[number % len(diffs)], ts + 100_000
        if number % 10:
            spool.add_book(market, ts, None, ts, "delta", number, bids, asks)
        else:
            spool.add("trades", market, ts, None, Trade(market, ts, str(number), "buy", *asks[0]))
    trust = TrustRow(
        "book", SEGMENT.start, ts, None, "sequence", "shutdown", *[None] * 3, *[False] * 3, None, None
    )
    for market in markets:
        spool.add("quality", market, ts, None, trust)
    spool.finish({})
    trades = len(range(0, frames, 10))
    return books * (2 * DEPTH + 2) + 8 * (frames - trades) + trades


def measure(books, frames):
    with TemporaryDirectory() as name:
        root, spool = Path(name, "data"), Path(name, "spool")
        with spool.open("wb") as file:
            rows = fill(SpoolWriter(file.write), books, frames)
        # Only a seal, so the figures leave out the checking and hashing of a journal.
        (journal := root / SEGMENT.journal_path).parent.mkdir(parents=True)
        journal.write_bytes(encode_block([(SEGMENT.start, None, RecordKind.SEAL, "", "", "")]))
        began = time.monotonic()
        cpu, megabytes = usage_of(sys.executable, "-c", BUILD, root, spool)
        seconds = time.monotonic() - began
        (manifest,) = read_manifests(root)
        assert sum(pq.read_metadata(root / entry.path).num_rows for entry in manifest.files) == rows
    counts = (f"{count:,}" for count in (books, frames, len(manifest.files), rows))
    return [*counts, f"{seconds:.1f}", f"{cpu:.1f}", f"{megabytes:.0f}"]


@click.command(help=__doc__)
@click.option("--books", default=2000)
@click.option("--frames", default=200_000)
def main(books, frames):
    heads = ["Books", "Frames", "Files", "Rows", "Seconds", "CPU-seconds", "Peak MB"]
    print_table("From a spool to published Parquet", heads, [measure(books, frames)])


if __name__ == "__main__":
    main()
