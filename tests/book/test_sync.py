"""When a book counts as known, seen from outside: frames in, Parquet out."""

import json
from decimal import Decimal
from zlib import crc32

import pytest

from booktape_book import diff_buffer
from support import naive
from support.captures import SECOND, BinanceScript, Script
from support.naive import NaiveBook


def history(root, market):
    return [(step.kind, step.seq) for step in naive.steps(root, market)]


def last_book(root, market):
    return [step.book.copy() for step in naive.steps(root, market) if step.book][-1]


def test_a_gap_ends_trust_at_the_last_proved_message_and_spares_other_channels(root):
    script = BinanceScript()
    script.start()
    script.trade(1)
    proved = script.diff(2, bids=[(99, 1)])
    noticed = script.diff(4, bids=[(98, 1)], at=proved + 30 * SECOND)
    script.trade(2)
    healed = script.snapshot(4, [(97, 1)], [(101, 1)])
    script.load(root)

    first, second = naive.intervals(root, script.market)
    assert (first["ts_end"], first["end_reason"], first["checks"]) == (proved + 1, "sequence-gap", "sequence")
    assert second["ts_start"] == healed
    assert [(step.ts, step.kind) for step in naive.steps(root, script.market)][2] == (noticed, "invalid")
    assert naive.end_reasons(root, script.market, "trades") == ["end-of-import"]


def test_a_repeated_diff_is_dropped(root):
    script = BinanceScript()
    script.start()
    script.diff(2, bids=[(99, 1)])
    script.diff(3, bids=[(99, 0)])
    script.ws(script.lines[-2]["data"])
    script.diff(4, asks=[(102, 1)])
    script.load(root)

    assert history(root, script.market)[:-1] == [("snapshot", 1), ("delta", 2), ("delta", 3), ("delta", 4)]
    assert last_book(root, script.market) == NaiveBook([(100, 1)], [(101, 1), (102, 1)])


@pytest.mark.parametrize(("asks", "crossed"), [([], True), ([(101, 0), (103, 1)], False)])
def test_a_book_is_crossed_only_if_it_still_is_after_the_whole_message(root, asks, crossed):
    script = BinanceScript()
    script.start()
    script.diff(2, bids=[(102, 1)], asks=asks)
    script.diff(3, bids=[(90, 1)], at=script.now + 700 * SECOND)
    script.load(root)

    kinds = [kind for kind, _ in history(root, script.market)]
    if crossed:
        assert (kinds, naive.end_reasons(root, script.market)) == (["snapshot", "invalid"], ["crossed-book"])
    else:
        assert kinds == ["snapshot", "delta", "checkpoint", "delta", "invalid"]


def test_nothing_is_published_until_a_late_snapshot_is_bridged(root):
    script = BinanceScript()
    for number in range(101, 106):
        script.diff(number, bids=[(number - 100, 1)])
    arrived = script.snapshot(102, [(50, 1)], [(60, 1)], at=script.now + 2 * SECOND)
    script.load(root)

    first = next(naive.steps(root, script.market))
    assert (first.ts, first.kind, first.seq) == (arrived, "snapshot", 105)
    assert first.book == NaiveBook([(50, 1), (3, 1), (4, 1), (5, 1)], [(60, 1)])


def test_a_snapshot_older_than_the_stream_is_not_used(root):
    script = BinanceScript()
    for number in range(101, 106):
        script.diff(number)
    script.snapshot(90, [(1, 1)], [(60, 1)])
    script.diff(106, bids=[(49, 1)])
    script.snapshot(105, [(50, 1)], [(60, 1)])
    script.load(root)

    assert history(root, script.market) == [("snapshot", 106), ("invalid", None)]
    assert last_book(root, script.market) == NaiveBook([(50, 1), (49, 1)], [(60, 1)])


def test_diffs_that_wait_for_a_snapshot_are_bounded(root, monkeypatch):
    monkeypatch.setattr(diff_buffer, "MAX_BUFFERED_LEVELS", 20)
    script = BinanceScript()
    for number in range(1, 101):
        script.diff(number, bids=[(10, number)])
    script.snapshot(2, [(50, 1)], [(60, 1)])
    script.diff(101, bids=[(10, 101)])
    script.snapshot(99, [(51, 1)], [(60, 1)])
    script.load(root)

    assert history(root, script.market) == [("snapshot", 101), ("invalid", None)]
    assert last_book(root, script.market) == NaiveBook([(51, 1), (10, 101)], [(60, 1)])


@pytest.mark.parametrize("agrees", [True, False])
def test_a_refresh_that_comes_two_minutes_late_is_aligned_and_compared(root, agrees):
    script = BinanceScript(step=SECOND)
    synced = script.start()
    script.add("refresh", symbol="BTCUSDT")
    for number in range(2, 123):
        script.diff(number, bids=[(99, number)])
    refreshed = script.snapshot(3, [(100, 1 if agrees else 5), (99, 3)], [(101, 1)])
    script.diff(123, bids=[(99, 123)])
    script.load(root)

    assert [seq for kind, seq in history(root, script.market) if kind == "delta"] == list(range(2, 124))
    assert last_book(root, script.market) == NaiveBook([(100, 1 if agrees else 5), (99, 123)], [(101, 1)])
    quality = naive.intervals(root, script.market)
    assert all(naive.is_trusted(quality, ts) == agrees for ts in range(synced + 1, refreshed, SECOND))
    assert naive.is_trusted(quality, refreshed)


def test_a_quote_that_contradicts_the_book_revokes_trust_back_to_the_snapshot(root):
    script = BinanceScript(step=400 * SECOND // 2)
    synced = script.start()
    script.quote(2, bid=(100, 2), ask=(101, 1))
    agreed = script.diff(2, bids=[(100, 2)])
    script.diff(3, bids=[(99, 1)])
    script.quote(3, bid=(100, 7), ask=(101, 1))
    script.load(root)

    quality = naive.intervals(root, script.market)
    assert naive.end_reasons(root, script.market) == ["cross-check-failed"]
    assert len(naive.files(root, "quality")) > 1
    assert naive.is_trusted(quality, synced)
    assert not naive.is_trusted(quality, agreed)


def test_distant_levels_are_all_stored_and_lie_outside_the_known_range(root):
    script = BinanceScript()
    script.start([(1000 - n, 1) for n in range(1000)], [(1001 + n, 1) for n in range(1000)], limit=1000)
    for number in range(50):
        script.diff(2 + number, asks=[(10_000 + number * 1000 + n, 1) for n in range(1000)])
    script.load(root)

    (interval,) = naive.intervals(root, script.market)
    assert (interval["known_min_bid"], interval["known_max_ask"], interval["partial"]) == (1, 2000, False)
    assert sum(row["kind"] == "delta" for row in naive.rows(root, "book")) == 50_000


def test_a_best_price_beyond_the_snapshot_makes_the_span_partial_but_no_gap(root):
    script = BinanceScript()
    script.start([(100, 1)], [(101, 1), (102, 1), (103, 1)], limit=3)
    script.diff(2, asks=[(108, 1)])
    left = script.diff(3, asks=[(101, 0), (102, 0), (103, 0)])
    returned = script.diff(4, asks=[(102, 1)])
    script.load(root)

    quality = naive.intervals(root, script.market)
    assert [(row["ts_start"], row["ts_end"]) for row in quality if row["partial"]] == [(left, returned)]
    assert naive.end_reasons(root, script.market) == ["end-of-import"]


class OxfunScript(Script):
    def __init__(self):
        super().__init__("oxfun")

    def book(self, table, number, bids, asks, symbol="X", spoil=0):
        """`bids` and `asks` are JSON text, which is what the checksum covers."""
        fields = {"seqNum": number, "checksum": crc32((asks + bids).encode()) + spoil, "marketCode": symbol}
        data = json.dumps({**fields, "timestamp": str(self.millis)})[:-1] + f',"asks":{asks},"bids":{bids}}}'
        return self.ws(f'{{"table":"{table}","data":{data}}}')


def test_checksums_and_prices_come_from_the_wire_text(root):
    script = OxfunScript()
    script.book("depthUpdate", 7, "[[2.5e-7,1.50000000]]", "[[0.00001230,1.0E7],[10.10,1]]")
    script.book("depthUpdate-diff", 7, "[[2.50E-7,0.042659999999999997]]", "[[10.1,3]]")
    script.load(root)

    assert last_book(root, "oxfun:X") == NaiveBook(
        [("2.5e-7", "0.04266")], [("0.0000123", 10**7), ("10.1", 3)]
    )
    (interval,) = naive.intervals(root, "oxfun:X")
    assert (interval["checks"], interval["end_reason"]) == ("sequence,checksum", "end-of-import")


def test_a_bad_checksum_invalidates_that_market_alone_and_is_not_published(root):
    script = OxfunScript()
    for symbol in "XY":
        script.book("depthUpdate", 7, "[[1,1]]", "[[2,1]]", symbol)
    for symbol in "XY":
        script.book("depthUpdate-diff", 7, "[[1,5]]", "[]", symbol, spoil=symbol == "X")
    script.load(root)

    assert [naive.end_reasons(root, f"oxfun:{s}") for s in "XY"] == [["bad-checksum"], ["end-of-import"]]
    assert [last_book(root, f"oxfun:{s}").bids for s in "XY"] == [{1: 1}, {1: 5}]


@pytest.mark.parametrize(("size", "ending"), [(5, "end-of-import"), (6, "cross-check-failed")])
def test_the_depth_channel_audits_the_rebuilt_book(root, size, ending):
    script = OxfunScript()
    script.book("depthUpdate", 7, "[[1,1]]", "[[2,1]]")
    script.book("depth", 8, f"[[1,{size}]]", "[[2,1]]")
    script.book("depthUpdate-diff", 7, "[[1,5]]", "[]")
    script.load(root)

    (interval,) = naive.intervals(root, "oxfun:X")
    assert (interval["end_reason"], "cross-check" in interval["checks"]) == (ending, size == 5)


@pytest.mark.parametrize(
    ("frame", "book_survives"),
    [
        ('{"e":"depthUpdate","s":"BTCUSDT","U":2,"u', False),
        ("<html>", False),
        ("[" * 100_000, False),
        ('{"e":"trade","s":"BTCUSDT","t":"x"}', True),
        ('{"e":"depthUpdate","s":"OTHER","U":2,"u', True),
    ],
    ids=["cut-off", "html", "nested", "trade", "other-market"],
)
def test_an_undecodable_frame_is_kept_and_ends_trust_if_it_may_have_been_the_book(root, frame, book_survives):
    script = BinanceScript()
    script.start()
    script.ws(
        {
            "e": "trade",
            "E": script.millis,
            "s": "OTHER",
            "t": 1,
            "p": "1",
            "q": "1",
            "T": script.millis,
            "m": True,
        }
    )
    script.ws(frame)
    script.load(root)

    assert [(row["reason"], row["text"]) for row in naive.rows(root, "messages")] == [("undecodable", frame)]
    assert naive.end_reasons(root, script.market) == ["end-of-import" if book_survives else "undecodable"]


def test_a_number_that_does_not_fit_is_never_rounded(root):
    script = BinanceScript()
    script.start()
    script.diff(2, bids=[("99.00000000000001", "0.0000000001")])
    script.diff(3, bids=[("99.000000000000001", 1)])
    script.trade(1, size="0.00000000001")
    script.load(root)

    assert last_book(root, script.market).bids == {100: 1, Decimal("99.00000000000001"): Decimal("1e-10")}
    assert [row["reason"] for row in naive.rows(root, "messages")] == ["unstorable-number"] * 2
    assert naive.rows(root, "trades") == []
    for channel in ("book", "trades"):
        assert naive.end_reasons(root, script.market, channel) == ["unstorable-number"]
