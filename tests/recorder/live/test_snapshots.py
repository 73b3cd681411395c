"""A book is asked for once. A second resubscription would break the book that the first one brought."""

import asyncio
import json
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest

from support import naive
from support.recording import feed, hurry, position, recording, until, write_config
from support.stand_ins import OxFun

SYMBOL = OxFun.symbols[0]
MARKET, TOPIC = f"oxfun:{SYMBOL}", f"depthUpdate:{SYMBOL}"
LONGER_THAN_THE_BACKOFF = 0.5


class Distant(OxFun):
    """Requests wait until the test lets them arrive, and the market moves on after each."""

    def __init__(self):
        super().__init__()
        self.on_their_way = []

    def answer(self, client, text):
        self.on_their_way.append((client, text))

    def book_requests(self):
        return [json.loads(text)["op"] for _, text in self.on_their_way if TOPIC in text]

    async def answer_all(self):
        requests, self.on_their_way = self.on_their_way, []
        for request in requests:
            super().answer(*request)
            self.step()
            self.step()
        await self.delivered()

    async def refuse_without_naming_a_market(self):
        [client] = self.clients
        self.send(client, {"event": "subscribe", "success": False, "message": "invalid", "code": "20015"})
        await self.delivered()


@pytest.fixture
def subscribing(root, monkeypatch):
    """A recorder whose first request is on its way. Liveness is checked only when the test says so."""
    hurry(monkeypatch, "oxfun")
    monkeypatch.setattr("booktape.live.recorder._LIVENESS_EVERY", 3600)

    @asynccontextmanager
    async def start(**tuning):
        async with Distant().running() as server:
            config = write_config(root, feed(server, *server.working, channels=["book"]), **tuning)
            async with recording(config) as recorder:
                await until(server.book_requests)
                (collector,) = recorder.collectors.values()
                yield SimpleNamespace(
                    server=server,
                    appender=recorder.appender,
                    subscriptions=collector.subscriptions,
                    check_liveness=collector.subscriptions.check_liveness,
                    has_book=lambda: position(recorder, MARKET),
                )

    return start


async def test_a_refusal_that_names_no_market_does_not_double_a_resync(root, subscribing):
    async with subscribing() as rig:
        await rig.server.answer_all()
        rig.server.lose_a_book_message(SYMBOL)
        await rig.server.refuse_without_naming_a_market()
        await rig.check_liveness()
        await until(lambda: rig.server.book_requests()[-2:] == ["unsubscribe", "subscribe"])
        await rig.server.answer_all()

    assert naive.end_reasons(root, MARKET) == ["sequence-gap", "shutdown"]


async def test_a_market_that_has_just_asked_alone_waits_for_that_answer(root, subscribing, logged):
    async with subscribing(snapshot_timeout="2s") as rig:
        rig.server.on_their_way.clear()
        await rig.server.refuse_without_naming_a_market()
        await rig.check_liveness()
        await until(lambda: any(line["event"] == "no snapshot came in time" for line in logged))
        await asyncio.sleep(LONGER_THAN_THE_BACKOFF)
        await rig.server.answer_all()

    assert naive.end_reasons(root, MARKET) == ["shutdown"]


async def test_a_snapshot_that_waits_for_validation_is_not_asked_for_again(subscribing, monkeypatch, logged):
    async with subscribing(snapshot_timeout="1s") as rig:
        with monkeypatch.context() as slow_save:
            slow_save.setattr(type(rig.appender), "work", lambda self, enough=None: None)
            rig.appender._begin(rig.appender._save_midway(rig.appender.floor - 1, with_books=True))
            await rig.server.answer_all()
            await asyncio.sleep(1.3)
        await until(rig.has_book)

    assert all(line["event"] != "no snapshot came in time" for line in logged)


async def test_a_stalled_book_is_resubscribed_once(root, subscribing):
    async with subscribing() as rig:
        await rig.server.answer_all()
        await rig.check_liveness()
        rig.subscriptions.silence_timers[MARKET, "book"].heard -= 3600
        await rig.check_liveness()
        await until(lambda: len(rig.server.book_requests()) >= 2)
        await asyncio.sleep(LONGER_THAN_THE_BACKOFF)
        await rig.server.answer_all()

    assert naive.end_reasons(root, MARKET) == ["stall", "shutdown"]


async def test_a_resubscription_that_waits_its_turn_is_dropped_once_a_snapshot_comes(root, subscribing):
    async with subscribing() as rig:
        server, [connection] = rig.server, rig.subscriptions.connections
        await server.answer_all()
        pace = connection.session._pace
        pace.interval = 3600
        server.lose_a_book_message(SYMBOL)
        await until(lambda: rig.subscriptions.requesters[MARKET, "book"].snapshots_asked)
        server.publish("book", SYMBOL, server.snapshot(SYMBOL))
        await until(rig.has_book)
        pace.interval = 0
        await connection.flushed()
        await server.delivered()
        await server.answer_all()

    assert naive.end_reasons(root, MARKET) == ["sequence-gap", "shutdown"]
