"""What a halt leaves in the tables, segment by segment."""

import pytest

import booktape as api
from support import naive
from support.captures import MIDNIGHT, SECOND, BinanceScript
from support.commands import booktape
from support.stories import story

SEGMENT = 900 * SECOND


def halted_script():
    script = BinanceScript(start=MIDNIGHT + SEGMENT - 5 * SECOND)
    script.start()
    script.diff(2, bids=[(100, 2)])
    script.add("halt", symbol=script.symbol, channels=["book", "trades"])
    return script


def acknowledge_until(script, end):
    while script.now < end:
        script.ws({"result": None, "id": 1}, at=script.now + 20 * SECOND)


def test_each_segment_restates_a_halt_and_the_first_diff_after_it_needs_no_snapshot(root):
    script = halted_script()
    acknowledge_until(script, MIDNIGHT + 3 * SEGMENT)
    resumed = script.diff(3, bids=[(100, 3)])
    script.diff(4, asks=[(101, 4)])
    script.add("halt", symbol=script.symbol, channels=[])
    script.diff(5, asks=[(101, 5)])

    script.load(root)

    booktape("verify", "--data", root)
    assert [(step.kind, step.seq) for step in naive.steps(root, script.market)][:6] == [
        ("snapshot", 1),
        ("delta", 2),
        ("invalid", None),
        ("snapshot", 3),
        ("delta", 4),
        ("delta", 5),
    ]
    for channel in ("book", "trades"):
        empty = [
            row for row in naive.intervals(root, script.market, channel) if row["ts_start"] == row["ts_end"]
        ]
        assert {(row["ts_end"] - MIDNIGHT) // SEGMENT for row in empty if row["end_reason"] == "halted"} == {
            0,
            1,
            2,
            3,
        }
    assert naive.end_reasons(root, script.market, "trades")[-1] == "stall"
    tape = api.open(root)
    assert list(tape.book_at(script.market, resumed).bids) == [(100, 3)]
    with pytest.raises(api.NoTrustedBook, match="halted"):
        tape.book_at(script.market, resumed - 1)


def test_a_book_that_moved_unseen_in_a_halt_is_not_taken_up_again(root):
    script = halted_script()
    script.diff(9, bids=[(100, 3)])

    script.load(root)

    assert [kind for kind, _ in story(root, script.market)] == ["snapshot", "delta", "invalid"]


def test_a_book_that_does_not_come_back_with_trading_is_missed(root):
    script = halted_script()
    resumed = script.add("halt", symbol=script.symbol, channels=[])
    acknowledge_until(script, MIDNIGHT + 2 * SEGMENT)

    script.load(root)

    last = naive.intervals(root, script.market)[-1]
    assert (last["ts_start"], last["ts_end"], last["end_reason"]) == (resumed, resumed, "no-snapshot")


def test_a_halt_line_without_channels_is_refused(root):
    script = halted_script()
    script.add("halt", symbol=script.symbol, channels="book")
    script.diff(3)

    assert "needs 'channels', a list of names" in script.load(root, code=1).output
