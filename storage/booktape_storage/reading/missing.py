"""Tells a missing file from a quiet market. Only the manifests know which it is."""

from collections.abc import Iterator, Sequence
from itertools import groupby, zip_longest

from booktape_book.times import parse_stamp
from booktape_storage.errors import BooktapeError
from booktape_storage.files.layout import MANIFESTS, market_folder
from booktape_storage.files.manifest import FileEntry, decode_manifest
from booktape_storage.files.roots import Root
from booktape_storage.reading.store import Store
from booktape_storage.reading.table_files import REPAIR_HINT, TableFile


def require_files(store: Store, table: str, market: str, start: int, end: int) -> None:
    """Raise if a manifest lists a file of the range whose rows are in no root.

    A manifest is read only for a segment that has a `quality` file and none of this table.
    """
    for date in store.dates("quality", market, start, end):
        present = {file.name for file in store.files(table, market, date)}
        for root, files in groupby(store.files("quality", market, date), lambda file: file.root):
            lacking = set(_names_reaching(list(files), start, end)) - present
            for entry in _listed(root, date, lacking, market_folder(table, market)):
                is_wanted = entry.ts_min < end and entry.ts_max >= start
                if is_wanted and not any(store.groups(table, market, entry.ts_min, entry.ts_max + 1)):
                    raise BooktapeError(
                        f"{root.describe(entry.path)} is missing, with {entry.rows:,} row(s). "
                        f"If it was pruned, open the archive too. {REPAIR_HINT}"
                    )


def _names_reaching(files: Sequence[TableFile], start: int, end: int) -> Iterator[str]:
    for file, following in zip_longest(files, files[1:]):
        if parse_stamp(file.name) < end and (following is None or parse_stamp(following.name) > start):
            yield file.name


def _listed(root: Root, date: str, names: set[str], folder: str) -> Iterator[FileEntry]:
    """The files under `folder`, in the manifests that were written with the files of these names."""
    if not names:
        return
    day = f"{MANIFESTS}/date={date}"
    manifests = {entry.base_name for entry in root.entries(day) if entry.base_name.endswith(".json")}
    own = {name.removesuffix(".parquet") + ".json" for name in names}
    # An archive's files and a merge's are not named after their manifest.
    for name in sorted(own if own <= manifests else manifests):
        content = root.read_bytes(f"{day}/{name}") or b""
        if f'"{folder}/'.encode() in content:  # Far quicker than decoding one of many markets.
            files = decode_manifest(content, root.describe(f"{day}/{name}")).files
            yield from (entry for entry in files if entry.path.startswith(f"{folder}/"))
