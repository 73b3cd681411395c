"""Listings, delistings, reloads and the clock, all while recording."""

import time

import duckdb
import pytest

from booktape.config.reader import load_config
from booktape.live.rest_budget import ban_file
from booktape.simulator.exchange import SimulatedExchange
from booktape_storage.errors import UsageError
from booktape_storage.files import durable
from support import naive
from support.binance import Binance
from support.captures import MIDNIGHT, SECOND
from support.recording import Clock, feed, hurry, in_sync, recording, status_of, until, write_config
from support.stand_ins import Okx
from support.truth import TrueMarket, assert_true_books


@pytest.fixture(autouse=True)
def quick_venues(monkeypatch):
    hurry(monkeypatch, "oxfun")
    hurry(monkeypatch, "binance")
    monkeypatch.setattr("booktape.live.pacing.SLICE", 0)  # So that anything can fall between two markets.
    monkeypatch.setattr("booktape.live.pacing._SMALL_JOB", 0)


async def test_listings_and_delistings_are_followed_and_a_restart_still_works(root):
    markets = {symbol: TrueMarket(symbol) for symbol in ("A", "X-OLD", "X-NEW", "OTHER")}
    async with SimulatedExchange([markets["A"], markets["X-OLD"]], 0.02).running() as server:
        config = write_config(root, feed(server, "A", "X-*"), listing_every="200ms")
        async with recording(config) as recorder:
            await in_sync(recorder, "oxfun:A", "oxfun:X-OLD")
            server.markets = {symbol: markets[symbol] for symbol in ("X-OLD", "X-NEW", "OTHER")}
            await in_sync(recorder, "oxfun:X-NEW")
        async with recording(config) as recorder:
            await in_sync(recorder, "oxfun:X-NEW")
            status = await status_of(recorder)

    assert "no longer listed by oxfun: A" in status.warnings
    assert [row["status"] for row in naive.rows(root, "instruments", "oxfun:A")] == ["trading", "delisted"]
    assert naive.end_reasons(root, "oxfun:A") == ["delisted"]
    assert naive.end_reasons(root, "oxfun:X-OLD")[0] == "shutdown"
    assert naive.files(root, "book", "oxfun:OTHER") == []
    assert_true_books(root, "oxfun", markets["A"])


async def test_a_named_market_outlasts_a_listing_entry_that_cannot_be_read(root):
    class Garbling(Binance):
        garbled = 0

        async def reply(self, path, query):
            status, text, headers = await super().reply(path, query)
            if self.garbled and path.endswith("exchangeInfo"):
                self.garbled += 1
                text = text.replace('"TRADING"', "7", 1)
            return status, text, headers

    async with Garbling(map(TrueMarket, "AB")).running() as server:
        async with recording(write_config(root, feed(server, "a", "b"), listing_every="100ms")) as recorder:
            await in_sync(recorder, "binance:A")
            server.garbled = 1
            await until(lambda: server.garbled > 3)

    assert naive.end_reasons(root, "binance:A") == ["shutdown"]


async def test_a_restart_outlives_a_glob_whose_markets_have_expired_or_are_halted(root):
    class Halting(Binance):
        halted = False

        async def reply(self, path, query):
            status, text, headers = await super().reply(path, query)
            return status, text.replace("TRADING", "HALT") if self.halted else text, headers

    async with Halting(map(TrueMarket, ("FUTURE1", "SPOT"))).running() as server:
        config = write_config(root, feed(server, "future*", "SP*"))
        async with recording(config) as recorder:
            await in_sync(recorder, "binance:FUTURE1", "binance:SPOT")
        server.halted = server.markets.pop("FUTURE1") is not None
        async with recording(config) as recorder:
            await in_sync(recorder, "binance:SPOT")

    assert naive.end_reasons(root, "binance:SPOT") == ["shutdown", "halted", "halted", "shutdown"]
    assert naive.end_reasons(root, "binance:FUTURE1") == ["shutdown", "delisted"]


class Unlisted(SimulatedExchange):
    listing_down = False

    def reply_to(self, path):
        return None if self.listing_down else super().reply_to(path)


async def listing_problems(recorder):
    await until(lambda: all(collector.started for collector in recorder.collectors.values()))
    status = await status_of(recorder)
    return [problem for problem in status.problems if "listing" in problem]


@pytest.mark.parametrize("cause", ["down", "banned"])
async def test_a_restart_without_a_listing_goes_on_with_what_its_globs_matched(root, cause):
    async with Unlisted(map(TrueMarket, ("A", "X-1", "X-2", "DROPPED")), 0.02).running() as server:
        async with recording(write_config(root, feed(server, "A", "x-*", "DROPPED"))) as recorder:
            await in_sync(recorder, "oxfun:X-1", "oxfun:X-2")
        server.listing_down = cause == "down"
        if cause == "banned":
            durable.write_file(ban_file(root, "oxfun"), str(time.time() + 3600).encode())
        async with recording(write_config(root, feed(server, "A", "x-*"))) as recorder:
            await in_sync(recorder, "oxfun:A")
            assert sorted(market.name for market in recorder.resources.pipeline.markets()) == [
                f"oxfun:{symbol}" for symbol in ("A", "X-1", "X-2")
            ]
            await in_sync(recorder, "oxfun:X-1", "oxfun:X-2")
            assert await listing_problems(recorder) == []

    assert naive.end_reasons(root, "oxfun:X-2") == ["shutdown"] * 2


async def test_a_glob_with_nothing_to_go_on_is_unhealthy_until_the_listing_comes(root):
    async with Unlisted(map(TrueMarket, ("A", "X-1")), 0.02).running() as server:
        server.listing_down = True
        async with recording(write_config(root, feed(server, "A", "X-*"), listing_every="100ms")) as recorder:
            await in_sync(recorder, "oxfun:A")
            assert await listing_problems(recorder) == [
                "oxfun is waiting for its listing, to find the markets of X-*"
            ]
            server.listing_down = False
            await in_sync(recorder, "oxfun:X-1")
            assert await listing_problems(recorder) == []


async def test_a_glob_without_a_listing_does_not_take_the_markets_of_another_url(root):
    async with (
        Unlisted([TrueMarket("A")], 0.02).running() as first,
        Unlisted([TrueMarket("B")], 0.02).running() as second,
    ):
        config = write_config(root, feed(first, "*"), feed(second, "*"))
        async with recording(config) as recorder:
            await in_sync(recorder, "oxfun:A", "oxfun:B")
        first.listing_down = True
        async with recording(config) as recorder:
            await in_sync(recorder, "oxfun:B")
            assert len(await listing_problems(recorder)) == 1 and not first.clients


async def test_a_glob_that_moves_to_a_url_without_a_listing_keeps_its_markets(root):
    async with (
        Unlisted([TrueMarket("A")], 0.02).running() as first,
        Unlisted([TrueMarket("A")], 0.02).running() as second,
    ):
        config, second.listing_down = write_config(root, feed(first, "*")), True
        async with recording(config) as recorder:
            await in_sync(recorder, "oxfun:A")
            write_config(root, feed(second, "*"))
            await recorder.reload(lambda: load_config(config))
            assert recorder.resources.pipeline.market("oxfun:A")
            await in_sync(recorder, "oxfun:A")

    assert naive.end_reasons(root, "oxfun:A") == ["unsubscribed", "shutdown"]


async def test_a_misspelled_symbol_names_its_line_and_the_nearest_market(root):
    async with Binance([TrueMarket("BTCUSDT"), TrueMarket("ETHUSDT")]).running() as server:
        with pytest.raises(UsageError, match=r"data\.toml, line 8 .*'btcusd'.*Did you mean 'BTCUSDT'"):
            async with recording(write_config(root, feed(server, "ethusdt", "btcusd"))) as recorder:
                await recorder.resources.stopping.wait()


async def test_a_reload_touches_only_what_changed_and_a_bad_one_nothing(root):
    async with Binance(map(TrueMarket, ("KEPT", "GONE", "NEW"))).running() as server:
        config = write_config(root, feed(server, "KEPT", "GONE"))
        async with recording(config) as recorder:
            await in_sync(recorder, "binance:KEPT", "binance:GONE")
            for bad in (feed(server, "KEPT", "NOPE"), feed(server, "KEPT", chanels=[])):
                write_config(root, bad)
                await recorder.reload(lambda: load_config(config))
                assert "data.toml, line" in recorder.reload_problem
                await in_sync(recorder, "binance:GONE")
            assert server.commands == []

            write_config(root, feed(server, "KEPT", "NEW"))
            await recorder.reload(lambda: load_config(config))
            await in_sync(recorder, "binance:NEW")

    assert server.connects == 1 and "kept" not in str(server.commands)
    endings = {symbol: naive.end_reasons(root, f"binance:{symbol}") for symbol in server.markets}
    assert endings == {"KEPT": ["shutdown"], "GONE": ["unsubscribed"], "NEW": ["shutdown"]}


@pytest.mark.parametrize(
    "step",
    [
        "booktape.config.reader._read",
        "booktape.live.collector.RestClient",
        "booktape.venues.oxfun.OxFun.topics",
    ],
)
async def test_a_reload_that_fails_in_a_way_nobody_foresaw_is_only_refused(root, monkeypatch, step):
    def fail(*_):
        raise RuntimeError("out of the blue")

    async with (
        Binance([TrueMarket("A")]).running() as kept,
        SimulatedExchange([TrueMarket("B")]).running() as new,
    ):
        config = write_config(root, feed(kept, "A"))
        async with recording(config) as recorder:
            await in_sync(recorder, "binance:A")
            write_config(root, feed(new, "B"))
            monkeypatch.setattr(step, fail)
            await recorder.reload(lambda: load_config(config))
            await in_sync(recorder, "binance:A")

    assert recorder.reload_problem == "RuntimeError: out of the blue"
    assert [endpoint.venue for endpoint in recorder.collectors] == ["binance"]
    assert naive.end_reasons(root, "binance:A") == ["shutdown"]


async def test_a_market_can_move_to_another_url_by_reload(root):
    market = TrueMarket("A")
    async with Binance([market]).running() as first, Binance([TrueMarket("A")]).running() as second:
        config = write_config(root, feed(first, "A"))
        async with recording(config) as recorder:
            await in_sync(recorder, "binance:A")
            write_config(root, feed(second, "A"))
            await recorder.reload(lambda: load_config(config))
            await in_sync(recorder, "binance:A")
            await until(lambda: not first.clients)

    assert naive.end_reasons(root, "binance:A") == ["unsubscribed", "shutdown"]


async def test_symbols_of_any_script_get_folders_of_their_own_inside_the_root(root):
    symbols = ["示例USDT", "样本USDT", "A/B:C", "../../../../OUT", "A%2FB:C"]

    class Sloppy(Binance):
        async def reply(self, path, query):
            status, text, headers = await super().reply(path, query)
            return status, text.replace('"symbols": [', '"symbols": [{"symbol": 5}, null, '), headers

    markets = [TrueMarket(symbol, seed) for seed, symbol in enumerate(symbols) if symbol.count("/") == 0]
    others = [TrueMarket(symbol, seed) for seed, symbol in enumerate(symbols)]
    async with Sloppy(markets).running() as binance, SimulatedExchange(others, 0.02).running() as oxfun:
        async with recording(write_config(root, feed(binance, "*"), feed(oxfun, "*"))) as recorder:
            await in_sync(
                recorder, *(f"binance:{m.symbol}" for m in markets), *(f"oxfun:{s}" for s in symbols)
            )

    for venue, recorded in (("binance", markets), ("oxfun", others)):
        for market in recorded:
            assert_true_books(root, venue, market)
    stored = duckdb.sql(f"select distinct symbol from '{root}/book/**/*.parquet'").fetchall()
    assert sorted(stored) == sorted((symbol,) for symbol in symbols)
    assert sorted(path.name for path in root.parent.iterdir()) == ["data", "data.toml"]


async def test_clock_steps_keep_order_are_flagged_and_cause_no_timeout(root):
    market, clock = TrueMarket("A"), Clock(MIDNIGHT - 60 * SECOND)
    async with SimulatedExchange([market], 0.02).running() as server:
        async with recording(write_config(root, feed(server, "A")), clock) as recorder:
            await in_sync(recorder, "oxfun:A")
            trust = recorder.resources.pipeline.market("oxfun:A").channels["book"]
            on_time = await until(lambda: not trust.late and trust.end - 1)
            for step in (MIDNIGHT + SECOND // 2 - clock(), -2 * SECOND, 30 * SECOND, 30 * SECOND):
                clock.offset += step
                await in_sync(recorder, "oxfun:A")

    numbers, rows = assert_true_books(root, "oxfun", market), naive.rows(root, "book")
    stamps = [row["ts_recv"] for row in rows]
    assert numbers == sorted(numbers) and stamps == sorted(stamps)
    moved = [row for row in rows if row["ts_original"] and row["ts_original"] < MIDNIGHT <= row["ts_recv"]]
    quality = naive.intervals(root, "oxfun:A")
    assert moved and naive.end_reasons(root, "oxfun:A") == ["shutdown"]
    for ts in (moved[0]["ts_recv"], MIDNIGHT + 45 * SECOND):
        assert [row["clock_suspect"] for row in quality if row["ts_start"] <= ts < row["ts_end"]] == [True]
    assert not any(start <= on_time < end for start, end in naive.suspect(root, "oxfun:A"))


async def test_a_restart_with_the_clock_set_back_overwrites_nothing(root):
    market, clock = TrueMarket("A"), Clock(MIDNIGHT + 60 * SECOND)
    async with SimulatedExchange([market], 0.02).running() as server:
        for _ in range(2):
            async with recording(write_config(root, feed(server, "A")), clock) as recorder:
                await in_sync(recorder, "oxfun:A")
            clock.offset -= 3600 * SECOND

    numbers, stamps = (
        assert_true_books(root, "oxfun", market),
        [r["ts_recv"] for r in naive.rows(root, "book")],
    )
    assert len(naive.files(root, "book")) == 2
    assert numbers == sorted(numbers) and stamps == sorted(stamps)


async def test_an_idle_segment_closes_on_time_and_is_built_while_recording(root):
    async with SimulatedExchange([TrueMarket("A")], interval=3600).running() as server:
        async with recording(write_config(root, feed(server, "A"), segment="1s")):
            await until(lambda: len(naive.files(root, "book")) >= 2)
            assert [step.kind for step in naive.steps(root, "oxfun:A")][:2] == ["snapshot", "checkpoint"]


async def test_trades_that_a_venue_replays_after_a_restart_are_stored_once(root):
    async with Binance([TrueMarket("A")], interval=3600).running() as server:
        for numbers in (range(1, 6), range(3, 9)):
            async with recording(write_config(root, feed(server, "A", channels=["trades"]))):
                await until(lambda: server.clients)
                for number in numbers:
                    server.publish(
                        "a@trade", e="trade", s="A", t=number, p="1", q="1", m=True, T=MIDNIGHT // 10**6
                    )

    assert [row["trade_id"] for row in naive.rows(root, "trades")] == list("12345678")


@pytest.mark.parametrize("channel", ["quotes", "liquidations"])
async def test_a_channel_that_is_dropped_and_taken_up_again_has_a_gap(root, monkeypatch, channel):
    hurry(monkeypatch, "okx")
    async with Okx().running() as server:
        symbol = server.working[0]
        config = write_config(root, feed(server, symbol, channels=["trades", channel]))
        async with recording(config) as recorder:
            (client,) = await until(lambda: server.subscribers(channel, symbol))
            server.announce(symbol)
            await server.delivered()

            write_config(root, feed(server, symbol, channels=["trades"]))
            await recorder.reload(lambda: load_config(config))
            await until(lambda: not server.subscribers(channel, symbol))
            server.send(client, dict(server.news(symbol))[channel])  # It was on its way already.
            await server.delivered()
            missed = time.time_ns()

            write_config(root, feed(server, symbol, channels=["trades", channel]))
            await recorder.reload(lambda: load_config(config))
            await until(lambda: server.subscribers(channel, symbol))
            server.announce(symbol)
            await server.delivered()

    quality = naive.intervals_however_late(root, f"okx:{symbol}", channel)
    assert not naive.is_trusted(quality, missed)
    assert [row["end_reason"] for row in quality[-2:]] == ["unsubscribed", "shutdown"]
