"""What there is to look at: the markets, their days, and each day's coverage."""

import time
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from booktape.tape.market_summary import recorded_until
from booktape.tape.present import PresentStore
from booktape.tape.time_input import parse_time
from booktape.web.charts.axes import TimeAxis
from booktape.web.charts.marks import causes, marks_of
from booktape_book.channels import TRADES
from booktape_book.ranges import TimeRange, extent
from booktape_book.times import DAY, END_OF_TIME, date_of, format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.reading.coverage import (
    Coverage,
    RecordedChannel,
    format_coverage,
    main_channels,
    market_start,
    share_of_expected,
)
from booktape_storage.reading.halts import ON_PURPOSE
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import read_timeline

_MARKS_PER_DAY = 24
_LONGEST_OUTAGE = 31 * DAY
"""Days on which nothing was recorded are listed, unless they part two recordings by more than this."""


def markets_json(store: PresentStore) -> dict[str, object]:
    """`dates` has the number of markets that were recorded on each."""
    markets = store.markets()
    counts = Counter(date for market in markets for date in store.dates("quality", market))
    days = sorted(map(parse_time, counts))
    lost = [range(a + DAY, b, DAY) for a, b in pairwise(days) if b - a <= _LONGEST_OUTAGE]
    dates = map(date_of, sorted(set(days).union(*lost)))
    return {"markets": markets, "dates": {date: counts[date] for date in dates}}


def market_json(store: PresentStore, market: str) -> dict[str, object]:
    """The page opens on `latest`, which is the last 24 hours of the recording at most.

    A live view opens on the time from `since`, which is when the recorder was last started.
    """
    channel, recorded, latest, since = main_channels(store, market)[0], None, None, 0
    if end := recording_end(store, market):
        day = TimeRange(max(end - DAY, 1), end)
        timeline = read_timeline(store, market, channel, day.start, day.end)
        runs = timeline.runs(day.start, day.end)
        day = extent(runs) if runs else day.clip(TimeRange(market_start(store, market, day.start), end))
        since = max([day.start, *(gap.end for gap in timeline.gaps[:-1] if gap.reason in ON_PURPOSE)])
        latest = _range_json(day) if day.length else None
        recorded = _range_json(TimeRange(min(market_start(store, market), day.start), day.end))
    return {
        "market": market,
        "channel": channel,
        "has_trades": bool(store.dates(TRADES.table, market)),
        "is_live": store.recording(market) is not None,
        "recorded": recorded,
        "latest": latest,
        "since": format_time(since),
        "roots": [root.location if root.is_remote else root.base for root in store.roots],
    }


def recording_end(store: Store, market: str) -> int:
    """The end of the market's last `quality` row, or a running recorder's present. 0 if there is neither."""
    rows = (group.last + 1 for _, group in store.groups_back_from("quality", market, END_OF_TIME - 1))
    return max(next(rows, 0), recorded_until(store, [market]).get(market, 0))


def coverage_json(store: Store, markets: Sequence[str], days: TimeRange, seconds: float) -> list[object]:
    """The coverage of as many of the markets as can be read in about `seconds`, and of one at least."""
    deadline, found = time.monotonic() + seconds, list[object]()
    for market in markets:
        try:
            found.append({"market": market, **_market_coverage(store, store.find_market(market), days)})
        except BooktapeError as error:  # One damaged file must not hide the other markets.
            found.append({"market": market, "error": str(error), "days": []})
        if time.monotonic() > deadline:
            break
    return found


def _market_coverage(store: Store, market: str, days: TimeRange) -> dict[str, object]:
    """As `booktape quality` has it without a range: the time before and after a recording does not count."""
    dates, until = store.dates("quality", market), recorded_until(store, [market]).get(market)
    if not dates or dates[0] > date_of(days.end - 1) or dates[-1] < date_of(days.start):
        return {"days": []}
    start = days.start if dates[0] < date_of(days.start) else 0
    end = days.end if dates[-1] > date_of(days.end - 1) else END_OF_TIME
    recorded = RecordedChannel(store, market, main_channels(store, market)[0], start, end, until)
    measured = [day for day in recorded.days() if day.overlaps(days)]
    return {
        "channel": recorded.channel,
        **_shares(measured),
        "days": list(map(_day_json, measured)),
    }


def _day_json(day: Coverage) -> dict[str, object]:
    """A mark is its kind, its start and its length, as shares of the day."""
    axis = TimeAxis(day.start, day.end, _MARKS_PER_DAY)
    marks = [
        (m.kind, axis.position(m.start), m.marked / axis.shown) for m in marks_of(day, axis, axis.columns)
    ]
    return {"date": day.date, **_range_json(day), **_shares([day]), "marks": marks}


def _shares(days: Sequence[Coverage]) -> dict[str, object]:
    coverage = share_of_expected(sum(day.trusted for day in days), days)
    usable = share_of_expected(sum(day.usable for day in days), days)
    is_halted = not any(day.expected for day in days) and any(day.halts for day in days)
    return {
        "coverage": coverage,
        "usable": usable,
        "coverage_text": "halted" if is_halted else format_coverage(coverage),
        "usable_text": "halted" if is_halted else format_coverage(usable),
        "causes": causes([gap for day in days for gap in day.gaps]),
    }


def _range_json(part: TimeRange) -> dict[str, str]:
    return {"start": format_time(part.start), "end": format_time(part.end)}
