"""Works out which markets an endpoint is to record, from its feeds, the listing and earlier runs."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field

import structlog

from booktape.config.settings import Endpoint, Feed
from booktape.live.listing import Listing, is_name, resolve, state_of
from booktape.live.resources import Resources
from booktape.venues import get_venue
from booktape.venues.kit import Selection
from booktape_book.channels import BOOK, ORDERS
from booktape_book.markets import decode_symbol, encode_symbol, is_glob, matches_glob, split_market
from booktape_storage.errors import UsageError
from booktape_storage.files.layout import JOURNAL

log = structlog.get_logger()


@dataclass
class MarketPlan:
    feeds: Sequence[Feed]
    markets: dict[str, list[Selection]]
    """By symbol. Several feeds may want different channels of one market."""
    errors: list[UsageError]
    unresolved: list[str] = field(default_factory=list)
    """Globs and names whose markets are not being recorded, for want of a listing."""
    delisted: list[str] = field(default_factory=list)
    """Markets that the feeds name, but that the venue has closed for good."""
    left_out: dict[str, str] = field(default_factory=dict)
    """The status of each market that a glob matches, but that is not recorded."""
    missed_delistings: dict[str, list[str]] = field(default_factory=dict)
    """The channels of each market that an earlier run recorded, and that was delisted after it."""

    def channels(self, symbol: str) -> tuple[str, ...]:
        """Those that any feed wants of the market."""
        return tuple(dict.fromkeys(channel for each in self.markets[symbol] for channel in each.channels))

    def stored_channels(self, symbol: str) -> tuple[str, ...]:
        """With the `book` that is derived from `orders`."""
        wanted = self.channels(symbol)
        return (*wanted, BOOK.name) if ORDERS.name in wanted and BOOK.name not in wanted else wanted

    def left_out_by_status(self) -> dict[str, list[str]]:
        grouped = defaultdict(list)
        for symbol, status in sorted(self.left_out.items()):
            grouped[status].append(symbol)
        return grouped


class MarketPlanner:
    def __init__(self, resources: Resources, endpoint: Endpoint) -> None:
        self._resources, self._endpoint = resources, endpoint
        self._venue = get_venue(endpoint.venue)
        self._delistings = resources.config.root / JOURNAL / ".delisted" / self._venue.id
        """Holds an empty file for each delisted market, which outlasts the pruning of its tables."""

    def remember_delisting(self, symbol: str) -> None:
        try:
            self._delistings.mkdir(parents=True, exist_ok=True)
            (self._delistings / encode_symbol(symbol)).touch()
        except OSError as error:
            log.error(
                "cannot save a delisting for the next start",
                venue=self._venue.id,
                symbol=symbol,
                error=str(error),
            )

    def forget_delisting(self, symbol: str) -> None:
        with suppress(OSError):
            (self._delistings / encode_symbol(symbol)).unlink()

    async def make(self, feeds: Sequence[Feed], listing: Listing | None, current: Set[str]) -> MarketPlan:
        """`current` are the symbols that the endpoint records now."""
        pipeline = self._resources.pipeline
        lately, running = pipeline.recorded_lately(self._venue.id), [m.name for m in pipeline.markets()]
        return await asyncio.to_thread(self._make, feeds, listing, current, set(lately), running)

    def _make(
        self,
        feeds: Sequence[Feed],
        listing: Listing | None,
        current: Set[str],
        lately: set[str],
        running: list[str],
    ) -> MarketPlan:
        """Runs in a thread, since it reads folders, and so must not look at the pipeline."""
        plan = MarketPlan(feeds, {}, [])
        lately = {symbol for symbol in lately if not (self._delistings / encode_symbol(symbol)).exists()}
        recorded = recording = lately | current
        if listing is None and self._venue.needs_listing:
            plan.unresolved = list(dict.fromkeys(typed for feed in feeds for typed in feed.symbols))
        elif listing is None:
            recording, plan.unresolved = self._recall(feeds, recording, current, running)
        gone = {
            symbol
            for symbol in lately
            if self._owns(symbol)
            and state_of(symbol, self._venue, listing) == "final"
            and not self._contested(symbol)
        }
        for feed in feeds:
            found = resolve(feed, self._venue, listing, recorded, recording)
            if found.errors:  # Only now, since there may be millions.
                found = resolve(feed, self._venue, listing, recorded | self._ever_recorded(), recording)
            plan.errors += found.errors
            plan.delisted += filter(self._owns, found.delisted)
            plan.left_out.update(item for item in found.left_out.items() if self._owns(item[0]))
            for symbol in filter(self._owns, found.symbols):
                plan.markets.setdefault(symbol, []).append(feed.selection)
            for symbol in sorted(gone):
                if self._fits(symbol, feed) or (
                    listing and self._fits(listing.names.get(symbol, symbol), feed)
                ):
                    plan.missed_delistings.setdefault(symbol, []).extend(feed.selection.channels)
        plan.left_out = {symbol: why for symbol, why in plan.left_out.items() if symbol not in plan.markets}
        return plan

    def _ever_recorded(self) -> set[str]:
        folders = (self._resources.config.root / "instruments" / f"venue={self._venue.id}").glob("symbol=*")
        names = (path.name.removeprefix("symbol=") for path in (*folders, *self._delistings.glob("*")))
        return set(map(decode_symbol, names))

    def _owns(self, symbol: str) -> bool:
        return self._resources.config.shard.owns(f"{self._venue.id}:{symbol}")

    def _fits(self, symbol: str, feed: Feed) -> bool:
        return any(
            matches_glob(symbol, typed if is_glob(typed) else self._venue.spell(typed))
            for typed in feed.symbols
        )

    def _contested(self, symbol: str) -> bool:
        """A feed at another endpoint fits it too, so only that one's listing can tell whose it is."""
        return any(
            feed.endpoint.venue == self._venue.id
            and feed.endpoint != self._endpoint
            and self._fits(symbol, feed)
            for feed in self._resources.config.feeds
        )

    def _recall(
        self, feeds: Sequence[Feed], lately: set[str], current: Set[str], running: list[str]
    ) -> tuple[set[str], list[str]]:
        """The symbols that stand in for a missing listing, and the globs that they do not settle."""
        # On a reload, markets may be on their way here from another endpoint.
        known = lately | {symbol for venue, symbol in map(split_market, running) if venue == self._venue.id}
        known = set(filter(self._owns, known))
        contested = set(filter(self._contested, known - current))
        unresolved = []
        for glob in dict.fromkeys(typed for feed in feeds for typed in feed.symbols):
            if not (is_glob(glob) or is_name(glob, self._venue)):
                continue
            found = {symbol for symbol in known if matches_glob(symbol, glob)}
            if not found or found & contested:
                unresolved.append(glob)
        return known - contested, unresolved
