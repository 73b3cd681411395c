"""What `Tape.stream` returns: one sequence of events, for `for` and for `async for`."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self

from booktape.tape.present import PresentStore
from booktape.tape.replay import Event
from booktape.tape.replay_memory import DEFAULT_MEMORY
from booktape.tape.streaming.joining import LOOK_EVERY, JoinedReplay
from booktape_book.markets import is_glob
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.reading.store import Store

_WAIT_FOR_START = 30
"""Seconds for which a recorder that is starting may yet turn out to have a market."""


class Stream:
    """Events from some time on, and into the present. It ends only when it is closed."""

    def __init__(self, replay: JoinedReplay) -> None:
        self._replay, self._batches = replay, replay.batches()
        self._ready: deque[Event] = deque()
        self._is_closed = self._has_ended = False
        self._error: Exception | None = None
        self._reading = threading.RLock()
        self._thread = ThreadPoolExecutor(1, "booktape-stream")

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Event:
        while not self._ready or self._is_closed:
            if not self._goes_on():
                raise StopIteration
            self._read()
        return self._ready.popleft()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        """Cancelling it, as a timeout does, loses no event."""
        while not self._ready or self._is_closed:
            if not self._goes_on():
                raise StopAsyncIteration
            await asyncio.wrap_future(self._thread.submit(self._read))
        return self._ready.popleft()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Any thread may call it. A loop that is waiting for an event then ends."""
        self._is_closed = True
        if self._reading.acquire(blocking=False):
            try:
                # A signal's handler runs in the middle of `_read`, which then does the closing.
                if not self._batches.gi_running:  # type: ignore[attr-defined]
                    self._batches.close()
            finally:
                self._reading.release()

    def _end_when(self, is_over: Callable[[], bool]) -> None:
        self._replay.is_over = is_over

    def _goes_on(self) -> bool:
        if (error := self._error) is not None:
            self._error = None
            raise error
        return not (self._is_closed or (self._has_ended and not self._ready))

    def _read(self) -> None:
        with self._reading:
            try:
                if not self._ready:
                    self._ready += next(self._batches)
            except StopIteration:
                self._has_ended = True
            except Exception as error:  # Kept, in case the task that was waiting has been cancelled.
                self._error = error
            except BaseException:
                self._error = BooktapeError("This stream was interrupted, and cannot go on. Open a new one.")
                raise
        if self._is_closed:
            self.close()


def open_stream(
    store: Store, markets: Sequence[str], tables: Sequence[str], start: int, memory: int = DEFAULT_MEMORY
) -> Stream:
    if all(root.is_remote for root in store.roots):
        raise UsageError(f"No recorder writes to {store}. Open its data folder too, or use `replay`.")
    present = PresentStore(store, 0)
    patterns = [name if is_glob(name) else _find_market(store, present, name) for name in markets]
    return Stream(JoinedReplay(store, list(dict.fromkeys(patterns)), tables, start, memory))


def _find_market(store: Store, present: PresentStore, market: str) -> str:
    """It may have no rows yet, or be of a recorder that is just starting."""
    deadline = time.monotonic() + _WAIT_FOR_START
    while True:
        try:
            return present.find_market(market)
        except UsageError:
            present = PresentStore(store)
            expected, starting = present.expected_markets()
            if alike := [name for name in expected if name.lower() == str(market).lower()]:
                return alike[0]
            if not starting or time.monotonic() > deadline:
                return present.find_market(market)
        time.sleep(LOOK_EVERY)
