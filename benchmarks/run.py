"""Runs booktape and its peers on the same real captures, and prints medians and ratios.

Without names, it runs all but `building`, `exporting`, `history`, `reading_markets`, `sizing`, `soak` and
`starting`, which take long.
"""

import platform
import subprocess
import sys
from pathlib import Path

import click

USUAL = (
    "recording",
    "reading_peers",
    "importing",
    "reading",
    "delay",
    "streaming",
    "research",
    "exploring",
    "orders",
    "growth",
)
LONG = ("building", "exporting", "history", "reading_markets", "sizing", "soak", "starting")


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice([*USUAL, *LONG]))
def main(names):
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}", flush=True)
    # A process each, so that none inherits another's memory or imports.
    scripts = [Path(__file__).with_name(f"{name}.py") for name in names or USUAL]
    if failed := [script.stem for script in scripts if subprocess.run([sys.executable, script]).returncode]:
        raise click.ClickException(f"These failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
