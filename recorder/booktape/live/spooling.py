"""Keeps the rows that validation makes anyway, so that a build need not decode the journal a second time.

A spool only saves time. Whatever goes wrong with it, builds and readers use the segment's journal instead.
"""

import asyncio
import os
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO

import structlog

from booktape.pipeline import Pipeline
from booktape.segments.appending import SegmentListener
from booktape.segments.sharing import SpooledSegment, describe_spool
from booktape_storage.files.layout import STAGING, SegmentId
from booktape_storage.writing.spool import SpoolWriter, spool_file

log = structlog.get_logger()

MAX_QUEUED = 128 << 20
_MAX_KEPT = 3
"""If builds fall behind, their spools must not fill the disk."""


class _LiveSpool:
    """Its file is touched only by the thread, so a slow disk cannot hold up capture."""

    def __init__(self, segment: SegmentId, root: Path, min_free: int, thread: ThreadPoolExecutor) -> None:
        self.segment, self.rows = segment, SpoolWriter(self._submit)
        self._folder, self._min_free, self._thread = root / STAGING, min_free, thread
        self.file: IO[bytes] | None = None
        self._dropped = self._finishing = False
        self._submitted = self._written = 0

    def finish(self, decoders: dict[str, int]) -> None:
        """Runs in the thread."""
        self._finishing = True
        self.rows.finish(decoders)

    def open_for_reading(self) -> int | None:
        """Runs in the thread. The descriptor cannot be written to, so another user may have it."""
        with suppress(OSError):
            if self.file is not None:
                return os.open(f"/proc/self/fd/{self.file.fileno()}", os.O_RDONLY)
        return None

    def drop(self, problem: str | None = None) -> None:
        """Runs in the thread."""
        if problem and not self._dropped:
            log.warning("this segment will be built from its journal, which takes longer", problem=problem)
        self._dropped, file, self.file = True, self.file, None
        if file is not None:
            file.close()

    def _submit(self, data: bytes) -> None:
        if self._finishing:
            self._write(data)
        elif self._submitted - self._written > MAX_QUEUED:
            self._thread.submit(self.drop, "the disk is too slow")
        elif not self._dropped:
            self._submitted += len(data)
            self._thread.submit(self._write, data)

    def _write(self, data: bytes) -> None:
        try:
            if not self._dropped:
                self._append(data)
        except OSError as error:
            self.drop(str(error))
        self._written += len(data)

    def _append(self, data: bytes) -> None:
        if self.file is None:
            self._folder.mkdir(exist_ok=True)
            self.file = spool_file(self._folder)
        disk = os.fstatvfs(self.file.fileno())
        if disk.f_bavail * disk.f_frsize < self._min_free:
            raise OSError("the disk is nearly full, and the journal needs the room")
        view = memoryview(data)
        while view:
            view = view[os.write(self.file.fileno(), view) :]


class Spools(SegmentListener):
    def __init__(self, pipeline: Pipeline, root: Path, recorder: str, min_free: int) -> None:
        self._pipeline, self._root, self._recorder, self._min_free = pipeline, root, recorder, min_free
        self._thread = ThreadPoolExecutor(1, "spool")
        self._open: _LiveSpool | None = None
        self._finished: dict[SegmentId, _LiveSpool] = {}
        """Only the thread uses it."""
        self.first = self.latest = 0
        """The starts of the segments that were opened first and last."""

    @property
    def rows(self) -> SpoolWriter | None:
        """The open segment's."""
        return None if self._open is None else self._open.rows

    def opened(self, start: int) -> None:
        self.first, self.latest = self.first or start, start
        self._open = _LiveSpool(SegmentId(start, self._recorder), self._root, self._min_free, self._thread)
        self._pipeline.write_to(self._open.rows)

    def ended(self, complete: bool) -> None:
        spool, self._open = self._open, None
        self._pipeline.write_to(None)
        assert spool is not None
        if complete:
            self._thread.submit(self._finish, spool, self._pipeline.decoder_versions())
        else:
            self._thread.submit(spool.drop)

    async def unbuilt(self) -> dict[SegmentId, IO[bytes]]:
        """The spools of the segments that have ended, and still need a build. The others are closed."""
        return await asyncio.wrap_future(self._thread.submit(self._close_built))

    def share(self, market: str | None) -> Future[list[tuple[SpooledSegment, int]]]:
        """Each spool as it is now, with a descriptor for the caller to close."""
        described = []
        if self._open is not None:
            described.append((self._open, describe_spool(self.latest, self._open.rows, market)))
            self._open.rows.flush()

        def share_all() -> list[tuple[SpooledSegment, int]]:
            ended = [(s, describe_spool(s.segment.start, s.rows, market)) for s in self._finished.values()]
            opened = [(segment, spool.open_for_reading()) for spool, segment in ended + described]
            return [(segment, descriptor) for segment, descriptor in opened if descriptor is not None]

        return self._thread.submit(share_all)

    def _finish(self, spool: _LiveSpool, decoders: dict[str, int]) -> None:
        if len(self._finished) >= _MAX_KEPT:
            spool.drop("builds are behind")
        else:
            spool.finish(decoders)
        if spool.file is not None:
            self._finished[spool.segment] = spool

    def _close_built(self) -> dict[SegmentId, IO[bytes]]:
        for segment in list(self._finished):
            if (self._root / segment.manifest_path).exists():
                self._finished.pop(segment).drop()
        return {segment: spool.file for segment, spool in self._finished.items() if spool.file is not None}
