"""The delay from a frame's sending to its stamp and to its validated book, while a build is running."""

import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from measure import BOOKTAPE, print_table
from recording import PACE, booktape_command, record
from tape_server import Traffic, serving

# The real command, noting the time at which the pipeline is done with each frame.
PROBED = """
import array, atexit, sys, time
from booktape.cli import main
from booktape.pipeline import Pipeline

times, feed = array.array("q"), Pipeline.feed

def probed(pipeline, record):
    feed(pipeline, record)
    if record[2] == "ws" and "pyarrow" not in sys.modules:
        times.extend((record[0], time.time_ns(), "depthUpdate" in record[5]))

Pipeline.feed = probed
atexit.register(lambda: open("times", "wb").write(times))
main()
"""


def leave_work_for_a_build(folder):
    """Journals without their Parquet, which the next recorder's worker takes up at once."""
    (first := folder / "first").mkdir()
    with serving(Traffic(), first) as server:
        record(booktape_command(server, first), server, first)
    (journal,) = (first / "data/journal").glob("[!.]*")
    for number in range(3):
        shutil.copytree(journal, folder / f"data/journal/import-{number}")


def run():
    with TemporaryDirectory() as name, serving(Traffic(PACE * 15), folder := Path(name), PACE) as server:
        leave_work_for_a_build(folder)
        record(booktape_command(server, folder, [sys.executable, "-c", PROBED]), server, folder)
        built = max(path.stat().st_mtime_ns for path in folder.glob("data/manifests/*/*-import-*.json"))
        sent = np.array(server.sent_at)
        stamped, done, is_book = np.fromfile(folder / "times", np.int64).reshape(-1, 3)[-len(sent) :].T
    assert (stamped > sent).all(), "frames and times do not line up"
    during = sent < built
    delays = {"Stamp": (stamped - sent)[during], "Validated book": (done - sent)[during & (is_book == 1)]}
    rows = [
        [to, f"{len(d):,}", *(f"{q / 1e6:.2f}" for q in np.quantile(d, [0.5, 0.99]))]
        for to, d in delays.items()
    ]
    print_table(
        "Delay during a build, in ms", ["From sending to", "Frames", "Median", "99th percentile"], rows
    )
    print(f"\n`booktape --help` takes {statistics.median(map(start_up, range(9))) * 1000:.0f} ms.")


def start_up(_):
    began = time.perf_counter()
    subprocess.run([*BOOKTAPE, "--help"], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


if __name__ == "__main__":
    run()
