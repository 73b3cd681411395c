"""Lets an import carry on from the recording before it, as when each day's file is imported by itself."""

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from booktape.importing.capture_format import DEFAULT_CONNECTION, IDLE
from booktape.importing.files import Entry
from booktape.pipeline import Pipeline
from booktape.pipeline.market import Market
from booktape.pipeline.normalized import Normalized
from booktape.playback import last_state_offset, play
from booktape_book.events import BookSnapshot, Role
from booktape_storage.journal import Kind
from booktape_storage.layout import DAY, date_of, split_market
from booktape_storage.manifest import read_manifests

_OPENING_ENTRIES = 50_000
"""A market that first appears later than this starts afresh."""


def markets_before(root: Path, venue: str, start: int, entries: Iterable[Entry]) -> list[Market]:
    """The markets of `entries` as they stood when their last recording ended, if that was within a day."""
    latest: dict[str, tuple[int, str]] = {}
    for date in (date_of(start - DAY), date_of(start)):
        for manifest in read_manifests(root, date):
            for file in manifest.files if manifest.segments and venue in manifest.decoders else ():
                if latest.get(file.market, (0, ""))[0] < file.ts_max < start:
                    latest[file.market] = file.ts_max, manifest.segments[-1].path
    wanted: dict[Path, list[str]] = {}
    for name in _opening_markets(venue, entries) if latest else ():
        if name in latest and (path := root / latest[name][1]).exists():
            wanted.setdefault(path, []).append(name)
    found: list[Market] = []
    for path, names in wanted.items():
        play(path, pipeline := Pipeline(), offset=last_state_offset(path), until_seal=True)
        found += filter(None, map(pipeline.market, names))
    return found


def _opening_markets(venue: str, entries: Iterable[Entry]) -> list[str]:
    pipeline = Pipeline()
    for ts, kind, origin, data in islice(entries, _OPENING_ENTRIES):
        if kind != IDLE:
            pipeline.feed((ts, None, kind, venue, origin, data))
    return [market.name for market in pipeline.markets()]


def last_books(markets: Iterable[Market], ts: int) -> Iterator[Entry]:
    """As fetched snapshots, so that none is published unless the new diffs join it by sequence number."""
    snapshots = []
    for market in markets:
        sync, book = market.sync, market.sync.book
        if book is not None and sync.position is not None and market.channels["book"].reveals_loss:
            state = book.bids.top(), book.asks.top(), sync.seq, sync.position
            snapshot = BookSnapshot(split_market(market.name)[1], None, *state, role=Role.FETCHED)
            snapshot.window, snapshot.known = book.window, book.known
            snapshots.append(snapshot)
    if snapshots:
        yield ts, Kind.ROWS, DEFAULT_CONNECTION, Normalized(snapshots).encode()
