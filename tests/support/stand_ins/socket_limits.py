"""Each venue's websocket limits, from its documents. Nothing here is read from booktape."""

import asyncio
import json
import math
import time
from collections import defaultdict, deque
from dataclasses import dataclass

from websockets.frames import Frame, Opcode


@dataclass(frozen=True)
class SocketRules:
    """A rate is a count, and the seconds in which it is allowed."""

    connects: tuple | None = None
    messages_per_address: tuple | None = None
    messages_per_connection: tuple | None = None
    counts_control_frames: bool = False
    requests_per_connection: tuple | None = None
    """Messages other than the text `ping`."""
    too_fast: dict | None = None
    """The answer to one message too many. Without it, the venue hangs up."""
    topics_per_connection: float = math.inf
    books_per_connection: float = math.inf
    args_per_request: float = math.inf
    characters_of_args: float = math.inf
    """Of all that one connection is subscribed to."""
    message_bytes: float = math.inf
    longest_idle: float | None = None
    """Seconds without a message in either direction. Protocol pings do not count."""
    client_speaks_every: float | None = None


_BINANCE = {"connects": (300, 300), "counts_control_frames": True, "topics_per_connection": 1024}
_BITGET = SocketRules(
    connects=(300, 300),
    messages_per_connection=(10, 1),
    requests_per_connection=(240, 3600),
    topics_per_connection=1000,
    message_bytes=4096,
    client_speaks_every=30,
)
# It asks for a ping every 20 seconds, and does not say how late one may be.
_BYBIT = {"connects": (500, 300), "characters_of_args": 21_000, "client_speaks_every": 25}
_OXFUN = SocketRules(
    connects=(200, 60),
    messages_per_connection=(1, 1),
    too_fast={"event": "subscribe", "success": False, "message": "Rate limit reached", "code": "429"},
    longest_idle=60,
)
RULES = {
    "binance": SocketRules(messages_per_connection=(5, 1), **_BINANCE),
    "binance-coinm": SocketRules(messages_per_connection=(10, 1), **_BINANCE),
    "binance-usdm": SocketRules(messages_per_connection=(10, 1), **_BINANCE),
    "bitfinex": SocketRules(connects=(20, 60), topics_per_connection=25),
    "bitget-futures": _BITGET,
    "bitget-spot": _BITGET,
    "bitstamp": SocketRules(topics_per_connection=1024, message_bytes=512),
    "bybit-spot": SocketRules(args_per_request=10, **_BYBIT),
    "bybit-linear": SocketRules(**_BYBIT),
    "bybit-inverse": SocketRules(**_BYBIT),
    "coinbase": SocketRules(
        connects=(8, 1),
        messages_per_address=(8, 1),
        too_fast={"type": "error", "message": "rate limit exceeded"},
        books_per_connection=30,
        longest_idle=60,
    ),
    "deribit": SocketRules(messages_per_address=(10, 3), longest_idle=60),
    "gate-futures": SocketRules(longest_idle=30),
    "gate-spot": SocketRules(longest_idle=30),
    "hyperliquid": SocketRules(
        connects=(30, 60), messages_per_address=(2000, 60), topics_per_connection=1000, longest_idle=60
    ),
    "kraken": SocketRules(connects=(150, 600), longest_idle=60),
    "kraken-futures": SocketRules(messages_per_connection=(100, 1)),
    "okx": SocketRules(
        connects=(3, 1),
        requests_per_connection=(480, 3600),
        books_per_connection=29,
        message_bytes=64 * 1024,
        longest_idle=30,
    ),
    "opnx": _OXFUN,
    "oxfun": _OXFUN,
    "peatio": SocketRules(message_bytes=512),
    "upbit": SocketRules(connects=(5, 1), messages_per_connection=(100, 60), longest_idle=60),
}
"""Mt.Gox, Onyx and Openware state no such limits."""


class SocketLimits:
    """Watches one stand-in's clients, which all count as one address."""

    def __init__(self, server):
        self.rules = RULES.get(server.venue, SocketRules())
        self.timed = False
        """Whether the rules about time apply. A recorder that a test has hurried cannot keep them."""
        self.messages = []
        """When each came, and its text."""
        self._server = server
        self._windows = defaultdict(deque)

    def on_connect(self, client):
        client.spoke = client.spoken_to = time.monotonic()
        client.args = set()
        self._within(client, "connects", self.rules.connects, per=None)
        if self.timed and self.rules.counts_control_frames:
            self._count_control_frames(client)
        if self.timed and (self.rules.longest_idle or self.rules.client_speaks_every):
            self._watch_for_silence(client)

    def admits(self, client, text):
        rules, client.spoke = self.rules, time.monotonic()
        self.messages.append((client.spoke, text))
        return (
            self._at_most(client, "bytes in a message", len(text.encode()), rules.message_bytes)
            and self._admits_args(client, text)
            and self._within(client, "messages from the address", rules.messages_per_address, per=None)
            and self._within(client, "messages", rules.messages_per_connection, per=client)
            and (
                text == "ping" or self._within(client, "requests", rules.requests_per_connection, per=client)
            )
        )

    def check_topics(self, client):
        books = sum(channel == "book" for channel, _ in client.topics)
        self._at_most(client, "topics on a connection", len(client.topics), self.rules.topics_per_connection)
        self._at_most(client, "books on a connection", books, self.rules.books_per_connection)

    def peak(self):
        """The most messages in any one second."""
        window, most = deque(), 0
        for at, _ in self.messages:
            most = max(most, _count(window, at, 1))
        return most

    def _admits_args(self, client, text):
        rules = self.rules
        if rules.args_per_request == rules.characters_of_args == math.inf:
            return True
        request = json.loads(text)
        args = request.get("args", [])
        (client.args.update if request["op"] == "subscribe" else client.args.difference_update)(args)
        size = len(json.dumps(list(client.args), separators=(",", ":")))
        if not self._at_most(client, "topics in a request", len(args), rules.args_per_request):
            return False
        return self._at_most(client, "characters of topics", size, rules.characters_of_args)

    def _count_control_frames(self, client):
        process = client.process_event

        def count(event):
            if isinstance(event, Frame) and event.opcode in (Opcode.PING, Opcode.PONG):
                self._within(client, "messages", self.rules.messages_per_connection, per=client)
            process(event)

        client.process_event = count

    def _watch_for_silence(self, client):
        now, rules = time.monotonic(), self.rules
        idle = now - max(client.spoke, client.spoken_to)
        if (
            client in self._server.clients
            and self._at_most(client, "idle seconds", idle, rules.longest_idle or math.inf)
            and self._at_most(
                client, "seconds without a ping", now - client.spoke, rules.client_speaks_every or math.inf
            )
        ):
            asyncio.get_running_loop().call_later(1, self._watch_for_silence, client)

    def _within(self, client, what, rate, per):
        if rate is None or not self.timed:
            return True
        most, seconds = rate
        count = _count(self._windows[what, per], time.monotonic(), seconds)
        answer = None if what == "connects" else self.rules.too_fast
        return self._at_most(client, f"{what} in {seconds} s", count, most, answer)

    def _at_most(self, client, what, count, most, answer=None):
        if count <= most:
            return True
        self._server.breaches.append(f"websocket: {count:.0f} {what}, where {most} are allowed")
        if answer is None:
            client.transport.abort()
        else:
            self._server.send(client, answer)
        return False


def _count(window, now, seconds):
    window.append(now)
    while window[0] <= now - seconds:
        window.popleft()
    return len(window)
