"""Tasks leave their pieces compressed in the scratch folder, and one process joins them into a file."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from gzip import GzipFile
from io import BufferedIOBase
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from booktape.exports.job import ExportPiece
from booktape.runtime.progress import progress

DEFLATE_LEVEL = 3
"""Joining runs on one core, and the usual level takes three times as long."""
_CHUNK = 1 << 20


class SpooledPiece(NamedTuple):
    path: Path
    rows: int


def spool(piece: ExportPiece, chunks: Iterable[tuple[Any, int]]) -> SpooledPiece:
    """Each chunk is a buffer and the number of rows in it."""
    path, rows = piece.new_path(), 0
    with pa.output_stream(path, compression="zstd") as sink:
        for data, count in chunks:
            sink.write(data)
            rows += count
    return SpooledPiece(path, rows)


def opened(pieces: Sequence[SpooledPiece]) -> Iterator[pa.NativeFile]:
    """Each piece that has rows. It is deleted once it has been read."""
    with progress("writing", count_rows(pieces)) as advance:
        for piece in pieces:
            if piece.rows:
                with pa.input_stream(piece.path, compression="zstd") as source:
                    yield source
            piece.path.unlink()
            advance(piece.rows)


def copy(pieces: Sequence[SpooledPiece], write: Callable[[bytes], object]) -> None:
    for source in opened(pieces):
        while data := source.read(_CHUNK):
            write(data)


def count_rows(pieces: Iterable[SpooledPiece]) -> int:
    return sum(piece.rows for piece in pieces)


@contextmanager
def text_file(path: Path, suffix: str) -> Iterator[BufferedIOBase]:
    """A gzip file is one member, because some readers stop after the first."""
    with path.open("wb") as file:
        if suffix.endswith(".gz"):
            with GzipFile("", "wb", DEFLATE_LEVEL, file, mtime=0) as compressed:
                yield compressed
        else:
            yield file
