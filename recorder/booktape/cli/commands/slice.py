import click

from booktape.cli import options
from booktape.cli.streams import echo
from booktape.runtime.units import format_size
from booktape_book.markets import NO_SYMBOL, split_market
from booktape_book.ranges import TimeRange
from booktape_book.times import format_time
from booktape_storage.errors import UsageError


@click.command("slice")
@click.argument("patterns", metavar="[MARKET]...", nargs=-1)
@click.option("--start", required=True, metavar="TIME", help=f"The first instant. {options.TIME_HELP}")
@click.option("--end", required=True, metavar="TIME", help=options.END_HELP)
@click.option("--out", required=True, metavar="DIR", help="An empty folder or s3:// prefix for the result.")
@options.data_roots
@options.as_json
@options.log_level
def command(
    patterns: tuple[str, ...], start: str, end: str, out: str, roots: tuple[str, ...], as_json: bool
) -> None:
    """Copy a range of time into a small data folder that stands alone.

    Within the range, it has the same books, gaps and rows as its source. Globs like 'binance:*' work, and
    without a market it takes them all.
    """
    store = options.open_store(roots)

    from booktape.cli.output import print_json, print_rows_written, rows_written
    from booktape.runtime.workers import Workers
    from booktape.tape.present import present
    from booktape.tape.time_input import parse_range
    from booktape_storage.files.roots import Root
    from booktape_storage.slicing.roots import write_slice

    if not (wanted := TimeRange(*parse_range(start, end))).length:
        raise UsageError("The range is empty, because its end is not included. Give a later --end.")
    store = present(store, wanted.end)
    markets = store.choose_markets(patterns)
    venue_wide = [name for name in store.markets("messages") if split_market(name)[1] == NO_SYMBOL]
    with Workers(1) as workers:
        manifests = write_slice(store, markets + ([] if patterns else venue_wide), wanted, Root(out), workers)
    rows, size = rows_written(manifests), sum(entry.bytes for each in manifests for entry in each.files)
    left_out = [market for market in markets if market not in rows]
    if hint := store.unbuilt_hint():
        echo(f"Warning:{hint}", err=True)
    if as_json:
        times = {"start": format_time(wanted.start), "end": format_time(wanted.end)}
        print_json({"out": out, **times, "bytes": size, "rows": rows, "left_out": left_out})
        return
    print_rows_written(manifests)
    if patterns and left_out:
        echo(f"Not recorded in that range, and left out: {', '.join(left_out)}.")
    echo(f"Wrote {format_time(wanted.start)} to {format_time(wanted.end)} to {out} ({format_size(size)}).")
