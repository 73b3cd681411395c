"""What every venue with the channel `orders` must do, with it alone and beside the venue's own `book`."""

import asyncio
from collections import Counter
from itertools import groupby
from types import SimpleNamespace

import pytest

from booktape.config.reader import load_config
from booktape.venues import get_venue
from support import naive
from support.recording import feed, hurry, recording, status_of, write_config
from support.skipping_clock import run_skipping
from support.stand_ins import ORDER_STAND_INS, KrakenLevel3

each = pytest.mark.parametrize("kind", ORDER_STAND_INS, ids=lambda kind: kind.__name__)


def levels_of(orders, limit):
    """A side that is cut off by a count of orders may lack some at its last price, which is left out."""
    sides = {"bid": Counter(), "ask": Counter()}
    for _, side, price, size in orders:
        sides[side][price] += size
    for side in sides.values() if limit else ():
        side.popitem()
    return naive.NaiveBook(sides["bid"].items(), sides["ask"].items())


async def settle(server, recorder, channels=("orders",)):
    """Trade on until every book has been in sync for a while."""
    steps_in_sync = 0
    async with asyncio.timeout(600):
        while steps_in_sync < 15:
            server.step_orders()
            if "book" in channels:
                server.step()
            await server.delivered()
            await recorder.resources.stamper.validated()
            markets = [recorder.resources.pipeline.market(f"{server.venue}:{s}") for s in server.working]
            in_sync = all(market and market.is_trusted(name) for market in markets for name in channels)
            steps_in_sync = steps_in_sync + 1 if in_sync else 0
            await asyncio.sleep(0.01 if in_sync else 0.5)


def record(root, monkeypatch, server, story, channels=("orders",), **tuning):
    async def run():
        async with server.running():
            wanted = feed(server, *server.working, channels=channels, **server.keys)
            async with recording(write_config(root, wanted, **tuning)) as recorder:
                await settle(server, recorder, channels)
                return await story(recorder)

    for variable, value in server.environment:
        monkeypatch.setenv(variable, value)
    hurry(monkeypatch, server.venue, snapshot_age=0)
    result = run_skipping(run())
    assert server.violations == server.breaches == []
    first, second = (f"{server.venue}:{symbol}" for symbol in server.working)
    return SimpleNamespace(first=first, second=second, result=result)


def assert_true_orders(root, server, derived=True):
    for symbol in server.working:
        market, seen = f"{server.venue}:{symbol}", 0
        history = [
            [(server.order_id(order.number), order.side, order.price, order.size) for order in orders]
            for orders in server.order_history[symbol]
        ]
        if get_venue(server.venue).queue_order == "unknown":
            history = list(map(sorted, history))
        quality, steps = naive.intervals(root, market, "orders"), naive.steps(root, market)
        levels, place = [(step.ts, step.book and step.book.copy()) for step in steps], 0
        for ts, orders in naive.order_steps(root, market):
            if orders is None or not naive.is_trusted(quality, ts):
                continue
            unknown = get_venue(server.venue).queue_order == "unknown"
            place, seen = history.index(sorted(orders) if unknown else orders, place), seen + 1
            if derived:
                assert [book for at, book in levels if at <= ts][-1] == levels_of(orders, server.order_limit)
        assert seen >= 10
        assert history[place] == history[-1]


@each
def test_a_loss_and_a_disconnect_end_trust_and_every_trusted_book_is_true(root, monkeypatch, kind):
    async def story(recorder):
        server.lose_an_order_message(server.working[0])
        await settle(server, recorder)
        server.disconnect()
        await asyncio.sleep(1)
        await settle(server, recorder)
        return await status_of(recorder)

    told = record(root, monkeypatch, server := kind(), story)

    assert_true_orders(root, server)
    shared = [server.order_loss] if server.loss_is_shared else []
    for channel in ("orders", "book"):
        assert naive.end_reasons(root, told.first, channel) == [server.order_loss, "disconnect", "shutdown"]
        assert naive.end_reasons(root, told.second, channel) == [*shared, "disconnect", "shutdown"]
    rows = naive.intervals(root, told.second, "orders")
    assert {row["checks"].removesuffix(server.audits) for row in rows} == {server.order_checks}
    status = told.result.markets[0]
    assert (status.in_sync, status.gaps) == (True, {server.order_loss: 1, "disconnect": 1})
    assert {name: each.trusted for name, each in status.channels.items()} == {"orders": True, "book": True}


def test_beside_its_own_book_nothing_is_derived_and_each_is_restored_alone(root, monkeypatch):
    async def story(recorder):
        server.lose_an_order_message(server.working[0])
        server.lose_a_book_message(server.working[1])
        await settle(server, recorder, ("orders", "book"))

    told = record(root, monkeypatch, server := KrakenLevel3(), story, ("orders", "book"))

    assert_true_orders(root, server, derived=False)
    for market, broken, whole in ((told.first, "orders", "book"), (told.second, "book", "orders")):
        assert naive.end_reasons(root, market, broken) == ["bad-checksum", "shutdown"]
        assert naive.end_reasons(root, market, whole) == ["shutdown"]
    for step in naive.steps(root, told.first):
        assert step.book is None or step.book in server.history[server.working[0]]


def test_quiet_orders_are_confirmed_and_a_dropped_subscription_is_found(root, monkeypatch):
    async def story(recorder):
        for client in server.clients:
            client.topics.discard(("orders", server.working[0]))
        server.lose_an_order_message(server.working[0])
        await asyncio.sleep(30)
        await settle(server, recorder)

    told = record(root, monkeypatch, server := KrakenLevel3(), story, quiet_after="20s")

    assert_true_orders(root, server)
    assert naive.end_reasons(root, told.first, "orders") == ["sequence-gap", "shutdown"]
    assert naive.end_reasons(root, told.second, "orders") == ["shutdown"]


def test_a_halt_ends_orders_and_levels_until_trading_resumes(root, monkeypatch):
    async def story(recorder):
        server.suspend(symbol := server.working[0], "maintenance")
        await asyncio.sleep(25)
        status = await status_of(recorder)
        server.reopen(symbol)
        server.working.sort()
        await settle(server, recorder)
        return status

    told = record(root, monkeypatch, server := KrakenLevel3(), story, listing_every="10s")

    assert_true_orders(root, server)
    assert (told.result.markets[0].halted, told.result.markets[0].in_sync) == (True, None)
    for channel in ("orders", "book"):
        reasons = naive.end_reasons(root, told.first, channel)
        assert [reason for reason, _ in groupby(reasons)] == ["halted", "shutdown"]


def test_a_reload_switches_between_derived_levels_and_the_venues_own(root, monkeypatch):
    async def reload(recorder, *channels):
        config = write_config(root, feed(server, *server.working, channels=channels, **server.keys))
        await recorder.reload(lambda: load_config(config))
        await settle(server, recorder, set(channels) - {"trades"})

    async def story(recorder):
        await reload(recorder, "orders", "book", "trades")
        [client] = server.subscribers("book", symbol := server.working[0])
        await reload(recorder, "orders", "trades")
        server.send(client, server.snapshot(symbol))  # As if it had been under way when the book was left.
        await asyncio.sleep(5)
        await settle(server, recorder)
        await reload(recorder, "orders")
        return await status_of(recorder)

    told = record(root, monkeypatch, server := KrakenLevel3(), story)

    assert naive.end_reasons(root, told.second) == ["unsubscribed", "unsubscribed", "shutdown"]
    assert [(market.in_sync, market.gaps) for market in told.result.markets] == [(True, {})] * 2
    for market in (told.first, told.second):
        assert naive.end_reasons(root, market, "orders") == ["shutdown"]
        *_, (_, orders), _ = naive.order_steps(root, market)
        books = [step.book.copy() for step in naive.steps(root, market) if step.book]
        assert books[-1] == levels_of(orders, None)
