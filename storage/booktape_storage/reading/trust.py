"""The one place where `quality` rows become trusted spans and gaps, by docs/reference/data-format.md."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import islice, pairwise

from msgspec import Struct

from booktape_book.channels import BOOK, BOOK_CHANNELS
from booktape_book.events import Reason
from booktape_book.ranges import TimeRange, intersection
from booktape_book.times import END_OF_TIME, SECOND, format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.reading.arrays import rows_between, to_python
from booktape_storage.reading.file_ranges import FileRange
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import TableFile
from booktape_storage.reading.trust_index import BOOK_MAY_SURVIVE, ending_file_ranges

NOT_RECORDED = "not-recorded"
"""The gap before a channel's first trusted instant."""
NOT_BUILT = "not-built"
"""Trust was to continue, but what follows is not here: yet to arrive, not built, or left out of a copy."""
REPLAY_MARGIN = SECOND
"""Around a gap's end, for a live trade's delay, and for a replay of old ones that takes several frames."""


class QualityRow(Struct, frozen=True, gc=False):
    ts_recv: int
    source: str
    channel: str
    ts_start: int
    ts_end: int
    ts_resumed: int | None
    checks: str
    end_reason: str
    known_min_bid: Decimal | None
    known_max_ask: Decimal | None
    depth: int | None
    partial: bool
    clock_suspect: bool
    event_time_suspect: bool
    revoked_from: int | None
    missing_trades: int | None

    @property
    def check_names(self) -> tuple[str, ...]:
        return () if self.checks == "none" else tuple(self.checks.split(","))


class TrustedRange(TimeRange, frozen=True, gc=False):
    """A span: time that is trusted as one `quality` row says. Spans that touch are one unbroken run."""

    row: QualityRow

    @property
    def partial(self) -> bool:
        return self.row.partial

    @property
    def late(self) -> bool:
        return self.row.clock_suspect


class UntrustedRange(TimeRange, frozen=True, gc=False):
    """A gap. A timeline's first starts at 0, and its last ends at END_OF_TIME."""

    reason: str
    missing_trades: int | None = None

    @property
    def is_out_of_order(self) -> bool:
        """Whether the trades that seemed to be missing all came later."""
        return self.reason == Reason.MISSING_TRADES and self.missing_trades == 0

    @property
    def cause(self) -> str:
        """The reason for people, with the count of missing trades."""
        if self.is_out_of_order:
            return "trades out of order, none missing"
        return f"{self.reason} ({self.missing_trades:,})" if self.missing_trades else self.reason


class Timeline:
    """One channel's spans and gaps. It is exact only for the range that it was read for."""

    def __init__(self, rows: Sequence[QualityRow], evidence: Sequence[QualityRow] = ()) -> None:
        """`rows` are one channel's, in order. Of `evidence`, which comes later, only revocations count."""
        self.rows = rows
        spans, self._restated = _join(rows)
        self.spans = sorted(_revoke(spans, [*rows, *evidence]), key=lambda span: span.start)
        self.gaps = list(_gaps(self.spans, [*rows, *evidence]))
        self.revoked_from = {row.revoked_from: row.ts_recv for row in (*rows, *evidence) if row.revoked_from}
        """By its start, when each gap was noticed that was found out only afterwards."""
        self.horizon = max((row.ts_end for row in rows), default=0)
        """How far the rows that were read reach."""
        self._parts: list[TrustedRange | UntrustedRange] = [*self.spans, *self.gaps]
        self._parts.sort(key=lambda part: part.start)
        self._starts = [part.start for part in self._parts]

    @classmethod
    def of_gaps(cls, gaps: Sequence[UntrustedRange]) -> "Timeline":
        """One that trusts all other time. The gaps are in order."""
        rows, start, missing = [], 1, None
        for gap in [*gaps, UntrustedRange(END_OF_TIME - 1, END_OF_TIME, NOT_RECORDED)]:
            if start < gap.start:
                rows.append(_bare_row(TimeRange(start, gap.start), gap.reason, missing))
            start, missing = gap.end, gap.missing_trades
        return cls(rows)

    @property
    def recorded(self) -> TimeRange:
        """From the first trusted instant to the end of the last span. Empty if there is none."""
        return TimeRange(self.gaps[0].end, self.gaps[-1].start)

    def at(self, ts: int) -> TrustedRange | UntrustedRange:
        return self._parts[bisect_right(self._starts, ts) - 1]

    def between(self, start: int, end: int) -> list[TrustedRange | UntrustedRange]:
        """Spans and gaps that tile the range, cut to fit it."""
        return intersection(self._parts, TimeRange(start, end))

    def runs(self, start: int = 0, end: int = END_OF_TIME) -> list[TimeRange]:
        """The unbroken runs of trust, cut to fit the range."""
        runs = [TimeRange(before.end, after.start) for before, after in pairwise(self.gaps)]
        return intersection(runs, TimeRange(start, end))

    def trusted_since(self, ts: int) -> int:
        """The start of the run that a trusted instant is in."""
        return self.gaps[bisect_right(self.gaps, ts, key=lambda gap: gap.start) - 1].end

    def trusted_until(self, ts: int) -> int:
        """The end of the run that a trusted instant is in."""
        return self.gaps[bisect_right(self.gaps, ts, key=lambda gap: gap.start)].start

    def restated_between(self, start: int, end: int) -> list[int]:
        """The times at which the `book` table must hold a whole book: where runs and segments start."""
        return self._restated[bisect_left(self._restated, start) : bisect_left(self._restated, end)]

    def last_restated(self, ts: int) -> int:
        """The latest of those up to `ts`."""
        index = bisect_right(self._restated, ts)
        return self._restated[index - 1] if index else 0


def _bare_row(trusted: TimeRange, end_reason: str, missing_trades: int | None) -> QualityRow:
    """It says that this time is trusted, and nothing of a book or a clock."""
    return QualityRow(
        ts_recv=trusted.end,
        source="",
        channel="",
        ts_start=trusted.start,
        ts_end=trusted.end,
        ts_resumed=None,
        checks="none",
        end_reason=end_reason,
        known_min_bid=None,
        known_max_ask=None,
        depth=None,
        partial=False,
        clock_suspect=False,
        event_time_suspect=False,
        revoked_from=None,
        missing_trades=missing_trades,
    )


def _join(rows: Sequence[QualityRow]) -> tuple[list[TrustedRange], list[int]]:
    spans, restated = [], []
    continues_at, floor = None, 0
    for row in rows:
        continues = row.end_reason == Reason.CONTINUES
        if row.ts_start != continues_at:
            # The floor outlives the row, because in a quiet market the following rows start as early.
            floor = row.ts_resumed or row.ts_start
            if continues or floor < row.ts_end:
                restated.append(floor)
        elif row.ts_resumed is not None:
            restated.append(row.ts_resumed)
        if (start := max(row.ts_start, floor)) < row.ts_end:
            spans.append(TrustedRange(start, row.ts_end, row))
        continues_at = row.ts_end if continues else None
    return spans, sorted(restated)


def _revoke(spans: list[TrustedRange], rows: Sequence[QualityRow]) -> Iterator[TrustedRange]:
    revoked = sorted((row.ts_recv, row.revoked_from) for row in rows if row.revoked_from is not None)
    # A revocation ends where its row was closed, never inside a span, so only the tails of spans go.
    limit = END_OF_TIME
    for span in sorted(spans, key=lambda span: -span.start):
        while revoked and revoked[-1][0] > span.start:
            limit = min(limit, revoked.pop()[1])
        if span.end <= limit:
            yield span
        elif span.start < limit:
            yield span.clip(TimeRange(0, limit))


def _gaps(spans: Sequence[TrustedRange], rows: Sequence[QualityRow]) -> Iterator[UntrustedRange]:
    reasons = {row.ts_end: row.end_reason for row in reversed(rows) if row.end_reason != Reason.CONTINUES}
    reasons |= {row.revoked_from: row.end_reason for row in rows if row.revoked_from is not None}
    never_synced = not spans and any(row.end_reason == Reason.NO_SNAPSHOT for row in rows)
    reasons[0] = Reason.NO_SNAPSHOT.value if never_synced else NOT_RECORDED
    end = 0
    for span in spans:
        if span.start < end:
            raise BooktapeError(
                f"More than one recording covers {format_time(span.start)}, {span.row.source}'s among them. "
                "Read one of them, or combine them with `booktape merge`."
            )
        if span.start > end:
            yield UntrustedRange(end, span.start, reasons.get(end, NOT_BUILT), span.row.missing_trades)
        end = span.end
    yield UntrustedRange(end, END_OF_TIME, reasons.get(end, NOT_BUILT))


def read_timeline(
    store: Store, market: str, channel: str = BOOK.name, start: int = 0, end: int = END_OF_TIME
) -> Timeline:
    """Reads the range's `quality` files, and as many on either side as it takes to be sure of the range.

    Call it before listing the data itself: files are published in the opposite order.
    """

    def read() -> Iterator[Timeline]:
        rows: list[QualityRow] = []
        evidence: list[QualityRow] = []
        # Not for late evidence, which needs a listing that is newer than its look at the index.
        listed = store.listed_once()
        for file_range in listed.file_ranges_from("quality", market, start):
            rows += (found := _channel_rows(file_range, channel))
            if any(row.ts_end >= end and row.ts_start < row.ts_end for row in found):
                if channel in BOOK_CHANNELS:
                    later = ending_file_ranges(store, market, file_range.end)
                    evidence = _late_evidence(rows, later, channel, end)
                break
        timeline = Timeline(rows, evidence)
        earlier = (
            file_range
            for file_range in listed.file_ranges_back_from("quality", market, start)
            if file_range.end <= start
        )
        # Twice as many files each time, so that a long gap does not take quadratic time.
        count = 1
        while not (timeline.spans and timeline.spans[0].end <= start) and (
            file_ranges := list(islice(earlier, count))
        ):
            rows = [
                row for file_range in reversed(file_ranges) for row in _channel_rows(file_range, channel)
            ] + rows
            timeline, count = Timeline(rows, evidence), 2 * count
        yield timeline

    return next(store.despite_pruning(read))


def _late_evidence(
    rows: list[QualityRow], later: Iterator[FileRange], channel: str, end: int
) -> list[QualityRow]:
    """A book's trust can be revoked until the book is lost or closed, which may be months later."""
    evidence: list[QualityRow] = []
    while not any(row.end_reason not in BOOK_MAY_SURVIVE and row.ts_end >= end for row in rows):
        if (file_range := next(later, None)) is None:
            break
        rows = _channel_rows(file_range, channel)
        evidence += [row for row in rows if row.revoked_from is not None]
    return evidence


def quality_rows(store: Store, market: str, date: str) -> list[QualityRow]:
    """Every channel's rows that were closed on a date, each once and as stored."""

    def read() -> Iterator[list[QualityRow]]:
        yield [
            row for file_range in store.file_ranges("quality", market, date) for row in _rows_of(file_range)
        ]

    return next(store.despite_pruning(read))


def revoked_times(file: TableFile) -> list[int]:
    """Each `revoked_from` in a `quality` file."""
    if file.holds_only("end_reason", Reason.CONTINUES):
        return []
    columns = (group.read(["revoked_from"])["revoked_from"] for group in file.groups())
    return [ts for column in columns for ts in to_python(column) if ts is not None]


def _channel_rows(file_range: FileRange, channel: str) -> list[QualityRow]:
    return [row for row in _rows_of(file_range) if row.channel == channel]


def _rows_of(file_range: FileRange) -> list[QualityRow]:
    return _remembered_rows(file_range) if file_range.file.is_built else _read_rows(file_range)


def _read_rows(file_range: FileRange) -> list[QualityRow]:
    names = QualityRow.__struct_fields__
    tables = (
        rows_between(group.read(names), file_range.start, file_range.end) for group in file_range.groups()
    )
    return [row for table in tables for row in map(QualityRow, *(to_python(table[name]) for name in names))]


_remembered_rows = lru_cache(maxsize=16_384)(_read_rows)
