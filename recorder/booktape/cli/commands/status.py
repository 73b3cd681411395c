import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from booktape.cli import options
from booktape.cli.streams import echo
from booktape_storage.errors import UsageError
from booktape_storage.files.layout import default_root, local_path, require_local

if TYPE_CHECKING:
    from booktape.daemon.status_reader import StatusReport

_LINES_AROUND_TABLE = 10


@click.command("status")
@options.optional_data
@options.config_file("Take the data folder and the name from this file.")
@click.option("--url", metavar="URL", help="Ask a recorder's health port instead.")
@click.option("--watch", is_flag=True, help="Keep the report current until Ctrl-C.")
@options.as_json
@options.log_level
def command(root: Path | None, file: Path | None, url: str | None, watch: bool, as_json: bool) -> None:
    """Show how the running recorders are doing. Exits with 1 if one is unhealthy, or none is running."""
    read = _source(root, file, url)
    report = _watch(read, as_json) if watch else _show(read(), as_json)
    sys.exit(0 if report.healthy else 1)


def _source(root: Path | None, file: Path | None, url: str | None) -> "Callable[[], StatusReport]":
    from booktape.config.toml_table import TomlTable
    from booktape.daemon import status_reader

    if url is not None:
        if root or file:
            raise UsageError("Give --url alone, without --data or --config.")
        return lambda: status_reader.from_port(url)
    path = name = None
    if file is not None:
        # Only these two keys, so that looking at a recorder does not take its secrets.
        config = TomlTable.load(file)
        path, name = (
            config.section("storage").get("path", str),
            config.section("recorder").parsed("name", str),
        )
    folder = root or (local_path(path) if path else require_local(default_root()))
    return lambda: status_reader.from_folder(folder, name)


def _show(report: "StatusReport", as_json: bool) -> "StatusReport":
    import msgspec

    from booktape.cli.output import Screen, print_json
    from booktape.cli.views.status import render

    if as_json:
        print_json(msgspec.to_builtins(report))
    else:
        Screen().print(render(report))
    return report


def _watch(read: "Callable[[], StatusReport]", as_json: bool) -> "StatusReport":
    """A terminal is redrawn; a pipe gets one report after another, as JSON one a line."""
    import msgspec
    from rich.live import Live

    from booktape.cli.output import Screen, print_json
    from booktape.cli.views.status import render

    report, screen = read(), Live(console=Screen(), auto_refresh=False)
    with suppress(KeyboardInterrupt):
        try:
            while True:
                if as_json:
                    print_json(msgspec.to_builtins(report), one_line=True)
                elif sys.stdout.isatty():
                    screen.start()
                    rows = screen.console.height // max(len(report.recorders), 1) - _LINES_AROUND_TABLE
                    screen.update(render(report, max(rows, 3)), refresh=True)
                else:
                    _show(report, as_json)
                    echo()
                time.sleep(1)
                report = read()
        finally:
            screen.stop()
    return report
