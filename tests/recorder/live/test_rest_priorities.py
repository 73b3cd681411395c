"""Lost books go first, with a shallow snapshot if need be. Refreshes and polls take what is left."""

import asyncio
from contextlib import ExitStack, asynccontextmanager
from decimal import Decimal

import pytest

from booktape.daemon.disk import measure_disk
from booktape.daemon.inspection import inspect_recorder
from booktape.live.rest_budget import Priority, RestBudget
from booktape.venues.kit import Limits, Request
from support import naive
from support.recording import feed, hurry, position, recording, until, write_config
from support.stand_ins import BinanceSpot


def exchange(books, levels):
    return BinanceSpot([*(f"S{number}" for number in range(books)), "GONE"], depth=levels)


def depths_asked(server, symbol=None):
    queries = (query for _, _, query in server.rest_limits.served if query)
    return [int(query["limit"]) for query in queries if symbol in (None, query["symbol"])]


def requesters(recorder):
    return {
        r.market.name: r for c in recorder.collectors.values() for r in c.subscriptions.requesters.values()
    }


@asynccontextmanager
async def recorded(server, root, build=False, **tuning):
    """Every market sends a diff now and then, which changes nothing."""

    async def tick():
        while True:
            await asyncio.sleep(0.05 + len(server.working) / 1000)
            for symbol in server.working:
                server.change(symbol, [], [])

    async with server.running():
        ticking = asyncio.create_task(tick())
        config = write_config(root, feed(server, *server.working, channels=["book"]), **tuning)
        try:
            async with recording(config, build=build) as recorder:
                await all_in_sync(server, recorder)
                yield recorder
        finally:
            ticking.cancel()
    assert server.breaches == []


async def all_in_sync(server, recorder):
    """`until` gives up before Binance's minute is over, so no book can have waited for the next."""
    await until(lambda: all(position(recorder, f"binance:{symbol}") for symbol in server.working))


async def test_400_books_sync_within_the_first_minutes_weight(root, monkeypatch):
    hurry(monkeypatch, "binance")
    server = exchange(400, levels=1)
    async with recorded(server, root):
        assert len(depths_asked(server)) == 400

    assert sum(server.rest_limits.weigh(path, query) for _, path, query in server.rest_limits.served) <= 4800


async def test_a_few_books_get_the_configured_depth_at_once(root):
    server = exchange(15, levels=1)
    async with recorded(server, root):
        assert depths_asked(server) == [5000] * 15


async def test_shallow_books_are_deepened_without_a_gap_unless_they_are_whole(root, monkeypatch):
    hurry(monkeypatch, "binance", rest_weight=400, rest_window=0.2)
    server = exchange(2, levels=120)
    server.rest_limits.speed = 6000
    bids, asks = server.book("S1")
    server.change("S1", *([(price, Decimal(0)) for price, _ in side[50:]] for side in (bids, asks)))
    monkeypatch.setattr(RestBudget, "ceiling_for_depth", 0)
    async with recorded(server, root, build=True) as recorder:
        await until(lambda: 5000 in depths_asked(server) and not requesters(recorder)["binance:S0"].shallow)

    assert (depths_asked(server, "S0"), depths_asked(server, "S1")) == ([100, 5000], [100])
    books = [step.book for step in naive.steps(root, "binance:S0") if step.book is not None]
    assert len(books[0].bids) == 100 and books[-1] == server.history["S0"][-1]
    assert naive.end_reasons(root, "binance:S0")[-1] == "shutdown"
    assert set(naive.end_reasons(root, "binance:S0")[:-1]) <= {"continues"}


@pytest.fixture
def cramped(monkeypatch):
    """Enough weight for a few shallow snapshots, and never for one of full depth."""
    hurry(monkeypatch, "binance", rest_weight=150)
    monkeypatch.setattr(RestBudget, "ceiling_for_depth", 0)
    return exchange(4, levels=120)


async def test_a_lost_book_passes_the_refreshes_that_wait_including_its_own(root, cramped):
    async with recorded(cramped, root, refresh_every="1s") as recorder:
        budget = next(iter(recorder.collectors.values())).rest.budget
        await until(lambda: len(budget._queues[Priority.ROUTINE]) == 4)
        cramped.lose_a_book_message("S3")
        after_the_loss = cramped.number("S3")
        await until(lambda: (position(recorder, "binance:S3") or 0) >= after_the_loss)

    assert len(depths_asked(cramped, "S3")) == 2 and len(depths_asked(cramped)) == 5


async def test_a_book_near_its_edge_passes_the_routine_refreshes_and_goes_deeper(root, cramped):
    async with recorded(cramped, root):
        bids, _ = cramped.book("S0")
        cramped.change("S0", [(price, Decimal(0)) for price, _ in bids[:60]], [])
        await until(lambda: len(depths_asked(cramped, "S0")) == 2)

    assert depths_asked(cramped, "S0") == [100, 1000]


async def test_a_silent_book_is_checked_with_a_snapshot_that_the_budget_has_room_for(root, cramped):
    async with recorded(cramped, root) as recorder:
        before = len(depths_asked(cramped))
        requesters(recorder)["binance:S0"].refresh()
        await until(lambda: len(depths_asked(cramped)) > before)


async def test_refreshes_that_starve_raise_a_warning(root, cramped, monkeypatch):
    monkeypatch.setattr("booktape.live.snapshots._ROUTINE_WITHIN", -60)
    async with recorded(cramped, root) as recorder:
        await until(next(iter(recorder.collectors.values())).rest.budget.overdue)
        status = await inspect_recorder(recorder, measure_disk(root, 0), 0)

    assert any("are overdue, because the REST limit of binance" in warning for warning in status.warnings)


async def ask(stack, budget, priority, weight=1, deadline=0):
    turn = stack.enter_context(budget.queue([Request("/", weight)], priority, deadline, asyncio.Event()))
    await asyncio.sleep(0.002)
    return turn


async def test_slow_refreshes_and_polls_leave_places_for_lost_books():
    budget = RestBudget(Limits(rest_weight=1000))
    with ExitStack() as in_flight:
        others = [await ask(in_flight, budget, p) for p in [Priority.ROUTINE, Priority.TIMELY] * 3]

        assert sum(turn.request is not None for turn in others) == 2
        assert (await ask(in_flight, budget, Priority.LOST_BOOK)).request is not None


@pytest.mark.parametrize("priority", [Priority.TIMELY, Priority.ROUTINE])
async def test_refreshes_and_polls_leave_enough_for_every_book_to_resync(priority):
    budget, granted = RestBudget(Limits(rest_weight=6000, rest_window=60)), []
    budget.resync_weight = 400 * 5
    for asker, weight in [(priority, 250)] * 20 + [(Priority.LOST_BOOK, 400 * 5)]:
        with ExitStack() as stack:
            turn = await ask(stack, budget, asker, weight)
            turn.sent = turn.request is not None
            granted.append(turn.sent)

    assert 10 <= sum(granted[:-1]) <= 11 and granted[-1]
