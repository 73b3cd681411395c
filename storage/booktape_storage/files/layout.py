"""Where things are in a data folder, and what they are called."""

import os
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path

import orjson

from booktape_book.markets import encode_symbol, split_market
from booktape_book.times import SECOND, date_of, format_stamp, parse_stamp
from booktape_storage.errors import BooktapeError, UsageError
from booktape_storage.files import durable

FORMAT_VERSION = 1
FORMAT_FILE = "booktape.json"
DATA_VARIABLE = "BOOKTAPE_DATA"
DEFAULT_SEGMENT = 900 * SECOND
JOURNAL, MANIFESTS, STAGING, INDEX = "journal", "manifests", ".staging", ".index"
BACKFILL = "backfill"
"""The folder, and the `source` of rows that came by REST."""
SOCKET_FILE, STATUS_FILE, RUNNING_LOCK_FILE = ".socket", ".status.json", ".status.lock"
"""In a recorder's folder of the journal."""

_STAMP_GLOB = "########T######.#########Z".replace("#", "[0-9]")


def market_folder(table: str, market: str) -> str:
    venue, symbol = split_market(market)
    return f"{table}/venue={venue}/symbol={encode_symbol(symbol)}"


@dataclass(frozen=True, order=True)
class SegmentId:
    start: int
    recorder: str

    @property
    def name(self) -> str:
        return f"{format_stamp(self.start)}-{self.recorder}"

    @property
    def journal_path(self) -> str:
        return f"{JOURNAL}/{self.recorder}/{format_stamp(self.start)}.journal"

    @property
    def manifest_path(self) -> str:
        return f"{MANIFESTS}/date={date_of(self.start)}/{self.name}.json"

    def table_path(self, table: str, market: str) -> str:
        return f"{market_folder(table, market)}/date={date_of(self.start)}/{self.name}.parquet"


def list_segments(root: Path) -> list[SegmentId]:
    """Every journal segment, oldest first. Names that start with a dot are unfinished."""
    paths = (root / JOURNAL).glob(f"[!.]*/{_STAMP_GLOB}.journal")
    return sorted(SegmentId(parse_stamp(path.name), path.parent.name) for path in paths)


def latest_segments(root: Path, recorder: str, count: int) -> list[SegmentId]:
    """Oldest first. Quick even in a folder that holds years of them."""
    names = sorted(os.listdir(root / JOURNAL / recorder), reverse=True)  # noqa: PTH208
    latest = islice((name for name in names if fnmatchcase(name, f"{_STAMP_GLOB}.journal")), count)
    return sorted(SegmentId(parse_stamp(name), recorder) for name in latest)


def require_known_format(version: object, where: object, latest: int = FORMAT_VERSION) -> None:
    if not isinstance(version, int) or version > latest:
        raise BooktapeError(
            f"{where} has data format {version}, and this booktape reads up to {latest}. "
            "Upgrade booktape to use it."
        )


def check_format_file(content: bytes, where: object) -> None:
    try:
        version = orjson.loads(content)["format"]
    except (ValueError, LookupError, TypeError):
        raise BooktapeError(f'{where} is damaged. It should read {{"format": {FORMAT_VERSION}}}.') from None
    require_known_format(version, where)


def prepare_root(root: Path) -> None:
    """Create a data folder, or make sure that we may write to the one that is there."""
    marker = root / FORMAT_FILE
    try:
        if marker.exists():
            check_format_file(marker.read_bytes(), marker)
        else:
            durable.write_file(marker, orjson.dumps({"format": FORMAT_VERSION}) + b"\n")
    except OSError as error:
        raise BooktapeError(
            f"Cannot use {with_origin(root)} as the data folder: {error.strerror}. "
            "Name a writable folder with --data, or in Python with data=."
        ) from error


def unbuilt_segments(root: Path) -> list[SegmentId]:
    """Those without a manifest, including any that a recorder is still writing."""
    return [segment for segment in list_segments(root) if not (root / segment.manifest_path).exists()]


FORMAT_KEY = "booktape.format"


def local_path(typed: str | os.PathLike[str]) -> Path:
    """With `~` expanded."""
    text = os.fspath(typed)
    if "\0" in text:
        raise UsageError("A path cannot hold a NUL character. Type it again.")
    try:
        return Path(text).expanduser()
    except RuntimeError:
        origin = f" in {DATA_VARIABLE}" if is_from_variable(text) else ""
        raise UsageError(
            f"{Path(text).parts[0]!r}{origin} names no user's home folder. "
            "Write ~/ for your own, or the full path."
        ) from None


def default_data() -> str:
    """The data folder where none is named. It may be an s3:// prefix, which only readers can use."""
    return _data_variable() or "data"


def default_root() -> Path:
    """As a path, unchecked, since something else may yet override it. Check the winner by `require_local`."""
    return Path(os.path.expanduser(default_data()))  # noqa: PTH111


def require_local(root: Path) -> Path:
    """Refuse `default_root()` if the variable names no local folder."""
    if is_from_variable(root):
        if "://" in (typed := default_data()):
            raise UsageError(
                f"{DATA_VARIABLE} is {typed}, but this needs a local folder. "
                "Name one with --data, or in Python with data=."
            )
        local_path(typed)
    return root


def is_from_variable(location: str | os.PathLike[str]) -> bool:
    if not _data_variable() or "\0" in os.fspath(location):
        return False
    return os.path.realpath(os.path.expanduser(location)) == os.path.realpath(default_root())  # noqa: PTH111


def with_origin(location: str | os.PathLike[str]) -> str:
    """A data folder for a message, whose reader may have forgotten the variable."""
    return os.fspath(location) + (f" (from {DATA_VARIABLE})" if is_from_variable(location) else "")


def _data_variable() -> str | None:
    value = os.environ.get(DATA_VARIABLE, "")
    return value if value.strip() else None
