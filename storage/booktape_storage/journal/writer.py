"""Writes journal segments: `SegmentFiles` does the file work, and `BackgroundWriter` moves it to a thread."""

import fcntl
import os
import queue
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Protocol

import structlog

from booktape_book.times import format_stamp
from booktape_storage.files import durable
from booktape_storage.journal.blocks import encode_block, encode_state
from booktape_storage.journal.records import Record, StateRecord

log = structlog.get_logger()


class JournalWriter(Protocol):
    @property
    def congested(self) -> bool:
        """Too much is waiting for the disk. Only `seal` may be called until this clears."""

    def open_segment(self, state: StateRecord, seal: Record | None) -> None:
        """Start a segment with its state record; `seal` ends the one before it."""

    def append(self, records: Sequence[Record], size: int) -> None:
        """Add one block. `size` is about the bytes that the records take in memory."""

    def append_state(self, state: StateRecord) -> None: ...

    def seal(self, seal: Record) -> None:
        """End the open segment, with none to follow."""


class _OpenSegment:
    """Locked for as long as it is written, which is how a build knows to leave it alone."""

    def __init__(self, path: Path, first_block: bytes) -> None:
        durable.make_folders(path.parent)
        staged = path.with_name(".opening")
        self._descriptor = os.open(staged, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
        self._length = 0
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX)
            self.append(first_block)
            durable.move_in(staged, path)
        except BaseException:
            # Left unlocked under its final name, it could be built before the retry writes it anew.
            with suppress(OSError):
                path.unlink()
            self.close()
            raise

    def append(self, block: bytes) -> None:
        durable.write_at(self._descriptor, self._length, block)
        self._length += len(block)

    def close(self) -> None:
        os.close(self._descriptor)


class SegmentFiles:
    """A `JournalWriter` that blocks. A call that raised OSError may be repeated."""

    congested = False

    def __init__(self, folder: Path, on_sealed: Callable[[], object] = lambda: None) -> None:
        self._folder = folder
        self._on_sealed = on_sealed
        self._current: _OpenSegment | None = None
        self._next: _OpenSegment | None = None

    def open_segment(self, state: StateRecord, seal: Record | None) -> None:
        # The successor comes first. Otherwise a crash in between would leave a segment that says
        # "continues" with nothing after it, and so a gap without its `invalid` row.
        if self._next is None:
            self._next = _OpenSegment(self._folder / f"{format_stamp(state.ts)}.journal", encode_state(state))
        if seal is not None:
            self.seal(seal)
        self._current, self._next = self._next, None

    def append(self, records: Sequence[Record], size: int = 0) -> None:
        assert self._current is not None
        self._current.append(encode_block(records))

    def append_state(self, state: StateRecord) -> None:
        assert self._current is not None
        self._current.append(encode_state(state))

    def seal(self, seal: Record) -> None:
        assert self._current is not None
        self.append([seal])
        self._current.close()
        self._current = None
        self._on_sealed()

    def close(self) -> None:
        """Let go of any file that is still open, without sealing it."""
        for segment in (self._current, self._next):
            if segment is not None:
                segment.close()
        self._current = self._next = None


class BackgroundWriter:
    """A `JournalWriter` that never blocks its caller, and retries for as long as the disk refuses."""

    def __init__(self, files: SegmentFiles, max_bytes: int, retry_after: float = 0.5) -> None:
        self._max_bytes = max_bytes
        self._congested = False
        self._files = files
        self._retry_after = retry_after
        self._jobs: queue.SimpleQueue[tuple[Callable[[], None], int] | None] = queue.SimpleQueue()
        # One counter per thread, so that neither needs a lock.
        self._submitted = self._written = 0
        self._latest_state = range(0)
        """Its place among the bytes submitted."""
        self.error: OSError | None = None
        """Why the disk is refusing writes right now."""
        self._attempt_began: float | None = None
        self._thread = threading.Thread(target=self._work, name="journal", daemon=True)
        self._thread.start()

    @property
    def queued_bytes(self) -> int:
        return self._submitted - self._written

    @property
    def congested(self) -> bool:
        # A state record may be larger than the limit by itself, which says nothing of the disk.
        state = len(self._latest_state) if self._written < self._latest_state.stop else 0
        # It clears only on an empty queue, so a slow disk makes a few long gaps and not many short ones.
        self._congested = self.queued_bytes > (0 if self._congested else self._max_bytes + state)
        return self._congested

    @property
    def alive(self) -> bool:
        return self._thread.is_alive()

    @property
    def blocked_for(self) -> float:
        """Seconds for which the current system call has not returned."""
        began = self._attempt_began
        return 0 if began is None else time.monotonic() - began

    def open_segment(self, state: StateRecord, seal: Record | None) -> None:
        self._submit_state(partial(self._files.open_segment, state, seal), state.size)

    def append_state(self, state: StateRecord) -> None:
        self._submit_state(partial(self._files.append_state, state), state.size)

    def append(self, records: Sequence[Record], size: int) -> None:
        self._submit(partial(self._files.append, records), size)

    def seal(self, seal: Record) -> None:
        self._submit(partial(self._files.seal, seal), 1)

    def close(self, timeout: float) -> bool:
        """Wait for everything to be durable. False if it is not."""
        self._jobs.put(None)
        self._thread.join(timeout)
        return self.queued_bytes == 0

    def _submit_state(self, job: Callable[[], None], size: int) -> None:
        self._submit(job, size)
        self._latest_state = range(self._submitted - size, self._submitted)

    def _submit(self, job: Callable[[], None], size: int) -> None:
        self._submitted += size
        self._jobs.put((job, size))

    def _work(self) -> None:
        for job, size in iter(self._jobs.get, None):
            while not self._attempt(job):
                time.sleep(self._retry_after)
            self._written += size

    def _attempt(self, job: Callable[[], None]) -> bool:
        self._attempt_began = time.monotonic()
        try:
            job()
        except OSError as error:
            if self.error is None:
                log.error("cannot write the journal; holding frames in memory and retrying", error=str(error))
            self.error = error
            return False
        finally:
            self._attempt_began = None
        if self.error is not None:
            log.info("the journal is being written again")
        self.error = None
        return True
