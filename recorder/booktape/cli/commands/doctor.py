import sys
from typing import Any

import click

from booktape.cli import options
from booktape.cli.streams import echo

_STYLES = {"ok": "green", "warning": "yellow", "failed": "red"}


@click.command("doctor")
@options.feeds
@click.option(
    "--duration",
    type=options.Seconds(1, 3600),
    default=10,
    show_default=True,
    metavar="SECONDS",
    help="Listen for at least this long.",
)
@options.as_json
@options.log_level_from("error")
def command(duration: float, as_json: bool, **choices: Any) -> None:
    """Check the config, disk, clock and feeds, and estimate disk use. Takes the arguments of `record`.

    It records for a few seconds into a temporary folder, and writes nothing to the data folder.
    """
    import msgspec
    from rich.text import Text

    from booktape.cli.output import print_json, print_table
    from booktape.daemon.doctor import examine

    config = options.read_feeds(**choices)
    echo(f"Listening for about {duration:g} s...", err=True)
    report = examine(config, duration)
    if as_json:
        print_json(msgspec.to_builtins(report))
    else:
        rows = (
            (check.name, Text(check.result, _STYLES[check.result]), check.detail) for check in report.checks
        )
        print_table(["check", "result", "detail"], rows)
    sys.exit(0 if report.ok else 1)
