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

from booktape.runtime.units import format_size
from booktape_storage.errors import BooktapeError, UsageError

MAX_MESSAGE = 32_000_000
"""Bytes. Decoding a message can take many times its size in memory."""
_LONGEST_PROBLEM = 300
_REPORT_EVERY = 1 << 20
_OTHER_COMPRESSIONS = {b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zX": "xz", b"BZh": "bzip2", b"PK\x03\x04": "zip"}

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
        if len(problem) > _LONGEST_PROBLEM:  # It quotes a value, which can be of any size.
            problem = f"{problem[: _LONGEST_PROBLEM // 2]}…{problem[-_LONGEST_PROBLEM // 2 :]}"
        super().__init__(f"{path}, line {number}: {problem}")


class OversizedMessage(BooktapeError):
    """Unlike a broken line it cannot be skipped, because it could not be kept."""

    def __init__(self, file: "ImportFile", number: int, what: str = "the line is") -> None:
        super().__init__(
            f"{file.path}, line {number}: {what} over the limit of {format_size(file.max_message)} for one "
            "message, so nothing was imported. If the file is sound, raise --max-message."
        )


@dataclass
class ImportFile:
    path: Path
    on_read: Callable[[int], object] = lambda count: None
    """Told of each further stretch of the file's own bytes."""
    on_skip: Callable[[BrokenLine], object] = lambda problem: None
    max_message: int = MAX_MESSAGE

    def quietly(self) -> "ImportFile":
        """For a look ahead, which is neither progress nor worth a second warning."""
        return ImportFile(self.path, max_message=self.max_message)

    def lines(self) -> Iterator[tuple[int, bytes]]:
        """Numbered lines."""
        number = reported = unreported = 0
        with self._open() as (raw, content):
            try:
                while line := content.readline(self.max_message + 1):
                    number += 1
                    if len(line) > self.max_message:
                        raise OversizedMessage(self, number)
                    yield number, line
                    if (unreported := unreported + len(line)) > _REPORT_EVERY:
                        self.on_read(raw.tell() - reported)
                        reported, unreported = raw.tell(), 0
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise BrokenLine(
                    self.path, number + 1, f"the gzip data is cut off or damaged ({error})"
                ) from None
            self.on_read(raw.tell() - reported)

    def fingerprint(self, on_read: Callable[[int], object]) -> str:
        """The same for a file whether it is gzipped or not, and whatever its line endings.

        It stops at an oversized line, of which a small gzip file can hold minutes' worth.
        """
        digest, number, length, reported = hashlib.sha256(), 1, 0, 0
        with self._open() as (raw, content):
            try:
                while chunk := content.read1(1 << 20):
                    digest.update(chunk.replace(b"\r", b""))
                    if b"\n" in chunk and not chunk.isspace():
                        number, length = number + chunk.count(b"\n"), len(chunk) - chunk.rindex(b"\n") - 1
                    elif (length := length + len(chunk)) > self.max_message:
                        raise OversizedMessage(self, number, "the line, or the blank space from there on, is")
                    on_read(raw.tell() - reported)
                    reported = raw.tell()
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
            for magic, name in _OTHER_COMPRESSIONS.items():
                if raw.peek(len(magic)).startswith(magic):
                    raise UsageError(f"{self.path} is packed with {name}. Unpack it, or use gzip.")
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
