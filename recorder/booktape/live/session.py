"""One open socket, and all that we say on it: login, subscriptions and keep-alive, at the venue's pace."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable
from contextlib import aclosing, suppress
from dataclasses import replace

import structlog
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from booktape.config.addresses import without_login
from booktape.config.settings import Endpoint, Tuning
from booktape.live.outbox import LastData, Outbox
from booktape.live.pacing import HourlyLimiter, wait_for_event
from booktape.live.redaction import Redactor
from booktape.live.rest import RestClient, RestError
from booktape.live.rest_budget import RestBudget
from booktape.live.send_budget import Pace, SendBudget, Urgency
from booktape.live.transport import Socket, open_socket
from booktape.pipeline.frames import binary_data, frame_text, is_packed, unpacks
from booktape.runtime.logs import keep_secret_for_now, redact
from booktape.venues import get_venue
from booktape.venues.kit import Acknowledged, Context, LoggedIn, Refused, Reply, Request, Topic
from booktape.venues.kit.venue import Signal
from booktape_storage.journal.records import RecordKind

log = structlog.get_logger()

Deliver = Callable[[str, str], None]
"""Takes a journal record's kind and data."""
_MISSED_HEARTBEATS = 5
_TURNS_AFTER_TOO_FAST = 8


class Session:
    def __init__(
        self, endpoint: Endpoint, tuning: Tuning, deliver: Deliver, budget: SendBudget, last_data: LastData
    ) -> None:
        self._endpoint = endpoint
        self._tuning = tuning
        self._venue = get_venue(endpoint.venue)
        self._redactor = Redactor(endpoint)
        self.deliver = deliver
        self.is_halted: Callable[[str], bool] = lambda symbol: False
        self.flushed = asyncio.Event()
        """Set while every change of topics has been sent, and for good once the socket has closed."""
        self._closed = False
        self._unpacks = unpacks(self._venue)
        self._logging_in = False
        self.logged_in = False
        self._token, self._token_expires = "", math.inf
        self.last_refusal: str | None = None
        self.failure: Exception | None = None
        """A fault of ours while taking a frame. It must not pass for a venue's disconnect."""
        self._socket: Socket
        self._budget, self._pace = budget, Pace(self._venue.limits.send_interval)
        per_hour = self._venue.limits.requests_per_hour
        self._hourly_limiter = HourlyLimiter(per_hour) if per_hour else None
        self._news, self._login_answered = asyncio.Event(), asyncio.Event()
        self._outbox = Outbox(self._venue, tuning.connect_timeout, last_data)
        self._topics: dict[Topic, None] = {}
        self._replies = list(self._venue.greetings)
        self._subscription_ids: dict[str, str | None] = {}
        self._frames = 0
        self._answered = False
        self._problem: str | None = None

    async def open(self, topics: list[Topic]) -> str:
        """Connect, and return the URL as the journal may have it."""
        base = self._endpoint.ws_url
        if (handshake := self._venue.handshake_url(base, topics)) is None:
            url = self._venue.url(base, topics)
        else:
            request = Request(handshake) if isinstance(handshake, str) else handshake
            url, greetings = self._venue.after_handshake(base, topics, await self._fetch(request))
            self._replies += greetings
        if self._venue.token_lifetime and any(t.channel in self._venue.private_channels for t in topics):
            await self._fetch_token()
            self.on_signal(LoggedIn())
        if self._venue.subscribes_by_url:
            self._answered = True
        else:
            self.change(join=topics)
        self._socket = await open_socket(
            url, self._endpoint, self._tuning, self._on_message, self._venue.headers
        )
        return self._redactor.opaque(without_login(url))

    async def _fetch(self, request: Request) -> str:
        async with aclosing(RestClient(self._endpoint, self._tuning, RestBudget(self._venue.limits))) as rest:
            return (await rest.get(request))[1]

    async def _fetch_token(self) -> None:
        venue, credentials, asked = self._venue, self._endpoint.credentials, time.monotonic()
        assert credentials is not None and venue.token_lifetime is not None
        self._token = venue.read_token(await self._fetch(venue.token_request(credentials, time.time_ns())))
        self._token_expires = asked + venue.token_lifetime
        keep_secret_for_now([self._token])

    async def _renew_token(self) -> None:
        """A failure must not cost the topics that are running, and the old token may still do."""
        if time.monotonic() >= self._token_expires:
            try:
                await self._fetch_token()
            except (RestError, ValueError) as error:
                log.warning("cannot renew the token", venue=self._venue.id, problem=redact(str(error)))

    @property
    def login_failed(self) -> bool:
        """Without its token, a session does not even open."""
        return not (self._endpoint.credentials is None or self._venue.token_lifetime or self.logged_in)

    async def run(self) -> str:
        """Talk until the socket closes, and return why it did."""
        async with asyncio.TaskGroup() as group:
            duties = self._talk(), self._keep_alive(), self._expect_answer(), self._expect_heartbeats()
            tasks = list(map(group.create_task, duties))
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
        leave, join = list(leave), list(join)
        for topic in leave:
            self._topics.pop(topic, None)
        self._topics.update(dict.fromkeys(join))
        self._outbox.change(leave, join)
        self.flushed.clear()
        self._news.set()

    def probe(self, topic: Topic, leaves: bool) -> None:
        self._outbox.probe(topic, leaves)
        self._news.set()

    def cancel_resubscription(self, topic: Topic) -> None:
        self._outbox.cancel_resubscription(topic)

    def on_signal(self, signal: Signal) -> None:
        match signal:
            case Acknowledged():
                if signal.topic is not None:
                    self._subscription_ids[signal.topic] = signal.subscription_id
                self._on_answer(None)
            case LoggedIn():
                self.logged_in = True
                self._pace.interval = self._venue.limits.send_interval_logged_in or self._pace.interval
                self._login_answered.set()
            case Refused():
                self._answered, self.last_refusal = True, signal.text
                report = log.debug if self._is_expected(signal) else log.error
                report("the venue refused a request", venue=self._venue.id, reply=signal.text)
                if signal.login:
                    self._login_answered.set()
                    return
                if signal.retry:
                    self._pace.interval = min(self._pace.interval * 1.5, 5)
                    self._budget.skip_turns(_TURNS_AFTER_TOO_FAST)
                self._on_answer(signal)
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

    @property
    def backlog_since(self) -> int | None:
        return self._socket.backlog_since

    def _is_expected(self, refusal: Refused) -> bool:
        """A venue may refuse a market for as long as it is halted."""
        if refusal.login or refusal.retry:
            return False
        symbols = self._outbox.refused_symbols(refusal.text)
        return bool(symbols) and all(map(self.is_halted, symbols))

    def _on_answer(self, refusal: Refused | None) -> None:
        self._answered = True
        self._outbox.on_answer(refusal, time.monotonic())
        self._news.set()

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
                if repeated := self._outbox.review(time.monotonic()):
                    log.info("asking again", venue=self._venue.id, topics=len(repeated))
                if self._replies:
                    await self._wait_for_turn()
                    await self._send(self._replies.pop(0))
                    continue
                if not self._outbox.has_changes:
                    self.flushed.set()
                if self._outbox.has_changes or self._outbox.has_probes(time.monotonic()):
                    await self._send_requests()
                else:
                    pause = self._outbox.next_review() - time.monotonic()
                    await wait_for_event(self._news, None if pause == math.inf else max(pause, 0.002))

    async def _keep_alive(self) -> None:
        with suppress(ConnectionClosed):
            while ping := self._venue.ping:
                await asyncio.sleep(self._venue.ping_interval)
                await self._wait_for_turn()
                await self._send(ping)

    async def _log_in(self) -> None:
        if self._endpoint.credentials is None or self._venue.token_lifetime:
            return
        await self._wait_for_turn()
        text = self._stamp(self._venue.login(self._endpoint.credentials, time.time_ns()))
        self._redactor.sent(text)  # Only to learn its secrets: this is the one frame that is not journaled.
        self._logging_in = True
        await self._socket.send(text)
        await wait_for_event(self._login_answered, self._tuning.connect_timeout)
        self._logging_in = False
        if not self.logged_in:
            log.error("the login failed; only public channels are recorded", venue=self._venue.id)

    async def _send_requests(self) -> None:
        outbox = self._outbox
        # Twice for a resubscription, so that its topics are not left off while it waits.
        paid = 2 if outbox.urgency is Urgency.RESUBSCRIPTION else 1
        await self._wait_for_hourly_limit(paid)
        await self._renew_token()
        await self._wait_for_turn(lambda: outbox.urgency)
        urgency = outbox.urgency
        leave, join = outbox.take(time.monotonic())
        join = self._permitted(join)
        texts = self._requests(list(map(self._as_subscribed, leave)), join)
        if leave and join:
            urgency = Urgency.RESUBSCRIPTION
        outbox.expect_answers(leave, join, len(texts), time.monotonic())
        for index, text in enumerate(texts):
            if index:
                await self._wait_for_turn(lambda: min(urgency, outbox.urgency))
            await self._send(self._venue.with_token(text, self._token) if self._token else text)
        outbox.start_timeout(time.monotonic())
        await self._wait_for_hourly_limit(len(texts) - paid)

    def _as_subscribed(self, topic: Topic) -> Topic:
        known = self._subscription_ids.pop(topic.name, None)
        return topic if known is None else replace(topic, subscription_id=known)

    def _permitted(self, topics: Iterable[Topic]) -> list[Topic]:
        return [t for t in topics if self.logged_in or t.channel not in self._venue.private_channels]

    def _requests(self, leave: list[Topic], join: list[Topic]) -> list[str]:
        if self._venue.replaces_subscriptions and (leave or join):
            leave, join = [], self._permitted(self._topics)
        return [
            *(self._venue.requests(leave, False) if leave else ()),
            *(self._venue.requests(join, True) if join else ()),
        ]

    async def _wait_for_hourly_limit(self, requests: int) -> None:
        if self._hourly_limiter is not None:
            for _ in range(requests):
                await self._hourly_limiter.wait()

    async def _wait_for_turn(self, urgency: Callable[[], Urgency] = lambda: Urgency.KEEP_ALIVE) -> None:
        # A reply that the venue waits for lends its urgency to the frames ahead of it.
        await self._budget.wait(self._pace, lambda: Urgency.KEEP_ALIVE if self._replies else urgency())

    async def _send(self, text: str) -> None:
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

    async def _expect_heartbeats(self) -> None:
        if (interval := self._venue.heartbeat_interval) is None:
            return
        await self.flushed.wait()
        # Counted, not timed: after a pause of our own, the heartbeats are waiting to be read.
        missed, allowed = 0, max(_MISSED_HEARTBEATS, self._tuning.stall_after / interval)
        while missed < allowed:
            frames = self._frames
            await asyncio.sleep(interval)
            missed = missed + 1 if self._frames == frames else 0
        self.drop("the heartbeats stopped")
