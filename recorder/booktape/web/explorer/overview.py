"""What there is to look at: the markets, their days, and each day's coverage."""

import time
from collections.abc import Sequence
from itertools import islice, pairwise

from booktape.tape.market_summary import recorded_until
from booktape.tape.present import PresentStore
from booktape.tape.time_input import parse_time
from booktape.web.charts.marks import causes
from booktape_book.channels import TRADES
from booktape_book.ranges import TimeRange
from booktape_book.times import DAY, END_OF_TIME, date_of, format_time
from booktape_storage.errors import BooktapeError
from booktape_storage.reading.coverage import (
    ChannelRecord,
    Coverage,
    format_coverage,
    main_channels,
    market_start,
)
from booktape_storage.reading.store import Store

_LONGEST_OUTAGE = 31 * DAY
"""Days on which nothing was recorded are listed, unless they part two recordings by more than this."""


def markets_json(store: PresentStore) -> dict[str, object]:
    markets = store.markets()
    days = sorted(map(parse_time, {date for market in markets for date in store.dates("quality", market)}))
    lost = [range(a + DAY, b, DAY) for a, b in pairwise(days) if b - a <= _LONGEST_OUTAGE]
    return {"markets": markets, "dates": list(map(date_of, sorted(set(days).union(*lost))))}


def market_json(store: PresentStore, market: str) -> dict[str, object]:
    """`latest` is its last day of recording, which is what the page opens on."""
    last = (group.last for _, group in store.groups_back_from("quality", market, END_OF_TIME - 1))
    recorded = latest = None
    for end in islice(last, 1):
        # A segment's last row is dated at its end, however long before that the recording stopped.
        day = ChannelRecord(store, market, main_channels(store, market)[0], max(end - DAY, 1)).bounds
        end = day.end if day.length else end + 1
        start, first = market_start(store, market, max(end - DAY, 0)), market_start(store, market)
        recorded = _range_json(TimeRange(min(first, end - 1), end))
        latest = _range_json(TimeRange(min(max(start, end - DAY), end - 1), end))
    return {
        "market": market,
        "channel": main_channels(store, market)[0],
        "has_trades": bool(store.dates(TRADES.table, market)),
        "is_live": store.recording(market) is not None,
        "recorded": recorded,
        "latest": latest,
        "roots": [root.location if root.is_remote else root.base for root in store.roots],
    }


def coverage_json(store: Store, markets: Sequence[str], days: TimeRange, seconds: float) -> list[object]:
    """Of as many of the markets as take about `seconds`, and at least of one."""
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
    record = ChannelRecord(store, market, main_channels(store, market)[0], start, end, until)
    measured = [day for day in record.days() if day.overlaps(days)]
    return {
        "channel": record.channel,
        **_shares(measured),
        "days": [{"date": day.date, **_range_json(day), **_shares([day])} for day in measured],
    }


def _shares(days: Sequence[Coverage]) -> dict[str, object]:
    expected, gaps = sum(day.expected for day in days), [gap for day in days for gap in day.gaps]
    trusted, usable = sum(day.trusted for day in days), sum(day.usable for day in days)
    is_halted = not expected and any(day.halts for day in days)
    coverage, usable_share = (time / expected if expected else float(is_halted) for time in (trusted, usable))
    return {
        "coverage": coverage,
        "usable": usable_share,
        "coverage_text": "halted" if is_halted else format_coverage(coverage),
        "usable_text": "halted" if is_halted else format_coverage(usable_share),
        "causes": causes(gaps),
    }


def _range_json(part: TimeRange) -> dict[str, str]:
    return {"start": format_time(part.start), "end": format_time(part.end)}
