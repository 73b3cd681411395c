"""The HTTP and websocket server of both `booktape serve` and the health port.

It has its own thread and event loop, so no client can delay the recorder. Routes run on that loop, and must
hand whatever blocks or takes long to a thread.
"""

import asyncio
import socket
import threading
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from http import HTTPStatus
from urllib.parse import unquote

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from booktape.web.access import AccessPolicy
from booktape.web.connection import WRONG_METHOD, HttpConnection, RequestError, error_response, json_response
from booktape_storage.errors import BooktapeError

log = structlog.get_logger()

MAX_CLIENTS = 32
"""Clients must not use up the descriptors that the journal needs."""
STOPPING = web.AppKey("stopping", asyncio.Event)
"""Set when the server is told to stop. A route that runs for long must then end."""


def application(
    routes: Mapping[str, Handler], access: AccessPolicy, page: Handler | None = None
) -> web.Application:
    """A route is written as users are told it, like `/book/<market>?depth=N`.

    `/` lists them for programs, and gives a browser the `page`.
    """

    async def index(request: web.Request) -> web.StreamResponse:
        if page is not None and "text/html" in request.headers.get("Accept", ""):
            return await page(request)
        return json_response({"routes": list(routes)})

    app = web.Application(middlewares=[_checks_and_errors(routes, access)])
    app[STOPPING] = asyncio.Event()
    for route, handler in {"/": index, **routes}.items():
        path = route.partition("?")[0]
        if path.endswith("<market>"):  # A symbol can hold any character, slashes too.
            path = path.replace("<market>", r"{market:[\s\S]*}")
        elif path != "/":
            path += "{trailing_slashes:/*}"
        app.router.add_get(path, handler)
    return app


def market_in_path(request: web.Request) -> str:
    """The `<market>` of a route such as `/book/<market>`, percent-decoded exactly once."""
    return unquote(request.rel_url.raw_path.split("/", 2)[-1])


def _checks_and_errors(routes: Iterable[str], access: AccessPolicy) -> Middleware:
    @web.middleware
    async def answer(request: web.Request, handler: Handler) -> web.StreamResponse:
        connection = HttpConnection.of(request)
        connection.stop_idle_timer()
        try:
            if request.method not in ("GET", "HEAD"):
                raise RequestError(HTTPStatus.METHOD_NOT_ALLOWED, WRONG_METHOD)
            access.check(request.headers)
            return await handler(request)
        except RequestError as error:
            return error_response(error.status, str(error))
        except web.HTTPNotFound:
            return error_response(HTTPStatus.NOT_FOUND, f"There is no such page. Try {', '.join(routes)}.")
        except Exception:
            log.exception("could not answer a request")
            return error_response(HTTPStatus.INTERNAL_SERVER_ERROR, "A fault in booktape. The log has it.")
        finally:
            connection.start_idle_timer()

    return answer


@contextmanager
def serving(
    what: str,
    app: web.Application,
    address: tuple[str, int],
    setting: str,
    max_clients: int = MAX_CLIENTS,
    grace: float = 0,
) -> Iterator[str]:
    """Yields the URL. `setting` names what sets the address. At the end, requests get `grace` seconds."""
    stop: Future[None] = Future()
    with _listen(what, address, setting) as listener:
        url = _url(*listener.getsockname()[:2])
        serve = _serve(app, listener, max_clients, stop, grace)
        thread = threading.Thread(target=asyncio.run, args=(serve,), name=what, daemon=True)
        thread.start()
        try:
            log.info(f"serving {what}", url=url)
            yield url
        finally:
            stop.set_result(None)
            thread.join()


def _listen(what: str, address: tuple[str, int], setting: str) -> socket.socket:
    ipv6 = ":" in address[0]
    try:
        return socket.create_server(
            address,
            family=socket.AF_INET6 if ipv6 else socket.AF_INET,
            dualstack_ipv6=ipv6 and socket.has_dualstack_ipv6(),
        )
    except (OSError, TypeError) as error:  # A host that cannot be encoded is a TypeError.
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise BooktapeError(
            f"Cannot serve {what} on {_url(*address)}: {cause}. Choose another address with {setting}."
        ) from None


def _url(host: str, port: int) -> str:
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


async def _serve(
    app: web.Application, listener: socket.socket, max_clients: int, stop: Future[None], grace: float
) -> None:
    runner = web.AppRunner(app, shutdown_timeout=0.05)
    await runner.setup()
    server, connections = runner.server, set[HttpConnection]()
    assert server is not None
    accepting = await asyncio.get_running_loop().create_server(
        lambda: HttpConnection(server, connections, max_clients), sock=listener, backlog=MAX_CLIENTS
    )
    await asyncio.wrap_future(stop)

    accepting.close()
    app[STOPPING].set()
    with suppress(TimeoutError):
        async with asyncio.timeout(grace):
            while any(connection.has_request for connection in connections):
                await asyncio.sleep(0.02)
    for connection in list(connections):
        connection.abort()
    await runner.cleanup()
