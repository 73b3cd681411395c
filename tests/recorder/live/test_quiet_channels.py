"""A quiet channel is left in peace, and a dead one is noticed. The venues keep their real pace."""

import asyncio

import pytest

from booktape.pipeline import Pipeline
from booktape_book.rules import FIRST_RULES, RULES
from booktape_storage.journal.records import RecordKind
from support import naive
from support.recording import feed, recording, write_config
from support.skipping_clock import run_skipping
from support.stand_ins import BinanceSpot, BybitLinear, Coinbase, Kraken, Okx
from support.stand_ins.base import render

pytestmark = pytest.mark.usefixtures("logged")


def each(*kinds):
    return pytest.mark.parametrize("kind", kinds, ids=lambda kind: kind.__name__)


def record(root, server, channels, story):
    """Returns the market, and what was sent after subscribing, but for pings."""

    async def run():
        async with server.running():
            wanted = feed(server, server.working[0], channels=channels, **server.keys)
            async with recording(write_config(root, wanted)):
                await asyncio.sleep(5)
                server.socket_limits.messages.clear()
                await story(server.working[0])
                await asyncio.sleep(1)

    server.socket_limits.timed = True
    run_skipping(run())
    assert server.breaches == server.violations == []
    sent = [text.lower() for _, text in server.socket_limits.messages if "ping" not in text]
    return f"{server.venue}:{server.working[0]}", sent


@each(BinanceSpot, Okx, Kraken, Coinbase)
def test_the_next_trade_id_proves_a_silence_or_shows_the_gap(root, kind):
    async def story(symbol):
        for number, silence in ((1, 0), (2, 450), (4, 5)):
            await asyncio.sleep(silence)
            server.trade(symbol, number)

    market, sent = record(root, server := kind(), ["trades"], story)

    assert naive.end_reasons(root, market, "trades") == ["missing-trades", "shutdown"]
    assert [row["missing_trades"] for row in naive.intervals(root, market, "trades")] == [None, 1]
    # Kraken refuses a second subscription, but replays its latest trades to a new one.
    assert len(sent) == {Coinbase: 0, Kraken: 6}.get(kind, 3)
    assert any("unsubscribe" in text for text in sent) == (kind is Kraken)


def test_without_trade_numbers_a_silence_stays_a_gap_but_the_probe_loses_nothing(root, logged):
    async def story(symbol):
        server.trade(symbol, 1)
        await asyncio.sleep(200)
        server.trade(symbol, 2)

    market, sent = record(root, server := BybitLinear(), ["trades"], story)

    assert naive.end_reasons(root, market, "trades") == ["stall", "shutdown"]
    assert sent == ['{"op":"subscribe","args":["publictrade.btcusdt"]}'] * 2
    assert not [line for line in logged if line["log_level"] == "error"]


@each(BinanceSpot, Okx, Kraken, Coinbase)
def test_a_busy_channel_that_dies_is_left_and_joined_again(root, kind, logged):
    class Stuck(kind):
        """The venue holds on to the subscription, so only a new one helps."""

        stuck = False

        def publish(self, channel, symbol, frame):
            if not (self.stuck and channel == "trades"):
                super().publish(channel, symbol, frame)

        def subscribe(self, client, channel, symbol, joining=True):
            self.stuck &= joining
            self.traded.clear()
            super().subscribe(client, channel, symbol, joining)

    async def story(symbol):
        for number in range(1, 110):
            server.stuck |= number == 15
            server.trade(symbol, number)
            server.announce(symbol)
            await asyncio.sleep(2)

    market, _ = record(root, server := Stuck(), ["trades", "ticker"], story)

    assert any(
        line["event"] == "no data; resubscribing" and line["log_level"] == "warning" for line in logged
    )
    assert naive.end_reasons(root, market, "trades") == ["missing-trades", "shutdown"]
    assert naive.rows(root, "trades", market)[-1]["trade_id"] == "109"


def test_a_book_that_ignores_its_markets_trades_is_probed_despite_heartbeats(root):
    async def story(symbol):
        server.change(symbol, [(server.book(symbol)[0][0][0], 77)], [])
        await asyncio.sleep(200)
        assert server.socket_limits.messages == []
        server.trade(symbol, 1)
        await asyncio.sleep(15)

    _, sent = record(root, server := Coinbase(), ["book", "trades"], story)

    assert len(sent) == 2 and all("level2" in text for text in sent)


def test_a_connection_whose_heartbeats_stop_is_replaced(root, logged):
    async def story(symbol):
        server.clients.clear()
        await asyncio.sleep(15)

    record(root, server := Coinbase(), ["book"], story)

    assert [line["problem"] for line in logged if line["event"] == "not connected"] == [
        "the heartbeats stopped"
    ]
    assert server.connects == 2


def test_okx_funding_may_take_ninety_seconds_but_not_for_ever(root):
    async def story(symbol):
        for silence in (30, 90, 90):
            await asyncio.sleep(silence)
            server.announce(symbol)
        assert all(text == "ping" for _, text in server.socket_limits.messages)
        await asyncio.sleep(310)

    market, sent = record(root, server := Okx(), ["funding"], story)

    assert naive.end_reasons(root, market, "funding") == ["stall"]
    assert len(sent) == 2


@pytest.mark.parametrize(("rules", "endings"), [(FIRST_RULES, []), (RULES, ["sequence-reset"])])
def test_trade_ids_that_start_again_prove_nothing(rules, endings):
    class Rows(list):
        def add(self, table, market, ts, original, event):
            if table == "quality":
                self.append(event.end_reason)

    pipeline, now = Pipeline(rows := Rows()), 1_800_000_000_000
    pipeline.follow_rules(rules)
    for at, number in ((now, 9000), (now + 3_600_000, 1)):
        [frame] = BinanceSpot().trades("BTCUSDT", [number])
        frame["data"] |= {"E": at, "T": at}
        pipeline.feed((at * 10**6, None, RecordKind.FRAME, "binance", "binance#1", render(frame)))

    assert rows == endings
