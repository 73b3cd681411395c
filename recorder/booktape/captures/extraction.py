"""Markets' original frames, from the journals, with all else that an import needs to reach the same books."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from operator import itemgetter

from booktape.captures.files import Entry
from booktape.captures.journals import JournalPart, find_journals, journaled_until
from booktape.captures.lines import IDLE
from booktape.captures.record_filter import NOTHING_SAVED, RecordFilter
from booktape.captures.silence import idle_times
from booktape.pipeline import Pipeline, SavedState
from booktape.venues import NoDecoder, any_venue, get_venue
from booktape_book.channels import BOOK_CHANNELS
from booktape_book.events import Reason
from booktape_book.markets import split_market
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME
from booktape_storage.errors import UsageError
from booktape_storage.journal.records import RecordKind, ending
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import UntrustedRange, read_timeline


@dataclass(frozen=True)
class RecordedTraffic:
    """Where the frames of some markets of one venue are."""

    venue: str
    journals: list[JournalPart]
    doubted: dict[tuple[str, str], UntrustedRange]
    """By symbol and channel, the time that evidence from after the range has revoked."""

    def between(self, start: int, end: int) -> "RecordedTraffic":
        return replace(self, journals=[journal.between(start, end) for journal in self.journals])

    def entries(self, start: int, end: int) -> Iterator[Entry]:
        streams = [self._entries(journal, start, end) for journal in self.journals]
        ends = [
            (gap.start, RecordKind.END, symbol, ending(channel, Reason(gap.reason)))
            for (symbol, channel), gap in self.doubted.items()
            if start <= gap.start < end
        ]
        return heapq.merge(*streams, sorted(ends), key=itemgetter(0))

    def _entries(self, journal: JournalPart, start: int, end: int) -> Iterator[Entry]:
        symbols = {split_market(market)[1] for market in journal.markets}
        prefix = f"{journal.source}/" if len(self.journals) > 1 else ""
        doubted = {book: gap.start for book, gap in self.doubted.items()}
        record_filter = RecordFilter(any_venue(self.venue), symbols, doubted, prefix)
        last: int | None = None
        for ts, entries in self._steps(journal, record_filter, start, end):
            # Without the other markets' frames, a quiet market's would look like files that skip some time.
            for idle in idle_times(last, min(ts, end)) if last is not None and record_filter.origins else ():
                yield (last := idle), IDLE, "", ""
            for entry in entries:
                last = entry[0]
                yield entry

    def _steps(
        self, journal: JournalPart, record_filter: RecordFilter, start: int, end: int
    ) -> Iterator[tuple[int, Iterator[Entry]]]:
        """Each record's time, and its lines, which must be read before the next step."""
        lead_in: Pipeline | None = None
        in_step = False
        for record in journal.records(start):
            ts, _, kind, venue, origin, data = record
            if venue not in ("", self.venue):
                continue
            if ts < start:
                lead_in = lead_in or Pipeline()
                if kind == RecordKind.STATE:
                    lead_in.restore(SavedState.decode(data))
                else:
                    lead_in.feed(record)
                continue
            if lead_in is not None and kind != RecordKind.STATE:
                record_filter.restore(saved := lead_in.save().venues.get(self.venue, NOTHING_SAVED))
                yield start, record_filter.resume(start, saved)
                in_step = True
            lead_in = None
            if ts >= end:
                yield ts, iter(())
                return
            if kind == RecordKind.STATE:
                record_filter.restore(saved := SavedState.decode(data).venues.get(self.venue, NOTHING_SAVED))
                yield ts, iter(()) if in_step else record_filter.resume(ts, saved)
                in_step = True
            elif kind == RecordKind.SEAL and data != Reason.CONTINUES:
                yield ts, record_filter.interrupt(ts, data)
                in_step = False
            else:
                yield ts, record_filter.pick(ts, kind, origin, data)


def find_traffic(store: Store, markets: Sequence[str], start: int, end: int) -> RecordedTraffic:
    if len(venues := sorted({split_market(market)[0] for market in markets})) != 1:
        raise UsageError(f"Original frames come one venue at a time, not {' and '.join(venues)} together.")
    journals = find_journals(store, markets, start, end)
    if isinstance(any_venue(venues[0]), NoDecoder) and not all(map(_has_only_rows, journals)):
        get_venue(venues[0])  # It raises, since the plug-in that recorded them is not installed.
    doubted = {}
    for market, channel in product(markets, BOOK_CHANNELS) if start < end < END_OF_TIME else ():
        timeline = read_timeline(store, market, channel, end - 1, end)
        if isinstance(last := timeline.at(end - 1), UntrustedRange) and last.start in timeline.revoked_from:
            doubted[split_market(market)[1], channel] = last.clip(TimeRange(start, end))
    return RecordedTraffic(venues[0], journals, doubted)


def _has_only_rows(journal: JournalPart) -> bool:
    states = (data for _, _, kind, _, _, data in journal.records(0) if kind == RecordKind.STATE)
    return bool(SavedState.decode(next(states, "{}")).without_decoder)


def original_frames(
    store: Store, markets: Sequence[str], start: int = 0, end: int = END_OF_TIME
) -> Iterator[Entry]:
    """The lines of a capture of one venue's markets, in order. The call raises if their journal is absent."""
    end = max(start, journaled_until(store, markets, end))
    return find_traffic(store, markets, start, end).entries(start, end)
