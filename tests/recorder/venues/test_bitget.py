"""Bitget's recorded traffic against a naive rebuild, and what the conformance suite does not reach."""

import json
from decimal import Decimal

import pytest

from booktape.venues import get_venue
from booktape.venues.kit import Context
from support import naive
from support.captures import Script, expected_counts, read_lines, real_capture
from support.commands import booktape
from support.naive import NaiveBook
from support.stand_ins import BitgetFutures
from support.stand_ins.base import render

CAPTURE, MARKET = "more/bitget/v3_spot_20261028_short", "bitget-spot:ETHUSDT"


def rebuild(lines):
    """The book after each line that changes it."""
    book, true = NaiveBook([], []), {}
    for index, line in enumerate(lines):
        match json.loads(line["data"]) if line["data"] != "pong" else None:
            case {"arg": {"topic": "books"}, "data": [d]}:
                book.apply(*([(Decimal(price), Decimal(size)) for price, size in d[side]] for side in "ba"))
                true[index] = book.copy()
    return true


def books(root):
    return [step.book.copy() for step in naive.steps(root, MARKET) if step.book is not None]


def test_the_capture_has_no_false_gap_and_equals_a_naive_rebuild_after_every_message(root):
    expected, true = expected_counts(CAPTURE), rebuild(read_lines(real_capture(CAPTURE)))

    booktape("import", real_capture(CAPTURE), "--venue", "bitget-spot", "--data", root)

    assert books(root) == list(true.values())
    assert len(true) == expected["book_snapshots"] + expected["book_updates"]
    assert {row["end_reason"] for row in naive.rows(root, "quality")} == {"end-of-import"}
    assert len(naive.rows(root, "trades")) == expected["trades"]
    assert [row["reason"] for row in naive.rows(root, "messages")] == ["error-reply"]


@pytest.mark.parametrize("kept", [0, 1, 4])
def test_with_a_message_removed_the_books_end_before_it(root, kept):
    script = Script("bitget-spot")
    script.lines = read_lines(real_capture(CAPTURE))
    true = rebuild(script.lines)
    del script.lines[list(true)[kept]]

    script.load(root)

    assert books(root) == list(true.values())[:kept]


@pytest.mark.parametrize(
    ("links", "trusted"),
    [([(90, 110), (110, 120)], 3), ([(90, 110), (105, 120)], 2), ([(101, 110)], 1), ([(0, 110)], 1)],
    ids=["the first spans the snapshot", "a later one overlaps", "a gap", "a restart"],
)
def test_only_the_first_update_may_span_the_snapshot(root, links, trusted):
    script, arg = Script("bitget-spot"), {"instType": "spot", "topic": "books", "symbol": "ETHUSDT"}
    for pseq, seq in [(0, 100), *links]:
        d = {"b": [["99", str(seq)]], "a": [["101", "1"]], "seq": seq, "pseq": pseq, "ts": str(script.millis)}
        script.ws({"action": "snapshot" if seq == 100 else "update", "arg": arg, "data": [d]})

    script.load(root)

    assert len(books(root)) == trusted


@pytest.mark.parametrize(
    ("name", "venue", "named"),
    [
        ("more/bitget/v1_obsolete_20220406", "bitget-spot", "obsolete protocol v1"),
        ("more/bitget/v1_obsolete_20220406", "bitget-futures", "obsolete protocol v1"),
        ("more/samples/bitget", "bitget-spot", "older protocol v2"),
        (CAPTURE, "bitget-futures", "--venue bitget-spot"),
    ],
)
def test_an_import_names_the_protocol_or_feed_that_it_refuses(root, name, venue, named):
    result = booktape("import", real_capture(name), "--venue", venue, "--data", root, code=1)

    assert named in " ".join(result.stderr.split())


def decode(frame):
    return get_venue("bitget-futures").decode(render(frame), Context({}, {}))


def test_a_real_liquidation_is_sized_in_coins():
    [frame] = [
        line for line in read_lines(real_capture("more/samples/bitget")) if "liquidation" in line["data"]
    ]

    found = get_venue("bitget-futures").decode(frame["data"], Context({}, {}))

    assert [(each.side, Decimal(each.size)) for each in found] == [("sell", Decimal("83.1")), ("sell", 286.5)]


def test_sizes_of_coin_margined_contracts_are_dollars():
    server = BitgetFutures()
    listing = render(server.rest("/api/v3/market/instruments", {"category": "COIN-FUTURES"})[1])
    news = dict(server.news("ETHUSD_CM"))

    url = "/api/v3/market/instruments?category=COIN-FUTURES"
    [listed] = get_venue("bitget-futures").decode_reply(url, listing, Context({}, {}))

    assert (listed.contract_size, listed.contract_unit, listed.settle) == ("1", "USD", "ETH")
    assert decode(news["candles"])[0].volume == 20
    assert Decimal(decode(news["liquidations"])[0].size) == 285


def test_a_candle_is_closed_only_if_a_later_one_comes_with_it():
    frame = dict(BitgetFutures().news("BTCUSDT"))["candles"]
    frame["data"].append(frame["data"][0] | {"start": "1799999940000"})

    assert [(candle.ts_open // 10**9, candle.closed) for candle in decode(frame)] == [
        (1_799_999_940, True),
        (1_800_000_000, False),
    ]
