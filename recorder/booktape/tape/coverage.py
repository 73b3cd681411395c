"""How much of each day is trusted, by which checks, with what gaps, and how late the feed was."""

from collections import Counter
from collections.abc import Iterable, Iterator
from math import floor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Struct, field

from booktape_book.channels import BOOK, CHANNEL_OF_TABLE, CHANNELS
from booktape_book.events import Reason
from booktape_book.ranges import TimeRange, intersection, total, union
from booktape_book.times import END_OF_TIME, date_of
from booktape_storage.reading.arrays import Integers, times_of
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import NOT_BUILT, Timeline, UntrustedRange, quality_rows, read_timeline

_ON_PURPOSE = {Reason.SHUTDOWN, Reason.END_OF_IMPORT, Reason.DELISTED, Reason.UNSUBSCRIBED}
_NO_FAULT = {NOT_BUILT, *_ON_PURPOSE}


class Latency(Struct, frozen=True):
    """From the venue's time to ours, in nanoseconds. It is negative where our clock is behind."""

    messages: int
    median: int
    p99: int
    max: int


class Coverage(TimeRange, frozen=True):
    """One channel of one market over a range, which is empty if nothing was recorded. In nanoseconds."""

    market: str
    channel: str
    trusted: int = 0
    clock_suspect: int = 0
    checks: dict[str, int] = field(default_factory=dict)
    """Trusted time by the checks that proved it."""
    gaps: list[UntrustedRange] = field(default_factory=list)
    partials: list[TimeRange] = field(default_factory=list)
    """The parts of the trusted time in which the true best price is unknown."""

    @property
    def date(self) -> str:
        return date_of(self.start)

    @property
    def table(self) -> str:
        return CHANNELS[self.channel].table

    @property
    def partial(self) -> int:
        return total(self.partials)

    @property
    def fraction(self) -> float:
        """How much of the range is trusted."""
        return self.trusted / (self.length or 1)


def format_coverage(fraction: float) -> str:
    """Rounded down, so that only a day without gaps shows 100%."""
    return f"{floor(fraction * 10_000) / 100:.2f}%"


def ended_on_purpose(days: Iterable[Coverage]) -> bool:
    """Whether the recording had been ended on purpose for all of these days."""
    return all(not day.trusted and {gap.reason for gap in day.gaps} <= _ON_PURPOSE for day in days)


def main_channels(store: Store, market: str) -> list[str]:
    """The book; or for a market that is recorded without one, all that it has."""
    # A book that never synced has no table, only rows in `quality`.
    if store.dates(BOOK.table, market) or read_timeline(store, market).horizon:
        return [BOOK.name]
    # A market that has delivered nothing is reported with no coverage, not left out.
    found = [channel.name for table, channel in CHANNEL_OF_TABLE.items() if store.dates(table, market)]
    return found or [BOOK.name]


def daily_coverage(
    store: Store, market: str, channel: str = BOOK.name, start: int = 0, end: int = END_OF_TIME
) -> Iterator[Coverage]:
    """The range, a UTC day at a time. An open end of it is where the recording starts or ends."""
    timeline = read_timeline(store, market, channel, start, end)
    for day in _close_open_ends(store, market, timeline, start, end).split_by_day():
        yield _add_up(market, channel, day, timeline)


def whole_coverage(store: Store, market: str, channel: str, start: int, end: int) -> Coverage:
    """The range of `daily_coverage` in one piece."""
    whole = _close_open_ends(store, market, read_timeline(store, market, channel, start, end), start, end)
    if not whole.length:
        return Coverage(0, 0, market, channel)
    return _add_up(market, channel, whole, read_timeline(store, market, channel, whole.start, whole.end))


def _close_open_ends(store: Store, market: str, timeline: Timeline, start: int, end: int) -> TimeRange:
    start = start or (timeline.recorded.start if timeline.spans else _market_start(store, market))
    if end == END_OF_TIME:
        # After a fault that was never healed, the channel is missed for as long as the market went on.
        is_over = timeline.gaps[-1].reason in _NO_FAULT
        end = timeline.recorded.end if is_over else max(timeline.recorded.end, _market_end(store, market))
    return TimeRange(start, end)


def _market_start(store: Store, market: str) -> int:
    days = (quality_rows(store, market, date) for date in store.dates("quality", market))
    return min((row.ts_resumed or row.ts_start for row in next(filter(None, days), [])), default=END_OF_TIME)


def _market_end(store: Store, market: str) -> int:
    return next((group.last for _, group in store.groups_back_from("quality", market, END_OF_TIME - 1)), 0)


def _add_up(market: str, channel: str, bounds: TimeRange, timeline: Timeline) -> Coverage:
    spans = intersection(timeline.spans, bounds)
    checks: Counter[str] = Counter()
    for span in spans:
        checks[span.row.checks] += span.length
    return Coverage(
        bounds.start,
        bounds.end,
        market,
        channel,
        trusted=total(spans),
        clock_suspect=total(span for span in spans if span.row.clock_suspect),
        checks=dict(checks.most_common()),
        gaps=intersection(timeline.gaps, bounds),
        partials=union(TimeRange(span.start, span.end) for span in spans if span.partial),
    )


def latency(store: Store, market: str, table: str, start: int, end: int) -> Latency | None:
    """Over the messages that carry the venue's time; None if none does. Memory grows with the range."""
    found = [delays(rows)[1] for rows in store.scan(table, market, start, end, ["ts_event", "ts_original"])]
    if not (count := sum(map(len, found))):
        return None
    return Latency(count, *np.quantile(np.concatenate(found), [0.5, 0.99, 1], method="inverted_cdf").tolist())


def delays(rows: pa.Table) -> tuple[Integers, Integers]:
    """The `ts_recv` and the latency of each message that carries the venue's time."""
    messages = rows.take(np.flatnonzero(np.diff(times_of(rows), prepend=-1)))
    messages = messages.filter(messages["ts_event"].is_valid())
    # Where a stamp was moved to keep order, the clock's own reading is the honest one.
    arrived = pa.table({"ts_recv": pc.coalesce(messages["ts_original"], messages["ts_recv"])})
    return times_of(messages), times_of(arrived) - times_of(messages, "ts_event")
