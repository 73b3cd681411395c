"""Tasks leave their pieces compressed in the scratch folder, and one process joins them into a file.

Rows become Parquet or CSV. In CSV, numbers keep every digit and have no exponent or trailing zeros.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from gzip import GzipFile
from io import BufferedIOBase
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from booktape.exports.job import ExportPiece
from booktape.runtime.escaping import FORMULA_SIGN, escape_formula
from booktape.runtime.progress import progress
from booktape_book.numbers import EXACT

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


PARQUET = ".parquet"
_BATCH_BYTES = 8 << 20
ROW_GROUP_BYTES = 32 << 20


def spool_rows(piece: ExportPiece, batches: Iterable[pa.RecordBatch], suffix: str) -> SpooledPiece:
    encode = pa.RecordBatch.serialize if suffix == PARQUET else _csv_lines
    return spool(piece, ((encode(batch), len(batch)) for batch in _gathered(batches, _BATCH_BYTES)))


def join_rows(path: Path, pieces: Sequence[SpooledPiece], schema: pa.Schema, suffix: str) -> None:
    if suffix != PARQUET:
        with text_file(path, suffix) as file:
            file.write(_csv_header(schema))
            copy(pieces, file.write)
        return
    messages = (message for source in opened(pieces) for message in pa.ipc.MessageReader.open_stream(source))
    batches = (pa.ipc.read_record_batch(message, schema) for message in messages)
    with pq.ParquetWriter(path, schema, compression="zstd", write_page_checksum=True) as writer:
        for batch in _gathered(batches, ROW_GROUP_BYTES):
            writer.write_batch(batch)


def csv_chunks(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[bytes]:
    """A whole CSV file, with its header."""
    yield _csv_header(schema)
    yield from (_csv_lines(batch).to_pybytes() for batch in _gathered(batches, _BATCH_BYTES))


def _csv_header(schema: pa.Schema) -> bytes:
    return ",".join(schema.names).encode() + b"\n"


def _gathered(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[pa.RecordBatch]:
    held: list[pa.RecordBatch] = []
    total = 0
    for batch in filter(len, batches):
        held.append(batch)
        total += batch.nbytes
        # A batch of a few rows costs more for its columns than for its values.
        if total >= size or len(held) * batch.num_columns * 1024 >= size:
            whole, held, total = pa.concat_batches(held), [], 0
            yield whole
    if held:
        yield pa.concat_batches(held)


def _csv_lines(batch: pa.RecordBatch) -> pa.Buffer:
    """Arrow's own writer quotes every text or none, and writes small decimals with an exponent."""
    *cells, last = (_texts(column).fill_null("") for column in batch.columns)
    lines = pc.binary_join_element_wise(*cells, pc.binary_join_element_wise(last, "\n", ""), ",")
    _, offsets, data = lines.buffers()
    return data[: int(np.frombuffer(offsets, np.int32)[len(lines)])]


def _texts(column: pa.Array) -> pa.Array:
    coded = column.dictionary_encode()
    values = coded.dictionary
    if pa.types.is_timestamp(values.type):
        texts = pc.utf8_replace_slice(values.view(pa.timestamp("ns")).cast(pa.string()), 10, 11, "T")
        texts = pc.binary_join_element_wise(texts, "Z", "")
    elif pa.types.is_decimal(values.type):
        texts = _plain(values.cast(pa.string()))
    elif pa.types.is_string(values.type):
        values = _without_formulas(values)
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(values, '"', '""'), '"', "")
        texts = pc.if_else(pc.match_substring_regex(values, '[",\r\n]'), quoted, values)
    else:
        texts = values.cast(pa.string())
    return texts.take(coded.indices)


def _without_formulas(texts: pa.Array) -> pa.Array:
    # Python sees only the few that may need it. Many trade ids have a hyphen inside.
    suspect = pc.match_substring_regex(texts, rf"(^|[^0-9A-Za-z]){FORMULA_SIGN}")
    escaped = [escape_formula(text) for text in texts.filter(suspect).to_pylist()]
    return pc.replace_with_mask(texts, suspect, pa.array(escaped, pa.string()))


def _plain(numbers: pa.Array) -> pa.Array:
    """Each has a decimal point or an exponent."""
    has_exponent = pc.match_substring(numbers, "E")
    spelled = [f"{Decimal(text).normalize(EXACT):f}" for text in numbers.filter(has_exponent).to_pylist()]
    trimmed = pc.ascii_rtrim(pc.ascii_rtrim(numbers, "0"), ".")
    return pc.replace_with_mask(trimmed, has_exponent, pa.array(spelled, pa.string()))
