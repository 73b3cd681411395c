"""Gets the rows of one recorder's unbuilt segments: from the recorder, or else its journal."""

import time
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Protocol

from msgspec import structs

from booktape.segments.following import JournalFollower
from booktape.segments.sharing import Answer, SpooledSegment
from booktape.tape.recorders import Descriptor, RecorderConnection, RecorderFolder
from booktape_book.events import Reason
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME
from booktape_book.trust import TrustRow
from booktape_storage.errors import BooktapeError
from booktape_storage.files.layout import STATUS_FILE, SegmentId, latest_segments
from booktape_storage.files.locks import is_locked

LATEST_SEGMENTS = 50
"""Of each recorder. An older one that is unbuilt needs `booktape build`."""
_SILENT_FOR = 12
"""Seconds. A healthy recorder writes its status more often."""

_followers: dict[Path, tuple[int, JournalFollower]] = {}
"""By journal, with its inode. They outlast a read, so that the next plays only what is new."""


class Spool(Protocol):
    def fileno(self) -> int: ...


class UnbuiltSegment(NamedTuple):
    id: SegmentId
    spool: Spool
    rows: SpooledSegment
    until: int
    """It has the rows of all that was stamped before this time."""
    open_rows: list[TrustRow] | None
    """The market's intervals that had not ended by then. None if the segment is over, or lacks the market."""
    is_running: bool
    """Its recorder is at work on it."""
    from_journal: bool


class _SegmentList(NamedTuple):
    to_play: list[SegmentId]
    newest: int
    """The start of the last segment in the folder, built or not."""


class UnbuiltSegments:
    """For one read. It plays only segments that start `within`, and only the latest `max_bytes` of them."""

    def __init__(self, folder: RecorderFolder, within: TimeRange, max_bytes: int) -> None:
        self.folder, self._within, self._max_bytes = folder, within, max_bytes
        self._root = Path(folder.root.base)
        self._failure: OSError | None = None
        self._spools: dict[int, Descriptor] = {}
        self.recording: set[str] = set()
        self.starting = False
        """These two are as in an `Answer`, once the names of all markets have been asked for."""
        self.until = END_OF_TIME
        """Every read so far has the rows of all that was stamped before this time."""

    def read(self, market: str | None) -> list[UnbuiltSegment]:
        """The market's rows, or for None the names of all markets. Oldest first."""
        answer, found = self._ask(market), {}
        if answer is not None:
            found = {rows.start: self._spooled(rows, answer) for rows in answer.spooled}
        room, last = self._max_bytes, max([self._listing.newest, *found])
        last = last if answer is None else min(last, answer.latest)
        for segment in reversed(self._listing.to_play):
            # One that has been opened since the answer would follow rows that the answer lacks.
            if segment.start not in found and (answer is None or segment.start < answer.until):
                with suppress(OSError, BooktapeError):  # Then it is a gap, as any other that is not built.
                    journal = self._root / segment.journal_path
                    room -= 0 if journal in _followers else journal.stat().st_size
                    is_last = segment.start == last
                    if room >= 0 and (derived := self._derived(segment, market, answer, is_last)):
                        found[segment.start] = derived
        if answer is None or answer.latest:
            self.until = min(self.until, found[last].until if last in found else 0)
        return [found[start] for start in sorted(found)]

    def _ask(self, market: str | None) -> Answer | None:
        if self._failure is not None:
            return None
        try:
            connection = RecorderConnection.ask(self.folder, market)
        except OSError as error:
            self._failure = error.with_traceback(None)
            return None
        answer = connection.answer
        for rows, spool in zip(answer.spooled, connection.spools, strict=True):
            self._spools.setdefault(rows.start, spool)
        self.recording.update(answer.recording)
        self.starting = answer.starting
        return answer

    def _spooled(self, rows: SpooledSegment, answer: Answer) -> UnbuiltSegment:
        is_open, segment = rows.start == answer.latest, SegmentId(rows.start, self.folder.name)
        open_rows = answer.open_rows if is_open else None
        return UnbuiltSegment(
            segment, self._spools[rows.start], rows, answer.until, open_rows, is_open, False
        )

    @cached_property
    def _listing(self) -> _SegmentList:
        try:
            latest = latest_segments(self._root, self.folder.name, LATEST_SEGMENTS)
            unbuilt = [segment for segment in latest if not self._is_built(segment)]
        except OSError:
            latest = unbuilt = []
        needed = {self._root / segment.journal_path for segment in unbuilt}
        for journal in list(_followers):
            if journal.parent == self.folder.path and journal not in needed:
                _followers.pop(journal, None)
        wanted = [segment for segment in unbuilt if segment.start in self._within]
        return _SegmentList(wanted, latest[-1].start if latest else 0)

    def _is_built(self, segment: SegmentId) -> bool:
        return (self._root / segment.manifest_path).exists()

    def _derived(
        self, segment: SegmentId, market: str | None, told: Answer | None, is_last: bool
    ) -> UnbuiltSegment | None:
        """`is_last` if this read knows of no later segment. Only then can it stand for the present."""
        journal = self._root / segment.journal_path
        status, (inode, follower) = journal.stat(), _followers.get(journal, (0, None))
        if not is_last and self._is_built(segment):
            return None
        if follower is None or inode != status.st_ino:
            _followers[journal] = status.st_ino, (follower := JournalFollower(journal))
        # Before playing: a recorder lets go of a segment only after it has sealed it.
        is_held = is_locked(journal)
        try:
            answer = follower.answer(market)
        except BaseException:
            _followers.pop(journal, None)  # It may have stopped in the middle of a block.
            raise
        if told is not None:
            is_alive = is_responsive = 0 < told.first <= segment.start
        else:
            # A build also holds a segment, but only once that is no longer written.
            is_responsive = (is_held or follower.is_sealed) and self._shows_life(journal)
            is_alive = is_responsive or (is_held and isinstance(self._failure, TimeoutError))
        is_running, open_rows = is_last and is_responsive, answer.open_rows
        if follower.is_sealed and not is_running:
            open_rows = None
        elif open_rows is not None and not is_alive:
            open_rows = list(map(_crashed, open_rows))
        self.recording.update(answer.recording if is_running else ())
        return UnbuiltSegment(segment, follower, answer.spooled[0], answer.until, open_rows, is_running, True)

    def _shows_life(self, journal: Path) -> bool:
        if isinstance(self._failure, TimeoutError):
            return False
        written = (
            path.stat().st_mtime for path in (journal, self.folder.path / STATUS_FILE) if path.exists()
        )
        return max(written, default=0) > time.time() - _SILENT_FOR


def _crashed(row: TrustRow) -> TrustRow:
    """As a build will write it."""
    return structs.replace(row, end_reason=Reason.CRASH.value) if row.end_reason == Reason.CONTINUES else row
