"""Trusted time, gaps and partial spans along a time axis."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby

from booktape.tape.time_input import format_length
from booktape.web.report.axes import COLUMNS, TimeAxis
from booktape.web.report.lanes import Lane
from booktape.web.report.markup import Markup, tag
from booktape_book.times import MILLISECOND, format_time
from booktape_storage.reading.trust import Gap


def track(lane: Lane, axis: TimeAxis, most: int = COLUMNS) -> Markup:
    """`most` bounds the marks of each kind."""
    recorded = tag("i.trusted", style=_place(lane.start, lane.end, axis)) if lane.start < lane.end else None
    return tag("div.track", recorded, marks(lane, axis, most))


def marks(lane: Lane, axis: TimeAxis, most: int = COLUMNS) -> list[Markup]:
    """To lay over a track or a chart. The stylesheet keeps even the shortest gap wide enough to see."""
    return [*_marks("partial", lane.partials, axis, most), *_marks("gap", lane.gaps, axis, most)]


def _marks(kind: str, spans: Sequence[Gap], axis: TimeAxis, most: int) -> Iterator[Markup]:
    def cell(span: Gap) -> int:
        is_alone = len(spans) <= most or (span.end - span.start) * most >= axis.end - axis.start
        return -span.start if is_alone else int(axis.share(span.start) * most)

    for _, grouped in groupby(spans, cell):
        first, *others = together = list(grouped)
        length = format_length(sum(span.end - span.start for span in together))
        what = causes(together) if others else cause(first)
        yield tag(
            f"i.{kind}.several" if others else f"i.{kind}",
            style=_place(first.start, together[-1].end, axis),
            title=f"{what}: {length} from {short_time(first.start)}",
        )


def _place(start: int, end: int, axis: TimeAxis) -> str:
    return f"left:{axis.share(start):.3%};width:{axis.share(end) - axis.share(start):.3%}"


def time_labels(axis: TimeAxis) -> Markup:
    # A label starts at its time, so one near the end would run off the chart, sooner on a phone.
    ticks = [(share, text) for share, text in axis.ticks() if share < 0.93]
    labels = (tag("span.late" if at > 0.8 else "span", text, style=f"left:{at:.2%}") for at, text in ticks)
    return tag("div.times", labels)


def cause(gap: Gap) -> str:
    return f"{gap.reason} ({gap.missing_trades:,})" if gap.missing_trades else gap.reason


def causes(gaps: Sequence[Gap]) -> str:
    counts = Counter(gap.reason for gap in gaps).most_common()
    return ", ".join(reason if count == 1 else f"{count:,} {reason}" for reason, count in counts)


def short_time(ts: int) -> str:
    return format_time(ts - ts % MILLISECOND).replace("T", " ").removesuffix("Z")
