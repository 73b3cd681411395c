import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

from booktape.cli import options
from booktape_book.channels import BOOK
from booktape_book.markets import is_glob
from booktape_storage.errors import UsageError

_DEPTH = 10


@click.command("tail")
@click.argument("patterns", metavar="MARKET...", nargs=-1, required=True)
@click.option(
    "--start", metavar="TIME", help=f"Replay from this time first. {options.TIME_HELP}  [default: now]"
)
@click.option("--tables", metavar="LIST", help="What to print, separated by commas.  [default: book,trades]")
@click.option("--ladder", is_flag=True, help="Show one market's live book instead, on a terminal.")
@click.option(
    "--depth",
    type=click.IntRange(1),
    metavar="N",
    help=f"Levels on each side of the ladder.  [default: {_DEPTH}]",
)
@options.data_roots
@click.option("--json", "as_json", is_flag=True, help="Print JSON lines even on a terminal.")
@options.log_level
def command(
    patterns: tuple[str, ...],
    start: str | None,
    tables: str | None,
    ladder: bool,
    depth: int | None,
    roots: tuple[str, ...],
    as_json: bool,
) -> None:
    """Print events as they are recorded, or show a live ladder, until Ctrl-C.

    A MARKET may be a glob, like 'binance:*'. Into a pipe or a file, each event is a line of JSON.
    """
    if ladder:
        _check_ladder(patterns, {"--start": start, "--tables": tables, "--json": as_json})
    elif depth is not None:
        raise UsageError("--depth is for --ladder. Events always have every level that changed.")
    with _until_stopped():
        _tail(patterns, start, tables, (depth or _DEPTH) if ladder else None, roots, as_json)


@contextmanager
def _until_stopped() -> Iterator[None]:
    """Ctrl-C is how the command ends. SIGTERM does the same, so that the terminal is restored."""
    usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, usual)


def _tail(
    patterns: tuple[str, ...],
    start: str | None,
    tables: str | None,
    ladder_depth: int | None,
    roots: tuple[str, ...],
    as_json: bool,
) -> None:
    store = options.open_store(roots)

    from booktape.cli.views.tail import print_events, show_ladder, watch
    from booktape.tape.api import tables_to_replay
    from booktape.tape.replay import DEFAULT_TABLES
    from booktape.tape.streaming.stream import open_stream
    from booktape.tape.time_input import parse_time

    names = tables_to_replay(DEFAULT_TABLES if tables is None else options.split_list(tables))
    first = parse_time("now" if start is None else start)
    with open_stream(store, patterns, [BOOK.table] if ladder_depth else names, first) as stream:
        news = watch(store, patterns, stream._batches)
        if ladder_depth:
            show_ladder(patterns[0], news, ladder_depth)
        else:
            print_events(news, as_json or not sys.stdout.isatty())


def _check_ladder(patterns: tuple[str, ...], others: dict[str, object]) -> None:
    if len(patterns) > 1 or is_glob(patterns[0]):
        raise UsageError("--ladder shows one market. Name it, without a glob.")
    if given := [name for name, value in others.items() if value]:
        raise UsageError(f"--ladder shows the latest book, so leave out {given[0]}.")
    if not sys.stdout.isatty():
        raise UsageError("--ladder needs a terminal. `booktape book MARKET --at now` prints the book once.")
