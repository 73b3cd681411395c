"""How far an error in one source's book can reach: as far as the recorder kept that book."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence

from booktape_book.events import Reason
from booktape_storage.merging.spans import Span
from booktape_storage.reading.book_rows import SNAPSHOT

# After these, a span opens with the recorder's own book, though its rows say `snapshot`.
_RESTATED_AFTER = {Reason.JOURNAL_DAMAGE, Reason.RECORDER_OVERFLOW}


class Lineage:
    """One source's book spans, in order."""

    def __init__(self, spans: Sequence[Span]) -> None:
        self._spans = spans

    def since(self, ts: int, limit: int) -> int:
        """The start of the span of `ts`, or the earlier venue snapshot that its book comes from."""
        index = self._index(ts)
        start = self._spans[index].start
        if start <= limit or any(self._venue_snapshots(index, start, ts + 1)):
            return max(start, limit)
        while start > limit and self._inherits(index):
            index -= 1
            span = self._spans[index]
            if found := max(self._venue_snapshots(index, limit, span.end), default=None):
                return found
            start = span.start
        return max(start, limit)

    def until(self, ts: int, limit: int) -> int:
        """When the book of `ts` is lost, or replaced by the venue's."""
        index = self._index(ts)
        while True:
            end = min(self._spans[index].end, limit)
            if found := next(self._venue_snapshots(index, ts + 1, end), None):
                return found
            index += 1
            if end == limit or index == len(self._spans) or not self._inherits(index):
                return end

    def _index(self, ts: int) -> int:
        return bisect_right(self._spans, ts, key=lambda span: span.start) - 1

    def _inherits(self, index: int) -> bool:
        """Whether the span may open with the book of the one before."""
        if index == 0:
            return False
        span, reason = self._spans[index], self._spans[index - 1].end_reason
        assert span.track is not None
        if reason in _RESTATED_AFTER or not any(self._snapshots(span, span.start, span.start + 1)):
            return True
        # A segment that could not be sealed reads as a crash. Only the recorder's book is there as one opens.
        if reason in (Reason.CRASH, Reason.CONTINUES):
            return span.track.opens_file(span.start) or span.track.is_merged(span.start)
        return False

    def _venue_snapshots(self, index: int, start: int, end: int) -> Iterator[int]:
        span = self._spans[index]
        assert span.track is not None
        for ts in self._snapshots(span, max(start, span.start), end):
            # A merge restates the book wherever it switches sources.
            if not (self._inherits(index) if ts == span.start else span.track.is_merged(ts)):
                yield ts

    @staticmethod
    def _snapshots(span: Span, start: int, end: int) -> Iterator[int]:
        assert span.track is not None
        for sent in span.track.messages(start, end):
            yield from sent.ts[sent.kind == SNAPSHOT].tolist()
