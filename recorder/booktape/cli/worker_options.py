"""The options of every command that splits its work into tasks. `Workers` takes their values."""

import click

from booktape.cli.options import F

_JOBS = click.option(
    "--jobs",
    type=click.IntRange(1),
    metavar="N",
    help="Local processes to use.  [default: one per core, if the work is long]",
)
_SCHEDULER = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead.")


def workers(command: F) -> F:
    return _JOBS(_SCHEDULER(command))
