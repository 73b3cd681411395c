"""What the demo shows once it has recorded. All of it is read back from the Parquet files."""

import shlex
from pathlib import Path

from booktape.cli.output import print_rows_written
from booktape.cli.streams import echo
from booktape.cli.views.ladder import print_ladder
from booktape.cli.views.quality import print_quality
from booktape.runtime.units import format_size
from booktape.tape.instant import last_book
from booktape.web.report import write_report
from booktape_book.channels import BOOK
from booktape_storage.files.manifest import Manifest
from booktape_storage.reading.store import Store


def print_summary(root: Path, manifests: list[Manifest]) -> None:
    """`manifests` are this run's; the folder may hold earlier ones."""
    books = [entry for manifest in manifests for entry in manifest.files if entry.table == BOOK.table]
    if not books:
        echo("\nThe demo ended before any book arrived.")
        return
    store, markets = Store(root), sorted({entry.market for entry in books})
    start = max(min(entry.ts_min for entry in books if entry.market == market) for market in markets)

    _print_written(manifests)
    echo(f"For example: {root / books[0].path}\n")
    print_ladder(last_book(store, markets[0]), depth=5)
    _heading("Gaps caught and healed")
    print_quality(store, markets, start)
    write_report(store, markets, report := root / "report.html", start)
    _heading(f"The report is in {report}")

    _heading("Try next")
    for command in (
        "demo --explore",
        "ls",
        f"book {markets[0]} --depth 20",
        f"export {markets[0]} --format snapshots --out snapshots.csv",
        "verify",
    ):
        echo(f"  booktape {command} --data {shlex.quote(str(root))}")
    echo("  booktape record binance:BTCUSDT --duration 60")


def print_closing(root: Path, manifests: list[Manifest]) -> None:
    """For one who has seen the recording in the explorer already."""
    _print_written(manifests)
    _heading("To explore it again")
    echo(f"  booktape serve --data {shlex.quote(str(root))}")


def _print_written(manifests: list[Manifest]) -> None:
    files = [entry for manifest in manifests for entry in manifest.files]
    _heading(f"Wrote {len(files)} Parquet files, {format_size(sum(entry.bytes for entry in files))}")
    print_rows_written(manifests)


def _heading(text: str) -> None:
    echo(f"\n{text}", bold=True)
