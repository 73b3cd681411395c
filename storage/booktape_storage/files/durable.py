"""File operations that hold across a power cut. Every write to a data folder goes through here."""

import errno
import os
from contextlib import suppress
from pathlib import Path

_ATTEMPTS = 10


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


def write_file(final: Path, data: bytes) -> None:
    make_folders(final.parent)
    staged = final.with_name(f".{final.name}.{os.getpid()}")
    staged.write_bytes(data)
    move_in(staged, final)
