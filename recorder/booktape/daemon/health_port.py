"""What the health port answers. The recorder is read on its loop, and replies are written off it."""

import asyncio
import re
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any, TypeVar
from urllib.parse import parse_qsl, unquote

from booktape.daemon import metrics
from booktape.daemon.live_book import copy_book
from booktape.daemon.status import Status
from booktape.live.recorder import Recorder
from booktape.web.http_server import Reply, Request, json_reply, refusal
from booktape_storage.errors import suggestion

T = TypeVar("T")

LOOP_TIMEOUT = 5.0
_REST_PER_WORK, _LONGEST_REST = 9, 0.5
_ROUTES = ("/healthz", "/status", "/metrics", "/book/<market>?depth=N")


class Routes:
    def __init__(self, recorder: Recorder, look: Callable[[], Coroutine[Any, Any, Status]]) -> None:
        self._recorder, self._look = recorder, look
        self._loop = asyncio.get_running_loop()
        self._busy, self._rested_at = threading.Lock(), 0.0

    def get(self, request: Request) -> Reply:
        path, _, query = request.target.partition("?")
        try:
            with self._turn():
                if path.startswith("/book/"):
                    return self._book(unquote(path.removeprefix("/book/")), query)
                return self._page(path.rstrip("/"))
        except (TimeoutError, CancelledError):
            problem = "the recorder's event loop does not answer"
            return json_reply({"healthy": False, "problems": [problem]}, HTTPStatus.SERVICE_UNAVAILABLE)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """One request at a time, with a rest after each: clients share the interpreter with capture."""
        with self._busy:
            time.sleep(max(self._rested_at - time.monotonic(), 0))
            began = time.monotonic()
            yield
            ended = time.monotonic()
            self._rested_at = ended + min(_REST_PER_WORK * (ended - began), _LONGEST_REST)

    def _page(self, path: str) -> Reply:
        match path:
            case "":
                return json_reply({"routes": _ROUTES})
            case "/status":
                return json_reply(self._on_loop(self._look()))
            case "/healthz":
                status = self._on_loop(self._look())
                body = {"healthy": status.healthy, "problems": status.problems, "warnings": status.warnings}
                return json_reply(body, HTTPStatus.OK if status.healthy else HTTPStatus.SERVICE_UNAVAILABLE)
            case "/metrics":
                status = self._on_loop(self._look())
                return Reply(HTTPStatus.OK, metrics.render(status), metrics.CONTENT_TYPE)
        return refusal(HTTPStatus.NOT_FOUND, f"There is no such page. Try {', '.join(_ROUTES)}.")

    def _book(self, name: str, query: str) -> Reply:
        depth, partial = None, False
        for key, value in parse_qsl(query, keep_blank_values=True):
            if key == "depth" and re.fullmatch(r"[1-9][0-9]{0,8}", value):
                depth = int(value)
            elif key == "partial" and value in ("true", "false"):
                partial = value == "true"
            else:
                valid = "depth, a whole number from 1 up, and partial, true or false"
                return refusal(HTTPStatus.BAD_REQUEST, f"Cannot use {key}={value}. There are {valid}.")
        if (book := self._on_loop(self._copy_book(name, depth, partial))) is not None:
            return json_reply(book, HTTPStatus.SERVICE_UNAVAILABLE if "error" in book else HTTPStatus.OK)
        known = [m.market for m in self._on_loop(self._look()).markets if m.in_sync is not None]
        near = suggestion(name[:100], known)
        return refusal(HTTPStatus.NOT_FOUND, f"No book of {name!r} is being recorded. {near}")

    async def _copy_book(self, name: str, depth: int | None, partial: bool) -> dict[str, object] | None:
        market, collectors = (
            self._recorder.resources.pipeline.market(name),
            self._recorder.collectors.values(),
        )
        if market is None or not any(name in collector.subscriptions.requesters for collector in collectors):
            return None
        return copy_book(market, depth, partial)

    def _on_loop(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(LOOP_TIMEOUT)
