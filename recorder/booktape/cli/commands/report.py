import sys
from contextlib import redirect_stdout
from io import BytesIO

import click

from booktape.cli import options
from booktape.cli.streams import copy_to_stdout, echo
from booktape_storage.files.layout import local_path


@click.command("report")
@click.argument("patterns", metavar="[MARKET]...", nargs=-1)
@options.time_range
@click.option(
    "--out",
    type=click.Path(dir_okay=False, allow_dash=True),
    default="report.html",
    show_default=True,
    metavar="FILE",
    help="The page to write. With -, standard output.",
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
    if "://" in out or (out != "-" and path.exists() and not path.is_file()):
        raise click.BadParameter("Name a local file, like report.html, or - for stdout.", param_hint="--out")
    store = options.open_store(roots)

    from booktape.cli.output import print_json
    from booktape.tape.present import present
    from booktape.tape.time_input import parse_range
    from booktape.web.report import render_report, write_report

    first, last = parse_range(start, end)
    store = present(store, last)
    markets = store.choose_markets(patterns)
    if out == "-":
        copy_to_stdout(BytesIO(render_report(store, markets, first, last, named=bool(patterns))))
    else:
        write_report(store, markets, path, first, last, named=bool(patterns))
    if as_json:
        with redirect_stdout(sys.stderr if out == "-" else sys.stdout):
            print_json({"path": out})
    elif out != "-":
        echo(out)
