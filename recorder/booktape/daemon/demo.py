"""The demo's script: the real recorder against a simulated exchange, with faults at set times."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from booktape.config.reader import config_for_markets
from booktape.config.settings import Config
from booktape.daemon.service import Stopped, record
from booktape.simulator.exchange import Mishap, SimulatedExchange
from booktape.simulator.market import SimulatedMarket

MARKETS = {
    "BTC-USD-SWAP-LIN": ("64000", "0.5"),
    "ETH-USD-SWAP-LIN": ("3100", "0.1"),
    "SOL-USD-SWAP-LIN": ("145", "0.01"),
}

# The pause before it, as a share of the demo's length; to which market; what; and how to say it.
_SCRIPT: list[tuple[float, str, Mishap, str]] = [
    (0.15, "BTC-USD-SWAP-LIN", "drop", "drops a message of"),
    (0.15, "SOL-USD-SWAP-LIN", "repeat", "repeats a message of"),
    (0.20, "ETH-USD-SWAP-LIN", "corrupt", "corrupts a message of"),
]


async def run_demo(root: Path, duration: float, say: Callable[[str], object]) -> tuple[Config, Stopped]:
    """Returns the recorder's config and name."""
    markets = [
        SimulatedMarket(symbol, seed, price, tick, depth=60, number=2166539633794590)
        for seed, (symbol, (price, tick)) in enumerate(MARKETS.items())
    ]
    async with SimulatedExchange(markets).running() as exchange:
        settings = {
            "ws_url": exchange.ws_url,
            "rest_url": exchange.rest_url,
            "channels": ["book", "trades", "quotes", "ticker", "candles"],
        }
        config = replace(
            config_for_markets([f"oxfun:{symbol}" for symbol in MARKETS], settings),
            root=root,
            name="demo",
            backfill=False,  # The simulated exchange has no history.
        )

        script = asyncio.create_task(_inject_faults(exchange, duration, say))
        try:
            return config, await record(config, duration)
        finally:
            script.cancel()


async def _inject_faults(exchange: SimulatedExchange, duration: float, say: Callable[[str], object]) -> None:
    # On a busy machine the recorder is slow to start, and would miss the first fault.
    while not all(any(f"depthUpdate:{s}" in topics for topics in exchange.clients.values()) for s in MARKETS):
        await asyncio.sleep(0.02)
    for share, symbol, mishap, phrase in _SCRIPT:
        await asyncio.sleep(share * duration)
        say(f"The exchange {phrase} {symbol}.")
        exchange.spoil(symbol, mishap)
