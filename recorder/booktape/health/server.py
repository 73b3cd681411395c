"""A small HTTP server in threads of its own, so that no client can hold up the recorder's loop."""

import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, NamedTuple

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


def json_reply(value: object, code: HTTPStatus = HTTPStatus.OK) -> Reply:
    return Reply(code, msgspec.json.encode(value) + b"\n")


def refusal(code: HTTPStatus, reason: str) -> Reply:
    return json_reply({"error": reason}, code)


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"
    timeout = 10
    default_request_version = "HTTP/1.0"
    server_version, sys_version = "booktape", ""

    def do_GET(self) -> None:
        # The library reads the request line as Latin-1, and curl sends a symbol's UTF-8 as it is.
        self._send(self.server.get(self.path.encode("latin-1").decode(errors="replace")))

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
        self.send_header("Cache-Control", "no-store")
        self.send_header("Allow", "GET, HEAD")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply.body)


class _Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = MAX_CLIENTS

    def __init__(self, address: tuple[str, int], get: Callable[[str], Reply]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.get = get
        self._places = threading.BoundedSemaphore(MAX_CLIENTS)
        super().__init__(address, _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except OSError:
            pass  # The client went away.
        except Exception:
            log.exception("the health port could not answer")
        finally:
            self._places.release()


def url_of(host: str, port: int) -> str:
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


@contextmanager
def serving(address: tuple[str, int], get: Callable[[str], Reply]) -> Iterator[None]:
    """`get` takes a request's path and query, and is called in the client's thread."""
    try:
        server = _Server(address, get)
    except OSError as error:
        raise BooktapeError(
            f"Cannot serve health on {url_of(*address)}: {error.strerror}. "
            "Choose another address with --health, or with listen under [health]."
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="health", daemon=True).start()
        log.info("serving health", url=url_of(*server.socket.getsockname()[:2]))
        try:
            yield
        finally:
            server.shutdown()
