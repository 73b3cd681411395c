"""Records one endpoint's feeds, following the venue's listing as markets come and go."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import orjson
import structlog

from booktape.config.settings import Endpoint, Feed
from booktape.live.listing import Listing, fetch_listing, is_glob, matches, resolve
from booktape.live.pacing import Backoff, wait_for_event
from booktape.live.resources import Resources
from booktape.live.rest import RestClient, RestError, describe
from booktape.live.subscriptions import Subscriptions
from booktape.venues import get_venue
from booktape.venues.kit import Request, Selection, Topic
from booktape_book.channels import BOOK
from booktape_book.events import Instrument, Reason
from booktape_book.markets import decode_symbol, split_market
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.journal.records import RecordKind


@dataclass
class MarketPlan:
    feeds: Sequence[Feed]
    markets: dict[str, list[Selection]]
    """By symbol. Several feeds may want different channels of one market."""
    errors: list[UsageError]
    unresolved: list[str] = field(default_factory=list)
    """Globs whose markets are not being recorded, for want of a listing."""
    delisted: list[str] = field(default_factory=list)
    """Markets that the feeds name, and that were recorded once."""

    def channels(self, symbol: str) -> tuple[str, ...]:
        """Those that any feed wants of the market."""
        return tuple(dict.fromkeys(channel for each in self.markets[symbol] for channel in each.channels))


class Collector:
    def __init__(self, resources: Resources, endpoint: Endpoint) -> None:
        self._resources, self._endpoint = resources, endpoint
        self.venue = get_venue(endpoint.venue)
        self.rest = RestClient(endpoint, resources.config.tuning, resources.budget(self.venue))
        self.subscriptions = Subscriptions(resources, endpoint, self.rest)
        self.plan = MarketPlan((), {}, [])
        self.listing_problem: str | None = None
        self._listing: Listing | None = None
        self._defined: list[Instrument | None] = []
        self._channels: dict[str, set[str]] = {}
        """By symbol."""
        self._log = structlog.get_logger().bind(venue=self.venue.id)
        self._polls: dict[Request, asyncio.Task[None]] = {}
        self._following: asyncio.Task[None] | None = None

    async def prepare(self, feeds: Sequence[Feed]) -> MarketPlan:
        """Check the feeds against the listing, changing nothing. A venue without REST is still recorded."""
        if self.rest.budget.banned_for:
            self.listing_problem = "REST is banned for now"
        else:
            await self._fetch_listing(self._resources.config.tuning.connect_timeout)
        plan = self._make_plan(feeds)
        if plan.errors:
            raise plan.errors[0]
        self._requests(plan)  # What the venue's module cannot ask for must fail now, and not in `apply`.
        self._resources.locks.acquire(map(self._market, plan.markets))
        return plan

    def retire_all_but(self, plan: MarketPlan) -> None:
        for symbol in [symbol for symbol in self.plan.markets if symbol not in plan.markets]:
            delisted = self._listing is not None and symbol not in self._listing.instruments
            reason = Reason.DELISTED if delisted else Reason.UNSUBSCRIBED
            self._log.info("no longer recording", symbol=symbol, reason=reason.value)
            self._resources.stamper.add(RecordKind.RETIRE, self.venue.id, symbol, reason.value)
            del self.plan.markets[symbol]

    def apply(self, plan: MarketPlan) -> None:
        self.retire_all_but(plan)
        resources, added = (
            self._resources,
            [symbol for symbol in plan.markets if symbol not in self.plan.markets],
        )
        for symbol in sorted(set(plan.delisted) - set(self.plan.delisted)):
            self._log.warning("not recorded, because the venue does not list it", symbol=symbol)
        self.plan = plan
        if added:
            self._log.info("recording", markets=len(added), symbols=" ".join(added[:10]))
            resources.stamper.add(RecordKind.WATCH, self.venue.id, "", orjson.dumps(added).decode())
        # A listing can be many MB, so it is journaled only when it says something new of our markets.
        defined = [self._listing.instruments.get(symbol) for symbol in plan.markets] if self._listing else []
        if self._listing is not None and defined != self._defined:
            self._defined = defined
            for url, text in self._listing.replies:
                resources.stamper.add(RecordKind.HTTP, self.venue.id, url, text)
        self._subscribe(plan)
        if self._following is None and self.venue.listing():
            self._following = resources.spawn(self._follow_listing())

    async def close(self) -> None:
        if self._following is not None:
            self._following.cancel()
        await self.rest.aclose()

    def _market(self, symbol: str) -> str:
        return f"{self.venue.id}:{symbol}"

    def _make_plan(self, feeds: Sequence[Feed]) -> MarketPlan:
        config, plan = self._resources.config, MarketPlan(feeds, {}, [])
        recording = {*self.plan.markets, *self._resources.pipeline.recorded_lately(self.venue.id)}
        folders = (config.root / "instruments" / f"venue={self.venue.id}").glob("symbol=*")
        recorded = recording | {decode_symbol(folder.name.partition("=")[2]) for folder in folders}
        if self._listing is None:
            recording, plan.unresolved = self._recall(feeds, recording)
        for feed in feeds:
            symbols, delisted, errors = resolve(feed, self.venue, self._listing, recorded, recording)
            plan.errors += errors
            plan.delisted += (symbol for symbol in delisted if config.shard.owns(self._market(symbol)))
            for symbol in symbols:
                if config.shard.owns(self._market(symbol)):
                    plan.markets.setdefault(symbol, []).append(feed.selection)
        return plan

    def _recall(self, feeds: Sequence[Feed], lately: set[str]) -> tuple[set[str], list[str]]:
        """The symbols that stand in for a missing listing, and the globs that they do not settle."""
        config = self._resources.config
        # On a reload, markets may be on their way here from another endpoint.
        now = (split_market(market.name) for market in self._resources.pipeline.markets())
        known = lately | {symbol for venue, symbol in now if venue == self.venue.id}
        known = {symbol for symbol in known if config.shard.owns(self._market(symbol))}
        # Only a listing can tell whose a market is, if a feed at another endpoint fits it too.
        rivals = [
            typed if is_glob(typed) else self.venue.spell(typed)
            for feed in config.feeds
            if feed.endpoint.venue == self.venue.id and feed.endpoint != self._endpoint
            for typed in feed.symbols
        ]
        contested = {s for s in known - self.plan.markets.keys() if any(matches(s, r) for r in rivals)}
        unresolved = []
        for glob in dict.fromkeys(typed for feed in feeds for typed in feed.symbols if is_glob(typed)):
            found = {symbol for symbol in known if matches(symbol, glob)}
            if not found or found & contested:
                unresolved.append(glob)
        return known - contested, unresolved

    def _requests(
        self, plan: MarketPlan
    ) -> tuple[list[Topic], dict[str, Request | None], dict[Request, None]]:
        """The topics, each book's snapshot request, and the polls."""
        topics: list[Topic] = []
        snapshots: dict[str, Request | None] = {}
        polls: dict[Request, None] = {}
        for symbol, selections in plan.markets.items():
            wanted = plan.channels(symbol)
            for selection in selections:
                # A market has one book: that of the first feed to ask.
                has_book = symbol in snapshots
                not_ours = set(wanted) - set(selection.channels) | ({BOOK.name} if has_book else set())
                # The venue sees every feed's channels, since the topic of one may serve another.
                offered = self.venue.topics(symbol, replace(selection, channels=wanted))
                topics += (topic for topic in offered if topic.channel not in not_ours)
                polls.update(dict.fromkeys(self.venue.polls(symbol, selection)))
                if BOOK.name in selection.channels and not has_book:
                    snapshots[symbol] = self.venue.snapshot_request(symbol, selection)
        return topics, snapshots, polls

    def _subscribe(self, plan: MarketPlan) -> None:
        topics, snapshots, polls = self._requests(plan)
        self.subscriptions.set(topics, snapshots)
        self._end_changed_channels(plan, topics)
        for request in self._polls.keys() - polls.keys():
            self._polls.pop(request).cancel()
        for request in polls:
            if request not in self._polls:
                self._polls[request] = self._resources.spawn(self._poll(request))

    def _end_changed_channels(self, plan: MarketPlan, topics: Sequence[Topic]) -> None:
        """Also those that begin: a frame that was under way when we left one has reopened its trust."""
        before = self._channels
        self._channels = {symbol: set(plan.channels(symbol)) for symbol in plan.markets}
        for topic in topics:
            if topic.symbol in self._channels and not topic.audit:
                self._channels[topic.symbol].add(topic.channel)
        for symbol, channels in self._channels.items():
            market = self._resources.pipeline.market(self._market(symbol))
            if market is None or before.get(symbol, channels) == channels:
                continue
            for channel, trust in market.channels.items():
                if trust.is_open and channel not in channels & before[symbol]:
                    self._resources.stamper.end(self.venue.id, symbol, channel, Reason.UNSUBSCRIBED)

    async def _fetch_listing(self, timeout: float | None = None) -> bool:
        if not self.venue.listing():
            return False
        try:
            async with asyncio.timeout(timeout):
                self._listing, self.listing_problem = await fetch_listing(self.venue, self.rest), None
        except (RestError, TimeoutError) as error:
            self.listing_problem = describe(error)
            self._log.warning("cannot fetch the listing; will try again", problem=self.listing_problem)
        return self.listing_problem is None

    async def _follow_listing(self) -> None:
        every, backoff = self._resources.config.tuning.listing_every, Backoff(1, 120)
        doubted, doubt_backoff = self.subscriptions.listing_doubted, Backoff(1, every)
        while True:
            if self.listing_problem:
                await asyncio.sleep(min(backoff.next_delay(), every))
            elif await wait_for_event(doubted, every):
                await asyncio.sleep(doubt_backoff.next_delay())
            else:
                doubt_backoff.credit(every)
            doubted.clear()
            if not await self._fetch_listing():
                continue
            plan = self._make_plan(self.plan.feeds)
            for error in plan.errors:
                self._log.error(str(error))
            for symbol in plan.markets.keys() - self.plan.markets.keys():
                try:
                    if self._resources.pipeline.market(self._market(symbol)) is not None:
                        raise BooktapeError(f"Another feed is recording {self._market(symbol)}.")
                    self._resources.locks.acquire([self._market(symbol)])
                except BooktapeError as error:
                    self._log.error(str(error))
                    del plan.markets[symbol]
            self.apply(plan)

    async def _poll(self, request: Request) -> None:
        every, backoff = request.every or 60, Backoff(1, 120)
        url = None
        while True:
            began = time.monotonic()
            try:
                url, text = await self.rest.get(request)
            except RestError as error:
                self._log.warning("a poll failed", problem=str(error))
                if url is not None:
                    self._resources.stamper.add(RecordKind.CLOSE, self.venue.id, url, Reason.STALL.value)
                await asyncio.sleep(min(backoff.next_delay(), every))
            else:
                self._resources.stamper.add(RecordKind.HTTP, self.venue.id, url, text)
                backoff.credit(every)
                await asyncio.sleep(began + every - time.monotonic())
