"""Finds a data folder's recorders, and talks to those that are running."""

import os
import socket
import weakref
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias

import msgspec

from booktape.segments.sharing import (
    LENGTH,
    VERSION,
    Answer,
    Packet,
    Question,
    encode_message,
    socket_address,
)
from booktape_storage.files.layout import JOURNAL, RUNNING_LOCK_FILE, SOCKET_FILE, latest_segments
from booktape_storage.files.locks import is_locked
from booktape_storage.files.roots import Root
from booktape_storage.reading.store import Store

LiveRow: TypeAlias = tuple[str, str, int, Any]
"""Table, market, `ts_recv` and values, as `Packet` describes them."""

ANSWER_TIMEOUT = 5.0
_MOST_SPOOLS = 16
_READ_BYTES = 256 << 10
_decode_packet = msgspec.msgpack.Decoder(Packet[LiveRow]).decode


class RecorderFolder(NamedTuple):
    root: Root
    name: str

    @property
    def path(self) -> Path:
        return Path(self.root.base, JOURNAL, self.name)


def recorder_folders(store: Store) -> list[RecorderFolder]:
    """Those in which a recorder has run. An import's has neither of these files, nor has an archive's."""
    roots = {root.base: root for root in store.roots if not root.is_remote}.values()
    folders = (RecorderFolder(root, name) for root in roots for name in _journal_names(root))
    return [
        folder
        for folder in folders
        if any(os.access(folder.path / name, os.F_OK) for name in (SOCKET_FILE, RUNNING_LOCK_FILE))
    ]


def _journal_names(root: Root) -> list[str]:
    # A user may be allowed the tables, but not the journal.
    return sorted(root.names(JOURNAL)) if os.access(root.full_path(JOURNAL), os.R_OK) else []


class FolderState:
    """It changes when the folder's recorder starts, writes to the journal, or dies."""

    def __init__(self, folder: RecorderFolder) -> None:
        self._versions = {folder.path: _version(folder.path)}
        self._held: list[Path] = []
        with suppress(OSError):
            root = Path(folder.root.base)
            journals = [root / segment.journal_path for segment in latest_segments(root, folder.name, 1)]
            self._versions |= {journal: _version(journal) for journal in journals}
            self._held = list(filter(is_locked, journals))

    def has_changed(self) -> bool:
        is_written = any(_version(path) != version for path, version in self._versions.items())
        return is_written or not all(map(is_locked, self._held))


def _version(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_mtime_ns, status.st_size
    return None


class Descriptor:
    """A spool that a recorder has handed over. It is closed when nothing refers to it any more."""

    def __init__(self, number: int) -> None:
        self._number = number
        os.set_inheritable(number, False)
        weakref.finalize(self, os.close, number)

    def fileno(self) -> int:
        return self._number


class RecorderConnection:
    """Making one raises OSError unless a recorder answers, and TimeoutError if it hangs."""

    def __init__(self, folder: RecorderFolder, question: Question) -> None:
        self.folder, self._socket, self._unread = folder, socket.socket(socket.AF_UNIX), bytearray()
        self.is_open = True
        try:
            self._socket.settimeout(ANSWER_TIMEOUT)
            with socket_address(folder.path) as address:
                self._socket.connect(address)
            self._socket.sendall(encode_message(question))
            _, numbers, _, _ = socket.recv_fds(self._socket, 1, _MOST_SPOOLS)
            self.spools = list(map(Descriptor, numbers))
            while (message := self._next_message()) is None:
                if not self._take(self._socket.recv(_READ_BYTES)):
                    raise ConnectionResetError("the recorder hung up")
            self.answer = msgspec.msgpack.decode(message, type=Answer)
            if len(self.spools) != len(self.answer.spooled):
                raise OSError("too many files are open")
            self.until = self.answer.until
            """A subscription's packets have had the rows of all that was stamped before this time."""
            self._socket.setblocking(False)
        except BaseException:
            self._socket.close()
            raise

    @classmethod
    def ask(cls, folder: RecorderFolder, market: str | None) -> Self:
        (connection := cls(folder, Question(VERSION, market))).close()
        return connection

    @classmethod
    def subscribe(cls, folder: RecorderFolder, patterns: Sequence[str], tables: Sequence[str]) -> Self:
        return cls(folder, Question(VERSION, None, list(patterns), list(tables)))

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    @property
    def unread_bytes(self) -> int:
        return len(self._unread)

    def receive(self) -> None:
        """Take what has arrived, without waiting."""
        try:
            self.is_open = self._take(self._socket.recv(_READ_BYTES))
        except BlockingIOError:
            pass
        except ConnectionError:
            self.is_open = False

    def packets(self) -> Iterator[Packet[LiveRow]]:
        """Those that have been received whole."""
        while (message := self._next_message()) is not None:
            yield _decode_packet(message)

    def _take(self, data: bytes) -> bool:
        self._unread += data
        return bool(data)

    def _next_message(self) -> bytearray | None:
        unread = self._unread
        if len(unread) < LENGTH.size or len(unread) < (end := LENGTH.size + LENGTH.unpack_from(unread)[0]):
            return None
        message = unread[LENGTH.size : end]
        del unread[:end]
        return message
