"""Parks chunks of rows on disk, so that a build's memory and open files do not grow with its data."""

import os
import tempfile
from pathlib import Path
from typing import IO, TypeAlias

import zstandard

MAX_BYTES_IN_MEMORY = 64 << 20

Ticket: TypeAlias = bytes | tuple[int, int]


class Spool:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._in_memory = 0
        self._file: IO[bytes] | None = None

    def put(self, chunk: bytes) -> Ticket:
        if self._in_memory < MAX_BYTES_IN_MEMORY:
            self._in_memory += len(chunk)
            return chunk
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115 (see close)
        return self._file.tell(), self._file.write(zstandard.compress(chunk, level=-1))

    def get(self, ticket: Ticket) -> bytes:
        if isinstance(ticket, bytes):
            return ticket
        assert self._file is not None
        self._file.flush()
        offset, length = ticket
        return zstandard.decompress(os.pread(self._file.fileno(), length, offset))

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
