"""What every stand-in does: keep true books, serve one port, and lose what it is told to."""

import asyncio
import json
import logging
import re
import time
from collections import defaultdict
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from decimal import Decimal
from urllib.parse import parse_qsl, quote, urlsplit

from websockets.asyncio.server import ServerConnection, broadcast, serve
from websockets.exceptions import ConnectionClosed

from booktape.simulator.market import SimulatedMarket
from support.naive import NaiveBook
from support.stand_ins.past import MINUTE, Past
from support.stand_ins.rest_limits import REST_LIMITS, RestLimits
from support.stand_ins.socket_limits import SocketLimits

REPLAYED_TRADES = 3
SHIFT = 0
"""Milliseconds that a test adds to every stand-in's clock."""


def render(value):
    """Compact JSON, in which a Decimal is a bare number with all its digits."""
    if isinstance(value, dict):
        return "{" + ",".join(f'"{key}":{render(item)}' for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(render, value)) + "]"
    return f"{value:f}" if isinstance(value, Decimal) else json.dumps(value)


def texts(levels, *extra):
    return [[str(price), str(size), *extra] for price, size in levels]


def millis():
    return time.time_ns() // 10**6 + SHIFT


def iso(ms=None):
    micros = time.time_ns() // 1000 + SHIFT * 1000 if ms is None else ms * 1000
    return f"{datetime.fromtimestamp(micros // 10**6, UTC):%Y-%m-%dT%H:%M:%S}.{micros % 10**6:06}Z"


class TakesPosts(ServerConnection):
    """websockets refuses a request with a body, so a POST becomes a GET with the parameter `body`."""

    _post = b""

    def data_received(self, data):
        if not self._post and (self.request is not None or not data.startswith(b"POST ")):
            super().data_received(data)
            return
        self._post += data
        head, ended, body = self._post.partition(b"\r\n\r\n")
        if ended and len(body) >= int(re.search(rb"(?i)content-length: *(\d+)", head)[1]):
            first, *headers = head.decode().split("\r\n")
            kept = [line for line in headers if not line.lower().startswith("content-length")]
            lines = [f"GET {first.split()[1]}?body={quote(body)} HTTP/1.1", *kept, "", ""]
            super().data_received("\r\n".join(lines).encode())


class StandIn:
    """Subclasses speak the protocol: `answer`, `rest`, and the frames `snapshot`, `diff`, `trades`, `news`.

    A trade is as in `past`, by default a taker's sale of 0.5 at 100.1.
    The values of `news` are in the conformance tests.
    """

    symbols = ()
    """Two that work, and one that is refused."""
    channels = ("book", "trades", "quotes", "ticker", "candles")
    path = ""
    window = None
    one_level_a_message = False
    first_number = 1000
    numbers_trades = False
    checks = "sequence"
    """What `quality` must name."""
    loss = "sequence-gap"
    """How a lost book message ends trust. None where the venue cannot show a loss."""
    loss_is_shared = False
    """It ends the trust of every market on the connection."""
    news_differs = {}  # noqa: RUF012
    """By channel, the values that its row of `news` has instead."""
    word_for_trades = "trade"
    """Only a request to subscribe to them has it."""
    audits = ""
    """What `quality` adds to `checks` where a checksum has come in a frame of its own."""
    seconds_to_sync = 1
    """From a quiet market's first change until it has a book."""
    has_listing = True
    tick_size = Decimal("0.1")
    """As its listing gives it."""
    keep_alive = "protocol"
    candle_period = MINUTE
    trades_to_page_through = 2500
    past_trade_unit = 1
    """The milliseconds to which its REST rounds the time of a trade down."""
    forgets = ()
    """The tables of which its REST does not reach back 20 hours, or that many trades."""
    liquidations_are_trades = False
    """Then `news` has none, because it would add a trade."""
    merges_fills = False
    """Its socket's trades are aggregates of those that its REST gives."""

    def __init__(self, symbols=None, depth=14):
        self.symbols = symbols or self.symbols
        *self.working, self.refused = self.symbols
        self.listed = list(self.symbols)
        self.statuses = {}
        """By symbol, in the venue's words, for a market that is not simply trading."""
        self.keys = {}
        """For the feed's config."""
        self._markets = {s: SimulatedMarket(s, seed, depth=depth) for seed, s in enumerate(self.working)}
        self._books = {symbol: NaiveBook(*market.book()) for symbol, market in self._markets.items()}
        self.history = {symbol: [self._visible(symbol)] for symbol in self.working}
        """Every book that a market has shown."""
        self.traded = defaultdict(list)
        self.past = Past(millis)
        self.clients = set()
        self.connects = self.listings = self.pings = 0
        self.violations = []
        """What the real venue would not have accepted."""
        self.breaches = []
        """Each time that a client went beyond one of the venue's limits."""
        self.rest_limits = REST_LIMITS.get(self.venue, RestLimits)(self.breaches)
        self.socket_limits = SocketLimits(self)

    @asynccontextmanager
    async def running(self):
        options = {"logger": logging.Logger("stand-in", logging.CRITICAL), "compression": None}
        options["create_connection"] = TakesPosts
        async with serve(
            self._attend, "127.0.0.1", 0, process_request=self._route, close_timeout=0.2, **options
        ) as server:
            address = f"127.0.0.1:{next(iter(server.sockets)).getsockname()[1]}"
            self.ws_url, self.rest_url = f"ws://{address}{self.path}", f"http://{address}"
            yield self

    def number(self, symbol):
        return self.first_number + len(self.history[symbol]) - 1

    def trade_id(self, number):
        return str(number)

    def book(self, symbol):
        """Bids and asks, best first."""
        book = self.history[symbol][-1]
        return sorted(book.bids.items(), reverse=True), sorted(book.asks.items())

    def subscribers(self, channel, symbol):
        return [client for client in self.clients if (channel, symbol) in client.topics]

    def send(self, client, frame):
        client.spoken_to = time.monotonic()
        broadcast([client], frame if isinstance(frame, str) else render(frame))

    def publish(self, channel, symbol, frame):
        for client in self.subscribers(channel, symbol):
            self.send(client, frame)

    def lose(self, client):
        """A frame that was meant for this client never arrives."""

    def subscribe(self, client, channel, symbol, joining=True):
        if not joining:
            client.topics.discard((channel, symbol))
            return
        client.topics.add((channel, symbol))
        if channel == "book" and symbol in self.working and (frame := self.snapshot(symbol)):
            self.send(client, frame)
        if channel == "trades":
            for frame in (
                self.trades(symbol, self.traded[symbol][-REPLAYED_TRADES:]) if self.traded[symbol] else ()
            ):
                self.send(client, frame)

    def step(self):
        for symbol in self.working:
            step = self._markets[symbol].step()
            if not self.one_level_a_message:
                self.change(symbol, step.bids, step.asks)
                continue
            changes = [([level], []) for level in step.bids] + [([], [level]) for level in step.asks]
            for bids, asks in sorted(changes, key=lambda change: (change[0] or change[1])[0][1]):
                self.change(symbol, bids, asks)

    def change(self, symbol, bids, asks, lost=False):
        before = self.history[symbol][-1]
        self._books[symbol].apply(bids, asks)
        self.history[symbol].append(after := self._visible(symbol))
        if self.window:
            bids, asks = (
                [
                    (price, new.get(price, Decimal(0)))
                    for price in old | new
                    if old.get(price) != new.get(price)
                ]
                for old, new in ((before.bids, after.bids), (before.asks, after.asks))
            )
        if lost:
            for client in self.subscribers("book", symbol):
                self.lose(client)
        else:
            self.publish("book", symbol, self.diff(symbol, bids, asks))

    def lose_a_book_message(self, symbol):
        """Then it changes another level, and the same one again, so that any kind of check can tell."""
        (bid, size), (ask, _) = (side[0] for side in self.book(symbol))
        self.change(symbol, [(bid, size + 1)], [], lost=True)
        self.change(symbol, [], [(ask, Decimal(77))])
        self.change(symbol, [(bid, size + 2)], [])

    def trade(self, symbol, number):
        self.traded[symbol].append(number)
        for frame in self.trades(symbol, [number]):
            self.publish("trades", symbol, frame)

    def announce(self, symbol):
        """Send one frame of each channel that is neither book nor trades."""
        for channel, frame in self.news(symbol):
            self.publish(channel, symbol, frame)

    async def delivered(self):
        """A pong shows that the client has read all that came before the ping."""
        for client in list(self.clients):
            with suppress(ConnectionClosed):
                await (await client.ping())
                self.pings += self.keep_alive == "protocol"

    def disconnect(self):
        for client in self.clients:
            client.transport.abort()
        self.clients = set()

    def suspend(self, symbol, status):
        """The harshest halt: the market falls silent, loses its subscribers, and refuses new ones."""
        self.statuses[symbol] = status
        self.working.remove(symbol)
        for client in self.clients:
            client.topics -= {topic for topic in client.topics if topic[1] == symbol}

    def reopen(self, symbol):
        self.statuses.pop(symbol, None)
        self.working.append(symbol)

    def as_logged(self, frames):
        """As a log would have them, where `send` would first complete them."""
        return frames

    def greet(self, client):
        pass

    def snapshot(self, symbol):
        return None

    def _visible(self, symbol):
        book = self._books[symbol].copy()
        book.trim(self.window)
        return book

    def _route(self, client, request):
        if "Upgrade" in request.headers:
            return None
        url = urlsplit(request.path)
        query, self.request_headers = dict(parse_qsl(url.query)), request.headers
        refusal = self.rest_limits.refuse(url.path, query)
        status, body, headers = refusal or (*(self.rest(url.path, query) or (404, "")), {})
        response = client.respond(status, body if isinstance(body, str) else render(body))
        response.headers.update({**self.rest_limits.headers(), **headers})
        return response

    async def _attend(self, client):
        client.topics, client.url = set(), urlsplit(client.request.path)
        self.clients.add(client)
        self.connects += 1
        try:
            self.socket_limits.on_connect(client)
            self.greet(client)
            self.socket_limits.check_topics(client)
            async for text in client:
                if self.socket_limits.admits(client, text):
                    self.answer(client, text)
                    self.socket_limits.check_topics(client)
        except (ConnectionClosed, asyncio.CancelledError):
            pass
        except Exception as error:
            self.violations.append(f"{client.request.path}: {error!r}")
        finally:
            self.clients.discard(client)
