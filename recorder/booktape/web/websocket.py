"""The sending end of a websocket, in the client's own thread. Nothing queues, so the client sets the pace."""

import select
import socket
import threading
import time
from contextlib import suppress
from http import HTTPStatus

from websockets import http11
from websockets.datastructures import Headers
from websockets.exceptions import WebSocketException
from websockets.frames import CloseCode
from websockets.protocol import State
from websockets.server import ServerProtocol

from booktape.web.http_server import Request
from booktape.web.requests import Refused

STALL = 600.0
"""Seconds for which a client may take nothing. It is long enough for a look in a debugger."""
_TICK = 0.2
_PING_EVERY = 30.0
_GOODBYE = 2.0
_MAX_REASON = 123
_MAX_INCOMING = 1 << 16
_SEND_BUFFER = 1 << 17
"""The kernel would grow it to megabytes, which the answer to a slow client's ping waits behind."""


class Ended(Exception):
    """The connection is over, for the reason in its text."""


def accept(request: Request) -> bytes:
    """The reply that upgrades the connection."""
    if request.method != "GET" or "Upgrade" not in request.headers:
        raise Refused(HTTPStatus.UPGRADE_REQUIRED, "This is a websocket. Connect to it with ws://.")
    protocol = ServerProtocol()
    try:
        response = protocol.accept(http11.Request("/", Headers(request.headers.items())))
        fault = protocol.handshake_exc
    except WebSocketException as error:
        fault = error
    if fault is not None:
        raise Refused(HTTPStatus.BAD_REQUEST, f"The websocket handshake is wrong: {fault}.")
    return response.serialize()


class Sender:
    """Its methods raise Ended once the client has left or stalled, or `stopping` is set."""

    def __init__(self, client: socket.socket, upgrade: bytes, stopping: threading.Event) -> None:
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
        self._client, self._stopping = client, stopping
        self._protocol = ServerProtocol(state=State.OPEN, max_size=_MAX_INCOMING)
        self._poll = select.poll()
        self._unsent = memoryview(upgrade)
        self._sent_at = time.monotonic()

    def send(self, data: bytes, text: bool = True) -> None:
        (self._protocol.send_text if text else self._protocol.send_binary)(data)
        self._flush()

    def wait_until(self, due: float) -> None:
        """Attend to the client at least once, even if `due`, on the monotonic clock, has passed."""
        while True:
            if time.monotonic() > self._sent_at + _PING_EVERY:
                self._protocol.send_ping(b"")  # A client whose machine is gone shows only if we write.
            self._flush()
            self._receive(due - time.monotonic())
            if self._protocol.state is not State.OPEN:
                self._flush()
                raise Ended("the client left")
            if self._stopping.is_set():
                self.close(CloseCode.GOING_AWAY, "the server is stopping")
                raise Ended("the server is stopping")
            if time.monotonic() >= due:
                return

    def close(self, code: CloseCode, reason: str) -> None:
        """Waits for the client's answer. To hang up on its unread pings would reset away our last data."""
        self._protocol.send_close(code, reason.encode()[:_MAX_REASON].decode(errors="ignore"))
        with suppress(Ended):
            self._flush()
            began = time.monotonic()
            while self._protocol.close_rcvd is None and self._protocol.parser_exc is None:
                if time.monotonic() > began + (_GOODBYE if self._stopping.is_set() else STALL):
                    return
                self._receive(_TICK)
                self._flush()

    def _receive(self, wait: float) -> None:
        if not self._ready(select.POLLIN, wait):
            return
        try:
            data = self._client.recv(_MAX_INCOMING)
        except OSError:
            data = b""
        if not data:
            raise Ended("the client left")
        self._protocol.receive_data(data)
        self._protocol.events_received()  # Such as a bot's subscriptions. The URL has said what to send.

    def _flush(self) -> None:
        """Nothing is read meanwhile, so answers to pings cannot pile up either."""
        if new := b"".join(self._protocol.data_to_send()):
            self._unsent = memoryview(bytes(self._unsent) + new)
        began = time.monotonic()
        while self._unsent:
            try:
                self._unsent = self._unsent[self._client.send(self._unsent) :]
                self._sent_at = time.monotonic()
            except BlockingIOError:
                if self._stopping.is_set():
                    raise Ended("the server is stopping") from None
                if time.monotonic() > max(began, self._sent_at) + STALL:
                    raise Ended("the client stopped reading") from None
                self._ready(select.POLLOUT, _TICK)
            except OSError:
                raise Ended("the client left") from None

    def _ready(self, event: int, wait: float) -> bool:
        self._poll.register(self._client, event)
        return bool(self._poll.poll(1000 * min(max(wait, 0), _TICK)))
