"""What a replay sends, and when."""

import asyncio
import time
from base64 import b64decode
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http import HTTPStatus
from typing import Self, TypeVar

from booktape.captures.files import Entry
from booktape.captures.lines import format_line
from booktape.runtime.units import format_size
from booktape.tape.event_json import event_json
from booktape.tape.replay import Event
from booktape.tape.replay_memory import DEFAULT_MEMORY, ReplayMemory
from booktape.web.connection import RequestError
from booktape.web.websocket import Outgoing
from booktape_book.times import SECOND
from booktape_storage.journal.records import RecordKind

T = TypeVar("T")

_BATCH_BYTES = 1 << 16


def normalized(events: Iterable[Event]) -> Iterator[Outgoing]:
    return (Outgoing(event.ts_recv, event_json(event)) for event in events)


def followed(batches: Iterator[list[Event]]) -> Iterator[Outgoing | None]:
    """None comes before each wait for more, so that nothing is held back, and the reader can be stopped."""
    for events in batches:
        yield from normalized(events)
        yield None


def raw(entries: Iterator[Entry]) -> Iterator[Outgoing]:
    """Only what came from the venue's socket, so that a bot's own decoder takes it."""
    for ts, kind, _, data in entries:
        if kind == RecordKind.FRAME:
            yield Outgoing(ts, data.encode())
        elif kind == RecordKind.BINARY:
            yield Outgoing(ts, b64decode(data), text=False)


def capture(entries: Iterator[Entry]) -> Iterator[Outgoing]:
    """The frames with their times, and the REST replies and disconnects among them."""
    return (Outgoing(entry[0], format_line(entry).rstrip(b"\n")) for entry in entries)


class MemoryLimit:
    """Each replay reserves the most that it can need before it starts, so that none fails halfway."""

    def __init__(self, limit: int) -> None:
        self._limit, self._reserved = limit, 0

    def plan(self, markets: int, tables: Sequence[str]) -> ReplayMemory:
        """Under a low limit a replay makes do with less, and leaves room for others."""
        return ReplayMemory(markets, tables, min(DEFAULT_MEMORY, self._limit // 4))

    @contextmanager
    def reserved(self, size: int) -> Iterator[None]:
        """Only for the server's loop, since it takes no lock."""
        needs, limit = f"This replay needs up to {format_size(size)} of memory", format_size(self._limit)
        if size > self._limit:
            raise RequestError(
                HTTPStatus.BAD_REQUEST,
                f"{needs}, and all replays together may have {limit}. "
                "Ask for fewer markets or tables, or raise --replay-memory.",
            )
        if size > self._limit - self._reserved:
            raise RequestError(
                HTTPStatus.TOO_MANY_REQUESTS,
                f"{needs}, and others have {format_size(self._reserved)} of the {limit} allowed. "
                "Wait for one to end, ask for fewer markets or tables, or raise --replay-memory.",
            )
        self._reserved += size
        try:
            yield
        finally:
            self._reserved -= size


class ReplayReader:
    """Reads and encodes one replay in a thread of its own, and only a batch ahead of the client."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "replay")
        self.resources = ExitStack()
        """Closed in the thread, after the last read."""

    async def run(self, work: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._thread.submit(work))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        """Waits for a read that is under way, so that clients who leave cannot pile up threads."""
        closing = self._thread.submit(self.resources.close)
        self._thread.shutdown(wait=False)
        await asyncio.shield(asyncio.wrap_future(closing))

    async def play(self, messages: Iterator[Outgoing | None], speed: float) -> AsyncIterator[Outgoing]:
        """Yields each message when it is due."""
        origin, error = None, None
        while error is None:
            batch, error = await self.run(lambda: _read_batch(messages))
            for message in batch:
                origin = origin or (time.monotonic(), message.ts)
                wait = origin[0] + (message.ts - origin[1]) / SECOND / speed - time.monotonic()
                if wait > 0:
                    await asyncio.sleep(wait)
                yield message
        if not isinstance(error, StopIteration):
            raise error


def _read_batch(messages: Iterator[Outgoing | None]) -> tuple[list[Outgoing], Exception | None]:
    """With StopIteration at the end. An error is returned too, since the messages before it are good."""
    batch, size = [], 0
    try:
        while size < _BATCH_BYTES and (message := next(messages)) is not None:
            batch.append(message)
            size += len(message.data) + 1
    except Exception as error:
        return batch, error
    return batch, None
