"""Quotes fused with the depth, against a naive fusion and against the exchange's own book."""

import json
import random
from itertools import groupby

import pytest

from support import naive
from support.captures import MIDNIGHT, SECOND, BinanceScript
from support.exported import export, last_trusted, sides
from support.naive import NaiveBook
from support.npz import BUY, CLEAR, LOCAL, TRADE, assert_backtester_sees, assert_valid, load
from support.oracle import Oracle
from support.stormy import MARKET


def fuse(root, market, out, *options):
    facts = export(root, market, "hftbacktest", out, "--quotes", *options)["markets"][market]
    assert_valid(out)
    return facts


def exported_books(path, facts):
    """By instant. It checks after every single event that the book is not crossed."""
    events, bids, asks, books = load(path, LOCAL), {}, {}, {}
    for ts, rows in groupby(events[["local_ts", "ev", "px", "qty"]].tolist(), lambda row: row[0]):
        for _, ev, price, size in rows:
            side = bids if ev & BUY else asks
            if ev & 0xFF == CLEAR:
                bids, asks = {}, {}
            elif ev & 0xFF != TRADE:
                side[price] = size
                if not size:
                    del side[price]
            assert not (bids and asks) or max(bids) < min(asks)
        books[ts - facts["clock_shift_ns"]] = dict(bids), dict(asks)
    return books


def naive_fusion(root, market, every=1):
    """The oracle's book at each instant, with all newer quotes of its run applied afresh."""
    oracle, trust = Oracle(root, market), naive.intervals(root, market, "quotes")
    quotes = naive.rows(root, "quotes", market)
    instants = sorted({*oracle.messages, *oracle.edges(), *(quote["ts_recv"] for quote in quotes)})
    first, last = next(filter(oracle.trusts, instants)), last_trusted(oracle)
    in_gaps = [ts for ts in instants if not oracle.trusts(ts)]
    quotes = [quote for quote in quotes if naive.is_trusted(trust, quote["ts_recv"])]
    books = oracle.books([ts for ts in instants if first <= ts <= last][::every])
    for ts, seen in books.items():
        if seen is not None:
            since, (bids, asks) = max((gap for gap in in_gaps if gap < ts), default=0), sides(seen)
            for quote in quotes:
                if since < quote["ts_recv"] <= ts and quote["seq"] > seen.seq:
                    bid, ask = quote["bid_price"], quote["ask_price"]
                    bids = {price: bids[price] for price in bids if price < bid} | {bid: quote["bid_size"]}
                    asks = {price: asks[price] for price in asks if price > ask} | {ask: quote["ask_size"]}
            books[ts] = seen._replace(bids=list(bids.items()), asks=list(asks.items()))
    prices = {price for seen in books.values() for side in sides(seen) for price in side}
    return prices, books


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """Depth that comes in batches and late, and is sometimes lost. Also the true book by instant."""
    choose, script = random.Random(1), BinanceScript(start=MIDNIGHT - 20 * SECOND)
    book = NaiveBook([(99 - n, 1) for n in range(30)], [(101 + n, 1) for n in range(30)])
    script.start(book.bids.items(), book.asks.items())
    mid, first, batch, under_way, truth = 100, 2, ({}, {}), [], {}
    for number in range(2, 500):
        mid = min(max(mid + choose.randint(-2, 2), 90), 110)
        bids = {price: 0 for price in book.bids if price >= mid} | {
            mid - choose.randint(1, 4): choose.randint(1, 9)
        }
        asks = {price: 0 for price in book.asks if price <= mid} | {
            mid + choose.randint(1, 4): choose.randint(1, 9)
        }
        book.apply(bids.items(), asks.items())
        batch = batch[0] | bids, batch[1] | asks
        truth[script.quote(number, max(book.bids.items()), min(book.asks.items()))] = book.copy()
        if choose.random() < 0.3:
            under_way.append((number, first, batch, book.copy()))
            first, batch = number + 1, ({}, {})
        while under_way and choose.random() < 0.4:
            last, start, (bids, asks), then = under_way.pop(0)
            if choose.random() > 0.03:
                script.diff(last, bids.items(), asks.items(), first=start)
                if choose.random() < 0.15:
                    script.snapshot(last, sorted(then.bids.items(), reverse=True), sorted(then.asks.items()))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("booktape.pipeline.outputs.CHECKPOINT_ROWS", 40)
        patch.setattr("booktape_storage.writing.spool.ROW_GROUP_ROWS", 200)
        script.load(root := tmp_path_factory.mktemp("busy") / "data", "--segment", "10s")
    return root, truth


def test_the_backtester_sees_the_naive_fusion_and_no_book_in_gaps(busy, tmp_path):
    root, truth = busy
    facts = fuse(root, MARKET, out := tmp_path / "x.npz")

    assert len(facts["gaps"]) > 1 and facts["quotes_fused"] > 200
    books = exported_books(out, facts)
    for ts in books.keys() & truth.keys():
        bids, asks = books[ts]
        assert max(bids.items()) == max(truth[ts].bids.items())
        assert min(asks.items()) == min(truth[ts].asks.items())
    assert_backtester_sees(out, facts, *naive_fusion(root, MARKET))


def test_the_backtester_sees_the_naive_fusion_of_a_real_capture(real_root, tmp_path):
    market = "binance-usdm:CTKUSDT"
    facts = fuse(real_root, market, out := tmp_path / "x.npz")

    assert facts["quotes_fused"] > 20
    assert_backtester_sees(out, facts, *naive_fusion(real_root, market, every=3))


@pytest.mark.parametrize("lead", [60 * SECOND, SECOND // 2])
def test_pieces_give_the_events_of_one_pass(busy, tmp_path, monkeypatch, lead):
    monkeypatch.setattr("booktape.exports.fusion.LONGEST_LEAD", lead)
    whole = fuse(busy[0], MARKET, tmp_path / "whole.npz", "--jobs", 1)
    monkeypatch.setattr("booktape.exports.job.PIECE_BYTES", 6_000)
    monkeypatch.setattr("booktape.exports.fusion._ROWS_AT_ONCE", 50)

    assert fuse(busy[0], MARKET, tmp_path / "pieces.npz", "--jobs", 1) == whole
    assert (tmp_path / "pieces.npz").read_bytes() == (tmp_path / "whole.npz").read_bytes()


def bids_after(script, root, tmp_path, instants):
    script.load(root)
    books = exported_books(out := tmp_path / "x.npz", fuse(root, script.market, out))
    return [books[max(ts for ts in books if ts <= instant)][0] for instant in instants]


@pytest.mark.parametrize("by_number", [True, False], ids=["numbers", "times"])
def test_older_depth_does_not_undo_a_quote_nor_an_older_quote_the_depth(
    root, tmp_path, monkeypatch, by_number
):
    monkeypatch.setattr("booktape.venues.binance._Binance.quotes_share_numbers", by_number)
    script = BinanceScript()
    script.start(bids=[(100, 1), (99, 1)], number=9)
    millis = script.millis

    def dated(number, ts):
        """The last line gets a venue's time that is in the order of the numbers."""
        line = json.loads(script.lines[-1]["data"]) | {"E": millis + number}
        script.lines[-1]["data"] = json.dumps(line)
        return ts

    instants = [
        dated(10, script.diff(10, [(98, 1)])),
        dated(13, script.quote(13, (99, 2), (101, 1))),
        dated(12, script.quote(12, (100, 7), (101, 1))),
        dated(11, script.diff(11, [(100, 5), (97, 1)])),
        dated(15, script.diff(15, [(100, 0), (99, 3)], first=12)),
        dated(14, script.quote(14, (99, 4), (101, 1))),
    ]
    script.diff(16)

    quoted, caught_up = {99: 2, 98: 1}, {99: 3, 98: 1, 97: 1}
    expected = [{100: 1, 99: 1, 98: 1}, quoted, quoted, quoted | {97: 1}, caught_up, caught_up]
    assert bids_after(script, root, tmp_path, instants) == expected


def test_depth_that_changes_nothing_still_catches_up(root, tmp_path):
    script = BinanceScript()
    script.start()
    instants = [script.quote(2, (100.5, 1), (101, 1)), script.diff(3, [(100, 1)], first=2)]

    assert bids_after(script, root, tmp_path, instants) == [{100.5: 1, 100: 1}, {100: 1}]


def test_a_quote_adds_no_level_beyond_the_known_range(root, tmp_path):
    script = BinanceScript()
    script.start(limit=1)
    quoted = script.quote(3, (95, 1), (101, 1))
    script.diff(2)

    assert bids_after(script, root, tmp_path, [quoted]) == [{}]


def test_a_market_without_quotes_keeps_its_book_and_is_pointed_out(stormy_root, tmp_path):
    plain = export(stormy_root, MARKET, "hftbacktest", tmp_path / "a.npz")
    fused = export(stormy_root, MARKET, "hftbacktest", tmp_path / "b.npz", "--quotes")

    assert any("no quotes" in note for note in fused["notes"])
    a, b = (
        [
            book
            for book, _ in groupby(exported_books(tmp_path / name, report["markets"][MARKET]).values())
            if any(book)
        ]
        for name, report in (("a.npz", plain), ("b.npz", fused))
    )
    assert a == b
