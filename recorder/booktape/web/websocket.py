"""Sends a stream of messages over a websocket, at the pace at which the client reads them."""

import asyncio
import socket
import sys
import time
from collections.abc import AsyncIterable
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple

import structlog
from aiohttp import WSCloseCode, WSMsgType, web

from booktape.web.connection import HttpConnection, RequestError
from booktape.web.server import STOPPING
from booktape_storage.errors import BooktapeError

log = structlog.get_logger()

STALL = 600.0
"""Seconds for which a client may take nothing. It is long enough for a look in a debugger."""
_STALL_CHECK_EVERY = 0.5
_PING_EVERY = 30.0
_CLOSE_TIMEOUT_WHEN_STOPPING = 2.0
_MAX_REASON = 123
_MAX_INCOMING = 1 << 16
_SEND_BUFFER = 1 << 17
"""The kernel would grow it to megabytes, which the answer to a slow client's ping waits behind."""


class Outgoing(NamedTuple):
    ts: int
    data: bytes
    text: bool = True


class _Ending(NamedTuple):
    outcome: str
    """For the log."""
    code: int | None = None
    """None drops the connection without a close frame."""
    reason: str = ""


_COMPLETE = _Ending("complete", WSCloseCode.OK, "end of replay")
_CLIENT_LEFT = _Ending("the client left")
_CLIENT_STALLED = _Ending("the client stopped reading")
_SERVER_STOPPING = _Ending("the server is stopping", WSCloseCode.GOING_AWAY, "the server is stopping")


class WebSocketSender:
    """Making one checks the handshake. Until `send_all`, the route may still answer with an HTTP error."""

    def __init__(self, request: web.Request) -> None:
        if request.method != "GET" or "Upgrade" not in request.headers:
            raise RequestError(HTTPStatus.UPGRADE_REQUIRED, "This is a websocket. Connect to it with ws://.")
        # `_until_writable` does the waiting, since aiohttp's own has no timeout and cannot be cancelled.
        self.response = web.WebSocketResponse(
            timeout=STALL,
            autoclose=False,
            autoping=False,
            compress=False,
            max_msg_size=_MAX_INCOMING + 1,
            writer_limit=sys.maxsize,
        )
        if request.headers.get("Sec-WebSocket-Version") != "13" or not self.response.can_prepare(request):
            raise RequestError(
                HTTPStatus.BAD_REQUEST,
                "The websocket handshake is wrong. It needs Connection: Upgrade, Upgrade: websocket, "
                "Sec-WebSocket-Version: 13 and a Sec-WebSocket-Key of 16 bytes.",
            )
        self._request, self._connection = request, HttpConnection.of(request)
        self.sent = 0

    async def send_all(self, messages: AsyncIterable[Outgoing]) -> str:
        """Returns how it ended. Only a stream that reached its end closes with 1000."""
        self._connection.is_websocket = True
        try:
            await self.response.prepare(self._request)
            if (client := self._request.get_extra_info("socket")) is not None:
                client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
            ending = await self._first_ending(messages)
            if ending.code is not None:
                await self._close(ending.code, ending.reason)
            return ending.outcome
        except ConnectionError:
            return _CLIENT_LEFT.outcome
        except TimeoutError:
            return _CLIENT_STALLED.outcome
        finally:
            # aiohttp would close an open websocket with 1000, whatever has happened.
            if not self.response.closed or self._request.app[STOPPING].is_set():
                self._connection.abort()

    async def _first_ending(self, messages: AsyncIterable[Outgoing]) -> _Ending:
        tasks = [asyncio.create_task(job) for job in (self._listen(), self._send(messages), self._stopped())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            return next(task for task in tasks if task in done).result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _send(self, messages: AsyncIterable[Outgoing]) -> _Ending:
        source = aiter(messages)
        while True:
            try:
                _, data, text = await anext(source)
            except StopAsyncIteration:
                return _COMPLETE
            except (BooktapeError, OSError) as error:
                log.error("cannot read the data", error=str(error))
                reason = f"Cannot read on; see the server's log. {error}"
                return _Ending("failed", WSCloseCode.INTERNAL_ERROR, reason)
            await self.response.send_frame(data, WSMsgType.TEXT if text else WSMsgType.BINARY)
            self.sent += 1
            await self._until_writable()

    async def _listen(self) -> _Ending:
        """Messages, such as a bot's subscriptions, are ignored. The URL has said what to send."""
        while True:
            await self._until_writable()  # So that answers to pings cannot pile up.
            try:
                message = await self.response.receive(_PING_EVERY)
            except TimeoutError:
                await self.response.ping()  # A client whose machine is gone shows only if we write.
                continue
            if message.type is WSMsgType.PING:
                await self.response.pong(message.data)
            elif message.type is WSMsgType.CLOSE:
                return _CLIENT_LEFT._replace(code=message.data or WSCloseCode.GOING_AWAY)
            elif message.type in (WSMsgType.CLOSING, WSMsgType.CLOSED, WSMsgType.ERROR):
                return _CLIENT_LEFT

    async def _stopped(self) -> _Ending:
        await self._request.app[STOPPING].wait()
        return _SERVER_STOPPING

    async def _until_writable(self) -> None:
        """Raises TimeoutError if the client takes nothing for STALL seconds."""
        connection, unsent, progress_at = self._connection, None, 0.0
        while not connection.writable.is_set():
            if unsent != connection.unsent_bytes():
                unsent, progress_at = connection.unsent_bytes(), time.monotonic()
            elif time.monotonic() > progress_at + STALL:
                raise TimeoutError
            with suppress(TimeoutError):
                async with asyncio.timeout(_STALL_CHECK_EVERY):
                    await connection.writable.wait()

    async def _close(self, code: int, reason: str) -> None:
        """Waits for the client's answer. To hang up on its unread pings would reset away our last data."""
        message = reason.encode()[:_MAX_REASON].decode(errors="ignore").encode()
        closing = asyncio.create_task(self.response.close(code=code, message=message, drain=False))
        stopped = asyncio.create_task(self._stopped())
        try:
            await asyncio.wait([closing, stopped], return_when=asyncio.FIRST_COMPLETED)
            await asyncio.wait([closing], timeout=_CLOSE_TIMEOUT_WHEN_STOPPING)
        finally:
            closing.cancel()
            stopped.cancel()
