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


def play(
    path: Path,
    pipeline: Pipeline,
    *,
    offset: int = 0,
    follows_on: bool = False,
    until_seal: bool = False,
) -> PlayResult:
    """Play from the state record at byte `offset`.

    With `follows_on`, the pipeline has just played the segment before, and keeps its own state
    instead of taking the saved one. With `until_seal`, the books outlast the end of the recording.
    """
    start = parse_stamp(path.name)
    last_of_day = start - start % DAY + DAY - 1
    played = PlayResult(start)
    needs_state = sealed = False
    pipeline.follow_rules(FIRST_RULES)  # Until a state record says otherwise. The first may be damaged.
    for block in read_blocks(path, offset):
        if isinstance(block, Damage):
            played.damage.append(block)
            if not block.at_end:
                pipeline.interrupt(min(played.last_ts + MICROSECOND, last_of_day), Reason.JOURNAL_DAMAGE)
                needs_state = True
            continue
        is_state = block.is_state or block.is_light_state
        if is_state and block.offset != offset and not (needs_state and block.is_state):
            continue
        records = block.records()
        ts, _, kind, _, _, data = records[-1]
        if until_seal and kind == RecordKind.SEAL:
            return played
        if not is_state:
            for record in records:
                pipeline.feed(record)
        elif follows_on and not needs_state:
            pipeline.open_segment(ts)
        elif (state := _read_state(data, path)) is None:
            needs_state = True
        elif needs_state:
            ts = min(max(ts, played.last_ts + MICROSECOND), last_of_day)
            pipeline.recover(state, ts)
            needs_state = False
        else:
            pipeline.restore(state)
            pipeline.open_segment(ts)
        played.last_ts, sealed = ts, kind == RecordKind.SEAL
        played.continues = sealed and data == Reason.CONTINUES and not needs_state
    if not sealed:
        played.last_ts = min(played.last_ts + MICROSECOND, last_of_day)
        pipeline.interrupt(played.last_ts, Reason.CRASH)
    return played


def _read_state(text: str, path: Path) -> SavedState | None:
    """It is only a cache, so one that a faulty decoder has spoiled must not cost the segment's frames."""
    try:
        return SavedState.decode(text)
    except ValueError as error:
        log.warning("skipped a state record that cannot be read", path=str(path), problem=str(error))
        return None


def last_state_offset(path: Path, needs_books: bool = True) -> int:
    """Where to start playing to learn how a segment ended."""
    blocks = (block for block in read_blocks(path) if not isinstance(block, Damage))
    offsets = [
        block.offset for block in blocks if block.is_state or (block.is_light_state and not needs_books)
    ]
    return offsets[-1] if offsets else 0
