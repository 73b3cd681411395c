"""Kraken's checksum and depth window."""

import json
from decimal import Decimal

import pytest

from support import naive
from support.captures import Script, read_lines, real_capture
from support.stand_ins.base import render
from support.stand_ins.kraken import checksum, padded
from support.stories import checks, last_book, story


def decimals(levels):
    return [(Decimal(str(price)), Decimal(str(size))) for price, size in levels]


def kraken(script, kind, asks, after, **more):
    levels = {"bids": [], "asks": padded(decimals(asks)), "checksum": checksum([], decimals(after)), **more}
    script.ws(render({"channel": "book", "type": kind, "data": [{"symbol": "A/B", **levels}]}))


def ladder(first, last):
    return [(price, 1) for price in range(first, last + 1)]


def test_kraken_forgets_a_level_that_was_pushed_out_of_the_window(root):
    script = Script("kraken")
    kraken(script, "snapshot", ladder(201, 210), ladder(201, 210))
    kraken(script, "update", [(200.5, 1)], [(200.5, 1), *ladder(201, 209)])
    kraken(script, "update", [(200.5, 0), (215, 1)], [*ladder(201, 209), (215, 1)])

    script.load(root)

    assert sorted(last_book(root, "kraken:A/B").asks)[-2:] == [209, 215]
    assert naive.end_reasons(root, "kraken:A/B") == ["end-of-import"]


@pytest.mark.parametrize("source", ["sent", "ws", None])
def test_krakens_window_is_the_subscribed_depth_however_thin_the_book(root, source):
    script, params = Script("kraken"), {"channel": "book", "depth": 25}
    if source == "sent":
        script.add("sent", {"method": "subscribe", "params": {**params, "symbol": ["A/B"]}})
    elif source == "ws":
        script.ws({"method": "subscribe", "success": True, "result": {**params, "symbol": "A/B"}})
    kraken(script, "snapshot", ladder(201, 203), ladder(201, 203))
    kraken(script, "update", ladder(204, 212), ladder(201, 210))

    script.load(root)

    assert len(last_book(root, "kraken:A/B").asks) == (12 if source else 10)


def test_a_zero_checksum_on_kraken_means_an_empty_book_unless_the_snapshot_has_it_too(root):
    script = Script("kraken")
    kraken(script, "snapshot", ladder(201, 202), ladder(201, 202))
    kraken(script, "update", [(202, 0)], [])
    kraken(script, "snapshot", ladder(201, 202), [])
    kraken(script, "update", [(203, 1)], [])

    script.load(root)

    assert naive.end_reasons(root, "kraken:A/B") == ["bad-checksum", "end-of-import"]
    assert checks(root, "kraken:A/B") == ["checksum", "none"]


@pytest.mark.parametrize("listing", ["absent", "out of date"])
def test_krakens_checksum_holds_for_unpadded_numbers_without_a_right_listing(root, listing):
    pairs, *lines = read_lines(real_capture("kraken/btcusd_d10_20260705_short"))
    script = Script("kraken", pairs["t"])
    if listing == "out of date":
        script.http(pairs["url"], pairs["data"].replace('"pair_decimals":1', '"pair_decimals":3'))
    for line in lines:
        script.ws(json.loads(line["data"]))
    assert "e-05" in "".join(line["data"] for line in script.lines)

    script.load(root)

    assert checks(root, "kraken:BTC/USD") == ["checksum"]
    assert len(story(root, "kraken:BTC/USD")) == len(lines) + 1
