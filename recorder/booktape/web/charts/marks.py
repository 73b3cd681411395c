"""The spans that are laid over a chart: gaps, halts, and partial and late time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby

from msgspec import structs

from booktape.web.charts.axes import TimeAxis
from booktape_book.channels import TRADES
from booktape_book.events import Reason
from booktape_book.ranges import TimeRange, total
from booktape_storage.reading.coverage import Coverage, measure
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import NOT_BUILT, NOT_RECORDED, Timeline, UntrustedRange, read_timeline

_ENDINGS = NOT_BUILT, Reason.SHUTDOWN, Reason.END_OF_IMPORT


class Mark(TimeRange, frozen=True):
    """One span, or several of a kind that are too close together to tell apart."""

    kind: str
    """`late`, `partial`, `halt`, `break` or `gap`."""
    spans: list[UntrustedRange]

    @property
    def cause(self) -> str:
        return self.spans[0].cause if len(self.spans) == 1 else causes(self.spans)

    @property
    def marked(self) -> int:
        """Without the time between its spans."""
        return total(self.spans)


def marks_of(coverage: Coverage, axis: TimeAxis, most: int) -> list[Mark]:
    """In the order in which to draw them. `most` bounds the marks of each kind."""
    named = (
        ("late", "late", coverage.lates),
        ("partial", "partial", coverage.partials),
        ("halt", Reason.HALTED.value, coverage.halts),
        ("break", "not recorded", coverage.breaks),
    )
    kinds = {kind: [UntrustedRange(r.start, r.end, name) for r in ranges] for kind, name, ranges in named}
    kinds["gap"] = coverage.gaps
    return [mark for kind, spans in kinds.items() for mark in _grouped(kind, spans, axis, most)]


def _grouped(kind: str, spans: Sequence[UntrustedRange], axis: TimeAxis, most: int) -> Iterator[Mark]:
    def cell(span: UntrustedRange) -> int:
        is_alone = len(spans) <= most or span.length * most >= axis.shown
        return -span.start if is_alone else int(axis.position(span.start) * most)

    for _, grouped in groupby(spans, cell):
        together = list(grouped)
        yield Mark(together[0].start, together[-1].end, kind, together)


def trade_coverage(store: Store, main: Coverage) -> Coverage | None:
    """None if the market has no trades, or if they are its main channel."""
    if main.channel == TRADES.name or not store.dates(TRADES.table, main.market):
        return None
    return measure_trades(read_timeline(store, main.market, TRADES.name, main.start, main.end), main)


def measure_trades(timeline: Timeline, main: Coverage) -> Coverage:
    """Over the main channel's range. The time before the first trade, and after the last, is no gap."""
    trades = measure(main.market, TRADES.name, timeline, main, main.breaks)
    start, end, gaps = trades.start, trades.end, list(trades.gaps)
    if gaps and gaps[0].reason == NOT_RECORDED:
        start = gaps.pop(0).end
    if gaps and gaps[-1].start >= timeline.recorded.end and gaps[-1].reason in _ENDINGS:
        end = gaps.pop().start
    return structs.replace(trades, start=start, end=end, gaps=gaps)


def causes(gaps: Sequence[UntrustedRange]) -> str:
    counts = Counter(gap.reason for gap in gaps).most_common()
    return ", ".join(reason if count == 1 else f"{count:,} {reason}" for reason, count in counts)
