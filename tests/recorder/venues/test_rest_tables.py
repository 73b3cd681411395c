"""Each venue module's REST limits, against those that its stand-in takes from the venue's documents."""

import asyncio
from contextlib import aclosing
from dataclasses import replace
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import pytest

from booktape.config.settings import Endpoint, Tuning
from booktape.live.rest import RestClient, RestError
from booktape.live.rest_budget import Priority, RestBudget
from booktape.venues import get_venue
from booktape.venues.kit import Selection
from support.stand_ins import STAND_INS, BinanceFutures, BinanceSpot, BybitSpot, Coinbase, Kraken, Okx, OxFun
from support.stand_ins.rest_limits import REST_LIMITS

LIMITED = {kind.venue: kind for kind in STAND_INS if kind.venue in REST_LIMITS}
LONGER_WINDOWS = {"bitstamp": 601, "opnx": 301, "oxfun": 301}


def all_requests(venue):
    symbol, selection = LIMITED[venue.id].symbols[0], Selection(venue.channels, (), None, False, {})
    snapshots = [venue.snapshot_request(symbol, replace(selection, depth=d)) for d in venue.depths or [None]]
    return [*venue.listing(), *venue.polls(symbol, selection), *filter(None, snapshots)]


async def breaches_at_full_pace(venue_id, limits, request, monkeypatch):
    """Repeat a request whenever the budget allows it, in simulated time."""
    now, breaches, url = 0, [], urlsplit(request.path)
    monkeypatch.setattr("booktape.live.rest_budget.time", SimpleNamespace(monotonic=lambda: now))
    budget, theirs = RestBudget(limits), REST_LIMITS[venue_id](breaches)
    theirs.now = lambda: now
    while now < max(1.5 * limits.rest_window, LONGER_WINDOWS.get(venue_id, 0)) and not breaches:
        with budget.queue([request], Priority.LOST_BOOK, now, asyncio.Event()) as turn:
            await asyncio.sleep(0)
            await asyncio.sleep(0)
            if turn.request is None:
                now += limits.rest_window * 0.2501
            else:
                turn.sent = True
                theirs.refuse(url.path, dict(parse_qsl(url.query)))
    assert theirs.served
    return breaches


@pytest.mark.parametrize("venue_id", LIMITED)
async def test_no_request_at_the_budgets_full_pace_breaks_a_limit(venue_id, monkeypatch):
    venue = get_venue(venue_id)
    for request in all_requests(venue):
        assert await breaches_at_full_pace(venue_id, venue.limits, request, monkeypatch) == []


@pytest.mark.parametrize("venue_id", LIMITED)
async def test_a_budget_that_is_too_generous_is_caught(venue_id, monkeypatch):
    venue = get_venue(venue_id)
    generous = replace(venue.limits, rest_weight=4 * venue.limits.rest_weight)

    assert await breaches_at_full_pace(venue_id, generous, all_requests(venue)[0], monkeypatch)


def refusing(kind, reply=None):
    """A stand-in whose limit another program at the same address has used up."""
    server = kind()
    server.rest_limits.rules = lambda path, query: [("requests", 1, 0, 60)]
    if reply is not None:
        server.rest_limits.refusal = lambda: reply
    return server


@pytest.mark.parametrize(
    ("kind", "reply", "least_pause"),
    [
        (BinanceSpot, None, 0),  # Until the clock's minute ends.
        (BinanceSpot, (403, "<html>Forbidden</html>", {}), 290),
        (BinanceFutures, (403, "<html>Forbidden</html>", {}), 290),
        (BybitSpot, None, 590),
        (BybitSpot, (200, {"retCode": 10006, "retMsg": "Too many visits!"}, {}), 50),
        (Coinbase, None, 50),
        (Kraken, None, 50),
        (Kraken, (200, {"error": ["EService: Throttled: 1800000000"]}, {}), 50),
        (Okx, None, 50),
        (OxFun, None, 50),
    ],
)
async def test_each_way_of_refusing_stops_further_requests(kind, reply, least_pause):
    venue = get_venue(kind.venue)
    async with refusing(kind, reply).running() as server:
        endpoint, budget = Endpoint(venue.id, server.ws_url, server.rest_url), RestBudget(venue.limits)
        async with aclosing(RestClient(endpoint, Tuning(), budget)) as rest:
            with pytest.raises(RestError, match="HTTP"):
                await rest.get(venue.listing()[0])

    assert budget.banned_for > least_pause
    assert len(server.breaches) == 1
