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
import pyarrow.dataset as ds

from measure import BOOKTAPE, FUTURES, PROJECT, SPOT, finish, interleave, median_ratio, print_table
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
    diffs = [m for m in messages if "U" in m and m["u"] > snapshot["lastUpdateId"]]
    sides = [
        last_sizes([*snapshot[side], *(x for d in diffs for x in d[side[0]])]) for side in ("bids", "asks")
    ]
    return [sum("B" in m for m in messages), *sides]


def last_sizes(levels):
    sizes = {Decimal(price): Decimal(size) for price, size in levels}
    return {price: size for price, size in sizes.items() if size}


def stored_end(root, venue, symbol):
    book, quotes, quality = (
        ds.dataset(root / table / f"venue={venue}/symbol={symbol}").to_table()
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


def record(command, server, folder, before_the_stop=lambda: None, **settings):
    """CPU-seconds until the process has taken every frame, and ended."""
    environment = {"SSL_CERT_FILE": str(server.certificate), "XDG_CACHE_HOME": str(folder), "no_proxy": "*"}
    process = subprocess.Popen(
        command, env={**os.environ, **environment, **settings}, stdout=subprocess.DEVNULL, cwd=folder
    )
    try:
        assert server.received.wait(300), "the frames were not taken"
        time.sleep(0.6)  # For what is still queued or not yet on disk.
        before_the_stop()
    finally:
        process.terminate()
    return finish(process).cpu


def booktape_command(server, folder, program=BOOKTAPE):
    urls = ["--ws-url", f"wss://{server.address}", "--rest-url", f"https://{server.address}"]
    options = [
        "--channels",
        "book,quotes",
        "--depth",
        "1000",
        "--segment",
        "1d",
        "--log-level",
        "error",
        "--data",
        folder / "data",
    ]
    return [*program, "record", *(f"{server.traffic.venue}:{symbol}" for symbol in SYMBOLS), *urls, *options]


def run_booktape(traffic, rate, truth, kernel=""):
    with TemporaryDirectory() as name, serving(traffic, folder := Path(name), rate) as server:
        seconds = record(booktape_command(server, folder), server, folder, BOOKTAPE_KERNEL=kernel)
        assert all(stored_end(folder / "data", traffic.venue, symbol) == truth for symbol in SYMBOLS)
    return seconds


def run_cryptofeed(traffic, rate, truth):
    with TemporaryDirectory() as name, serving(traffic, folder := Path(name), rate) as server:
        script = Path(__file__).with_name("peer_cryptofeed.py")
        seconds = record(
            [peer_python(), script, traffic.venue, server.address, folder, *SYMBOLS], server, folder
        )
        ends = json.loads((folder / "ends.json").read_text())
        assert [[count, *(last_sizes(side.items()) for side in sides)] for count, *sides in ends] == [
            truth
        ] * 4
        assert (folder / "raw.pcap.zst").stat().st_size > 10 * len(traffic.frames)
    return seconds


def compare(name, traffic, rate, rounds):
    """Rows of the table, in frames per CPU-second."""
    truth = true_end(traffic)
    contenders = {"compiled": run_booktape, "peer": run_cryptofeed}
    if rate is None:
        contenders["python"] = partial(run_booktape, kernel="python")
    runs = interleave({who: partial(f, traffic, rate, truth) for who, f in contenders.items()}, rounds)

    def speeds(who):
        return [len(traffic.frames) / seconds for seconds in runs[who]]

    def row(work, ours):
        ratios = [a / b for a, b in zip(ours, speeds("peer"), strict=True)]
        figures = (f"{statistics.median(series):,.0f}" for series in (ours, speeds("peer")))
        spread = f"{min(ratios):.1f} to {max(ratios):.1f}"
        return [f"{name}{work}", *figures, f"{median_ratio(ours, speeds('peer')):.2f}", spread]

    yield row("", speeds("compiled"))
    if rate is None:
        yield row(", with the Python book", speeds("python"))


def run(rounds=5, paced=True):
    rows = []
    for name, capture in (("Futures", FUTURES), ("Spot", SPOT)):
        rows += compare(f"{name}, burst", Traffic(capture=capture), None, rounds)
        if paced:
            traffic = Traffic(PACE * PACED_SECONDS, capture)
            rows += compare(f"{name}, {PACE:,} frames a second", traffic, PACE, min(rounds, 3))
    print_table("Recording", ["Frames per CPU-second", "booktape", "cryptofeed", "Ratio", "Rounds"], rows)


@click.command(help=__doc__)
@click.option("--rounds", default=5)
@click.option("--paced/--no-paced", default=True)
def main(rounds, paced):
    run(rounds, paced)


if __name__ == "__main__":
    main()
