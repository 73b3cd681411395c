"""What a venue cannot give: a channel that a market lacks, and more than an address is allowed."""

import asyncio
from dataclasses import replace

import pytest

from booktape.venues import get_venue
from booktape.venues.kit import Selection
from support.recording import feed, recording, status_of, write_config
from support.skipping_clock import run_skipping
from support.stand_ins.hyperliquid import Hyperliquid


@pytest.mark.parametrize(
    ("venue_id", "perpetual", "other"),
    [
        ("bitget-futures", "BTCUSD_CM", "BTCCMZ26"),
        ("deribit", "BTC-PERPETUAL", "BTC-25DEC26"),
        ("hyperliquid", "xyz:SP500", "@107"),
        ("kraken-futures", "PI_XBTUSD", "FF_XBTUSD_261225"),
    ],
)
def test_funding_is_expected_and_asked_for_only_of_a_perpetual(venue_id, perpetual, other):
    venue, funding = get_venue(venue_id), Selection(("funding",), (), None, False, {})

    assert [venue.has_channel(each, "funding") for each in (perpetual, other)] == [True, False]
    assert [len(list(venue.topics(each, funding))) for each in (perpetual, other)] == [1, 0]


def test_a_config_that_needs_more_than_an_address_may_hold_gets_a_warning(root, monkeypatch):
    server, venue = Hyperliquid(), get_venue("hyperliquid")

    async def warnings(recorder, connections, topics):
        limits = replace(venue.limits, connections_per_address=connections, topics_per_address=topics)
        monkeypatch.setattr(type(venue), "limits", limits)
        return [each.partition(";")[0] for each in (await status_of(recorder)).warnings if "address" in each]

    async def live():
        async with server.running():
            config = write_config(root, feed(server, "BTC", channels=("book", "trades")))
            async with recording(config) as recorder:
                while recorder.summary() != "1 of 1 books in sync":
                    await asyncio.sleep(0.1)
                return await warnings(recorder, 1, 2), await warnings(recorder, 0, 1)

    within, beyond = run_skipping(live())

    assert within == []
    assert beyond == [
        "the config needs 1 connections, but hyperliquid allows an address 0",
        "the config needs 2 subscriptions, but hyperliquid allows an address 1",
    ]
