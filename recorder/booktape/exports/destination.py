"""Where an export goes. It is written aside, and takes its name only once it is whole."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from booktape_book.markets import encode_symbol, split_market
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.files import durable
from booktape_storage.files.layout import BACKFILL, FORMAT_FILE, JOURNAL, MANIFESTS, local_path
from booktape_storage.schemas import SCHEMAS

_FILE_SUFFIXES = (
    *(".npz", ".npy", ".csv", ".tsv", ".txt", ".parquet", ".pq", ".arrow", ".feather", ".xlsx"),
    *(".jsonl", ".ndjson", ".json", ".gz", ".zst", ".zip"),
)
"""A new path that ends like this is meant as a file, even if the format cannot be that file."""
_TEXT_SUFFIXES = (".csv", ".jsonl", ".ndjson")
_LONGEST_STEM = 180


class Destination:
    """One file, or a folder, which may exist and hold other things, or standard output."""

    def __init__(self, out: str, suffixes: Sequence[str], suffix: str | None, overwrite: bool) -> None:
        """`suffixes` are those that the format's files can have, the usual one first."""
        if "://" in out or not out:
            raise UsageError(f"Cannot export to {out!r}. Give --out a local file or folder, or - for stdout.")
        self.path, self.is_stdout = local_path(out), out == "-"
        self._overwrite = overwrite
        self._claimed: list[Path] = []
        self.scratch = Path()
        """For pieces. It is absolute, and is there only while `staging`."""
        if self.is_stdout:
            self.is_file, self.suffix = True, _suffix_on_stdout(suffixes, suffix)
            return
        _refuse_inside_data(self.path)
        name, choices = self.path.name.lower(), " or ".join(suffixes)
        self.is_file = name.endswith(_FILE_SUFFIXES) and not (out.endswith(os.sep) or self.path.is_dir())
        if self.is_file and not name.endswith(tuple(suffixes)):
            fix = f"end it in {choices}, or name a folder" if suffixes else "it is a folder"
            raise UsageError(f"This format cannot be written as {self.path.name}: {fix}.")
        if not self.is_file and self.path.exists() and not self.path.is_dir():
            fix = f"a file that ends in {choices}, or a folder" if suffixes else "a folder"
            raise UsageError(f"{self.path} exists, and is not a folder. Name {fix}.")
        if suffix is not None and (self.is_file or f".{suffix.lstrip('.')}" not in suffixes):
            raise UsageError(f"--suffix is for the files in a folder, and here may be {choices}.")
        wanted = name if self.is_file else f".{(suffix or '').lstrip('.')}"
        self.suffix = next(filter(wanted.endswith, suffixes), suffixes[0] if suffixes else "")

    @property
    def is_text(self) -> bool:
        return self.suffix in _TEXT_SUFFIXES

    @contextmanager
    def staging(self) -> Iterator[None]:
        """What was claimed is moved in if the block ends well. Nothing else is left behind.

        What is for standard output stays staged, so open it before the block ends.
        """
        nearest = next(folder for folder in (self.path, *self.path.absolute().parents) if folder.is_dir())
        if self.is_stdout:
            nearest = Path(tempfile.gettempdir())
        try:
            self.scratch = Path(tempfile.mkdtemp(prefix=".booktape-export-", dir=nearest.resolve()))
        except OSError as error:
            fix = "Set TMPDIR to" if self.is_stdout else "Give --out"
            raise BooktapeError(
                f"Cannot write in {nearest}: {error.strerror}. {fix} a place that you can write to."
            ) from None
        try:
            yield
            if not self.is_stdout:
                self._publish()
        finally:
            shutil.rmtree(self.scratch, ignore_errors=True)

    def claim_file(self, stem: str) -> Path:
        """The final path of a file: the one that the user named, or else this one in the folder."""
        if self.is_stdout and self._claimed:
            raise UsageError(
                "That makes several files, and stdout takes one. Name one market, or give --out a folder."
            )
        if self.is_file and self._claimed:
            raise UsageError(f"These markets do not go into one file like {self.path}. Give --out a folder.")
        return self.claim(self.path if self.is_file else self.path / f"{stem}{self.suffix}")

    def claim(self, final: Path) -> Path:
        """Refuse now, before the work is done, to overwrite a file or folder."""
        if os.path.lexists(final) and not (self._overwrite or self.is_stdout):
            raise UsageError(f"{final} exists. Give --out another path, or pass --overwrite to replace it.")
        if blocked := [folder for folder in final.parents if folder.exists() and not folder.is_dir()]:
            raise UsageError(f"Cannot write {final}, because {blocked[0]} is not a folder.")
        self._claimed.append(final)
        return final

    def staged(self, final: Path) -> Path:
        """Where to write what is to have this path."""
        path = self.scratch / "out" / final.relative_to(self.path)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def _publish(self) -> None:
        whole = self.staged(self.path)
        for path in whole.rglob("*") if whole.is_dir() else ():
            durable.sync_path(path)
        if not os.path.lexists(self.path):
            durable.move_in(whole, self.path)
            return
        if not self._overwrite and (appeared := list(filter(os.path.lexists, self._claimed))):
            raise BooktapeError(f"{appeared[0]} appeared during the export, so nothing was written.")
        for number, final in enumerate(self._claimed):
            staged = self.staged(final)
            if final.is_dir() and staged.is_file():
                raise BooktapeError(f"{final} is a folder, and --overwrite does not replace one with a file.")
            if final.is_dir():
                final.rename(self.scratch / f"replaced-{number}")
            if staged.exists():
                durable.move_in(staged, final)


def _suffix_on_stdout(suffixes: Sequence[str], given: str | None) -> str:
    if not suffixes:
        raise UsageError(
            "This format is a folder of several files, and stdout takes one. Give --out a folder."
        )
    if given is None:
        return next((suffix for suffix in suffixes if suffix in _TEXT_SUFFIXES), suffixes[0])
    if (suffix := f".{given.lstrip('.')}") not in suffixes:
        raise UsageError(f"--suffix here may be {' or '.join(suffixes)}.")
    return suffix


def _refuse_inside_data(path: Path) -> None:
    """Whoever globs a table's folder would take the export for recorded rows."""
    whole = path.resolve()
    for folder in (whole, *whole.parents):
        if folder.name in (*SCHEMAS, BACKFILL, JOURNAL, MANIFESTS) and (folder.parent / FORMAT_FILE).exists():
            raise UsageError(f"{folder} is only for recorded data. Give --out a place outside it.")


def file_stem(market: str) -> str:
    """A name of its own for each market, short enough for any file system."""
    venue, symbol = split_market(market)
    return shortened(f"{venue}_{encode_symbol(symbol)}", _LONGEST_STEM)


def shortened(name: str, length: int) -> str:
    """At most `length` ASCII characters, and still distinct from other names."""
    if len(name) <= length and name.isascii():
        return name
    start = name.encode("ascii", "ignore").decode()[: length - 17]
    return f"{start}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"
