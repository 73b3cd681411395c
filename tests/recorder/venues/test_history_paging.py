"""The traps in the history of Kraken, Coinbase and OX.FUN. Their stand-ins answer without a socket."""

import json
from decimal import Decimal
from urllib.parse import parse_qsl, urlsplit

import pytest

from booktape.venues import get_venue
from booktape.venues.kit import HistoryQuery, Request, Trade
from support.stand_ins import Coinbase, Kraken, OxFun
from support.stand_ins.base import millis, render
from support.stand_ins.past import DAY, HOUR, MINUTE, Fill

MS = 10**6
START = millis() // HOUR * HOUR - 30 * DAY


def query_of(server, start, end, channel="trades", series="ordinary", **fields):
    return HistoryQuery(server.working[0], channel, series, start * MS, end * MS, millis() * MS, **fields)


def fetch(server, query):
    """Each request with its page."""
    venue, pages = get_venue(server.venue), []
    request = venue.history_request(query)
    while request is not None:
        assert len(pages) < 30
        url = urlsplit(request.path)
        status, body = server.rest(url.path, dict(parse_qsl(url.query)))
        assert status == 200, body
        pages.append((request, page := venue.history_page(query, request, render(body))))
        request = page.next
    return pages


def traded(kind, times):
    server = kind()
    server.past.fills[server.working[0]] = {n: Fill(n, ms, size=Decimal(n)) for n, ms in enumerate(times, 1)}
    return server


def recorded(server, number, size=None):
    ms = server.past.fills[server.working[0]][number].ms
    return Trade(
        server.working[0], ms * MS, str(number), "sell", "100.10", str(size or number), number=number
    )


@pytest.mark.parametrize("kind", [Kraken, Coinbase, OxFun])
def test_no_page_claims_an_instant_that_it_cuts(kind):
    server = traded(kind, [START + n // 70 for n in range(2400)])
    query, seen = query_of(server, START + 1, START + 33), []
    for _, page in fetch(server, query):
        seen += [int(Decimal(trade.size)) for trade in page.events]
        start, end = max(page.complete[0], query.start), min(page.complete[1], query.end)
        assert {f.number for f in server.past.trades(query.symbol) if start <= f.ms * MS < end} <= set(seen)

    assert (start, end) == (query.start, query.end)
    assert get_venue(kind.venue).history_has_ids or len(seen) == len(set(seen))


@pytest.mark.parametrize("kind", [Kraken, OxFun])
def test_an_instant_that_overflows_a_page_is_given_up(kind):
    server = traded(kind, [START + 5] * 1100)
    _, last = fetch(server, query_of(server, START, START + 10))[-1]
    assert "than a page" in last.shortfall
    assert not last.complete[0] <= (START + 5) * MS < last.complete[1]


@pytest.mark.parametrize(
    ("kind", "reply", "says"),
    [
        (Kraken, {"error": ["EService:Unavailable"], "result": {"X": [], "last": "0"}}, "Unavailable"),
        (OxFun, {"success": False, "code": "50001", "message": "Unknown error", "data": []}, "50001"),
        (Coinbase, {"message": "NotFound"}, "NotFound"),
    ],
)
def test_an_error_under_http_200_is_not_an_empty_page(kind, reply, says):
    server, venue = traded(kind, [START]), get_venue(kind.venue)
    query = query_of(server, START, START + 1, after=recorded(server, 1))
    with pytest.raises(ValueError, match=says):
        venue.history_page(query, venue.history_request(query), json.dumps(reply))


def test_krakens_times_keep_every_digit():
    text = '{"error":[],"result":{"XXBTZUSD":[["1.5","2",1700000000.1234567,"b","m","",7]],"last":"1"}}'
    page = get_venue("kraken").history_page(query_of(Kraken(), 0, START), Request(""), text)
    assert page.events == [Trade("BTC/USD", 1700000000123456700, "7", "buy", "1.5", "2", number=7)]


def test_kraken_has_only_its_latest_candles_and_the_last_is_unfinished():
    server, now = Kraken(("AAPLx/USD", "GONE/USD")), millis()
    ((_, page),) = fetch(server, query_of(server, now - DAY, now + DAY, "candles", "1m"))

    assert len(page.events) == 719 and "latest 720" in page.shortfall
    assert page.complete == (page.events[0].ts_open, page.events[-1].ts_open + MINUTE * MS)
    assert (
        get_venue("kraken").history_request(query_of(server, START, now - DAY, "candles", "1m"))
        == page.shortfall
    )


@pytest.mark.parametrize(("is_own_host", "hosts"), [(True, {"api.exchange.coinbase.com"}), (False, {""})])
def test_coinbase_climbs_from_a_recorded_trade_to_the_end_of_the_range(is_own_host, hosts):
    server = traded(Coinbase, [START + n // 10 for n in range(2000)])
    query = query_of(server, START, START + 1000, after=recorded(server, 3), is_own_host=is_own_host)
    pages = fetch(server, query)

    assert sorted(trade.number for _, page in pages for trade in page.events) == list(range(1, 2001))
    assert {urlsplit(request.path).netloc for request, _ in pages} == hosts


def test_coinbase_does_not_take_left_out_ids_for_the_latest_trade():
    server = traded(Coinbase, [START + n for n in range(600)])
    del server.past.fills["BTC-USD"][500]
    pages = fetch(server, query_of(server, START, START + 1000, after=recorded(server, 1)))
    assert len({trade.number for _, page in pages for trade in page.events}) == 599


def test_coinbase_relies_on_no_ids_that_it_cannot_match():
    server = traded(Coinbase, [START, START + 1])
    ((_, other),) = fetch(server, query_of(server, START, START + 9, after=recorded(server, 2, size=7)))
    ((_, quiet),) = fetch(server, query_of(server, START + 2 * DAY, START + 3 * DAY))
    future, early = Coinbase(("BIT-28AUG26-CDE", "GONE-USD")), recorded(server, 2)
    del server.past.fills["BTC-USD"][2]

    assert "ids of its socket" in other.shortfall and "finds no trade" in quiet.shortfall
    assert all(not page.events and page.complete[0] == page.complete[1] for page in (other, quiet))
    assert "spot" in get_venue("coinbase").history_request(query_of(future, START, START + 9))
    with pytest.raises(ValueError, match="yet"):
        fetch(server, query_of(server, START, START + 9, after=early))


@pytest.mark.parametrize(
    ("kind", "period", "minutes"), [(Coinbase, "30m", 30), (OxFun, "15m", 15), (OxFun, "1d", 1440)]
)
def test_a_long_range_of_candles_is_split_as_the_venue_demands(kind, period, minutes):
    server, end = kind(), START + 16 * DAY
    pages = fetch(server, query_of(server, START, end, "candles", period))
    found = {(candle.ts_open, candle.volume) for _, page in pages for candle in page.events}
    assert found >= {
        (bar.ms * MS, bar.volume) for bar in server.past.candles(START, end - 1, minutes * MINUTE)
    }


def test_oxfun_refuses_a_full_page_in_an_unexpected_order():
    server, venue = traded(OxFun, range(START, START + 600)), get_venue("oxfun")
    request = venue.history_request(query := query_of(server, START, START + 600))
    reply = server.past_of("/v3/exchange-trades", dict(parse_qsl(urlsplit(request.path).query)))
    with pytest.raises(ValueError, match="newest first"):
        venue.history_page(query, request, render(reply | {"data": reply["data"][::-1]}))
