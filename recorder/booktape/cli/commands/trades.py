import sys
from typing import Literal

import click

from booktape.cli import options
from booktape.cli.streams import echo
from booktape_storage.errors import UsageError

_LIMIT = 20


@click.command("trades")
@click.argument("patterns", metavar="MARKET...", nargs=-1, required=True)
@options.time_range
@click.option(
    "-n",
    "--limit",
    type=click.IntRange(1),
    metavar="N",
    help=f"Only the latest N trades of the range.  [default: {_LIMIT}; with --start, all]",
)
@click.option("--all", "everything", is_flag=True, help="Every trade, even without --start.")
@click.option(
    "--units",
    type=click.Choice(["base", "quote"], case_sensitive=False),
    help="Give sizes in this asset.  [default: the venue's own, which may be contracts]",
)
@click.option("--no-replayed", is_flag=True, help="Leave out old trades that the venue sent on subscribing.")
@options.data_roots
@click.option("--json", "as_json", is_flag=True, help="Print JSON lines, with exact numbers as text.")
@options.log_level
def command(
    patterns: tuple[str, ...],
    start: str | None,
    end: str | None,
    limit: int | None,
    everything: bool,
    units: Literal["base", "quote"] | None,
    no_replayed: bool,
    roots: tuple[str, ...],
    as_json: bool,
) -> None:
    """List trades, oldest first, with the gaps among them.

    A MARKET may be a glob, like 'binance:*'.
    """
    if everything and limit:
        raise UsageError("Give either --all or --limit, not both.")
    store = options.open_store(roots)

    from booktape.cli.views.tail import print_event
    from booktape.tape.replay import Gap
    from booktape.tape.tables.selection import ReadScope
    from booktape.tape.time_input import format_length
    from booktape.tape.trade_list import TradeList

    scope = ReadScope.of(store, patterns, start, end)
    by_default = None if everything or start is not None else _LIMIT
    latest = min(limit, sys.maxsize) if limit else by_default
    events, count = TradeList(scope, latest, units, replayed=not no_replayed), 0
    for event in events:
        length = event.ts_end - event.ts_recv if isinstance(event, Gap) and event.ts_end else None
        print_event(event, as_json, "" if length is None else f", for {format_length(length)}")
        count += not isinstance(event, Gap)
    if not count:
        when = "" if start is None and end is None else " in that time"
        echo(f"No trades were recorded{when}.{scope.store.unbuilt_hint()}", err=True)
    elif events.is_cut and limit is None:
        echo(f"These are the latest {_LIMIT} trades. For more, use --limit, --start or --all.", err=True)
