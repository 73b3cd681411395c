"""How soon many Binance spot books are in sync, against the tests' stand-in, with real limits and time."""

import asyncio
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import structlog
import uvloop

from measure import PROJECT

sys.path.insert(0, str(PROJECT / "tests"))
from support.recording import feed, position, recording, until, write_config
from support.stand_ins import BinanceSpot


class StillMarkets(BinanceSpot):
    """Each market sends an empty diff every second. Its book is too deep for the cheapest snapshot."""

    def __init__(self, books):
        super().__init__([*(f"S{number}" for number in range(books)), "GONE"], depth=150)

    async def tick(self):
        while True:
            await asyncio.sleep(1)
            for symbol in self.working:
                self.history[symbol].append(self.history[symbol][-1])
                self.publish("book", symbol, self.diff(symbol, [], []))


async def seconds_to_sync(server, recorder, began):
    await until(lambda: all(position(recorder, f"binance:{symbol}") for symbol in server.working), 1800)
    return time.monotonic() - began


async def measure(root, books, minutes):
    async with StillMarkets(books).running() as server:
        ticking, began = asyncio.create_task(server.tick()), time.monotonic()
        config = write_config(root, feed(server, *server.working, channels=["book"]))
        async with recording(config, build=False) as recorder:
            print(f"{books:,} books are in sync after {await seconds_to_sync(server, recorder, began):.1f} s")
            # Just after a round of deep snapshots, when the least weight is left.
            await asyncio.sleep(began + 60 * minutes + 20 - time.monotonic())
            server.disconnect()
            lost = time.monotonic()
            await until(lambda: not position(recorder, f"binance:{server.working[-1]}"))
            print(f"After a disconnect, they take {await seconds_to_sync(server, recorder, lost):.1f} s")
        ticking.cancel()
    weights, depths = Counter(), {}
    for at, path, query in server.rest_limits.served:
        minute = int((at - began) // 60) + 1
        weights[minute] += server.rest_limits.weigh(path, query)
        depths.setdefault(minute, Counter())[query.get("limit", "listing")] += 1
    for minute, weight in weights.items():
        print(f"Minute {minute}: weight {weight:,}, requests by depth {dict(depths[minute])}")
    assert server.breaches == []


@click.command(help=__doc__)
@click.option("--books", default=400, show_default=True)
@click.option("--minutes", default=5, show_default=True, help="Until every connection is dropped.")
def main(books, minutes):
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("error"))
    with TemporaryDirectory() as folder:
        uvloop.run(measure(Path(folder, "data"), books, minutes))


if __name__ == "__main__":
    main()
