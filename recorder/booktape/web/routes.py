"""What `booktape serve` answers. Each request has a thread of its own."""

import socket
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from http import HTTPStatus
from itertools import chain, islice
from urllib.parse import unquote

import structlog

from booktape.captures.extraction import original_frames
from booktape.tape.api import Tape
from booktape.tape.as_json import book_json, refusal_json
from booktape.tape.instant import NoTrustedBook, book_at
from booktape.tape.replay import DEFAULT_TABLES
from booktape.tape.time_input import parse_range, parse_time
from booktape.web import replays, websocket
from booktape.web.http_server import MAX_CLIENTS, Reply, Request, Takeover, json_reply, refusal, serving
from booktape.web.requests import Query, Refused, refuse_web_pages
from booktape_book.times import END_OF_TIME
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.reading.store import Store

log = structlog.get_logger()

_ROUTES = ("/markets", "/book/<market>?at=TIME&depth=N", "/replay?market=<market>&speed=N")
_LOOKUPS = 4
"""At once. Each holds a row group in memory, so further ones wait their turn."""
_DRAIN = 10.0


@contextmanager
def serving_data(
    store: Store, address: tuple[str, int], max_replays: int, hosts: Collection[str] = ()
) -> Iterator[str]:
    """Yields the URL. `hosts` are further names by which clients may call this machine."""
    routes = _Routes(store, max_replays, {name.lower() for name in ("localhost", address[0], *hosts)})
    try:
        with serving("data", address, routes.get, "--listen", MAX_CLIENTS + max_replays) as url:
            yield url
    finally:
        routes.stop()


class _Routes:
    def __init__(self, store: Store, max_replays: int, hosts: Collection[str]) -> None:
        self._store, self._tape, self._hosts = store, Tape(store), hosts
        self._max_replays = max_replays
        self._replays, self._lookups = threading.Semaphore(max_replays), threading.Semaphore(_LOOKUPS)
        self._stopping = threading.Event()

    def get(self, request: Request) -> Reply | Takeover:
        try:
            refuse_web_pages(request, self._hosts)
            return self._route(request)
        except Refused as error:
            return refusal(error.code, str(error))
        except NoTrustedBook as error:
            return json_reply({**refusal_json(error), "message": str(error)}, HTTPStatus.CONFLICT)
        except UsageError as error:
            return refusal(HTTPStatus.BAD_REQUEST, str(error))
        except (BooktapeError, OSError) as error:
            log.error("cannot read the data", error=str(error))
            return refusal(HTTPStatus.INTERNAL_SERVER_ERROR, str(error))

    def stop(self) -> None:
        """Wait for every reader, since a thread that is inside Arrow at exit can abort the process."""
        self._stopping.set()
        deadline = time.monotonic() + _DRAIN
        for places in [self._replays] * self._max_replays + [self._lookups] * _LOOKUPS:
            places.acquire(timeout=max(deadline - time.monotonic(), 0))

    def _route(self, request: Request) -> Reply | Takeover:
        path, _, query = request.target.partition("?")
        if path.rstrip("/") == "/replay":
            return self._replay(request, Query(query, "market", "start", "end", "speed", "tables", "format"))
        with self._lookups:
            if path.startswith("/book/"):
                return self._book(
                    unquote(path.removeprefix("/book/")), Query(query, "at", "depth", "partial")
                )
            if path.rstrip("/") == "/markets":
                Query(query)
                return json_reply({"markets": self._store.markets()})
        if path == "/":
            return json_reply({"routes": _ROUTES})
        raise Refused(HTTPStatus.NOT_FOUND, f"There is no such page. Try {', '.join(_ROUTES)}.")

    def _book(self, market: str, query: Query) -> Reply:
        at, depth = query.time("at"), query.count("depth")
        partial = query.choice("partial", "false", "true") == "true"
        with _not_found():
            market = self._store.find_market(market)
        try:
            book = book_at(self._store, market, END_OF_TIME - 1 if at is None else parse_time(at), partial)
        except NoTrustedBook as error:
            if at is not None or error.before is None:
                raise
            book = book_at(self._store, market, error.before, partial)
        return json_reply(book_json(book, depth))

    def _replay(self, request: Request, query: Query) -> Takeover:
        speed = query.speed()
        if not (patterns := query.texts("market")):
            raise UsageError("Name at least one market, like /replay?market=binance:BTCUSDT.")
        with ExitStack() as stack:
            if not self._replays.acquire(blocking=False):
                raise Refused(
                    HTTPStatus.TOO_MANY_REQUESTS,
                    f"All {self._max_replays} replays are in use. Wait for one, or raise --max-replays.",
                )
            stack.callback(self._replays.release)
            with _not_found():
                markets = self._store.choose_markets(patterns)
            messages = self._messages(markets, query)
            upgrade = websocket.accept(request)
            # Reading the first now turns what is wrong with the data into an HTTP error.
            if not (first := list(islice(messages, 1))):
                raise Refused(HTTPStatus.NOT_FOUND, "Nothing of that was recorded in that time.")
            place = stack.pop_all()

        def take_over(client: socket.socket) -> None:
            with place:
                log.info("replay started", request=request.target)
                sender = websocket.Sender(client, upgrade, self._stopping)
                outcome, sent = replays.play(chain(first, messages), speed, sender)
            log.info("replay ended", request=request.target, outcome=outcome, messages=sent)

        return take_over

    def _messages(self, markets: list[str], query: Query) -> Iterator[replays.Outgoing]:
        start, end, tables = query.time("start"), query.time("end"), query.text("tables")
        form = query.choice("format", "json", "raw", "capture")
        if form == "json":
            names = DEFAULT_TABLES if tables is None else tables.split(",")
            return replays.normalized(self._tape.replay(markets, start, end, tables=names))
        if tables is not None:
            raise UsageError(f"format={form} sends every channel that was recorded, so leave out tables.")
        try:
            entries = original_frames(self._store, markets, *parse_range(start, end))
        except UsageError:
            raise
        except BooktapeError as error:  # The journal is not here.
            raise Refused(HTTPStatus.NOT_FOUND, str(error)) from None
        return replays.raw(entries) if form == "raw" else replays.capture(entries)


@contextmanager
def _not_found() -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise Refused(HTTPStatus.NOT_FOUND, str(error)) from None
