"""What the explorer's page asks for. These routes serve that page alone, and may change with it."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from http import HTTPStatus
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web
from aiohttp.typedefs import Handler

from booktape.exports.destination import file_stem
from booktape.exports.spooling import csv_chunks
from booktape.tape.api import Tape
from booktape.tape.instant import find_instant
from booktape.tape.present import PresentStore
from booktape.tape.tables.selection import Instants, Sampling
from booktape.tape.tables.snapshots import snapshot_schema, snapshots_of
from booktape.tape.time_input import is_now, parse_range, parse_time
from booktape.web.charts.axes import TimeAxis, ValueAxis
from booktape.web.charts.summaries import SummaryCache
from booktape.web.connection import HttpConnection, RequestError, json_response, not_found, response
from booktape.web.explorer.chart import chart_json
from booktape.web.explorer.gaps import gap_json, nearest_gap
from booktape.web.explorer.moment import moment_json, step
from booktape.web.explorer.overview import coverage_json, market_json, markets_json
from booktape.web.query import Query
from booktape.web.replays import ReplayReader
from booktape.web.websocket import STALL
from booktape_book.ranges import TimeRange
from booktape_book.times import DAY, END_OF_TIME, format_stamp
from booktape_storage.errors import UsageError
from booktape_storage.reading.coverage import main_channels
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import TableFile

CACHE_BYTES = 256_000_000
FIRST_READ, LATER_READ = 0.05, 0.5
"""Seconds of reading for a chart's first answer, and for each that adds detail."""
MAX_COLUMNS, MAX_BANDS, MAX_DEPTH, MAX_STEPS = 768, 400, 200, 10_000
MAX_RANGE = 64 * DAY
MAX_DOWNLOADS = 2

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


class _RequestStore(PresentStore):
    """It ends a read that nobody waits for any more. Every read lists folders as it goes."""

    def __init__(self, store: Store, connection: HttpConnection) -> None:
        self._connection = connection
        self._require_client()
        super().__init__(store)

    def dates(self, table: str, market: str, start: int = 0, end: int = END_OF_TIME) -> list[str]:
        self._require_client()
        return super().dates(table, market, start, end)

    def unbuilt_files(self, table: str, market: str, date: str) -> list[TableFile]:
        self._require_client()
        return super().unbuilt_files(table, market, date)

    def _require_client(self) -> None:
        if self._connection.has_hung_up:
            raise RequestError(HTTPStatus.REQUEST_TIMEOUT, "The request was cancelled.")


class ExplorerRoutes:
    def __init__(self, store: Store, quick: Executor, slow: Executor, health: Callable[[], object]) -> None:
        """Charts and coverage run in `slow`, so that a ladder never waits for them."""
        self._store, self._quick, self._slow, self._health = store, quick, slow, health
        self._cache, self._downloads = SummaryCache(CACHE_BYTES), asyncio.Semaphore(MAX_DOWNLOADS)
        static = (files(__package__) / "static").iterdir()
        self._files = {
            file.name: file.read_bytes() for file in static if PurePath(file.name).suffix in _TYPES
        }

    def routes(self) -> dict[str, Handler]:
        quick, slow = partial(self._answering, self._quick), partial(self._answering, self._slow)
        view = "market", "start", "end"
        return {
            "/explorer/markets": slow(lambda store, _: markets_json(store)),
            "/explorer/coverage": slow(_coverage, *view),
            "/explorer/health": quick(lambda *_: self._health()),
            "/explorer/market": quick(
                lambda store, query: market_json(store, _market(store, query)), "market"
            ),
            "/explorer/chart": slow(self._chart, *view, "columns", "bands", "low", "high", "more"),
            "/explorer/moment": quick(_moment, "market", "at", "step", "depth", "live"),
            "/explorer/gap": quick(_gap, "market", "at", "direction"),
            "/explorer/download": self._download,
            "/explorer/static/{name}": self.file,
        }

    def _answering(
        self, threads: Executor, read: Callable[[PresentStore, Query], object], *valid: str
    ) -> Handler:
        def work(connection: HttpConnection, query: Query) -> web.Response:
            return json_response(read(_RequestStore(self._store, connection), query))

        async def answer(request: web.Request) -> web.Response:
            query = Query.of(request, *valid)
            return await asyncio.wrap_future(threads.submit(work, HttpConnection.of(request), query))

        return answer

    async def file(self, request: web.Request) -> web.Response:
        if (name := request.match_info.get("name", "index.html")) not in self._files:
            raise web.HTTPNotFound
        reply = response(self._files[name], f"{_TYPES[PurePath(name).suffix]}; charset=utf-8")
        reply.headers["Content-Security-Policy"] = _POLICY
        return reply

    def _chart(self, store: Store, query: Query) -> object:
        if (wanted := _range(query)).length > MAX_RANGE:
            raise UsageError(f"A chart covers at most {MAX_RANGE // DAY} days.")
        axis = TimeAxis.on_grid(wanted, min(query.count("columns") or MAX_COLUMNS, MAX_COLUMNS))
        bands = min(query.count("bands") or MAX_BANDS, MAX_BANDS)
        seconds = LATER_READ if query.flag("more") else FIRST_READ
        return chart_json(store, _market(store, query), axis, _prices(query), bands, self._cache, seconds)

    async def _download(self, request: web.Request) -> web.StreamResponse:
        query = Query.of(request, "market", "start", "end", "what", "every", "depth")
        if self._downloads.locked():
            raise RequestError(
                HTTPStatus.TOO_MANY_REQUESTS, "Other downloads are running. Wait for one to end."
            )
        async with self._downloads, ReplayReader() as reader:
            name, chunks = await reader.run(lambda: _csv(self._store, query))
            chunk: bytes | None = await reader.run(lambda: next(chunks) + next(chunks, b""))
            reply = web.StreamResponse(headers=response(b"", "text/csv; charset=utf-8").headers)
            reply.headers["Content-Disposition"] = f'attachment; filename="{name}"'
            reply.force_close()
            try:
                await reply.prepare(request)
                while chunk is not None and request.method == "GET":
                    async with asyncio.timeout(STALL):
                        await reply.write(chunk)
                    chunk = await reader.run(lambda: next(chunks, None))
            except Exception as error:
                # Without its last chunk, the browser does not take a part of the file for the whole.
                HttpConnection.of(request).abort()
                if not isinstance(error, ConnectionError | TimeoutError):
                    raise
        return reply


def _coverage(store: Store, query: Query) -> object:
    return coverage_json(store, query.texts("market"), _range(query), LATER_READ)


def _moment(store: PresentStore, query: Query) -> object:
    """With `live`, a market that is being recorded gives its present, and any other its book at `at`."""
    market, at = _market(store, query), query.required("at")
    channel, depth = main_channels(store, market)[0], min(query.count("depth") or MAX_DEPTH, MAX_DEPTH)
    if is_now(at) or (query.flag("live") and store.recording(market)):
        latest, _, ts = find_instant(store, market, "now", True, channel)
        return moment_json(latest, market, channel, ts, depth)
    count = max(min(int(query.number("step") or 0), MAX_STEPS), -MAX_STEPS)
    return moment_json(store, market, channel, step(store, market, channel, parse_time(at), count), depth)


def _gap(store: Store, query: Query) -> object:
    market, forward = _market(store, query), query.choice("direction", "next", "previous") == "next"
    found = nearest_gap(
        store, market, main_channels(store, market)[0], parse_time(query.required("at")), forward
    )
    return found and gap_json(found[1], found[0])


def _csv(store: Store, query: Query) -> tuple[str, Iterator[bytes]]:
    """The file's name, and what `tape.snapshots` or `tape.read` gives for the range."""
    market, wanted = _market(PresentStore(store), query), _range(query)
    what = query.choice("what", "snapshots", "trades")
    name = f"{file_stem(market)}_{what}_{format_stamp(wanted.start)[:15]}.csv"
    if what == "trades":
        batches = Tape(store).batches(what, market, wanted.start, wanted.end)
        return name, csv_chunks(batches.schema, batches)
    depth = min(query.count("depth") or MAX_DEPTH, MAX_DEPTH)
    instants = Instants.parse(wanted.start, wanted.end, query.choice("every", "1s", "update"), None)
    sampling, schema = Sampling(store, [market], instants, depth, "book", "recv"), snapshot_schema(depth)
    return name, csv_chunks(
        schema, snapshots_of(sampling.samples(sampling.samplers[0]), schema, depth, False)
    )


def _market(store: Store, query: Query) -> str:
    name = query.required("market")
    with not_found():
        return store.find_market(name)


def _range(query: Query) -> TimeRange:
    if not (wanted := TimeRange(*parse_range(query.required("start"), query.required("end")))).length:
        raise UsageError("The end must come after the start.")
    return wanted


def _prices(query: Query) -> ValueAxis | None:
    low, high = query.number("low"), query.number("high")
    if low is None and high is None:
        return None
    # Any closer, and floats could not tell the bands between them apart.
    if low is None or high is None or high - low <= max(abs(low), abs(high), 1e-18) * 1e-12:
        raise UsageError("Give both low and high, with low the lower, or neither.")
    return ValueAxis(low, high)
