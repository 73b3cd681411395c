"""Joins a snapshot to the diffs that arrived around it."""

from msgspec import Struct

from booktape_book.events import BookDiff, BookSnapshot, Role
from booktape_book.fields import on_disk
from booktape_book.sequence import SequenceResult, check_sequence

MAX_BUFFERED_LEVELS = 200_000
"""About two minutes of the busiest book seen."""
_STAYS_FRESH = 30 * 10**9
"""In an import, a snapshot may have been taken long before anyone listened."""


class SnapshotTooOld(Exception):
    """The diffs that lead on from the snapshot were never received, or are no longer held."""


@on_disk
class DiffBuffer(Struct):
    """An unbroken run of the latest diffs, and the snapshot that waits for them."""

    diffs: list[BookDiff] = []
    snapshot: BookSnapshot | None = None
    levels: int = 0

    def hold(self, diff: BookDiff) -> None:
        if diff.position is None:
            return
        if self.diffs and check_sequence(self.diffs[-1].position, diff) is not SequenceResult.APPLY:
            if diff in self.diffs:
                return
            self.diffs, self.levels = [], 0
        self.diffs.append(diff)
        self.levels += _weight(diff)
        if self.levels > MAX_BUFFERED_LEVELS:
            del self.diffs[: (len(self.diffs) + 3) // 4]
            self.levels = sum(map(_weight, self.diffs))

    def diffs_after(self, snapshot: BookSnapshot, *, refreshing: bool) -> list[BookDiff] | None:
        """The diffs that bring the snapshot up to date, or None while the stream has yet to reach it."""
        at = snapshot.position
        if at is None or snapshot.role not in (Role.RACES, Role.FETCHED):
            return []
        later = [diff for diff in self.diffs if (diff.position or 0) > at]
        if not later:
            reached = bool(self.diffs) and self.diffs[-1].position == at
            return [] if reached or snapshot.role is Role.RACES else None
        previous = later[0].previous
        if previous is None:
            # Without links, the only proof is that we were listening when the snapshot was taken.
            pause = (later[0].ts_event or 0) - (snapshot.ts_event or 0)
            if len(later) < len(self.diffs) or (snapshot.fresh and not refreshing and pause < _STAYS_FRESH):
                return later
            previous = later[0].position
        # A fetched snapshot can fall inside a diff's range. Sizes are absolute, so the overlap does no harm.
        elif previous == at or (snapshot.role is Role.FETCHED and previous < at):
            return later
        raise SnapshotTooOld(f"snapshot {at}, but the diffs start after {previous}")


def _weight(diff: BookDiff) -> int:
    return 1 + len(diff.bids) + len(diff.asks)
