"""Joins a recorder's consecutive files into few. Their rows stay exactly as they are."""

import shutil
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from booktape_book.channels import BOOK
from booktape_book.markets import NO_SYMBOL, split_market
from booktape_book.times import MILLISECOND
from booktape_storage.archiving.job import CannotArchive
from booktape_storage.files import transfer
from booktape_storage.files.inventory import named_by
from booktape_storage.files.layout import JOURNAL
from booktape_storage.files.manifest import FileEntry, MadeBy, Manifest, sha256_of
from booktape_storage.files.roots import Root
from booktape_storage.journal.packing import is_intact
from booktape_storage.reading.book_columns import opens_whole
from booktape_storage.writing.parquet import write_table_file
from booktape_storage.writing.spool import ROW_GROUP_ROWS

FILE_BYTES = 256 << 20
_GROUP_BYTES = 32 << 20
_WORTH_REWRITING = 64 << 10
"""A lone file that is smaller gains next to nothing from the archive's compression."""

FileGroup = list[FileEntry]
"""Files that become one, which takes the path of the first."""


def group_files(parts: Mapping[str, Manifest]) -> list[FileGroup]:
    """A group ends wherever the market's recording broke off, since files may yet arrive for that time."""
    file_groups: list[FileGroup] = []
    current: dict[str, dict[str, FileGroup]] = defaultdict(dict)
    sizes: Counter[str] = Counter()
    closed_at: dict[str, int] = {}
    for path, manifest in parts.items():
        start, is_segment = named_by(path).start, manifest.kind in (MadeBy.BUILD, MadeBy.REBUILD)
        # A channel that is open when its segment ends gets a `quality` row just before the next one starts.
        went_on = {market for market, ts in closed_at.items() if start - ts < MILLISECOND}
        for market in list(current):
            if market not in went_on and not (went_on and split_market(market)[1] == NO_SYMBOL):
                del current[market]
        for entry in manifest.files:
            file_group = current[entry.market].get(entry.table) if is_segment else None
            if file_group is None or sizes[file_group[0].path] + entry.bytes > FILE_BYTES:
                file_group = current[entry.market][entry.table] = []
                file_groups.append(file_group)
            file_group.append(entry)
            sizes[file_group[0].path] += entry.bytes
        closed_at = {entry.market: entry.ts_max for entry in manifest.files if entry.table == "quality"}
    return file_groups


def compact(source: Root, file_groups: Sequence[FileGroup], destination: Root, job: str) -> list[FileEntry]:
    """Publish one file for each group."""
    written = []
    with transfer.scratch(destination, job) as folder:
        for file_group in file_groups:
            entry, staged = file_group[0], folder / "staged"
            if len(file_group) == 1 and entry.bytes < _WORTH_REWRITING:
                with intact(source, entry.path, entry.sha256) as file:
                    shutil.copyfile(file, staged)
            else:
                groups = regroup(entry.table, _row_groups(source, file_group))
                entry = write_table_file(
                    staged, entry.path, entry.table, entry.market, groups, for_archive=True
                )
            transfer.put_file(destination, entry.path, staged, entry.sha256)
            written.append(entry)
    return written


@contextmanager
def intact(root: Root, path: str, sha256: str) -> Iterator[Path]:
    with transfer.local_copy(root, path) as file:
        is_journal = path.startswith(f"{JOURNAL}/")
        if not file.exists() or not (is_intact(file, sha256) if is_journal else sha256_of(file) == sha256):
            raise CannotArchive(
                f"{root.describe(path)} is {'damaged' if file.exists() else 'missing'}. "
                "`booktape verify` says how to repair it."
            )
        yield file


def regroup(table: str, groups: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Join small row groups. In `book`, a new one starts only with a whole book."""
    held: list[pa.Table] = []
    count = size = 0
    for group in groups:
        is_full = count >= ROW_GROUP_ROWS // 2 or size >= _GROUP_BYTES
        if is_full and (table != BOOK.table or opens_whole(group)):
            yield pa.concat_tables(held)
            held, count, size = [], 0, 0
        held.append(group)
        count += len(group)
        size += group.nbytes
    if held:
        yield pa.concat_tables(held)


def _row_groups(source: Root, file_group: FileGroup) -> Iterator[pa.Table]:
    for entry in file_group:
        with intact(source, entry.path, entry.sha256) as path, pq.ParquetFile(path) as file:
            for index in range(file.num_row_groups):
                yield file.read_row_group(index, use_threads=False)
