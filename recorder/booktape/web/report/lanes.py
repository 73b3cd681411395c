"""One market's coverage over the whole range. The figures are those of `booktape quality`."""

from collections import Counter

from msgspec import Struct

from booktape.tape.coverage import daily_coverage, main_tables
from booktape_book.channels import CHANNEL_OF_TABLE, TRADES
from booktape_book.events import Reason
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import NOT_BUILT, NOT_RECORDED, Gap, read_timeline


class Lane(Struct):
    """In nanoseconds. `start` equals `end` if nothing was recorded in the range."""

    market: str
    table: str
    start: int = 0
    end: int = 0
    trusted: int = 0
    partial: int = 0
    clock_suspect: int = 0
    checks: dict[str, int] = {}
    gaps: list[Gap] = []
    partials: list[Gap] = []
    """Where the true best price is unknown."""

    @property
    def channel(self) -> str:
        return CHANNEL_OF_TABLE[self.table].name

    @property
    def share(self) -> float:
        return self.trusted / (self.end - self.start or 1)


def read_lane(store: Store, market: str, start: int, end: int, table: str | None = None) -> Lane:
    """Of the book, or for a market without one, of the first other table that it has."""
    lane = Lane(market, table or main_tables(store, market)[0])
    if not (days := list(daily_coverage(store, market, lane.channel, start, end))):
        return lane
    lane.start, lane.end = days[0].start, days[-1].end
    checks: Counter[str] = Counter()
    for day in days:
        lane.trusted += day.trusted
        lane.partial += day.partial
        lane.clock_suspect += day.clock_suspect
        checks.update(day.checks)
    lane.checks = dict(checks.most_common())
    timeline = read_timeline(store, market, lane.channel, lane.start, lane.end)
    for part in timeline.between(lane.start, lane.end):
        if isinstance(part, Gap):
            lane.gaps.append(part)
        elif part.partial:
            joins = lane.partials and lane.partials[-1].end == part.start
            lane.partials.append(Gap(lane.partials.pop().start if joins else part.start, part.end, "partial"))
    return lane


def read_trades_lane(store: Store, book: Lane) -> Lane:
    """Over the time of the book. The wait for a recording's first trade, and after its last, is no gap."""
    lane = read_lane(store, book.market, book.start, book.end, TRADES.table)
    if lane.gaps and lane.gaps[0].reason == NOT_RECORDED:
        lane.start = lane.gaps.pop(0).end
    ends_in_gap = lane.gaps and lane.gaps[-1].end == lane.end
    if ends_in_gap and lane.gaps[-1].reason in (NOT_BUILT, Reason.SHUTDOWN, Reason.END_OF_IMPORT):
        lane.end = lane.gaps.pop().start
    return lane
