"""Remembers which of a market's `quality` files can revoke trust, so that a reader need not open the rest.

The index is only a cache. A day's entry counts while the day's folder has the inode and change time that it
had when it was read, and the kernel changes that time whenever a file is added, replaced or removed. So no
writer has to know of the index, and a day that has changed is read in full.
"""

import gzip
import os
import tempfile
import zlib
from collections.abc import Container, Iterator
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import TypeAlias

import msgspec

from booktape_book.channels import BOOK_CHANNELS
from booktape_book.events import Reason
from booktape_storage.errors import BooktapeError
from booktape_storage.files import durable
from booktape_storage.files.layout import INDEX, market_folder
from booktape_storage.files.roots import Root
from booktape_storage.reading.file_ranges import FileRange
from booktape_storage.reading.store import Store, files_in
from booktape_storage.reading.table_files import TableFile

BOOK_MAY_SURVIVE = {
    Reason.CONTINUES,
    Reason.NO_SNAPSHOT,
    Reason.HALTED,
    Reason.CRASH,
    Reason.JOURNAL_DAMAGE,
    Reason.RECORDER_OVERFLOW,
}
"""After these the recorder may go on with the same book, so later evidence can revoke the time before."""

WORTH_INDEXING = 32
"""Fewer files than this take a reader under 10 ms."""

_FolderVersion: TypeAlias = tuple[int, int]
"""Inode and change time."""


class _IndexedDay(msgspec.Struct, frozen=True):
    folder: _FolderVersion
    files: list[str]
    """The names of those that end or revoke the book."""


def index_path(market: str) -> str:
    # Other rules for choosing the files need another name.
    return f"{market_folder(INDEX, market)}/trust-1.json.gz"


class TrustIndex:
    """One market's, in one root. It is empty if it is absent or damaged, and on S3."""

    def __init__(self, root: Root, market: str) -> None:
        self._root, self._market = root, market
        self._folder = root.full_path(market_folder("quality", market))
        self._path = Path(root.full_path(index_path(market)))
        self._days = {} if root.is_remote else _load(self._path)

    def names(self, date: str) -> list[str] | None:
        """The day's files that end or revoke the book. None if the index cannot tell."""
        if self._root.is_remote:
            return None
        try:
            version = self._version(date)
        except OSError as error:
            return [] if isinstance(error, FileNotFoundError) else None
        day = self._days.get(date)
        return day.files if day is not None and day.folder == version else None

    def update(self, today: str) -> int:
        """Add the days before `today` that are new or have changed. Returns how many."""
        dates = [date for date in self._dates() if date < today]
        stale = [date for date in dates if self.names(date) is None]
        if sum(len(os.listdir(f"{self._folder}/date={date}")) for date in stale) < WORTH_INDEXING:  # noqa: PTH208
            return 0
        now, added = _file_system_time(self._root), {}
        for date in stale:
            # Times are coarse: a folder that changed in this very tick could change again unnoticed.
            if (version := self._version(date))[1] < now:
                added[date] = _IndexedDay(version, self._read(date))
        if added:
            self._days = {date: self._days[date] for date in dates if date in self._days} | added
            durable.write_file(self._path, gzip.compress(msgspec.json.encode(self._days), mtime=0))
        return len(added)

    def omits_a_file(self, date: str, suspect: Container[str]) -> bool:
        """Whether the entry of the day counts, and is wrong. `suspect` files are left out."""
        if (names := self.names(date)) is None:
            return False
        files = (file for file in self._files(date) if file.name not in names and file.path not in suspect)
        return any(map(_ends_or_revokes, files)) and self.names(date) is not None

    def _dates(self) -> list[str]:
        return sorted(self._root.partitions(market_folder("quality", self._market), "date"))

    def _version(self, date: str) -> _FolderVersion:
        status = os.stat(f"{self._folder}/date={date}")  # noqa: PTH116 (a Path takes three times as long)
        return status.st_ino, status.st_ctime_ns

    def _files(self, date: str) -> list[TableFile]:
        return files_in(self._root, "quality", self._market, date)

    def _read(self, date: str) -> list[str]:
        return [file.name for file in self._files(date) if _ends_or_revokes(file)]


def ending_file_ranges(store: Store, market: str, start: int) -> Iterator[FileRange]:
    """In order, the `quality` that reaches past `start` and may end or revoke the book."""
    indexes = {root: TrustIndex(root, market) for root in store.roots}
    for date in store.dates("quality", market, start):
        known = {root: index.names(date) for root, index in indexes.items()}
        # Each root by itself, since sorting out a day that several hold means opening all its files.
        unknown = (root for root, names in known.items() if names is None)
        unindexed = chain(
            store.unbuilt_files("quality", market, date),
            (file for root in unknown for file in files_in(root, "quality", market, date)),
        )
        if not any(known.values()) and not any(map(_ends_something, unindexed)):
            continue
        for file_range in store.file_ranges("quality", market, date):
            file = file_range.file
            names = known[file.root] if file.is_built else None
            # Without names, the file may have reached this root since we looked.
            if file_range.end > start and (file.name in names if names else _ends_something(file)):
                yield file_range


def _ends_something(file: TableFile) -> bool:
    return not (_only_continues(file) if file.is_built else file.holds_only("end_reason", Reason.CONTINUES))


@lru_cache(maxsize=65_536)
def _only_continues(file: TableFile) -> bool:
    return file.holds_only("end_reason", Reason.CONTINUES)


def _ends_or_revokes(file: TableFile) -> bool:
    try:
        if file.holds_only("end_reason", Reason.CONTINUES):
            return False
        # Without numpy, which a recorder's build worker does not load.
        return any(
            channel in BOOK_CHANNELS and (reason not in BOOK_MAY_SURVIVE or revoked_from.is_valid)
            for rows in (group.read(["channel", "end_reason", "revoked_from"]) for group in file.groups())
            for channel, reason, revoked_from in zip(
                rows["channel"].to_pylist(), rows["end_reason"].to_pylist(), rows["revoked_from"], strict=True
            )
        )
    except BooktapeError:
        return True  # So that a reader opens it, and says what is wrong.


def _load(path: Path) -> dict[str, _IndexedDay]:
    try:
        return msgspec.json.decode(gzip.decompress(path.read_bytes()), type=dict[str, _IndexedDay])
    except (OSError, EOFError, zlib.error, msgspec.DecodeError):
        return {}


def _file_system_time(root: Root) -> int:
    """The root folder's change time after a change.

    Where a new file leaves its folder's time alone, this is older than every day, so none is indexed.
    """
    with tempfile.NamedTemporaryFile(prefix=".", dir=root.base):
        return Path(root.base).stat().st_ctime_ns
