"""One weighted budget per venue, and bans that outlive a restart."""

import time

from support import naive
from support.binance import Binance
from support.recording import feed, hurry, in_sync, position, recording, until, write_config
from support.truth import TrueMarket


class Metered(Binance):
    """Binance's rule at a smaller scale: weight is counted in fixed windows."""

    WINDOW, BUDGET, WEIGHT = 0.5, 250, 5
    refusals = 0
    _window, _used = 0, 0

    async def reply(self, path, query):
        window = time.monotonic() // self.WINDOW
        self._used = (self._used if window == self._window else 0) + (self.WEIGHT if query else 20)
        self._window = window
        if self._used > self.BUDGET:
            self.refusals += 1
            return 429, "", {"Retry-After": "1"}
        status, text, _ = await super().reply(path, query)
        return status, text, {"X-MBX-USED-WEIGHT-1M": str(self._used)}


async def test_125_books_that_resync_at_once_draw_no_429_and_go_in_config_order(root, monkeypatch):
    hurry(monkeypatch, "binance", rest_weight=Metered.BUDGET, rest_window=Metered.WINDOW)
    symbols = [f"S{number}" for number in range(125)]
    async with Metered([TrueMarket(symbol, depth=2) for symbol in symbols], 0.25).running() as server:
        wanted = feed(server, "S124", "*", channels=["book"], depth=100)
        async with recording(write_config(root, wanted)) as recorder:
            await until(lambda: all(position(recorder, f"binance:{symbol}") for symbol in symbols))
            before = len(server.requests)
            server.disconnect()
            await until(lambda: len(server.requests) >= before + 125)
            await until(lambda: all(position(recorder, f"binance:{symbol}") for symbol in symbols))

    assert server.refusals == 0
    assert any("S124" in path for _, path in server.requests[before : before + 4])
    assert naive.end_reasons(root, "binance:S7") == ["disconnect", "shutdown"]


async def test_a_ban_stops_all_requests_even_after_a_restart_and_spares_the_socket(root, monkeypatch, logged):
    class Banning(Binance):
        async def reply(self, path, query):
            if query:
                return (
                    (429, "", {"Retry-After": "1"})
                    if len(self.requests) == 2
                    else (418, "", {"Retry-After": "120"})
                )
            return await super().reply(path, query)

    def trades_seen(recorder):
        return (market := recorder.resources.pipeline.market("binance:A")) and market.heartbeat("trades")[0]

    hurry(monkeypatch, "binance")
    async with Banning([TrueMarket("A")]).running() as server:
        config = write_config(root, feed(server, "A"))
        async with recording(config):
            await until(lambda: sum(line["event"] == "cannot fetch the snapshot" for line in logged) == 2)
        async with recording(config) as recorder:
            first = await until(lambda: trades_seen(recorder))
            await until(lambda: trades_seen(recorder) > first + 10**9)
            (collector,) = recorder.collectors.values()
            assert 60 < collector.rest.budget.banned_for <= 120

    assert len(server.requests) == 3
    assert server.requests[2][0] - server.requests[1][0] >= 1
    assert server.connects == 2


async def test_a_snapshot_that_never_comes_times_out_and_is_asked_for_again(root, monkeypatch):
    class Slow(Binance):
        async def reply(self, path, query):
            if len(self.requests) == 2:
                await until(lambda: len(self.requests) > 2)
            return await super().reply(path, query)

    hurry(monkeypatch, "binance")
    async with Slow([TrueMarket("A")]).running() as server:
        async with recording(write_config(root, feed(server, "A"), snapshot_timeout="1s")) as recorder:
            await in_sync(recorder, "binance:A")

    assert len(server.requests) == 3
