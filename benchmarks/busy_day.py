"""A generated day of one busy market, written through the real schemas and Parquet writer.

    python benchmarks/busy_day.py

It has 1,000 level updates a second for 24 hours, in 15-minute files, with checkpoints spaced as the
recorder spaces them. It has `book` and `quality` tables, and no journal. It is made once, and kept.
"""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from booktape.pipeline.outputs import rows_between_checkpoints
from booktape.runtime.progress import progress
from booktape_book.times import DAY, MILLISECOND, SECOND
from booktape_storage.files.layout import DEFAULT_SEGMENT, SegmentId, prepare_root
from booktape_storage.files.manifest import FileEntry, Manifest, publish
from booktape_storage.schemas import PRICE, SCHEMAS, SIZE, TIME
from booktape_storage.writing.parquet import write_table_file

MARKET = "binance-usdm:BUSYUSDT"
START = 1_735_689_600 * SECOND
"""2025-01-01T00:00:00Z."""
UPDATES = 1000 * DAY // SECOND
CACHE = Path(tempfile.gettempdir()) / "busy-day"

_SOURCE = "generated"
_STEP = 50 * MILLISECOND
_LEVELS_PER_SIDE = 25
_TICKS = 100_000
_PRICES = pa.array([f"{60_000 + tick / 10:.1f}" for tick in range(_TICKS)]).cast(PRICE)
_SIZES = pa.array([f"{lots / 1000:.3f}" for lots in range(20_000)]).cast(SIZE)
_SIDES = pa.array(["bid", "ask"])


class _Market:
    """The mid walks by a tick at a time, and each message clears it, so the book never crosses."""

    def __init__(self) -> None:
        self._random = np.random.default_rng(1)
        self._mid = _TICKS // 2
        self._book = np.zeros((2, _TICKS), np.int64)
        self._book[0, self._mid - 3000 : self._mid] = self._lots(3000)
        self._book[1, self._mid + 1 : self._mid + 3001] = self._lots(3000)
        self._seq = 0

    def row_groups(self, start: int) -> Iterator[pa.Table]:
        times = np.arange(start + _STEP // 2, start + DEFAULT_SEGMENT, _STEP)
        restated_at = start
        while len(times):
            whole = self._whole(restated_at, "snapshot" if restated_at == START else "checkpoint")
            count = -(-rows_between_checkpoints(len(whole)) // (2 * _LEVELS_PER_SIDE))
            yield pa.concat_tables([whole, self._deltas(times[:count])])
            restated_at, times = times[:count][-1], times[count:]

    def _whole(self, ts: int, kind: str) -> pa.Table:
        bids, asks = np.flatnonzero(self._book[0])[::-1], np.flatnonzero(self._book[1])
        sides, ticks = np.repeat([0, 1], [len(bids), len(asks)]), np.concatenate([bids, asks])
        times, seqs = np.full(len(ticks), ts), np.full(len(ticks), self._seq)
        return _rows(kind, times, None, sides, ticks, self._book[sides, ticks], seqs)

    def _deltas(self, times: np.ndarray) -> pa.Table:
        shape = len(times), 2, _LEVELS_PER_SIDE
        mids = self._mid + self._random.choice([-1, 0, 0, 1], len(times)).cumsum()
        steps = self._random.geometric(1 / np.geomspace(1, 600, _LEVELS_PER_SIDE), shape)
        steps[:, :, :2] = 0, 1
        ticks = mids[:, None, None] + steps.cumsum(axis=2) * np.array([-1, 1])[:, None]
        lots = self._lots(shape) * (self._random.random(shape) > 0.3)
        lots[:, :, 0], lots[:, :, 1] = 0, self._lots(shape[:2])
        sides = np.broadcast_to(np.arange(2)[:, None], shape).ravel()
        self._book[sides, ticks.ravel()] = lots.ravel()
        seqs = self._seq + 1 + np.arange(len(times))
        self._mid, self._seq = mids[-1], seqs[-1]
        delays = self._random.integers(2, 20, len(times)) * MILLISECOND
        times, event_times, seqs = (
            each.repeat(2 * _LEVELS_PER_SIDE) for each in (times, times - delays, seqs)
        )
        return _rows("delta", times, event_times, sides, ticks.ravel(), lots.ravel(), seqs)

    def _lots(self, shape: int | tuple[int, ...]) -> np.ndarray:
        return np.minimum(self._random.lognormal(4.5, 2, shape).astype(np.int64) + 1, len(_SIZES) - 1)


def _rows(kind, times, event_times, sides, ticks, lots, seqs) -> pa.Table:
    nulls = pa.nulls(len(times), TIME)
    stamps = pa.array(times, TIME), nulls if event_times is None else pa.array(event_times, TIME), nulls
    texts = pa.repeat(_SOURCE, len(times)), pa.repeat(kind, len(times)), _SIDES.take(sides)
    return pa.table([*stamps, *texts, _PRICES.take(ticks), _SIZES.take(lots), seqs], schema=SCHEMAS["book"])


def _quality(start: int) -> pa.Table:
    end = start + DEFAULT_SEGMENT
    row = {
        "ts_recv": end - 1,
        "source": _SOURCE,
        "channel": "book",
        "ts_start": max(start - _STEP // 2 + 1, START),
        "ts_end": end - _STEP // 2 + 1,
        "ts_resumed": start if start > START else None,
        "checks": "sequence",
        "end_reason": "continues",
        **dict.fromkeys(("partial", "clock_suspect", "event_time_suspect"), False),
    }
    return pa.Table.from_pylist([row], SCHEMAS["quality"])


def _write(root: Path, segment: SegmentId, table: str, groups) -> tuple[Path, FileEntry]:
    staged = root / f".{table}"
    return staged, write_table_file(staged, segment.table_path(table, MARKET), table, MARKET, groups)


def busy_day(root: Path = CACHE) -> Path:
    """The data folder, generated if it is not there."""
    if root.exists():
        return root
    unfinished = root.with_name(f"{root.name}.unfinished")
    shutil.rmtree(unfinished, ignore_errors=True)
    prepare_root(unfinished)
    market = _Market()
    with progress("generating a busy day", DAY) as advance:
        for start in range(START, START + DAY, DEFAULT_SEGMENT):
            segment = SegmentId(start, _SOURCE)
            tables = {"book": market.row_groups(start), "quality": [_quality(start)]}
            staged = [_write(unfinished, segment, table, groups) for table, groups in tables.items()]
            manifest = Manifest(source=_SOURCE, decoders={}, segments=[], files=[file for _, file in staged])
            publish(unfinished, staged, manifest, segment.manifest_path)
            advance(DEFAULT_SEGMENT)
    return unfinished.rename(root)


if __name__ == "__main__":
    print(busy_day())
