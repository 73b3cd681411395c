import signal
import sys
import time

import click

from booktape.cli import options
from booktape.runtime.units import parse_size


@click.command("serve")
@click.option(
    "--listen",
    default="127.0.0.1:8470",
    show_default=True,
    metavar="[HOST:]PORT",
    help="There is no login: whoever reaches this address can read the data.",
)
@click.option(
    "--allow-host",
    "hosts",
    multiple=True,
    metavar="NAME",
    help="A name by which clients call this machine. IP addresses and localhost always work.",
)
@click.option(
    "--max-replays",
    type=click.IntRange(1, 1000),
    default=16,
    show_default=True,
    metavar="N",
    help="Replays at once.",
)
@click.option(
    "--replay-memory",
    metavar="SIZE",
    help="For all replays together, like 2GB. One that would not fit is refused.  [default: half the memory]",
)
@options.data_roots
@options.log_level
def command(
    listen: str, hosts: tuple[str, ...], max_replays: int, replay_memory: str | None, roots: tuple[str, ...]
) -> None:
    """Serve the explorer to a browser, and books and replays to programs, until SIGTERM or Ctrl-C.

    \b
      /    (the explorer)
      /markets
      /book/MARKET?at=TIME&depth=N
      /replay?market=MARKET&start=TIME&end=TIME&speed=N&format=json|raw|capture
      /replay?market=MARKET&follow=true

    A TIME is ISO 8601, in UTC unless it has a zone; or now, today, yesterday, -1h.
    """
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
    memory = None if replay_memory is None else parse_size(replay_memory)
    store = options.open_store(roots)

    from booktape.config.reader import parse_address
    from booktape.daemon.status_reader import from_roots
    from booktape.web.routes import serving_data

    with serving_data(
        store, parse_address(listen), max_replays, hosts, memory, lambda: from_roots(store.roots)
    ):
        while True:
            # Not signal.pause(): a signal that another thread takes would not wake this one.
            time.sleep(0.2)
