"""The server alone, with routes made for the test and clients that write their own bytes."""

import json
import socket
import subprocess
import sys
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest

from booktape.web import connection
from booktape.web.access import AccessPolicy
from booktape.web.server import application, market_in_path, serving
from support.commands import wait_until


async def echo(request):
    return connection.json_response(market_in_path(request))


async def large(request):
    return connection.response(bytes(30_000_000), "application/octet-stream")


async def faulty(request):
    raise ZeroDivisionError


@contextmanager
def served(max_clients=8):
    app = application({"/echo/<market>": echo, "/large": large, "/faulty": faulty}, AccessPolicy([], "ask"))
    with serving("test", app, ("127.0.0.1", 0), "--listen", max_clients) as url:
        yield lambda: socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=60)


def ask(connect, request):
    """Sends as netcat does. None if the server hangs up without a reply."""
    with connect() as client:
        try:
            client.sendall(request.encode())
            client.shutdown(socket.SHUT_WR)
            head, _, body = client.makefile("rb").read().partition(b"\r\n\r\n")
        except OSError:
            return None
    return (int(head.split()[1]), json.loads(body)) if head else None


@pytest.mark.parametrize(
    ("request_text", "market"),
    [
        ("GET /echo/a:É/B HTTP/1.1\r\nHost: localhost\r\n\r\n", "a:É/B"),
        ("GET /echo/a%3A%252F%0A%zz+ HTTP/1.0\r\n\r\n", "a:%2F\n%zz+"),
        ("GET //echo/a//../b HTTP/1.0\r\n\r\n", "a//../b"),
        ("GET /echo/a HTTP/1.1\n\n", "a"),
        (f"GET /echo/{'a' * 60_000} HTTP/1.0\r\n\r\n", "a" * 60_000),
    ],
    ids=["unencoded", "decoded once", "doubled slash", "typed by hand", "long"],
)
def test_a_market_arrives_as_it_was_meant(request_text, market):
    with served() as connect:
        assert ask(connect, request_text) == (200, market)


@pytest.mark.parametrize(
    ("request_text", "status"),
    [
        ("hello\r\n\r\n", 400),
        ("BREW / HTTP/1.0\r\n\r\n", 405),
        (f"GET /{'a' * 70_000} HTTP/1.0\r\n\r\n", 414),
        (f"GET / HTTP/1.0\r\nCookie: {'a' * 70_000}\r\n\r\n", 431),
        ("GET /faulty HTTP/1.0\r\n\r\n", 500),
    ],
    ids=lambda value: str(value)[:12],
)
def test_every_error_is_json(request_text, status):
    with served() as connect:
        code, body = ask(connect, request_text)
    assert (code, list(body)) == (status, ["error"])


@pytest.mark.parametrize("sent", [b"", b"GET / HT", b"GET /large HTTP/1.0\r\n\r\n"])
def test_an_idle_client_loses_its_place(sent, monkeypatch):
    monkeypatch.setattr(connection, "IDLE_TIMEOUT", 0.2)
    with served(max_clients=1) as connect, connect() as idle:
        idle.sendall(sent)
        assert wait_until(lambda: ask(connect, "GET /echo/a HTTP/1.0\r\n\r\n")) == (200, "a")


def test_a_recorder_without_a_health_port_does_not_load_aiohttp():
    code = "import sys, booktape.cli.commands.serve, booktape.daemon.service; print('aiohttp' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
