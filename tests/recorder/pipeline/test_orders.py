"""Order-by-order books, from frames to tables, against a market whose true orders are known."""

from decimal import Decimal
from unittest.mock import Mock

import pyarrow.parquet as pq
import pytest

from booktape.pipeline.market import MarketPipeline
from booktape.pipeline.outputs import Arrival
from booktape.pipeline.state import MarketHistory
from booktape.venues.kit import Fault, OrderDiff, OrderSnapshot, OrderState, Reason
from booktape_book.order_queues import OrderQueues
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import read_timeline
from support import naive
from support.captures import MIDNIGHT, SECOND
from support.commands import booktape
from support.orders import MARKET, OrderScript, Queues, checksum, exact, installed, levels_of, naive_orders


@pytest.fixture(scope="module", autouse=True)
def venue(tmp_path_factory):
    with installed(tmp_path_factory.mktemp("site")):
        yield


def reasons(root):
    found = naive.end_reasons(root, MARKET, "orders")
    assert naive.end_reasons(root, MARKET) == found
    return found


def books(root):
    """The derived price levels, by time."""
    return {
        step.ts: step.book and (sorted(step.book.bids.items(), reverse=True), sorted(step.book.asks.items()))
        for step in naive.steps(root, MARKET)
    }


def assert_true(root, script, least):
    """Every trusted book of either table is the one that the market had."""
    quality, levels, times = naive.intervals(root, MARKET, "orders"), books(root), sorted(script.truth)
    trusted = {ts: book for ts, book in naive_orders(root).items() if naive.is_trusted(quality, ts)}
    for ts, book in trusted.items():
        assert book == script.truth[max(time for time in times if time <= ts)]
        assert levels[max(time for time in levels if time <= ts)] == levels_of(book)
    assert len(trusted) >= least


@pytest.mark.parametrize("seed", [1, 2])
def test_orders_keep_their_queue_order_across_files_and_a_loss(root, monkeypatch, seed):
    monkeypatch.setattr("booktape.pipeline.outputs.CHECKPOINT_ROWS", 0)
    script = OrderScript(seed, count=12, delay=10**6)
    script.snapshot()
    script.steps(250)
    script.lose()
    script.steps(5)
    script.snapshot()
    script.steps(50)
    script.load(root, "--segment", "20s")

    assert_true(root, script, 300)
    assert reasons(root) == ["sequence-gap", "end-of-import"]
    assert {row["checks"] for row in naive.intervals(root, MARKET, "orders")} == {"sequence"}
    opening = [pq.read_table(path)["kind"][0].as_py() for path in naive.files(root, "orders", MARKET)]
    assert opening == ["snapshot", "checkpoint", "checkpoint"]
    booktape("verify", "--data", root, "--jobs", 1)


def test_an_incoming_order_shows_only_in_what_it_leaves_behind(root):
    script = OrderScript(start=MIDNIGHT - SECOND // 4)
    script.market.orders = [["a", "ask", "101", "1"], ["b", "ask", "102", "5"], ["c", "bid", "99", "1"]]
    first, when = script.snapshot(), script.millis
    for order in (["t", "bid", "999999999", "3"], ["a", "ask", "101", "0"], ["b", "ask", "102", "3"]):
        script.diff([order], millis=when)  # Midnight falls in the match.
    last = script.diff([["t", "bid", "999999999", "0"]], millis=when)
    script.load(root)

    found = naive_orders(root)
    assert [ts for ts in found if ts <= last] == [first, MIDNIGHT, last]
    assert found[MIDNIGHT] == found[first]
    assert found[last] == exact([["c", "bid", "99", "1"], ["b", "ask", "102", "3"]])
    assert max(row["price"] or 0 for row in naive.rows(root, "book", MARKET)) == 102
    assert reasons(root) == ["end-of-import"]


def test_a_book_that_stays_crossed_is_lost(root):
    script = OrderScript()
    script.snapshot()
    script.diff([["t", "bid", "200", "3"]])
    script.steps(3)
    script.load(root)

    assert_true(root, script, 1)
    assert reasons(root)[0] == "crossed-book"


@pytest.mark.parametrize("taken_after", [0, 1, 5, 10, 12])
def test_a_fetched_snapshot_counts_only_if_we_were_listening(root, taken_after):
    script, taken = OrderScript(), []
    for _ in range(20):
        taken.append(script.market.book())
        script.steps(1)
    script.http("http://127.0.0.1/book", script.frame("snapshot", taken[taken_after], position=taken_after))
    script.lines.insert(10, script.lines.pop() | {"t": script.lines[9]["t"] + 1})
    script.truth[script.lines[10]["t"]] = exact(taken[max(taken_after, 10)])
    script.load(root)

    assert_true(root, script, 9 if taken_after else 0)
    for channel in ("orders", "book"):
        ends = {row["end_reason"] for row in naive.intervals(root, MARKET, channel)}
        assert ends == {"end-of-import" if taken_after else "no-snapshot"}


def test_a_failed_audit_revokes_the_time_since_the_last_good_one(root):
    def audit():
        ids = (order[0] for order in script.market.book())
        return script.ws(script.frame("diff", [], checksum=checksum(ids), audit=True))

    script = OrderScript(start=MIDNIGHT - SECOND)
    script.snapshot()
    script.steps(5)
    good = audit()
    script.market.orders.pop()
    script.steps(10)
    audit()
    script.load(root)

    for channel in ("orders", "book"):
        timeline = read_timeline(Store(root), MARKET, channel, 0, good + 2)
        assert timeline.spans[-1].end == good + 1
    assert reasons(root) == ["bad-checksum"]


def test_orders_beyond_a_window_of_prices_are_evicted_and_stated_priorities_count(root):
    script = OrderScript()
    script.ws(script.frame("snapshot", [["a", "bid", "99", "1", 50], ["b", "bid", "98", "1", 60]], window=2))
    script.diff([["c", "bid", "100", "1", 70]])
    last = script.diff([["d", "bid", "99", "2", 40]], checksum=checksum("cda"))
    script.load(root)

    assert [order[0] for order in naive_orders(root)[last]] == ["c", "d", "a"]
    assert [row["order_id"] for row in naive.rows(root, "orders") if row["kind"] == "evict"] == ["b"]
    assert books(root)[last] == ([(100, 1), (99, 3)], [])
    assert {row["depth"] for row in naive.rows(root, "quality")} == {2}


def test_a_view_of_so_many_orders_claims_no_price_that_may_have_more(root):
    def visible():
        book = script.market.book()
        return {o[0]: o for side in ("bid", "ask") for o in [o for o in book if o[1] == side][:15]}

    script = OrderScript(count=80)
    script.truth[script.ws(script.frame("snapshot", list(visible().values()), limit=15))] = exact(
        script.market.book()
    )
    for _ in range(400):
        before = visible()
        script.market.step()
        after = visible()
        gone = [[*order[:3], "0"] for order_id, order in before.items() if order_id not in after]
        script.diff(gone + [order for order_id, order in after.items() if before.get(order_id) != order])
    script.load(root)

    quality = naive.intervals(root, MARKET)
    for ts, book in books(root).items():
        if book is not None:
            row = next(row for row in quality if row["ts_start"] <= ts < row["ts_end"])
            bids, asks = levels_of(script.truth[max(time for time in script.truth if time <= ts)])
            assert set(book[0]) <= set(bids) and set(book[1]) <= set(asks)
            known = [level for level in bids if level[0] >= row["known_min_bid"]]
            known += [level for level in asks if level[0] <= row["known_max_ask"]]
            assert row["partial"] or set(known) <= {*book[0], *book[1]}
    assert len(quality) < 40 and len(books(root)) > 100


@pytest.mark.parametrize(
    ("order", "reason"),
    [
        (["x", "bid", "1e-20", "1"], "unstorable-number"),
        (["x", "bid", "1", "-1"], "undecodable"),
        (["x", "left", "1", "1"], "undecodable"),
        ([7, "bid", "1", "1"], "undecodable"),
    ],
)
def test_an_order_that_cannot_be_stored_ends_trust_and_is_kept(root, order, reason):
    script = OrderScript()
    script.snapshot()
    script.diff([["y", "bid", "2", "1"], order])
    script.load(root)

    assert reasons(root) == [reason]
    assert [row["reason"] for row in naive.rows(root, "messages", MARKET)] == [reason]
    assert Decimal(2) not in {row["price"] for row in naive.rows(root, "orders")}


def test_a_fault_that_revokes_orders_takes_their_price_levels_too(root, monkeypatch):
    decode, fault = Queues.decode, Fault("AAA", None, Reason.BAD_CHECKSUM, "orders", revokes=True)
    monkeypatch.setattr(Queues, "decode", lambda *given: [fault] if given[1] == "wrong" else decode(*given))
    script = OrderScript()
    first = script.snapshot()
    script.steps(5)
    script.ws("wrong")
    script.steps(5)
    script.load(root)

    for channel in ("orders", "book"):
        spans = read_timeline(Store(root), MARKET, channel, 0, script.now + 1).spans
        assert [(span.start, span.end) for span in spans] == [(first, first + 1)]


def test_a_restored_queue_keeps_priorities_below_zero():
    book = OrderQueues()
    for order_id, priority in (("a", -9), ("b", -5)):
        book.apply(OrderState(order_id, "bid", "99", "1", priority))

    assert list(OrderQueues(book)) == list(book)


def orders_market():
    arrival = Arrival(None, Mock(), {}, ts=MIDNIGHT)
    return MarketPipeline(MARKET, arrival, None, None, MarketHistory())


ONE_ORDER = [OrderState("a", "bid", "99", "1")]


@pytest.mark.parametrize("then", ["overflow", "recovery"])
def test_orders_are_reported_missing_when_their_price_levels_are(then):
    market, synced = orders_market(), orders_market()
    synced.on_order_snapshot(OrderSnapshot("AAA", None, ONE_ORDER))
    market.on_order_diff(OrderDiff("AAA", None, ONE_ORDER))

    def missing():
        return {row.channel for row in market.open_rows() if row.end_reason == "no-snapshot"}

    assert missing() == {"book", "orders"}
    market.rewind(MarketHistory()) if then == "overflow" else market.recover(synced.save())
    assert not missing()
