"""Decides which file supplies each stretch of a market's day, so that each row is read once."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import groupby

import pyarrow as pa
from msgspec import Struct

from booktape_book.times import DAY, format_time, parse_stamp
from booktape_storage.errors import BooktapeError
from booktape_storage.reading.table_files import RowGroup, TableFile, rows_between

_STAMP_LENGTH = len("20240808T000000.000000000Z")


class Share(Struct, frozen=True):
    """The file supplies the rows from `start` up to `end`."""

    file: TableFile
    start: int
    end: int

    def groups(self) -> list[RowGroup]:
        return [group for group in self.file.groups() if group.last >= self.start and group.first < self.end]

    def read(self, columns: Sequence[str] | None = None) -> pa.Table:
        """All its rows at once. It must have a row group."""
        return pa.concat_tables(rows_between(g.read(columns), self.start, self.end) for g in self.groups())


def share_out(files: Sequence[TableFile]) -> list[Share]:
    """`files` are one table's for one market and date, in the order of their roots."""
    if len({(file.root, _writer(file)) for file in files}) == 1:
        return _by_name(sorted(files, key=lambda file: file.path))
    return _by_content(files)


def share_out_by_writer(files: Sequence[TableFile]) -> list[Share]:
    """For the messages of no market, which several recorders write at once. These shares can overlap."""
    by_writer = groupby(sorted(files, key=_writer), _writer)
    return sorted((s for _, own in by_writer for s in share_out(list(own))), key=lambda share: share.start)


def _writer(file: TableFile) -> str:
    return file.name[_STAMP_LENGTH:]


def _by_name(files: Sequence[TableFile]) -> list[Share]:
    """One writer's files follow one another, so none needs opening."""
    starts = [parse_stamp(file.name) for file in files]
    ends = [*starts[1:], starts[0] - starts[0] % DAY + DAY]
    return list(map(Share, files, starts, ends))


def _by_content(files: Sequence[TableFile]) -> list[Share]:
    """The longest files go first: those are the archive's, which no prune will delete under us."""
    whole = [Share(file, groups[0].first, groups[-1].last + 1) for file in files if (groups := file.groups())]
    shares: list[Share] = []
    compared: set[TableFile] = set()
    for new in sorted(whole, key=lambda share: share.start - share.end):
        low = bisect_left(shares, new.start + 1, key=lambda share: share.end)
        high = bisect_left(shares, new.end, key=lambda share: share.start)
        kept, added = [], [new]
        for old in shares[low:high]:
            if _holds_rows_of(old, new, compared):
                kept.append(old)
                added = [rest for share in added for rest in _without(share, old)]
            else:
                kept += _without(old, new)
        shares[low:high] = sorted(kept + added, key=lambda share: share.start)
    return shares


def _without(share: Share, other: Share) -> list[Share]:
    parts = (share.start, min(share.end, other.start)), (max(share.start, other.end), share.end)
    return [Share(share.file, start, end) for start, end in parts if start < end]


def _holds_rows_of(old: Share, new: Share, compared: set[TableFile]) -> bool:
    """False if `new` fills a hole, as a later import into an archived day does."""
    start, end = max(old.start, new.start), min(old.end, new.end)
    ours, theirs = (Share(share.file, start, end) for share in (old, new))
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
            f"{old.file} and {new.file} are different recordings of the time from {format_time(start)}. "
            "Read one of them, or combine them with `booktape merge`."
        )
    compared.add(old.file)
    return True
