"""A recorder and its exchange in another thread, for tests that run commands beside them."""

import time
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager

from structlog.testing import capture_logs

from booktape.runtime import logs
from support.binance import Binance
from support.recording import feed, hurry, in_sync, recording, until, write_config
from support.serving import in_background
from support.truth import TrueMarket


class RunningRecorder:
    """It records `binance:A` and `binance:B`, from `start` to `stop`."""

    def __init__(self, root, server, call, stack):
        self.root, self.server, self.call, self._stack = root, server, call, stack

    def start(self, wall=time.time_ns, channels=("book", "trades")):
        config = write_config(self.root, feed(self.server, *self.server.markets, channels=channels))
        self.recorder = self.call(self._stack.enter_async_context, recording(config, wall))
        self.moves_on()

    def stop(self):
        self.call(self._stack.aclose)

    def moves_on(self):
        """Waits until every market has trusted trades, and a newer book than at the call."""
        markets, pipeline = (
            [f"binance:{name}" for name in self.server.markets],
            self.recorder.resources.pipeline,
        )
        self.call(in_sync, self.recorder, *markets)
        self.call(until, lambda: all(pipeline.market(market).is_trusted("trades") for market in markets))

    def keep_books_down(self):
        async def refuse(path, query):
            return 503, "", {}

        self.server.reply = refuse
        self.call(self.server.disconnect)


@contextmanager
def running_recorder(root, monkeypatch, symbols="AB", **settings):
    # Otherwise the recorder would log into the output of a command, which may be closed at any moment.
    monkeypatch.setattr(logs, "configure", lambda level: None)
    hurry(monkeypatch, "binance", rest_weight=10**6)
    server = Binance([TrueMarket(symbol, seed=seed) for seed, symbol in enumerate(symbols, 1)], interval=0.02)

    @asynccontextmanager
    async def both():
        async with server.running(), stack:
            yield

    stack = AsyncExitStack()
    with capture_logs(), in_background(both()) as call:
        (running := RunningRecorder(root, server, call, stack)).start(**settings)
        yield running
