"""Options of the commands that read recorded data."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import click

from booktape.runtime.startup import load_arrow_without_pandas

if TYPE_CHECKING:
    from booktape_storage.reading.store import Store

F = TypeVar("F", bound=Callable[..., Any])

data = click.option(
    "--data",
    "roots",
    multiple=True,
    default=["data"],
    metavar="DIR",
    help="A data folder or s3://bucket/prefix. Repeat it to read several as one.  [default: data]",
)
"""Gives `roots`, for `open_store`."""


def time_range(command: F) -> F:
    """Gives `start` and `end` as typed, for `booktape.tape.time_input.parse_range`."""
    start = click.option("--start", metavar="TIME", help="ISO 8601, in UTC unless it has a zone. Included.")
    end = click.option("--end", metavar="TIME", help="Not included.")
    return start(end(command))


def open_store(roots: Sequence[str]) -> "Store":
    """Call it before importing anything that uses Arrow."""
    load_arrow_without_pandas()

    from booktape_storage.reading.store import Store

    return Store(roots)
