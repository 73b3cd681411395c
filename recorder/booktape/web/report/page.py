"""The page: totals, every market's coverage, and then a section for each charted market."""

from collections.abc import Iterable, Sequence
from importlib.resources import files

import numpy as np
from msgspec import structs

from booktape.tape.coverage import format_share
from booktape.tape.time_input import format_length
from booktape.web.report import charts
from booktape.web.report.axes import COLUMNS, TimeAxis
from booktape.web.report.lanes import Lane
from booktape.web.report.markup import Content, Markup, tag
from booktape.web.report.measures import Measures
from booktape.web.report.timeline import cause, causes, short_time, time_labels, track
from booktape_book.channels import BOOK
from booktape_book.markets import encode_symbol
from booktape_book.times import SECOND

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MARKS = 8000
"""Shared among the lanes of the coverage timeline."""
_GAPS_LISTED = 20


def document(lanes: Sequence[Lane], charted: Sequence[Lane], sections: Sequence[Markup]) -> str:
    recorded = [lane for lane in lanes if lane.start < lane.end]
    axis = TimeAxis(min(lane.start for lane in recorded), max(lane.end for lane in recorded))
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
        "header", tag("div", tag("h1", "booktape report"), tag("p.note", _period(axis))), _totals(lanes)
    )
    body = tag("body", header, _coverage(lanes, charted, axis), sections)
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def _period(axis: TimeAxis) -> str:
    start, end = short_time(axis.start - axis.start % SECOND), short_time(axis.end + -axis.end % SECOND)
    return f"{start} to {end.removeprefix(start[:11])} UTC"


def _totals(lanes: Sequence[Lane]) -> Markup:
    whole, trusted = sum(lane.end - lane.start for lane in lanes), sum(lane.trusted for lane in lanes)
    partial = sum(lane.partial for lane in lanes)
    totals = {
        "markets": f"{len(lanes):,}",
        "coverage": format_share(trusted / whole),
        "gaps": f"{sum(len(lane.gaps) for lane in lanes):,}",
        "in gaps": format_length(whole - trusted) if trusted < whole else None,
        "partial": format_length(partial) if partial else None,
    }
    return tag("dl", (tag("div", tag("dt", name), tag("dd", text)) for name, text in totals.items() if text))


def _coverage(lanes: Sequence[Lane], charted: Sequence[Lane], axis: TimeAxis) -> Markup:
    most, linked = min(max(_MARKS // len(lanes), 8), COLUMNS), {lane.market for lane in charted}
    rows = (
        tag(
            "div.lane",
            tag("a.name", _name(lane), href=f"#{_anchor(lane)}")
            if lane.market in linked
            else tag("span.name", _name(lane)),
            _share(lane),
            track(lane, axis, most),
            tag("span.note.causes", causes(lane.gaps) if lane.start < lane.end else "not recorded"),
        )
        for lane in lanes
    )
    keys = [("trusted", "trusted"), ("partial", "partial: best price unknown"), ("gap", "gap")]
    keys += [("gap.several", "several gaps")] if any(len(lane.gaps) > most for lane in lanes) else []
    note = f"Charts follow for the worst {len(charted)}. To chart others, name them: booktape report MARKET"
    return tag(
        "section.coverage",
        tag("div.heading", tag("h2", "Coverage, worst first"), charts.legend(keys)),
        tag("p.note", note) if len(charted) < sum(lane.trusted > 0 for lane in lanes) else None,
        tag("div.lane.axis", time_labels(axis)),
        rows,
    )


def market_section(lane: Lane, found: Measures) -> Markup:
    axis, lanes = found.axis, [lane, *filter(None, [found.trade_lane])]
    # The time of a message is known even where the best price is not.
    whole = structs.replace(lane, partials=[])
    tracks = (tag("figure.strip", tag("span.note", each.channel), track(each, axis)) for each in lanes)
    return tag(
        "section.market",
        tag("div.heading", tag("h2.name", lane.market), tag("span.note", _share(lane), _terms(lane))),
        tracks,
        charts.depth_chart(lane, found),
        charts.series_chart("Spread", "", found.spread, lane, axis) if found.spread else None,
        charts.series_chart("Latency", " ms", found.latency, whole, axis) if found.latency else None,
        tag("figure", time_labels(axis)),
        (tag("p.note", note) for note in _notes(lane, found)),
        _gap_table(lanes),
        id=_anchor(lane),
    )


def _terms(lane: Lane) -> str:
    checks = [
        ("unchecked" if names == "none" else f"checked by {names.replace(',', ', ')}")
        + (f" ({time / lane.trusted:.0%})" if len(lane.checks) > 1 else "")
        for names, time in lane.checks.items()
    ]
    return f" of {format_length(lane.end - lane.start)} trusted; {'; '.join(checks)}"


def _notes(lane: Lane, found: Measures) -> Iterable[str]:
    if lane.partial:
        yield f"For {format_length(lane.partial)} the true best price is unknown, and so is the spread."
    if lane.clock_suspect:
        yield f"Our clock is suspect for {format_length(lane.clock_suspect)}."
    if not found.latency:
        yield "No message carries the venue's time, so there is no latency."
    elif np.nanmedian(found.latency.median) < 0:
        yield "Latency is negative because the recorder's clock was behind the venue's."
    if found.sampled:
        yield "Trades, spread and latency are from a sample of the messages. A shorter range reads them all."


def _gap_table(lanes: Sequence[Lane]) -> Content:
    gaps = [(gap, lane.channel) for lane in lanes for gap in lane.gaps]
    if not gaps:
        return None
    longest = sorted(gaps, key=lambda each: each[0].start - each[0].end)[:_GAPS_LISTED]
    rows = [
        (short_time(gap.start), format_length(gap.end - gap.start), channel, cause(gap))
        for gap, channel in sorted(longest, key=lambda each: each[0].start)
    ]
    rest = f"The longest {len(rows)} of {len(gaps):,} gaps. booktape quality lists them all."
    return tag(
        "table",
        tag("caption.note", rest) if len(rows) < len(gaps) else None,
        tag("tr", (tag("th", header) for header in ("gap from", "length", "channel", "cause"))),
        (tag("tr", (tag("td", cell) for cell in row)) for row in rows),
    )


def _share(lane: Lane) -> Markup:
    grade = "whole" if lane.share == 1 else "most" if lane.share >= 0.99 else "poor"
    return tag(f"b.share.{grade}", format_share(lane.share))


def _name(lane: Lane) -> str:
    return lane.market if lane.table == BOOK.table else f"{lane.market} {lane.channel}"


def _anchor(lane: Lane) -> str:
    return encode_symbol(lane.market)
