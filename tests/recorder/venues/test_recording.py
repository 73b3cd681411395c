"""What only some venues need of the live recorder."""

import asyncio
import json
from decimal import Decimal
from types import SimpleNamespace

import pytest

from booktape.live import pacing
from booktape.venues import get_venue
from booktape_storage.errors import UsageError
from booktape_storage.files.manifest import Damage
from booktape_storage.journal.blocks import read_blocks
from support import naive
from support.recording import feed, hurry, recording, until, write_config
from support.stand_ins import BybitLinear, Coinbase, Kraken, Okx, Onyx, Peatio
from support.stand_ins.onyx import TOKEN


@pytest.fixture(autouse=True)
def quick_venues(monkeypatch):
    for venue in ("bybit-linear", "coinbase", "kraken", "onyx", "peatio"):
        hurry(monkeypatch, venue, rest_weight=1000)


def book_of(recorder, market):
    found = recorder.resources.pipeline.market(market)
    return found and found.sync.book


async def test_a_renamed_symbol_is_reported_and_followed_and_its_old_name_stays_apart(root, logged):
    server = Kraken(("BTC/EUR", "NEW/EUR", "OLD/EUR"))
    server.listed = ["BTC/EUR", "OLD/EUR"]
    async with server.running():
        feeds = [feed(server, "xbt/eur", **server.keys), feed(server, "???/EUR", **server.keys)]
        async with recording(write_config(root, *feeds)) as recorder:
            [collector] = await until(lambda: list(recorder.collectors.values()))
            refusals = await until(lambda: dict(collector.subscriptions.refusals))
            server.listed = ["BTC/EUR", "NEW/EUR"]
            await until(lambda: book_of(recorder, "kraken:NEW/EUR") and book_of(recorder, "kraken:BTC/EUR"))
            assert collector.subscriptions.refusals == {}

    assert refusals == {"kraken:OLD/EUR": "Currency pair not supported OLD/EUR"}
    assert [line["market"] for line in logged if "does not deliver" in line["event"]] == ["kraken:OLD/EUR"]
    assert [row["status"] for row in naive.rows(root, "instruments", "kraken:OLD/EUR")] == [
        "trading",
        "delisted",
    ]
    assert naive.rows(root, "book", "kraken:OLD/EUR") == []
    assert naive.end_reasons(root, "kraken:BTC/EUR") == ["shutdown"]


async def test_an_old_name_that_another_asset_has_taken_is_not_translated(root):
    async with Kraken(("BTC/USD", "XBT/EUR", "GONE/USD")).running() as server:
        async with recording(
            write_config(root, feed(server, "XBT/USD", "XBT/EUR", **server.keys))
        ) as recorder:
            await until(lambda: book_of(recorder, "kraken:BTC/USD") and book_of(recorder, "kraken:XBT/EUR"))

    assert sorted(row["base"] for row in naive.rows(root, "instruments")) == ["BTC", "XBT"]


async def test_coinbase_takes_thirty_books_a_connection_each_with_heartbeats_and_skips_aliases(root):
    server = Coinbase([*(f"C{n}-USD" for n in range(31)), "C1-USDC"], depth=1)
    async with (
        server.running(),
        recording(write_config(root, feed(server, "C*", channels=["book"]))) as recorder,
    ):
        await until(lambda: all(book_of(recorder, f"coinbase:{symbol}") for symbol in server.working))

        assert len(server.subscribers("heartbeats", None)) == server.connects == 2
        assert recorder.resources.pipeline.market("coinbase:C1-USDC") is None


async def test_naming_an_alias_is_an_error_that_names_its_twin(root):
    async with Coinbase(("BTC-USD", "BTC-USDC")).running() as server:
        with pytest.raises(UsageError, match="sends the data of 'BTC-USDC' as 'BTC-USD'"):
            async with recording(write_config(root, feed(server, "btc-usdc"))) as recorder:
                await recorder.resources.stopping.wait()


async def test_markets_that_failed_in_one_request_with_a_bad_symbol_ask_again_alone(root):
    async with Coinbase().running() as server:
        async with recording(write_config(root, feed(server, *server.symbols, channels=["trades"]))):
            await until(lambda: all(server.subscribers("trades", symbol) for symbol in server.working))

        assert server.connects == 1


async def test_a_stream_that_serves_two_feeds_is_asked_for_once(root):
    async with BybitLinear().running() as server:
        feeds = [
            feed(server, "BTCUSDT", channels=channels) for channels in (["ticker"], ["funding", "trades"])
        ]
        async with recording(write_config(root, *feeds)):
            await until(lambda: server.subscribers("trades", "BTCUSDT"))
            server.announce("BTCUSDT")
            await server.delivered()

    assert [len(naive.rows(root, table)) for table in ("tickers", "funding", "messages")] == [1, 1, 0]


async def test_a_market_that_is_accepted_but_stays_silent_is_reported(root, logged):
    async with Peatio().running() as server:
        config = write_config(root, feed(server, "goneusd"), snapshot_timeout="1s")
        async with recording(config) as recorder:
            await until(lambda: any(c.subscriptions.refusals for c in recorder.collectors.values()))

    assert [line["problem"] for line in logged if "does not deliver" in line["event"]] == [
        "no usable snapshot comes"
    ]


async def test_peatios_cut_off_book_is_refreshed_without_a_break_before_the_price_leaves_it(root):
    async with Peatio(depth=400).running() as server:
        wanted = {**feed(server, "btcusd"), "ws_url": server.ws_url.removesuffix(server.path)}
        del wanted["rest_url"]
        async with recording(write_config(root, wanted)) as recorder:
            first_range = (await until(lambda: book_of(recorder, "peatio:btcusd"))).known
            for count in (170, 170):
                known = book_of(recorder, "peatio:btcusd").known
                for price, _ in server.book("btcusd")[0][:count]:
                    server.change("btcusd", [(price, Decimal(0))], [])
                await until(
                    lambda known=known: book_of(recorder, "peatio:btcusd").known != known or not known[0]
                )
            await server.delivered()

    rows = naive.intervals(root, "peatio:btcusd")
    assert first_range == ("69.9", "130.1") and rows[-1]["known_min_bid"] is None
    assert not any(row["partial"] for row in rows)
    assert naive.end_reasons(root, "peatio:btcusd") == ["shutdown"]
    assert [step.book for step in naive.steps(root, "peatio:btcusd") if step.book][-1].bids == server.history[
        "btcusd"
    ][-1].bids


@pytest.mark.parametrize("token", [TOKEN, "a-wrong-token"])
async def test_onyx_subscribes_only_after_its_login_and_never_stores_the_token(
    root, monkeypatch, logged, token
):
    monkeypatch.setenv("ONYX_TOKEN", token)
    async with Onyx().running() as server:
        async with recording(write_config(root, feed(server, "EBOB", channels=["ticker"], **server.keys))):
            await until(
                lambda: (
                    server.subscribers("ticker", "ebob") or any("login failed" in x["event"] for x in logged)
                )
            )
            assert bool(server.subscribers("ticker", "ebob")) == (token == TOKEN)

    blocks = [block for path in root.glob("journal/*/*.journal") for block in read_blocks(path)]
    journal = str([block.records() for block in blocks if not isinstance(block, Damage)])
    assert "auth" in journal and token not in journal
    assert server.violations == []


async def test_okx_gets_no_more_requests_in_any_hour_than_it_allows(monkeypatch):
    clock, limit = SimpleNamespace(now=0.0), get_venue("okx").limits.requests_per_hour

    async def sleep(seconds):
        clock.now += seconds

    monkeypatch.setattr(pacing, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(pacing, "asyncio", SimpleNamespace(sleep=sleep))
    allowance, times = pacing.HourlyLimiter(limit), []
    for _ in range(1000):
        await allowance.wait()
        times.append(clock.now)

    assert (limit, times[239]) == (480, 0)
    assert all(later - earlier >= 3600 for earlier, later in zip(times, times[480:], strict=False))


async def test_two_feeds_of_a_kraken_market_share_one_ticker(root):
    async with Kraken().running() as server:
        symbol = server.working[0]
        feeds = (feed(server, symbol, channels=[channel]) for channel in ("ticker", "quotes"))
        async with recording(write_config(root, *feeds)) as recorder:
            await until(lambda: server.subscribers("ticker", symbol))
            (collector,) = recorder.collectors.values()
            topics = [topic.name for each in collector.subscriptions.connections for topic in each.topics]

    assert topics == ["ticker bbo"]


async def test_a_stream_of_resubscriptions_starves_neither_a_topic_nor_the_ping(root, monkeypatch):
    class Listening(Okx):
        def answer(self, client, text):
            heard.append(text if text == "ping" else json.loads(text)["op"])
            return super().answer(client, text)

    async def slowly(self):
        await asyncio.sleep(0.05)

    heard = []
    hurry(monkeypatch, "okx")
    monkeypatch.setattr(type(get_venue("okx")), "ping_interval", 0.3)
    monkeypatch.setattr(pacing.HourlyLimiter, "wait", slowly)
    async with Listening().running() as server:
        async with recording(write_config(root, feed(server, *server.working))) as recorder:
            await until(lambda: book_of(recorder, f"okx:{server.working[0]}"))
            (connection,) = next(iter(recorder.collectors.values())).subscriptions.connections
            heard.clear()

            def resubscribe_until_pinged():
                connection.resubscribe(next(iter(connection.topics)))
                return heard.count("ping") >= 2 and len(heard) > 8

            await until(resubscribe_until_pinged)

    requests = [op for op in heard if op != "ping"]
    assert requests[:6] == ["unsubscribe", "subscribe"] * 3
