"""Moving to a new socket, when the two do not simply say the same."""

import asyncio

import pytest

from booktape.live import connection
from support import naive
from support.recording import feed, hurry, position, recording, until, write_config
from support.stand_ins import Okx

NOTICE = {"event": "notice", "code": "64008", "msg": "upgrade"}


@pytest.fixture(autouse=True)
def quick_venues(monkeypatch):
    monkeypatch.setattr(connection, "OVERLAP", 0.3)
    hurry(monkeypatch, "okx")


def switched(logged):
    return any("socket" in line["event"] for line in logged)


async def test_a_book_that_breaks_as_the_old_socket_dies_is_recovered(root, logged):
    class Slow(Okx):
        gate = None

        async def _route(self, client, request):
            if self.gate and "Upgrade" in request.headers:
                self.knocked = True
                await self.gate.wait()
            return super()._route(client, request)

    async with Slow().running() as server:
        symbol, server.knocked = server.working[0], False
        async with recording(write_config(root, feed(server, symbol, channels=["book"]))) as recorder:
            await until(lambda: position(recorder, f"okx:{symbol}"))
            (keeper,) = (k for c in recorder.collectors.values() for k in c.subscriptions.requesters.values())
            server.gate = asyncio.Event()
            server.publish("book", symbol, NOTICE)
            await until(lambda: server.knocked)
            server.lose_a_book_message(symbol)
            await server.delivered()
            server.disconnect()
            await until(lambda: keeper.snapshots_asked)
            server.gate.set()
            await until(lambda: switched(logged) and position(recorder, f"okx:{symbol}"))

            server.lose_a_book_message(symbol)
            await until(lambda: position(recorder, f"okx:{symbol}") == server.number(symbol), timeout=10)

    assert naive.end_reasons(root, f"okx:{symbol}") == ["sequence-gap", "sequence-gap", "shutdown"]


def quote(server, symbol, bid):
    return server.push("bbo-tbt", symbol, bids=[[str(bid), "1", "0", "1"]], asks=[["101", "1", "0", "1"]])


async def test_an_old_socket_that_has_gone_dead_is_a_gap(root, logged):
    async with Okx().running() as server:
        symbol = server.working[0]
        async with recording(write_config(root, feed(server, symbol, channels=["quotes"]))):
            (old,) = await until(lambda: server.subscribers("quotes", symbol))
            server.send(old, quote(server, symbol, 1))
            server.send(old, NOTICE)
            # From here it carries nothing either way, so it misses the second quote.
            old.topics.clear()
            old.transport.pause_reading()
            await until(lambda: server.subscribers("quotes", symbol))
            server.publish("quotes", symbol, quote(server, symbol, 3))
            await until(lambda: switched(logged))
            old.transport.abort()

    assert [row["bid_price"] for row in naive.rows(root, "quotes")] == [1, 3]
    assert naive.end_reasons(root, f"okx:{symbol}", "quotes") == ["disconnect", "shutdown"]


@pytest.mark.parametrize("later", [[2, 3], []], ids=["busy", "quiet"])
async def test_what_the_new_socket_restates_is_not_stored_after_newer_data(root, logged, later):
    async with Okx().running() as server:
        symbol = server.working[0]
        async with recording(write_config(root, feed(server, symbol, channels=["book", "quotes"]))):
            (old,) = await until(lambda: server.subscribers("quotes", symbol))
            server.send(old, first := quote(server, symbol, 1))
            server.send(old, NOTICE)
            (new,) = await until(lambda: set(server.subscribers("quotes", symbol)) - {old})
            server.send(new, first)
            for bid in later:
                server.publish("quotes", symbol, quote(server, symbol, bid))
                server.step()
            await until(lambda: switched(logged))
            server.step()
            await server.delivered()

    bids = [row["bid_price"] for row in naive.rows(root, "quotes")]
    assert bids == sorted(bids) and set(bids) == {1, *later}
    for channel in ("book", "quotes"):
        assert naive.end_reasons(root, f"okx:{symbol}", channel) == ["shutdown"]
    books = [step.book.copy() for step in naive.steps(root, f"okx:{symbol}") if step.book]
    assert books[-1] == server.history[symbol][-1]
