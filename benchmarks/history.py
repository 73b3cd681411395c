"""What a year of history costs: `book_at` early in it, and the nightly `archive` on top of it.

    python benchmarks/history.py [DAYS]

One quiet market is recorded without a break, in 96 segments a day, so any later file could revoke the first
day. Its rows go through the real schemas, but with plainer Parquet and an empty journal, which are quicker to
generate. The year takes about 600 MB of TMPDIR while this runs.
"""

import shutil
import statistics
import subprocess
import sys
from decimal import Decimal
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from booktape.runtime.progress import progress
from booktape_book.times import DAY, SECOND
from booktape_storage.files.layout import DEFAULT_SEGMENT, SegmentId, prepare_root
from booktape_storage.files.manifest import FileEntry, Manifest, SegmentEntry
from booktape_storage.schemas import SCHEMAS
from measure import BOOKTAPE, print_table, usage_of

MARKET, SOURCE = "binance:QUIETUSDT", "generated"
START = 1_704_067_200 * SECOND
"""2024-01-01T00:00:00Z."""

FIRST_BOOK = f"""
import sys, time
from booktape import open
import booktape.tape.api, pyarrow
pyarrow.array([0]).to_numpy()  # Imports are not timed, and Arrow leaves some until now.
began = time.process_time()
book = open(sys.argv[1:]).book_at("{MARKET}", {START + 3600 * SECOND})
print(time.process_time() - began)
assert book.bids == [(100, 1)]
"""


class Template:
    """One segment's file. Its times are stored plainly, so another segment's is a substitution of bytes."""

    def __init__(self, table, rows):
        self.table, self.rows, sink = table, len(rows), pa.BufferOutputStream()
        pq.write_table(pa.Table.from_pylist(rows, SCHEMAS[table]), sink, compression="none")
        self._content, self._ts = sink.getvalue().to_pybytes(), rows[0]["ts_recv"]

    def write(self, root, segment):
        content, shift = self._content, segment.start - START
        for ts in (START + DEFAULT_SEGMENT, START + DEFAULT_SEGMENT - 1, START):
            content = content.replace(np.int64(ts).tobytes(), np.int64(ts + shift).tobytes())
        path, ts = segment.table_path(self.table, MARKET), self._ts + shift
        put(root / path, content)
        return FileEntry(
            path, self.table, MARKET, self.rows, len(content), sha256(content).hexdigest(), ts, ts
        )


def put(path, content):
    try:
        path.write_bytes(content)
    except FileNotFoundError:
        path.parent.mkdir(parents=True)
        path.write_bytes(content)


def generate(root, days):
    level = {"ts_recv": START, "source": SOURCE, "kind": "checkpoint", "size": Decimal(1)}
    levels = [
        {**level, "side": side, "price": Decimal(price)} for side, price in (("bid", 100), ("ask", 101))
    ]
    interval = {
        "ts_recv": START + DEFAULT_SEGMENT - 1,
        "source": SOURCE,
        "channel": "book",
        "ts_start": START,
        "ts_end": START + DEFAULT_SEGMENT,
        "ts_resumed": START,
        "checks": "sequence",
        "end_reason": "continues",
        **dict.fromkeys(("partial", "clock_suspect", "event_time_suspect"), False),
    }
    templates = Template("book", levels), Template("quality", [interval])
    prepare_root(root)
    with progress("generating history", len(days)) as advance:
        for day in days:
            for start in range(START + day * DAY, START + (day + 1) * DAY, DEFAULT_SEGMENT):
                segment = SegmentId(start, SOURCE)
                put(root / segment.journal_path, b"")
                journal = SegmentEntry(segment.journal_path, 0, sha256().hexdigest())
                files = [template.write(root, segment) for template in templates]
                manifest = Manifest(source=SOURCE, decoders={}, segments=[journal], files=files)
                put(root / segment.manifest_path, manifest.encode())
            advance(1)


def first_book(*roots, rounds=5):
    command = [sys.executable, "-c", FIRST_BOOK, *roots]
    seconds = statistics.median(float(subprocess.check_output(command)) for _ in range(rounds))
    return f"{1000 * seconds:,.0f} ms"


def cost(*arguments):
    return f"{usage_of(*BOOKTAPE, *arguments, '--jobs', 1).cpu:.1f} s"


def measure(days):
    with TemporaryDirectory() as folder:
        root, archive = Path(folder, "data"), Path(folder, "archive")
        generate(root, range(days))
        yield "First `book_at`, without the index", first_book(root, rounds=1)
        yield "`build`, which makes the index", cost("build", "--data", root)
        yield "First `book_at`", first_book(root)
        yield "`archive --dry-run` of all", cost("archive", root, archive, "--dry-run")
        yield "`archive` of all", cost("archive", root, archive)
        yield "First `book_at`, in the archive and the folder", first_book(archive, root)
        generate(root, [days])
        yield "First `book_at`, with one more day that is not indexed", first_book(root)
        yield "`archive` of one more day", cost("archive", root, archive)
        shutil.rmtree(root / "journal")  # As --journal would, which takes minutes to sync a year's files.
        cost("archive", root, archive, "--prune")
        generate(root, [days + 1])
        yield "`archive --prune` of one more day, the rest pruned", cost("archive", root, archive, "--prune")


def main(days=365):
    columns = {count: dict(measure(count)) for count in (1, days // 10, days) if count}
    rows = [[label, *(column[label] for column in columns.values())] for label in columns[days]]
    print_table("CPU time, by days of history", ["", *columns], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
