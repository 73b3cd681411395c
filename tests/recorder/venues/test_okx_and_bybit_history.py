"""The traps in OKX's and Bybit's REST history. tests/recorder/live/test_backfill.py has the whole stories."""

from decimal import Decimal
from urllib.parse import parse_qsl, urlsplit

import pytest

import booktape
from booktape.config.settings import Endpoint, Tuning
from booktape.live.backfiller import Backfiller
from booktape.tape.history.lacking import BackfillScope
from booktape.venues import get_venue
from booktape.venues.kit import HistoryQuery, Trade
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME
from booktape_storage.files.layout import prepare_root
from support import naive
from support.recording import feed, hurry, recording, until, write_config
from support.stand_ins import BybitInverse, BybitLinear, BybitSpot, Okx, base
from support.stand_ins.base import millis, render
from support.stand_ins.past import DAY, HOUR, MINUTE, Fill

MS = 10**6
NOON = 1_800_014_400_000
"""Of a day, in milliseconds."""


@pytest.fixture
def at_noon(monkeypatch):
    """The stand-ins' clock stands still, half a minute later."""
    monkeypatch.setattr(base, "time", type("Time", (), {"time_ns": lambda: (NOON + 30_000) * MS}))


def query_of(server, channel, start, end, series=None, symbol=None, **trades):
    series = series or get_venue(server.venue).history[channel][0]
    symbol = symbol or server.working[0]
    return HistoryQuery(symbol, channel, series, start * MS, end * MS, millis() * MS, **trades)


def pages(server, query, edit=lambda text: text):
    venue = get_venue(server.venue)
    request = venue.history_request(query)
    while request:
        url = urlsplit(request.path)
        page = venue.history_page(
            query, request, edit(render(server.rest(url.path, dict(parse_qsl(url.query)))[1]))
        )
        yield page
        request = page.next


def with_fills(server, times):
    server.past.fills[server.working[0]] = {n: Fill(n, ms) for n, ms in enumerate(times, 1)}
    return server


def recorded(server, number, ms):
    return Trade(server.working[0], ms * MS, server.trade_id(number), "sell", "100.1", "0.5", number=number)


async def fetch(root, server, scope):
    backfiller = Backfiller(root, Endpoint(server.venue, "", server.rest_url), Tuning())
    (result,) = await backfiller.run([f"{server.venue}:{server.working[0]}"], scope)
    assert result.problems == []
    return result


async def test_okx_fills_replace_merged_trades_and_no_volume_counts_twice(root, monkeypatch):
    hurry(monkeypatch, "okx")
    async with Okx().running() as server:
        symbol, second = server.working[0], millis() // 1000 * 1000 - 10_000
        # Five orders of three fills. The third is lost. The first and last are seconds from the hole.
        with_fills(server, [second + ms for ms in (100, 2100, 2500, 3100, 5100) for _ in range(3)])
        async with recording(write_config(root, feed(server, symbol, channels=["trades"]))):
            await until(lambda: server.subscribers("trades", symbol))
            for first in (1, 4, 10, 13):
                server.publish("trades", symbol, server.merged(symbol, range(first, first + 3)))
            await server.delivered()
        await fetch(root, server, BackfillScope(TimeRange(0, END_OF_TIME), True, ["trades"]))

    tape, market, whole = booktape.open(root), f"okx:{symbol}", Decimal("1.5")
    rows = naive.records(tape.read("trades", market, clock="venue"))
    assert [(row["trade_id"], row["type"], row["size"]) for row in rows] == [
        ("3", "aggregate", whole),
        *((str(number), "ordinary", Decimal("0.5")) for number in range(4, 13)),
        ("15", "aggregate", whole),
    ]
    bars = naive.records(tape.bars(market, every="1s", clock="venue"))
    assert [bar["volume"] for bar in bars if bar["volume"]] == [whole, 2 * whole, whole, whole]


def test_an_okx_page_that_ends_inside_a_millisecond_does_not_claim_it(at_noon):
    server = with_fills(Okx(), [NOON - 9] + [NOON - 5] * 150 + [NOON - 2, NOON])
    first, second = pages(server, query_of(server, "trades", NOON - 7, NOON))

    assert first.complete == ((NOON - 4) * MS, NOON * MS)
    assert second.complete == ((NOON - 7) * MS, NOON * MS)
    assert [trade.number for trade in (*second.events, *first.events)] == list(range(1, 153))


def test_okx_says_what_it_has_forgotten(at_noon):
    server, venue = with_fills(Okx(), [NOON - 91 * DAY, NOON - DAY]), get_venue("okx")
    first, last = pages(server, query_of(server, "trades", NOON - 100 * DAY, NOON))
    *_, oldest = pages(server, query_of(server, "open_interest", NOON - 9 * DAY, NOON))

    assert first.complete[0] == (NOON - DAY + 1) * MS and not TimeRange(*last.complete).length
    assert "3 months" in last.shortfall
    assert oldest.complete[0] >= (NOON - 5 * DAY) * MS and "5 days" in oldest.shortfall
    assert "3 months" in venue.history_request(query_of(server, "funding", 0, NOON - 99 * DAY))


@pytest.mark.parametrize(
    ("kind", "channel", "symbol"),
    [
        (Okx, "funding", "BTC-USDT-270326"),
        (Okx, "open_interest", "BTC-USDT"),
        (BybitLinear, "funding", "BTCUSDT-26MAR27"),
        (BybitInverse, "funding", "BTCUSDH27"),
    ],
)
def test_no_request_is_made_for_what_a_market_cannot_have(at_noon, kind, channel, symbol):
    query = query_of(kind(), channel, NOON - DAY, NOON, symbol=symbol)
    assert isinstance(get_venue(kind.venue).history_request(query), str)


@pytest.mark.parametrize(("kind", "says"), [(Okx, "51001"), (BybitLinear, "10001")])
@pytest.mark.parametrize("channel", ["trades", "candles", "funding", "open_interest"])
def test_an_error_under_http_200_is_not_an_empty_page(at_noon, kind, says, channel):
    with pytest.raises(ValueError, match=says):
        next(pages(kind(), query_of(kind(), channel, NOON - DAY, NOON, symbol="NO-SUCH-SWAP")))


@pytest.mark.parametrize("kind", [Okx, BybitSpot])
def test_a_rest_that_is_behind_the_socket_fills_no_hole(at_noon, kind):
    server = with_fills(kind(), [NOON - 50, NOON - 40])
    query = query_of(server, "trades", NOON - 1000, NOON, after=recorded(server, 4, NOON - 10))
    with pytest.raises(ValueError, match="yet"):
        next(pages(server, query))


@pytest.mark.parametrize(("before", "start"), [(None, NOON - 4), (2, NOON - 4), (3, NOON - 1000)])
def test_bybit_fills_a_hole_as_far_as_its_reply_reaches_or_wholly_from_a_recorded_trade(
    at_noon, before, start
):
    server = with_fills(BybitSpot(), [NOON - 5] * 10 + [NOON - 1] * 52)
    trade = before and recorded(server, before, NOON - 5)
    (page,) = pages(server, query_of(server, "trades", NOON - 1000, NOON, before=trade))

    assert page.complete[0] == start * MS and "latest 60 trades" in page.shortfall
    assert [trade.trade_id for trade in page.events] == list(map(server.trade_id, range(3, 63)))


@pytest.mark.parametrize("kind", [Okx, BybitLinear])
async def test_an_unfinished_candle_is_left_out_when_our_clock_is_ahead(root, monkeypatch, kind):
    now = millis() // MINUTE * MINUTE - HOUR
    monkeypatch.setattr(base, "time", type("Time", (), {"time_ns": lambda: (now + 30_000) * MS}))
    prepare_root(root)
    async with kind().running() as server:
        wanted = TimeRange((now - 1010 * MINUTE) * MS, (now + 9 * MINUTE) * MS)
        result = await fetch(root, server, BackfillScope(wanted, False, ["candles"]))

    assert result.rows == {"candles": 1010}
    assert [(batch.start, batch.end) for batch in result.unavailable] == [(now * MS, wanted.end)]


@pytest.mark.parametrize(("kind", "factor"), [(Okx, 3), (BybitLinear, 3), (BybitInverse, 1)])
def test_daily_candles_follow_utc_and_count_the_quote_currency_as_the_socket_does(at_noon, kind, factor):
    midnight = NOON - 12 * HOUR
    (page,) = pages(kind(), query_of(kind(), "candles", midnight - DAY, midnight, "1d"))
    candle = page.events[-1]

    assert (candle.period, candle.ts_open, candle.closed) == ("1d", (midnight - DAY) * MS, True)
    assert candle.quote_volume == factor * candle.volume > 0


def test_bybits_open_interest_is_halved_where_it_has_no_figure_for_one_side(at_noon):
    server = BybitLinear()
    query = query_of(server, "open_interest", NOON - 5 * MINUTE, NOON)
    (page,) = pages(server, query, lambda text: text.replace("singleOpenInterest", "other"))

    assert page.events[-1].open_interest == server.past.open_interests(NOON - 5 * MINUTE, NOON)[0][1]
