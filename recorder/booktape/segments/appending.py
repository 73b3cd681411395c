"""Puts records in order, journals them, validates them, and cuts the journal into segments.

A live recorder stamps first and validates afterwards, so that no stamp waits for another record's validation.
Saving the state and opening a segment take time for every market, so they wait in the same queue, as steps.
"""

from collections import deque
from collections.abc import Callable, Iterator
from copy import deepcopy

import structlog

from booktape.pipeline import Pipeline
from booktape.pipeline.state import MarketHistory
from booktape_book.events import Reason
from booktape_book.times import DAY, MICROSECOND, SECOND
from booktape_storage.files.layout import DEFAULT_SEGMENT
from booktape_storage.journal.records import Record, RecordKind, StateRecord
from booktape_storage.journal.writer import JournalWriter

log = structlog.get_logger()

BLOCK_BYTES = 1 << 20
STATE_INTERVAL = 30 * SECOND
STATE_SHARE = 10
"""Frames must outweigh the last state record this many times before another is worth writing."""
MAX_WAITING = 64 << 20
"""Bytes of records that may wait for validation. Beyond that, stamping waits instead."""
RECORD_OVERHEAD = 200
"""Bytes that a record weighs on top of its data."""
_SMALL_FRAME, _LULL = 4096, 250 * MICROSECOND
_DONE = object()


class SegmentListener:
    """Hears which segment the pipeline's rows belong to. This one ignores it."""

    def opened(self, start: int) -> None:
        """The rows from now on are of the segment that starts at this time."""

    def ended(self, complete: bool) -> None:
        """The segment has all its rows. Unless `complete`, its journal would give others."""


class SegmentAppender:
    """It reads no clock: the live recorder passes the time of day, and an import the times in its files.

    `on_behind` tells the owner that work is pending, for it to call `work`. Without it, all is done at once.
    """

    def __init__(
        self,
        writer: JournalWriter,
        pipeline: Pipeline,
        segment_length: int = DEFAULT_SEGMENT,
        floor: int = 0,
        listener: SegmentListener | None = None,
        on_behind: Callable[[], object] | None = None,
    ) -> None:
        self._writer = writer
        self._pipeline = pipeline
        self._segment_length = segment_length
        self._listener = listener or SegmentListener()
        self._on_behind = on_behind
        self.floor = floor
        """The earliest stamp that the next record may have."""
        self.records = 0
        self.lost_records = 0
        self.dropping = False
        self._before_drop: dict[str, MarketHistory] = {}
        self._segment_end = 0
        self._block: list[Record] = []
        self._block_bytes = 0
        self._state_due = 0
        self._bytes_until_state = self._bytes_until_light_state = 0
        self._pending: deque[Record | Iterator[None]] = deque()
        """Records to validate and steps to take, in the journal's order."""
        self._waiting_bytes = self._validated = self._last_validated = 0
        self._saving = False
        """A state record is being made, which must be journaled before the records that have come since."""

    @property
    def behind(self) -> bool:
        """The pipeline has not yet seen the latest records."""
        return bool(self._pending)

    @property
    def has_one_small_frame(self) -> bool:
        """Nothing else waits, and it came after a lull. So validating it at once holds up no other stamp."""
        first = self._pending[0]
        return (
            isinstance(first, tuple)
            and first[2] == RecordKind.FRAME
            and self._waiting_bytes < _SMALL_FRAME
            and first[0] > self._last_validated + _LULL
        )

    def has_validated(self, records: int) -> bool:
        """The pipeline has seen that many records, and no state is being saved."""
        return self._validated >= records and not self._saving

    def validated_until(self, now: int) -> int:
        """The pipeline has seen every record stamped before this time, and no other."""
        if self._pending:
            return first[0] if isinstance(first := self._pending[0], tuple) else self._last_validated + 1
        # The seal will be stamped with the segment's last instant.
        now = min(now, self._segment_end - 1) if self._segment_end else now
        self.floor = max(self.floor, now)  # So that it stays true, even if the clock steps back.
        return max(self._last_validated + 1, now)

    def add(self, ts: int, reading: int, kind: str, venue: str, origin: str, data: str) -> None:
        """Stamp a record `ts`, or as soon after as order allows. `reading` is what the clock showed."""
        if ts < self.floor:
            ts = self.floor
        while ts >= self._segment_end and not self.dropping:
            self._rotate(ts)
            ts = max(ts, self.floor)
        self.floor = ts + MICROSECOND
        record = (ts, None if ts == reading else reading, kind, venue, origin, data)
        self.records += 1
        self._block.append(record)
        size = len(data) + RECORD_OVERHEAD
        self._block_bytes += size
        self._waiting_bytes += size
        self._queue(record)
        if self._waiting_bytes > MAX_WAITING:
            self.work(enough=lambda: self._waiting_bytes <= MAX_WAITING)
        if self._block_bytes >= BLOCK_BYTES:
            self.flush()

    def work(self, enough: Callable[[], bool] = lambda: False) -> None:
        """Do what is pending until nothing is, or until `enough`."""
        pending = self._pending
        while pending:
            if isinstance(first := pending[0], tuple):
                pending.popleft()
                self._waiting_bytes -= len(first[5]) + RECORD_OVERHEAD
                self._validated, self._last_validated = self._validated + 1, first[0]
                self._pipeline.feed(first)
            elif next(first, _DONE) is _DONE:
                pending.popleft()
            if pending and enough():
                return

    def tick(self, now: int) -> None:
        """Hand over what has gathered, and close the segment on time even if nothing arrives."""
        now = max(now, self.floor)
        self.flush()
        if self.dropping:
            if not self._writer.congested:
                self._resume(now)
        elif self._segment_end and now >= self._segment_end:
            self._rotate(now)

    def flush(self) -> None:
        if self._saving:
            return
        self._write_block()
        if self.dropping or not self._segment_end:
            return
        if self._writer.congested:
            self._overflow()
        elif not self._may_save():
            return
        elif self._bytes_until_state <= 0:
            self._begin(self._save_midway(self.floor - MICROSECOND, with_books=True))
        elif self._bytes_until_light_state <= 0:
            # It spares a restart from playing all that came since the books were last saved.
            self._begin(self._save_midway(self.floor - MICROSECOND, with_books=False))

    def close(self, reason: Reason) -> None:
        if self._segment_end and self.floor - MICROSECOND == self._segment_end - 1 and not self.dropping:
            self._rotate(self.floor)  # The seal needs a stamp of its own, and this segment has none left.
        self.work()
        self._write_block()
        if self._segment_end and not self.dropping:
            seal = self._seal(reason)
            self._pipeline.feed(seal)
            self._last_validated = seal[0]
            self._writer.seal(seal)
            self._listener.ended(complete=True)

    def _queue(self, job: Record | Iterator[None]) -> None:
        self._pending.append(job)
        if self._on_behind is None:
            self.work()
        elif len(self._pending) == 1:
            self._on_behind()

    def _may_save(self) -> bool:
        """Not behind a backlog, which would delay durability, nor so late that a rotation had to wait."""
        is_due = self._state_due <= self.floor < self._segment_end - STATE_INTERVAL // 3
        return is_due and self._waiting_bytes <= BLOCK_BYTES

    def _write_block(self) -> None:
        block, size = self._block, self._block_bytes
        self._block, self._block_bytes = [], 0
        if self.dropping:
            self.lost_records += len(block)
            return
        self._bytes_until_state -= size
        self._bytes_until_light_state -= size
        # What gathered while the state was saved can fill several blocks.
        count = len(block) // max(size // BLOCK_BYTES, 1) + 1
        for first in range(0, len(block), count):
            part = block[first : first + count]
            self._writer.append(part, size * len(part) // len(block))

    def _overflow(self) -> None:
        log.error("the disk is not keeping up; frames are lost until it does")
        self.work()
        self._writer.seal(self._seal(Reason.RECORDER_OVERFLOW))
        self._listener.ended(complete=False)
        self.dropping, self._before_drop = True, deepcopy(self._pipeline.histories())

    def _rotate(self, ts: int) -> None:
        if self._saving:
            self.work(enough=lambda: not self._saving)
        if not self._segment_end:
            self._open_segment(ts, None)
            return
        self._write_block()
        if self._writer.congested:
            self._overflow()
            return
        seal: Record = (self._segment_end - 1, None, RecordKind.SEAL, "", "", Reason.CONTINUES.value)
        start = max(self._bounds(ts)[0], self.floor)
        self._open_segment(start, seal)
        self.floor = start + MICROSECOND

    def _resume(self, now: int) -> None:
        """The books were validated all along, so the new segment opens with them and needs no resnapshot."""
        log.warning("recording again", lost_frames=self.lost_records)
        self.work()
        self._pipeline.rewind(self._before_drop)
        self.dropping = False
        self._open_segment(now, None)
        self.floor = now + MICROSECOND

    def _open_segment(self, start: int, seal: Record | None) -> None:
        self._segment_end = self._bounds(start)[1]
        self._begin(self._change_segment(start, seal))

    def _bounds(self, ts: int) -> tuple[int, int]:
        """Segments are counted from UTC midnight, and never cross it."""
        start = ts - ts % DAY % self._segment_length
        return start, min(start + self._segment_length, ts - ts % DAY + DAY)

    def _seal(self, reason: Reason) -> Record:
        ts = min(self.floor, self._segment_end - 1)
        self.floor += MICROSECOND
        return ts, None, RecordKind.SEAL, "", "", reason.value

    def _begin(self, steps: Iterator[None]) -> None:
        self._saving = True
        self._queue(steps)

    def _change_segment(self, start: int, seal: Record | None) -> Iterator[None]:
        if seal is not None:
            for market in self._pipeline.markets_at(seal[0]):
                market.carry_on()
                yield
            self._listener.ended(complete=True)
        self._pipeline.forget_retired()
        yield from self._save(state := StateRecord(start, has_books=True))
        self._writer.open_segment(state, seal)
        self._saved()
        self._listener.opened(start)
        for market in self._pipeline.markets_to_open(start):
            market.open_segment()
            yield

    def _save_midway(self, ts: int, with_books: bool) -> Iterator[None]:
        yield from self._save(state := StateRecord(ts, with_books))
        self._writer.append_state(state)
        self._saved()

    def _save(self, state: StateRecord) -> Iterator[None]:
        for line in self._pipeline.state_lines(state.has_books):
            state.add(line)
            yield
        self._state_due = state.ts + STATE_INTERVAL
        if state.has_books:
            self._bytes_until_state = STATE_SHARE * state.size
        else:
            self._bytes_until_light_state = STATE_SHARE * state.size

    def _saved(self) -> None:
        self._saving = False
        self._write_block()
