import re
import sys
from contextlib import ExitStack, redirect_stdout
from importlib import import_module
from typing import TYPE_CHECKING, Any

import click

from booktape.cli import options
from booktape.cli.streams import copy_to_stdout, echo
from booktape_book.channels import BOOK, TRADES
from booktape_book.order_book import MAX_LEVELS
from booktape_storage.errors import UsageError

if TYPE_CHECKING:
    from booktape.exports.summary import ExportSummary

# The options that each format takes.
_FORMATS = {
    "hftbacktest": ("off_book", "backfill", "quotes", "feed_latency", "orders"),
    "nautilus": ("off_book", "backfill", "quotes", "feed_latency", "orders"),
    "tardis": ("off_book", "backfill", "table", "suffix"),
    "snapshots": ("every", "depth", "partial", "floats", "suffix", "no_limit"),
    "bars": ("every", "off_book", "backfill", "floats", "suffix", "no_limit"),
    "capture": ("suffix",),
}
# Any other format has a module of its own name in booktape.exports.
_MODULES = {"snapshots": "samples", "bars": "samples"}


@click.command("export")
@click.argument("patterns", metavar="MARKET...", nargs=-1, required=True)
@click.option(
    "--format",
    "name",
    required=True,
    type=click.Choice(list(_FORMATS), case_sensitive=False),
    metavar="FORMAT",
    help=f"One of {', '.join(_FORMATS)}.",
)
@click.option(
    "--out",
    required=True,
    metavar="PATH",
    help="A folder, or a file for one market: .npz for hftbacktest, .jsonl or .jsonl.gz for capture, and "
    ".csv, .csv.gz or .parquet for tardis, snapshots and bars. With -, standard output.",
)
@options.time_range
@click.option("--overwrite", is_flag=True, help="Replace what an earlier export wrote there.")
@click.option("--suffix", metavar="SUFFIX", help="The file type, such as csv.gz, if --out is a folder or -.")
@click.option(
    "--every", metavar="DURATION", help="The time between rows.  [default: 1s for snapshots, 1m for bars]"
)
@click.option(
    "--depth",
    type=click.IntRange(1, MAX_LEVELS),
    metavar="N",
    help="Levels on each side, for snapshots.  [default: 10]",
)
@click.option("--partial", is_flag=True, help="Fill in snapshots where the true best price is unknown.")
@click.option("--floats", is_flag=True, help="Write snapshots and bars as floats, not exact decimals.")
@click.option("--no-limit", is_flag=True, help="Lift the limit on the size of snapshots and bars.")
@click.option("--off-book", is_flag=True, help="Keep the trades that did not go through the book.")
@click.option("--backfill", is_flag=True, help="Add the backfilled trades, dated by the venue's time.")
@click.option(
    "--quotes",
    is_flag=True,
    help="Add quotes: applied to the book for hftbacktest, as QuoteTicks for nautilus.",
)
@click.option("--orders", is_flag=True, help="Write single orders, not price levels, for a backtester.")
@click.option(
    "--feed-latency",
    metavar="DURATION",
    help="Add this to every receive time, for a backtester.  "
    "[default: for hftbacktest, the least that makes every latency positive]",
)
@click.option(
    "--table",
    type=click.Choice([BOOK.table, TRADES.table]),
    help="Which Tardis data set.  [default: both in a folder, the book in a file]",
)
@options.data_roots
@options.workers
@options.as_json
@options.log_level
def command(
    patterns: tuple[str, ...],
    name: str,
    out: str,
    start: str | None,
    end: str | None,
    overwrite: bool,
    roots: tuple[str, ...],
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Write markets for a backtester or another tool. No format holds an untrusted book.

    A MARKET may be a glob, like 'binance:*'.
    """
    given = {key: value for key, value in settings.items() if value not in (None, False)}
    for key in given.keys() - _FORMATS[name]:
        takers = ", ".join(other for other, keys in _FORMATS.items() if key in keys)
        raise UsageError(f"--{key.replace('_', '-')} does not apply to {name}, only to {takers}.")
    store = options.open_store(roots)

    from booktape.exports.destination import Destination
    from booktape.exports.job import ExportJob, ExportOptions
    from booktape.exports.summary import ExportSummary
    from booktape.runtime.workers import Workers
    from booktape.tape.present import present
    from booktape.tape.time_input import parse_interval, parse_range

    first, last = parse_range(start, end)
    markets = (store := present(store, last)).choose_markets(patterns)
    if "every" in given:
        given["every"] = parse_interval(given["every"])
    if (latency := given.get("feed_latency")) is not None:
        given["feed_latency"] = 0 if re.fullmatch("0 ?([num]?s)?", latency) else parse_interval(latency)
    exporter, summary = import_module(f"booktape.exports.{_MODULES.get(name, name)}"), ExportSummary(name)
    destination = Destination(out, exporter.SUFFIXES, given.pop("suffix", None), overwrite)
    if destination.is_stdout and not destination.is_text and sys.stdout.isatty():
        raise UsageError(
            f"A {destination.suffix} file is binary, and stdout is a terminal. "
            "Redirect it with > or |, or give --out a file."
        )
    with ExitStack() as files:
        with (
            destination.staging(),
            Workers(jobs, scheduler, folders=[*roots, destination.scratch]) as workers,
        ):
            job = ExportJob(
                store, markets, first, last, ExportOptions(**given), destination, workers, summary
            )
            exporter.write(job.up_to_the_present(on_cluster=scheduler is not None))
            if destination.is_stdout:
                result = files.enter_context(destination.staged(destination.path).open("rb"))
        # The open file has no name by now, so nothing is left if we are killed while the reader is slow.
        if destination.is_stdout:
            copy_to_stdout(result)
    with redirect_stdout(sys.stderr if destination.is_stdout else sys.stdout):
        _print(summary, as_json)


def _print(summary: "ExportSummary", as_json: bool) -> None:
    import msgspec

    from booktape.cli.output import print_json, print_table
    from booktape.runtime.units import format_size

    if as_json:
        print_json(msgspec.to_builtins(summary))
        return
    rows = [[file.path, f"{file.rows:,}", format_size(file.bytes)] for file in summary.files]
    print_table(["written", ">rows", ">size"], rows)
    for note in summary.notes:
        echo(note)
