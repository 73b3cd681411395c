"""Finds the files to import in folders and in zip and tar archives, which are never unpacked to disk."""

import hashlib
import re
import tarfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from zipfile import ZipFile

from booktape.captures.files import DAMAGE, ImportFile, Member
from booktape_storage.errors import BooktapeError, UsageError

_is_junk = re.compile(
    r"\..+|__MACOSX|Thumbs\.db|desktop\.ini|.*\.(CHECKSUM|md)|(README|LICEN[CS]E)(\.txt)?", re.IGNORECASE
).fullmatch
_MOST_NESTED = 3


def find_files(paths: Sequence[Path], data_folder: Path) -> Iterator[ImportFile]:
    for path in paths:
        found = list(_in_folder(path, data_folder)) if path.is_dir() else [path]
        if not found:
            raise UsageError(f"There are no files to import in {path}.")
        for each in found:
            if each.suffix != ".CHECKSUM" or len(paths) == 1:  # A shell's * names these too.
                _check_sum(each)
                yield from _unpacked(ImportFile(each))


def _in_folder(folder: Path, data_folder: Path) -> Iterator[Path]:
    if folder.resolve() == data_folder.resolve():
        return
    for path in sorted(folder.iterdir()):
        if _is_junk(path.name):
            continue
        if not path.is_dir():
            yield path
        elif not folder.resolve().is_relative_to(path.resolve()):  # A link back up would never end.
            yield from _in_folder(path, data_folder)


def _check_sum(path: Path) -> None:
    """Binance publishes a SHA-256 beside each download."""
    if (beside := path.with_name(f"{path.name}.CHECKSUM")).is_file():
        with ImportFile(path).open_packed() as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        if digest.encode() not in beside.read_bytes().lower():
            raise BooktapeError(
                f"{path} does not have the SHA-256 in {beside.name}, so nothing was imported. "
                "Download both again."
            )


def _unpacked(file: ImportFile) -> Iterator[ImportFile]:
    try:
        members = _members(file)
    except DAMAGE as error:
        raise BooktapeError(
            f"{file} is an archive that is cut off or damaged ({error}), so nothing was imported. "
            "Download it again."
        ) from None
    if members is None:
        yield file
        return
    if len(file.members) == _MOST_NESTED:
        raise UsageError(f"{file} is an archive inside {_MOST_NESTED} others. Unpack the outer ones.")
    if any(member.name == "xl/workbook.xml" for member in members):
        raise UsageError(f"{file} is an Excel workbook. Import the file that it was made from.")
    wanted = [m for m in members if not any(_is_junk(part) for part in m.name.split("/") if part != "..")]
    if not wanted:
        raise UsageError(f"There are no files to import in {file}.")
    for member in wanted:
        yield from _unpacked(replace(file, members=(*file.members, member)))


def _members(file: ImportFile) -> list[Member] | None:
    """None if it is no archive."""
    with file.open_packed() as packed:
        if packed.peek(4)[:4] in (b"PK\x03\x04", b"PK\x05\x06"):
            with ZipFile(packed) as zipped:
                return [Member(m.filename, m.file_size, m) for m in zipped.infolist() if not m.is_dir()]
        try:
            tar = tarfile.open(fileobj=packed)  # noqa: SIM115 (it only borrows `packed`)
        except DAMAGE:
            return None
        return [Member(m.name, m.size, m) for m in tar if m.isfile()]
