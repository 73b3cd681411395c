"""Serves simulated markets over a websocket and REST, on one loopback port."""

import asyncio
import logging
import random
import re
import ssl
import time
from collections import deque
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from http import HTTPStatus
from typing import Literal

import orjson
from websockets.asyncio.server import ServerConnection, broadcast, serve
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request, Response

from booktape.simulator import frames
from booktape.simulator.market import Fill, SimulatedMarket
from booktape.venues.kit import dumps

Mishap = Literal["drop", "corrupt", "repeat", "truncate"]

_SAMPLED = ("depth", "depthL5", "depthL10", "depthL25")


class SimulatedExchange:
    def __init__(self, markets: Iterable[SimulatedMarket], interval: float = 0.1) -> None:
        self.markets = {market.symbol: market for market in markets}
        self.ws_url = self.rest_url = ""
        self.clients: dict[ServerConnection, set[str]] = {}
        """Each one's subscriptions."""
        self._interval = interval
        self._mishaps: dict[str, list[Mishap]] = {}
        self._fills: dict[str, deque[Fill]] = {}

    @asynccontextmanager
    async def running(self, tls: ssl.SSLContext | None = None) -> AsyncIterator["SimulatedExchange"]:
        silent = logging.Logger("simulator", logging.CRITICAL)
        async with serve(
            self._attend, "127.0.0.1", 0, process_request=self._rest, ssl=tls, logger=silent
        ) as server:
            address = f"{'s' if tls else ''}://127.0.0.1:{next(iter(server.sockets)).getsockname()[1]}"
            self.ws_url, self.rest_url = f"ws{address}/v2/websocket", f"http{address}"
            trading = asyncio.create_task(self._trade())
            try:
                yield self
            finally:
                trading.cancel()

    def spoil(self, symbol: str, mishap: Mishap, count: int = 1) -> None:
        """Do this to the market's next `count` diffs."""
        self._mishaps[symbol] = [mishap] * count

    def disconnect(self) -> None:
        for client in self.clients:
            client.transport.abort()

    def publish(self, topic: str, text: str) -> None:
        broadcast([client for client, topics in self.clients.items() if topic in topics], text)

    def answer(self, client: ServerConnection, text: str) -> list[str]:
        if text == "ping":
            return ["pong"]
        request, topics = orjson.loads(text), self.clients[client]
        if request["op"] == "login":
            return [dumps({"event": "login", "success": True})]
        replies = []
        for topic in request["args"]:
            table, _, symbol = topic.partition(":")
            if symbol not in (*self.markets, "", "all"):
                refusal = {"success": False, "message": "marketCode is invalid", "code": "20015"}
                replies.append(dumps({"event": request["op"], **refusal}))
                continue
            (topics.add if request["op"] == "subscribe" else topics.discard)(topic)
            replies.append(dumps({"event": request["op"], "success": True, "channel": topic}))
            if table == "depthUpdate" and topic in topics:
                replies.append(frames.snapshot(self.markets[symbol], self.timestamp()))
        return replies

    def advance(self, market: SimulatedMarket) -> None:
        """Move one market on by a step, and tell its subscribers."""
        symbol, step, now = market.symbol, market.step(), self.timestamp()
        for fill in step.fills:
            self.publish(f"trade:{symbol}", frames.trade(symbol, fill, now))
        mishaps = self._mishaps.get(symbol)
        for text in _spoiled(frames.diff(symbol, step, now), mishaps.pop() if mishaps else None):
            self.publish(f"depthUpdate:{symbol}", text)
        fills = self._fills.setdefault(symbol, deque(maxlen=200))
        fills += step.fills
        for topic in set().union(*self.clients.values()):
            table, _, wanted = topic.partition(":")
            if wanted != symbol:
                continue
            if table in _SAMPLED:
                self.publish(topic, frames.snapshot(market, now, table))
            elif table == "bestBidAsk":
                self.publish(topic, frames.quote(market, now))
            elif table == "ticker" and fills and market.number % 5 == 0:
                self.publish(topic, frames.ticker(symbol, list(fills), now))
            elif table.startswith("candles") and fills and market.number % 5 == 0:
                self.publish(topic, frames.candle(table, symbol, list(fills), now))

    def timestamp(self) -> int:
        """For the next messages, in milliseconds."""
        return _millis()

    def reply_to(self, path: str) -> str | None:
        return frames.listing(list(self.markets.values())) if path == "/v3/markets" else None

    async def _trade(self) -> None:
        while True:
            await asyncio.sleep(self._interval)
            for market in list(self.markets.values()):
                self.advance(market)

    async def _attend(self, client: ServerConnection) -> None:
        self.clients[client] = set()
        try:
            with suppress(ConnectionClosed):
                await client.send(
                    dumps({"event": "Welcome", "nonce": "simulated", "timestamp": str(self.timestamp())})
                )
                async for text in client:
                    for reply in self.answer(client, str(text)):
                        broadcast([client], reply)  # Without awaiting, so that no diff slips in between.
        finally:
            del self.clients[client]

    def _rest(self, client: ServerConnection, request: Request) -> Response | None:
        if request.path == "/v2/websocket":
            return None
        reply = self.reply_to(request.path)
        return client.respond(HTTPStatus.NOT_FOUND if reply is None else HTTPStatus.OK, reply or "")


class DistantExchange(SimulatedExchange):
    """Dates its messages back, as if they had crossed a network with jitter and the odd queue."""

    def __init__(self, markets: Iterable[SimulatedMarket], interval: float = 0.1, seed: int = 0) -> None:
        super().__init__(markets, interval)
        self._random = random.Random(seed)
        self._queued, self._latest = 0.0, 0

    def timestamp(self) -> int:
        self._queued *= 0.95
        if self._random.random() < 1 / 2000:
            self._queued += self._random.uniform(60, 250)
        delay = 8 + self._random.lognormvariate(1, 0.5) + self._queued
        self._latest = max(self._latest, _millis() - round(delay))  # A venue's clock does not run backwards.
        return self._latest


def _spoiled(text: str, mishap: Mishap | None) -> list[str]:
    match mishap:
        case "drop":
            return []
        case "repeat":
            return [text, text]
        case "truncate":
            return [text[:-30]]
        case "corrupt":  # A level appears that the checksum knows nothing of.
            return [re.sub(r'"bids":\[(\[?)', lambda m: '"bids":[[1.0,1.0]' + (",[" if m[1] else ""), text)]
    return [text]


def _millis() -> int:
    return time.time_ns() // 1_000_000
