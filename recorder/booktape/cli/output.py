"""Results on stdout: tables for people, JSON for programs."""

import errno
import os
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import click
import orjson
from rich import box
from rich.console import Console, ConsoleOptions, RenderableType, RenderResult
from rich.padding import Padding
from rich.segment import Segment
from rich.table import Table
from rich.text import Span, Text

from booktape.runtime.escaping import printable, printable_json
from booktape_storage.files.manifest import Manifest

if TYPE_CHECKING:
    from booktape_storage.files.backfill import BatchManifest

_WIDEST = 10_000


def print_json(value: object, one_line: bool = False) -> None:
    """Decimals become strings, so that no digit is lost."""
    print_encoded_json(orjson.dumps(value, default=str, option=None if one_line else orjson.OPT_INDENT_2))


def print_encoded_json(encoded: bytes) -> None:
    click.echo(printable_json(encoded.decode()).encode())  # noqa: TID251


class Screen(Console):
    """Rich on stdout, with no markup, and with control characters spelled out."""

    def __init__(self) -> None:
        # In a pipe nothing wraps, so that grep finds whole rows.
        super().__init__(width=None if sys.stdout.isatty() else _WIDEST, markup=False, emoji=False)

    def render(self, renderable: RenderableType, options: ConsoleOptions | None = None) -> Iterable[Segment]:
        return super().render(_text(renderable) if isinstance(renderable, Text) else renderable, options)

    def on_broken_pipe(self) -> None:
        """Rich's own answer is to exit with 1."""
        raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))


def _text(value: object) -> Text:
    if not isinstance(value, Text):
        return Text("" if value is None else printable(str(value)))
    if (plain := value.plain).isprintable():
        return value
    spans = [
        Span(len(printable(plain[:start])), len(printable(plain[:end])), style)
        for start, end, style in value.spans
    ]
    return Text(printable(plain), value.style, spans=spans)


@dataclass
class FittingTable:
    """A table where the terminal is wide enough, and otherwise a paragraph per row. No value is ever cut.

    A header that starts with ">" is aligned right. Cells are plain text unless given as `Text`.
    """

    headers: Sequence[str]
    rows: Iterable[Sequence[object]]
    title: str | None = None

    def __post_init__(self) -> None:
        self._cells = [[_text(cell) for cell in row] for row in self.rows]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        if self.title:
            yield Text(self.title, "bold")
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
        for header in self.headers:
            table.add_column(
                _text(header.removeprefix(">")), justify="right" if header[:1] == ">" else "left"
            )
        for row in self._cells:
            table.add_row(*row)
        if console.measure(table, options=options.update_width(_WIDEST)).maximum <= options.max_width:
            yield table
            return
        for first, *rest in self._cells:
            yield Text.assemble(first, style="bold")
            named = zip((header.strip("> ") for header in self.headers[1:]), rest, strict=False)
            pairs = (Text.assemble((f"{name}=", "dim"), cell) for name, cell in named if cell.plain)
            yield Padding.indent(Text("  ").join(pairs), 2)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None) -> None:
    Screen().print(FittingTable(headers, rows, title))


def rows_written(manifests: Iterable["Manifest | BatchManifest"]) -> dict[str, dict[str, int]]:
    """Row counts by market and table."""
    counts: dict[str, Counter[str]] = {}
    for manifest in manifests:
        for entry in manifest.files:
            counts.setdefault(entry.market, Counter())[entry.table] += entry.rows
    return {market: dict(counts[market]) for market in sorted(counts)}


def print_rows_written(
    manifests: Iterable["Manifest | BatchManifest"], heading: str = "rows written"
) -> None:
    counts = rows_written(manifests)
    tables = list(dict.fromkeys(table for row in counts.values() for table in row))
    rows = [[market, *(f"{row[t]:,}" if t in row else "" for t in tables)] for market, row in counts.items()]
    if rows:
        print_table([heading, *(f">{table}" for table in tables)], rows)
