"""booktape and cryptofeed record the same frames from a TLS socket."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from decimal import Decimal
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import psutil
import pyarrow.dataset as ds

from measure import BOOKTAPE, PROJECT, finish, interleave, median_ratio, print_table
from tape_server import SYMBOLS, Traffic, serving

PACE, PACED_SECONDS = 2000, 30
PEER = PROJECT / ".venv" / "cryptofeed"


def peer_python():
    """cryptofeed needs Python 3.13 and is AGPL, so it gets an environment of its own."""
    if not (PEER / "installed").exists():
        python = os.environ.get("PYTHON313") or shutil.which("python3.13")
        if python is None or subprocess.run([python, "-m", "venv", PEER]).returncode:
            sys.exit("cryptofeed needs Python 3.13. Set PYTHON313 to that interpreter.")
        subprocess.run([PEER / "bin/pip", "install", "--quiet", "cryptofeed==3.0.1"], check=True)
        (PEER / "installed").touch()
    return PEER / "bin/python"


def true_end(traffic):
    """A market's number of quotes, and its last bids and asks."""
    snapshot, messages = (
        json.loads(traffic.snapshot),
        [json.loads(text)["data"] for text in traffic.of_one_market],
    )
    diffs = [m for m in messages if m["e"] == "depthUpdate" and m["u"] > snapshot["lastUpdateId"]]
    sides = [
        last_sizes([*snapshot[side], *(x for d in diffs for x in d[side[0]])]) for side in ("bids", "asks")
    ]
    return [sum(m["e"] == "bookTicker" for m in messages), *sides]


def last_sizes(levels):
    sizes = {Decimal(price): Decimal(size) for price, size in levels}
    return {price: size for price, size in sizes.items() if size}


def stored_end(root, symbol):
    book, quotes, quality = (
        ds.dataset(root / table / f"venue=binance-usdm/symbol={symbol}").to_table()
        for table in ("book", "quotes", "quality")
    )
    assert set(quality["end_reason"].to_pylist()) <= {"continues", "shutdown"}
    assert "sequence,cross-check" in quality["checks"].to_pylist()
    sides = (
        book.filter((ds.field("side") == side) & (ds.field("kind") != "checkpoint"))
        for side in ("bid", "ask")
    )
    texts = (
        zip(*(side[name].cast("string").to_pylist() for name in ("price", "size")), strict=True)
        for side in sides
    )
    return [len(quotes), *(last_sizes(dict(levels).items()) for levels in texts)]


def record(command, server, folder):
    """CPU-seconds until the last frame was taken, and until the process ended."""
    environment = {"SSL_CERT_FILE": str(server.certificate), "XDG_CACHE_HOME": str(folder), "no_proxy": "*"}
    process = subprocess.Popen(
        command, env={**os.environ, **environment}, stdout=subprocess.DEVNULL, cwd=folder
    )
    try:
        assert server.received.wait(300), "the frames were not taken"
        time.sleep(0.6)  # For what is still queued or not yet on disk.
        capturing = sum(psutil.Process(process.pid).cpu_times()[:2])
    finally:
        process.terminate()
    return capturing, finish(process).cpu


def booktape_command(server, folder, program=BOOKTAPE):
    urls = ["--ws-url", f"wss://{server.address}", "--rest-url", f"https://{server.address}"]
    options = [
        "--channels",
        "book,quotes",
        "--segment",
        "1d",
        "--log-level",
        "error",
        "--data",
        folder / "data",
    ]
    return [*program, "record", *(f"binance-usdm:{symbol}" for symbol in SYMBOLS), *urls, *options]


def run_booktape(traffic, rate, truth):
    with TemporaryDirectory() as name, serving(traffic, folder := Path(name), rate) as server:
        seconds = record(booktape_command(server, folder), server, folder)
        assert all(stored_end(folder / "data", symbol) == truth for symbol in SYMBOLS)
    return seconds


def run_cryptofeed(traffic, rate, truth):
    with TemporaryDirectory() as name, serving(traffic, folder := Path(name), rate) as server:
        script = Path(__file__).with_name("peer_cryptofeed.py")
        seconds = record([peer_python(), script, server.address, folder, *SYMBOLS], server, folder)
        ends = json.loads((folder / "ends.json").read_text())
        assert [[count, *(last_sizes(side.items()) for side in sides)] for count, *sides in ends] == [
            truth
        ] * 4
        assert (folder / "raw.pcap.zst").stat().st_size > 10 * len(traffic.frames)
    return seconds


def compare(traffic, rate, rounds):
    """Frames per CPU-second: ours while capturing, ours to finished Parquet, and the peer's."""
    truth = true_end(traffic)
    runs = interleave({f: partial(f, traffic, rate, truth) for f in (run_booktape, run_cryptofeed)}, rounds)
    (capturing, whole), (_, peer) = (zip(*seconds, strict=True) for seconds in runs.values())
    return ([len(traffic.frames) / cpu for cpu in series] for series in (capturing, whole, peer))


def run(rounds=5, paced=True):
    def row(work, ours, theirs, target):
        figures = (f"{statistics.median(series):,.0f}" for series in (ours, theirs))
        return [work, *figures, f"{median_ratio(ours, theirs):.2f}", target]

    capturing, whole, peer = compare(Traffic(), None, rounds)
    rows = [
        row("Burst, to finished Parquet", whole, peer, 1.5),
        row("Burst, capture alone", capturing, peer, 3),
    ]
    if paced:
        _, whole, peer = compare(Traffic(PACE * PACED_SECONDS), PACE, min(rounds, 3))
        rows.append(row(f"{PACE:,} frames a second, to finished Parquet", whole, peer, 1))
    print_table(
        "Recording, in frames per CPU-second", ["Work", "booktape", "cryptofeed", "Ratio", "Target"], rows
    )


@click.command(help=__doc__)
@click.option("--rounds", default=5)
@click.option("--paced/--no-paced", default=True)
def main(rounds, paced):
    run(rounds, paced)


if __name__ == "__main__":
    main()
