"""Opens websockets, and picks the TLS settings and the proxy that sockets and REST share."""

import ssl
import urllib.request
from collections.abc import Callable
from functools import cache
from typing import Any
from urllib.parse import unquote, urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.frames import Frame, Opcode
from websockets.protocol import Event

from booktape.config import Endpoint, Tuning
from booktape.logs import keep_secret

_TEXT, _BINARY, _CONTINUATION = Opcode.TEXT, Opcode.BINARY, Opcode.CONT


@cache
def tls() -> ssl.SSLContext:
    """Always verifying. OpenSSL itself honours SSL_CERT_FILE."""
    return ssl.create_default_context()


def proxy_for(endpoint: Endpoint, url: str) -> str | None:
    """The feed's proxy; otherwise the environment's, chosen the same way for both transports."""
    if endpoint.proxy:
        return endpoint.proxy
    address, proxies = urlsplit(url), urllib.request.getproxies_environment()
    if urllib.request.proxy_bypass(address.netloc):
        return None
    secure = address.scheme in ("https", "wss")
    proxy = proxies.get("https" if secure else "http") or proxies.get("all")
    if proxy is not None:
        proxy = proxy if "://" in proxy else f"http://{proxy}"
        password = urlsplit(proxy).password or ""
        keep_secret([password, unquote(password)])
    return proxy


class Socket(ClientConnection):
    """Hands over each message the moment it is parsed.

    Going round `recv` and its queue means that a frame is stamped on arrival, that no task wakes for it,
    and that frames still arriving during the closing handshake are recorded too.
    """

    on_message: Callable[[bytes], None]
    _fragments: list[bytes]

    def process_event(self, event: Event) -> None:
        if type(event) is not Frame:
            super().process_event(event)
        elif event.opcode is _TEXT or event.opcode is _BINARY:
            if event.fin:
                self.on_message(bytes(event.data))
            else:
                self._fragments = [bytes(event.data)]
        elif event.opcode is _CONTINUATION:
            self._fragments.append(bytes(event.data))
            if event.fin:
                message, self._fragments = b"".join(self._fragments), []
                self.on_message(message)
        else:
            super().process_event(event)


async def open_socket(
    url: str, endpoint: Endpoint, tuning: Tuning, on_message: Callable[[bytes], None]
) -> Socket:
    def create(*args: Any, **kwargs: Any) -> Socket:
        socket = Socket(*args, **kwargs)
        socket.on_message = on_message
        return socket

    secure: dict[str, Any] = {"ssl": tls()} if url.startswith("wss:") else {}
    socket = await connect(
        url,
        proxy=proxy_for(endpoint, url),
        open_timeout=tuning.connect_timeout,
        close_timeout=2,
        max_size=tuning.max_frame,
        compression=None,
        create_connection=create,  # type: ignore[arg-type]
        **secure,
    )
    assert isinstance(socket, Socket)
    return socket
