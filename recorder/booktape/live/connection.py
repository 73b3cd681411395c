"""Keeps a set of topics connected for good: reconnects after a drop, and hands over before a planned end."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable

import structlog

from booktape.config.settings import Endpoint
from booktape.live.outbox import LastData
from booktape.live.pacing import Backoff, wait_for_event
from booktape.live.resources import Resources
from booktape.live.rest import describe
from booktape.live.session import Session
from booktape.live.stamping import Stamper
from booktape.pipeline.frames import frame_text
from booktape.runtime.logs import redact
from booktape.venues import get_venue
from booktape.venues.kit import Closing, Topic
from booktape.venues.kit.venue import Signal
from booktape_book.channels import CHANNELS
from booktape_book.events import Reason
from booktape_storage.journal.records import RecordKind

OVERLAP = 2.0
"""Seconds for which an old socket and its successor both run."""
_MAX_HELD_BYTES = 64_000_000
_RESTATED_CHANNELS = {name for name, channel in CHANNELS.items() if channel.restated}


class _Held:
    """Records that wait for their turn: a new socket may speak before `open` has returned."""

    def __init__(self, stamper: Stamper) -> None:
        self._wall = stamper.wall
        self.records: list[tuple[str, str, int]] = []
        self.full = asyncio.Event()
        self._size = 0

    def __call__(self, kind: str, data: str) -> None:
        self.records.append((kind, data, self._wall()))
        self._size += len(data)
        if self._size > _MAX_HELD_BYTES:
            self.full.set()


class Connection:
    def __init__(self, resources: Resources, endpoint: Endpoint, last_data: LastData) -> None:
        self._venue = get_venue(endpoint.venue)
        self.name = resources.connection_name(self._venue)
        self.topics: dict[Topic, None] = {}
        self.joins: Counter[Topic] = Counter()
        """How often each topic has been asked for, by anyone. Connecting does not count."""
        self.ready = asyncio.Event()
        """Set while connected."""
        self.generation = 0
        """Counts the connects; a handover is none."""
        self.session: Session | None = None
        self.problem: str | None = None
        self._endpoint, self._last_data = endpoint, last_data
        self._pipeline = resources.pipeline
        self._tuning, self._stamper = resources.config.tuning, resources.stamper
        self._connect_limiter = resources.connect_limiter(self._venue)
        self._send_budget = resources.send_budget(self._venue)
        self._log = structlog.get_logger().bind(connection=self.name)
        self._closing = asyncio.Event()
        self._delivered: set[str] = set()
        self._backoff = Backoff(self._venue.limits.reconnect_delay, 30)

    def change(self, leave: Iterable[Topic] = (), join: Iterable[Topic] = ()) -> None:
        leave, join = list(leave), list(join)
        for topic in leave:
            self.topics.pop(topic, None)
            del self.joins[topic]
        self.topics.update(dict.fromkeys(join))
        self.joins.update(join)
        if self.session is not None:
            self.session.change(leave, join)

    def resubscribe(self, topic: Topic) -> None:
        self.joins[topic] += 1
        if self.session is not None:
            self.session.change([topic], [topic])

    def probe(self, topic: Topic, leaves: bool) -> None:
        """Subscribe again when nothing else is waiting, unless data has come by then."""
        if self.session is not None:
            self.session.probe(topic, leaves)

    def cancel_resubscription(self, topic: Topic) -> None:
        if self.session is not None:
            self.session.cancel_resubscription(topic)

    async def flushed(self) -> None:
        if self.session is not None:
            await self.session.flushed.wait()

    def drop(self, problem: str) -> None:
        if self.session is not None:
            self.session.drop(problem)

    def on_signal(self, signal: Signal) -> None:
        if isinstance(signal, Closing):
            self._closing.set()
        elif self.session is not None:
            self.session.on_signal(signal)

    async def run(self) -> None:
        """Cancel it to close the connection in good order."""
        while True:
            if opened := await self._open():
                began = time.monotonic()
                delays, now = self._stamper.delays, time.monotonic_ns()
                with delays.watching(self._venue.id, self.name, now, self._backlog_since):
                    await self._serve(*opened)
                self._backoff.credit(time.monotonic() - began)
            delay = self._backoff.next_delay()
            self._log.warning("not connected", problem=self.problem, retry_in=round(delay, 1))
            await asyncio.sleep(delay)
            # What the old socket's frames call for must not be taken as news of the next.
            await self._stamper.validated()

    def _is_halted(self, symbol: str) -> bool:
        market = self._pipeline.market(f"{self._venue.id}:{symbol}")
        return market is not None and bool(market.halted)

    def _backlog_since(self) -> int | None:
        return None if self.session is None else self.session.backlog_since

    async def _open(self) -> tuple[Session, _Held, str] | None:
        await self._connect_limiter.wait()
        held, topics = _Held(self._stamper), list(self.topics)
        session = Session(self._endpoint, self._tuning, held, self._send_budget, self._last_data)
        session.is_halted = self._is_halted
        try:
            url = await session.open(topics)
        except Exception as error:  # Each proxy library has exceptions of its own.
            self.problem = redact(f"cannot connect to {self._endpoint.ws_url}: {describe(error)}")
            return None
        self._catch_up(session, topics)
        return session, held, url

    def _catch_up(self, session: Session, had: list[Topic]) -> None:
        """Pass on the changes that were made while the session was not the current one."""
        session.change([t for t in had if t not in self.topics], [t for t in self.topics if t not in had])

    async def _serve(self, session: Session, held: _Held, url: str) -> None:
        self._log.info("connected", topics=len(self.topics))
        self._delivered.clear()
        self._switch_to(session, held, RecordKind.OPEN, url)
        self.generation += 1
        self.problem = None
        self.ready.set()
        running, reason = asyncio.create_task(session.run()), Reason.DISCONNECT
        try:
            while await self._until_handover(running):
                running = await self._hand_over(running)
            self.problem = redact(running.result())
        except asyncio.CancelledError:
            reason = Reason.SHUTDOWN
            assert self.session is not None
            await self.session.close()
            raise
        finally:
            running.cancel()
            self.session = None
            self.ready.clear()
            self._record(RecordKind.CLOSE, reason.value)

    async def _until_handover(self, running: "asyncio.Task[str]") -> bool:
        """False if the socket closes first."""
        lifetime = self._venue.limits.lifetime
        notice = asyncio.create_task(wait_for_event(self._closing, lifetime and lifetime * 0.98))
        try:
            await asyncio.wait([running, notice], return_when=asyncio.FIRST_COMPLETED)
        finally:
            notice.cancel()
        return not running.done()

    async def _hand_over(self, running: "asyncio.Task[str]") -> "asyncio.Task[str]":
        """Open the next socket while this one still runs, and carry on as the same connection."""
        old = self.session
        assert old is not None
        self._delivered.clear()
        old.deliver = self._record_and_remember
        if (opened := await self._open()) is None:
            old.deliver = self._record
            self._log.warning("the next socket did not open", problem=self.problem)
            self._closing.set()
            await asyncio.wait([running], timeout=self._backoff.next_delay())
            return running
        session, held, url = opened
        topics, successor = list(self.topics), asyncio.create_task(session.run())
        try:
            await session.flushed.wait()
            if not running.done():
                await wait_for_event(held.full, OVERLAP)
            if successor.done() and not running.done():
                old.deliver = self._record
                self._closing.set()
                return running
            was_open = not running.done()
            await old.close()
            await running
            # A socket that is dead or far behind still looks open, but does not answer our goodbye.
            overlapped = (was_open and old.closed_in_order) or any(
                self._was_delivered(kind, data) for kind, data, _ in held.records
            )
        except BaseException:
            session.drop("not needed")
            successor.cancel()
            raise
        # The old socket's frames are no news of the next. Waiting instead would put the held ones at risk.
        self._stamper.validate_now()
        self._closing.clear()
        self._catch_up(session, topics)
        if overlapped:
            self._log.info("handed over to a new socket")
            self._switch_to(session, held, RecordKind.HANDOVER, url)
            session.deliver = self._record_unless_delivered
            asyncio.get_running_loop().call_later(2 * OVERLAP, self._stop_comparing, session)
        else:
            self._log.warning("the socket closed before its successor was ready")
            self._delivered.clear()
            self._stamper.add_at_once(RecordKind.CLOSE, self._venue.id, self.name, Reason.DISCONNECT.value)
            self._switch_to(session, held, RecordKind.OPEN, url)
            self.generation += 1
        return successor

    def _switch_to(self, session: Session, held: _Held, kind: str, url: str) -> None:
        self.session, session.deliver = session, self._record
        self._closing.clear()
        self._record(kind, url)
        outdated = self._outdated(held) if self._delivered else set()
        for index, (held_kind, data, arrived) in enumerate(held.records):
            if not (self._was_delivered(held_kind, data) or index in outdated):
                self._record(held_kind, data, arrived if kind == RecordKind.HANDOVER else None)

    def _outdated(self, held: _Held) -> set[int]:
        """Which records only restate, on subscribing, what the old socket has since brought up to date."""
        opening: dict[tuple[str | None, str | None], list[int]] = {}
        updated = set()
        for index, (kind, data, _) in enumerate(held.records):
            if (text := frame_text(self._venue, kind, data)) is None:
                continue
            symbol, channel = stream = self._venue.attribute(text)
            if symbol is None or channel not in _RESTATED_CHANNELS or stream in updated:
                continue
            if text in self._delivered:
                updated.add(stream)
            else:
                opening.setdefault(stream, []).append(index)
        return {index for stream in updated for index in opening.get(stream, ())}

    def _stop_comparing(self, session: Session) -> None:
        if session.deliver == self._record_unless_delivered:
            session.deliver = self._record
            self._delivered.clear()

    def _record(self, kind: str, data: str, arrived: int | None = None) -> None:
        self._stamper.add(kind, self._venue.id, self.name, data, arrived)

    def _record_and_remember(self, kind: str, data: str) -> None:
        if (text := frame_text(self._venue, kind, data)) is not None:
            self._delivered.add(text)
        self._record(kind, data)

    def _record_unless_delivered(self, kind: str, data: str) -> None:
        if not self._was_delivered(kind, data):
            self._record(kind, data)

    def _was_delivered(self, kind: str, data: str) -> bool:
        """Compares texts, since two sockets may compress one message differently."""
        return frame_text(self._venue, kind, data) in self._delivered
