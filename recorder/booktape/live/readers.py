"""The Unix socket on which a recorder answers readers of its open segment, and backfills."""

import asyncio
import os
import socket
import stat
import time
from collections.abc import AsyncIterator
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import msgspec
import structlog

from booktape.live.pacing import wait_for_event
from booktape.live.publishing import Publisher
from booktape.live.resources import Resources
from booktape.live.rest_budget import Priority
from booktape.live.spooling import Spools
from booktape.segments.sharing import (
    LENGTH,
    VERSION,
    Answer,
    Question,
    SpooledSegment,
    describe_pipeline,
    encode_message,
    socket_address,
)
from booktape.venues.kit import Request
from booktape_storage.files.layout import SOCKET_FILE

log = structlog.get_logger()

MAX_READERS = 100
_MAX_QUESTION = 1 << 20
_TIMEOUT = 10
"""Seconds for a question and its answer."""
_WAIT_FOR_VALIDATION, _WAIT_FOR_BUDGET = 1, 2
_WAIT_FOR_LAST_PACKETS = 0.2


class ReaderSocket:
    def __init__(self, folder: Path, resources: Resources, spools: Spools, publisher: Publisher) -> None:
        self._folder, self._resources, self._spools, self._publisher = folder, resources, spools, publisher
        self._readers: set[asyncio.StreamWriter] = set()
        self._all_left = asyncio.Event()
        self.starting = True

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        try:
            server = await asyncio.start_unix_server(self._attend, sock=_listen(self._folder))
        except OSError as error:
            log.warning("cannot open the readers' socket; they will use the journal", error=str(error))
            yield
            return
        try:
            yield
        finally:
            server.close()
            with suppress(OSError):
                (self._folder / SOCKET_FILE).unlink()
            await asyncio.sleep(0.01)  # One that has just been accepted is not among them yet.
            if self._readers:
                await wait_for_event(self._all_left, _WAIT_FOR_LAST_PACKETS)
            for writer in self._readers:
                writer.transport.abort()

    async def _attend(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._readers.add(writer)
        self._all_left.clear()
        try:
            if len(self._readers) <= MAX_READERS:
                await self._converse(reader, writer)
        except (OSError, EOFError, ValueError):
            pass  # The reader has left, is too slow, or is no booktape.
        except Exception:
            log.exception("cannot answer a reader")
        finally:
            writer.transport.abort()
            self._readers.remove(writer)
            if not self._readers:
                self._all_left.set()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async with asyncio.timeout(_TIMEOUT):
            question = await _read_question(reader)
            if question.version == VERSION and question.rest is not None:
                may_send = await self._count_request(*question.rest)
                _send_descriptors(writer, [])
                writer.write(encode_message(Answer(0, 0, may_send=may_send)))
                await reader.read(1)
                return
            with suppress(TimeoutError):
                async with asyncio.timeout(_WAIT_FOR_VALIDATION):
                    await self._resources.stamper.validated()
            if question.version != VERSION or not self._publisher.is_recording:
                return
            if not question.patterns:
                await self._share_rows(question.market, writer)
                await reader.read(1)  # It hangs up when it has all.
                return
        _send_descriptors(writer, [])
        writer.write(encode_message(Answer(self._publisher.until(), self._spools.latest)))
        with self._publisher.subscription(question.patterns, question.tables, writer.transport):
            await reader.read(1)

    async def _count_request(self, venue: str, weight: int) -> bool:
        """Whether the books leave room for a backfill's request."""
        if (budget := self._resources.budgets().get(venue)) is None:
            return True
        granted, request = (
            asyncio.Event(),
            Request("", min(max(weight, 0), int(budget.ceiling(Priority.BACKFILL)) + 1)),
        )
        with budget.queue([request], Priority.BACKFILL, time.monotonic(), granted) as turn:
            await wait_for_event(granted, _WAIT_FOR_BUDGET)
            turn.sent = turn.request is not None
        return turn.sent

    async def _share_rows(self, market: str | None, writer: asyncio.StreamWriter) -> None:
        # Nothing is awaited between these, so all is of one instant.
        answer = describe_pipeline(
            self._resources.pipeline, market, self._publisher.until(), self._spools.latest
        )
        answer.starting, answer.first = self.starting, self._spools.first
        sharing = self._spools.share(market)
        try:
            shared = await asyncio.wrap_future(sharing)
            _send_descriptors(writer, [descriptor for _, descriptor in shared])
        finally:
            sharing.add_done_callback(_close_descriptors)
        answer.spooled = [segment for segment, _ in shared]
        writer.write(encode_message(answer))


def _listen(folder: Path) -> socket.socket:
    listener, path = socket.socket(socket.AF_UNIX), folder / SOCKET_FILE
    try:
        path.unlink(missing_ok=True)  # Left by a crash.
        with socket_address(folder) as address:
            listener.bind(address)
        # Connecting takes write permission. Give it to just those who may read the files that we make.
        readable = path.stat().st_mode & (stat.S_IRUSR | stat.S_IRGRP | stat.S_IROTH)
        path.chmod(readable | readable >> 1)
    except OSError:
        listener.close()
        raise
    return listener


async def _read_question(reader: asyncio.StreamReader) -> Question:
    (length,) = LENGTH.unpack(await reader.readexactly(LENGTH.size))
    if length > _MAX_QUESTION:
        raise ValueError("the question is too long")
    try:
        return msgspec.msgpack.decode(await reader.readexactly(length), type=Question)
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None


def _send_descriptors(writer: asyncio.StreamWriter, descriptors: list[int]) -> None:
    """A transport cannot. Nothing was sent before, so there is room for the byte."""
    with socket.socket(fileno=os.dup(writer.get_extra_info("socket").fileno())) as duplicate:
        socket.send_fds(duplicate, [b"\0"], descriptors)


def _close_descriptors(sharing: Future[list[tuple[SpooledSegment, int]]]) -> None:
    for _, descriptor in [] if sharing.cancelled() else sharing.result():
        os.close(descriptor)
