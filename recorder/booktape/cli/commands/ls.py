import click

from booktape.cli import options
from booktape.cli.streams import echo


@click.command("ls")
@click.argument("patterns", metavar="[MARKET]...", nargs=-1)
@options.data_roots
@options.as_json
@options.log_level
def command(patterns: tuple[str, ...], roots: tuple[str, ...], as_json: bool) -> None:
    """List the markets, with their times, tables, sizes and backfill. Globs like 'binance:*' work."""
    store = options.open_store(roots)

    import msgspec

    from booktape.cli.output import print_json, print_table
    from booktape.runtime.units import format_size
    from booktape.tape.market_summary import summarize_markets
    from booktape.tape.present import present
    from booktape_book.times import format_time

    store = present(store)
    found = summarize_markets(store, store.choose_markets(patterns))
    if as_json:
        listed = msgspec.to_builtins(found)
        for held in filter(None, [*listed, *(each["backfill"] for each in listed)]):
            held |= {"first": format_time(held["first"]), "last": format_time(held["last"])}
        print_json(listed)
    elif not found:
        echo(f"There are no tables in {store} yet.{store.unbuilt_hint()}")
    else:
        rows = [
            [
                market.market,
                *(format_time(ts)[:19].replace("T", " ") for ts in (held.first, held.last)),
                held.days,
                f"{held.files:,}",
                format_size(held.bytes),
                label + " ".join(held.tables),
            ]
            for market in found
            for label, held in (("", market), ("backfill: ", market.backfill))
            if held and held.tables
        ]
        print_table(["market", "first (UTC)", "last", ">days", ">files", ">size", "tables"], rows)
