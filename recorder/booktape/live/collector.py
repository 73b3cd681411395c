"""Records one endpoint's feeds, following the venue's listing as markets come and go."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import orjson
import structlog

from booktape.config.settings import Endpoint, Feed
from booktape.live.listing import Listing, fetch_listing, state_of
from booktape.live.listing_timer import ListingTimer
from booktape.live.pacing import Slices
from booktape.live.planning import MarketPlan, MarketPlanner
from booktape.live.polling import Polls
from booktape.live.resources import Resources
from booktape.live.rest import RestClient, RestError, describe
from booktape.live.snapshots import snapshot_requests
from booktape.live.subscriptions import Subscriptions
from booktape.pipeline.market import MarketPipeline
from booktape.venues import get_venue
from booktape.venues.kit import Request, Topic
from booktape_book.channels import BOOK_CHANNELS
from booktape_book.events import Instrument, Reason
from booktape_book.markets import split_market
from booktape_storage.errors import BooktapeError
from booktape_storage.journal.records import RecordKind

_HALT_BELIEVED_FOR = 3600
"""Seconds without a listing. After that a halt no longer excuses silence, which may be an outage."""
_MARKETS_PER_WATCH = 100


class Collector:
    def __init__(self, resources: Resources, endpoint: Endpoint) -> None:
        self._resources = resources
        self.venue = get_venue(endpoint.venue)
        self.rest = RestClient(endpoint, resources.config.tuning, resources.budget(self.venue))
        self.subscriptions = Subscriptions(resources, endpoint, self.rest)
        self.polls = Polls(resources, self.venue.id, self.rest)
        self.plan = MarketPlan((), {}, [])
        self.started = False
        """Its first plan has been applied."""
        self.listing_problem: str | None = None
        self.halted: dict[str, str] = {}
        """The venue's status of each recorded market that is halted."""
        self._opened: dict[str, float] = {}
        """When each market was last seen to be listed anew, or to leave a halt."""
        self._listing: Listing | None = None
        self._planner = MarketPlanner(resources, endpoint)
        self._defined: list[Instrument | None] = []
        self._channels: dict[str, set[str]] = {}
        """By symbol."""
        self._log = structlog.get_logger().bind(venue=self.venue.id)
        self._following: asyncio.Task[None] | None = None

    async def prepare(self, feeds: Sequence[Feed]) -> MarketPlan:
        """Check the feeds against the listing, changing nothing. A venue without REST is still recorded."""
        if self.rest.budget.banned_for:
            self.listing_problem = "REST is banned for now"
        else:
            timeout = self._resources.config.tuning.connect_timeout
            self._listing = await self._fetch_listing(feeds, timeout) or self._listing
        plan = await self._planner.make(feeds, self._listing, set(self.plan.markets))
        if plan.errors:
            raise plan.errors[0]
        await self._requests(plan)  # What the venue's module cannot ask for must fail now, not in `apply`.
        async for symbol in Slices().over(plan.markets):
            self._resources.locks.acquire([self._market(symbol)])
        return plan

    async def retire_all_but(self, plan: MarketPlan) -> None:
        slices = await self._resources.slices()
        gone = [symbol for symbol in self.plan.markets if symbol not in plan.markets]
        await self.subscriptions.leave(set(gone), slices)
        async for symbol in slices.over(gone):
            if state_of(symbol, self.venue, self._listing) == "final":
                self._delist(symbol, self.plan.stored_channels(symbol))
            else:
                self._retire(symbol, Reason.UNSUBSCRIBED)
            del self.plan.markets[symbol]
            self._opened.pop(symbol, None)

    async def apply(self, plan: MarketPlan) -> None:
        """The caller holds `resources.replanning`."""
        await self.retire_all_but(plan)
        slices = await self._resources.slices()
        self._report_omissions(plan)
        self._catch_up_on_delistings(plan)
        await self._watch([symbol for symbol in plan.markets if symbol not in self.plan.markets], slices)
        self.plan = plan
        await self._journal_listing(slices)
        await self._subscribe(plan)
        await self._follow_halts()
        self.started = True
        if self._following is None and self.venue.listing():
            self._following = self._resources.spawn(self._follow_listing())

    def just_opened(self) -> set[str]:
        """The markets that began to trade so lately that their first snapshot is not overdue."""
        since = time.monotonic() - self._resources.config.tuning.snapshot_timeout
        return {self._market(symbol) for symbol, opened in self._opened.items() if opened > since}

    async def close(self) -> None:
        if self._following is not None:
            self._following.cancel()
        await self.rest.aclose()

    def _market(self, symbol: str) -> str:
        return f"{self.venue.id}:{symbol}"

    def _pipelines(self) -> Iterator[MarketPipeline]:
        found = (self._resources.pipeline.market(self._market(symbol)) for symbol in list(self.plan.markets))
        return filter(None, found)

    def _report_omissions(self, plan: MarketPlan) -> None:
        for symbol in sorted(set(plan.delisted) - set(self.plan.delisted)):
            self._log.warning("not recorded, because the venue does not list it", symbol=symbol)
            self._planner.remember_delisting(symbol)
        reported = self.plan.left_out_by_status()
        for status, symbols in plan.left_out_by_status().items():
            if new := sorted(set(symbols).difference(reported.get(status, ()))):
                self._log.info(
                    "left out of a glob", status=status, markets=len(new), symbols=" ".join(new[:10])
                )

    async def _watch(self, added: list[str], slices: Slices) -> None:
        if added:
            self._log.info("recording", markets=len(added), symbols=" ".join(added[:10]))
        async for symbol in slices.over(added):
            self._planner.forget_delisting(symbol)
        async for first in slices.over(range(0, len(added), _MARKETS_PER_WATCH)):
            listed = orjson.dumps(added[first : first + _MARKETS_PER_WATCH]).decode()
            self._resources.stamper.add_at_once(RecordKind.WATCH, self.venue.id, "", listed)

    async def _journal_listing(self, slices: Slices) -> None:
        """A listing can be many MB, so it is journaled only when it says something new of our markets."""
        if (listing := self._listing) is None:
            return
        defined = [listing.instruments.get(symbol) for symbol in self.plan.markets]
        if defined != self._defined:
            self._defined = defined
            async for url, text in slices.over(listing.replies_about(self.plan.markets.keys())):
                self._resources.stamper.add(RecordKind.HTTP, self.venue.id, url, text)

    def _retire(self, symbol: str, reason: Reason) -> None:
        self._log.info("no longer recording", symbol=symbol, reason=reason.value)
        self._resources.stamper.add_at_once(RecordKind.RETIRE, self.venue.id, symbol, reason.value)

    def _delist(self, symbol: str, channels: Sequence[str]) -> None:
        market = self._resources.pipeline.market(self._market(symbol))
        # Retiring ends what is trusted or halted. A channel that is in a gap needs a row of its own.
        for channel in channels:
            if market is not None and channel not in market.halted and not market.is_trusted(channel):
                self._resources.stamper.end(self.venue.id, symbol, channel, Reason.DELISTED)
        self._retire(symbol, Reason.DELISTED)
        self._planner.remember_delisting(symbol)
        if self._listing and symbol in self._listing.names:  # So that a glob of names is no typo later.
            self._planner.remember_delisting(self._listing.names[symbol])

    def _catch_up_on_delistings(self, plan: MarketPlan) -> None:
        """Put on record the end of the markets that were delisted while no recorder ran."""
        for symbol, channels in plan.missed_delistings.items():
            with suppress(BooktapeError):  # Another recorder has taken it over.
                self._resources.locks.acquire([self._market(symbol)])
                self._resources.stamper.add_at_once(
                    RecordKind.WATCH, self.venue.id, "", orjson.dumps([symbol]).decode()
                )
                self._delist(symbol, channels)

    async def _follow_halts(self) -> None:
        """A halted market stays subscribed, so that nothing is lost that it sends."""
        slices, listing, halted = await self._resources.slices(), self._listing, {}
        if listing is not None and not (
            self.listing_problem and time.monotonic() - listing.fetched > _HALT_BELIEVED_FOR
        ):
            async for symbol in slices.over(self.plan.markets):
                if state_of(symbol, self.venue, listing) != "open":
                    halted[symbol] = listing.instruments[symbol].status or ""
        before, self.halted = self.halted, halted
        async for market in slices.over(self._pipelines()):
            symbol = split_market(market.name)[1]
            channels = list(self.plan.stored_channels(symbol)) if symbol in self.halted else []
            if channels == market.halted:
                continue
            self._resources.stamper.add_at_once(
                RecordKind.HALT, self.venue.id, symbol, orjson.dumps(channels).decode()
            )
            if not channels:
                self._log.info("no longer halted", symbol=symbol)
                self._opened[symbol] = time.monotonic()
                self.subscriptions.renew(symbol)
            elif symbol not in before:
                self._log.warning("halted by the venue", symbol=symbol, status=self.halted[symbol])

    async def _requests(
        self, plan: MarketPlan
    ) -> tuple[list[Topic], dict[tuple[str, str], list[Request]], dict[Request, set[tuple[str, str]]]]:
        """The topics, each book's snapshot requests, and the polls with what only they deliver."""
        topics: list[Topic] = []
        snapshots: dict[tuple[str, str], list[Request]] = {}
        polls: dict[Request, set[tuple[str, str]]] = {}
        async for symbol, selections in Slices().over(plan.markets.items()):
            wanted = plan.channels(symbol)
            for selection in selections:
                # A market has one book of each kind: that of the first feed to ask.
                taken = {channel for channel in BOOK_CHANNELS if (symbol, channel) in snapshots}
                not_ours = set(wanted) - set(selection.channels) | taken
                # The venue sees every feed's channels, since the topic of one may serve another.
                offered = list(self.venue.topics(symbol, replace(selection, channels=wanted)))
                topics += (topic for topic in offered if topic.channel not in not_ours)
                for request in self.venue.polls(symbol, selection):
                    polled = set(selection.channels).difference(topic.channel for topic in offered)
                    polls.setdefault(request, set()).update((symbol, channel) for channel in polled)
                for channel in BOOK_CHANNELS:
                    if channel in selection.channels and channel not in taken:
                        snapshots[symbol, channel] = snapshot_requests(self.venue, symbol, selection, channel)
        return topics, snapshots, polls

    async def _subscribe(self, plan: MarketPlan) -> None:
        topics, snapshots, polls = await self._requests(plan)
        await self.subscriptions.set(topics, snapshots)
        await self._end_changed_channels(plan, topics)
        await self.polls.set(polls)

    async def _end_changed_channels(self, plan: MarketPlan, topics: Sequence[Topic]) -> None:
        """Also those that begin: a frame that was under way when we left one has reopened its trust."""
        slices, before = await self._resources.slices(), self._channels
        self._channels = {
            symbol: set(plan.stored_channels(symbol)) async for symbol in slices.over(plan.markets)
        }
        async for topic in slices.over(topics):
            if topic.symbol in self._channels and not topic.audit:
                self._channels[topic.symbol].add(topic.channel)
        async for symbol, channels in slices.over(self._channels.items()):
            market = self._resources.pipeline.market(self._market(symbol))
            if market is None or before.get(symbol, channels) == channels:
                continue
            for channel, trust in market.channels.items():
                if trust.is_open and channel not in channels & before[symbol]:
                    self._resources.stamper.end(self.venue.id, symbol, channel, Reason.UNSUBSCRIBED)

    async def _fetch_listing(self, feeds: Sequence[Feed], timeout: float | None = None) -> Listing | None:
        if not self.venue.listing():
            return None
        wanted = [typed for feed in feeds for typed in feed.symbols]
        wanted += [*self.plan.markets, *self._resources.pipeline.recorded_lately(self.venue.id)]
        try:
            async with asyncio.timeout(timeout):
                listing, self.listing_problem = await fetch_listing(self.venue, self.rest, wanted), None
        except (RestError, TimeoutError) as error:
            listing, self.listing_problem = None, describe(error)
            self._log.warning("cannot fetch the listing; will try again", problem=self.listing_problem)
        return listing

    async def _follow_listing(self) -> None:
        tuning, doubted = self._resources.config.tuning, self.subscriptions.listing_doubted
        # A stream that is only a name in a URL is never refused or withdrawn.
        keeps_halted_topics = self.venue.subscribes_by_url
        timer = ListingTimer(
            tuning, doubted, self._pipelines, self._resources.stamper.wall, keeps_halted_topics
        )
        while True:
            await timer.wait(failed=self.listing_problem is not None)
            listing = await self._fetch_listing(feeds := self.plan.feeds)
            async with self._resources.replanning:
                if feeds is not self.plan.feeds:
                    continue  # A reload has fetched its own, and this one may lack the new markets.
                if listing is None:
                    await self._follow_halts()
                else:
                    self._listing = listing
                    await self._replan()

    async def _replan(self) -> None:
        plan = await self._planner.make(self.plan.feeds, self._listing, set(self.plan.markets))
        for error in plan.errors:
            self._log.error(str(error))
        slices = await self._resources.slices()
        async for symbol in slices.over(plan.markets.keys() - self.plan.markets.keys()):
            try:
                if self._resources.pipeline.market(self._market(symbol)) is not None:
                    raise BooktapeError(f"Another feed is recording {self._market(symbol)}.")
                self._resources.locks.acquire([self._market(symbol)])
                if self.plan.markets:
                    self._opened[symbol] = time.monotonic()
            except BooktapeError as error:
                self._log.error(str(error))
                del plan.markets[symbol]
        await self.apply(plan)
        self._resources.locks.keep_only(market.name for market in self._resources.pipeline.markets())
