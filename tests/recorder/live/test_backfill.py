"""Backfill against each venue's stand-in, with its paging and limits. What is stored must equal its past."""

import asyncio
import json
import time
from contextlib import AsyncExitStack
from types import SimpleNamespace

import pytest
import uvloop

import booktape
from booktape.config.settings import Endpoint, Tuning
from booktape.live import backfill_worker, backfiller, background_backfills
from booktape.live.rest_budget import Priority, ban_file
from booktape.tape.history.holes import filling_of, trade_holes
from booktape.tape.history.lacking import BackfillScope
from booktape.tape.present import present
from booktape.venues import get_venue
from booktape.venues.kit import Request
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME
from booktape_storage.files.layout import prepare_root
from booktape_storage.reading.store import Store
from support import commands, naive
from support.recording import Clock, feed, hurry, recording, until, write_config
from support.stand_ins import STAND_INS, BinanceFutures, BinanceSpot, base
from support.stand_ins.base import millis
from support.stand_ins.past import DAY, HOUR, MINUTE

KINDS = [kind for kind in STAND_INS if get_venue(kind.venue).history]
WITH_TRADES = [kind for kind in KINDS if "trades" in get_venue(kind.venue).history]
MS = 10**6


def each(kinds=KINDS):
    return pytest.mark.parametrize("kind", kinds, ids=lambda kind: kind.__name__)


def market_of(server):
    return f"{server.venue}:{server.working[0]}"


async def backfill(root, server, *arguments, code=0):
    arguments = market_of(server), "--data", root, "--rest-url", server.rest_url, *arguments
    return await asyncio.to_thread(commands.booktape, "backfill", *arguments, code=code)


def stored(root, server, table, *columns):
    rows = naive.records(booktape.open(root).read(table, market_of(server), clock="venue"))
    return [tuple(row[name] for name in columns) for row in rows]


def has_ids(server):
    return get_venue(server.venue).history_has_ids


def stored_trades(root, server):
    """In a fixed order, since ids that are not numbers give none within an instant."""
    trades = stored(root, server, "trades", "ts_event", "trade_id", "price", "size", "side")
    assert [trade[0] for trade in trades] == sorted(trade[0] for trade in trades)
    if not has_ids(server):
        unit = server.past_trade_unit * MS
        trades = [(ts - ts % unit, None, *terms) for ts, _, *terms in trades]
    return sorted(trades)


def true_trades(server, fills):
    unit = server.past_trade_unit
    return sorted(
        (fill.ms // unit * unit * MS, server.trade_id(fill.number) if has_ids(server) else None, *fill[2:])
        for fill in fills
    )


def stored_candles(root, server):
    names = "ts_open", "open", "high", "low", "close", "volume", "closed"
    return [row[:-1] for row in stored(root, server, "candles", *names) if row[-1]]


def true_candles(server, start, end):
    return [(bar.ms * MS, *bar[1:]) for bar in server.past.candles(start, end, server.candle_period)]


def live_channels(server):
    """Some venues have candles only over REST."""
    return [channel for channel in ("trades", "candles") if channel in server.channels]


def missed_candles(server):
    if "candles" not in server.channels:
        return []
    return true_candles(server, server.stopped, server.started - server.candle_period - 10_000)


def at_once(story, tmp_path_factory, kinds=KINDS):
    """One story for each venue, since most of their time is spent waiting for rate limits."""

    async def tell():
        async with AsyncExitStack() as stack:
            servers = [await stack.enter_async_context(kind().running()) for kind in kinds]
            roots = [tmp_path_factory.mktemp(server.venue) / "data" for server in servers]
            await story(dict(zip(servers, roots, strict=True)))
            return {
                type(server): SimpleNamespace(server=server, root=root)
                for server, root in zip(servers, roots, strict=True)
            }

    return uvloop.run(tell())


@pytest.fixture(scope="module")
def ranges(tmp_path_factory):
    """Of markets that were never recorded: 20 hours, in which they traded only near the end."""
    end = millis() // HOUR * HOUR - HOUR
    wanted = TimeRange((end - 20 * HOUR) * MS, end * MS)

    async def fetch(server, root):
        server.past.invent(server.working[0], server.trades_to_page_through, end - HOUR, end + MINUTE)
        prepare_root(root)
        fetcher = backfiller.Backfiller(root, Endpoint(server.venue, "", server.rest_url), Tuning())
        scope = BackfillScope(wanted, only_holes=False, candles=[f"{server.candle_period // MINUTE}m"])
        (server.result,) = await fetcher.run([market_of(server)], scope)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backfiller, "SAVE_AFTER_PAGES", 2)
        found = at_once(lambda roots: asyncio.gather(*map(fetch, roots, roots.values())), tmp_path_factory)
    return found, end - 20 * HOUR, end


@each()
def test_a_range_equals_the_venues_past_as_far_as_the_venue_has_it(ranges, kind):
    found, start, end = ranges
    server, root = found[kind].server, found[kind].root
    history, result = get_venue(kind.venue).history, server.result

    def kept(table, rows):
        lost = [batch for batch in result.unavailable if batch.table == table]
        assert bool(lost) == (table in server.forgets), lost
        return [row for row in rows if not any(row[0] in batch for batch in lost)]

    assert (result.problems, server.breaches, server.violations) == ([], [], [])
    trades = true_trades(server, (fill for fill in server.past.trades(server.working[0]) if fill.ms < end))
    if "trades" in history:
        assert stored_trades(root, server) == kept("trades", trades) != []
    assert stored_candles(root, server) == kept("candles", true_candles(server, start, end - 1)) != []
    if "funding" in history:
        truth = [(ms * MS, "settled", float(rate)) for ms, rate in server.past.fundings(start, end - 1)]
        assert stored(root, server, "funding", "ts_funding", "kind", "rate") == kept("funding", truth) != []
    if "open_interest" in history:
        truth = [(ms * MS, size) for ms, size in server.past.open_interests(start, end - 1)]
        assert (
            stored(root, server, "open_interest", "ts_event", "open_interest")
            == kept("open_interest", truth)
            != []
        )
    assert (
        len(naive.rows(root / "backfill", "trades"))
        == result.rows.get("trades", 0)
        == len(stored_trades(root, server))
    )
    assert len(booktape.open(root).read("trades", market_of(server))) == 0


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    """A recorder is down for a quarter of an hour, and later loses its connection."""

    async def in_a_thread(self, work):
        config = self._resources.config
        is_well = await asyncio.to_thread(
            lambda: asyncio.run(backfill_worker.fill_holes(config.root, config.tuning, work))
        )
        return int(not is_well)

    async def trade(server, recorder):
        symbol = server.working[0]
        await until(lambda: all(server.subscribers(channel, symbol) for channel in live_channels(server)))
        server.trade(symbol, max(server.past.fills[symbol], default=0) + 1)
        server.announce(symbol)
        await server.delivered()
        await recorder.resources.stamper.validated()

    def lose_trades(server, start):
        server.traded[server.working[0]] += server.past.invent(server.working[0], 20, start, millis() + 1)

    def config(server, root):
        keys = {"candles": [f"{server.candle_period // MINUTE}m"]} if "candles" in server.channels else {}
        return write_config(
            root,
            feed(server, server.working[0], channels=live_channels(server), **keys),
            backfill=True,
        )

    async def before(server, root):
        async with recording(config(server, root), Clock(millis() * MS)) as recorder:
            await trade(server, recorder)
        server.stopped = millis()

    async def after(server, root):
        lose_trades(server, server.stopped + 1)
        server.started = millis()
        async with recording(config(server, root)) as recorder:
            await trade(server, recorder)
            await filled(root, server, 1)
            server.disconnect()
            lose_trades(server, millis())
            await trade(server, recorder)
            await filled(root, server, 2)

    async def filled(*arguments):
        async with asyncio.timeout(90):
            while not await asyncio.to_thread(is_filled, *arguments):
                await asyncio.sleep(0.3)

    def is_filled(root, server, count):
        store = present(Store(root))
        holes = [
            h
            for h in trade_holes(store, market_of(server), TimeRange(0, END_OF_TIME))
            if h.before and h.after
        ]
        is_done = all(filling_of(store, market_of(server), hole).state == "filled" for hole in holes)
        has_candles = set(missed_candles(server)) <= set(stored_candles(root, server))
        return len(holes) >= count and is_done and has_candles

    async def story(roots):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(base, "SHIFT", -15 * MINUTE)
            await asyncio.gather(*map(before, roots, roots.values()))
        await asyncio.gather(*map(after, roots, roots.values()))

    with pytest.MonkeyPatch.context() as patch:
        for kind in KINDS:
            hurry(patch, kind.venue, rest_weight=10**6)
        patch.setattr(background_backfills.BackgroundBackfills, "_run_worker", in_a_thread)
        patch.setattr(background_backfills, "LOOK_EVERY", 0.2)
        patch.setattr(background_backfills, "PAUSE", 0.1)
        # Bitstamp's holes are asked for two seconds after their end.
        patch.setattr(background_backfills, "SECOND_RUN_AFTER", 2.2)
        return at_once(story, tmp_path_factory, WITH_TRADES)


@each(WITH_TRADES)
def test_a_recorder_that_loses_trades_and_candles_ends_with_the_venues_series(recordings, kind):
    server, root = recordings[kind].server, recordings[kind].root
    fills, tape, market = server.past.trades(server.working[0]), booktape.open(root), market_of(server)
    recorded = naive.records(tape.read("trades", market))
    missed = missed_candles(server)
    holes = [
        hole
        for hole in trade_holes(Store(root), market, TimeRange(0, END_OF_TIME))
        if hole.before and hole.after
    ]

    assert stored_trades(root, server) == true_trades(server, fills)
    assert len(recorded) < len(fills)
    received = sorted(row for row in stored(root, server, "trades", "ts_recv", "trade_id") if row[0])
    are_replaced = server.merges_fills or not has_ids(server)
    assert received == sorted((row["ts_recv"], row["trade_id"]) for row in recorded) or are_replaced
    assert bool(missed) == ("candles" in server.channels)
    assert set(missed) <= set(stored_candles(root, server))
    assert {filling_of(Store(root), market, hole).is_proved for hole in holes} == {
        server.numbers_trades and has_ids(server)
    }
    bars = naive.records(tape.bars(market, every="1m", clock="venue"))
    assert sum(bar["volume"] for bar in bars) == sum(fill.size for fill in fills)
    assert all(bar["complete"] for bar in bars[1:-1])


async def test_the_command_adds_nothing_twice_goes_on_after_a_kill_and_says_what_is_gone(root, monkeypatch):
    monkeypatch.setattr(backfiller, "SAVE_AFTER_PAGES", 1)
    async with BinanceFutures().running() as server:
        now = millis() // HOUR * HOUR
        server.past.invent("BTCUSDT", 5, now - 3 * DAY, now - 3 * DAY + 10)
        server.past.invent("BTCUSDT", 3500, now - 46 * HOUR + MINUTE, now - 46 * HOUR + 9 * MINUTE)
        arguments = "--channels", "trades", "--start", (now - 4 * DAY) * MS, "--end", (now - 45 * HOUR) * MS
        first = await backfill(root, server, *arguments)
        expected, asked = stored_trades(root, server), len(server.rest_limits.served)
        again = await backfill(root, server, *arguments, "--json")
        assert len(server.rest_limits.served) == asked
        # A kill can leave a journal without its manifest, and later pages unfetched.
        manifests = [
            m
            for m in sorted(root.glob("backfill/manifests/*/*/*.json"))
            if json.loads(m.read_text())["files"]
        ]
        for path in (manifests[-2], *root.glob(f"backfill/**/{manifests[-1].stem}.*")):
            path.unlink()
        await backfill(root, server, *arguments)

    assert "added 3,500 rows of trades" in first.stdout and "48 hours" in first.stdout
    assert json.loads(again.stdout)[0]["rows"] == {}
    assert stored_trades(root, server) == expected == true_trades(server, server.past.trades("BTCUSDT")[5:])
    assert len(naive.rows(root / "backfill", "trades")) == 3500


async def test_a_real_worker_fills_a_hole_unless_the_config_says_no(tmp_path, monkeypatch):
    hurry(monkeypatch, "binance")
    monkeypatch.setattr(background_backfills, "LOOK_EVERY", 0.1)
    async with BinanceSpot().running() as server, AsyncExitStack() as stack:
        for name, wanted in (("on", {"backfill": True}), ("off", {})):
            config = write_config(tmp_path / name, feed(server, "BTCUSDT", channels=["trades"]), **wanted)
            await stack.enter_async_context(recording(config))
        await until(lambda: len(server.subscribers("trades", "BTCUSDT")) == 2)
        server.trade("BTCUSDT", 1)
        server.past.fill("BTCUSDT", 2)
        server.trade("BTCUSDT", 3)
        await until(lambda: list(tmp_path.glob("on/backfill/manifests/*/*/*.json")))

    assert stored_trades(tmp_path / "on", server) == true_trades(server, server.past.trades("BTCUSDT"))
    assert not (tmp_path / "off/backfill").exists()


async def test_it_waits_for_a_recorders_budget_and_shares_its_bans(root, monkeypatch):
    hurry(monkeypatch, "binance")
    monkeypatch.setattr("booktape.live.readers._WAIT_FOR_BUDGET", 0.05)
    arguments = "--channels", "candles", "--start", "-1h"
    async with (
        BinanceSpot().running() as server,
        recording(write_config(root, feed(server, "BTCUSDT"))) as recorder,
    ):
        await until(lambda: recorder.summary() == "1 of 1 books in sync" or server.step())
        budget, granted = recorder.resources.budgets()["binance"], asyncio.Event()
        with budget.queue([Request("", int(budget.share * 0.9))], Priority.LISTING, 0, granted):
            await granted.wait()
            waiting = asyncio.create_task(backfill(root, server, *arguments))
            first = await until(lambda: list(budget._queues[Priority.BACKFILL]))
            await until(lambda: budget._queues[Priority.BACKFILL] not in ([], first))
            assert not any("klines" in path for _, path, _ in server.rest_limits.served)
        await waiting
        ban_file(root, "binance").parent.mkdir(exist_ok=True)
        ban_file(root, "binance").write_text(str(time.time() + 1000))
        refused = await backfill(root, server, "--start", "-2h", code=1)
        await until(lambda: budget.banned_for)

    assert "has banned this address" in refused.stderr
    assert [path for _, path, _ in server.rest_limits.served if "klines" in path] == ["/api/v3/klines"]


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["binance:BTCUSDT"], "name it and give --start"),
        (["mtgox:BTCUSD", "--start", "-1h"], "cannot fetch the history of mtgox"),
        (["binance:BTCUSDT", "--start", "-1h", "--channels", "funding"], "has no history of 'funding'"),
        (["binance:BTCUSDT", "--start", "-1h", "--candles", "7m"], "has no history of '7m' candles"),
        (["BTCUSDT", "--start", "-1h"], "venue:SYMBOL"),
    ],
)
def test_a_mistake_is_named_before_anything_is_made(root, arguments, says):
    assert says in commands.booktape("backfill", *arguments, "--data", root, code=2).stderr
    assert not root.exists()


async def test_a_token_in_the_url_stays_out_of_errors(root):
    async with BinanceSpot().running() as server:
        arguments = "binance:BTCUSDT", "--data", root, "--start", "-1h", "--channels", "candles", "--json"
        url = f"{server.rest_url}/gateway/k3yOfTheGateway00"
        refused = await asyncio.to_thread(
            commands.booktape, "backfill", *arguments, "--rest-url", url, code=1
        )

    for text in (refused.stdout, refused.stderr):
        assert "/gateway/[redacted]/api/v3/klines" in text and "k3yOf" not in text


async def test_a_market_that_the_venue_refuses_is_named(root):
    async with BinanceSpot().running() as server:
        server.working.remove("BTCUSDT")
        server.working.insert(0, "NOSUCH")
        refused = await backfill(root, server, "--start", "-1h", "--channels", "candles", code=1)

    assert (
        "Cannot fetch the candles of binance:NOSUCH" in refused.stderr and "Invalid symbol" in refused.stderr
    )
