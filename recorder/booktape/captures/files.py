"""Reads the lines of import files, gzipped or plain, and says where one is broken."""

import codecs
import gzip
import hashlib
import io
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

from booktape_storage.errors import BooktapeError, UsageError

MAX_LINE_BYTES = 256 << 20

Entry: TypeAlias = tuple[int, str, str, str]
"""Receive time, journal kind, origin and data."""


class LineParser(ABC):
    """One file format."""

    @abstractmethod
    def parse(self, line: bytes) -> Iterable[Entry]:
        """Raises ValueError, saying what is wrong with the line."""

    def abandon_message(self) -> None:  # noqa: B027 (only for formats whose messages span lines)
        """The broken line may have been part of the message in hand, which must not pass for whole."""

    def finish(self) -> Iterable[Entry]:
        """What is still held back at the end of the file."""
        return ()


class BrokenLine(BooktapeError):
    def __init__(self, path: Path, number: int, problem: str) -> None:
        super().__init__(f"{path}, line {number}: {problem}")


@dataclass
class ImportFile:
    path: Path
    on_read: Callable[[int], object] = lambda count: None
    """Told of each further stretch of the file's own bytes."""
    on_skip: Callable[[BrokenLine], object] = lambda problem: None

    def lines(self) -> Iterator[tuple[int, bytes]]:
        """Numbered lines, without the blank ones."""
        number = reported = 0
        with self._open() as (raw, content):
            try:
                while line := content.readline(MAX_LINE_BYTES):
                    number += 1
                    if len(line) == MAX_LINE_BYTES:
                        raise BrokenLine(self.path, number, f"it is longer than {MAX_LINE_BYTES >> 20} MB")
                    if not line.isspace():
                        yield number, line
                    if not number % 4096:
                        self.on_read(raw.tell() - reported)
                        reported = raw.tell()
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise BrokenLine(
                    self.path, number + 1, f"the gzip data is cut off or damaged ({error})"
                ) from None
            self.on_read(raw.tell() - reported)

    def fingerprint(self) -> str:
        """The same for a file whether it is gzipped or not, and whatever its line endings."""
        digest = hashlib.sha256()
        with self._open() as (_, content):
            try:
                while chunk := content.read1(1 << 20):
                    digest.update(chunk.replace(b"\r", b""))
            except (EOFError, zlib.error, gzip.BadGzipFile):
                pass  # `lines` reports it, with the line number.
        return digest.hexdigest()

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], "io.BufferedReader[Any]"]]:
        if self.path.exists() and not self.path.is_file():
            raise UsageError(
                f"{self.path} is a pipe or a device, and an import reads its files twice. "
                "Name the file itself, gzipped or not, or save the stream to one."
            )
        try:
            raw = self.path.open("rb")
        except OSError as error:
            raise UsageError(f"Cannot read {self.path}: {error.strerror}.") from None
        with raw:
            content: io.BufferedReader[Any] = (
                io.BufferedReader(gzip.GzipFile(fileobj=raw), 1 << 16)
                if raw.peek(2)[:2] == b"\x1f\x8b"
                else raw
            )
            try:
                start = content.peek(3)[:3]
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise BrokenLine(self.path, 1, f"the gzip data is cut off or damaged ({error})") from None
            if start == codecs.BOM_UTF8:
                content.read(3)
            elif start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):  # What PowerShell's > writes.
                content = io.BufferedReader(_Recoded(codecs.getreader("utf-16")(content, "replace")))
            yield raw, content


class _Recoded(io.RawIOBase):
    """A text stream as UTF-8 bytes."""

    def __init__(self, text: codecs.StreamReader) -> None:
        self._text = text

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        count = len(buffer) // 4
        data = self._text.read(count, count).encode()
        buffer[: len(data)] = data
        return len(data)
