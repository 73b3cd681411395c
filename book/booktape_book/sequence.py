"""The one sequence rule. Decoders translate their venue's numbering into `previous` and `position`."""

from enum import Enum

from booktape_book.events import BookDiff


class SequenceResult(Enum):
    APPLY = "apply"
    STALE = "stale"
    GAP = "gap"


def check_sequence(position: int | None, diff: BookDiff) -> SequenceResult:
    """What to do with a diff, given the number of the book in hand."""
    # The link decides, not the order: some venues repeat a number as a heartbeat, or link to a lower one.
    if position is None or diff.previous is None or diff.previous == position:
        return SequenceResult.APPLY
    return SequenceResult.STALE if (diff.position or 0) <= position else SequenceResult.GAP
