"""A day's disk use, from a few seconds' recording.

Snapshots and Parquet footers outweigh so short a stream, but are paid once a segment. So what was written
before the stream settled counts per segment, and only what came after counts per second.
"""

from collections import defaultdict
from math import ceil

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from msgspec import Struct

from booktape.daemon.doctor.trial import Trial
from booktape.segments.appending import RECORD_OVERHEAD, STATE_INTERVAL, STATE_SHARE
from booktape.segments.building import build_outstanding
from booktape_book.times import DAY
from booktape_storage.errors import BooktapeError
from booktape_storage.files.layout import list_segments
from booktape_storage.files.manifest import read_manifests
from booktape_storage.journal.blocks import Block, encode_block, read_blocks
from booktape_storage.writing.parquet import write_table_file


class DailyUse(Struct):
    journal_bytes: int
    parquet_bytes: int
    files: int

    @property
    def total_bytes(self) -> int:
        return self.journal_bytes + self.parquet_bytes


def estimate(trial: Trial, segment_length: int) -> DailyUse:
    segments, scale = ceil(DAY / segment_length), DAY / max(trial.ended - trial.steady_from, 1)
    weight, frames = (size * scale for size in _steady_frames(trial))
    states = segments * _state_bytes(trial, segment_length, weight / segments)
    sizes = _file_sizes(trial)
    return DailyUse(
        journal_bytes=round(frames + states),
        parquet_bytes=round(sum(segments * fixed + scale * steady for fixed, steady in sizes)),
        files=segments * (len(sizes) + 2),  # With the journal and the manifest.
    )


def _state_bytes(trial: Trial, segment_length: int, weight: float) -> float:
    """Of one segment whose frames have this weight. It opens with a state, and they earn it more."""
    full, light = trial.states
    most = max(ceil(segment_length / STATE_INTERVAL) - 1, 0)
    later_full = min(most, weight // (STATE_SHARE * full.plain))
    later_light = min(most - later_full, weight / (STATE_SHARE * light.plain))
    return (1 + later_full) * full.compressed + later_light * light.compressed


def _steady_frames(trial: Trial) -> tuple[int, int]:
    """Their weight, as the appender counts it, and their bytes in the journal."""
    weight = total = 0
    for segment in list_segments(trial.root):
        for block in read_blocks(trial.root / segment.journal_path):
            if isinstance(block, Block) and not (block.is_state or block.is_light_state):
                steady = [
                    record for record in block.records() if trial.steady_from <= record[0] < trial.ended
                ]
                total += len(encode_block(steady)) if steady else 0
                weight += sum(len(record[5]) + RECORD_OVERHEAD for record in steady)
    return weight, total


def _file_sizes(trial: Trial) -> list[tuple[int, int]]:
    """For each file of a segment: its size when the stream had settled, and what the rest added."""
    _, failures = build_outstanding(trial.root, wait_for=trial.status.recorder, show_progress=False)
    if failures:
        raise BooktapeError(" ".join(failures))
    parts = defaultdict(list)
    for manifest in read_manifests(trial.root):
        for entry in manifest.files:
            if entry.table != "instruments":
                parts[entry.table, entry.market].append(pq.ParquetFile(trial.root / entry.path).read())

    def size(table: str, rows: pa.Table) -> int:
        return write_table_file(trial.root / "sample.parquet", "", table, "", [rows]).bytes

    sizes = []
    for (table, _), tables in parts.items():
        rows = pa.concat_tables(tables)
        early = pc.sum(pc.less(rows["ts_recv"].cast(pa.int64()), trial.steady_from)).as_py()
        # Our own shutdown wrote the `quality` rows, as the end of each segment will.
        fixed = size(table, rows if table == "quality" else rows.slice(0, max(early, 1)))
        sizes.append((fixed, max(size(table, rows) - fixed, 0)))
    return sizes
