"""The recorder on real sockets, against venues that misbehave."""

import asyncio
import json
import time
from itertools import pairwise

import pytest

from booktape.live import connection
from booktape.simulator.exchange import SimulatedExchange
from support import naive
from support.binance import Binance
from support.commands import booktape
from support.recording import feed, hurry, in_sync, position, recording, until, write_config
from support.stand_ins import Okx
from support.truth import TrueMarket, assert_true_books


@pytest.fixture(autouse=True)
def quick_venues(monkeypatch):
    hurry(monkeypatch, "oxfun")
    hurry(monkeypatch, "binance")


def events(logged, name, **fields):
    return [line for line in logged if {"event": name, **fields}.items() <= line.items()]


class Spoiling(SimulatedExchange):
    """Every diff of BAD has a wrong checksum."""

    def __init__(self, markets):
        super().__init__(markets, interval=0.02)
        self.subscribed = []

    def advance(self, market):
        if market.symbol == "BAD":
            self.spoil("BAD", "corrupt")
        super().advance(market)

    def answer(self, client, text):
        if '"subscribe"' in text:
            self.subscribed += [(topic, time.monotonic()) for topic in json.loads(text)["args"]]
        return super().answer(client, text)

    def times(self, topic):
        return [when for name, when in self.subscribed if name == topic]


async def test_one_bad_market_resyncs_alone_and_backs_off(root):
    markets = [TrueMarket("GOOD"), TrueMarket("THIN", depth=3), TrueMarket("BAD")]
    async with Spoiling(markets).running() as server, recording(write_config(root, feed(server, "*"))):
        await until(lambda: len(server.times("depthUpdate:BAD")) == 5)

    pauses = [later - earlier for earlier, later in pairwise(server.times("depthUpdate:BAD"))]
    assert all(pause >= least for pause, least in zip(pauses, (0.1, 0.2, 0.4, 0.8), strict=True))
    assert set(naive.end_reasons(root, "oxfun:BAD")[:4]) == {"bad-checksum"}
    for market in markets:
        assert_true_books(root, "oxfun", market)
    for symbol in ("GOOD", "THIN"):
        assert naive.end_reasons(root, f"oxfun:{symbol}") == ["shutdown"]
        assert len(server.times(f"depthUpdate:{symbol}")) == 1


async def test_a_book_that_never_comes_has_no_coverage_although_trades_do(root, logged):
    class Bookless(SimulatedExchange):
        def answer(self, client, text):
            return super().answer(client, text.replace("depthUpdate:", "ignored:"))

    async with Bookless([TrueMarket("A")], 0.02).running() as server:
        async with recording(write_config(root, feed(server, "A"), snapshot_timeout="1s")):
            await until(lambda: events(logged, "no snapshot came in time"))

    assert naive.rows(root, "trades")
    assert "oxfun:A" in booktape("quality", "--data", root, "--min-coverage", "50%", code=1).stderr


async def test_a_snapshot_that_no_diff_ever_joins_has_no_coverage(root):
    async with Binance([TrueMarket("A"), TrueMarket("B")]).running() as server:
        server.muted.add("b@depth@100ms")
        config = write_config(root, feed(server, "A", "B", channels=["book"]), snapshot_timeout="1s")
        async with recording(config) as recorder:
            await in_sync(recorder, "binance:A")
            await until(lambda: recorder.resources.pipeline.market("binance:B")._missed_since)

    assert "binance:B" in booktape("quality", "--data", root, "--min-coverage", "50%", code=1).stderr


async def test_every_kind_of_fault_is_healed(root, logged):
    market = TrueMarket("A")
    async with (
        SimulatedExchange([market], 0.02).running() as server,
        recording(write_config(root, feed(server, "a"))) as recorder,
    ):
        for count, mishap in enumerate(["drop", "corrupt", "truncate", None], 1):
            await in_sync(recorder, "oxfun:A")
            server.spoil("A", mishap) if mishap else server.disconnect()
            await until(lambda count=count: len(events(logged, "book in sync")) > count)

    assert_true_books(root, "oxfun", market)
    expected = ["sequence-gap", "bad-checksum", "undecodable", "disconnect", "shutdown"]
    assert naive.end_reasons(root, "oxfun:A") == expected
    assert [step.kind for step in naive.steps(root, "oxfun:A")].count("invalid") == 5


async def test_a_snapshot_that_is_too_old_is_fetched_again(root):
    class Stale(Binance):
        async def reply(self, path, query):
            if "symbol" in query and len(self.requests) == 2:
                await asyncio.sleep(0.1)
                return 200, json.dumps({"lastUpdateId": 90, "bids": [["1", "1"]], "asks": []}), {}
            return await super().reply(path, query)

    market = TrueMarket("A")
    async with (
        Stale([market]).running() as server,
        recording(write_config(root, feed(server, "A"))) as recorder,
    ):
        await in_sync(recorder, "binance:A")

    assert len(server.requests) == 3
    assert_true_books(root, "binance", market)


async def test_the_snapshot_is_refreshed_before_the_price_leaves_it_with_no_gap(root):
    market = TrueMarket("A", depth=30)
    async with Binance([market], 0.01).running() as server:
        async with recording(write_config(root, feed(server, "A", depth=5))) as recorder:
            await until(lambda: len(server.requests) >= 4)
            await in_sync(recorder, "binance:A")

    quality = naive.intervals(root, "binance:A")
    assert naive.end_reasons(root, "binance:A") == ["shutdown"]
    assert len({(row["known_min_bid"], row["known_max_ask"]) for row in quality}) > 1
    assert any("cross-check" in row["checks"] for row in quality)


async def test_a_channel_that_is_acknowledged_but_silent_is_noticed_and_resubscribed(root, logged):
    async with Binance([TrueMarket("A")]).running() as server:
        async with recording(write_config(root, feed(server, "A"), quiet_after="1s")) as recorder:
            await until(
                lambda: (m := recorder.resources.pipeline.market("binance:A")) and "trades" in m.channels
            )
            server.muted.add("a@trade")
            await until(lambda: server.commands)
            server.muted.clear()
            trust = recorder.resources.pipeline.market("binance:A").channels["trades"]
            await until(lambda: trust.missing_trades)

    assert (server.commands[0]["method"], server.commands[0]["params"]) == ("SUBSCRIBE", ["a@trade"])
    assert events(logged, "no data; resubscribing", channel="trades", log_level="warning")
    assert naive.end_reasons(root, "binance:A", "trades")[0] == "missing-trades"
    assert naive.end_reasons(root, "binance:A") == ["shutdown"]


async def test_a_book_that_stalls_loses_trust_while_a_quiet_one_keeps_it(root):
    class Calm(Binance):
        quiet = False

        def advance(self, market):
            if not (self.quiet and market.symbol == "QUIET"):
                super().advance(market)

    async with Calm([TrueMarket("QUIET"), TrueMarket("STUCK")]).running() as server:
        wanted = feed(server, "*", channels=["book"])
        async with recording(write_config(root, wanted, quiet_after="500ms")) as recorder:
            await in_sync(recorder, "binance:QUIET", "binance:STUCK")
            server.quiet, server.muted = True, {"stuck@depth@100ms"}
            await until(lambda: position(recorder, "binance:STUCK") is None)

    assert naive.end_reasons(root, "binance:STUCK") == ["stall"]
    assert naive.end_reasons(root, "binance:QUIET") == ["shutdown"]


async def test_a_reset_and_then_a_handshake_that_never_ends_are_outlived(root, logged):
    class Hanging(Binance):
        attempts = 0

        async def _route(self, client, request):
            self.attempts += "/stream" in request.path
            if "/stream" in request.path and self.attempts == 2:
                await client.wait_closed()
            return await super()._route(client, request)

    async with Hanging([TrueMarket("A")]).running() as server:
        async with recording(write_config(root, feed(server, "A"), connect_timeout="1s")) as recorder:
            await in_sync(recorder, "binance:A")
            server.disconnect()
            await until(lambda: len(events(logged, "book in sync")) == 2)

    assert any("timed out" in line["problem"] for line in events(logged, "not connected"))
    assert naive.end_reasons(root, "binance:A") == ["disconnect", "shutdown"]


async def test_a_subscription_that_is_never_answered_gets_a_new_connection(root, logged):
    class Deaf(SimulatedExchange):
        def answer(self, client, text):
            return super().answer(client, text) if events(logged, "not connected") else []

    async with Deaf([TrueMarket("A")], 0.02).running() as server:
        async with recording(write_config(root, feed(server, "A"), connect_timeout="1s")) as recorder:
            await in_sync(recorder, "oxfun:A")

    assert events(logged, "not connected")[0]["problem"] == "the subscription was not answered"


@pytest.mark.parametrize("notice", ["announced", "scheduled"])
async def test_the_next_connection_opens_before_the_venue_ends_this_one(root, notice, monkeypatch, logged):
    monkeypatch.setattr(connection, "OVERLAP", 0.3)
    hurry(monkeypatch, "binance", lifetime=1 if notice == "scheduled" else None)
    market = TrueMarket("A")
    async with Binance([market], 0.01).running() as server:
        async with recording(write_config(root, feed(server, "A"))) as recorder:
            await in_sync(recorder, "binance:A")
            if notice == "announced":
                server.publish("a@trade", e="serverShutdown")
            await until(lambda: events(logged, "handed over to a new socket"))
            await in_sync(recorder, "binance:A")

    numbers = assert_true_books(root, "binance", market)
    ids = [int(row["trade_id"]) for row in naive.rows(root, "trades")]
    assert server.connects >= 2 and numbers == sorted(set(numbers))
    assert ids == list(range(ids[0], ids[-1] + 1))
    assert [naive.end_reasons(root, "binance:A", channel) for channel in ("book", "trades")] == [
        ["shutdown"]
    ] * 2


async def test_a_frame_of_six_megabytes_works_and_one_over_the_cap_names_the_setting(root, logged):
    def frame(size):
        return json.dumps({"table": "news", "data": "x" * size})

    async with SimulatedExchange([TrueMarket("A")], 0.02).running() as server:
        async with recording(write_config(root, feed(server, "A"))) as recorder:
            await in_sync(recorder, "oxfun:A")
            server.publish("trade:A", frame(6_000_000))
            server.publish("trade:A", frame(32_000_000))
            (dropped,) = await until(lambda: events(logged, "not connected"))
            await in_sync(recorder, "oxfun:A")

    assert [row["text"] for row in naive.rows(root, "messages")] == [frame(6_000_000)]
    assert "32000029 bytes" in dropped["problem"] and "max_frame" in dropped["problem"]


@pytest.mark.parametrize(("moved", "endings"), [(True, ["stall", "shutdown"]), (False, ["shutdown"])])
async def test_a_silent_stream_of_whole_books_keeps_trust_only_if_the_next_is_the_same(
    root, monkeypatch, moved, endings
):
    class Samples(Okx):
        """It sends a book on subscribing, and then falls silent."""

        sent = 0

        def answer(self, client, text):
            if '"subscribe"' in text:
                self.sent += 1
                number = 2 if moved and self.sent > 1 else 1
                levels = {"bids": [["99", str(number)]], "asks": [["101", "1"]], "seqId": number}
                self.send(client, self.push("books5", self.working[0], **levels))

    hurry(monkeypatch, "okx")
    async with Samples().running() as server:
        wanted = feed(server, server.working[0], channels=["book"], depth=5)
        async with recording(write_config(root, wanted, quiet_after="500ms")):
            await until(lambda: server.sent == 2)
            await server.delivered()

    assert naive.end_reasons(root, f"okx:{server.working[0]}") == endings
