"""Lets an import carry on from the recording before it, as when each day's file is imported by itself."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from booktape.captures.files import Entry
from booktape.captures.lines import DEFAULT_CONNECTION
from booktape.pipeline import Pipeline
from booktape.pipeline.frames import frame_text
from booktape.pipeline.market import MarketPipeline
from booktape.pipeline.normalized import NormalizedEvents, decode_normalized
from booktape.pipeline.state import MarketHistory
from booktape.segments.playing import last_state_offset, play
from booktape.venues.kit import Context, Decoded, Venue
from booktape_book.events import BookDiff, BookSnapshot, Event, Role
from booktape_book.times import DAY, date_of
from booktape_storage.files.manifest import read_manifests
from booktape_storage.journal.records import RecordKind

_OPENING_ENTRIES = 50_000
"""A market that first appears later than this starts afresh."""


@dataclass
class Inheritance:
    histories: dict[str, MarketHistory] = field(default_factory=dict)
    """By market, so that no trade is stored again."""
    books: list[BookSnapshot] = field(default_factory=list)

    def entries(self, ts: int) -> Iterator[Entry]:
        if self.books:
            yield ts, RecordKind.ROWS, DEFAULT_CONNECTION, NormalizedEvents(self.books).encode()


def inherit(
    root: Path, venue: Venue, start: int, entries: Iterable[Entry], replaced: Container[str]
) -> Inheritance:
    """What the markets of `entries` had when their last recordings ended, if that was within a day."""
    recorded: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for date in (date_of(start - DAY), date_of(start), date_of(start + DAY)):
        for manifest in read_manifests(root, date):
            is_kept = manifest.segments and manifest.source not in replaced
            for file in manifest.files if is_kept and venue.id in manifest.decoders else ():
                recorded[file.market].append((file.ts_max, manifest.segments[-1].path))
    first_times, first_diffs = _openings(venue, entries) if recorded else ({}, {})
    wanted: dict[Path, list[str]] = defaultdict(list)
    for name, first in first_times.items():
        if earlier := [found for found in recorded[name] if found[0] < first]:
            wanted[root / max(earlier)[1]].append(name)
    inherited = Inheritance()
    for path in filter(Path.exists, wanted):
        play(path, pipeline := Pipeline(), offset=last_state_offset(path), until_seal=True)
        for market in filter(None, map(pipeline.market, wanted[path])):
            inherited.histories[market.name] = market.save().history
            inherited.books += _book_for(first_diffs.get(market.name), market)
    return inherited


def _openings(venue: Venue, entries: Iterable[Entry]) -> tuple[dict[str, int], dict[str, BookDiff]]:
    """By market: when it first appears, and its first diff."""
    times: dict[str, int] = {}
    diffs: dict[str, BookDiff] = {}
    contexts: dict[str, Context] = defaultdict(lambda: Context({}, {}))
    for ts, kind, origin, data in islice(entries, _OPENING_ENTRIES):
        events: Decoded = ()
        with suppress(Exception):  # The pipeline deals with a frame that does not decode.
            if (text := frame_text(venue, kind, data)) is not None:
                events = venue.decode(text, contexts[origin])
            elif kind == RecordKind.ROWS:
                events = decode_normalized(data)
        for event in events:
            if isinstance(event, Event):
                times.setdefault(name := f"{venue.id}:{event.symbol}", ts)
                if isinstance(event, BookDiff):
                    diffs.setdefault(name, event)
    return times, diffs


def _book_for(diff: BookDiff | None, market: MarketPipeline) -> Iterator[BookSnapshot]:
    """Only the very first diff may join it: a later one could be of a counter that has started again."""
    sync, book = market.sync, market.sync.book
    if book is not None and diff is not None and diff.previous is not None and diff.previous == sync.position:
        state = book.bids.top(), book.asks.top(), sync.seq, sync.position
        yield BookSnapshot(diff.symbol, None, *state, role=Role.FETCHED, window=book.window, known=book.known)
