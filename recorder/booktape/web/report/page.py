"""The page: totals, every market's coverage, and then a section for each charted market."""

from collections.abc import Iterable, Sequence
from importlib.resources import files

import numpy as np
from msgspec import structs

from booktape.tape.time_input import format_length
from booktape.web.charts.axes import TimeAxis
from booktape.web.charts.chart_data import ChartData
from booktape.web.charts.marks import causes
from booktape.web.report import figures
from booktape.web.report.figures import COLUMNS, coverage_bar, short_time, time_labels
from booktape.web.report.markup import Content, Markup, tag
from booktape_book.channels import BOOK, TRADES
from booktape_book.markets import encode_symbol
from booktape_book.ranges import TimeRange, extent, total
from booktape_book.times import DAY, SECOND
from booktape_storage.reading.coverage import Coverage, format_coverage

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MARKS = 8000
"""Shared among the rows of the coverage timeline."""
_GAPS_LISTED = 20


def document(coverages: Sequence[Coverage], charted: Sequence[Coverage], sections: Sequence[Markup]) -> str:
    recorded = [part for each in coverages for part in TimeRange(each.start, each.end).subtract(each.breaks)]
    whole = extent(recorded)
    breaks = tuple(part for part in whole.subtract(recorded) if part.length >= DAY)
    axis = TimeAxis(whole.start, whole.end, COLUMNS, breaks)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", f"booktape report, {_period(axis)}"),
        tag("style", Markup(files(__package__).joinpath("style.css").read_text("utf-8"))),
    )
    header = tag(
        "header", tag("div", tag("h1", "booktape report"), tag("p.note", _period(axis))), _totals(coverages)
    )
    body = tag("body", header, _overview(coverages, charted, axis), sections)
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def _period(axis: TimeAxis) -> str:
    start, end = short_time(axis.start - axis.start % SECOND), short_time(axis.end + -axis.end % SECOND)
    return f"{start} to {end.removeprefix(start[:11])} UTC"


def _totals(coverages: Sequence[Coverage]) -> Markup:
    expected, trusted = sum(each.expected for each in coverages), sum(each.trusted for each in coverages)
    usable = sum(each.usable for each in coverages)
    times = {
        "in gaps": expected - trusted,
        "partial": sum(each.partial for each in coverages),
        "late": sum(each.late for each in coverages),
        "halted": sum(each.halted for each in coverages),
        "not recorded": sum(total(each.breaks) for each in coverages),
    }
    totals = {
        "markets": f"{len(coverages):,}",
        "coverage": format_coverage(trusted / expected) if expected else None,
        "usable": format_coverage(usable / expected) if expected else None,
        "gaps": f"{sum(len(coverage.gaps) for coverage in coverages):,}",
        **{name: format_length(time) for name, time in times.items() if time},
    }
    return tag("dl", (tag("div", tag("dt", name), tag("dd", text)) for name, text in totals.items() if text))


def _overview(coverages: Sequence[Coverage], charted: Sequence[Coverage], axis: TimeAxis) -> Markup:
    most, linked = min(max(_MARKS // len(coverages), 8), COLUMNS), {coverage.market for coverage in charted}
    rows = (
        tag(
            "div.lane",
            tag("a.name", _name(coverage), href=f"#{_anchor(coverage)}")
            if coverage.market in linked
            else tag("span.name", _name(coverage)),
            _percentage(coverage),
            coverage_bar(coverage, axis, most),
            tag("span.note.causes", _remarks(coverage)),
        )
        for coverage in coverages
    )
    keys = [("trusted", "trusted"), ("partial", "partial: best price unknown"), ("gap", "gap")]
    keys += [("late", "late")] if any(coverage.lates for coverage in coverages) else []
    keys += [("halt", "halted")] if any(coverage.halts for coverage in coverages) else []
    keys += [("break", "days without a recording")] if any(coverage.breaks for coverage in coverages) else []
    keys += (
        [("gap.several", "several gaps")] if any(len(coverage.gaps) > most for coverage in coverages) else []
    )
    note = f"Charts follow for the worst {len(charted)}. To chart others, name them: booktape report MARKET"
    return tag(
        "section.coverage",
        tag("div.heading", tag("h2", "Coverage, worst first"), figures.legend(keys)),
        tag("p.note", note) if len(charted) < sum(coverage.trusted > 0 for coverage in coverages) else None,
        tag("div.lane.axis", time_labels(axis)),
        rows,
    )


def _remarks(coverage: Coverage) -> str:
    remarks = (
        f"{format_coverage(coverage.usable_fraction)} usable" if coverage.usable < coverage.trusted else "",
        causes(coverage.gaps),
        f"{format_length(coverage.halted)} halted" if coverage.halts else "",
        f"{format_length(total(coverage.breaks))} not recorded" if coverage.breaks else "",
    )
    return ", ".join(filter(None, remarks)) if coverage.length else "not recorded"


def market_section(coverage: Coverage, trade_coverage: Coverage | None, data: ChartData) -> Markup:
    axis, coverages = data.axis, [coverage, *filter(None, [trade_coverage])]
    # The time of a message is known even where the best price is not.
    whole = structs.replace(coverage, partials=[])
    bars = (
        tag("figure.strip", tag("span.note", each.channel), coverage_bar(each, axis)) for each in coverages
    )
    return tag(
        "section.market",
        tag(
            "div.heading",
            tag("h2.name", coverage.market),
            tag("span.note", _percentage(coverage), _checks(coverage)),
        ),
        bars,
        figures.depth_chart(coverage, data),
        figures.series_chart("Spread", "", data.spread, coverage, axis) if data.spread else None,
        figures.series_chart("Latency", " ms", data.latency, whole, axis) if data.latency else None,
        tag("figure", time_labels(axis)),
        (tag("p.note", note) for note in _notes(coverage, data)),
        _gap_table(coverages),
        id=_anchor(coverage),
    )


def _checks(coverage: Coverage) -> str:
    checks = [
        ("unchecked" if names == "none" else f"checked by {names.replace(',', ', ')}")
        + (f" ({time / coverage.trusted:.0%})" if len(coverage.checks) > 1 else "")
        for names, time in coverage.checks.items()
    ]
    usable = format_coverage(coverage.usable_fraction)
    return f" of {format_length(coverage.expected)} trusted, {usable} usable; {'; '.join(checks)}"


def _notes(coverage: Coverage, data: ChartData) -> Iterable[str]:
    if coverage.partial:
        yield f"For {format_length(coverage.partial)} the true best price is unknown, and so is the spread."
    if coverage.late:
        yield f"For {format_length(coverage.late)} our stamps are late, or our clock is otherwise suspect."
    if coverage.halted:
        yield f"The market was halted for {format_length(coverage.halted)}, which counts against nothing."
    if coverage.breaks:
        yield f"The charts leave out {format_length(total(coverage.breaks))} without a recording."
    if not data.latency:
        yield "No message carries the venue's time, so there is no latency."
    elif np.nanmedian(data.latency.median) < 0:
        yield "Latency is negative because the recorder's clock was behind the venue's."
    if data.sampled:
        what = "Trades, spread and latency" if TRADES.table in data.sampled else "Spread and latency"
        yield f"{what} are from a sample of the messages. A shorter range reads them all."


def _gap_table(coverages: Sequence[Coverage]) -> Content:
    gaps = [(gap, coverage.channel) for coverage in coverages for gap in coverage.gaps]
    if not gaps:
        return None
    longest = sorted(gaps, key=lambda each: -each[0].length)[:_GAPS_LISTED]
    rows = [
        (short_time(gap.start), format_length(gap.length), channel, gap.cause)
        for gap, channel in sorted(longest, key=lambda each: each[0].start)
    ]
    rest = f"The longest {len(rows)} of {len(gaps):,} gaps. booktape quality lists them all."
    return tag(
        "table",
        tag("caption.note", rest) if len(rows) < len(gaps) else None,
        tag("tr", (tag("th", header) for header in ("gap from", "length", "channel", "cause"))),
        (tag("tr", (tag("td", cell) for cell in row)) for row in rows),
    )


def _percentage(coverage: Coverage) -> Markup:
    """Its colour goes by the usable time, so that a day without mids does not look perfect."""
    if coverage.halts and not coverage.expected:
        return tag("b.share", "halted")
    usable = coverage.usable_fraction
    grade = "whole" if usable == 1 else "most" if usable >= 0.99 else "poor"
    return tag(f"b.share.{grade}", format_coverage(coverage.fraction))


def _name(coverage: Coverage) -> str:
    return coverage.market if coverage.table == BOOK.table else f"{coverage.market} {coverage.channel}"


def _anchor(coverage: Coverage) -> str:
    return encode_symbol(coverage.market)
