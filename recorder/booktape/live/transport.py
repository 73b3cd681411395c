"""Opens websockets, and picks the TLS settings that sockets and REST share."""

import ssl
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from websockets.asyncio.client import ClientConnection, connect
from websockets.frames import Frame, Opcode
from websockets.protocol import Event, State

from booktape.config.addresses import proxy_for
from booktape.config.settings import Endpoint, Tuning

_TEXT, _BINARY, _CONTINUATION = Opcode.TEXT, Opcode.BINARY, Opcode.CONT
# The first two bytes of a frame, in RFC 6455.
_WHOLE_TEXT, _TWO_BYTE_LENGTH = 0x81, 126


@cache
def tls() -> ssl.SSLContext:
    """Always verifying. OpenSSL itself honours SSL_CERT_FILE."""
    return ssl.create_default_context()


class Socket(ClientConnection):
    """Hands over each message the moment it is parsed.

    Going round `recv` and its queue means that a frame is stamped on arrival, that no task wakes for it,
    and that frames still arriving during the closing handshake are recorded too.
    """

    on_message: Callable[[bytes], None]
    max_frame: int
    _fragments: list[bytes]
    _unread = b""
    _shaking_hands = True
    _owed = 0
    """Bytes to come of a frame that the library is parsing."""

    def data_received(self, data: bytes) -> None:
        """Takes the small, whole text frames itself, five times faster. All else goes to the library."""
        if self._unread:
            data, self._unread = self._unread + data, b""
        at, size = 0, len(data)
        if self._owed or self._shaking_hands:
            at = self._pass_on(data)
            if self._has_failed():
                return
        on_message, limit = self.on_message, self.max_frame
        while size - at >= 2:
            start, length = at + 2, data[at + 1]
            if length >= _TWO_BYTE_LENGTH:
                start += 2 if length == _TWO_BYTE_LENGTH else 8
                length = int.from_bytes(data[at + 2 : start])
            end = start + length
            if data[at] == _WHOLE_TEXT and data[at + 1] <= _TWO_BYTE_LENGTH and length <= limit:
                if end > size:
                    break
                on_message(data[start:end])
            elif start > size:
                break
            else:
                self._owed = end - at
                end = at + self._pass_on(data[at:end])
                if self._has_failed():
                    return
            at = end
        self._unread = data[at:]

    def _has_failed(self) -> bool:
        """After a frame was refused, none that follows may be delivered, or the loss would not show."""
        if failed := self.protocol.parser_exc is not None or self.protocol.handshake_exc is not None:
            self._owed, self._shaking_hands = sys.maxsize, False
        return failed

    def _pass_on(self, data: bytes) -> int:
        """Give the library the rest of its frame or of the handshake, and return how many bytes that was."""
        if self._shaking_hands:
            count = 0
            # Line by line, so that it gets none of the frames that follow.
            while self.protocol.state is State.CONNECTING and count < len(data):
                start, count = count, data.find(b"\n", count) + 1 or len(data)
                super().data_received(data[start:count])
            self._shaking_hands = self.protocol.state is State.CONNECTING
            return count
        count = min(self._owed, len(data))
        self._owed -= count
        super().data_received(data[:count])
        return count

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
        socket.on_message, socket.max_frame = on_message, tuning.max_frame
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
