"""What a decoder can report besides market data."""

from typing import ClassVar

from msgspec import Struct

from booktape_book.events import Reason


class Signal(Struct):
    """News about the connection itself."""

    symbol: ClassVar[None] = None
    ts_event: ClassVar[None] = None


class Acknowledged(Signal):
    """A subscription was accepted."""


class LoggedIn(Signal):
    pass


class Refused(Signal):
    """An error reply. It is logged, and kept in `messages`."""

    text: str
    login: bool = False
    retry: bool = False
    """The request was only sent too soon."""


class Reply(Signal):
    """Send this back at once."""

    text: str


class Closing(Signal):
    """The venue is about to end this connection."""


class ConnectionFault(Signal):
    """Something is missing, of any market on the connection. The recorder connects anew."""

    reason: Reason
