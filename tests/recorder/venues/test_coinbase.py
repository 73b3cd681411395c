"""Coinbase's one counter for a connection."""

import pytest

from support import naive
from support.captures import Script
from support.commands import booktape
from support.stories import story


def coinbase(script, number, *events, channel="l2_data", second=0):
    stamp = f"2024-12-31T23:50:{second:02}.{number:09}Z"
    script.ws({"channel": channel, "timestamp": stamp, "sequence_num": number, "events": events})


def l2(kind, bid, symbol="A-B"):
    return {
        "type": kind,
        "product_id": symbol,
        "updates": [{"side": "bid", "price_level": str(bid), "new_quantity": "1"}],
    }


def test_coinbase_ignores_a_repeat_merges_a_frames_events_and_notices_an_unmarked_reconnect(root):
    script = Script("coinbase")
    coinbase(script, 7, l2("snapshot", 1), l2("update", 2))
    coinbase(script, 8, l2("update", 3), l2("update", 4))
    coinbase(script, 7, l2("update", 99))
    coinbase(script, 0, channel="subscriptions", second=5)
    coinbase(script, 1, l2("update", 99), second=5)
    coinbase(script, 2, l2("snapshot", 5), second=5)

    script.load(root)

    assert story(root, "coinbase:A-B")[:4] == [
        ("snapshot", 2),
        ("delta", 4),
        ("invalid", None),
        ("snapshot", 5),
    ]
    assert naive.end_reasons(root, "coinbase:A-B") == ["sequence-reset", "end-of-import"]


@pytest.mark.parametrize(("number", "ending"), [(1, "end-of-import"), (2, "sequence-gap")])
def test_an_unreadable_coinbase_ticker_neither_makes_nor_hides_a_gap(root, number, ending):
    script = Script("coinbase")
    coinbase(script, 0, l2("snapshot", 1))
    coinbase(script, number, {"tickers": [{}]}, channel="ticker")
    coinbase(script, number + 1, l2("update", 2))

    script.load(root)

    assert naive.end_reasons(root, "coinbase:A-B") == [ending]


def test_files_of_two_connections_that_cannot_be_told_apart_are_refused(root, tmp_path):
    paths = []
    for symbol in ("A-B", "C-D"):
        script = Script("coinbase")
        coinbase(script, 0, l2("snapshot", 1, symbol))
        coinbase(script, 1, l2("update", 2, symbol))
        paths.append(script.write(tmp_path / symbol))

    assert "one at a time" in booktape("import", *paths, "--venue", "coinbase", "--data", root, code=1).stderr
