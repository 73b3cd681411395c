"""What importing the two large captures costs, and the size of `book` beside gzip of the same frames."""

import gzip
import statistics
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow.dataset as ds

from measure import BOOKTAPE, VENUES, capture_lines, capture_path, print_table, usage_of


def import_once(name, trades):
    with TemporaryDirectory() as root:
        usage = usage_of(*BOOKTAPE, "import", capture_path(name), "--venue", VENUES[name], "--data", root)
        assert ds.dataset(Path(root, "trades")).count_rows() == trades
        return *usage, sum(path.stat().st_size for path in Path(root, "book").rglob("*.parquet"))


def run(rounds=5):
    costs, sizes = [], []
    for name in VENUES:
        lines = capture_lines(name)
        trades = sum("@trade" in line["data"] for line in lines)
        runs = [import_once(name, trades) for _ in range(rounds)]
        cpu, megabytes, ours = map(statistics.median, zip(*runs, strict=True))
        costs.append([f"`{name}`", f"{len(lines):,}", f"{cpu:.1f}", f"{megabytes:.0f}"])
        books = [line for line in lines if "depthUpdate" in line["data"] or "lastUpdateId" in line["data"]]
        bare, dated = (
            len(gzip.compress("".join(form.format(**line) for line in books).encode(), 6))
            for form in ("{data}\n", "{t} {data}\n")
        )
        sizes.append(
            [f"`{name}`", *(f"{size / 1000:,.0f}" for size in (ours, bare, dated)), f"{ours / bare:.3f}"]
        )
    print_table("Import", ["Capture", "Lines", "CPU-seconds", "Peak MB"], costs)
    heads = ["Capture", "`book`", "gzip of the frames", "gzip with receive times", "Ratio to the frames"]
    print_table("Size in kB", heads, sizes)


if __name__ == "__main__":
    run()
