"""Copies files to and from a root, be it a folder or S3. A file appears there whole or not at all."""

import hashlib
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import orjson
from pyarrow import fs

from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.files import durable
from booktape_storage.files.inventory import address
from booktape_storage.files.layout import (
    BACKFILL,
    FORMAT_FILE,
    FORMAT_VERSION,
    JOURNAL,
    MANIFESTS,
    STAGING,
    check_format_file,
)
from booktape_storage.files.roots import Root
from booktape_storage.schemas import SCHEMAS

_CHUNK = 8 << 20


def require_own_place(destination: Root, sources: Iterable[Root]) -> None:
    """Neither root may be where the other's readers glob, or where its writers clean up."""
    place = f"{address(destination).rstrip('/')}/"
    its_folders = tuple(f"{place}{name}/" for name in (*SCHEMAS, BACKFILL, JOURNAL, MANIFESTS, STAGING))
    for source in sources:
        origin = f"{address(source).rstrip('/')}/"
        if place.startswith(origin) or origin.startswith(its_folders):
            raise UsageError(
                f"{destination} overlaps {source}, and published files never change. "
                "Give the result a place of its own, outside what is read."
            )


def prepare(root: Root) -> None:
    """Make it a data folder, unless it is one."""
    if not root.is_remote and Path(root.base).is_file():
        raise UsageError(f"{root} is a file. Name a folder or s3://bucket/prefix.")
    if (marker := root.read_bytes(FORMAT_FILE)) is None:
        put_bytes(root, FORMAT_FILE, orjson.dumps({"format": FORMAT_VERSION}) + b"\n")
    else:
        check_format_file(marker, root.describe(FORMAT_FILE))


def sha256_at(root: Root, path: str) -> str | None:
    """None if there is no such file."""
    digest = hashlib.sha256()
    try:
        with _explaining("read", root, path), root.fs.open_input_stream(root.full_path(path)) as file:
            while chunk := file.read(_CHUNK):
                digest.update(chunk)
    except FileNotFoundError:
        return None
    return digest.hexdigest()


@contextmanager
def local_copy(root: Root, path: str) -> Iterator[Path]:
    """The file itself, or a download of the same name. It does not exist if the file does not."""
    if not root.is_remote:
        yield Path(root.full_path(path))
        return
    with tempfile.TemporaryDirectory(prefix="booktape-") as folder:
        copy = Path(folder) / Path(path).name
        with (
            suppress(FileNotFoundError),
            _explaining("read", root, path),
            root.fs.open_input_stream(root.full_path(path)) as source,
            copy.open("wb") as target,
        ):
            shutil.copyfileobj(source, target, _CHUNK)
        yield copy


@contextmanager
def scratch(root: Root, job: str) -> Iterator[Path]:
    """An empty folder from which `put_file` can take files. Two attempts at a task never share one."""
    parent = None if root.is_remote else Path(root.full_path(f"{STAGING}/{job}"))
    if parent is not None:
        parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="booktape-", dir=parent, ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def clear_scratch(root: Root, job: str) -> None:
    """Remove what killed attempts left."""
    if not root.is_remote:
        shutil.rmtree(root.full_path(f"{STAGING}/{job}"), ignore_errors=True)


def put_file(root: Root, path: str, staged: Path, sha256: str) -> None:
    """Publish `staged`, which is used up, and read it back. An equal file that is there stays untouched."""
    if sha256_at(root, path) != sha256:
        with _explaining("write", root, path):
            if root.is_remote:
                fs.copy_files(str(staged), root.full_path(path), fs.LocalFileSystem(), root.fs)
            else:
                durable.move_in(staged, Path(root.full_path(path)))
        if sha256_at(root, path) != sha256:
            delete(root, path)
            raise BooktapeError(
                f"{root.describe(path)} did not read back as it was written, and was removed."
            )
    staged.unlink(missing_ok=True)


def put_bytes(root: Root, path: str, content: bytes) -> None:
    with _explaining("write", root, path):
        if root.is_remote:
            with root.fs.open_output_stream(root.full_path(path)) as file:
                file.write(content)
        else:
            durable.write_file(Path(root.full_path(path)), content)


def delete(root: Root, path: str) -> None:
    """Also removes a `date=` folder that this leaves empty."""
    with suppress(FileNotFoundError), _explaining("delete", root, path):
        root.fs.delete_file(root.full_path(path))
    folder = Path(root.full_path(path)).parent
    if not root.is_remote and folder.name.startswith("date="):
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def _explaining(verb: str, root: Root, path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, FileNotFoundError) and verb != "write":
            raise
        raise BooktapeError(f"Cannot {verb} {root.describe(path)}: {str(error).rstrip('.')}.") from error
