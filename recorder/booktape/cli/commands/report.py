import click

from booktape.cli import options
from booktape.cli.streams import echo
from booktape_storage.files.layout import local_path


@click.command("report")
@click.argument("patterns", metavar="[MARKET]...", nargs=-1)
@options.time_range
@click.option(
    "--out",
    type=click.Path(dir_okay=False),
    default="report.html",
    show_default=True,
    metavar="FILE",
    help="The page to write.",
)
@options.data_roots
@options.as_json
@options.log_level
def command(
    patterns: tuple[str, ...],
    start: str | None,
    end: str | None,
    out: str,
    roots: tuple[str, ...],
    as_json: bool,
) -> None:
    """Write one HTML page with coverage, a depth heatmap with trades, spread and latency."""
    path = local_path(out).resolve()
    # The page is renamed into place, which would replace a device or a pipe.
    if "://" in out or (path.exists() and not path.is_file()):
        raise click.BadParameter("Name a local file, like report.html.", param_hint="--out")
    store = options.open_store(roots)

    from booktape.cli.output import print_json
    from booktape.tape.present import present
    from booktape.tape.time_input import parse_range
    from booktape.web.report import write_report

    first, last = parse_range(start, end)
    store = present(store, last)
    write_report(store, store.choose_markets(patterns), path, first, last, named=bool(patterns))
    if as_json:
        print_json({"path": out})
    else:
        echo(out)
