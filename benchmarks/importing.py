"""What importing the two large captures costs, and the size of `book` beside gzip of the same frames.

It also archives each with its journal, both imported and written as a live recorder writes it.
`python benchmarks/importing.py archive` does only that.
"""

import gzip
import statistics
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow.dataset as ds

from booktape.pipeline import Pipeline
from booktape.segments.appending import SegmentListener
from booktape_book.times import SECOND
from booktape_storage.files.layout import DEFAULT_SEGMENT
from measure import BOOKTAPE, FUTURES, SPOT, VENUES, capture_lines, capture_path, print_table, usage_of
from sizing import capture


def import_once(name, trades):
    with TemporaryDirectory() as root:
        usage = usage_of(*BOOKTAPE, "import", capture_path(name), "--venue", VENUES[name], "--data", root)
        assert ds.dataset(Path(root, "trades")).count_rows() == trades
        return *usage, sum(path.stat().st_size for path in Path(root, "book").rglob("*.parquet"))


RELEASED_BYTES = {
    (FUTURES, "live"): 7_317_474,
    (FUTURES, "imported"): 6_779_292,
    (SPOT, "live"): 7_007_092,
    (SPOT, "imported"): 6_158_581,
}
"""Parquet plus journal in the first release's archive, made in the same way."""


def archived(name, how):
    with TemporaryDirectory() as folder:
        root, archive = Path(folder, "data"), Path(folder, "archive")
        if how == "imported":
            usage_of(*BOOKTAPE, "import", capture_path(name), "--venue", VENUES[name], "--data", root)
        else:
            lines = [line for line in capture_lines(name) if line["kind"] in ("ws", "http", "sent")]
            capture(root, VENUES[name], lines, DEFAULT_SEGMENT, Pipeline(), SegmentListener(), SECOND // 4)
            usage_of(*BOOKTAPE, "build", "--data", root)
        cpu = usage_of(*BOOKTAPE, "archive", root, archive, "--journal", "--jobs", 1).cpu
        usage_of(*BOOKTAPE, "verify", "--data", archive)
        sizes = [
            sum(path.stat().st_size for path in each.rglob(pattern))
            for each in (root, archive)
            for pattern in ("*.parquet", "*.journal")
        ]
    ratio = sum(sizes[2:]) / RELEASED_BYTES[name, how]
    return [f"`{name}`, {how}", *(f"{size / 1000:,.0f}" for size in sizes), f"{ratio:.2f}", f"{cpu:.1f}"]


def run_archive():
    heads = [
        "Capture",
        "Parquet",
        "Journal",
        "Archived Parquet",
        "Archived journal",
        "Ratio to the first release",
    ]
    print_table("Archived size in kB", [*heads, "CPU-seconds"], [archived(*case) for case in RELEASED_BYTES])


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
    if sys.argv[1:] != ["archive"]:
        run()
    run_archive()
