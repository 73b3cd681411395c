"""Bybit's restarts, and recordings that mix its depths."""

import pytest

from support import naive
from support.captures import SECOND, Script
from support.commands import booktape
from support.stand_ins.base import texts
from support.stories import last_book, story


def bybit(script, depth, kind, number, bids=(), asks=()):
    data = {"s": "AB", "b": texts(bids), "a": texts(asks), "u": number}
    script.ws({"topic": f"orderbook.{depth}.AB", "type": kind, "ts": script.millis, "data": data})


@pytest.mark.parametrize("label", ["snapshot", "delta"])
def test_bybit_starts_again_at_one_and_drops_a_repeat(root, label):
    script = Script("bybit-linear")
    bybit(script, 50, "snapshot", 70, [(5, 1)])
    bybit(script, 50, "delta", 71, [(6, 1)])
    script.ws(script.lines[-1]["data"])
    bybit(script, 50, label, 1, [(3, 1)])
    bybit(script, 50, "delta", 2, [(4, 1)])

    script.load(root)

    assert story(root, "bybit-linear:AB")[:5] == [
        ("snapshot", 5),
        ("delta", 6),
        ("invalid", None),
        ("snapshot", 3),
        ("delta", 4),
    ]
    assert naive.end_reasons(root, "bybit-linear:AB") == ["sequence-reset", "end-of-import"]


@pytest.mark.parametrize("order", [(50, 500), (500, 50)])
def test_a_bybit_collector_file_gives_the_deepest_book_and_quotes(root, tmp_path, order):
    script, starts = Script("bybit-linear"), {50: 9000, 500: 100}
    bybit(script, 1, "snapshot", 7, [(10, 1)], [(11, 1)])
    for depth in order:
        bybit(script, depth, "snapshot", starts[depth], [(10, 1), (depth / 100, 1)])
    for step in (1, 2):
        bybit(script, 500, "delta", 100 + step, [(9, step)])
        bybit(script, 50, "delta", 9000 + step, [(8, step)])
    bybit(script, 1, "delta", 8, [(10, 0), (9, 2)])
    bybit(script, 1, "delta", 10, [(9, 3)])
    path = tmp_path / "ab_20241231"
    path.write_text("".join(f"{line['t']} {line['data']}\n" for line in script.lines))

    booktape("import", path, "--venue", "bybit-linear", "--data", root)

    assert last_book(root, "bybit-linear:AB").bids == {10: 1, 9: 2, 5: 1}
    assert naive.end_reasons(root, "bybit-linear:AB") == ["unsubscribed"] * (order[0] == 50) + [
        "end-of-import"
    ]
    assert [(row["bid_price"], row["ask_price"]) for row in naive.rows(root, "quotes")] == [(10, 11), (9, 11)]
    assert naive.end_reasons(root, "bybit-linear:AB", "quotes") == ["sequence-gap"]


@pytest.mark.parametrize("ending", ["unsubscribed", "silent"])
def test_a_shallower_stream_takes_over_once_the_deeper_has_ended(root, ending):
    script = Script("bybit-linear")
    bybit(script, 1000, "snapshot", 5, [(1, 1)])
    if ending == "unsubscribed":
        script.add("sent", {"op": "unsubscribe", "args": ["orderbook.1000.AB"]})
    else:
        script.now += 100 * SECOND
    bybit(script, 50, "snapshot", 2, [(2, 1)])

    script.load(root)

    assert [row["depth"] for row in naive.intervals(root, "bybit-linear:AB")] == [1000, 50]


@pytest.mark.parametrize(("number", "endings"), [(70, []), (71, []), (72, ["sequence-gap"])])
def test_an_equal_snapshot_does_not_vouch_for_diffs_that_may_have_cancelled_out(root, number, endings):
    script = Script("bybit-linear")
    bybit(script, 50, "snapshot", 70, [(5, 1)])
    bybit(script, 50, "snapshot", number, [(5, 1)])

    script.load(root)

    assert naive.end_reasons(root, "bybit-linear:AB") == [*endings, "end-of-import"]


@pytest.mark.parametrize("venue", ["bybit-linear", "bybit-inverse"])
def test_open_interest_counts_one_side(root, venue):
    script = Script(venue)
    for kind, fields in (
        ("snapshot", {"openInterest": "200", "singleOpenInterest": "100"}),
        ("delta", {"lastPrice": "5"}),
        ("delta", {"openInterest": "202.01", "singleOpenInterest": "101"}),
        ("delta", {"openInterest": "300"}),
        ("snapshot", {"openInterest": "50"}),
        ("snapshot", {"lastPrice": "5"}),
    ):
        script.ws(
            {"topic": "tickers.AB", "type": kind, "ts": script.millis, "data": {"symbol": "AB", **fields}}
        )

    script.load(root)

    assert [row["open_interest"] for row in naive.rows(root, "tickers")] == [100, 100, 101, 150, 25, None]
