"""`booktape report`: coverage, depth, spread and latency as one HTML page that needs nothing else."""

from collections.abc import Callable, Sequence
from pathlib import Path

from booktape.runtime.progress import progress
from booktape.tape.market_summary import recorded_until
from booktape.web.charts.axes import TimeAxis
from booktape.web.charts.chart_data import read_chart_data
from booktape.web.charts.marks import trade_coverage
from booktape.web.report import figures, page
from booktape.web.report.markup import Markup
from booktape_book.times import END_OF_TIME
from booktape_storage.errors import BooktapeError
from booktape_storage.files import durable
from booktape_storage.reading.coverage import Coverage, recorded_channels, worst_first
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import read_timeline

CHARTED = 12
"""The worst this many markets get charts. It bounds the page's size and the time that it takes."""


def write_report(
    store: Store,
    markets: Sequence[str],
    out: Path,
    start: int = 0,
    end: int = END_OF_TIME,
    *,
    named: bool = True,
) -> None:
    content = render_report(store, markets, start, end, named=named)
    try:
        durable.write_file(out, content)
    except OSError as error:
        raise BooktapeError(
            f"Cannot write {out}: {error.strerror}. Choose another path with --out."
        ) from None


def render_report(store: Store, markets: Sequence[str], start: int, end: int, *, named: bool) -> bytes:
    coverages: list[Coverage] = []
    until = recorded_until(store, markets)
    with progress("reading coverage", len(markets)) as advance:
        for channels in recorded_channels(store, markets, None, start, end, named=named, until=until):
            coverages += (channel.whole() for channel in channels[:1])
            advance(1)
    if not any(coverage.length for coverage in coverages):
        raise BooktapeError(
            f"Nothing was recorded in that time in {store}. `booktape ls` shows what is there."
            + store.unbuilt_hint()
        )
    coverages.sort(key=worst_first)
    charted = [coverage for coverage in coverages if coverage.trusted][:CHARTED]
    with progress("drawing charts", len(charted)) as advance:
        sections = [_market_section(store, coverage, advance) for coverage in charted]
    return page.document(coverages, charted, sections).encode(errors="replace")


def _market_section(store: Store, coverage: Coverage, advance: Callable[[float], None]) -> Markup:
    def may_read(share: float) -> bool:
        advance(share)
        return True

    axis = TimeAxis(coverage.start, coverage.end, figures.COLUMNS, tuple(coverage.breaks))
    timeline = read_timeline(store, coverage.market, coverage.channel, axis.start, axis.end)
    data = read_chart_data(store, timeline, coverage, axis, may_read)
    return page.market_section(coverage, trade_coverage(store, coverage), data)
