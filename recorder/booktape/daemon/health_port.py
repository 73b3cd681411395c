"""What the health port answers. The recorder is read on its own loop, and JSON is encoded off it."""

import asyncio
import re
import time
from bisect import bisect_left
from collections.abc import Callable, Coroutine
from contextlib import AbstractContextManager
from decimal import Decimal
from http import HTTPStatus
from typing import Any, TypeAlias, TypeVar
from urllib.parse import parse_qsl

from aiohttp import web
from aiohttp.typedefs import Handler

from booktape.daemon import metrics
from booktape.daemon.status import Status
from booktape.live.pacing import Slices
from booktape.live.recorder import Recorder
from booktape.pipeline.market import MarketPipeline
from booktape.web.access import AccessPolicy
from booktape.web.connection import RequestError, json_response, response
from booktape.web.server import application, market_in_path, serving
from booktape_book.channels import BOOK
from booktape_book.numbers import Level
from booktape_book.order_book import BookSide
from booktape_book.times import format_time
from booktape_book.trust import CLOCK_SUSPECT, name_checks
from booktape_storage.errors import suggestion

T = TypeVar("T")
_GetStatus: TypeAlias = Callable[[], Coroutine[Any, Any, Status]]

LOOP_TIMEOUT = 5.0
_PAUSE_PER_SECOND_OF_WORK, _LONGEST_PAUSE = 9, 0.5


def serving_health(
    recorder: Recorder, address: tuple[str, int], get_status: _GetStatus
) -> AbstractContextManager[str]:
    """Call it on the recorder's loop, where `get_status` will run too."""
    routes = _HealthRoutes(recorder, get_status)
    names = (address[0], *recorder.resources.config.health_hosts)
    app = application(
        {
            "/healthz": routes.healthz,
            "/status": routes.status,
            "/metrics": routes.metrics,
            "/book/<market>?depth=N": routes.book,
        },
        AccessPolicy(names, "add the name to allow_hosts under [health]", programs_use_any_name=True),
    )
    app.middlewares.append(routes.throttle)
    return serving("health", app, address, "--health, listen under [health], or in Python health=")


class _HealthRoutes:
    def __init__(self, recorder: Recorder, get_status: _GetStatus) -> None:
        self._recorder, self._get_status = recorder, get_status
        self._recorder_loop = asyncio.get_running_loop()
        self._busy, self._paused_until = asyncio.Lock(), 0.0

    @web.middleware
    async def throttle(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """One request at a time, with a pause after each: clients share the interpreter with capture."""
        async with self._busy:
            await asyncio.sleep(self._paused_until - time.monotonic())
            began = time.monotonic()
            try:
                return await handler(request)
            except TimeoutError:
                began = time.monotonic()  # Waiting was no work, so it earns no pause.
                body = {"healthy": False, "problems": ["the recorder's event loop does not answer"]}
                return json_response(body, HTTPStatus.SERVICE_UNAVAILABLE)
            finally:
                ended = time.monotonic()
                self._paused_until = ended + min(_PAUSE_PER_SECOND_OF_WORK * (ended - began), _LONGEST_PAUSE)

    async def healthz(self, request: web.Request) -> web.Response:
        status = await self._on_recorder_loop(self._get_status())
        body = {"healthy": status.healthy, "problems": status.problems, "warnings": status.warnings}
        return json_response(body, HTTPStatus.OK if status.healthy else HTTPStatus.SERVICE_UNAVAILABLE)

    async def status(self, request: web.Request) -> web.Response:
        return await asyncio.to_thread(json_response, await self._on_recorder_loop(self._get_status()))

    async def metrics(self, request: web.Request) -> web.Response:
        return response(await self._on_recorder_loop(self._render_metrics()), metrics.CONTENT_TYPE)

    async def book(self, request: web.Request) -> web.Response:
        name, (depth, partial) = market_in_path(request), _book_options(request.rel_url.raw_query_string)
        if (book := await self._on_recorder_loop(self._copy_book(name, depth, partial))) is not None:
            code = HTTPStatus.SERVICE_UNAVAILABLE if "error" in book else HTTPStatus.OK
            return await asyncio.to_thread(json_response, book, code)
        status = await self._on_recorder_loop(self._get_status())
        known = [market.market for market in status.markets if market.in_sync is not None]
        near = await asyncio.to_thread(suggestion, name[:100], known)
        raise RequestError(HTTPStatus.NOT_FOUND, f"No book of {name!r} is being recorded. {near}")

    async def _render_metrics(self) -> bytes:
        """In slices on the recorder's loop. A thread would contend with it for the interpreter throughout."""
        status, text = await self._get_status(), bytearray()
        async for line in Slices().over(metrics.lines(status)):
            text += line.encode()
        return bytes(text)

    async def _copy_book(self, name: str, depth: int | None, partial: bool) -> dict[str, object] | None:
        await self._recorder.resources.stamper.validated()  # What waits may show that the book is lost.
        market = self._recorder.resources.pipeline.market(name)
        collectors = self._recorder.collectors.values()
        if market is None or not any(collector.subscriptions.requesters.of(name) for collector in collectors):
            return None
        return copy_book(market, depth, partial)

    async def _on_recorder_loop(self, work: Coroutine[Any, Any, T]) -> T:
        async with asyncio.timeout(LOOP_TIMEOUT):
            return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self._recorder_loop))


def _book_options(query: str) -> tuple[int | None, bool]:
    depth, partial = None, False
    for key, value in parse_qsl(query, keep_blank_values=True):
        if key == "depth" and re.fullmatch(r"[1-9][0-9]{0,8}", value):
            depth = int(value)
        elif key == "partial" and value in ("true", "false"):
            partial = value == "true"
        else:
            valid = "depth, a whole number from 1 up, and partial, true or false"
            raise RequestError(HTTPStatus.BAD_REQUEST, f"Cannot use {key}={value}. There are {valid}.")
    return depth, partial


def copy_book(market: MarketPipeline, depth: int | None, partial: bool) -> dict[str, object]:
    """It has an "error" instead of levels if the book is not known. `partial` accepts missing levels."""
    book, trust = market.sync.book, market.channels[BOOK.name]
    if market.halted and not trust.is_open:
        return {"market": market.name, "in_sync": False, "error": "The venue has halted this market."}
    if book is None:
        return {"market": market.name, "in_sync": False, "error": "The book is waiting for a snapshot."}
    head = {"market": market.name, "in_sync": True, "partial": book.partial}
    if book.partial and not partial:
        why = "A best price has left the range that the last snapshot covered, so the true best is unknown."
        return {**head, "error": f"{why} With partial=true you get the levels that are known."}
    return {
        **head,
        "known_min_bid": book.known[0],
        "known_max_ask": book.known[1],
        "ts_recv": format_time(trust.end - 1),
        "late": trust.is_open and bool(trust.marks & CLOCK_SUSPECT),
        "seq": market.sync.seq,
        "checks": name_checks(trust.checks).split(",") if trust.checks > 0 else [],
        "bids": book.bids.top(depth) if partial else _known_levels(book.bids, depth, -1),
        "asks": book.asks.top(depth) if partial else _known_levels(book.asks, depth, 1),
    }


def _known_levels(side: BookSide, depth: int | None, away: int) -> list[Level]:
    """Beyond the known range others may be missing, so the Nth level held is not the venue's Nth."""
    levels = side.top(depth)
    if side.bound is None:
        return levels
    bound = Decimal(side.bound)
    return levels[: bisect_left(levels, True, key=lambda level: Decimal(level[0]).compare(bound) == away)]
