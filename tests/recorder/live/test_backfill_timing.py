"""What a backfill asks for and when, and how it waits and ends."""

import asyncio
import os
import subprocess
import sys
import time
from contextlib import asynccontextmanager, suppress
from types import SimpleNamespace

import pytest

from booktape.config.reader import load_config
from booktape.config.settings import Endpoint, Tuning
from booktape.live import backfiller, background_backfills
from booktape.live.backfill_command import choose_work
from booktape.live.rest_budget import ban_file
from booktape.segments.batches import writing_batches
from booktape.tape.history.lacking import BackfillScope, history_queries
from booktape.tape.time_input import parse_time
from booktape.venues import get_venue
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME
from booktape_storage.files.backfill import Batch
from booktape_storage.files.layout import prepare_root
from booktape_storage.reading.store import Store
from support.captures import SECOND, T0, BinanceScript
from support.recording import until, write_config
from support.stand_ins import BinanceSpot

MARKET, MS = "binance:BTCUSDT", 10**6
HOLES = BackfillScope(TimeRange(0, END_OF_TIME), only_holes=True)
A_MINUTE = BackfillScope(TimeRange(T0, T0 + 60 * SECOND), only_holes=False, channels=["candles"])


def queries(root, scope, now):
    return list(history_queries(Store(root), get_venue("binance"), MARKET, scope, now))


@pytest.mark.parametrize(
    ("period", "opens", "closes"),
    [("1m", "2025-02-28T23:59", "2025-03-01"), ("1M", "2025-02-01", "2025-03-01")],
)
def test_a_candle_that_closes_as_a_gap_ends_is_asked_for_by_the_second_run(root, period, opens, closes):
    script, opens, closes = BinanceScript(), parse_time(opens), parse_time(closes)
    for at in (closes - 20 * SECOND, resumed := closes - 4 * SECOND):
        kline = {"t": opens // MS, "i": period, **dict.fromkeys("ohlcv", "1"), "x": False}
        script.ws({"e": "kline", "E": at // MS, "s": "BTCUSDT", "k": kline}, at=at)
        script.add("close", "disconnect")
    script.load(root)

    def is_asked(seconds_later):
        return any(q.start <= opens < q.end for q in queries(root, HOLES, resumed + seconds_later * SECOND))

    assert not is_asked(2) and is_asked(int(background_backfills.SECOND_RUN_AFTER))


def test_a_clock_that_is_a_little_ahead_claims_none_of_the_venues_future(root):
    prepare_root(root)
    scope = BackfillScope(TimeRange(T0 - 60 * SECOND, END_OF_TIME), only_holes=False, channels=["trades"])

    assert [query.end <= T0 for query in queries(root, scope, T0 + 4 * SECOND)] == [True]


def test_trades_that_are_dated_to_the_second_are_asked_for_in_whole_seconds_only(root):
    script = BinanceScript()
    script.trade(1, at=T0 + 300 * MS)
    script.add("close", "disconnect")
    resumed = script.trade(9, at=T0 + 5300 * MS)
    script.load(root)

    def asked(scope, now):
        found = history_queries(Store(root), get_venue("bitstamp"), MARKET, scope, now)
        return [(query.start, query.end) for query in found if query.channel == "trades"]

    assert [asked(HOLES, resumed + later * MS) for later in (0, 700, 1500, 1999)] == [[]] * 4
    assert asked(HOLES, resumed + 2 * SECOND) == [(T0, T0 + 6 * SECOND)]
    onward = BackfillScope(TimeRange(T0 + 7 * SECOND, END_OF_TIME), only_holes=False)
    assert asked(onward, T0 + 30_500 * MS) == [(T0 + 7 * SECOND, T0 + 25 * SECOND)]


async def test_each_gap_gets_a_second_run_and_a_failing_market_delays_no_other(monkeypatch):
    for name in ("LOOK_EVERY", "PAUSE", "SECOND_RUN_AFTER"):
        monkeypatch.setattr(background_backfills, name, 0.001)
    monkeypatch.setattr(background_backfills.Backoff, "next_delay", lambda self: 900)
    runs, resumed = [], {"bad"}

    async def run_worker(markets):
        runs.append(markets)
        return int("bad" in markets)

    background = background_backfills.BackgroundBackfills(
        SimpleNamespace(config=SimpleNamespace(backfill=True)), {}, resumed
    )
    background._by_endpoint, background._run_worker = sorted, run_worker
    running = asyncio.create_task(background.run())
    await until(lambda: len(runs) == 2)
    resumed.add("good")
    await until(lambda: len(runs) == 4)
    running.cancel()

    assert runs == [["bad"], ["bad"], ["good"], ["good"]]


@asynccontextmanager
async def fetching(root):
    prepare_root(root)
    async with BinanceSpot().running() as server:

        def run(**options):
            fetcher = backfiller.Backfiller(root, Endpoint("binance", "", server.rest_url), Tuning())
            return fetcher.run([MARKET], A_MINUTE, **options)

        yield SimpleNamespace(run=run, served=server.rest_limits.served)


async def test_only_the_command_asks_again_for_what_was_unavailable(root):
    async with fetching(root) as venue:
        with writing_batches(root, MARKET) as writer:
            writer.add_unavailable(
                Batch(T0, T0 + 60 * SECOND, MARKET, "candles", "1m", "backfill", unavailable="it is too old")
            )

        assert await venue.run(unattended=True) == [backfiller.BackfillResult(MARKET)] and not venue.served
        assert (await venue.run())[0].rows == {"candles": 1}


async def test_waiting_for_another_process_says_so_and_can_be_interrupted(root, monkeypatch):
    async with fetching(root) as venue:
        said = []
        monkeypatch.setattr(
            backfiller, "log", SimpleNamespace(warning=lambda text, market: said.append(market))
        )
        with writing_batches(root, MARKET):
            assert "is at work on" in (await venue.run(unattended=True))[0].problems[0]
            interrupted, patient = asyncio.create_task(venue.run()), asyncio.create_task(venue.run())
            await until(lambda: said == [MARKET] * 2)
            interrupted.cancel()
            with suppress(asyncio.CancelledError):
                await interrupted

        assert (await patient)[0].rows == {"candles": 1}


async def test_a_ban_ends_the_wait_for_a_recorders_budget(root, monkeypatch):
    async with fetching(root) as venue:

        def banned(folder, question):
            ban_file(root, "binance").parent.mkdir(parents=True, exist_ok=True)
            ban_file(root, "binance").write_text(str(time.time() + 1000))
            return False

        monkeypatch.setattr(backfiller, "recorder_folders", lambda store: ["a recorder"])
        monkeypatch.setattr(backfiller, "_may_send", banned)

        assert "has banned this address" in (await venue.run())[0].problems[0]


def test_a_worker_ends_when_its_recorder_is_no_longer_its_parent():
    watch = f"from booktape.live.backfill_worker import end_with; end_with({os.getppid()})"

    ended = subprocess.run([sys.executable, "-c", watch], capture_output=True, timeout=45, check=False)

    assert (ended.returncode, ended.stderr) == (1, b"")


def test_each_market_is_fetched_from_its_own_feed_with_what_its_venue_has(root):
    markets = ["binance:BTCUSDT", "binance:ETHUSDT", "binance-usdm:BTCUSDT"]
    feeds = []
    for port, (name, symbol) in enumerate((market.split(":") for market in markets), 1):
        script = BinanceScript(symbol, name, start=T0 + port * SECOND)
        trade = {"e": "aggTrade", "E": 1, "s": symbol, "a": 1, "p": "1", "q": "1", "f": 1, "l": 1, "m": False}
        script.ws(
            trade | {"E": script.millis, "T": script.millis} | ({"M": True} if name == "binance" else {})
        )
        script.load(root)
        urls = {"ws_url": f"ws://127.0.0.1:{port}", "rest_url": f"http://127.0.0.1:{port}"}
        feeds.append({"venue": name, "symbols": [symbol.lower()], **urls})

    work = choose_work(
        root, [], HOLES._replace(channels=["funding"]), load_config(write_config(root, *feeds)), None
    )

    assert {endpoint.rest_url[-1]: own for endpoint, own in work.items()} == {
        str(port): [market] for port, market in enumerate(markets, 1)
    }


@pytest.mark.parametrize("minutes_ago", [1, 60])
async def test_a_venue_that_lacks_the_recorded_trades_around_a_hole_does_not_fill_it(root, minutes_ago):
    script = BinanceScript(start=time.time_ns() - minutes_ago * 60 * SECOND)
    script.trade(1)
    script.trade(5)
    script.load(root)
    async with BinanceSpot().running() as server:
        fetcher = backfiller.Backfiller(root, Endpoint("binance", "", server.rest_url), Tuning())
        (result,) = await fetcher.run([MARKET], HOLES)

    assert result.rows == {}
    assert (len(result.problems), len(result.unavailable)) == ((1, 0) if minutes_ago == 1 else (0, 1))
