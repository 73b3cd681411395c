"""Hashes of rows, whatever file holds them. They reveal accidents, and are no defence against forgery."""

from collections.abc import Iterable
from dataclasses import dataclass
from hashlib import blake2b
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

Hashes: TypeAlias = npt.NDArray[np.uint64]

_WORD = 1 << 64
_ODD = 0x9E3779B97F4A7C15


def mix(hashes: Hashes, words: Hashes) -> Hashes:
    mixed: Hashes = (hashes + words + np.uint64(_ODD)) * np.uint64(0xD6E8FEB86659FD93)
    mixed ^= mixed >> np.uint64(32)
    mixed *= np.uint64(0xD6E8FEB86659FD93)
    return mixed ^ (mixed >> np.uint64(32))


def hash_rows(rows: pa.Table, columns: Iterable[str]) -> Hashes:
    hashes: Hashes = np.zeros(len(rows), np.uint64)
    for name in columns if len(rows) else ():
        column = rows[name].combine_chunks()
        present = column.is_valid().to_numpy(zero_copy_only=False).astype(np.uint64)
        for words in _words(column):
            hashes = mix(hashes + present, words * present)
    return hashes


def _words(column: pa.Array) -> list[Hashes]:
    """Each value as 64-bit words, which are arbitrary for a null."""
    if pa.types.is_string(column.type):
        coded = column.fill_null("").cast(pa.binary()).dictionary_encode()
        digests = b"".join(blake2b(text, digest_size=8).digest() for text in coded.dictionary.to_pylist())
        return [np.frombuffer(digests, np.uint64)[coded.indices.to_numpy()]]
    if pa.types.is_boolean(column.type):
        column = pc.cast(column, pa.int64())
    width = column.type.bit_width // 64
    words = np.frombuffer(column.buffers()[1], np.uint64, len(column) * width, column.offset * width * 8)
    return list(words.reshape(-1, width).T)


@dataclass(frozen=True)
class Fingerprint:
    """Of rows in order. Adding those of two runs of rows gives that of the one after the other."""

    rows: int = 0
    value: int = 0

    @staticmethod
    def of(rows: pa.Table) -> "Fingerprint":
        weights = np.cumprod(np.full(len(rows), _ODD, np.uint64))
        return Fingerprint(len(rows), int((hash_rows(rows, rows.column_names) * weights).sum()))

    def __add__(self, later: "Fingerprint") -> "Fingerprint":
        value = self.value + pow(_ODD, self.rows, _WORD) * later.value
        return Fingerprint(self.rows + later.rows, value % _WORD)
