import signal
import sys
from typing import TYPE_CHECKING, Any

import click

from booktape.cli import options
from booktape.runtime.startup import load_arrow_for_builds, load_arrow_without_pandas

if TYPE_CHECKING:
    from booktape.config.settings import Config
    from booktape.daemon.service import Stopped
    from booktape_storage.files.manifest import Manifest


@click.command("record")
@options.feeds
@click.option(
    "--duration", type=options.Seconds(0, min_open=True), metavar="SECONDS", help="Stop after this long."
)
@options.log_level
def command(duration: float | None, **choices: Any) -> None:
    """Record markets, such as binance:BTCUSDT, until SIGTERM or Ctrl-C.

    SIGHUP reloads the config file.
    """
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))  # Nothing has been received yet.

    import structlog
    import uvloop

    from booktape.cli.output import print_rows_written
    from booktape.daemon.service import record as run_recorder

    config = options.read_feeds(**choices)
    stopped = uvloop.run(run_recorder(config, duration, lambda: options.read_feeds(**choices)))
    load_arrow_for_builds()
    built = build_the_rest(config, stopped)
    print_rows_written(built, "rows in the last segment")
    if built and not any(entry.table != "messages" for manifest in built for entry in manifest.files):
        structlog.get_logger().warning(
            "the last segment has no market data", fix="run `booktape doctor` with the same arguments"
        )


def build_the_rest(config: "Config", stopped: "Stopped") -> "list[Manifest]":
    load_arrow_without_pandas()

    from booktape.segments.building import build_outstanding
    from booktape_storage.errors import BooktapeError

    # First beside the worker, which may still have the segment before, and only then wait for that one.
    built, failures = build_outstanding(config.root, spools=stopped.spools)
    if not failures:
        rest, failures = build_outstanding(config.root, wait_for=stopped.name, spools=stopped.spools)
        built += rest
    if failures:
        raise BooktapeError(
            " ".join(failures) + " The journal has it all; run `booktape build` once that is fixed."
        )
    return built
