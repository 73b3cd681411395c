"""A recorder with its health port, and an exchange that moves only when told, in a background thread."""

import asyncio
import socket
from contextlib import asynccontextmanager, contextmanager
from urllib.parse import quote

import httpx
from prometheus_client.parser import text_string_to_metric_families

from booktape.config.reader import load_config
from booktape.daemon.service import monitoring
from booktape.daemon.systemd import Systemd
from booktape.live.recorder import open_recorder
from booktape.live.transport import tls
from booktape.simulator.exchange import SimulatedExchange
from booktape.simulator.market import SimulatedMarket
from support.commands import wait_until
from support.recording import feed, write_config
from support.serving import in_background


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def simulated(*symbols, interval=3600, kind=SimulatedExchange):
    return kind([SimulatedMarket(symbol, seed) for seed, symbol in enumerate(symbols)], interval)


class Monitored:
    def __init__(self, root, exchange):
        self.root, self.exchange, self.port = root, exchange, free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.client = httpx.Client(base_url=self.url, timeout=30, verify=tls())

    def get(self, path):
        return self.client.get(path)

    def book(self, symbol, query=""):
        return self.get(f"/book/oxfun:{quote(symbol, safe='')}{query}")

    def metrics(self):
        """Values by name and then the labels' values, as Prometheus's own parser reads them."""
        families = text_string_to_metric_families(self.get("/metrics").text)
        return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}

    def advance(self, symbol, steps=1):
        for _ in range(steps):
            self.call(self.exchange.advance, self.exchange.markets[symbol])

    def until_healthy(self):
        wait_until(lambda: self.get("/healthz").status_code == 200, lambda: self.get("/healthz").text)

    def until_problem(self, text):
        def found():
            return next((p for p in self.get("/healthz").json()["problems"] if text in p), None)

        return wait_until(found, lambda: f"{text!r} in {self.get('/healthz').text}")

    @asynccontextmanager
    async def running(self, feed_keys, tuning):
        async with self.exchange.running():
            feeds = feed(self.exchange, *self.exchange.markets, **feed_keys)
            settings = {"name": "rig", "stall_after": "5m", "min_free": "1MB", **tuning}
            self.config_file = write_config(self.root, feeds, **settings)
            with self.config_file.open("a") as file:
                file.write(f'\n[health]\nport = {self.port}\nallow_hosts = ["Tape.Example"]\n')
            config = load_config(self.config_file)
            with self.client, open_recorder(config, supervisor=Systemd()) as self.recorder:
                async with monitoring(self.recorder):
                    running = asyncio.create_task(self.recorder.run())
                    try:
                        yield
                    finally:
                        self.recorder.resources.stopping.set()
                        await running


@contextmanager
def monitored(root, exchange, feed_keys=None, **tuning):
    rig = Monitored(root, exchange)
    with in_background(rig.running(feed_keys or {}, tuning)) as rig.call:
        yield rig
