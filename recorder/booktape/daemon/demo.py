"""The demo's scripts: the real recorder against a simulated exchange, with faults at set times."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable
from dataclasses import replace
from pathlib import Path
from typing import Literal

from booktape.config.reader import config_for_markets
from booktape.config.settings import Config
from booktape.daemon.service import Stopped, record
from booktape.live.recorder import Recorder
from booktape.simulator.exchange import DistantExchange, SimulatedExchange
from booktape.simulator.order_flow import STEP, OrderFlowMarket
from booktape_book.channels import BOOK

_BTC, _ETH, _SOL, _SPOT = "BTC-USD-SWAP-LIN", "ETH-USD-SWAP-LIN", "SOL-USD-SWAP-LIN", "BTC-USDT"
MAIN_MARKET = f"oxfun:{_BTC}"
_FIRST_NUMBER = 2166539633794590
_OUTAGE = 4
"""Seconds."""

_Fault = Literal["drop", "repeat", "corrupt", "outage", "disconnect"]
_Say = Callable[[str], object]

_PHRASES: dict[_Fault, str] = {
    "drop": "drops a message of {}",
    "repeat": "repeats a message of {}",
    "corrupt": "corrupts a message of {}",
    "outage": f"loses {_OUTAGE} seconds of {{}}",
    "disconnect": "cuts the connection",
}
# The pause before a fault, as a share of the demo's length; its market; and its kind.
_SHORT_SCRIPT: list[tuple[float, str, _Fault]] = [
    (0.15, _BTC, "drop"),
    (0.15, _SOL, "repeat"),
    (0.20, _ETH, "corrupt"),
]
# The same with pauses in seconds. It starts again at its end.
_LONG_SCRIPT: list[tuple[float, str, _Fault]] = [
    (29, _BTC, "outage"),
    (16, _ETH, "corrupt"),
    (15, _SOL, "repeat"),
    (25, _BTC, "drop"),
    (30, _SPOT, "drop"),
    (30, _BTC, "corrupt"),
    (60, _BTC, "disconnect"),
    (35, _SOL, "outage"),
]


async def run_demo(root: Path, duration: float, say: _Say) -> tuple[Config, Stopped]:
    """Returns the recorder's config and name."""

    async def script(exchange: SimulatedExchange) -> None:
        for share, symbol, fault in _SHORT_SCRIPT:
            await asyncio.sleep(share * duration)
            _inject(exchange, symbol, fault, say)

    return await _record(root, _swaps(), duration, script)


async def run_long_demo(
    root: Path, duration: float | None, say: _Say, on_books: Callable[[], object]
) -> tuple[Config, Stopped]:
    """With a spot market too, and faults that recur. Calls `on_books` once every market has a book."""

    async def script(exchange: SimulatedExchange) -> None:
        on_books()
        for pause, symbol, fault in itertools.cycle(_LONG_SCRIPT):
            await asyncio.sleep(pause)
            _inject(exchange, symbol, fault, say)

    swaps = _swaps()
    spot = OrderFlowMarket(_SPOT, 3, "63988", "0.5", _FIRST_NUMBER, follows=swaps[0])
    return await _record(root, [*swaps, spot], duration, script)


def _inject(exchange: SimulatedExchange, symbol: str, fault: _Fault, say: _Say) -> None:
    say(f"The exchange {_PHRASES[fault].format(symbol)}.")
    if fault == "disconnect":
        exchange.disconnect()
    elif fault == "outage":
        exchange.spoil(symbol, "drop", count=round(_OUTAGE / STEP))
    else:
        exchange.spoil(symbol, fault)


def _swaps() -> list[OrderFlowMarket]:
    return [
        OrderFlowMarket(_BTC, 8, "64000", "0.5", _FIRST_NUMBER),
        OrderFlowMarket(_ETH, 6, "3100", "0.1", _FIRST_NUMBER),
        OrderFlowMarket(_SOL, 4, "145", "0.01", _FIRST_NUMBER),
    ]


async def _record(
    root: Path,
    markets: list[OrderFlowMarket],
    duration: float | None,
    script: Callable[[SimulatedExchange], Awaitable[None]],
) -> tuple[Config, Stopped]:
    names = [f"oxfun:{market.symbol}" for market in markets]
    async with DistantExchange(markets, STEP).running() as exchange:
        settings = {
            "ws_url": exchange.ws_url,
            "rest_url": exchange.rest_url,
            "channels": ["book", "trades", "quotes", "ticker", "candles"],
        }
        config = replace(
            config_for_markets(names, settings),
            root=root,
            name="demo",
            backfill=False,  # The simulated exchange has no history.
        )

        async def play(recorder: Recorder) -> None:
            # On a busy machine the recorder is slow to start, and would miss the first fault.
            while not all(_has_book(recorder, name) for name in names):
                await asyncio.sleep(0.02)
            await script(exchange)

        return config, await record(config, duration, beside=play)


def _has_book(recorder: Recorder, name: str) -> bool:
    market = recorder.resources.pipeline.market(name)
    return market is not None and market.is_trusted(BOOK.name)
