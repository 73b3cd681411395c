"""What the benchmarks share: the real captures, interleaved runs, and tables."""

import compileall
import gzip
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

PROJECT = Path(__file__).parents[1]
BOOKTAPE = [sys.executable, "-m", "booktape"]
FUTURES, SPOT = "binance_usdm/btcusdt_20240808", "binance_spot/btcusdt_20240808"
VENUES = {FUTURES: "binance-usdm", SPOT: "binance"}

# pip has compiled the peers. With PYTHONDONTWRITEBYTECODE, we would be compiled anew at every start.
for package in ("book", "storage", "recorder"):
    compileall.compile_dir(PROJECT / package, quiet=1)


def capture_path(name):
    path = Path(os.environ.get("BOOKTAPE_TEST_DATA", PROJECT.parent / "shared"), f"captures/{name}.jsonl.gz")
    if not path.exists():
        sys.exit(
            f"Recorded traffic is not in the repository. Set BOOKTAPE_TEST_DATA to a folder with {name}."
        )
    return path


def capture_lines(name):
    with gzip.open(capture_path(name), "rt") as file:
        return [json.loads(line) for line in file]


class Usage(NamedTuple):
    cpu: float
    """Seconds, with those of the processes that it waited for."""
    megabytes: float


def finish(process):
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0, f"{process.args} exited with {process.returncode}"
    return Usage(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000)


def usage_of(*command):
    # Linux starts a child's peak memory at its parent's, so a small process stands in between.
    launcher = (
        "import os, subprocess, sys; child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL);"
        "_, status, used = os.wait4(child.pid, 0);"
        "print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1000); sys.exit(status != 0)"
    )
    words = [sys.executable, "-S", "-c", launcher, *map(str, command)]
    return Usage(*map(float, subprocess.run(words, check=True, stdout=subprocess.PIPE).stdout.split()))


def interleave(contenders, rounds):
    """Each one's results. The machine's speed drifts, so they take turns."""
    results = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            results[name].append(contender())
    return results


def median_ratio(ours, theirs):
    return statistics.median(a / b for a, b in zip(ours, theirs, strict=True))


def print_table(title, heads, rows):
    """As Markdown, for the docs."""
    lines = [heads, ["---"] * len(heads), *rows]
    print(f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n", flush=True)
