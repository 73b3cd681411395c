"""A listing is taken whole or not at all."""

import json
import re
from contextlib import aclosing

import pytest

from booktape.config.settings import Endpoint, Tuning
from booktape.live.listing import fetch_listing
from booktape.live.rest import RestClient, RestError
from booktape.live.rest_budget import RestBudget
from booktape.simulator.exchange import SimulatedExchange
from booktape.venues import get_venue
from booktape.venues.kit import Limits
from support.commands import PROJECT

DEFINITION = {
    "status": "Trading",
    "baseCoin": "S",
    "quoteCoin": "USDT",
    "lotSizeFilter": {},
    "priceFilter": {"tickSize": "1"},
}


async def listing_of(pages):
    class Paged(SimulatedExchange):
        def reply_to(self, path):
            page = int(path.partition("cursor=")[2] or 1)
            result = {
                "list": [{"symbol": f"S{page}", **DEFINITION}],
                "nextPageCursor": str(page + 1) * (page < pages),
            }
            return json.dumps({"retCode": 0, "result": result})

    async with Paged([]).running() as server:
        endpoint = Endpoint("bybit-spot", server.ws_url, server.rest_url)
        async with aclosing(RestClient(endpoint, Tuning(), RestBudget(Limits(rest_weight=10**6)))) as rest:
            return await fetch_listing(get_venue("bybit-spot"), rest)


async def test_a_listing_beyond_the_manuals_page_limit_is_rejected_whole():
    manual = (PROJECT / "docs/reference/configuration.md").read_text()
    limit = int(re.search(r"A listing \| (\d+) pages a request \| The whole listing is rejected", manual)[1])

    assert list((await listing_of(limit)).instruments) == [f"S{page + 1}" for page in range(limit)]
    with pytest.raises(RestError, match=f"more than {limit} pages"):
        await listing_of(limit + 1)
