"""File operations that hold across a power cut. Every write to a data folder goes through here."""

import errno
import os
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

_ATTEMPTS = 10
_THREADS = 16


def sync_path(path: Path) -> None:
    """Flush a file's content, or a folder's list of names."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folders(folder: Path) -> None:
    if not folder.is_dir():
        make_folders(folder.parent)
        try:
            folder.mkdir(exist_ok=True)
        except FileExistsError:
            raise NotADirectoryError(errno.ENOTDIR, f"{folder} is not a folder") from None
        try:
            sync_path(folder.parent)
        except OSError:
            # A retry would find it there, and take its name for durable.
            with suppress(OSError):
                folder.rmdir()
            raise


def write_at(descriptor: int, offset: int, data: bytes) -> None:
    """Write and flush. Repeating the call after an error is safe, since the offset is explicit."""
    view = memoryview(data)
    while view:
        written = os.pwrite(descriptor, view, offset)
        view, offset = view[written:], offset + written
    os.fsync(descriptor)


def move_in(staged: Path, final: Path) -> None:
    """Give a finished file or folder its final name: readers see all of it or none."""
    sync_path(staged)
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            make_folders(final.parent)
            staged.replace(final)
            break
        except FileNotFoundError:
            # A prune removes empty folders, even one that was made a moment ago.
            if not attempts_left:
                raise
    sync_path(final.parent)


def move_all_in(root: Path, moves: Sequence[tuple[Path, Path]]) -> None:
    """`move_in` for each staged file and its final name under `root`, in no certain order.

    Each step is done for all files before the next begins, so that the disk can join their flushes.
    """
    folders = {final.parent for _, final in moves}
    make_folders(root)
    _in_threads(sync_path, [staged for staged, _ in moves])
    _in_threads(_sync_unless_gone, _make_unflushed(root, folders))
    for staged, final in moves:
        try:
            staged.replace(final)
        except (FileNotFoundError, NotADirectoryError):
            move_in(staged, final)  # It makes the folder again, or says why it cannot.
    _in_threads(sync_path, folders)


def _make_unflushed(root: Path, folders: Collection[Path]) -> set[Path]:
    """Make the missing folders. Returns those to flush before a file goes into any of `folders`."""
    above: set[Path] = set()
    # An empty one may be left from a crash before its flush.
    for folder in filter(_holds_nothing, folders):
        with suppress(OSError):  # The move then fails, and deals with it.
            folder.mkdir(parents=True, exist_ok=True)
        while folder != root and (folder := folder.parent) not in above:
            above.add(folder)
    return above


def _holds_nothing(folder: Path) -> bool:
    with suppress(OSError), os.scandir(folder) as entries:
        return next(entries, None) is None
    return True


def _sync_unless_gone(folder: Path) -> None:
    with suppress(FileNotFoundError, NotADirectoryError):
        sync_path(folder)


def _in_threads(flush: Callable[[Path], None], paths: Collection[Path]) -> None:
    """A flush mostly waits. All have ended when this returns or raises."""

    def flush_share(first: int) -> None:
        for path in listed[first::_THREADS]:
            flush(path)

    listed = sorted(paths, key=str)
    if len(listed) < _THREADS:
        for path in listed:
            flush(path)
    else:
        with ThreadPoolExecutor(_THREADS, "flush") as threads:
            list(threads.map(flush_share, range(_THREADS)))


def write_file(final: Path, data: bytes) -> None:
    make_folders(final.parent)
    staged = final.with_name(f".{final.name}.{os.getpid()}")
    staged.write_bytes(data)
    move_in(staged, final)
