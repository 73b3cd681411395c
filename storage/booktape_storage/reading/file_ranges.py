"""Decides which file supplies each part of a market's day, so that each row is read once."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import groupby

import pyarrow as pa

from booktape_book.ranges import TimeRange
from booktape_book.times import DAY, format_time, parse_stamp
from booktape_storage.errors import BooktapeError
from booktape_storage.reading.arrays import rows_between
from booktape_storage.reading.table_files import RowGroup, TableFile

_STAMP_LENGTH = len("20240808T000000.000000000Z")


class FileRange(TimeRange, frozen=True):
    """The time for which a file supplies the rows."""

    file: TableFile

    def groups(self) -> list[RowGroup]:
        return [group for group in self.file.groups() if group.last >= self.start and group.first < self.end]

    def read(self, columns: Sequence[str] | None = None) -> pa.Table:
        """All its rows at once. It must have a row group."""
        return pa.concat_tables(rows_between(g.read(columns), self.start, self.end) for g in self.groups())


def assign_ranges(files: Sequence[TableFile]) -> list[FileRange]:
    """`files` are one table's for one market and date, in the order of their roots."""
    if len({(file.root, _writer(file)) for file in files}) == 1:
        return _by_name(sorted(files, key=lambda file: file.path))
    return _by_content(files)


def assign_ranges_by_writer(files: Sequence[TableFile]) -> list[FileRange]:
    """For the messages of no market, which several recorders write at once. These ranges can overlap."""
    by_writer = groupby(sorted(files, key=_writer), _writer)
    return sorted(
        (s for _, own in by_writer for s in assign_ranges(list(own))), key=lambda file_range: file_range.start
    )


def _writer(file: TableFile) -> str:
    return file.name[_STAMP_LENGTH:]


def _by_name(files: Sequence[TableFile]) -> list[FileRange]:
    """One writer's files follow one another, so none needs opening."""
    starts = [parse_stamp(file.name) for file in files]
    ends = [*starts[1:], starts[0] - starts[0] % DAY + DAY]
    return list(map(FileRange, starts, ends, files))


def _by_content(files: Sequence[TableFile]) -> list[FileRange]:
    """The longest files go first: those are the archive's, which no prune will delete under us."""
    whole = [
        FileRange(groups[0].first, groups[-1].last + 1, file) for file in files if (groups := file.groups())
    ]
    file_ranges: list[FileRange] = []
    compared: set[TableFile] = set()
    for new in sorted(whole, key=lambda file_range: -file_range.length):
        low = bisect_left(file_ranges, new.start + 1, key=lambda file_range: file_range.end)
        high = bisect_left(file_ranges, new.end, key=lambda file_range: file_range.start)
        kept: list[FileRange] = []
        holding: list[FileRange] = []
        for old in file_ranges[low:high]:
            if _holds_rows_of(old, new, compared):
                holding.append(old)
            else:
                kept += old.subtract([new])
        file_ranges[low:high] = sorted(
            kept + holding + new.subtract(holding), key=lambda file_range: file_range.start
        )
    return file_ranges


def _holds_rows_of(old: FileRange, new: FileRange, compared: set[TableFile]) -> bool:
    """False if `new` fills a hole, as a later import into an archived day does."""
    ours, theirs = old.clip(new), new.clip(old)
    if not ours.groups():
        return False
    # Two hosts can go by one name. Their `quality` tells them apart, and one look at each file will do.
    is_proven = old.file in compared or old.file.table != "quality"
    if is_proven and len({name for group in ours.groups() + theirs.groups() for name in group.sources}) == 1:
        return True
    columns = None if old.file.table == "quality" else ["ts_recv", "source"]
    if not len(held := ours.read(columns)):
        return False
    if theirs.groups() and len(offered := theirs.read(columns)) and held != offered:
        raise BooktapeError(
            f"{old.file} and {new.file} are different recordings of the time from "
            f"{format_time(ours.start)}. Read one of them, or combine them with `booktape merge`."
        )
    compared.add(old.file)
    return True
