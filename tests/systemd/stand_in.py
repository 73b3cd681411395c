"""The simulated exchange, for the checks. It runs on the installed booktape.

stand_in.py serve FILE                Serves on loopback, and writes a feed's URL keys to FILE.
stand_in.py capture FILE DATE HOURS   Writes a capture of the hours from the start of that date.
"""

import asyncio
import json
import sys
from datetime import datetime
from pathlib import Path

from booktape.simulator import frames
from booktape.simulator.exchange import SimulatedExchange
from booktape.simulator.market import SimulatedMarket


async def serve(path):
    markets = [SimulatedMarket("AAA", 1), SimulatedMarket("BBB", 2)]
    async with SimulatedExchange(markets).running() as exchange:
        path.write_text(f'ws_url = "{exchange.ws_url}"\nrest_url = "{exchange.rest_url}"\n')
        await asyncio.Future()


def capture(path, date, hours):
    market, start = SimulatedMarket("AAA", 1), int(datetime.fromisoformat(f"{date}T00:00Z").timestamp())
    with path.open("w") as file:
        for second in range(start, start + hours * 3600, 20):
            millis = second * 1000
            text = (
                frames.diff("AAA", market.step(), millis)
                if second > start
                else frames.snapshot(market, millis)
            )
            print(json.dumps({"t": second * 10**9, "kind": "ws", "data": text}), file=file)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["serve", path]:
            asyncio.run(serve(Path(path)))
        case ["capture", path, date, hours]:
            capture(Path(path), date, int(hours))
        case _:
            sys.exit(__doc__)
