"""Halts and final statuses, in each venue's own words. One recorder takes all venues through one story."""

import asyncio
from contextlib import AsyncExitStack
from itertools import groupby
from types import SimpleNamespace

import pytest
import uvloop

from booktape.daemon import metrics
from booktape.daemon.health_port import copy_book
from support import naive
from support.commands import booktape
from support.recording import feed, hurry, recording, status_of, trading, until, write_config
from support.stand_ins import BinanceFutures, BinanceSpot, Coinbase, Kraken, Okx, Peatio

WORDS = {
    # How it spells a market, a halt, and the end. None: the market leaves the listing.
    BinanceSpot: ("{}USDT", "BREAK", None),
    BinanceFutures: ("{}USDT", "TRADING_HALT", "SETTLING"),
    Coinbase: ("{}-USD", "offline", "delisted"),
    Kraken: ("{}/USD", "cancel_only", "delisted"),
    Okx: ("{}-USDT-SWAP", "suspend", "expired"),
    Peatio: ("{}usd", "disabled", None),
}
each_venue = pytest.mark.parametrize("kind", WORDS, ids=lambda kind: kind.__name__)


def symbol_of(server, name):
    symbol = WORDS[type(server)][0].format(name)
    return symbol.lower() if isinstance(server, Peatio) else symbol


def market_of(server, name):
    return f"{server.venue}:{symbol_of(server, name)}"


async def tell(root):
    """SILENT is halted and refused, LOUD is halted but goes on sending, and DEAD is closed for good."""
    seen = SimpleNamespace(root=root, servers={})
    async with AsyncExitStack() as stack:
        for kind in WORDS:
            symbols = [symbol_of(kind(), name) for name in ("SILENT", "LOUD", "DEAD", "NONE")]
            seen.servers[kind] = await stack.enter_async_context(kind(symbols).running())
        servers = list(seen.servers.values())
        await stack.enter_async_context(trading(*servers))
        feeds = [feed(server, *server.working, channels=["book"], **server.keys) for server in servers]
        # The listing is not due for ten minutes, so only the silence can reveal the halt.
        config = write_config(root, *feeds, quiet_after="2s", stall_after="200ms")

        def all_are(recorder, condition, *names):
            markets = [recorder.resources.pipeline.market(market_of(s, n)) for s in servers for n in names]
            return until(lambda: all(map(condition, markets)))

        def trusted(market):
            return market.is_trusted("book")

        async def started(recorder):
            await until(lambda: sum(c.started for c in recorder.collectors.values()) == len(servers))

        async with recording(config) as recorder:
            await started(recorder)
            await all_are(recorder, trusted, "SILENT", "LOUD", "DEAD")
            for server in servers:
                _, halt, final = WORDS[type(server)]
                server.suspend(symbol_of(server, "SILENT"), halt)
                server.statuses[symbol_of(server, "LOUD")] = halt
                server.suspend(symbol_of(server, "DEAD"), final)
                if final is None:
                    server.listed.remove(symbol_of(server, "DEAD"))
            await all_are(recorder, lambda market: market.halted, "SILENT", "LOUD")
            await all_are(recorder, trusted, "LOUD")
            seen.halted = await status_of(recorder)
            seen.live_book = copy_book(
                recorder.resources.pipeline.market("okx:SILENT-USDT-SWAP"), None, False
            )
        seen.stopped = max(row["ts_recv"] for row in naive.rows(root, "quality"))
        async with recording(config) as recorder:
            await started(recorder)
            await all_are(recorder, trusted, "LOUD")
            seen.restarted = await status_of(recorder)
            for server in servers:
                server.reopen(symbol_of(server, "SILENT"))
            await all_are(recorder, lambda market: trusted(market) and not market.halted, "SILENT")
            await asyncio.sleep(0.1)
            seen.resumed = await status_of(recorder)
    return seen


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        for kind in WORDS:
            hurry(patch, kind.venue, rest_weight=10_000, rest_window=1, snapshot_age=0)
        return uvloop.run(tell(tmp_path_factory.mktemp("halts") / "data"))


def reasons(seen, market):
    found = (row["end_reason"] for row in naive.intervals(seen.root, market))
    return [reason for reason, _ in groupby(reason for reason in found if reason != "continues")]


def test_the_recorder_stays_healthy_and_shows_the_halts(seen):
    for status, names in (
        (seen.halted, "SILENT LOUD"),
        (seen.restarted, "SILENT LOUD"),
        (seen.resumed, "LOUD"),
    ):
        assert status.problems == []
        assert {market.market for market in status.markets if market.halted} == {
            market_of(server, name) for server in seen.servers.values() for name in names.split()
        }
    assert "halted by binance: SILENTUSDT (break), LOUDUSDT (break)" in seen.restarted.warnings
    assert "no longer listed by coinbase: DEAD-USD" in seen.restarted.warnings
    assert not [warning for warning in seen.restarted.warnings if "not delivered" in warning]
    exported = "".join(metrics.lines(seen.restarted))
    assert 'booktape_market_halted{market="kraken:SILENT/USD"} 1.0' in exported
    assert 'booktape_book_in_sync{market="kraken:SILENT/USD"}' not in exported
    assert seen.live_book["error"] == "The venue has halted this market."


@each_venue
def test_a_halt_is_on_record_across_a_restart_and_ends_with_a_snapshot(seen, kind):
    market = market_of(seen.servers[kind], "SILENT")
    found = reasons(seen, market)

    assert found[:3] == ["halted", "shutdown", "halted"] and found[-1] == "shutdown"
    assert (
        naive.intervals(seen.root, market)[-1]["ts_end"] > naive.intervals(seen.root, market)[-1]["ts_start"]
    )


@each_venue
def test_nothing_is_lost_that_a_halted_market_sends(seen, kind):
    server = seen.servers[kind]
    truth = server.history[symbol_of(server, "LOUD")]
    steps = naive.steps(seen.root, market_of(server, "LOUD"))
    stored = [step.book.copy() for step in steps if step.book is not None and step.ts <= seen.stopped]
    stored, truth = ([book for book, _ in groupby(books)] for books in (stored, truth))

    first = truth.index(stored[0])
    assert stored == truth[first : first + len(stored)]
    assert reasons(seen, market_of(server, "LOUD"))[:2] == ["halted", "shutdown"]


@each_venue
def test_a_final_status_retires_a_named_market_once(seen, kind):
    market = market_of(seen.servers[kind], "DEAD")

    assert reasons(seen, market) == ["delisted"]
    assert [row["status"] for row in naive.rows(seen.root, "instruments", market)] == ["trading", "delisted"]


def test_the_journal_gives_the_same_rows_again_and_so_does_a_capture(seen, tmp_path):
    booktape("verify", "--data", seen.root)
    market, capture, copy = "okx:LOUD-USDT-SWAP", tmp_path / "capture.jsonl", tmp_path / "copy"
    booktape("export", market, "--data", seen.root, "--format", "capture", "--out", capture)
    booktape("import", capture, "--venue", "okx", "--data", copy)

    def story(root):
        return [
            (step.ts, step.kind, step.seq)
            for step in naive.steps(root, market)
            if step.ts < seen.stopped - 10**8
        ]

    assert story(copy) == story(seen.root)
    assert "halted" in naive.end_reasons(copy, market)


async def test_a_refusal_is_an_error_only_if_the_market_is_not_halted(root, monkeypatch, logged):
    hurry(monkeypatch, "okx", rest_weight=10_000)
    async with Okx(("HALTED-USDT-SWAP", "BROKEN-USDT-SWAP", "NONE")).running() as server:
        server.suspend("HALTED-USDT-SWAP", "suspend")
        server.working.remove("BROKEN-USDT-SWAP")

        def levels(name):
            return {line["log_level"] for line in logged if name in line.get("reply", "")}

        config = write_config(root, feed(server, "HALTED-USDT-SWAP", "BROKEN-USDT-SWAP", channels=["book"]))
        async with recording(config):
            await until(lambda: levels("BROKEN") and levels("HALTED"))
        assert levels("BROKEN") == {"error"} and levels("HALTED") == {"debug"}


async def test_a_long_halt_on_binance_ends_the_extra_reads_until_data_comes(root, monkeypatch):
    hurry(monkeypatch, "binance", rest_weight=10_000, rest_window=1, snapshot_age=0)
    monkeypatch.setattr("booktape.live.listing_timer._LONG_HALT", -1)
    async with BinanceSpot().running() as server:
        server.statuses[symbol := server.working[0]] = "BREAK"
        config = write_config(root, feed(server, symbol, channels=["book"]), stall_after="100ms")
        async with recording(config) as recorder:
            market = await until(lambda: recorder.resources.pipeline.market(f"binance:{symbol}"))
            del server.statuses[symbol]
            await asyncio.sleep(1.2)  # The first extra read would have come within a second.
            assert market.halted
            async with trading(server):
                await until(lambda: not market.halted)


async def test_a_halt_excuses_nothing_once_the_listing_has_long_been_unreadable(root, monkeypatch):
    hurry(monkeypatch, "okx", rest_weight=10_000)
    monkeypatch.setattr("booktape.live.collector._HALT_BELIEVED_FOR", 0.2)
    async with Okx().running() as server:
        server.suspend(symbol := server.working[0], "suspend")
        config = write_config(root, feed(server, symbol), listing_every="50ms", snapshot_timeout="200ms")
        async with recording(config) as recorder:
            market = await until(lambda: recorder.resources.pipeline.market(f"okx:{symbol}"))
            await until(lambda: market.halted)
            server.rest = lambda path, query: (500, "")
            await until(lambda: not market.halted)
            (collector,) = recorder.collectors.values()
            await until(lambda: not collector.just_opened())
            assert f"book out of sync: okx:{symbol}" in (await status_of(recorder)).problems
