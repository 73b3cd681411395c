"""Results on stdout: tables for people, JSON for programs."""

import sys
from collections import Counter
from collections.abc import Iterable, Sequence

import click
import orjson
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from booktape_storage.manifest import Manifest


def print_json(value: object) -> None:
    """Decimals become strings, so that no digit is lost."""
    click.echo(orjson.dumps(value, default=str, option=orjson.OPT_INDENT_2))


def make_table(headers: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None) -> Table:
    """A header that starts with ">" is aligned right. Cells are plain text unless given as `Text`."""
    table = Table(title=title and Text(title), title_justify="left", box=box.SIMPLE_HEAD, show_edge=False)
    for header in headers:
        table.add_column(
            header.removeprefix(">"), justify="right" if header[:1] == ">" else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(
            *(cell if isinstance(cell, Text) else Text("" if cell is None else str(cell)) for cell in row)
        )
    return table


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None) -> None:
    # In a pipe nothing is folded, so that grep finds whole values.
    Console(width=None if sys.stdout.isatty() else 1000).print(make_table(headers, rows, title))


def rows_written(manifests: Iterable[Manifest]) -> dict[str, dict[str, int]]:
    """Row counts by market and table."""
    counts: dict[str, Counter[str]] = {}
    for manifest in manifests:
        for entry in manifest.files:
            counts.setdefault(entry.market, Counter())[entry.table] += entry.rows
    return {market: dict(counts[market]) for market in sorted(counts)}


def print_rows_written(manifests: Iterable[Manifest]) -> None:
    counts = rows_written(manifests)
    tables = list(dict.fromkeys(table for row in counts.values() for table in row))
    rows = [[market, *(f"{row[t]:,}" if t in row else "" for t in tables)] for market, row in counts.items()]
    if rows:
        print_table(["rows written", *(f">{table}" for table in tables)], rows)
