"""Every venue's websocket limits are kept, at its real pace, with many markets and on a bad day."""

import asyncio
from dataclasses import replace

import pytest

from booktape.venues import get_venue
from support.recording import feed, recording, write_config
from support.skipping_clock import run_skipping
from support.stand_ins import STAND_INS, BinanceSpot, BybitSpot, Coinbase, Okx, OxFun, Peatio
from support.stand_ins.socket_limits import RULES

pytestmark = pytest.mark.usefixtures("logged")


def with_markets(kind, count):
    first = kind.symbols[0]
    symbols = [first.replace("BTC", f"C{n}").replace("btc", f"c{n}") for n in range(count)]
    server = kind([*symbols, kind.symbols[-1]], depth=3)
    server.socket_limits.timed = True
    if kind is BinanceSpot:
        server.keys["depth"] = 100  # Deep snapshots would queue for REST.
    if kind is Okx:
        server.channels = ("book", "trades", "candles")  # More would fill a connection before its books do.
    return server


async def bad_day(root, server):
    """A start, a sudden silence that has channels probed, the loss of every book, and a disconnect."""
    async with server.running():
        wanted = feed(server, *server.working, channels=server.channels, **server.keys)
        async with recording(write_config(root, wanted, quiet_after="35s"), build=False) as recorder:

            def lose_every_book():
                for symbol in server.working:
                    server.lose_a_book_message(symbol)

            def move_every_market():
                for symbol in server.working:
                    server.change(symbol, server.book(symbol)[0][:1], [])
                    server.announce(symbol)

            def trade_without_moving_a_book():
                for symbol in server.working:
                    server.trade(symbol, 1)

            for mishap, seconds in (
                *[(move_every_market, 5)] * 3,
                (trade_without_moving_a_book, 40),
                (lose_every_book, 10),
                (server.disconnect, 20),
                (move_every_market, server.seconds_to_sync),
            ):
                if not server.breaches:
                    mishap()
                    await asyncio.sleep(seconds)
            return [market.name for market in recorder.resources.pipeline.markets() if not market.sync.book]


@pytest.mark.parametrize("kind", [k for k in STAND_INS if k.venue in RULES], ids=lambda kind: kind.__name__)
def test_no_limit_is_breached_and_every_book_comes_back(root, kind):
    server = with_markets(kind, {Coinbase: 125, Okx: 35}.get(kind, 6))

    out_of_sync = run_skipping(bad_day(root, server))

    assert server.breaches == server.violations == out_of_sync == []


@pytest.mark.parametrize(
    ("kind", "markets", "careless", "breach"),
    [
        (
            Coinbase,
            6,
            {"shared_send_interval": 0, "books_per_connection": 1},
            "9 messages from the address in 1 s",
        ),
        (Coinbase, 31, {"books_per_connection": 31}, "31 books on a connection"),
        (Okx, 30, {"books_per_connection": 200}, "30 books on a connection"),
        (Okx, 4, {"books_per_connection": 1, "connect_interval": 0.3}, "4 connects in 1 s"),
        (Okx, 1, {"ping": None}, "idle seconds"),
        (BinanceSpot, 5, {"send_interval": 0.1, "topics_per_request": 1}, "6 messages in 1 s"),
        (OxFun, 2, {"send_interval": 0.9, "topics_per_request": 1}, "2 messages in 1 s"),
        (BybitSpot, 1, {"ping": None}, "seconds without a ping"),
        (Peatio, 12, {"topics_per_request": 50}, "bytes in a message"),
    ],
)
def test_a_careless_recorder_is_caught(root, monkeypatch, kind, markets, careless, breach):
    venue, server = type(get_venue(kind.venue)), with_markets(kind, markets)
    if "ping" in careless:
        monkeypatch.setattr(venue, "ping", None)
    else:
        monkeypatch.setattr(venue, "limits", replace(venue.limits, **careless))

    run_skipping(bad_day(root, server))

    assert breach in server.breaches[0]
