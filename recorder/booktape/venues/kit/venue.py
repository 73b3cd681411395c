"""The interface between a venue and the rest of booktape. A venue does no I/O and reads no clock."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, TypeAlias

from msgspec import Struct

from booktape.venues.kit.history import HistoryQuery
from booktape_book.events import Event, Instrument, Message, Reason
from booktape_book.order_book import OrderBook
from booktape_book.order_queues import OrderQueues


class Signal(Struct):
    """News about the connection itself."""

    symbol: ClassVar[None] = None
    ts_event: ClassVar[None] = None


class Acknowledged(Signal):
    """A request to subscribe or unsubscribe was accepted."""

    topic: str | None = None
    subscription_id: str | None = None
    """What the venue calls its subscription to the topic of that name, if leaving takes that."""


class LoggedIn(Signal):
    """The login was accepted, so private channels may be subscribed to."""


class Refused(Signal):
    """An error reply. It is logged, and kept in `messages`."""

    text: str
    login: bool = False
    """It answers the login."""
    retry: bool = False
    """The request was only sent too soon."""


class Reply(Signal):
    """Send this back at once."""

    text: str


class Closing(Signal):
    """The venue is about to end this connection. The recorder moves to a new socket first."""


class ConnectionFault(Signal):
    """Something is missing, of any market on the connection. The recorder connects anew."""

    reason: Reason


Decoded: TypeAlias = Sequence[Event | Message | Signal]
"""What a decoder returns."""

MarketState: TypeAlias = Literal["open", "cancel-only", "halted", "final"]
"""What a listed status means for recording. A cancel-only market is halted, but still has a book."""


@dataclass(frozen=True)
class Selection:
    """What a feed asks of each of its markets."""

    channels: tuple[str, ...]
    candles: tuple[str, ...]
    depth: int | None
    cross_check: bool
    options: Mapping[str, str]
    ws_url: str = ""
    """For a venue whose URL chooses the version of its protocol."""


@dataclass(frozen=True)
class Topic:
    """One subscription."""

    name: str
    """As the venue spells it."""
    channel: str
    symbol: str | None
    route: str = ""
    """Topics on different routes need different connections."""
    cadence: float | None = None
    """The venue sends something at least this often, in seconds, however quiet the market is."""
    audit: bool = False
    """It only checks the book, and its silence means nothing."""
    subscription_id: str | None = None
    """In a request to unsubscribe, that of its latest `Acknowledged`."""


@dataclass(frozen=True)
class Request:
    """A REST request."""

    path: str
    """Appended to `rest_url`, unless it is a whole URL."""
    weight: int = 1
    every: float | None = None
    """Seconds between repeats, for a poll."""
    method: Literal["GET", "POST"] = "GET"
    body: str = ""
    """Sent as JSON if it starts with { or [, and otherwise as a form."""
    secret_headers: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    """Names and values, such as a signature. They reach neither the journal nor a log."""

    def __post_init__(self) -> None:
        if self.method not in ("GET", "POST"):
            raise ValueError(f"A request's method must be GET or POST, not {self.method!r}.")
        if self.body and self.method == "GET":
            raise ValueError('A request with a body needs method="POST".')


@dataclass(frozen=True)
class HistoryPage:
    """What one reply of a backfill holds."""

    events: Sequence[Event]
    """Oldest first. Those outside the query's range are dropped, and pages may overlap.

    Trades without ids must each be on one page only.
    """
    complete: tuple[int, int]
    """The start and end of a time for which this page and those before it have every event.

    It is joined to that of the pages before, if the two touch.
    """
    next: Request | None = None
    shortfall: str = ""
    """On a last page that leaves some of the range incomplete, why. It ends a sentence "…, because"."""


_POSTED = "#POST "
"""On-disk format. A URL's fragment is never sent, so the body can stand there without ambiguity."""


def reply_url(url: str, request: Request) -> str:
    """The URL under which a reply is journaled and decoded."""
    return url if request.method == "GET" else url + _POSTED + request.body


def request_body(url: str) -> str | None:
    """The body of the POST that a reply answers, from the `url` of `decode_reply`. None for a GET."""
    _, posted, body = url.partition(_POSTED)
    return body if posted else None


@dataclass(frozen=True)
class Credentials:
    """A feed's login, from its config."""

    key: str = field(repr=False)
    secret: str = field(repr=False)


@dataclass(frozen=True)
class Limits:
    """Times are in seconds."""

    send_interval: float = 0.1
    """Between two frames on one connection."""
    send_interval_logged_in: float | None = None
    connect_interval: float = 0.35
    reconnect_delay: float = 0.5
    """Before the first new attempt; it doubles from there."""
    topics_per_connection: int = 200
    books_per_connection: int = 200
    topics_per_request: int = 50
    requests_per_hour: int | None = None
    """To subscribe or unsubscribe, on one connection."""
    rest_weight: int = 5
    """How much REST weight one address may use per `rest_window`."""
    rest_window: float = 1
    used_weight_header: str | None = None
    """Where replies say how much of it the venue has counted."""
    ban_statuses: Mapping[int, float] = field(default_factory=lambda: {429: 60, 418: 120})
    """HTTP statuses that mean "stay away", and for how long if the reply has no Retry-After."""
    snapshot_age: float = 0
    """How old a REST snapshot can be, where the venue caches them."""
    lifetime: float | None = None
    """The venue ends connections of this age."""
    shared_send_interval: float = 0
    """Between two frames on any of the venue's connections, where it limits an address."""
    ban_replies: Mapping[str, float] = field(default_factory=dict)
    """As `ban_statuses`, for refusals under HTTP 200: patterns to find in a reply's first 200 characters."""
    connections_per_address: int | None = None
    topics_per_address: int | None = None


@dataclass(slots=True)
class Context:
    """All that a decoder may remember. It is saved in the journal, so that any segment decodes alone."""

    memory: dict[str, Any]
    """The decoder's own notes on this connection: JSON values only."""
    instruments: Mapping[str, Instrument]
    socket_memories: Sequence[Mapping[str, Any]] = ()
    """In `decode_reply`, the `memory` of each open connection, to be read only."""


class Venue(ABC):
    """One exchange's protocol. Only the first group of members is required; the others have defaults.

    A venue keeps no state. A decoder that cannot read its input raises, and the frame is kept in `messages`.
    """

    # --- Required ---

    id: ClassVar[str]
    ws_url: ClassVar[str]
    rest_url: ClassVar[str]
    channels: ClassVar[tuple[str, ...]]

    @abstractmethod
    def topics(self, symbol: str, selection: Selection) -> Iterable[Topic]:
        """What to subscribe to for one market."""

    @abstractmethod
    def requests(self, topics: Sequence[Topic], subscribe: bool) -> Iterable[str]:
        """The frames that subscribe to the topics, or unsubscribe from them."""

    @abstractmethod
    def decode(self, text: str, context: Context) -> Decoded:
        """A received frame. It may hold at most one book message per market."""

    # --- Decoding ---

    version: ClassVar[int] = 1
    """Raise it when the same frames would decode to other rows."""

    def unpack_frame(self, data: bytes) -> str:
        """The text for `decode` of a binary or compressed frame. The journal keeps the bytes.

        Text frames are offered too, since a binary one may look like text: raise, or return them unchanged.
        """
        raise NotImplementedError

    def checksum(self, book: OrderBook, instrument: Instrument | None) -> int:
        """For a venue whose book messages set `checksum`."""
        raise NotImplementedError

    def order_checksum(self, book: OrderQueues, instrument: Instrument | None) -> int:
        """For a venue whose order messages set `checksum`."""
        raise NotImplementedError

    queue_order: ClassVar[Literal["proved", "assumed", "unknown"]] = "unknown"
    """How sure the order of the queues in `orders` is."""

    def note_sent(self, text: str, context: Context) -> None:  # noqa: B027 (optional)
        """A frame that we sent, for what it tells about the ones to come."""

    # --- Markets and what a feed can ask of them ---

    default_channels: ClassVar[tuple[str, ...]] = ("book", "trades", "ticker", "candles")
    """Those of them that the venue has."""
    candle_periods: ClassVar[tuple[str, ...]] = ()
    """Shortest first, spelled as in the config: 1m, 4h, 1d."""
    depths: ClassVar[tuple[int, ...]] = ()
    """Rising; the last is the default."""
    options: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """Further config keys and their choices; the first is the default."""
    open_ended: ClassVar[bool] = False
    """A symbol may stand for a family of markets, so every market that the venue sends is recorded."""
    needs_listing: ClassVar[bool] = False
    """A symbol that it does not know ends the connection, so only listed ones are subscribed to."""
    base_sizes: ClassVar[bool] = False
    """Every market's sizes are amounts of its base asset, and never contracts."""
    statuses: ClassVar[Mapping[str, MarketState]] = {}
    """What its instruments' statuses mean. "trading" is open, "delisted" final, and any other halted.

    The status "alias of X" says that the socket sends a symbol's data under X.
    """

    id_pattern: ClassVar[re.Pattern[str] | None] = None
    """Where symbols are mere ids, what one looks like. Users may then choose a market by its `base` too."""

    def spell(self, typed: str) -> str:
        """The venue's likely spelling of a symbol, in case the listing does not settle it."""
        return typed.upper()

    def has_channel(self, symbol: str, channel: str) -> bool:
        """False where a market can have no such data, so that nobody is warned of its absence."""
        return True

    # --- REST ---

    def listing(self) -> Sequence[Request]:
        """The requests whose replies decode to every `Instrument`. None, if the venue has no listing."""
        return ()

    def listing_of(self, wanted: Sequence[str]) -> Sequence[Request]:
        """For a venue with too many markets to list: the requests that find these symbols, names and globs.

        The markets that are being recorded are among them, and one that no reply has counts as delisted.
        """
        return self.listing()

    def next_page(self, request: Request, text: str) -> Request | None:
        return None

    def snapshot_request(self, symbol: str, selection: Selection) -> Request | None:
        """None where subscribing brings the snapshot."""
        return None

    shallow_snapshots: ClassVar[bool] = False
    """A book may start from the snapshot of a smaller depth, if that weighs less, and be deepened later.

    The diffs must cover every price, and `decode_reply` must take the snapshot's `limit` from its URL.
    """

    def polls(self, symbol: str, selection: Selection) -> Iterable[Request]:
        """Data that only REST offers. Equal requests of several markets are made once."""
        return ()

    def decode_reply(self, url: str, text: str, context: Context) -> Decoded:
        """A REST reply. For a POST, `request_body(url)` gives the body that it answers."""
        return (Message(None, None, "unrecognised"),)

    # --- Backfill ---

    history: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """The channels whose past REST offers. For each, its trade types or periods; the first is the default."""
    history_has_ids: ClassVar[bool] = True
    """Its past trades have the socket's ids. If not, they replace the recorded ones of their time."""

    def history_request(self, query: HistoryQuery) -> Request | str:
        """The first page, or why the venue has none of that range."""
        raise NotImplementedError

    def history_page(self, query: HistoryQuery, request: Request, text: str) -> HistoryPage:
        """A reply. Stored ones are decoded again one by one, so it must not depend on other pages."""
        raise NotImplementedError

    # --- The connection ---

    limits: ClassVar[Limits] = Limits()
    headers: ClassVar[Mapping[str, str]] = {}
    """HTTP headers for every REST request, and for opening a socket. They are not journaled."""
    greetings: ClassVar[tuple[str, ...]] = ()
    """Frames to send on each connection, before the first request."""
    ping: ClassVar[str | None] = None
    """The keep-alive text, where protocol pings do not count."""
    ping_interval: ClassVar[float] = 20
    heartbeat_interval: ClassVar[float | None] = None
    """The venue sends a frame at least this often on every connection, so a silent one is dead."""
    answers: ClassVar[Literal["request", "topic"] | None] = None
    """What each `Acknowledged` or `Refused` answers. Where that is known, a missing answer is noticed."""
    subscribes_by_url: ClassVar[bool] = False
    numbers_connection: ClassVar[bool] = False
    """One sequence runs through all of a connection's frames, so none can be left out of a capture."""
    quotes_share_numbers: ClassVar[bool] = False
    """Quotes and book messages take their `seq` from one count, so it tells which of the two is newer."""
    replaces_subscriptions: ClassVar[bool] = False
    """A request cancels those before it. So each change subscribes to all of the connection's topics."""
    repeats_subscription: ClassVar[bool] = False
    """Subscribing to a topic once more, without leaving it, does no harm."""
    repeats_snapshot: ClassVar[bool] = False
    """Subscribing to a book once more, without leaving it, brings a snapshot and interrupts nothing."""

    def url(self, base: str, topics: Sequence[Topic]) -> str:
        """Where to connect for topics of one route."""
        return base.rstrip("/") + topics[0].route if topics[0].route else base

    def handshake_url(self, base: str, topics: Sequence[Topic]) -> str | Request | None:
        """What to fetch before connecting, if anything. The reply is not journaled."""
        return None

    def after_handshake(self, base: str, topics: Sequence[Topic], reply: str) -> tuple[str, Sequence[str]]:
        """Where to connect after a handshake, and the frames to send first."""
        raise NotImplementedError

    def stamp(self, text: str, ws_url: str, now: int) -> str:
        """A frame as it is sent at this moment, for a venue that wants requests dated."""
        return text

    # --- Logging in ---

    credentials: ClassVar[tuple[str, ...]] = ()
    """What a login takes: "key", or "key" and "secret"."""
    private_channels: ClassVar[tuple[str, ...]] = ()
    """Those that need a login."""

    def login(self, credentials: Credentials, now: int) -> str:
        """The login frame, for a venue with `credentials`."""
        raise NotImplementedError

    token_lifetime: ClassVar[float | None] = None
    """Where a token from REST takes the place of the login frame, the seconds for which one may be used.

    The topics of `private_channels` then need a route of their own.
    """

    def token_request(self, credentials: Credentials, now: int) -> Request:
        """Its reply is not journaled."""
        raise NotImplementedError

    def read_token(self, reply: str) -> str:
        """Raises ValueError, with the venue's reason, if the reply has none."""
        raise NotImplementedError

    def with_token(self, text: str, token: str) -> str:
        """A frame of `requests` as it is sent. `secrets_in` must find the token there."""
        raise NotImplementedError

    def secrets_in(self, text: str) -> Iterable[str]:
        """The parts of a frame about to be sent that must reach neither the journal nor a log."""
        return ()

    # --- Frames that cannot be decoded ---

    symbol_pattern: ClassVar[re.Pattern[str] | None] = None
    """Finds the symbol in a frame that cannot be decoded."""
    channel_marks: ClassVar[Mapping[str, str]] = {}
    """Text that gives away the channel of such a frame, and that channel. The first match counts."""
    shared_frames: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """For such a channel, the others that its frames also carry."""

    def attribute(self, text: str) -> tuple[str | None, str | None]:
        """The symbol and channel of an undecodable frame, as far as they show. None means "any"."""
        symbols = set(self.symbol_pattern.findall(text)) if self.symbol_pattern else set()
        channel = next((channel for mark, channel in self.channel_marks.items() if mark in text), None)
        return symbols.pop() if len(symbols) == 1 else None, channel

    # --- Importing ---

    dated_logs: ClassVar[bool] = False
    """`import` takes any lines for bare frames, and not only JSON. It dates each by the venue's own time."""
    foreign_frames: ClassVar[Mapping[str, str]] = {}
    """Patterns that give away a frame of a sibling venue or another protocol, and its id or its name."""
    tardis_ids: ClassVar[tuple[str, ...]] = ()
    """What the `exchange` column of a Tardis file may hold, besides `id`."""
    tardis_symbols: ClassVar[re.Pattern[str]] = re.compile(".*", re.DOTALL)
    """Which symbols of those exchanges are this venue's, where several venues share one."""
