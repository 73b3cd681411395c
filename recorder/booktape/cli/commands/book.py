import click

from booktape.cli import options


@click.command("book")
@click.argument("market")
@click.option("--at", metavar="TIME", help=f"{options.TIME_HELP}  [default: the last trusted instant]")
@click.option(
    "--depth", type=click.IntRange(1), default=10, show_default=True, metavar="N", help="Levels on each side."
)
@click.option("--partial", is_flag=True, help="Show the book even where its true best price is unknown.")
@options.data_roots
@options.as_json
@options.log_level
def command(
    market: str, at: str | None, depth: int, partial: bool, roots: tuple[str, ...], as_json: bool
) -> None:
    """Show a market's book at an instant. Exits with 1, and says why, if it is not known then.

    With --at now it is a running recorder's latest book, and its age says how fresh that is.
    """
    store = options.open_store(roots)

    from booktape.cli.output import print_json
    from booktape.cli.views.ladder import print_ladder
    from booktape.tape.instant import NoTrustedBook, book_json, find_book, refusal_json

    try:
        book = find_book(store, market, at, partial)
    except NoTrustedBook as refusal:
        if as_json:
            print_json(refusal_json(refusal))
        raise
    if as_json:
        print_json(book_json(book, depth))
    else:
        print_ladder(book, depth)
