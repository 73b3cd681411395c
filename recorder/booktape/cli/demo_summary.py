"""What the demo shows once it has recorded. All of it is read back from the Parquet files."""

from itertools import pairwise
from pathlib import Path

import click
import pyarrow as pa
import pyarrow.parquet as pq

from booktape.cli.output import print_rows_written, print_table
from booktape.units import format_size
from booktape_book.events import Reason
from booktape_storage.layout import SECOND, format_time
from booktape_storage.manifest import Manifest


def print_summary(root: Path, manifests: list[Manifest]) -> None:
    files = [entry for manifest in manifests for entry in manifest.files]
    click.secho("\nGaps caught and healed", bold=True)
    print_table(["market", "trusted until", "cause", "healed after"], _gaps(root, manifests))
    click.secho(f"\nWrote {len(files)} Parquet files, {format_size(sum(f.bytes for f in files))}", bold=True)
    print_rows_written(manifests)
    if files:
        click.echo(f"For example: {root / files[0].path}")
    query = f"select symbol, count(*), sum(price * size) from '{root}/trades/**/*.parquet' group by 1"
    click.secho("\nTry next", bold=True)
    click.echo(f'  duckdb -c "{query}"')
    click.echo("  booktape record binance:BTCUSDT --duration 60")


def _gaps(root: Path, manifests: list[Manifest]) -> list[list[str]]:
    intervals: dict[str, list[tuple[int, int, str]]] = {}
    for entry in (entry for manifest in manifests for entry in manifest.files if entry.table == "quality"):
        table = pq.ParquetFile(root / entry.path).read()
        starts, ends = (table[name].cast(pa.int64()).to_pylist() for name in ("ts_start", "ts_end"))
        rows = zip(table["channel"].to_pylist(), starts, ends, table["end_reason"].to_pylist(), strict=True)
        intervals.setdefault(entry.market, []).extend(row[1:] for row in rows if row[0] == "book")
    return [
        [market, format_time(end)[11:23], reason, f"{(start - end) / SECOND:.1f} s"]
        for market, spans in intervals.items()
        for (_, end, reason), (start, _, _) in pairwise(spans)
        if reason != Reason.CONTINUES
    ]
