"""One client's connection: its limits, and the form of every reply."""

import asyncio
import re
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any
from urllib.parse import quote_from_bytes

import msgspec
from aiohttp import web
from aiohttp.http_exceptions import BadHttpMethod, LineTooLong

from booktape_storage.errors import UsageError

IDLE_TIMEOUT = 10.0
"""Seconds that a client has to send its request, and again to take the reply."""
WRONG_METHOD = "Only GET and HEAD are served."
_MAX_LINE = 1 << 16
"""A replay's URL may name thousands of markets."""
_END_OF_HEADERS = re.compile(rb"\n\r?\n")


class RequestError(Exception):
    """Raised by a route, to answer with this status and reason."""

    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@contextmanager
def not_found() -> Iterator[None]:
    """Answers 404 to a UsageError, such as that of an unknown market."""
    try:
        yield
    except UsageError as error:
        raise RequestError(HTTPStatus.NOT_FOUND, str(error)) from None


def response(body: bytes, content_type: str, status: int = HTTPStatus.OK) -> web.Response:
    headers = {
        "Content-Type": content_type,
        "Cache-Control": "no-store",
        "X-Content-Type-Options": "nosniff",
        "Allow": "GET, HEAD",
        "Server": "booktape",
        "Connection": "close",
    }
    reply = web.Response(body=body, status=status, headers=headers)
    reply.force_close()  # A connection that was kept open would count against the limit.
    return reply


def json_response(value: object, status: int = HTTPStatus.OK) -> web.Response:
    return response(msgspec.json.encode(value) + b"\n", "application/json", status)


def error_response(status: int, reason: str) -> web.Response:
    return json_response({"error": reason}, status)


class HttpConnection(web.RequestHandler):
    """Carries one request. aiohttp alone limits neither the connections nor how long a client may take."""

    def __init__(self, server: web.Server, open_connections: set["HttpConnection"], limit: int) -> None:
        loop = asyncio.get_running_loop()
        super().__init__(
            server,
            loop=loop,
            access_log=None,  # type: ignore[arg-type]
            max_line_size=_MAX_LINE,
            max_field_size=_MAX_LINE,
            auto_decompress=False,
        )
        self._open_connections, self._limit = open_connections, limit
        self._head = b""
        self._timer: asyncio.TimerHandle | None = None
        self.has_request = self.is_websocket = False
        self.has_hung_up = False
        """It has closed at least its sending side, as a browser does to cancel a request."""
        self.writable = asyncio.Event()
        """Clear while the client is behind with its reading."""
        self.writable.set()

    @staticmethod
    def of(request: web.Request) -> "HttpConnection":
        assert isinstance(request.protocol, HttpConnection)
        return request.protocol

    def abort(self) -> None:
        self._socket_transport.abort()

    def unsent_bytes(self) -> int:
        return self._socket_transport.get_write_buffer_size()

    def start_idle_timer(self) -> None:
        self.stop_idle_timer()
        if self in self._open_connections:
            self._timer = asyncio.get_running_loop().call_later(IDLE_TIMEOUT, self.abort)

    def stop_idle_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        # aiohttp forgets its transport on closing, when unsent data can still keep the socket open.
        self._socket_transport: asyncio.Transport = transport
        if len(self._open_connections) >= self._limit:
            self.abort()
        else:
            self._open_connections.add(self)
            self.start_idle_timer()

    def connection_lost(self, exc: BaseException | None) -> None:
        self.has_hung_up = True
        self._open_connections.discard(self)
        self.stop_idle_timer()
        self.writable.set()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self.has_request:
            super().data_received(data)
            return
        self._head += data
        end = _END_OF_HEADERS.search(self._head, max(len(self._head) - len(data) - 2, 0))
        if end or len(self._head) > 2 * _MAX_LINE:
            self.has_request, size = True, end.end() if end else len(self._head)
            super().data_received(_standard_form(self._head[:size]) + self._head[size:])

    def eof_received(self) -> bool:  # type: ignore[override]
        """A probe such as netcat closes its sending side, and then waits for the reply."""
        self.has_hung_up = True
        return self.has_request and not self.is_websocket

    def pause_writing(self) -> None:
        super().pause_writing()
        self.writable.clear()

    def resume_writing(self) -> None:
        super().resume_writing()
        self.writable.set()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = HTTPStatus.INTERNAL_SERVER_ERROR,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """Answers what cannot be parsed in JSON, and keeps it out of the log."""
        if isinstance(exc, BadHttpMethod) and re.match(rb".* HTTP/\d\.\d\r?\n", self._head):
            return error_response(HTTPStatus.METHOD_NOT_ALLOWED, WRONG_METHOD)
        if isinstance(exc, LineTooLong):
            if 0 <= self._head.find(b"\n") <= _MAX_LINE:
                return error_response(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, "A header is too long.")
            return error_response(HTTPStatus.REQUEST_URI_TOO_LONG, "The URL is too long.")
        return error_response(status, message or HTTPStatus(status).phrase)


def _standard_form(head: bytes) -> bytes:
    """Mends what common clients send and aiohttp refuses.

    curl sends a symbol's UTF-8 as it is, a base URL that ends in a slash doubles it, and a probe that was
    typed by hand ends its lines with a bare newline and names no host.
    """
    first, *headers = re.split(rb"\r?\n", head)
    first = re.sub(rb"[\x80-\xff]+", lambda text: quote_from_bytes(text[0]).encode(), first)
    if not any(header.lower().startswith(b"host:") for header in headers):
        headers.insert(0, b"Host: localhost")
    return b"\r\n".join([re.sub(rb" /+", b" /", first, count=1), *headers])
