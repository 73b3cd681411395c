"""Runs one strategy on a live stream of the simulated exchange, and then on a replay of the same recording.

Usage: python live_strategy.py DATA SECONDS
"""

import asyncio
import sys
import time

import booktape
from booktape.simulator.exchange import SimulatedExchange
from booktape.simulator.market import SimulatedMarket

data, seconds = sys.argv[1], float(sys.argv[2])
SYMBOL = "BTC-USD-SWAP-LIN"
MARKET = f"oxfun:{SYMBOL}"


def strategy(events):
    """Is long while the best bid is larger than the best ask, and flat in a gap. It pays no spread."""
    position = profit = books = 0
    mid = None
    for event in events:
        if isinstance(event, booktape.BookUpdate) and event.book.mid is not None:
            profit += position and event.book.mid - mid
            mid, books = event.book.mid, books + 1
            position = int(event.book.bids[0][1] > event.book.asks[0][1])
        elif isinstance(event, booktape.Gap):
            position = 0
    return f"{books} books, profit {profit}"


async def trade_live(start):
    async with SimulatedExchange([SimulatedMarket(SYMBOL, 1)], interval=0.02).running() as exchange:
        # For a real venue, leave out the simulator and these URLs.
        urls = {"ws_url": exchange.ws_url, "rest_url": exchange.rest_url}
        async with booktape.record(MARKET, data=data, channels=["book"], **urls) as recorder:
            events = recorder.stream(start=start, tables="book")
            result = asyncio.get_running_loop().run_in_executor(None, strategy, events)
            await asyncio.sleep(seconds)
        return await result  # The stream ends with the recorder.


start = time.time_ns()
print("Live:  ", asyncio.run(trade_live(start)))
print("Replay:", strategy(booktape.open(data).replay(MARKET, start, tables="book")))
