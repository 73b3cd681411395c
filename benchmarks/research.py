"""What the research methods cost on the futures capture."""

import statistics
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import booktape
from measure import BOOKTAPE, FUTURES, VENUES, capture_path, print_table

MARKET = f"{VENUES[FUTURES]}:BTCUSDT"


def cpu_seconds(work):
    began = time.process_time()
    rows = len(work())
    return time.process_time() - began, rows


def run():
    with TemporaryDirectory() as name:
        command = ["import", capture_path(FUTURES), "--venue", VENUES[FUTURES], "--data", Path(name, "data")]
        subprocess.run([*BOOKTAPE, *command], check=True, capture_output=True)
        tape = booktape.open(Path(name, "data"))
        start, end = (tape.trusted(MARKET)[column][0].value for column in ("ts_start", "ts_end"))
        instants = np.random.default_rng(1).integers(start, end, 1_000_000)
        studies = {
            "`markouts` at 100 ms, 1 s and 10 s": lambda: tape.markouts(MARKET, ["100ms", "1s", "10s"]),
            "`snapshots` of the best level, at random instants": lambda: tape.snapshots(
                MARKET, at=instants, depth=1
            ),
            "The same with 10 levels": lambda: tape.snapshots(MARKET, at=instants),
            "`snapshots` of 10 levels, at every update": lambda: tape.snapshots(MARKET, every="update"),
            "`sweep` of 1, 10 and 100 BTC, every 100 ms": lambda: tape.sweep(
                MARKET, [1, 10, 100], every="100ms"
            ),
            "`order_flow` at 5 levels, by the second": lambda: tape.order_flow(MARKET, depth=5),
        }
        rows = []
        for work, study in studies.items():
            seconds, counts = zip(*(cpu_seconds(study) for _ in range(3)), strict=True)
            rows.append([work, f"{counts[0]:,}", f"{statistics.median(seconds):.2f}", f"{seconds[0]:.2f}"])
    print_table("Research", ["Work", "Rows", "CPU-seconds", "The first call"], rows)


if __name__ == "__main__":
    run()
