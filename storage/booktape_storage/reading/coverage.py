"""The one definition of coverage and of usable time, which `quality`, `report` and `merge` all use."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from math import floor
from pathlib import Path

from msgspec import field

from booktape_book.channels import BOOK, CHANNEL_OF_TABLE, CHANNELS
from booktape_book.events import Reason
from booktape_book.ranges import TimeRange, intersection, total, union
from booktape_book.times import DAY, END_OF_TIME, date_of
from booktape_storage.files.layout import MANIFESTS, list_segments
from booktape_storage.reading.halts import ON_PURPOSE, gaps_and_halts
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import (
    NOT_BUILT,
    NOT_RECORDED,
    Timeline,
    UntrustedRange,
    quality_rows,
    read_timeline,
)

_NO_FAULT = {NOT_BUILT, *ON_PURPOSE}
_FOR_GOOD = {Reason.DELISTED, Reason.UNSUBSCRIBED}


class Coverage(TimeRange, frozen=True):
    """One channel of one market over a range, which is empty if nothing was recorded. In nanoseconds."""

    market: str
    channel: str
    trusted: int = 0
    usable: int = 0
    """Trusted, not partial and not late."""
    checks: dict[str, int] = field(default_factory=dict)
    """Trusted time by the checks that proved it."""
    gaps: list[UntrustedRange] = field(default_factory=list)
    partials: list[TimeRange] = field(default_factory=list)
    """The parts of the trusted time in which the true best price is unknown."""
    lates: list[TimeRange] = field(default_factory=list)
    """The parts of the trusted time in which our stamps cannot be relied on."""
    halts: list[TimeRange] = field(default_factory=list)
    breaks: list[TimeRange] = field(default_factory=list)
    """From the end of one recording to the start of the next, where days without any lie between."""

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
    def late(self) -> int:
        return total(self.lates)

    @property
    def halted(self) -> int:
        return total(self.halts)

    @property
    def expected(self) -> int:
        """The time that should be trusted: all but halts and breaks."""
        return self.trusted + total(self.gaps)

    @property
    def fraction(self) -> float:
        """The coverage."""
        return share_of_expected(self.trusted, [self])

    @property
    def usable_fraction(self) -> float:
        return share_of_expected(self.usable, [self])

    @property
    def inner_gaps(self) -> list[UntrustedRange]:
        """Those that reach neither end of the range."""
        return [gap for gap in self.gaps if self.start < gap.start and gap.end < self.end]

    @property
    def last_fault(self) -> str | None:
        """The reason, if the range ends in a fault that was never healed."""
        reasons = (gap.reason for gap in self.gaps[-1:] if gap.end == self.end)
        return next((reason for reason in reasons if reason not in (NOT_RECORDED, *_NO_FAULT)), None)


def share_of_expected(time: int, coverages: Sequence[Coverage]) -> float:
    """`time` as a share of the time that should be trusted in all of them."""
    expected = sum(each.expected for each in coverages)
    # In a range that is one long halt, nothing was missed.
    return time / expected if expected else float(any(each.halts for each in coverages))


def format_coverage(fraction: float) -> str:
    """Rounded down, so that only a day without gaps shows 100%."""
    return f"{floor(fraction * 10_000) / 100:.2f}%"


def worst_first(coverage: Coverage) -> tuple[float, float, str, int]:
    return coverage.fraction, coverage.usable_fraction, coverage.market, coverage.start


def measure(
    market: str, channel: str, timeline: Timeline, bounds: TimeRange, breaks: Sequence[TimeRange] = ()
) -> Coverage:
    return _add_up(market, channel, timeline, *gaps_and_halts(timeline), bounds, breaks)


def _add_up(
    market: str,
    channel: str,
    timeline: Timeline,
    gaps: Sequence[UntrustedRange],
    halts: Sequence[TimeRange],
    bounds: TimeRange,
    breaks: Sequence[TimeRange] = (),
) -> Coverage:
    counted = bounds.subtract(breaks)
    spans = [span for part in counted for span in intersection(timeline.spans, part)]
    checks: Counter[str] = Counter()
    for span in spans:
        checks[span.row.checks] += span.length
    return Coverage(
        bounds.start,
        bounds.end,
        market,
        channel,
        trusted=total(spans),
        usable=total(span for span in spans if not (span.partial or span.late)),
        checks=dict(checks.most_common()),
        gaps=[gap for part in counted for gap in intersection(gaps, part)],
        partials=union(TimeRange(span.start, span.end) for span in spans if span.partial),
        lates=union(TimeRange(span.start, span.end) for span in spans if span.late),
        halts=[halt for part in counted for halt in intersection(halts, part)],
        breaks=list(breaks),
    )


class RecordedChannel:
    """What was recorded of a channel in a range, and over which time it is measured.

    With both ends given, all of the range counts, up to a delisting. An open end is where the recording
    starts or ends, and then the same goes for each of several recordings that are days apart.

    `until` is how far a running recorder has come. No later time counts, nor does time that awaits its proof.
    """

    def __init__(
        self,
        store: Store,
        market: str,
        channel: str = BOOK.name,
        start: int = 0,
        end: int = END_OF_TIME,
        until: int | None = None,
    ) -> None:
        self._store, self.market, self.channel = store, market, channel
        self.timeline = read_timeline(store, market, channel, start, end)
        self._gaps, self._halts = gaps_and_halts(self.timeline)
        self._known = union([*self.timeline.runs(), *self._halts])
        self._dates = set(store.dates("quality", market))
        self.bounds = TimeRange(
            start or self._recording_start(TimeRange(0, END_OF_TIME)), self._end(start, end, until)
        )
        self._breaks = [] if start and end < END_OF_TIME else self._find_breaks()

    def whole(self) -> Coverage:
        if not self.bounds.length:
            return Coverage(0, 0, self.market, self.channel)
        return self._add_up(self.bounds, self._breaks)

    def days(self) -> Iterator[Coverage]:
        """A UTC day at a time. A day that is all in a break is given whole, with no coverage."""
        for day in self.bounds.split_by_day():
            yield from map(self._add_up, day.subtract(self._breaks) or [day])

    def is_recorded(self, day: TimeRange) -> bool:
        """Whether there is any sign that the market was being recorded on that day."""
        return date_of(day.start) in self._dates or bool(intersection(self._known, day))

    def ended_on_purpose(self) -> bool:
        """Whether the recording had been ended on purpose for all of the range."""
        reasons = {gap.reason for gap in intersection(self._gaps, self.bounds)}
        return not intersection(self._known, self.bounds) and reasons <= ON_PURPOSE

    def _add_up(self, bounds: TimeRange, breaks: Sequence[TimeRange] = ()) -> Coverage:
        return _add_up(self.market, self.channel, self.timeline, self._gaps, self._halts, bounds, breaks)

    def _end(self, start: int, end: int, until: int | None) -> int:
        last = self._gaps[-1]
        if until is not None and last.reason == NOT_BUILT:
            return max(start, min(end, until, last.start))
        # A fault of a running recorder has lasted until now.
        if until is not None and (end < END_OF_TIME or last.reason not in (NOT_RECORDED, *ON_PURPOSE)):
            end = max(start, min(end, until))
        if end == END_OF_TIME:
            return self._recording_end(END_OF_TIME)
        return min(end, last.start) if last.reason in _FOR_GOOD and last.start > start else end

    def _recording_start(self, within: TimeRange) -> int:
        if known := intersection(self._known, within):
            return known[0].start
        return max(market_start(self._store, self.market, within.start), within.start)

    def _recording_end(self, before: int) -> int:
        if not (gaps := intersection(self._gaps, TimeRange(0, before))) or gaps[-1].end < before:
            return before
        groups = self._store.groups_back_from("quality", self.market, before - 1)
        last_row = next((group.last for _, group in groups), 0)
        if gaps[-1].reason not in _NO_FAULT:
            # After a fault that was never healed, the channel is missed for as long as the market went on.
            return max(gaps[-1].start, last_row)
        # A halt is taken to go on for a segment after its last row, but the recording is not.
        is_halted = self._halts and self._halts[-1].end == gaps[-1].start
        return min(gaps[-1].start, last_row + 1) if is_halted else gaps[-1].start

    def _find_breaks(self) -> list[TimeRange]:
        breaks = []
        for days in union(day for day in self.bounds.split_by_day() if not self.is_recorded(day)):
            next_day = TimeRange(days.end, days.end + DAY).clip(self.bounds)
            end = self._recording_start(next_day) if next_day.length else days.end
            breaks.append(TimeRange(self._recording_end(days.start), end).clip(self.bounds))
        # Where there is no recording at all, the range is one gap.
        return breaks if self.bounds.subtract(breaks) else []


def market_start(store: Store, market: str, since: int = 0) -> int:
    """When the first interval of any channel begins, of those that were closed from `since` on."""
    days = (quality_rows(store, market, date) for date in store.dates("quality", market, since))
    return min((row.ts_resumed or row.ts_start for row in next(filter(None, days), [])), default=END_OF_TIME)


def first_date(store: Store) -> str | None:
    """The day on which the recording began. Manifests outlast a prune, and journals come before a build."""
    dates = [date for root in store.roots for date in root.partitions(MANIFESTS, "date")]
    for root in store.roots:
        if not root.is_remote:
            dates += (date_of(segment.start) for segment in list_segments(Path(root.base))[:1])
    return min(dates, default=None)


def recorded_channels(
    store: Store,
    markets: Sequence[str],
    channel: str | None,
    start: int,
    end: int,
    *,
    named: bool,
    until: Mapping[str, int] | None = None,
) -> Iterator[list[RecordedChannel]]:
    """For each market, the channel or else its main ones.

    Markets that were not `named` count only while they were to be recorded. Otherwise every new listing
    would fail a nightly check, and every retired market all the later ones. `until` has the markets of
    running recorders, each with how far it has come.
    """
    starts = {} if named or not start else _late_starts(store, markets, start)
    for market in markets:
        if not named and _is_gone(store, market):
            yield []
            continue
        first = min(starts.get(market, start), end)
        names = [channel] if channel else main_channels(store, market)
        channels = [
            RecordedChannel(store, market, name, first, end, (until or {}).get(market)) for name in names
        ]
        yield channels if named or not all(each.ended_on_purpose() for each in channels) else []


def _late_starts(store: Store, markets: Sequence[str], start: int) -> dict[str, int]:
    """Of the markets that joined a recording after `start`. If all began later, the recorder was down."""
    firsts = {
        market: 0 if dates[0] < date_of(start) else market_start(store, market)
        for market in markets
        if (dates := store.dates("quality", market))
    }
    late = {market: first for market, first in firsts.items() if first > start}
    return late if len(late) < len(firsts) else {}


def _is_gone(store: Store, market: str) -> bool:
    """Whether a prune has left nothing of a market but empty folders, or the news of its delisting."""
    if any(store.dates(table, market) for table in ("quality", *CHANNEL_OF_TABLE)):
        return False
    statuses = [rows["status"][-1].as_py() for rows in store.scan("instruments", market, columns=["status"])]
    return statuses[-1] == Reason.DELISTED if statuses else not store.dates("messages", market)


def main_channels(store: Store, market: str) -> list[str]:
    """The book; or for a market that is recorded without one, all that it has."""
    # A book that never synced has no table, only rows in `quality`.
    if store.dates(BOOK.table, market) or read_timeline(store, market).horizon:
        return [BOOK.name]
    if found := [channel.name for table, channel in CHANNEL_OF_TABLE.items() if store.dates(table, market)]:
        return found
    # So has a channel that was halted or quiet on all the days that are here.
    rows = (row for date in store.dates("quality", market)[-1:] for row in quality_rows(store, market, date))
    # A market that has delivered nothing is reported with no coverage, not left out.
    return sorted({row.channel for row in rows} & set(CHANNELS)) or [BOOK.name]
