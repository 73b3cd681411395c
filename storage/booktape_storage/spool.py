"""Parks record batches on disk, so that a build's memory and open files do not grow with its markets."""

import os
import tempfile
from pathlib import Path
from typing import IO, TypeAlias

import pyarrow as pa

MAX_BYTES_IN_MEMORY = 96 << 20

Ticket: TypeAlias = "pa.RecordBatch | tuple[int, int]"


class Spool:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._in_memory = 0
        self._file: IO[bytes] | None = None

    def put(self, batch: pa.RecordBatch) -> Ticket:
        if self._in_memory < MAX_BYTES_IN_MEMORY:
            self._in_memory += batch.get_total_buffer_size()
            return batch
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115 (see close)
        sink = pa.BufferOutputStream()
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with pa.ipc.new_stream(sink, batch.schema, options=options) as stream:
            stream.write_batch(batch)
        return self._file.tell(), self._file.write(sink.getvalue())

    def get(self, ticket: Ticket) -> pa.RecordBatch:
        if not isinstance(ticket, tuple):
            return ticket
        assert self._file is not None
        self._file.flush()
        offset, length = ticket
        content = os.pread(self._file.fileno(), length, offset)
        return pa.ipc.open_stream(content, options=pa.ipc.IpcReadOptions(use_threads=False)).read_next_batch()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
