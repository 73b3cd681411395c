"""Puts records in order, journals them, validates them, and cuts the journal into segments."""

from copy import deepcopy

import structlog

from booktape.pipeline import Pipeline
from booktape.pipeline.state import MarketHistory
from booktape_book.events import Reason
from booktape_book.times import DAY, MICROSECOND, SECOND
from booktape_storage.files.layout import DEFAULT_SEGMENT
from booktape_storage.journal.records import Record, RecordKind
from booktape_storage.journal.writer import JournalWriter

log = structlog.get_logger()

BLOCK_BYTES = 1 << 20
STATE_INTERVAL = 30 * SECOND
STATE_SHARE = 10
"""Frames must outweigh the last state record this many times before another is worth writing."""
_RECORD_OVERHEAD = 200


class SegmentAppender:
    """It reads no clock: the live recorder passes the time of day, and an import the times in its files."""

    def __init__(
        self, writer: JournalWriter, pipeline: Pipeline, segment_length: int = DEFAULT_SEGMENT, floor: int = 0
    ) -> None:
        self._writer = writer
        self._pipeline = pipeline
        self._segment_length = segment_length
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
        self._bytes_until_state = 0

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
        self._block_bytes += len(data) + _RECORD_OVERHEAD
        self._pipeline.feed(record)
        if self._block_bytes >= BLOCK_BYTES:
            self.flush()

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
        self._write_block()
        if self.dropping or not self._segment_end:
            return
        if self._writer.congested:
            log.error("the disk is not keeping up; frames are lost until it does")
            self._writer.seal(self._seal(Reason.RECORDER_OVERFLOW))
            self.dropping, self._before_drop = True, deepcopy(self._pipeline.histories())
        elif self.floor >= self._state_due and self._bytes_until_state <= 0:
            state = self._state(self.floor - MICROSECOND)
            self._writer.append([state], len(state[5]))

    def close(self, reason: Reason) -> None:
        self._write_block()
        if self._segment_end and not self.dropping:
            seal = self._seal(reason)
            self._pipeline.feed(seal)
            self._writer.seal(seal)

    def _write_block(self) -> None:
        if self.dropping:
            self.lost_records += len(self._block)
        elif self._block:
            self._writer.append(self._block, self._block_bytes)
            self._bytes_until_state -= self._block_bytes
        self._block, self._block_bytes = [], 0

    def _rotate(self, ts: int) -> None:
        if not self._segment_end:
            self._open_segment(ts, None)
            return
        self.flush()
        if not self.dropping:
            seal: Record = (self._segment_end - 1, None, RecordKind.SEAL, "", "", Reason.CONTINUES.value)
            self._pipeline.feed(seal)
            start = max(self._bounds(ts)[0], self.floor)
            self._open_segment(start, seal)
            self.floor = start + MICROSECOND

    def _resume(self, now: int) -> None:
        """The books were validated all along, so the new segment opens with them and needs no resnapshot."""
        log.warning("recording again", lost_frames=self.lost_records)
        self._pipeline.rewind(self._before_drop)
        self.dropping = False
        self._open_segment(now, None)
        self.floor = now + MICROSECOND

    def _open_segment(self, start: int, seal: Record | None) -> None:
        self._segment_end = self._bounds(start)[1]
        self._writer.open_segment(self._state(start), seal)
        self._pipeline.open_segment(start)

    def _bounds(self, ts: int) -> tuple[int, int]:
        """Segments are counted from UTC midnight, and never cross it."""
        start = ts - ts % DAY % self._segment_length
        return start, min(start + self._segment_length, ts - ts % DAY + DAY)

    def _state(self, ts: int) -> Record:
        text = self._pipeline.save().encode()
        self._state_due, self._bytes_until_state = ts + STATE_INTERVAL, STATE_SHARE * len(text)
        return ts, None, RecordKind.STATE, "", "", text

    def _seal(self, reason: Reason) -> Record:
        ts = min(self.floor, self._segment_end - 1)
        self.floor += MICROSECOND
        return ts, None, RecordKind.SEAL, "", "", reason.value
