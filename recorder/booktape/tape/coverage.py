"""How much of each day is trusted, by which checks, with what gaps, and how late the feed was."""

from collections import Counter
from collections.abc import Iterable, Iterator
from math import floor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Struct

from booktape.tape.level_index import Integers
from booktape_book.channels import BOOK, CHANNEL_OF_TABLE
from booktape_book.events import Reason
from booktape_book.times import DAY, END_OF_TIME, date_of
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import stamps
from booktape_storage.reading.trust import NOT_BUILT, Gap, Timeline, quality_rows, read_timeline

_ON_PURPOSE = {Reason.SHUTDOWN, Reason.END_OF_IMPORT, Reason.DELISTED, Reason.UNSUBSCRIBED}
_NO_FAULT = {NOT_BUILT, *_ON_PURPOSE}


class Latency(Struct, frozen=True):
    """From the venue's time to ours, in nanoseconds. It is negative where our clock is behind."""

    messages: int
    median: int
    p99: int
    max: int


class Coverage(Struct):
    """One channel of one market, for the part of one UTC day from `start` up to `end`. In nanoseconds."""

    market: str
    channel: str
    date: str
    start: int
    end: int
    trusted: int = 0
    partial: int = 0
    """The part of `trusted` in which the true best price is unknown."""
    clock_suspect: int = 0
    checks: dict[str, int] = {}
    """Trusted time by the checks that proved it."""
    gaps: list[Gap] = []

    @property
    def share(self) -> float:
        return self.trusted / (self.end - self.start)


def format_share(share: float) -> str:
    """Rounded down, so that only a day without gaps shows 100%."""
    return f"{floor(share * 10_000) / 100:.2f}%"


def was_off_duty(days: Iterable[Coverage]) -> bool:
    """Whether the recording had been ended on purpose for all of these days."""
    return all(not day.trusted and {gap.reason for gap in day.gaps} <= _ON_PURPOSE for day in days)


def main_tables(store: Store, market: str) -> list[str]:
    """The book; or for a market that is recorded without one, all that it has."""
    # A book that never synced has no table, only rows in `quality`.
    if store.dates(BOOK.table, market) or read_timeline(store, market).horizon:
        return [BOOK.table]
    # A market that has delivered nothing is reported with no coverage, not left out.
    return [table for table in CHANNEL_OF_TABLE if store.dates(table, market)] or [BOOK.table]


def daily_coverage(
    store: Store, market: str, channel: str = BOOK.name, start: int = 0, end: int = END_OF_TIME
) -> Iterator[Coverage]:
    """An open end of the range is where the recording starts or ends."""
    timeline = read_timeline(store, market, channel, start, end)
    start = start or (timeline.recorded[0] if timeline.spans else _market_start(store, market))
    if end == END_OF_TIME:
        # After a fault that was never healed, the channel is missed for as long as the market went on.
        is_over = timeline.gaps[-1].reason in _NO_FAULT
        end = timeline.recorded[1] if is_over else max(timeline.recorded[1], _market_end(store, market))
    for midnight in range(start - start % DAY, end, DAY) if start < end else ():
        day = Coverage(market, channel, date_of(midnight), max(start, midnight), min(end, midnight + DAY))
        yield _add_up(day, timeline)


def _market_start(store: Store, market: str) -> int:
    days = (quality_rows(store, market, date) for date in store.dates("quality", market))
    return min((row.ts_resumed or row.ts_start for row in next(filter(None, days), [])), default=END_OF_TIME)


def _market_end(store: Store, market: str) -> int:
    return next((group.last for _, group in store.groups_back_from("quality", market, END_OF_TIME - 1)), 0)


def _add_up(day: Coverage, timeline: Timeline) -> Coverage:
    checks: Counter[str] = Counter()
    for part in timeline.between(day.start, day.end):
        length = part.end - part.start
        if isinstance(part, Gap):
            day.gaps.append(part)
            continue
        day.trusted += length
        day.partial += length * part.partial
        day.clock_suspect += length * part.row.clock_suspect
        checks[part.row.checks] += length
    day.checks = dict(checks.most_common())
    return day


def latency(store: Store, market: str, table: str, start: int, end: int) -> Latency | None:
    """Over the messages that carry the venue's time; None if none does. Memory grows with the range."""
    found = [delays(rows)[1] for rows in store.scan(table, market, start, end, ["ts_event", "ts_original"])]
    if not (count := sum(map(len, found))):
        return None
    return Latency(count, *np.quantile(np.concatenate(found), [0.5, 0.99, 1], method="inverted_cdf").tolist())


def delays(rows: pa.Table) -> tuple[Integers, Integers]:
    """The `ts_recv` and the latency of each message that carries the venue's time."""
    messages = rows.take(np.flatnonzero(np.diff(stamps(rows), prepend=-1)))
    messages = messages.filter(messages["ts_event"].is_valid())
    # Where a stamp was moved to keep order, the clock's own reading is the honest one.
    arrived = pa.table({"ts_recv": pc.coalesce(messages["ts_original"], messages["ts_recv"])})
    return stamps(messages), stamps(arrived) - stamps(messages, "ts_event")
