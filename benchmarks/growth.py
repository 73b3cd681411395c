"""Time and memory at ten times the markets, the duration and the depth, on generated Binance traffic."""

import json
import random
import statistics
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from measure import BOOKTAPE, interleave, print_table, usage_of

START = 1_735_689_600 * 10**9
BASE = {"markets": 20, "seconds": 200, "depth": 500}
REPLAY = """
import sys, booktape
tape = booktape.open(sys.argv[1])
books = (event.book for event in tape.replay(tape.markets()) if isinstance(event, booktape.BookUpdate))
assert sum(book.spread > 0 for book in books) == int(sys.argv[2])
"""


def generate(markets, seconds, depth):
    """Ten messages a second and market, each of ten levels anywhere in the book."""
    dice = random.Random(1)

    def levels(way, distances, least=0):
        return [[f"{(100_000 + way * (1 + d)) / 10}", f"{dice.randint(least, 9) * 0.125}"] for d in distances]

    for number in range(10 * seconds):
        for market in range(markets):
            ts, symbol = START + number * 10**8 + market * 10**4, f"S{market}"
            sides = {s: levels(way, dice.sample(range(depth), 5)) for s, way in (("b", -1), ("a", 1))}
            diff = {"e": "depthUpdate", "E": ts // 10**6, "s": symbol, "U": number, "u": number, **sides}
            yield {"t": ts, "kind": "ws", "data": json.dumps(diff)}
            if number == 0:
                book = {
                    "lastUpdateId": 0,
                    "bids": levels(-1, range(depth), 1),
                    "asks": levels(1, range(depth), 1),
                }
                url = f"http://127.0.0.1/api/v3/depth?symbol={symbol}&limit={2 * depth}"
                yield {"t": ts + 1000, "kind": "http", "url": url, "data": json.dumps(book)}


def measure(markets, seconds, depth):
    with TemporaryDirectory() as folder:
        capture, root = Path(folder, "capture.jsonl"), Path(folder, "data")
        with capture.open("w") as file:
            file.writelines(json.dumps(line) + "\n" for line in generate(markets, seconds, depth))
        importing = usage_of(
            *BOOKTAPE, "import", capture, "--venue", "binance", "--data", root, "--log-level", "error"
        )
        replaying = usage_of(sys.executable, "-c", REPLAY, root, markets * seconds * 10)
        return capture.stat().st_size / 1e6, *importing, *replaying


def run(rounds=3):
    shapes = {None: BASE, **{name: {**BASE, name: 10 * value} for name, value in BASE.items()}}
    runs = interleave({name: partial(measure, **shape) for name, shape in shapes.items()}, rounds)
    base, *others = (list(map(statistics.median, zip(*each, strict=True))) for each in runs.values())
    rows = [[", ".join(f"{value} {name}" for name, value in BASE.items()), *(f"{x:.1f}" for x in base)]]
    for name, grown in zip(BASE, others, strict=True):
        rows.append(
            [f"Ten times the {name}", *(f"{x / b:.1f} times" for x, b in zip(grown, base, strict=True))]
        )
    heads = [
        "Traffic",
        "MB of frames",
        "Import, CPU-s",
        "Import, peak MB",
        "Replay, CPU-s",
        "Replay, peak MB",
    ]
    print_table("Growth", heads, rows)


if __name__ == "__main__":
    run()
