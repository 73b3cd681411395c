"""What a root holds: table files, journal segments and manifests. Paths are relative to it."""

import re
from collections.abc import Iterable

import msgspec

from booktape_book.times import parse_stamp
from booktape_storage.errors import BooktapeError
from booktape_storage.files.layout import JOURNAL, MANIFESTS, SegmentId
from booktape_storage.files.manifest import Manifest, UploadPlan, decode_manifest
from booktape_storage.files.roots import Root
from booktape_storage.schemas import SCHEMAS

PLAN = ".plan"
"""The suffix of an archive's note on what it has begun to upload."""

_STAMP = r"\d{8}T\d{6}\.\d{9}Z"
_is_stamped = re.compile(_STAMP).match
_is_segment = re.compile(rf"{JOURNAL}/[^./][^/]*/{_STAMP}\.journal").fullmatch
_table_file = re.compile(rf"\w+/venue=[^/]+/symbol=[^/]+/date=([\d-]+)/{_STAMP}-[^/]+\.parquet").fullmatch


def table_files(root: Root) -> dict[str, int]:
    """The size of everything in the tables' folders, whether it belongs there or not."""
    return sizes(root, SCHEMAS)


def date_of_file(path: str) -> str | None:
    """None if it is not named like a table's file."""
    match = _table_file(path)
    return match[1] if match else None


def journal_segments(root: Root) -> dict[SegmentId, int]:
    """Each one's size, oldest first."""
    found = sizes(root, [JOURNAL])
    segments = ((segment_of(path), size) for path, size in found.items() if _is_segment(path))
    return dict(sorted(segments, key=lambda each: (each[0].start, each[0].recorder)))


def segment_of(journal_path: str) -> SegmentId:
    *_, recorder, name = journal_path.split("/")
    return SegmentId(parse_stamp(name), recorder)


def named_by(path: str) -> SegmentId:
    """The start and source in the name of a table's file, a manifest or a plan."""
    return SegmentId(parse_stamp(path.rpartition("/")[2]), recorder_of(path))


def recorder_of(path: str) -> str:
    """The source in such a name."""
    return path.rpartition("/")[2].rpartition(".")[0].partition("Z-")[2].partition("~")[0]


def manifest_dates(root: Root) -> list[str]:
    return sorted(root.partitions(MANIFESTS, "date"))


def manifest_paths(root: Root, date: str, suffix: str = ".json") -> list[str]:
    folder = f"{MANIFESTS}/date={date}"
    names = root.names(folder)
    return sorted(f"{folder}/{name}" for name in names if _is_stamped(name) and name.endswith(suffix))


def all_manifest_paths(root: Root) -> list[str]:
    return [path for date in manifest_dates(root) for path in manifest_paths(root, date)]


def load_manifest(root: Root, path: str) -> Manifest:
    if (content := root.read_bytes(path)) is None:
        raise BooktapeError(f"{root.describe(path)} was deleted while it was being read. Try again.")
    return decode_manifest(content, root.describe(path))


def load_manifests(root: Root, date: str) -> dict[str, Manifest]:
    """By path, oldest first."""
    return {path: load_manifest(root, path) for path in manifest_paths(root, date)}


def load_plans(root: Root, date: str) -> dict[str, UploadPlan]:
    """By path. One that is damaged, or has just been deleted, is empty."""
    plans = {}
    for path in manifest_paths(root, date, PLAN):
        try:
            plans[path] = msgspec.json.decode(root.read_bytes(path) or b"", type=UploadPlan)
        except (msgspec.DecodeError, UnicodeDecodeError):
            plans[path] = UploadPlan([], [])
    return plans


def address(root: Root) -> str:
    """The same wherever a command is run from."""
    return f"s3://{root.base}" if root.is_remote else root.base


def sizes(root: Root, folders: Iterable[str]) -> dict[str, int]:
    entries = (entry for folder in folders for entry in root.entries(folder, recursive=True))
    return {entry.path[len(root.base) + 1 :]: entry.size for entry in entries if entry.is_file}
