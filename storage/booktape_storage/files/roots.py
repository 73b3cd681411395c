"""A root is a data folder or an `s3://bucket/prefix`, behind one small interface."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

from pyarrow.fs import FileInfo, FileSelector, FileSystem, LocalFileSystem

from booktape_book.markets import decode_symbol
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.files.layout import FORMAT_FILE, check_format_file, local_path, with_origin
from booktape_storage.files.s3 import advice, bucket_file_system
from booktape_storage.schemas import SCHEMAS

Location: TypeAlias = str | os.PathLike[str]

_S3 = "s3://"
_looks_like_url = re.compile(r".*://|\s*(s3:|s3//|[a-z][a-z0-9]+:/)", re.IGNORECASE).match


class Root:
    """Paths given to it are relative, with forward slashes. Making one touches nothing."""

    def __init__(self, location: Location) -> None:
        if not isinstance(location, str | os.PathLike) or not os.fspath(location).strip():
            raise UsageError(f"{location!r} is not a data folder. Give a path or s3://bucket/prefix.")
        self.location = os.fspath(location)
        self.is_remote = self.location.startswith(_S3)
        if self.is_remote:
            self.base = self.location.removeprefix(_S3).strip("/")
            if not self.base:
                raise UsageError(
                    f"{with_origin(location)} names no bucket. Write it like s3://bucket/prefix."
                )
            if {"", ".", ".."} & set(self.base.split("/")):
                raise UsageError(
                    f"{with_origin(location)} has `//`, `.` or `..` in its path. "
                    "Write it like s3://bucket/prefix."
                )
        elif _looks_like_url(self.location):
            raise UsageError(f"Cannot use {with_origin(location)}. Give a folder or s3://bucket/prefix.")
        else:
            self.base = str(local_path(self.location).resolve())

    @cached_property
    def fs(self) -> FileSystem:
        return bucket_file_system(self.base.partition("/")[0]) if self.is_remote else LocalFileSystem()

    def __reduce__(self) -> tuple[type["Root"], tuple[str]]:
        # Another process uses its own credentials, and may have another working directory.
        return Root, (self.location if self.is_remote else self.base,)

    def __str__(self) -> str:
        return self.location

    def full_path(self, path: str) -> str:
        """The path as `fs` wants it."""
        return f"{self.base}/{path}".rstrip("/")

    def describe(self, path: str) -> str:
        """The path as the user would write it."""
        return f"{self.location.rstrip('/')}/{path}"

    def entries(self, folder: str, recursive: bool = False) -> list[FileInfo]:
        """What a folder holds, in no order, without names that start with a dot. Empty if it is absent."""
        selector = FileSelector(self.full_path(folder), allow_not_found=True, recursive=recursive)
        with self._explaining_failure():
            found = self.fs.get_file_info(selector)
        return [entry for entry in found if not entry.base_name.startswith(".")]

    def names(self, folder: str) -> list[str]:
        """Those of `entries`. In a local folder it is far quicker, as it looks at no file."""
        if self.is_remote:
            return [entry.base_name for entry in self.entries(folder)]
        with self._explaining_failure():
            try:
                names = os.listdir(self.full_path(folder))  # noqa: PTH208
            except (FileNotFoundError, NotADirectoryError):
                return []
        return [name for name in names if not name.startswith(".")]

    def partitions(self, folder: str, key: str) -> list[str]:
        """The values of a folder's `key=value` subfolders."""
        parts = (name.partition("=") for name in self.names(folder))
        return [value for name, _, value in parts if name == key]

    def markets(self, folder: str) -> list[str]:
        """Those that have a `venue=.../symbol=...` folder in this one."""
        return [
            f"{venue}:{decode_symbol(symbol)}"
            for venue in self.partitions(folder, "venue")
            for symbol in self.partitions(f"{folder}/venue={venue}", "symbol")
        ]

    def read_bytes(self, path: str) -> bytes | None:
        """None if there is no such file."""
        with self._explaining_failure():
            try:
                with self.fs.open_input_file(self.full_path(path)) as file:
                    content: bytes = file.read()
            except (FileNotFoundError, NotADirectoryError):
                return None
        return content

    def require_data(self) -> None:
        """Refuse what is no data folder, or one of a newer format. A copy of some tables alone will do."""
        if (marker := self.read_bytes(FORMAT_FILE)) is not None:
            check_format_file(marker, self.describe(FORMAT_FILE))
            return
        is_folder = self.is_remote or Path(self.base).is_dir()
        if not is_folder or not any(entry.base_name in SCHEMAS for entry in self.entries("")):
            raise UsageError(
                f"There is no booktape data in {with_origin(self.location)}. "
                "Name the folder that was recorded or imported into, or make one with `booktape demo`."
            )

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            hint = f" {advice(error)}" if self.is_remote else ""
            raise BooktapeError(
                f"Cannot read {with_origin(self.location)}: {str(error).rstrip('.')}.{hint}"
            ) from error
