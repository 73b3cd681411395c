"""Prints the tables of docs/reference/sizing.md: CPU, disk and files for 10, 500 and 10,000 markets.

    python benchmarks/sizing.py

A real capture lasts minutes at most, so its fixed costs would weigh too much. Each is therefore run at two
lengths and in few and many segments, which separates the cost per second, per segment and per recording.
"""

import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from booktape.pipeline import Pipeline
from booktape.runtime import logs
from booktape.runtime.units import format_size
from booktape.runtime.workers import Workers
from booktape.segments.appending import SegmentAppender, SegmentListener
from booktape.segments.building import build_outstanding, collector_paused
from booktape.segments.verifying.day import verify
from booktape_book.events import Reason
from booktape_book.times import DAY, END_OF_TIME, SECOND
from booktape_storage.archiving.compaction import FILE_BYTES
from booktape_storage.archiving.days import archive
from booktape_storage.archiving.job import ArchiveJob
from booktape_storage.files.layout import DEFAULT_SEGMENT, SegmentId, list_segments, prepare_root
from booktape_storage.files.roots import Root
from booktape_storage.journal.writer import SegmentFiles
from booktape_storage.reading.store import Store
from booktape_storage.writing.spool import SpoolWriter, spool_file
from measure import FUTURES, capture_lines, print_table

PROFILES = {"quiet": ("binance", "binance_spot/alts_20211012"), "busy": ("binance-usdm", FUTURES)}
FLEETS = {10: 10, 500: 10, 10_000: 50}
"""Markets in all, and how many of them are busy."""
CPU = ("capture", "build", "archive", "verify")
DISK = ("journal", "parquet", "manifests")
ROUNDS = 3


def cpu_of(work):
    began = time.process_time()
    work()
    return time.process_time() - began


class SpoolFiles(SegmentListener):
    """As the recorder's spools, but with no thread."""

    def __init__(self, root, pipeline):
        self._root, self._pipeline, self.files = root, pipeline, {}

    def opened(self, start):
        self._file = self.files[SegmentId(start, "sizing")] = spool_file(self._root)
        self._rows = SpoolWriter(self._file.write)
        self._pipeline.write_to(self._rows)

    def ended(self, complete):
        self._pipeline.write_to(None)
        self._rows.finish(self._pipeline.decoder_versions())
        self._file.flush()


def capture(root, venue, lines, segment_length, pipeline, spools, flush_every=SECOND):
    """As the recorder does: validate each frame, spool its rows, and flush now and then."""
    with closing(SegmentFiles(root / "journal" / "sizing")) as files, collector_paused():
        taker, due = SegmentAppender(files, pipeline, segment_length, listener=spools), 0
        for line in lines:
            ts = int(line["t"])
            taker.add(ts, ts, line["kind"], venue, line.get("url", "sizing"), line.get("data", ""))
            if ts >= due:
                taker.flush()
                due = ts + flush_every
        taker.close(Reason.SHUTDOWN)


def run(venue, lines, segment_length):
    with TemporaryDirectory() as folder, Workers(1, bar=False) as workers:
        root, cold = Path(folder, "data"), Path(folder, "archive")
        prepare_root(root)
        spools = SpoolFiles(root, pipeline := Pipeline())
        costs = {
            "capture": cpu_of(lambda: capture(root, venue, lines, segment_length, pipeline, spools)),
            "build": cpu_of(lambda: build_outstanding(root, runner=workers, spools=spools.files)),
            "archive": cpu_of(lambda: archive(ArchiveJob(Root(root), Root(cold), workers), time.time_ns())),
            "verify": cpu_of(lambda: verify(Root(root), workers, 0, END_OF_TIME, derive=True)),
        }
        for name, pattern in zip(DISK, ("*.journal", "*.parquet", "*.json"), strict=True):
            costs[name] = sum(path.stat().st_size for path in root.rglob(pattern))
        files = list(root.rglob("*.parquet"))
        tables = {file.parent for file in files if not file.is_relative_to(root / "instruments")}
        counts = {"files": len(files), "tables": len(tables), "segments": len(list_segments(root))}
        return {**costs, **counts, "markets": len(Store(root).markets("book"))}


def per_market_day(venue, name, busy=None):
    """A quiet capture's frames take too little CPU to measure, so each counts as one of `busy` does."""
    lines = [line for line in capture_lines(name) if line["kind"] in ("ws", "http", "sent")]
    sizes, costs = [], []
    for part, segments in ((lines, 3), (lines, 12), (lines[: len(lines) // 3], 3)):
        length = int(part[-1]["t"]) - int(part[0]["t"])
        results = [run(venue, part, length // segments) for _ in range(ROUNDS)]
        costs.append({key: min(result[key] for result in results) for key in results[0]})
        sizes.append([length / DAY, costs[-1]["segments"], 1])
    day, segments_a_day, whole = {}, DAY // DEFAULT_SEGMENT, costs[0]
    day["frames"] = frames = len(lines) / (sizes[0][0] * DAY / SECOND)
    for key in (*CPU, *DISK):
        per_day, per_segment, _ = np.linalg.solve(sizes, [cost[key] for cost in costs]).clip(0)
        if busy and key in CPU:
            per_day = busy[key] / busy["frames"] * frames
        day[key] = per_day + per_segment * segments_a_day
    # A manifest grows with its files, and a capture is too short for each table to have one in each segment.
    day["files"] = whole["tables"] * segments_a_day
    day["manifests"] = whole["manifests"] / whole["files"] * day["files"]
    day["archived files"] = whole["tables"] + day["parquet"] // FILE_BYTES
    return {key: value / whole["markets"] for key, value in day.items()}


def rows_of(columns):
    lines = {
        "Frames a second": ("frames", lambda value: f"{value:,.0f}" if value >= 10 else f"{value:.1f}"),
        "Capture, cores": ("capture", lambda value: f"{value * SECOND / DAY:.2g}"),
        "Build, cores": ("build", lambda value: f"{value * SECOND / DAY:.2g}"),
        "Archive, CPU-minutes a day": ("archive", lambda value: f"{value / 60:,.1f}"),
        "Verify, CPU-minutes a day": ("verify", lambda value: f"{value / 60:,.1f}"),
        "Journal a day": ("journal", format_size),
        "Parquet a day": ("parquet", format_size),
        "Manifests a day": ("manifests", format_size),
        "Parquet files a day": ("files", "{:,.0f}".format),
        "Parquet files a day, archived": ("archived files", "{:,.0f}".format),
    }
    return [[label, *(show(column[key]) for column in columns)] for label, (key, show) in lines.items()]


def main():
    logs.configure("error")
    busy = per_market_day(*PROFILES["busy"])
    quiet = per_market_day(*PROFILES["quiet"], busy)
    print_table("One market", ["", *PROFILES], rows_of([quiet, busy]))
    fleets = [{key: n * busy[key] + (total - n) * quiet[key] for key in quiet} for total, n in FLEETS.items()]
    print_table(
        "Many markets", ["", *(f"{total:,} ({n} busy)" for total, n in FLEETS.items())], rows_of(fleets)
    )


if __name__ == "__main__":
    main()
