"""Single real messages. The expected values are read off the messages."""

import json
import re

import pytest

from booktape.venues import (
    BookSnapshot,
    Funding,
    Instrument,
    Message,
    Quote,
    Refused,
    Role,
    Ticker,
)
from booktape_book.events import Fault
from support.captures import shared
from support.decoding import ACK, MS, S, book, candle, check, diff, one, openware_examples, quote, trade

NO_ROWS = one(Message, reason="unrecognised")
"""For a REST reply that booktape never asks for."""

SWAP = "BTC-USD-SWAP-LIN"
OXFUN = [
    diff(SWAP, previous=2166539633794590, position=2166539633794591, checks=2, ts_event=1665456142843 * MS),
    book(SWAP, (1, "19003.0 1.0"), (1, "19042.0 1.0"), position=2166539633794591, checks=2, role=Role.RACES),
    book(SWAP, (4, "19036.0 0.1"), (4, "19047.0 0.1"), checks=2),
    book(SWAP, (3, "18986.0 1.0"), (3, "19024.0 1.0"), checks=0, window=10),
    quote(SWAP, ("19015.0", "1.0"), ("19045.0", "1.0")),
    quote(SWAP, ("19015.0", "1.0"), ("19045.0", "1.0")),
    one(Fault, SWAP, reason="bad-checksum"),
    book(
        "SPIKE-USD-SWAP-LIN",
        (3, "0.000741 80192910.0"),
        (4, "0.000842 54701490.0"),
        seq=434172011379466169,
        checks=2,
    ),
    candle("SPIKE-USD-SWAP-LIN", "1m", 1721233380 * S, "0.000799 " * 4, 0),
    quote("BTC-USDT-REPO-LIN", ("-0.0001", "1.9"), (None, None)),
    one(Ticker, "BAL-USDT-REPO-LIN", last="0", mark_price=0),
    ACK,
    ACK,
    ACK,
    book("BTC-USD", (2, "9239.9 0.46"), (2, "9241 1"), checks=0, role=Role.SAMPLE),
    trade(SWAP, "160061323905884640", "sell", "9237.500000000", "0.499900000", 1594684856487 * MS),
    one(
        Ticker,
        SWAP,
        last="9237.500000000",
        volume_24h=0.9998,
        quote_volume_24h=9235.6525,
        open_interest=95.86840001,
    ),
    trade(SWAP, "160061323905902676", "buy", "9215.000000000", "0.258000000", 1594738801694 * MS),
    trade(SWAP, "160061323905902717", "sell", "9218.000000000", "0.817000000", 1594738849445 * MS),
    one(Ticker, "FLEX-USD", last="0.284000000", high_24h=0.304, mark_price=0.28725862068965517),
    one(Ticker, "BTC-USD-SPR-QP-LIN", last="83.000000000", last_size="17.979000000", mark_price=None),
    trade("ETH-USD-SWAP-LIN", "400017157974517783", "sell", "3079.5", "0.074", 1716124156643 * MS),
    one(Ticker, "ETH-USD-SWAP-LIN", last="3088.6", open_24h=3087.2, low_24h=3053.9, index_price=3086.5),
    one(Instrument, "OX-USD-SWAP-LIN", type="perpetual", tick_size="0.00001")
    + one(Instrument, SWAP, size_step="0.0001", ts_listed=1704686640 * S)
    + one(Instrument, "MILK-OX", type="spot", base="MILK", quote="OX"),
    NO_ROWS,
    NO_ROWS,
    NO_ROWS,
    one(Funding, "OX-USD-SWAP-LIN", kind="estimate", rate=0.0002, ts_funding=1715515200 * S)
    + one(Funding, SWAP, rate=3e-6),
    one(Funding, "ENA-USD-SWAP-LIN", kind="settled", rate=0.00015)
    + one(Funding, "NEAR-USD-SWAP-LIN", rate=-0.00001),
    NO_ROWS,
    NO_ROWS,
]

PEATIO = [
    ACK,
    book("btcusdt", (2, "82445.93 0.01925"), (2, "82724.94 0.003674"), position=108579),
    diff("btcusdt", asks=["82926.69 0.0167"], previous=108579),
    diff("adausdt", ["0.2506 276.62"], position=77493),
    diff("adausdt", ["0.2506 0"], position=77494),
    ACK,
    one(Refused, text="Could not parse Type: Invalid event"),
    trade("btcusdt", "106750421", "buy", "82685.25", "0.007982", 1791606130 * S, number=None),
    one(
        Ticker, "eurusd", last="1000.0", open_24h=1000, high_24h=10000, volume_24h=0, ts_event=1588001398 * S
    ),
    book("eurusd", (4, "1000.0 0.25"), (2, "1020.0 0.005"), role=Role.SAMPLE),
    trade("eurusd", "7", "buy", "1020.0", "0.001", 1588000798 * S),
    diff("eurusd", asks=["1020.0 0.015"], position=497773),
    book("eurusd", (25, "205.61 3.65889708"), (25, "205.62 161.8301188"), known=[None, None]),
    diff("eurusd", ["999.0 0.001"], previous=497775),
    candle("eurusd", "12h", 1588204800 * S, "215.3 226.82 201.91566271 212.43", 168224.36548725003),
]


OPENWARE = [
    *openware_examples("ethusd", "btcusdt", {"volume_24h": 10}),
    *openware_examples("ethusd", "ethusdt", {"quote_volume_24h": 10, "volume_24h": 0.025353}),
]

MTGOX = [
    diff("BTCUSD", ["62.50000 324.02839775"], size_before="319.05107056", ts_event=1364643714372176000),
    trade("BTCUSD", "1364652424875559", "sell", "90.79995", "0.01851242", 1364652424875559000),
    one(Ticker, "BTCUSD", last="91.00000", high_24h=94.98, vwap_24h=90.71698, volume_24h=49692.83815274)
    + one(Quote, "BTCUSD", bid_price="90.78469", bid_size=None),
    "levels",
    "levels",
    "trades",
    one(Ticker, "BTCUSD", last="91.46000", low_24h=85.5)
    + quote("BTCUSD", ("90.68502", None), ("91.45898", None)),
    one(Message, channel="lag", reason="no-table"),
    diff("BTCUSD", ["116.92000 1.99613915"], size_before="1.99613915"),
    diff("BTCUSD", ["88.00001 1.49884077"], size_before="1.43373083"),
    "KeyError: 'op'",  # Its source kept only the inner object, which is no frame.
    ACK,
    ACK,
    ACK,
    book(
        "BTCUSD",
        (2, "208.06732 0.02000000"),
        (2, "208.94703 7.01607518"),
        position=1383224838039898,
        fresh=False,
    ),
]


def real_messages(name):
    return [json.loads(line) for line in shared(f"venues/messages/{name}.jsonl").read_text().splitlines()]


def test_oxfun_messages():
    for message, expected in zip(real_messages("oxfun"), OXFUN, strict=True):
        path = re.search(r"GET (/[\w/-]+)", message["note"])
        check("oxfun", message["raw"], expected, url=path and f"http://127.0.0.1{path[1]}")


def test_peatio_and_openware_messages():
    for message, expected in zip(real_messages("openware"), PEATIO + OPENWARE, strict=True):
        check("openware" if message["raw"][0] == "[" else "peatio", message["raw"], expected)


class Roughly(list):
    """Levels of a reply, whose float amounts have lost their last digits."""

    def __eq__(self, levels):
        ours = [float(number) for level in levels for number in level]
        return ours == pytest.approx([x[key] for x in self for key in ("price", "amount")], rel=1e-13, abs=0)


def mtgox_from_floats(kind, reply):
    """The long replies, by their deprecated decimal fields, which the decoder does not read."""
    if kind == "trades":
        sides = {"bid": "buy", "ask": "sell"}
        return [
            event
            for d in reply
            for event in trade(
                "BTCUSD",
                d["tid"],
                sides[d["trade_type"]],
                f"{float(d['price']):.5f}",
                f"{float(d['amount']):.8f}",
                int(d["tid"]) * 1000,
            )
        ]
    sides = {side: Roughly(reply[side]) for side in ("bids", "asks")}
    known = [reply.get(f"filter_{edge}_price", {}).get("value") for edge in ("min", "max")]
    return one(BookSnapshot, "BTCUSD", **sides, known=known, role=Role.FETCHED)


def test_mtgox_messages():
    for message, expected in zip(real_messages("mtgox"), MTGOX, strict=True):
        if expected in ("levels", "trades"):
            expected = mtgox_from_floats(expected, json.loads(message["raw"]))
        url = "http://127.0.0.1/api/2/BTCUSD/money/any" if message["transport"] == "rest" else None
        check("mtgox", message["raw"], expected, url=url)
