"""Keeps the rows that validation makes anyway, so that a build need not decode the journal a second time.

A spool only saves time. Whatever goes wrong with it, the segment is built from its journal instead.
"""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO

import structlog

from booktape.pipeline import Pipeline
from booktape.segments.appending import SegmentListener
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
        self._file: IO[bytes] | None = None
        self._dropped = self._finishing = False
        self._submitted = self._written = 0

    def finish(self, decoders: dict[str, int]) -> IO[bytes] | None:
        """Runs in the thread."""
        self._finishing = True
        self.rows.finish(decoders)
        return self._file

    def drop(self, problem: str | None = None) -> None:
        """Runs in the thread."""
        if problem and not self._dropped:
            log.warning("this segment will be built from its journal, which takes longer", problem=problem)
        self._dropped, file, self._file = True, self._file, None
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
        if self._file is None:
            self._folder.mkdir(exist_ok=True)
            self._file = spool_file(self._folder)
        disk = os.fstatvfs(self._file.fileno())
        if disk.f_bavail * disk.f_frsize < self._min_free:
            raise OSError("the disk is nearly full, and the journal needs the room")
        view = memoryview(data)
        while view:
            view = view[os.write(self._file.fileno(), view) :]


class Spools(SegmentListener):
    def __init__(self, pipeline: Pipeline, root: Path, recorder: str, min_free: int) -> None:
        self._pipeline, self._root, self._recorder, self._min_free = pipeline, root, recorder, min_free
        self._thread = ThreadPoolExecutor(1, "spool")
        self._open: _LiveSpool | None = None
        self._finished: dict[SegmentId, IO[bytes]] = {}
        """Only the thread changes it."""

    def opened(self, start: int) -> None:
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

    def _finish(self, spool: _LiveSpool, decoders: dict[str, int]) -> None:
        if len(self._finished) >= _MAX_KEPT:
            spool.drop("builds are behind")
        elif (file := spool.finish(decoders)) is not None:
            self._finished[spool.segment] = file

    def _close_built(self) -> dict[SegmentId, IO[bytes]]:
        for segment in list(self._finished):
            if (self._root / segment.manifest_path).exists():
                self._finished.pop(segment).close()
        return dict(self._finished)
