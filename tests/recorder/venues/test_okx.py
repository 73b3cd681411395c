"""OKX's chain of numbers, and its former checksum."""

from support import naive
from support.captures import Script
from support.stories import checks, story


def okx(script, previous, number, bid=None, channel="books", **more):
    levels = {"bids": [[str(bid), "1", "0", "1"]] if bid else [], "asks": []}
    data = {**levels, "ts": str(script.millis), "prevSeqId": previous, "seqId": number, **more}
    action = "snapshot" if previous == -1 else "update"
    script.ws({"arg": {"channel": channel, "instId": "A-B"}, "action": action, "data": [data]})


def test_okx_accepts_a_heartbeat_and_a_linked_reset_but_no_broken_link(root):
    script = Script("okx")
    for previous, number, bid in [
        (-1, 40, 1),
        (40, 50, 2),
        (50, 50, None),
        (50, 4, 3),
        (4, 9, 4),
        (12, 15, 5),
    ]:
        okx(script, previous, number, bid)

    script.load(root)

    assert story(root, "okx:A-B") == [
        ("snapshot", 1),
        ("delta", 2),
        ("delta", 3),
        ("delta", 4),
        ("invalid", None),
    ]
    assert naive.end_reasons(root, "okx:A-B") == ["sequence-gap"]


def test_okx_notices_a_reset_whose_linking_message_was_lost(root):
    script = Script("okx")
    for previous, number, bid in [(-1, 50, 1), (4, 9, 2)]:
        okx(script, previous, number, bid)

    script.load(root)

    assert naive.end_reasons(root, "okx:A-B") == ["sequence-reset"]


def test_okx_claims_no_checksum_once_it_is_zero_or_absent(root):
    script = Script("okx")
    okx(script, -1, 1, 1, checksum=0)
    okx(script, 1, 2, 2, checksum=0)
    okx(script, 2, 3, 3)
    okx(script, 3, 4, 4, checksum=12345)

    script.load(root)

    assert story(root, "okx:A-B") == [("snapshot", 1), ("delta", 2), ("delta", 3), ("invalid", None)]
    assert (checks(root, "okx:A-B"), naive.end_reasons(root, "okx:A-B")) == (["sequence"], ["bad-checksum"])


def test_okxs_merged_trades_count_for_all_their_ids(root):
    script = Script("okx")
    for last_id, count in [(10, 1), (13, 3), (20, 2)]:
        trade = {"instId": "A-B", "tradeId": str(last_id), "count": str(count), "ts": str(script.millis)}
        script.ws({"arg": {"channel": "trades"}, "data": [{**trade, "px": "1", "sz": "1", "side": "buy"}]})

    script.load(root)

    assert [row["missing_trades"] for row in naive.intervals(root, "okx:A-B", "trades")] == [None, 5]
    assert {row["type"] for row in naive.rows(root, "trades")} == {"aggregate"}
