import signal
import sys
from typing import Any

import click

from booktape.cli import options
from booktape.runtime.startup import load_arrow_for_builds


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
    from booktape.daemon.service import build_the_rest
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
