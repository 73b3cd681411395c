"""Plays a journal segment through a pipeline, with whatever damage it has."""

from dataclasses import dataclass, field
from pathlib import Path

import structlog

from booktape.pipeline import Pipeline, SavedState
from booktape_book.events import Reason
from booktape_book.rules import FIRST_RULES
from booktape_book.times import DAY, MICROSECOND, parse_stamp
from booktape_storage.files.manifest import Damage
from booktape_storage.journal.blocks import read_blocks
from booktape_storage.journal.records import RecordKind

log = structlog.get_logger()


@dataclass
class PlayResult:
    last_ts: int
    continues: bool = False
    """The recorder went straight on to another segment."""
    damage: list[Damage] = field(default_factory=list)


class Player:
    """Plays from the state record at byte `offset`, as far as the segment has been written.

    With `follows_on`, the pipeline has just played the segment before, and keeps its own state
    instead of taking the saved one.
    """

    def __init__(self, path: Path, pipeline: Pipeline, offset: int = 0, follows_on: bool = False) -> None:
        self._path, self._pipeline, self._follows_on = path, pipeline, follows_on
        self._first = self._next = offset
        start = parse_stamp(path.name)
        self._last_of_day = start - start % DAY + DAY - 1
        self.played = PlayResult(start)
        self.sealed = self._needs_state = False
        pipeline.follow_rules(FIRST_RULES)  # Until a state record says otherwise. The first may be damaged.

    def play_on(self, until_seal: bool = False) -> bool:
        """False if it stopped before the seal. A torn tail is tried again by the next call."""
        played = self.played
        played.damage = [damage for damage in played.damage if not damage.at_end]
        for block in read_blocks(self._path, self._next):
            if isinstance(block, Damage):
                played.damage.append(block)
                if not block.at_end:
                    self._pipeline.interrupt(self._just_after(), Reason.JOURNAL_DAMAGE)
                    self._needs_state = True
                continue
            self._next, is_state = block.end, block.is_state or block.is_light_state
            if is_state and block.offset != self._first and not (self._needs_state and block.is_state):
                continue
            records = block.records()
            ts, _, kind, _, _, data = records[-1]
            if until_seal and kind == RecordKind.SEAL:
                return False
            if is_state:
                ts = self._take_state(ts, data)
            else:
                for record in records:
                    self._pipeline.feed(record)
            played.last_ts, self.sealed = ts, kind == RecordKind.SEAL
            played.continues = self.sealed and data == Reason.CONTINUES and not self._needs_state
        return True

    def finish(self) -> None:
        """No more will be written."""
        if not self.sealed:
            self.played.last_ts = self._just_after()
            self._pipeline.interrupt(self.played.last_ts, Reason.CRASH)

    def _take_state(self, ts: int, data: str) -> int:
        """Returns the time from which it holds."""
        pipeline = self._pipeline
        if self._follows_on and not self._needs_state:
            pipeline.open_segment(ts)
        elif (state := _read_state(data, self._path)) is None:
            self._needs_state = True
        elif self._needs_state:
            ts = min(max(ts, self._just_after()), self._last_of_day)
            pipeline.recover(state, ts)
            self._needs_state = False
        else:
            pipeline.restore(state)
            pipeline.open_segment(ts)
        return ts

    def _just_after(self) -> int:
        return min(self.played.last_ts + MICROSECOND, self._last_of_day)


def play(
    path: Path, pipeline: Pipeline, *, offset: int = 0, follows_on: bool = False, until_seal: bool = False
) -> PlayResult:
    """Play a finished segment. With `until_seal`, the books outlast the end of the recording."""
    player = Player(path, pipeline, offset, follows_on)
    if player.play_on(until_seal):
        player.finish()
    return player.played


def _read_state(text: str, path: Path) -> SavedState | None:
    """It is only a cache, so one that a faulty decoder has spoiled must not cost the segment's frames."""
    try:
        return SavedState.decode(text)
    except ValueError as error:
        log.warning("skipped a state record that cannot be read", path=str(path), problem=str(error))
        return None


def opening_state(path: Path) -> SavedState | None:
    """None if it is damaged."""
    block = next(iter(read_blocks(path)), None)
    if block is None or isinstance(block, Damage) or not (block.is_state or block.is_light_state):
        return None
    *_, data = block.records()[-1]
    return _read_state(data, path)


def last_state_offset(path: Path, needs_books: bool = True) -> int:
    """Where to start playing to learn how a segment ended."""
    blocks = (block for block in read_blocks(path) if not isinstance(block, Damage))
    offsets = [
        block.offset for block in blocks if block.is_state or (block.is_light_state and not needs_books)
    ]
    return offsets[-1] if offsets else 0
