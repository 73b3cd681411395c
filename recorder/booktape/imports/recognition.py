"""Tells the format of a file, or says what it is instead, and reads it line by line in that format."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Generic, TypeVar

from booktape.captures.files import BrokenLine, ImportFile
from booktape.captures.lines import other_venue
from booktape.imports.formats import FileFormat, FileStart, file_formats
from booktape.venues import NoDecoder, get_venue
from booktape.venues.kit import Venue
from booktape_storage.errors import BooktapeError

F = TypeVar("F", bound=FileFormat, covariant=True)

_FIRST_LINES = 5
_SEE_FORMATS = "docs/reference/imports.md lists the formats"
_NOT_READ = {
    rb"[^\r]*\r": "has lines that end with a bare carriage return. Save it with Unix or Windows line endings",
    rb'"?sep=."?$': "starts with Excel's `sep=` line. Delete that line",
    rb"timestamp,percentage,depth,notional": (
        "is Binance's bookDepth, which has totals within some percent of the price, and no levels. "
        "No book can be made of it, so leave it out"
    ),
    rb"(?i)<(!doctype|html|\?xml)": "is a web page, probably a server's error. Download the file again",
    rb"version https://git-lfs": "is a Git LFS pointer. Fetch the file itself with `git lfs pull`",
}


@dataclass(frozen=True)
class ImportOptions:
    venue: Venue
    symbol: str | None = None
    snapshot: str | None = None
    skip_broken: bool = False


@dataclass(frozen=True)
class RecognisedFile(Generic[F]):
    file: ImportFile
    format: Callable[[FileStart], F]
    start: FileStart
    skip_broken: bool

    def quietly(self) -> "RecognisedFile[F]":
        return replace(self, file=self.file.quietly())

    def parser(self) -> F:
        try:
            parser = self.format(self.start)
        except ValueError as error:
            raise BooktapeError(f"{self.file} cannot be read: {error}. Nothing was imported.") from None
        if (owners := parser.venues()) and self.start.venue.id not in owners:
            raise other_venue(str(self.file), self.start.venue, list(owners))
        return parser

    def skip(self, problem: BrokenLine) -> None:
        if not self.skip_broken:
            raise problem from None
        self.file.on_skip(problem)


def recognise(file: ImportFile, options: ImportOptions) -> RecognisedFile[FileFormat] | None:
    """None if the file is empty."""
    if not (lines := list(islice(_first_lines(file), _FIRST_LINES))):
        return None
    for pattern, what in _NOT_READ.items():
        if re.match(pattern, lines[0]):
            raise BooktapeError(f"{file} {what}. Nothing was imported.")
    name, venue = file.name.removesuffix(".gz"), options.venue
    start = FileStart(name, str(file), lines, venue, options.symbol, options.snapshot)
    found = next((candidate for candidate in file_formats() if candidate.recognises(start)), None)
    if found is None:
        raise BooktapeError(f"{file} {_describe(lines[0])}. Nothing was imported; {_SEE_FORMATS}.")
    if found.needs_decoder and isinstance(venue, NoDecoder):
        get_venue(venue.id)  # It says that the venue is unknown, and names those that are alike.
    if options.snapshot is not None and not found.takes_snapshot:
        raise BooktapeError(f"--snapshot is for a plain log of frames, and {file} is not one.")
    return RecognisedFile(file, found, start, options.skip_broken)


def _first_lines(file: ImportFile) -> Iterable[bytes]:
    has_any = False
    try:
        for _, line in file.quietly().lines():
            if not line.isspace():
                has_any = True
                yield line.strip()
    except BrokenLine as problem:
        if not has_any:
            raise BooktapeError(f"{problem}. Nothing was imported. Fetch the file again.") from None


def _describe(line: bytes) -> str:
    if b"\0" in line:
        return "is a binary file of a kind that booktape does not read"
    shown = repr(line[:200].decode(errors="replace"))
    if re.fullmatch(rb'[A-Za-z"][^,;\t]*([,;\t][^,;\t]*){2,}', line):
        return f"is a CSV file with a header that booktape does not know: {shown}"
    if re.fullmatch(rb"[^,;\t]*([,;\t][^,;\t]*){2,}", line):
        return (
            f"is a CSV file without a header, and starts {shown}. Such a file is known by its name, "
            "so give it the one that it was published under"
        )
    return f"is in no format that booktape knows. It starts {shown}"
