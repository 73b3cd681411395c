"""A Binance on loopback: combined streams and REST on one port, with whatever replies a test sets up."""

import asyncio
import json
import logging
import time
from contextlib import asynccontextmanager, suppress
from urllib.parse import parse_qs, urlsplit

from websockets.asyncio.server import broadcast, serve
from websockets.exceptions import ConnectionClosed


class Binance:
    """Spot, with simulated markets. `interval` is the time between their steps."""

    venue = "binance"

    def __init__(self, markets=(), interval=0.02):
        self.markets = {market.symbol: market for market in markets}
        self.clients = {}
        """Each one's streams."""
        self.connects = 0
        self.commands = []
        self.requests = []
        """When each REST request came, and its path."""
        self.muted = set()
        self._interval = interval

    @asynccontextmanager
    async def running(self, tls=None):
        silent = logging.Logger("binance", logging.CRITICAL)
        options = {"process_request": self._route, "logger": silent, "ssl": tls, "compression": None}
        async with serve(self._attend, "127.0.0.1", 0, close_timeout=0.2, **options) as server:
            self.port = next(iter(server.sockets)).getsockname()[1]
            address = f"{'s' if tls else ''}://127.0.0.1:{self.port}"
            self.ws_url, self.rest_url = f"ws{address}", f"http{address}"
            trading = asyncio.create_task(self._trade())
            try:
                yield self
            finally:
                trading.cancel()

    def send(self, stream, text):
        if stream not in self.muted:
            broadcast([client for client, streams in self.clients.items() if stream in streams], text)

    def publish(self, stream, **data):
        self.send(stream, json.dumps({"stream": stream, "data": {"E": time.time_ns() // 10**6, **data}}))

    def disconnect(self):
        for client in self.clients:
            client.transport.abort()

    def advance(self, market):
        step, name, number = market.step(), market.symbol.lower(), market.number
        for fill in step.fills:
            trade = {"t": fill.number, "p": str(fill.price), "q": str(fill.size), "m": fill.side == "sell"}
            self.publish(f"{name}@trade", e="trade", s=market.symbol, T=time.time_ns() // 10**6, **trade)
        levels = {"b": texts(step.bids), "a": texts(step.asks)}
        self.publish(f"{name}@depth@100ms", e="depthUpdate", s=market.symbol, U=number, u=number, **levels)

    async def reply(self, path, query):
        """A status, a text and headers."""
        if path.endswith("exchangeInfo"):
            listed = [{"symbol": symbol, "status": "TRADING"} for symbol in self.markets]
            return 200, json.dumps({"symbols": listed}), {}
        market = self.markets[query["symbol"]]
        bids, asks = (texts(side[: int(query["limit"])]) for side in market.book())
        return 200, json.dumps({"lastUpdateId": market.number, "bids": bids, "asks": asks}), {}

    async def _route(self, client, request):
        url = urlsplit(request.path)
        if url.path.endswith("/stream"):
            return None
        self.requests.append((time.monotonic(), request.path))
        status, text, headers = await self.reply(url.path, {k: v[0] for k, v in parse_qs(url.query).items()})
        response = client.respond(status, text)
        response.headers.update(headers)
        return response

    async def _attend(self, client):
        streams = self.clients[client] = set(
            parse_qs(urlsplit(client.request.path).query)["streams"][0].split("/")
        )
        self.connects += 1
        try:
            with suppress(ConnectionClosed):
                async for text in client:
                    command = json.loads(text)
                    self.commands.append(command)
                    (streams.update if command["method"] == "SUBSCRIBE" else streams.difference_update)(
                        command["params"]
                    )
                    await client.send(json.dumps({"result": None, "id": command["id"]}))
        finally:
            del self.clients[client]

    async def _trade(self):
        while True:
            await asyncio.sleep(self._interval)
            for market in list(self.markets.values()):
                self.advance(market)


def texts(levels):
    return [[str(price), str(size)] for price, size in levels]
