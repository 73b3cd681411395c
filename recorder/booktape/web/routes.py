"""What `booktape serve` answers. All reading and encoding runs in threads, off the server's loop."""

import asyncio
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AsyncExitStack, ExitStack, contextmanager
from http import HTTPStatus
from itertools import chain

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler

from booktape.captures.extraction import original_frames
from booktape.tape.api import tables_to_replay
from booktape.tape.instant import NoTrustedBook, book_at, book_json, find_book, refusal_json
from booktape.tape.present import present
from booktape.tape.replay import DEFAULT_TABLES, replay
from booktape.tape.streaming.joining import MAX_HELD
from booktape.tape.streaming.stream import open_stream
from booktape.tape.tables.sample_limits import process_memory
from booktape.tape.time_input import is_now, parse_range, parse_time
from booktape.web import replays
from booktape.web.access import AccessPolicy
from booktape.web.connection import RequestError, error_response, json_response, not_found
from booktape.web.explorer.routes import ExplorerRoutes
from booktape.web.query import Query
from booktape.web.server import MAX_CLIENTS, application, market_in_path, serving
from booktape.web.websocket import Outgoing, WebSocketSender
from booktape_book.markets import MarketFilter
from booktape_book.times import END_OF_TIME
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.reading.store import Store

log = structlog.get_logger()

_LOOKUPS = 4
"""At once. Each holds a row group in memory, so further ones wait their turn."""
_CHARTS = 2
_STOP_GRACE = 10.0


@contextmanager
def serving_data(
    store: Store,
    address: tuple[str, int],
    max_replays: int,
    hosts: Collection[str] = (),
    replay_memory: int | None = None,
    health: Callable[[], object] = lambda: None,
) -> Iterator[str]:
    """Yields the URL. `hosts` are further names by which clients may call this machine.

    `health` gives the recorders' status, for the explorer.
    """
    access = AccessPolicy((address[0], *hosts), "start it with --allow-host NAME")
    # Leaving the pool waits for its threads. One that is inside Arrow at exit can abort the process.
    with ThreadPoolExecutor(_LOOKUPS, "lookup") as lookups, ThreadPoolExecutor(_CHARTS, "chart") as charts:
        explorer = ExplorerRoutes(store, lookups, charts, health)
        routes = _DataRoutes(store, lookups, max_replays, replay_memory or process_memory() // 2)
        app = application(
            {
                "/markets": routes.markets,
                "/book/<market>?at=TIME&depth=N": routes.book,
                "/replay?market=<market>&speed=N": routes.replay,
            },
            access,
            explorer.file,
        )
        app.add_routes(web.get(path, handler) for path, handler in explorer.routes().items())
        app.middlewares.append(_reading_errors)
        with serving("data", app, address, "--listen", MAX_CLIENTS + max_replays, _STOP_GRACE) as url:
            yield url


@web.middleware
async def _reading_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except NoTrustedBook as error:
        return json_response({**refusal_json(error), "message": str(error)}, HTTPStatus.CONFLICT)
    except UsageError as error:
        return error_response(HTTPStatus.BAD_REQUEST, str(error))
    except (BooktapeError, OSError) as error:
        log.error("cannot read the data", error=str(error))
        return error_response(HTTPStatus.INTERNAL_SERVER_ERROR, str(error))


class _DataRoutes:
    def __init__(self, store: Store, lookups: Executor, max_replays: int, replay_memory: int) -> None:
        self._store, self._lookups, self._memory = store, lookups, replays.MemoryLimit(replay_memory)
        self._max_replays, self._replays = max_replays, asyncio.Semaphore(max_replays)

    async def markets(self, request: web.Request) -> web.Response:
        Query.of(request)
        return await self._look_up(lambda: {"markets": present(self._store).markets()})

    async def book(self, request: web.Request) -> web.Response:
        market, query = market_in_path(request), Query.of(request, "at", "depth", "partial")
        return await self._look_up(lambda: self._book(market, query))

    async def replay(self, request: web.Request) -> web.StreamResponse:
        query = Query.of(request, "market", "start", "end", "speed", "tables", "format", "follow")
        speed, follows = query.speed(), query.flag("follow")
        if not query.texts("market"):
            raise UsageError("Name at least one market, like /replay?market=binance:BTCUSDT.")
        if self._replays.locked():
            raise RequestError(
                HTTPStatus.TOO_MANY_REQUESTS,
                f"All {self._max_replays} replays are in use. Wait for one, or raise --max-replays.",
            )
        async with self._replays, AsyncExitStack() as reservation, replays.ReplayReader() as reader:
            messages, memory = await reader.run(
                lambda: self._followed(query, reader.resources) if follows else self._messages(query)
            )
            reservation.enter_context(self._memory.reserved(memory))
            sender = WebSocketSender(request)
            if not follows:
                # Reading the first now turns what is wrong with the data into an HTTP error.
                if (first := await reader.run(lambda: next(messages, None))) is None:
                    raise RequestError(HTTPStatus.NOT_FOUND, "Nothing of that was recorded in that time.")
                messages = chain([first], messages)
            log.info("replay started", request=request.raw_path)
            outcome = await sender.send_all(reader.play(messages, speed))
        log.info("replay ended", request=request.raw_path, outcome=outcome, messages=sender.sent)
        return sender.response

    async def _look_up(self, read: Callable[[], object]) -> web.Response:
        return await asyncio.wrap_future(self._lookups.submit(lambda: json_response(read())))

    def _book(self, market: str, query: Query) -> object:
        at, depth = query.time("at"), query.count("depth")
        partial = query.flag("partial")
        if is_now(at):
            with not_found():
                return book_json(find_book(self._store, market, at, partial), depth)
        ts = END_OF_TIME - 1 if at is None else parse_time(at)
        with not_found():
            market = (store := present(self._store, ts)).find_market(market)
        try:
            book = book_at(store, market, ts, partial)
        except NoTrustedBook as error:
            if at is not None or error.before is None:
                raise
            book = book_at(store, market, error.before, partial)
        return book_json(book, depth)

    def _messages(self, query: Query) -> tuple[Iterator[Outgoing | None], int]:
        """Not yet read, and the bytes of memory that reading them can take."""
        first, last = parse_range(query.time("start"), query.time("end"))
        with not_found():
            markets = (store := present(self._store, last)).choose_markets(query.texts("market"))
        form = query.choice("format", "json", "raw", "capture")
        if form == "json":
            plan = self._memory.plan(len(markets), _tables(query))
            events = replay(store, markets, plan.tables, first, last, plan.wanted)
            return replays.normalized(events), plan.total()
        if query.text("tables") is not None:
            raise UsageError(f"format={form} sends every channel that was recorded, so leave out tables.")
        try:
            entries = original_frames(store, markets, first, last)
        except UsageError:
            raise
        except BooktapeError as error:  # The journal is not here.
            raise RequestError(HTTPStatus.NOT_FOUND, str(error)) from None
        encode = replays.raw if form == "raw" else replays.capture
        return encode(entries), self._memory.plan(len(markets), tables=()).total()

    def _followed(self, query: Query, resources: ExitStack) -> tuple[Iterator[Outgoing | None], int]:
        """As `_messages`, for follow=true."""
        for name, why in (("end", "has no end"), ("speed", "sends each event as soon as it can")):
            if query.text(name) is not None:
                raise UsageError(f"follow=true {why}, so leave out {name}.")
        if (form := query.choice("format", "json", "raw", "capture")) != "json":
            raise UsageError(f"format={form} cannot follow. Use format=json, or leave out follow.")
        start, patterns = query.time("start"), query.texts("market")
        first, wanted = parse_time("now" if start is None else start), MarketFilter(patterns)
        matches = sum(market in wanted for market in present(self._store).markets())
        plan = self._memory.plan(max(matches, len(patterns)), _tables(query))
        memory = min(plan.wanted, plan.total())
        with not_found():
            stream = resources.enter_context(open_stream(self._store, patterns, plan.tables, first, memory))
        # While it catches up, it also holds the live rows that arrive.
        return replays.followed(stream._batches), plan.total() + min(memory, MAX_HELD)


def _tables(query: Query) -> list[str]:
    text = query.text("tables")
    return tables_to_replay(DEFAULT_TABLES if text is None else text.split(","))
