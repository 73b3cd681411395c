"""Fetches a market's history page by page, and stores it a batch at a time."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, aclosing
from dataclasses import dataclass, field
from pathlib import Path

import structlog
from msgspec import structs

from booktape.config.settings import Endpoint, Tuning
from booktape.live.pacing import Backoff
from booktape.live.rest import RestClient, RestError
from booktape.live.rest_budget import Priority, RestBudget, ban_file
from booktape.segments.batches import BatchWriter, FetchedPage, MarketInUse, writing_batches
from booktape.segments.sharing import VERSION, Question
from booktape.tape.history.lacking import BackfillScope, history_queries
from booktape.tape.present import present
from booktape.tape.recorders import RecorderConnection, RecorderFolder, recorder_folders
from booktape.venues import get_venue
from booktape.venues.kit import HistoryPage, HistoryQuery, Request
from booktape.venues.kit.history import venue_time
from booktape_book.channels import CHANNELS, TRADES
from booktape_book.ranges import TimeRange, union
from booktape_book.times import SECOND
from booktape_storage.errors import BooktapeError
from booktape_storage.files.backfill import Batch
from booktape_storage.files.layout import BACKFILL
from booktape_storage.reading.backfilled import stored_batches
from booktape_storage.reading.store import Store

log = structlog.get_logger()

SAVE_AFTER_PAGES, _SAVE_AFTER_SECONDS = 100, 30
"""A kill loses at most so much work."""
ATTEMPTS = 4
_REST_MAY_LAG = 600 * SECOND
"""If the venue's REST lacks a trade that is younger than this, it may yet get it."""
_LONGEST_WAIT = 130
"""Seconds. A ban that lasts longer is not waited out."""
_TRY_LOCK_EVERY = 0.2


@dataclass
class BackfillResult:
    """Of one market."""

    market: str
    rows: dict[str, int] = field(default_factory=dict)
    """Those that were added, by channel."""
    unavailable: list[Batch] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


class Backfiller:
    """For the markets of one endpoint. `advance` hears each further share of a market that is done."""

    def __init__(
        self,
        root: Path,
        endpoint: Endpoint,
        tuning: Tuning,
        advance: Callable[[float], None] = lambda _: None,
    ) -> None:
        self._root, self._venue, self._advance = root, get_venue(endpoint.venue), advance
        self._is_own_host = endpoint.rest_url == self._venue.rest_url
        self._rest = RestClient(
            endpoint, tuning, RestBudget(self._venue.limits, ban_file(root, endpoint.venue))
        )

    async def run(
        self, markets: Sequence[str], scope: BackfillScope, unattended: bool = False
    ) -> list[BackfillResult]:
        """A market that fails holds up no other.

        An `unattended` run comes often. It neither waits for a market that another process has, nor asks
        again for what the venue did not have.
        """
        results = list(map(BackfillResult, markets))
        async with aclosing(self._rest):
            for result in results:
                try:
                    await self._fill(result, scope, unattended)
                except BooktapeError as error:
                    result.problems.append(str(error))
        return results

    async def _fill(self, result: BackfillResult, scope: BackfillScope, unattended: bool) -> None:
        store = present(Store(self._root))
        queries = await asyncio.to_thread(
            lambda: list(history_queries(store, self._venue, result.market, scope, time.time_ns()))
        )
        if not queries:
            self._advance(1)
            return
        with ExitStack() as stack:
            writer = await self._open_writer(stack, result.market, wait=not unattended)
            for whole in queries:
                like = Batch(
                    whole.start,
                    whole.end,
                    result.market,
                    CHANNELS[whole.channel].table,
                    whole.series,
                    BACKFILL,
                    has_ids=whole.channel != TRADES.name or self._venue.history_has_ids,
                )
                skipped = _known_unavailable(store, like) if unattended else []
                lacking = [part for each in writer.lacking(like) for part in each.subtract(skipped)]
                share_done = 1 - sum(part.length for part in lacking) / like.length
                self._advance(share_done / len(queries))
                for part in lacking:
                    fetch = _Fetch(writer, like.clip(part), self._query(whole, part), result)
                    try:
                        await self._fetch(fetch, 1 / like.length / len(queries))
                    except RestError as error:
                        result.problems.append(
                            f"Cannot fetch the {whole.channel} of {result.market}: {error}"
                        )
                        break
                    finally:
                        fetch.save()

    async def _open_writer(self, stack: ExitStack, market: str, wait: bool) -> BatchWriter:
        """Blocking on the lock would stop the other venues, and Ctrl-C."""
        has_said = False
        while True:
            try:
                return stack.enter_context(writing_batches(self._root, market, wait=False))
            except MarketInUse:
                if not wait:
                    raise
            if not has_said:
                log.warning("waiting for another backfill or import to finish", market=market)
                has_said = True
            await asyncio.sleep(_TRY_LOCK_EVERY)

    def _query(self, whole: HistoryQuery, part: TimeRange) -> HistoryQuery:
        return structs.replace(
            whole,
            start=part.start,
            end=part.end,
            now=time.time_ns(),
            is_own_host=self._is_own_host,
            before=whole.before if part.start == whole.start else None,
            after=whole.after if part.end == whole.end else None,
        )

    async def _fetch(self, fetch: "_Fetch", share_per_nanosecond: float) -> None:
        first = self._venue.history_request(fetch.query)
        asked: set[Request] = set()
        # A venue that cannot answer the query says why, in place of a request.
        request, shortfall = (None, first) if isinstance(first, str) else (first, "")
        while request is not None:
            if request in asked:
                raise RestError(f"the venue's pages go in a circle at {request.path}")
            asked = {request} if len(asked) > SAVE_AFTER_PAGES else asked | {request}
            text, done = await self._get(request), fetch.complete.length
            try:
                page = self._venue.history_page(fetch.query, request, text)
            except Exception as error:
                raise RestError(
                    f"{request.path} gave {text[:200]!r} ({type(error).__name__}: {error})"
                ) from None
            if (lacked := fetch.lacked_trade(page)) is not None:
                shortfall = "the venue's REST lacks a trade of that time that was recorded"
                if lacked > fetch.query.now - _REST_MAY_LAG:
                    raise RestError(f"{shortfall}, and may be behind")
                break
            fetch.add(FetchedPage(time.time_ns(), request, text), page)
            self._advance((fetch.complete.length - done) * share_per_nanosecond)
            request, shortfall = page.next, page.shortfall
        self._advance((fetch.batch.length - fetch.complete.length) * share_per_nanosecond)
        fetch.give_up_on_the_rest(shortfall or "the venue did not return it")

    async def _get(self, request: Request) -> str:
        budget, backoff = self._rest.budget, Backoff(0.5, 10)
        for attempts_left in reversed(range(ATTEMPTS)):
            await self._wait_for_recorders(request)
            try:
                return (await self._rest.get(request, Priority.BACKFILL))[1]
            except RestError as error:
                if not attempts_left or (error.is_final and not budget.banned_for):
                    raise
            await asyncio.sleep(backoff.next_delay())
        raise AssertionError

    async def _wait_for_recorders(self, request: Request) -> None:
        """Each that is running counts the request in its own budget, once its books leave room for it."""
        question = Question(VERSION, rest=(self._venue.id, request.weight))
        await self._require_no_long_ban()
        for folder in recorder_folders(Store(self._root)):
            while not await asyncio.to_thread(_may_send, folder, question):
                await self._require_no_long_ban()

    async def _require_no_long_ban(self) -> None:
        await (budget := self._rest.budget).read_ban()
        if budget.banned_for > _LONGEST_WAIT:
            raise BooktapeError(
                f"{self._venue.id} has banned this address for another {budget.banned_for:.0f} s, and "
                "asking now could lengthen the ban. Run the same command after that."
            )


async def backfill(
    root: Path,
    work: Mapping[Endpoint, Sequence[str]],
    scope: BackfillScope,
    tuning: Tuning,
    advance: Callable[[float], None] = lambda _: None,
    unattended: bool = False,
) -> list[BackfillResult]:
    """The markets of all endpoints at once."""
    runs = (
        Backfiller(root, endpoint, tuning, advance).run(markets, scope, unattended)
        for endpoint, markets in work.items()
    )
    return [result for results in await asyncio.gather(*runs) for result in results]


def _may_send(folder: RecorderFolder, question: Question) -> bool:
    """A recorder takes a moment before it says no. One that is not running has no say."""
    try:
        (connection := RecorderConnection(folder, question)).close()
    except OSError:
        return True
    return connection.answer.may_send


def _known_unavailable(store: Store, like: Batch) -> list[Batch]:
    stored = (each.batch for each in stored_batches(store, like.market, like.table, like))
    return [batch for batch in stored if batch.unavailable and batch.series == like.series]


class _Fetch:
    """The pages of one query that are not stored yet."""

    def __init__(
        self, writer: BatchWriter, batch: Batch, query: HistoryQuery, result: BackfillResult
    ) -> None:
        self._writer, self.batch, self.query, self._result = writer, batch, query, result
        self.complete = self._saved = TimeRange(0, 0)
        self._pages: list[tuple[FetchedPage, TimeRange]] = []
        """Each with the range of its events."""
        self._new_pages, self._saved_at = 0, time.monotonic()
        around = (trade for trade in (query.before, query.after) if trade and trade.type != "off-book")
        self._unseen = [trade.ts_event or 0 for trade in around]
        """The times of the recorded trades around the hole, until a page has a trade near each."""

    def lacked_trade(self, page: HistoryPage) -> int | None:
        """The time of one of those that the page would pass over. Then it cannot be complete."""
        times = [event.ts_event or 0 for event in page.events]
        self._unseen = [ts for ts in self._unseen if not any(abs(ts - other) <= SECOND for other in times)]
        claimed = TimeRange(*page.complete).clip(self.batch)
        return next((ts for ts in self._unseen if ts in claimed), None)

    def add(self, fetched: FetchedPage, page: HistoryPage) -> None:
        times = [ts for ts in map(venue_time, page.events) if ts is not None and ts in self.batch]
        self._pages.append((fetched, TimeRange(min(times, default=0), max(times, default=-1) + 1)))
        joined = union([self.complete, TimeRange(*page.complete).clip(self.batch)])
        self.complete = max(joined, key=lambda part: part.length, default=self.complete)
        self._new_pages += 1
        if self._new_pages >= SAVE_AFTER_PAGES or time.monotonic() > self._saved_at + _SAVE_AFTER_SECONDS:
            self.save()

    def save(self) -> None:
        """A page stays until all its rows are in a batch."""
        parts, self._saved = self.complete.subtract([self._saved]), self.complete
        for part in parts:
            try:
                manifest = self._writer.add_pages(
                    self.batch.clip(part), self.query, [page for page, _ in self._pages]
                )
            except ValueError as error:
                raise BooktapeError(
                    f"The {self.query.channel} of {self.batch.market} cannot be stored: {error}."
                ) from None
            rows = self._result.rows
            rows[self.query.channel] = rows.get(self.query.channel, 0) + sum(f.rows for f in manifest.files)
        if parts:
            self._pages = [(page, times) for page, times in self._pages if times.subtract([self.complete])]
        self._new_pages, self._saved_at = 0, time.monotonic()

    def give_up_on_the_rest(self, reason: str) -> None:
        for part in structs.replace(self.batch, unavailable=reason).subtract([self.complete]):
            self._writer.add_unavailable(part)
            self._result.unavailable.append(part)
