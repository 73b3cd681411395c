"""Kraken's level3: real traffic, and the token that it takes."""

import asyncio
import json
import re
from decimal import Decimal

import pytest
import structlog

from booktape.venues import get_venue
from booktape.venues.kit import Credentials, Selection
from booktape_storage.files.layout import list_segments
from booktape_storage.journal.blocks import Block, read_blocks
from support import naive
from support.captures import Script, expected_counts, read_lines, real_capture
from support.commands import booktape
from support.recording import feed, recording, status_of, until, write_config
from support.skipping_clock import run_skipping
from support.stand_ins import KrakenLevel3

CAPTURE, MARKET = "more/kraken_l3/btcusd_d10_20261017_short", "kraken:BTC/USD"


def rebuild(lines):
    """The orders after each message. They queue as they arrive, whatever their timestamps say."""
    sides = {"bid": {}, "ask": {}}
    for line in lines:
        [data], ranked = json.loads(line["data"], parse_float=Decimal)["data"], []
        for side, orders in sides.items():
            for order in data[f"{side}s"]:
                orders[order["order_id"]] = order["order_id"], side, order["limit_price"], order["order_qty"]
                if order.get("event") == "delete":
                    del orders[order["order_id"]]
            best = sorted({order[2] for order in orders.values()}, reverse=side == "bid")[:10]
            sides[side] = {order[0]: order for order in orders.values() if order[2] in best}
            ranked += sorted(sides[side].values(), key=lambda order, best=best: best.index(order[2]))
        yield ranked


def test_the_capture_passes_every_checksum_and_equals_a_naive_rebuild(root):
    booktape("import", real_capture(CAPTURE), "--venue", "kraken", "--data", root)

    stored = [orders for _, orders in naive.order_steps(root, MARKET) if orders]
    assert stored == list(rebuild(read_lines(real_capture(CAPTURE))))
    assert len(stored) == expected_counts(CAPTURE)["checksums_matched"] == 33
    for channel in ("orders", "book"):
        assert [row["checks"] for row in naive.intervals(root, MARKET, channel)] == ["checksum"]
    assert naive.rows(root, "messages") == []


def test_without_any_one_message_no_wrong_orders_are_published(root):
    lines, script, true = read_lines(real_capture(CAPTURE)), Script("kraken"), {}
    for removed in range(len(lines)):
        symbol = f"COIN{removed}/USD"
        true[symbol] = [orders for index, orders in enumerate(rebuild(lines)) if index != removed]
        for line in lines[:removed] + lines[removed + 1 :]:
            script.ws(line["data"].replace("BTC/USD", symbol))

    script.load(root, "--log-level", "error")

    for removed, (symbol, expected) in enumerate(true.items()):
        stored = [orders for _, orders in naive.order_steps(root, f"kraken:{symbol}") if orders]
        assert len(stored) >= removed and all(orders in expected for orders in stored)


def test_an_absurd_exponent_is_refused_before_it_is_spelled_out(root):
    script, (snapshot, update, *_) = Script("kraken"), read_lines(real_capture(CAPTURE))
    script.ws(snapshot["data"])
    script.ws(
        re.sub(r'"limit_price":[\d.]+', '"limit_price":"1e99999999999"', update["data"]).replace(
            "delete", "add"
        )
    )
    script.load(root, "--log-level", "error")

    assert naive.end_reasons(root, MARKET, "orders") == ["undecodable"]


def test_orders_have_a_host_of_their_own_and_one_of_its_depths():
    kraken = get_venue("kraken")
    book, orders = kraken.topics("BTC/USD", Selection(("book", "orders"), (), 25, False, {}))

    assert kraken.url(kraken.ws_url, [book]) == "wss://ws.kraken.com/v2"
    assert kraken.url(kraken.ws_url, [orders]) == "wss://ws-l3.kraken.com/v2"
    assert [json.loads(text)["params"]["depth"] for text in kraken.requests([book, orders], True)] == [
        25,
        100,
    ]


def test_orders_without_a_key_or_with_a_mistyped_secret_get_a_clear_error(root):
    config = write_config(root, {"venue": "kraken", "symbols": ["BTC/USD"], "channels": ["orders"]})

    assert "needs a login" in booktape("record", "--config", config, code=2).stderr
    with pytest.raises(ValueError, match="is not base64"):
        get_venue("kraken").token_request(Credentials("key", "mistyped!"), 0)


def record(root, monkeypatch, server, story, channels=("orders",), **environment):
    """Returns the status. Nothing that was stored, logged or shown may hold a secret."""

    async def run():
        async with server.running():
            wanted = feed(server, *server.working, channels=channels, **server.keys)
            async with recording(write_config(root, wanted, quiet_after="1h")) as recorder:
                await story(recorder)
                return await status_of(recorder)

    for variable, value in (dict(server.environment) | environment).items():
        monkeypatch.setenv(variable, value)
    server.socket_limits.timed = True
    structlog.reset_defaults()
    with structlog.testing.capture_logs() as logged:
        status = run_skipping(run())
    journal = [
        record
        for segment in list_segments(root)
        for block in read_blocks(root / segment.journal_path)
        if isinstance(block, Block)
        for record in block.records()
    ]
    everything = repr([journal, logged, status, naive.rows(root, "messages")])
    assert "BTC/USD" in repr(journal) and logged and server.signatures
    for secret in (server.KEY, server.SECRET, *server.tokens, *server.signatures):
        assert secret not in everything
    assert server.violations == server.breaches == []
    return status


async def synced(recorder, server, channel="orders"):
    def is_synced(symbol):
        market = recorder.resources.pipeline.market(f"kraken:{symbol}")
        return market is not None and market.is_trusted(channel)

    await until(lambda: all(map(is_synced, server.working)))


def test_a_token_is_renewed_and_stays_secret_even_if_it_is_echoed(root, monkeypatch):
    class Echoing(KrakenLevel3):
        def fault_of(self, client, method, params):
            if method == "unsubscribe":
                self.send(client, {"method": method, "success": False, "error": f"Seen {params['token']}"})
            return super().fault_of(client, method, params)

    async def story(recorder):
        await synced(recorder, server)
        for token in server.tokens:
            server.tokens[token] -= 900
        await asyncio.sleep(61)
        server.lose_an_order_message(server.working[0])
        await server.delivered()
        await recorder.resources.stamper.validated()
        await synced(recorder, server)

    monkeypatch.setattr(type(get_venue("kraken")), "token_lifetime", 60)
    record(root, monkeypatch, server := Echoing(), story)

    assert (len(server.tokens), server.connects) == (2, 1)
    assert any("Seen " in row["text"] for row in naive.rows(root, "messages"))


def test_a_refused_key_is_reported_and_spares_the_other_channels(root, monkeypatch):
    class Refusing(KrakenLevel3):
        def rest(self, path, query):
            reply = super().rest(path, query)
            if "private" not in path:
                return reply
            return 200, {"error": [f"EAPI:Invalid key {self.KEY} {self.signatures[-1]}"]}

    async def story(recorder):
        await synced(recorder, server, "book")
        await until(lambda: len(server.signatures) > 1)

    status = record(root, monkeypatch, server := Refusing(), story, ("book", "orders"))

    assert "Kraken gave no token (EAPI:Invalid key" in status.problems[0]
    assert status.problems[1] == "book out of sync: kraken:BTC/USD, kraken:DOGE/USD"


def test_deep_books_are_subscribed_to_within_the_rate_limit(root, monkeypatch):
    server = KrakenLevel3([f"COIN{n}/USD" for n in range(5)] + ["BTC/USD", "GONE/USD"], depth=3)
    server.keys["depth"] = server.order_window = 1000

    assert record(root, monkeypatch, server, lambda recorder: synced(recorder, server)).healthy
