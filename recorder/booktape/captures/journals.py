"""Finds the journal segments that hold some markets' frames, in folders or on S3, and reads them."""

import re
import shutil
import tempfile
import time
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from booktape.tape.market_summary import recordings
from booktape_book.events import Reason
from booktape_book.times import MICROSECOND, SECOND, format_time, parse_stamp
from booktape_storage.errors import BooktapeError
from booktape_storage.files.layout import JOURNAL
from booktape_storage.files.manifest import Damage
from booktape_storage.files.roots import Root
from booktape_storage.journal.blocks import LABEL_BYTES, Block, last_stamp, read_blocks, read_label
from booktape_storage.journal.records import Record, RecordKind
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import QualityRow, quality_rows

_is_segment = re.compile(r"\d{8}T\d{6}\.\d{9}Z\.journal").fullmatch
_LEAD_IN = 60 * SECOND
"""Subscriptions and first diffs come before a market's first trusted instant."""
_WAIT_FOR_JOURNAL = 1.0
"""Seconds. A healthy recorder writes a frame sooner than this."""


@dataclass
class SegmentFile:
    root: Root
    path: str
    start: int
    size: int
    reaches: int = 0
    """The tables have rows up to this time that no later segment can have given."""
    others: list["SegmentFile"] = field(default_factory=list)
    """Its copies of another size. A smaller one may be packed, and hold more."""

    def recorded_size(self) -> int:
        with self.root.fs.open_input_file(self.root.full_path(self.path)) as file:
            label = read_label(file.read(LABEL_BYTES))
        return label.original.bytes if label else self.size


@dataclass(frozen=True)
class JournalPart:
    """The part of one recorder's journal that concerns some markets of one venue."""

    source: str
    markets: list[str]
    segments: list[SegmentFile]

    def between(self, start: int, end: int) -> "JournalPart":
        first = max(bisect_right(self.segments, start, key=lambda segment: segment.start) - 1, 0)
        return JournalPart(self.source, self.markets, [s for s in self.segments[first:] if s.start < end])

    def records(self, start: int) -> Iterator[Record]:
        """From the last state record before `start`.

        State records come only where a build would use them, and a loss comes as a seal with its reason.
        """
        for segment in self.segments:
            last = segment.start
            with _on_disk(segment) as path:
                for record in _records(path, segment.start, start):
                    last = record[0]
                    yield record
            if segment.reaches > last + MICROSECOND:
                raise _missing(self.source, segment.reaches, segment.root)


def find_journals(store: Store, markets: Sequence[str], start: int, end: int) -> list[JournalPart]:
    """`quality` says who recorded the markets, and when. So only the store's segments are found."""
    rows: dict[str, dict[str, list[QualityRow]]] = {}
    for market in markets:
        for date in store.dates("quality", market, start, end):
            for row in quality_rows(store, market, date):
                if row.ts_recv >= start and _begins(row) < end:
                    rows.setdefault(row.source, {}).setdefault(market, []).append(row)
    journals = []
    for source, by_market in sorted(rows.items()):
        theirs = [row for found in by_market.values() for row in found]
        segments = _list_segments(store, source)
        starts = [segment.start for segment in segments]
        for row in theirs:
            index = bisect_right(starts, row.ts_recv) - 1
            if index < 0 or starts[index] < (row.ts_resumed or 0):
                raise _missing(source, row.ts_recv, store)
            segments[index].reaches = max(segments[index].reaches, row.ts_recv)
        first, last = min(map(_begins, theirs)) - _LEAD_IN, max(row.ts_recv for row in theirs) + 1
        journals.append(
            JournalPart(source, list(by_market), segments).between(max(start, first), min(end, last))
        )
    return journals


def journaled_until(store: Store, markets: Sequence[str], end: int) -> int:
    """`end`, or how far the running recorders' journals reach, if that is less.

    An open segment has no seal and may end in half a block, so whoever read on would take it for a crash.
    """
    running = recordings(store, markets).values()
    end = min([end, *(recording.until for recording in running)])
    deadline = time.monotonic() + _WAIT_FOR_JOURNAL
    for folder, segment in {(recording.folder, recording.segment) for recording in running}:
        path = Path(folder.root.base, segment.journal_path)
        while (reached := max(last_stamp(path) + 1, segment.start)) < end and time.monotonic() < deadline:
            time.sleep(_WAIT_FOR_JOURNAL / 10)
        end = min(end, reached)
    return end


def _begins(row: QualityRow) -> int:
    return row.ts_resumed or row.ts_start


def _list_segments(store: Store, source: str) -> list[SegmentFile]:
    """Of several copies, the longest, and then a local one."""
    folder = f"{JOURNAL}/{source}"
    copies = [
        SegmentFile(root, f"{folder}/{entry.base_name}", parse_stamp(entry.base_name), entry.size)
        for root in store.roots
        for entry in root.entries(folder)
        if _is_segment(entry.base_name)
    ]
    copies.sort(key=lambda segment: (segment.start, segment.size, not segment.root.is_remote))
    longest = {segment.start: segment for segment in copies}
    for copy in reversed(copies):
        if copy.size != longest[copy.start].size:
            longest[copy.start].others.append(copy)
    return list(longest.values())


def _missing(source: str, ts: int, where: object) -> BooktapeError:
    return BooktapeError(
        f"The original frames of {format_time(ts)} are in {source}'s journal, and that part of it is not in "
        f"{where}. Add the folder or archive that has it with another --data, or choose another range. "
        "A merged or rebuilt folder has no journal."
    )


@contextmanager
def _on_disk(segment: SegmentFile) -> Iterator[Path]:
    if segment.others:
        segment = max([segment, *segment.others], key=SegmentFile.recorded_size)
    full_path = segment.root.full_path(segment.path)
    if not segment.root.is_remote:
        yield Path(full_path)
        return
    with tempfile.NamedTemporaryFile(prefix="booktape-", suffix=".journal") as copy:
        with segment.root.fs.open_input_stream(full_path) as source:
            shutil.copyfileobj(source, copy, 8 << 20)
        copy.flush()
        yield Path(copy.name)


def _records(path: Path, opened: int, start: int) -> Iterator[Record]:
    last, needs_state, sealed = opened, True, False
    for block in read_blocks(path, _state_before(path, start) if start > opened else 0):
        if isinstance(block, Damage):
            if not block.at_end:
                yield last + MICROSECOND, None, RecordKind.SEAL, "", "", Reason.JOURNAL_DAMAGE.value
                last, needs_state = last + MICROSECOND, True
        elif (needs_state or not block.is_state) and not block.is_light_state:
            records = block.records()
            if block.is_state:
                records[0], needs_state = (max(records[0][0], last), *records[0][1:]), False
            yield from records
            last, sealed = records[-1][0], records[-1][2] == RecordKind.SEAL
    if not sealed:
        yield last + MICROSECOND, None, RecordKind.SEAL, "", "", Reason.CRASH.value


def _state_before(path: Path, ts: int) -> int:
    """Its offset."""
    offset = 0
    for block in read_blocks(path):
        if isinstance(block, Block) and block.is_state:
            if block.records()[0][0] >= ts:
                break
            offset = block.offset
    return offset
