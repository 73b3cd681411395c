"""What every venue must do. One recorder takes them all through the same story at once, which is quick."""

import asyncio
from contextlib import AsyncExitStack
from decimal import Decimal
from itertools import groupby
from types import SimpleNamespace

import pytest
import structlog
import uvloop

from booktape.venues import get_venue, venue_ids
from support import naive
from support.recording import feed, hurry, recording, until, write_config
from support.stand_ins import ORDER_STAND_INS, STAND_INS, MtGox, Onyx, OxFun
from support.stand_ins.onyx import TOKEN

WITH_BOOKS = [kind for kind in STAND_INS if "book" in kind.channels]
REST_SPEEDS = {"mtgox": 7200}
"""The real REST limits apply. Where the story cannot wait for them, both sides' time runs faster."""
OPENED = 1_800_000_000 * 10**9
NEWS = {
    "quotes": {"bid_price": 99, "bid_size": 2, "ask_price": 101, "ask_size": 3},
    "ticker": {"last": Decimal("100.5"), "high_24h": 110, "volume_24h": 7},
    "candles": {"ts_open": OPENED, "open": 2, "high": 4, "low": 1, "close": 3, "volume": 7},
    "funding": {"kind": "estimate", "rate": 0.0001, "ts_funding": OPENED},
    "liquidations": {"kind": "order", "side": "sell", "price": 95, "size": 3},
}


def each(kinds):
    return pytest.mark.parametrize("kind", kinds, ids=lambda kind: kind.__name__)


class Story:
    """One venue's part."""

    def __init__(self, server, recorder, logged):
        self.server, self.recorder, self.logged = server, recorder, logged
        self.first = server.working[0]
        self.has_book = "book" in server.channels

    async def tell(self):
        server = self.server
        await until(self.noticed_the_refusal)
        if server.has_listing:
            server.listed.remove(server.refused)
            await until(lambda: self.logged_about(server.refused, "no longer recording"))
        await self.settle()
        for symbol in server.working:
            server.announce(symbol)
        if self.has_book:
            for number in (1, 2, 5, 6, 7):
                server.trade(self.first, number)
            if server.loss:
                server.lose_a_book_message(self.first)
            await server.delivered()
            await self.settle()
        await server.delivered()
        server.disconnect()
        await until(lambda: server.clients)
        await self.settle()
        if self.has_book:
            server.trade(self.first, 8)
        else:
            server.announce(self.first)
        await server.delivered()
        await until(lambda: server.pings)
        if "open_interest" in server.channels:
            market = self.recorder.resources.pipeline.market(f"{server.venue}:{self.first}")
            await until(lambda: market.is_trusted("open_interest"))

    def logged_about(self, symbol, event):
        market = f"{self.server.venue}:{symbol}"
        return any(
            line["event"] == event
            and market in (line.get("market"), f"{line.get('venue')}:{line.get('symbol')}")
            for line in self.logged
        )

    def noticed_the_refusal(self):
        if self.logged_about(self.server.refused, "the venue does not deliver this market"):
            return True
        # Where the reply names no market, the reply itself must do.
        return any(
            line["event"] == "the venue refused a request" and line["venue"] == self.server.venue
            for line in self.logged
        )

    async def settle(self):
        """Trade on until every channel is subscribed and every book has been in sync for a while."""
        server, steps_in_sync = self.server, 0
        wanted = {
            (channel, symbol)
            for symbol in server.working
            for channel, _ in server.news(symbol)
            if channel in server.channels
        }
        wanted -= {("funding", symbol) for symbol in server.working if isinstance(server, OxFun)}
        wanted |= {
            (channel, symbol) for symbol in server.working for channel in ("book", "trades") if self.has_book
        }
        await until(lambda: all(server.subscribers(*topic) for topic in wanted))
        async with asyncio.timeout(45):
            while self.has_book and steps_in_sync < 10:
                server.step()
                await server.delivered()
                await self.recorder.resources.stamper.validated()
                markets = [
                    self.recorder.resources.pipeline.market(f"{server.venue}:{s}") for s in server.working
                ]
                in_sync = all(market.sync.book is not None for market in markets)
                steps_in_sync = steps_in_sync + 1 if in_sync else 0
                await asyncio.sleep(0 if in_sync else 0.05)


async def record_all(root, logged):
    async with AsyncExitStack() as stack:
        servers = [await stack.enter_async_context(kind().running()) for kind in STAND_INS]
        for server in servers:
            server.rest_limits.speed = REST_SPEEDS.get(server.venue, 1)
        feeds = [feed(server, *server.symbols, channels=server.channels, **server.keys) for server in servers]
        # A story that is over is silent while the others go on.
        config = write_config(root, *feeds, snapshot_timeout="3s", stall_after="5m")
        async with recording(config) as recorder:
            stories = (Story(server, recorder, logged).tell() for server in servers)
            failures = await asyncio.gather(*stories, return_exceptions=True)
    return {type(server): (server, failure) for server, failure in zip(servers, failures, strict=True)}


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    root = tmp_path_factory.mktemp("conformance") / "data"
    structlog.reset_defaults()
    with pytest.MonkeyPatch.context() as patch, structlog.testing.capture_logs() as logged:
        patch.setenv("ONYX_TOKEN", TOKEN)
        for venue in {kind.venue for kind in STAND_INS}:
            hurry(patch, venue, snapshot_age=0)
            hurry(patch, venue, rest_window=get_venue(venue).limits.rest_window / REST_SPEEDS.get(venue, 1))
            patch.setattr(type(get_venue(venue)), "ping_interval", 1)
        return root, uvloop.run(record_all(root, logged))


@pytest.fixture
def told(everything, kind):
    root, (server, failure) = everything[0], everything[1][kind]
    assert server.violations == []
    assert server.breaches == []
    if failure is not None:
        raise failure
    first, second, refused = (f"{server.venue}:{symbol}" for symbol in server.symbols)
    return SimpleNamespace(root=root, server=server, first=first, second=second, refused=refused)


def test_every_venue_has_a_stand_in_with_all_its_channels():
    for venue in venue_ids():
        kinds = [kind for kind in (*STAND_INS, *ORDER_STAND_INS) if kind.venue == venue]
        offered = {channel for kind in kinds for channel in kind.channels}
        assert offered >= set(get_venue(venue).channels) - {"market"}, venue


@each(WITH_BOOKS)
def test_every_trusted_book_is_one_that_the_market_had_in_that_order(told):
    for symbol in told.server.working:
        market, history = f"{told.server.venue}:{symbol}", iter(told.server.history[symbol])
        quality, true, seen = naive.intervals(told.root, market), None, 0
        for step in naive.steps(told.root, market):
            # Only Mt.Gox learns of a loss too late to hold the book back, and then revokes it.
            if step.book is not None and (
                naive.is_trusted(quality, step.ts) or not isinstance(told.server, MtGox)
            ):
                true = (
                    true if true == step.book else next((book for book in history if book == step.book), None)
                )
                assert true is not None, f"a wrong book in {market}"
                seen += 1
        assert seen >= 20
        assert true == told.server.history[symbol][-1]


@each(WITH_BOOKS)
def test_a_lost_message_and_a_disconnect_each_end_trust_until_a_new_snapshot(told):
    losses = [told.server.loss] if told.server.loss else []

    assert naive.end_reasons(told.root, told.first) == [*losses, "disconnect", "shutdown"]
    kinds = [step.kind for step in naive.steps(told.root, told.first) if step.kind != "delta"]
    assert [kind for kind, _ in groupby(kinds)] == ["snapshot", "invalid"] * (len(losses) + 2)


@each(WITH_BOOKS)
def test_a_loss_spares_other_markets_unless_the_venue_numbers_the_connection(told):
    shared = [told.server.loss] if told.server.loss_is_shared else []

    assert naive.end_reasons(told.root, told.second) == [*shared, "disconnect", "shutdown"]


@each(WITH_BOOKS)
def test_quality_names_the_checks_that_ran(told):
    rows = naive.intervals(told.root, told.second)
    assert {row["checks"].removesuffix(told.server.audits) for row in rows} == {told.server.checks}


@each(WITH_BOOKS)
def test_replayed_trades_are_stored_once_with_the_takers_side(told):
    trades = naive.rows(told.root, "trades", told.first)

    assert [row["trade_id"] for row in trades] == [told.server.trade_id(n) for n in (1, 2, 5, 6, 7, 8)]
    assert {(row["side"], row["price"], row["size"]) for row in trades} == {("sell", Decimal("100.1"), 0.5)}


@each(WITH_BOOKS)
def test_missing_trades_are_counted_where_the_ids_can_tell(told):
    rows = naive.intervals_however_late(told.root, told.first, "trades")
    counts = [row["missing_trades"] for row in rows]

    if told.server.numbers_trades:
        assert counts == [None, 2, 0]
        assert naive.end_reasons(told.root, told.first, "trades")[0] == "missing-trades"
    else:
        assert counts == [None, None]


@each(WITH_BOOKS)
def test_every_other_channel_reaches_its_table(told):
    for channel in NEWS.keys() & told.server.channels:
        expected = NEWS[channel] | told.server.news_differs.get(channel, {})
        if channel == "liquidations" and told.server.liquidations_are_trades:
            continue
        if channel == "liquidations" and isinstance(told.server, OxFun):
            expected = {"kind": "warning"}
        [row] = naive.rows(told.root, "tickers" if channel == "ticker" else channel, told.first)
        assert {name: row[name] for name in expected} == expected, channel


@each([kind for kind in STAND_INS if "open_interest" in kind.channels])
def test_polled_open_interest_outlasts_a_disconnect_but_not_a_stop(told):
    assert {row["open_interest"] for row in naive.rows(told.root, "open_interest", told.first)} == {10659.509}
    assert naive.end_reasons(told.root, told.first, "open_interest") == ["shutdown"]


@each([kind for kind in STAND_INS if issubclass(kind, Onyx)])
def test_onyx_sorts_its_prices_by_contract_and_claims_no_check(told):
    contract = f"onyx:{told.server.contract}"

    assert [row["mid"] for row in naive.rows(told.root, "tickers", contract)] == [100.5, 100.5]
    for market, count in ((contract, 2), (told.second, 1)):
        quotes = naive.rows(told.root, "quotes", market)
        assert [{name: row[name] for name in NEWS["quotes"]} for row in quotes] == [NEWS["quotes"]] * count
    rows = naive.intervals_however_late(told.root, contract, "quotes")
    assert [(row["checks"], row["end_reason"]) for row in rows] == [
        ("none", "disconnect"),
        ("none", "shutdown"),
    ]
    assert any(row["channel"] == "server_info" for row in naive.rows(told.root, "messages", "onyx:_"))


@each(STAND_INS)
def test_a_refused_symbol_has_no_data_and_is_retired_once_the_listing_drops_it(told):
    assert naive.rows(told.root, "book", told.refused) == []
    if told.server.has_listing:
        definitions = naive.rows(told.root, "instruments", told.refused)
        assert [row["status"] for row in definitions] == ["trading", "delisted"]
        assert definitions[0]["tick_size"] == told.server.tick_size


@each(STAND_INS)
def test_keep_alive_and_greetings_are_understood(told):
    unread = [
        row["text"]
        for market in (told.first, told.second, f"{told.server.venue}:_")
        for row in naive.rows(told.root, "messages", market)
        # The frame in which a decoder finds a gap is kept too.
        if row["reason"] not in ("error-reply", "no-table", "stall", told.server.loss)
        and "Invalid currency" not in row["text"]
    ]

    assert told.server.pings > 0
    assert unread == []
