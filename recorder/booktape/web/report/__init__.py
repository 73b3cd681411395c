"""`booktape report`: coverage, depth, spread and latency as one HTML page that needs nothing else."""

from collections.abc import Sequence
from pathlib import Path

from booktape.runtime.progress import progress
from booktape.web.report import page
from booktape.web.report.lanes import read_lane
from booktape.web.report.measures import measure
from booktape_book.times import END_OF_TIME
from booktape_storage.errors import BooktapeError
from booktape_storage.files import durable
from booktape_storage.reading.store import Store

CHARTED = 12
"""The worst this many markets get charts. It bounds the page's size and the time that it takes."""


def write_report(
    store: Store, markets: Sequence[str], out: Path, start: int = 0, end: int = END_OF_TIME
) -> None:
    lanes = []
    with progress("reading coverage", len(markets)) as advance:
        for market in markets:
            lanes.append(read_lane(store, market, start, end))
            advance(1)
    if not any(lane.start < lane.end for lane in lanes):
        raise BooktapeError(
            f"Nothing was recorded in that time in {store}. `booktape ls` shows what is there."
            + store.unbuilt_hint()
        )
    lanes.sort(key=lambda lane: (lane.share, -lane.partial, lane.market))
    charted = [lane for lane in lanes if lane.trusted][:CHARTED]
    with progress("drawing charts", len(charted)) as advance:
        sections = [page.market_section(lane, measure(store, lane, advance)) for lane in charted]
    text = page.document(lanes, charted, sections)
    try:
        durable.write_file(out, text.encode(errors="replace"))
    except OSError as error:
        raise BooktapeError(
            f"Cannot write {out}: {error.strerror}. Choose another path with --out."
        ) from None
