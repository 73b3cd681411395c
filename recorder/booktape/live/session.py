"""One open socket, and all that we say on it: login, subscriptions and keep-alive, at the venue's pace."""

import asyncio
import time
from collections.abc import Callable, Iterable
from contextlib import aclosing, suppress
from itertools import islice

import structlog
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from booktape.config.addresses import without_login
from booktape.config.settings import Endpoint, Tuning
from booktape.live.pacing import HourlyLimiter, RateLimiter, wait_for_event
from booktape.live.redaction import Redactor
from booktape.live.rest import RestBudget, RestClient
from booktape.live.transport import Socket, open_socket
from booktape.pipeline.frames import binary_data, frame_text, is_packed, unpacks
from booktape.venues import get_venue
from booktape.venues.kit import Acknowledged, Context, LoggedIn, Refused, Reply, Request, Signal, Topic
from booktape_storage.journal.records import RecordKind

log = structlog.get_logger()

Deliver = Callable[[str, str], None]
"""Takes a journal record's kind and data."""


class Session:
    def __init__(self, endpoint: Endpoint, tuning: Tuning, deliver: Deliver) -> None:
        self._endpoint = endpoint
        self._tuning = tuning
        self._venue = get_venue(endpoint.venue)
        self._redactor = Redactor(endpoint)
        self.deliver = deliver
        self.flushed = asyncio.Event()
        """Set while every request has been sent, and for good once the socket has closed."""
        self._closed = False
        self._unpacks = unpacks(self._venue)
        self._logging_in = False
        self.logged_in = False
        self.last_refusal: str | None = None
        self.failure: Exception | None = None
        """A fault of ours while taking a frame. It must not pass for a venue's disconnect."""
        self._socket: Socket
        self._pace = RateLimiter(self._venue.limits.send_interval)
        per_hour = self._venue.limits.requests_per_hour
        self._hourly_limiter = HourlyLimiter(per_hour) if per_hour else None
        self._news, self._login_answered = asyncio.Event(), asyncio.Event()
        # Dicts as ordered sets: many markets that resync at once share one request.
        self._leaving: dict[Topic, None] = {}
        self._joining: dict[Topic, None] = {}
        self._replies: list[str] = []
        self._last_joined: list[Topic] = []
        self._frames = 0
        self._answered = False
        self._problem: str | None = None

    async def open(self, topics: list[Topic]) -> str:
        """Connect, and return the URL as the journal may have it."""
        base = self._endpoint.ws_url
        if (handshake := self._venue.handshake_url(base, topics)) is None:
            url = self._venue.url(base, topics)
        else:
            async with aclosing(
                RestClient(self._endpoint, self._tuning, RestBudget(self._venue.limits))
            ) as rest:
                request = Request(handshake) if isinstance(handshake, str) else handshake
                url, greetings = self._venue.after_handshake(base, topics, (await rest.get(request))[1])
            self._replies += greetings
        if self._venue.subscribes_by_url:
            self._answered = True
        else:
            self.change(join=topics)
        self._socket = await open_socket(url, self._endpoint, self._tuning, self._on_message)
        return self._redactor.opaque(without_login(url))

    async def run(self) -> str:
        """Talk until the socket closes, and return why it did."""
        async with asyncio.TaskGroup() as group:
            tasks = list(map(group.create_task, (self._talk(), self._keep_alive(), self._expect_answer())))
            await self._socket.wait_closed()
            for task in tasks:
                task.cancel()
        self._closed = True
        self.flushed.set()
        if self.failure is not None:
            raise self.failure
        sent = self._socket.protocol.close_sent
        if sent is not None and sent.code == CloseCode.MESSAGE_TOO_BIG:
            return f"{sent.reason}; raise max_frame under [recorder] to accept it"
        return self._problem or str(self._socket.protocol.close_exc)

    def change(self, leave: Iterable[Topic] = (), join: Iterable[Topic] = ()) -> None:
        """Topics that are in both are left first."""
        if self._closed:
            return
        for topic in leave:
            self._leaving[topic] = None
            self._joining.pop(topic, None)
        self._joining.update(dict.fromkeys(join))
        self.flushed.clear()
        self._news.set()

    def cancel_resubscription(self, topic: Topic) -> None:
        """Does nothing once the topic has been left, since it must then be joined again."""
        if topic in self._leaving and topic in self._joining:
            del self._leaving[topic], self._joining[topic]

    def on_signal(self, signal: Signal) -> None:
        match signal:
            case Acknowledged():
                self._answered = True
            case LoggedIn():
                self.logged_in = True
                self._pace.interval = self._venue.limits.send_interval_logged_in or self._pace.interval
                self._login_answered.set()
            case Refused():
                self._answered, self.last_refusal = True, signal.text
                log.error("the venue refused a request", venue=self._venue.id, reply=signal.text)
                if signal.login:
                    self._login_answered.set()
                elif signal.retry:
                    self._pace.interval = min(self._pace.interval * 1.5, 5)
                    self.change(join=self._last_joined)
            case Reply():
                self._replies = [*self._replies[-8:], signal.text]
                self._news.set()

    def drop(self, problem: str) -> None:
        self._problem = problem
        self._socket.transport.abort()

    async def close(self) -> None:
        """Frames that are already on their way are still delivered."""
        await self._socket.close()

    @property
    def closed_in_order(self) -> bool:
        """The venue's closing frame came, and so did all that it sent before."""
        return self._socket.protocol.close_rcvd is not None

    def _on_message(self, message: bytes) -> None:
        self._frames += 1
        try:
            try:
                kind, data = RecordKind.FRAME, message.decode()
            except UnicodeDecodeError:
                kind, data = self._binary_record(message)
            else:
                if self._unpacks and is_packed(self._venue, message):
                    kind, data = self._binary_record(message)
                elif self._redactor.has_secrets:  # A venue may echo one in an error reply.
                    data = self._redactor.frame(data)
            if self._logging_in:
                self._look_for_login(kind, data)
            self.deliver(kind, data)
        except Exception as error:
            self.failure = error
            self._socket.transport.abort()

    def _binary_record(self, message: bytes) -> tuple[str, str]:
        """The bytes as they came. Only a frame that echoes a secret is kept unpacked, and without it."""
        if self._redactor.has_secrets:
            text = frame_text(self._venue, RecordKind.BINARY, binary_data(message))
            if text is not None and (redacted := self._redactor.frame(text)) != text:
                return RecordKind.FRAME, redacted
            message = self._redactor.binary(message)
        return RecordKind.BINARY, binary_data(message)

    def _look_for_login(self, kind: str, data: str) -> None:
        """In a handover, the pipeline sees the new socket's frames only after all its topics are joined."""
        if (text := frame_text(self._venue, kind, data)) is None:
            return
        with suppress(Exception):  # The pipeline deals with a frame that does not decode.
            for event in self._venue.decode(text, Context({}, {})):
                if isinstance(event, LoggedIn):
                    self.on_signal(event)
                elif isinstance(event, Refused) and event.login:
                    self._login_answered.set()

    async def _talk(self) -> None:
        with suppress(ConnectionClosed):
            await self._log_in()
            while True:
                self._news.clear()
                await self._flush()
                self.flushed.set()
                await self._news.wait()

    async def _keep_alive(self) -> None:
        with suppress(ConnectionClosed):
            while ping := self._venue.ping:
                await asyncio.sleep(self._venue.ping_interval)
                await self._send(ping)

    async def _log_in(self) -> None:
        if self._endpoint.credentials is None:
            return
        await self._pace.wait()
        text = self._stamp(self._venue.login(self._endpoint.credentials, time.time_ns()))
        self._redactor.sent(text)  # Only to learn its secrets: this is the one frame that is not journaled.
        self._logging_in = True
        await self._socket.send(text)
        await wait_for_event(self._login_answered, self._tuning.connect_timeout)
        self._logging_in = False
        if not self.logged_in:
            log.error("the login failed; only public channels are recorded", venue=self._venue.id)

    async def _flush(self) -> None:
        while self._replies or self._leaving or self._joining:
            if self._hourly_limiter is not None:
                # Twice for a resubscription, so that its topics are not left off while it waits.
                for _ in range(1 + any(topic in self._joining for topic in self._leaving)):
                    await self._hourly_limiter.wait()
            await self._pace.wait()
            texts = [self._replies.pop(0)] if self._replies else self._next_requests()
            for index, text in enumerate(texts):
                await self._send(text, paced=index == 0)

    def _next_requests(self) -> list[str]:
        """Leaving goes first. A topic that is to be joined again does so at once, or it might starve."""
        venue, most = self._venue, self._venue.limits.topics_per_request
        leave = list(islice(self._leaving, most))
        join = [t for t in leave if t in self._joining] if leave else list(islice(self._joining, most))
        for topics, waiting in ((leave, self._leaving), (join, self._joining)):
            for topic in topics:
                del waiting[topic]
        texts = list(venue.requests(leave, False)) if leave else []
        if join := [t for t in join if self.logged_in or t.channel not in venue.private_channels]:
            self._last_joined = join
            texts += venue.requests(join, True)
        return texts

    async def _send(self, text: str, paced: bool = False) -> None:
        if not paced:
            await self._pace.wait()
        text = self._stamp(text)
        self.deliver(RecordKind.SENT, self._redactor.sent(text))
        await self._socket.send(text)

    def _stamp(self, text: str) -> str:
        return self._venue.stamp(text, self._endpoint.ws_url, time.time_ns())

    async def _expect_answer(self) -> None:
        await self.flushed.wait()
        await asyncio.sleep(self._tuning.connect_timeout)
        # A greeting and a pong are no sign that the subscription was heard.
        if not self._answered and self._frames <= 2:
            self.drop("the subscription was not answered")
