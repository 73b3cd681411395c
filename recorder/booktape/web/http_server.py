"""A small HTTP server in threads of its own, so that no client can hold up another, or the recorder."""

import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from email.message import Message
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, NamedTuple, TypeAlias

import msgspec
import structlog

from booktape_storage.errors import BooktapeError

log = structlog.get_logger()

MAX_CLIENTS = 32
"""Clients must not use up the descriptors that the journal needs."""


class Reply(NamedTuple):
    code: HTTPStatus
    body: bytes
    content_type: str = "application/json"


class Request(NamedTuple):
    method: str
    target: str
    """The path and the query."""
    headers: Message


Takeover: TypeAlias = Callable[[socket.socket], None]
"""Instead of a reply: it is given the client's socket, which is closed when it returns."""
Get: TypeAlias = Callable[[Request], Reply | Takeover]


def json_reply(value: object, code: HTTPStatus = HTTPStatus.OK) -> Reply:
    return Reply(code, msgspec.json.encode(value) + b"\n")


def refusal(code: HTTPStatus, reason: str) -> Reply:
    return json_reply({"error": reason}, code)


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"
    timeout = 10
    default_request_version = "HTTP/1.0"
    protocol_version = "HTTP/1.1"  # Websocket clients read no other, not even for a refusal.
    server_version, sys_version = "booktape", ""

    def do_GET(self) -> None:
        # The library reads the request line as Latin-1, and curl sends a symbol's UTF-8 as it is.
        target = self.path.encode("latin-1").decode(errors="replace")
        self.close_connection = True
        try:
            answer = self.server.get(Request(self.command, target, self.headers))
        except Exception:
            self._send(refusal(HTTPStatus.INTERNAL_SERVER_ERROR, "A fault in booktape. The log has it."))
            raise
        if isinstance(answer, Reply):
            self._send(answer)
        else:
            answer(self.connection)

    do_HEAD = do_GET

    def send_error(self, code: int, message: str | None = None, explain: str | None = None) -> None:
        if code == HTTPStatus.NOT_IMPLEMENTED:
            code, message = HTTPStatus.METHOD_NOT_ALLOWED, "Only GET and HEAD are served."
        self._send(refusal(HTTPStatus(code), message or HTTPStatus(code).phrase))

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _send(self, reply: Reply) -> None:
        self.send_response(reply.code)
        self.send_header("Content-Type", reply.content_type)
        self.send_header("Content-Length", str(len(reply.body)))
        self.send_header("Connection", "close")
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Allow", "GET, HEAD")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply.body)


class _Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = MAX_CLIENTS

    def __init__(self, address: tuple[str, int], get: Get, max_clients: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.get = get
        self._places = threading.BoundedSemaphore(max_clients)
        super().__init__(address, _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except OSError:
            pass  # The client went away.
        except Exception:
            log.exception("could not answer a request")
        finally:
            self._places.release()


def url_of(host: str, port: int) -> str:
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


@contextmanager
def serving(
    what: str, address: tuple[str, int], get: Get, setting: str, max_clients: int = MAX_CLIENTS
) -> Iterator[str]:
    """Yields the URL. `get` is called in the client's thread, and `setting` names what sets the address."""
    try:
        server = _Server(address, get, max_clients)
    except (OSError, TypeError) as error:  # A host that cannot be encoded is a TypeError.
        cause = getattr(error, "strerror", error)
        raise BooktapeError(
            f"Cannot serve {what} on {url_of(*address)}: {cause}. Choose another address with {setting}."
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name=what, daemon=True).start()
        url = url_of(*server.socket.getsockname()[:2])
        log.info(f"serving {what}", url=url)
        try:
            yield url
        finally:
            server.shutdown()
