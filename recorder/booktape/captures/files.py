"""Reads the lines of import files, gzipped, plain or in an archive, and says where one is broken."""

import codecs
import gzip
import hashlib
import io
import lzma
import tarfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias
from zipfile import BadZipFile, ZipFile, ZipInfo

from booktape.runtime.units import format_size
from booktape_storage.errors import BooktapeError, UsageError

MAX_MESSAGE = 32_000_000
"""Bytes. Decoding a message can take many times its size in memory."""
_LONGEST_PROBLEM = 300
_REPORT_EVERY = 1 << 20
DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, BadZipFile, tarfile.TarError, lzma.LZMAError)
"""What unpacking raises."""
_UNPACK = "Unpack it, or use gzip."
_AS_TEXT = "booktape imports only text. Import the file that it was made from."
_NOT_TEXT = {
    b"\x28\xb5\x2f\xfd": f"packed with zstd. {_UNPACK}",
    b"\xfd7zX": f"packed with xz. {_UNPACK}",
    b"BZh": f"packed with bzip2. {_UNPACK}",
    b"\x04\x22\x4d\x18": f"packed with lz4. {_UNPACK}",
    b"7z\xbc\xaf": f"packed with 7-Zip. {_UNPACK}",
    b"Rar!": f"packed with RAR. {_UNPACK}",
    b"PAR1": "a Parquet file, and booktape imports only text. If it has the columns of a Tardis CSV file, "
    "write it as CSV. If booktape wrote it, read its folder with --data, or use `booktape merge`.",
    b"ARROW1": f"an Arrow file, and {_AS_TEXT}",
    b"\x93NUMPY": f"a NumPy array, and {_AS_TEXT}",
    b"SQLite format": f"an SQLite database, and {_AS_TEXT}",
}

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
    def __init__(self, file: "ImportFile", number: int, problem: str) -> None:
        if len(problem) > _LONGEST_PROBLEM:  # It quotes a value, which can be of any size.
            problem = f"{problem[: _LONGEST_PROBLEM // 2]}…{problem[-_LONGEST_PROBLEM // 2 :]}"
        super().__init__(f"{file}, line {number}: {problem}")

    def with_nothing_else(self) -> BooktapeError:
        """Skipping broken lines must not make a file of another kind pass for an empty one."""
        return BooktapeError(f"{self}. No other line has a record either, so nothing was imported.")


class OversizedMessage(BooktapeError):
    """Unlike a broken line it cannot be skipped, because it could not be kept."""

    def __init__(self, file: "ImportFile", number: int, what: str = "the line is") -> None:
        super().__init__(
            f"{file}, line {number}: {what} over the limit of {format_size(file.max_message)} for one "
            "message, so nothing was imported. If the file is sound, raise --max-message."
        )


class Member(NamedTuple):
    """A file in an archive."""

    name: str
    size: int
    place: ZipInfo | tarfile.TarInfo


@dataclass
class ImportFile:
    path: Path
    members: tuple[Member, ...] = ()
    """If `path` is an archive, the way to the file in it."""
    max_message: int = MAX_MESSAGE
    on_read: Callable[[int], object] = lambda count: None
    """Told of each further stretch of the file's own bytes."""
    on_skip: Callable[[BrokenLine], object] = lambda problem: None
    on_note: Callable[[str], object] = lambda note: None

    def __str__(self) -> str:
        return str(self.path.joinpath(*(member.name.lstrip("/") for member in self.members)))

    @property
    def name(self) -> str:
        return Path(str(self)).name

    @property
    def size(self) -> int:
        return self.members[-1].size if self.members else self.path.stat().st_size

    def quietly(self) -> "ImportFile":
        """For a look ahead, which is neither progress nor worth a second warning."""
        return ImportFile(self.path, self.members, self.max_message)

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
            except DAMAGE as error:
                raise self._damaged(number + 1, error) from None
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
            except DAMAGE:
                pass  # `lines` reports it, with the line number.
        return digest.hexdigest()

    @contextmanager
    def open_packed(self) -> Iterator["io.BufferedReader[Any]"]:
        """The file's own bytes."""
        if self.path.exists() and not self.path.is_file():
            raise UsageError(
                f"{self.path} is a pipe or a device, and an import reads its files twice. "
                "Name the file itself, gzipped or not, or save the stream to one."
            )
        with ExitStack() as stack:
            try:
                raw: Any = stack.enter_context(self.path.open("rb"))
                for _, _, place in self.members:
                    if isinstance(place, ZipInfo):
                        raw = stack.enter_context(ZipFile(raw)).open(place)
                    else:
                        raw = stack.enter_context(tarfile.open(fileobj=raw)).extractfile(place)
                    raw = stack.enter_context(io.BufferedReader(raw, 1 << 16))
            except OSError as error:
                raise UsageError(f"Cannot read {self}: {error.strerror}.") from None
            except RuntimeError:  # What zipfile raises for both.
                raise UsageError(f"{self} has a password or an unusual compression. Unpack it.") from None
            yield raw

    def _damaged(self, number: int, error: Exception) -> BrokenLine:
        return BrokenLine(self, number, f"the compressed data is cut off or damaged ({error})")

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], "io.BufferedReader[Any]"]]:
        with self.open_packed() as raw:
            try:
                is_gzip = raw.peek(2)[:2] == b"\x1f\x8b"
                content = io.BufferedReader(gzip.GzipFile(fileobj=raw), 1 << 16) if is_gzip else raw
                start = content.peek(16)[:16]
            except DAMAGE as error:
                raise self._damaged(1, error) from None
            for magic, what in _NOT_TEXT.items():
                if start.startswith(magic):
                    raise UsageError(f"{self} is {what}")
            if start.startswith(codecs.BOM_UTF8):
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
