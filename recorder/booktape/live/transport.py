"""Opens websockets, and picks the TLS settings that sockets and REST share."""

import fcntl
import ssl
import sys
import termios
import time
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

from websockets.asyncio.client import ClientConnection, connect
from websockets.frames import Frame
from websockets.protocol import State

from booktape.config.addresses import proxy_for
from booktape.config.settings import Endpoint, Tuning

# The first two bytes of a frame, in RFC 6455.
_WHOLE_TEXT, _CONTROL_BIT, _TWO_BYTE_LENGTH = 0x81, 0x08, 126
_BACKLOG_BYTES = 16_384
"""Well under the smallest receive buffer, so a socket that has less waiting is not holding the venue back."""


@cache
def tls() -> ssl.SSLContext:
    """Always verifying. OpenSSL itself honours SSL_CERT_FILE."""
    return ssl.create_default_context()


class Socket(ClientConnection):
    """Hands over each message the moment it is parsed.

    Going round `recv` and its queue means that a frame is stamped on arrival, that no task wakes for it,
    and that frames still arriving during the closing handshake are recorded too.

    Messages are parsed here or by the library's sans-I/O `ClientProtocol`. Its connection gets only the
    handshake and the control frames, and so still takes care of proxies, redirects, pings and closing.
    That a connection is an `asyncio.Protocol` with a `protocol` and a `transport` is not a documented
    promise, which is why pyproject.toml caps the version.
    """

    def __init__(
        self, on_message: Callable[[bytes], None], max_frame: int, *args: Any, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self.on_message, self.max_frame = on_message, max_frame
        self._fragments: list[bytes | bytearray | memoryview] = []
        self._unread = b""
        self._shaking_hands = True
        self._owed = 0
        """Bytes to come of a frame that the library is parsing."""
        self._in_control_frame = False
        self.backlog_since: int | None = None
        """The monotonic time since which no read has drained the socket."""

    def data_received(self, data: bytes) -> None:
        """Takes the small, whole text frames itself, five times faster. All else goes to the library."""
        if self._unread:
            data, self._unread = self._unread + data, b""
        at, size = 0, len(data)
        if self._owed or self._shaking_hands:
            at = self._shake_hands(data) if self._shaking_hands else self._parse(data)
            if self._has_failed():
                return
        on_message, limit = self.on_message, self.max_frame
        while size - at >= 2:
            start, length = at + 2, data[at + 1]
            if length == _TWO_BYTE_LENGTH and size - at >= 4:
                start, length = at + 4, data[at + 2] << 8 | data[at + 3]
            elif length >= _TWO_BYTE_LENGTH:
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
                self._owed, self._in_control_frame = end - at, bool(data[at] & _CONTROL_BIT)
                end = at + self._parse(data[at:end])
                if self._has_failed():
                    return
            at = end
        self._unread = data[at:]
        if size < _BACKLOG_BYTES or self._bytes_waiting() < _BACKLOG_BYTES:
            self.backlog_since = None
        elif self.backlog_since is None:
            self.backlog_since = time.monotonic_ns()

    def _bytes_waiting(self) -> int:
        if self.transport.is_closing():
            return 0
        descriptor = self.transport.get_extra_info("socket").fileno()
        return int.from_bytes(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)

    def _has_failed(self) -> bool:
        """After a frame was refused, none that follows may be delivered, or the loss would not show."""
        if failed := self.protocol.parser_exc is not None or self.protocol.handshake_exc is not None:
            # The library discards the rest.
            self._owed, self._in_control_frame, self._shaking_hands = sys.maxsize, True, False
        return failed

    def _shake_hands(self, data: bytes) -> int:
        """Give the library the rest of the handshake, and return how many bytes that was."""
        count = 0
        # Line by line, so that it gets none of the frames that follow.
        while self.protocol.state is State.CONNECTING and count < len(data):
            start, count = count, data.find(b"\n", count) + 1 or len(data)
            super().data_received(data[start:count])
        self._shaking_hands = self.protocol.state is State.CONNECTING
        return count

    def _parse(self, data: bytes) -> int:
        """Give the library the rest of its frame, and return how many bytes that was."""
        count = min(self._owed, len(data))
        self._owed -= count
        if self._in_control_frame:
            super().data_received(data[:count])
            return count
        self.protocol.receive_data(data[:count])
        for frame in self.protocol.events_received():
            assert isinstance(frame, Frame)
            self._fragments.append(frame.data)
            if frame.fin:
                message, self._fragments = b"".join(self._fragments), []
                self.on_message(message)
        if self.protocol.parser_exc is not None:
            # This makes the connection send the closing frame that the parser has prepared.
            super().data_received(b"")
        return count


async def open_socket(
    url: str,
    endpoint: Endpoint,
    tuning: Tuning,
    on_message: Callable[[bytes], None],
    headers: Mapping[str, str] | None = None,
) -> Socket:
    secure: dict[str, Any] = {"ssl": tls()} if url.startswith("wss:") else {}
    socket = await connect(
        url,
        proxy=proxy_for(endpoint, url),
        additional_headers=headers,
        open_timeout=tuning.connect_timeout,
        close_timeout=2,
        max_size=tuning.max_frame,
        compression=None,
        create_connection=partial(Socket, on_message, tuning.max_frame),  # type: ignore[arg-type]
        **secure,
    )
    assert isinstance(socket, Socket)
    return socket
