"""How soon a stream's events come, whether streams delay stamps, and what it costs to read the present."""

import os
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import booktape
from booktape_storage.journal.blocks import read_records
from measure import print_table
from recording import PACE, booktape_command, record
from tape_server import SYMBOLS, Traffic, serving

SECONDS = 20
CORES = os.sched_getaffinity(0)

# It reads each book's best prices, and notes each event's stamp and the time at which it had them.
CONSUMER = """
import array, sys, time
from pathlib import Path
import booktape

open_tape, times, ended = booktape.open, array.array("q"), 0
print(flush=True)
while not Path("data/booktape.json").exists():
    time.sleep(0.01)
for event in open_tape("data").stream("*", None, tables=["book", "quotes"]):
    if isinstance(event, booktape.Gap):
        assert event.reason == "shutdown", event
        if (ended := ended + 1) == 8:
            break
        continue
    if isinstance(event, booktape.BookUpdate):
        event.book.bids[0], event.book.asks[0]
    times.extend((event.ts_recv, time.time_ns()))
Path(sys.argv[1]).write_bytes(times)
"""


@contextmanager
def consumers(folder, count, cores):
    commands = ([sys.executable, "-c", CONSUMER, f"times-{number}"] for number in range(count))
    processes = [subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) for command in commands]
    try:
        for process in processes:
            os.sched_setaffinity(process.pid, cores)
            process.stdout.readline()
        yield
        assert [process.wait(60) for process in processes] == [0] * count
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def delays(count, their_cores=CORES):
    """A row of the table. The first five seconds, in which the streams join, are left out."""
    with TemporaryDirectory() as name, serving(Traffic(PACE * SECONDS), folder := Path(name), PACE) as server:
        with consumers(folder, count, their_cores):
            record(booktape_command(server, folder), server, folder)
        (journal,) = folder.glob("data/journal/*/*.journal")
        sent = np.array(server.sent_at)[5 * PACE :]
        stamps = np.array([ts for ts, _, kind, *_ in read_records(journal) if kind == "ws"])[-len(sent) :]
        replayed = booktape.open(folder / "data").replay("*", tables=["book", "quotes"])
        wanted = [event.ts_recv for event in replayed if not isinstance(event, booktape.Gap)]
        taken = [np.fromfile(path, np.int64).reshape(-1, 2) for path in folder.glob("times-*")]
    assert (stamps > sent).all(), "frames and stamps do not line up"
    assert all(times[:, 0].tolist() == wanted for times in taken), "a stream differs from the replay"
    to_event = [(times[:, 1] - times[:, 0])[times[:, 0] >= stamps[0]] for times in taken]
    return [count, *quantiles(stamps - sent), *(quantiles(np.concatenate(to_event)) if count else ["", ""])]


def delays_apart(count):
    """The recorder and the exchange on one core, and the consumers on the others."""
    os.sched_setaffinity(0, {min(CORES)})
    try:
        return [f"{count}, on other cores", *delays(count, CORES - {min(CORES)})[1:]]
    finally:
        os.sched_setaffinity(0, CORES)


def quantiles(nanoseconds):
    return [f"{value / 1e6:.2f}" for value in np.quantile(nanoseconds, [0.5, 0.99])]


def reading_costs(frames):
    """A row of the table, for an open segment that has this many frames."""
    with TemporaryDirectory() as name, serving(traffic := Traffic(frames), folder := Path(name)) as server:
        row = [f"{len(traffic.frames):,}"]

        def read():
            market = f"{traffic.venue}:{SYMBOLS[0]}"
            tape = booktape.open(folder / "data")
            last = tape.book_at(market, "now").ts_recv
            reads = (
                lambda: tape.book_at(market, "now").bids[0],
                lambda: tape.read("quotes", market, last - 10**7),
            )
            row.extend(f"{statistics.median(timed(each) for _ in range(21)) * 1000:.1f}" for each in reads)

        record(booktape_command(server, folder), server, folder, read)
    return row


def timed(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def run():
    heads = [
        "Streams",
        "Sending to stamp, median",
        "99th percentile",
        "Stamp to event, median",
        "99th percentile",
    ]
    print_table(
        f"At {PACE:,} frames a second, in ms",
        heads,
        [*map(delays, (0, 1, 3, 10)), delays_apart(10)],
    )
    heads = ["Frames in the open segment", '`book_at(market, "now")`', "`read` of the latest quotes"]
    print_table(
        "Reading the present, in ms", heads, list(map(reading_costs, (10_000, 100_000, 200_000, None)))
    )


if __name__ == "__main__":
    run()
