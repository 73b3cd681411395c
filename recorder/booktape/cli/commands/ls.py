import click

from booktape.cli import options
from booktape.cli.streams import echo


@click.command("ls")
@click.argument("patterns", metavar="[MARKET]...", nargs=-1)
@options.data_roots
@options.as_json
@options.log_level
def command(patterns: tuple[str, ...], roots: tuple[str, ...], as_json: bool) -> None:
    """List the recorded markets, with their times, tables and sizes. Globs like 'binance:*' work."""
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
        print_json(
            [
                msgspec.to_builtins(held) | {"first": format_time(held.first), "last": format_time(held.last)}
                for held in found
            ]
        )
    elif not found:
        echo(f"There are no tables in {store} yet.{store.unbuilt_hint()}")
    else:
        rows = [
            [
                held.market,
                *(format_time(ts)[:19].replace("T", " ") for ts in (held.first, held.last)),
                held.days,
                f"{held.files:,}",
                format_size(held.bytes),
                " ".join(held.tables),
            ]
            for held in found
        ]
        print_table(["market", "first (UTC)", "last", ">days", ">files", ">size", "tables"], rows)
