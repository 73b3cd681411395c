"""Derives an unbuilt segment's rows from its journal, for a reader that no recorder supplies with them."""

import threading
import weakref
from pathlib import Path

from booktape.pipeline import Pipeline
from booktape.segments.playing import Player
from booktape.segments.sharing import Answer, describe_pipeline, describe_spool
from booktape_book.times import parse_stamp
from booktape_book.trust import TrustRow
from booktape_storage.writing.spool import SpoolWriter, spool_file


class JournalFollower:
    """It plays each block once, however often it is asked. Its spool is outside the data folder."""

    def __init__(self, journal: Path) -> None:
        self._start, self._file = parse_stamp(journal.name), spool_file(None)
        weakref.finalize(self, self._file.close)
        self._rows = SpoolWriter(self._file.write)
        self._pipeline = Pipeline(self._rows)
        self._player: Player | None = Player(journal, self._pipeline)
        self._until, self._lock = self._start, threading.Lock()
        self._handed_on: dict[str, list[TrustRow]] = {}
        """By market, the intervals that go on in the next segment."""

    @property
    def is_sealed(self) -> bool:
        return self._player is None

    def fileno(self) -> int:
        return self._file.fileno()

    def answer(self, market: str | None) -> Answer:
        """As the recorder would have, when it wrote the last block."""
        with self._lock:
            if (player := self._player) is not None:
                player.play_on()
                self._rows.flush()
                self._file.flush()
                self._until = player.played.last_ts + 1
                if player.played.continues:
                    self._handed_on = {each.name: each.open_rows() for each in self._pipeline.markets()}
                if player.sealed:  # Then the books only take memory.
                    self._player, self._pipeline = None, Pipeline()
            answer = describe_pipeline(self._pipeline, market, self._until, self._start)
            if self._handed_on and market is None:
                answer.recording = list(self._handed_on)
            elif market in self._handed_on:
                answer.open_rows = self._handed_on[market]
            answer.spooled = [describe_spool(self._start, self._rows, market)]
        return answer
