"""A slip in an interval, a depth or a time can ask for more snapshots or bars than anyone could use."""

import os
import resource
from contextlib import suppress
from pathlib import Path

from booktape.runtime.units import format_size
from booktape_storage.errors import UsageError

MAX_VALUES = 1_000_000_000
"""Rows times columns, of one market. That is some minutes' work."""
LEVELS_AT_ONCE = 200_000
"""In one batch of snapshots."""
_VALUE_BYTES = 16
_ARRAY_BYTES = 500
"""What Arrow spends on each column of each batch, which outweighs the values of very deep snapshots."""


def require_few_values(rows: int, columns: int, way_beyond: str) -> None:
    if rows * columns > MAX_VALUES:
        raise UsageError(
            f"That makes {rows:,} rows of {columns:,} columns, and the limit is {MAX_VALUES:,} values. "
            f"Take a longer interval, a shorter range or fewer levels, or {way_beyond}."
        )


def require_room(rows: int, columns: int, depth: int = 1, floats: bool = False) -> None:
    """For a table that is held in memory."""
    require_few_values(rows, columns, "write them to a file with `booktape export --no-limit`")
    batches = rows * depth // LEVELS_AT_ONCE
    size = columns * (rows * (_VALUE_BYTES // 2 if floats else _VALUE_BYTES) + batches * _ARRAY_BYTES)
    if size > (memory := process_memory()):
        raise UsageError(
            f"That makes {rows:,} rows, {format_size(size)}, which is more than the {format_size(memory)} of "
            "memory that this process can have. Take a longer interval, a shorter range or fewer levels, "
            "or write them to a file with `booktape export`."
        )


def process_memory() -> int:
    """The machine's, or less under ulimit or in a container."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    with suppress(OSError, ValueError):  # Without a limit it is absent, or holds "max".
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)
