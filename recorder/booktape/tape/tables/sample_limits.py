"""A slip in an interval, a depth or a time can ask for more snapshots or bars than anyone could use."""

import os
import resource
from contextlib import suppress
from pathlib import Path

from booktape.runtime.units import format_size
from booktape_storage.errors import UsageError

MAX_VALUES = 20_000_000_000
"""Rows times columns, in the export of one market. A year every 100 ms at depth 10 is less."""
LEVELS_AT_ONCE = 200_000
"""In one batch of snapshots."""
_VALUE_BYTES = 16
_ARRAY_BYTES = 500
"""What Arrow spends on each column of each batch, which outweighs the values of very deep snapshots."""
_COLUMN_BYTES = 4_000
"""What an export needs for each column, however few the rows."""
_CHUNK_BYTES = 1_000
"""What a Parquet writer holds until its end, for each column of each row group."""


def require_room_for_table(rows: int, columns: int, depth: int = 1, floats: bool = False) -> None:
    size = _values_size(rows, columns, floats) + rows * depth // LEVELS_AT_ONCE * columns * _ARRAY_BYTES
    _require_memory(rows, columns, size, "write them to a file with `booktape export`")


def require_room_for_export(rows: int, columns: int, floats: bool, row_group_bytes: int | None) -> None:
    """A CSV file has no row groups."""
    if rows * columns > MAX_VALUES:
        raise UsageError(
            f"That makes {rows:,} rows of {columns:,} columns, and the limit is {MAX_VALUES:,} values. "
            "Take a longer interval, a shorter range or fewer levels, or pass --no-limit."
        )
    row_groups = _values_size(rows, columns, floats) // row_group_bytes if row_group_bytes else 0
    size = columns * (_COLUMN_BYTES + row_groups * _CHUNK_BYTES)
    _require_memory(rows, columns, size, "use --format tardis for whole books, or pass --no-limit")


def _values_size(rows: int, columns: int, floats: bool) -> int:
    return rows * columns * (_VALUE_BYTES // 2 if floats else _VALUE_BYTES)


def _require_memory(rows: int, columns: int, size: int, way_beyond: str) -> None:
    if size > (memory := process_memory()):
        raise UsageError(
            f"That makes {rows:,} rows of {columns:,} columns, and takes {format_size(size)}, which is more "
            f"than the {format_size(memory)} of memory that this process can have. Take a longer interval, "
            f"a shorter range or fewer levels, or {way_beyond}."
        )


def process_memory() -> int:
    """The machine's, or less under ulimit or in a container."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    with suppress(OSError, ValueError):  # Without a limit it is absent, or holds "max".
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)
