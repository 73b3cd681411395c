"""What the recorder holds must level off, however often it reconnects."""

import asyncio
import gc
import sys

import pytest
import structlog

from booktape.simulator.exchange import SimulatedExchange
from booktape.simulator.market import SimulatedMarket
from support.recording import feed, hurry, in_sync, position, recording, until, write_config
from support.truth import TrueMarket, assert_true_books


@pytest.fixture
def no_logs():
    """Captured lines would be the one thing that grows."""
    before = structlog.get_config()
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("error"))
    yield
    structlog.configure(**before)


def live_objects():
    """The containers, and all small allocations, which include texts and numbers."""
    gc.collect()
    # The interpreter's cache of attribute names would add a few thousand at random.
    (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
    return len(gc.get_objects()), sys.getallocatedblocks()


# Both at once would take half a minute.
@pytest.mark.parametrize(("count", "reconnects"), [(2, 500), (200, 35)])
async def test_memory_tasks_and_descriptors_level_off_over_many_reconnects(
    root, monkeypatch, no_logs, count, reconnects
):
    psutil = pytest.importorskip("psutil")
    monkeypatch.setattr("booktape.live.pacing.Backoff.next_delay", lambda self: 0)
    hurry(monkeypatch, "oxfun", connect_interval=0, send_interval=0, topics_per_connection=2 * count)
    busy = SimulatedMarket("BUSY", 1, depth=8)  # A TrueMarket would grow by itself.

    class Sleepy(SimulatedExchange):
        def advance(self, market):
            return market is busy and super().advance(market)

    markets = [busy, *(SimulatedMarket(f"S{number}", 1, depth=1) for number in range(count - 1))]
    usage = []
    async with Sleepy(markets, 0.002).running() as server:
        async with recording(write_config(root, feed(server, "*"))) as recorder:
            (link,) = await until(
                lambda: [c for x in recorder.collectors.values() for c in x.subscriptions.connections]
            )
            for round_ in range(1, reconnects + 1):
                await until(
                    lambda round_=round_: (
                        link.generation == round_ and position(recorder, f"oxfun:{markets[-1].symbol}")
                    )
                )
                if round_ in (reconnects // 5, reconnects):
                    for _ in range(2):  # The writer holds on to its last block, so that must be a small one.
                        await in_sync(recorder, "oxfun:BUSY")
                        recorder.appender.flush()
                        await until(lambda: not recorder.writer.queued_bytes)
                    usage.append((len(asyncio.all_tasks()), psutil.Process().num_fds(), *live_objects()))
                server.disconnect()

    tasks, descriptors, containers, allocations = (late - early for early, late in zip(*usage, strict=True))
    assert tasks <= 5 and descriptors <= 5
    # One object kept for each market and reconnect would make 5,600, and one for each reconnect 400.
    # The exchange keeps its last 200 trades.
    assert containers < 350 and allocations < 4000
    truth = TrueMarket("BUSY")
    while truth.number < busy.number:
        truth.step()
    assert_true_books(root, "oxfun", truth)
