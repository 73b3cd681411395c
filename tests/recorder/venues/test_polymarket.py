"""Polymarket's steps of several frames, its names, and its recorded traffic."""

import json
from collections import Counter, defaultdict
from decimal import Decimal

import pytest

from booktape.pipeline import Pipeline
from support import naive
from support.captures import Script, read_lines, shared
from support.commands import booktape
from support.recording import feed, recording, until, write_config
from support.serving import in_background
from support.skipping_clock import run_skipping
from support.stand_ins.polymarket import Polymarket, levels, token

CAPTURE = "polymarket/esports_20260618.jsonl.gz"
MARKET = "polymarket:7"


def book(script, bids=(("0.4", "1"), ("0.3", "2")), asks=(("0.6", "3"), ("0.7", "4"))):
    frame = {"event_type": "book", "asset_id": "7", "bids": levels(bids), "asks": levels(asks)}
    return script.ws({**frame, "timestamp": str(script.millis)})


def change(script, side, price, size, best, ms=None):
    terms = {"asset_id": "7", "side": side, "price": price, "size": size, "best_bid": best[0]}
    frame = {"event_type": "price_change", "price_changes": [{**terms, "best_ask": best[1]}]}
    return script.ws({**frame, "timestamp": str(ms or script.millis)})


def test_a_step_that_spans_frames_is_stored_as_one_and_never_crossed(root):
    book(script := Script("polymarket"))
    change(script, "BUY", "0.6", "5", ("0.6", "0.7"), ms := script.millis)
    done = change(script, "SELL", "0.6", "0", ("0.6", "0.7"), ms)

    script.load(root)

    deltas = [row for row in naive.rows(root, "book", MARKET) if row["kind"] == "delta"]
    assert [(row["ts_recv"], row["side"], row["size"]) for row in deltas] == [
        (done, "bid", 5),
        (done, "ask", 0),
    ]
    assert naive.end_reasons(root, MARKET) == ["end-of-import"]


@pytest.mark.parametrize("shown_by", ["the best prices", "a later book"])
def test_a_loss_revokes_trust_back_to_the_last_whole_book(root, shown_by):
    whole = book(script := Script("polymarket"))
    change(script, "BUY", "0.2", "5", ("0.4", "0.6"))
    if shown_by == "a later book":
        book(script)
    else:
        change(script, "BUY", "0.4", "0", ("0.35", "0.6"))
        change(script, "BUY", "0.1", "1", ("0.35", "0.6"))

    script.load(root)

    first = naive.intervals(root, MARKET)[0]
    assert (first["end_reason"], first["checks"]) == ("cross-check-failed", "cross-check")
    assert whole <= first["ts_end"] <= whole + 1000


def test_asking_for_a_new_book_shows_as_a_gap_in_the_trades(root):
    book(script := Script("polymarket"))
    trade = {"event_type": "last_trade_price", "asset_id": "7", "price": "0.4", "size": "1", "side": "SELL"}
    script.ws({**trade, "timestamp": str(script.millis)})
    script.add("sent", {"operation": "unsubscribe", "assets_ids": ["7"]})
    book(script)

    script.load(root)

    assert naive.end_reasons(root, MARKET, "trades") == ["stall"]
    assert naive.end_reasons(root, MARKET) == ["end-of-import"]


def test_an_announcement_is_kept_once_and_an_empty_side_has_no_price(root):
    book(script := Script("polymarket"))
    for kind in ("new_market", "new_market", "market_resolved"):
        script.ws({"event_type": kind, "id": "1"})
    for fields in (
        {"event_type": "best_bid_ask", "best_bid": "0", "best_ask": "1"},
        {"event_type": "tick_size_change", "new_tick_size": "0.001"},
    ):
        script.ws({**fields, "asset_id": "7", "timestamp": str(script.millis)})

    script.load(root)

    assert [row["channel"] for row in naive.rows(root, "messages")] == ["new_market", "market_resolved"]
    assert [(row["bid_price"], row["ask_price"]) for row in naive.rows(root, "quotes")] == [(None, None)]
    assert [row["tick_size"] for row in naive.rows(root, "instruments")] == [Decimal("0.001")]


@pytest.fixture
def server():
    """Its second question is in no ranking, so it must be asked for."""
    server = Polymarket([*map(token, range(4)), token(9)], depth=3)
    server.slugs, server.unranked = {0: "rain-in-oslo", 1: "snow-in-rome"}, {token(2), token(3)}
    return server


@pytest.mark.parametrize(
    ("typed", "numbers"),
    [("Snow-in-Rome/No", [3]), ("snow-*", [2, 3]), ("*/no", [1]), (token(2), [2]), ("*00*", [])],
)
def test_markets_finds_a_market_by_its_name_or_its_whole_id(server, typed, numbers, tmp_path):
    with in_background(server.running()):
        options = "--rest-url", server.rest_url, "--data", tmp_path, "--json"
        shown = booktape("markets", "polymarket", typed, *options, code=0 if numbers else 2).stdout

    assert [row["symbol"] for row in json.loads(shown or "[]")] == list(map(token, numbers))


@pytest.mark.usefixtures("logged")
def test_a_feed_takes_names_and_stores_each_as_the_base_of_its_id(root, server):
    async def record():
        async with server.running():
            config = write_config(root, feed(server, "rain-*/no", "snow-in-rome/yes"))
            async with recording(config) as recorder:
                await until(lambda: recorder.summary() == "2 of 2 books in sync")

    run_skipping(record())

    stored = [naive.rows(root, "instruments", f"polymarket:{token(number)}") for number in (1, 2)]
    assert [row["base"] for [row] in stored] == ["rain-in-oslo/no", "snow-in-rome/yes"]


@pytest.mark.usefixtures("logged")
def test_names_wait_for_the_listing_and_their_delisting_prevents_no_start(root, server):
    async def record():
        async with server.running():
            config = write_config(root, feed(server, "rain-*/no", "snow-in-rome/yes"), listing_every="5s")
            server.rest = lambda path, query: (503, "")
            async with recording(config, build=False) as recorder:
                await until(lambda: any(each.started for each in recorder.collectors.values()))
                [collector] = recorder.collectors.values()
                assert (collector.plan.markets, len(collector.plan.unresolved)) == ({}, 2)
                del server.rest
                await until(lambda: len(collector.plan.markets) == 2)
                server.closed, server.listed = server.working, [server.refused]
                await until(lambda: not collector.plan.markets)
            async with recording(config, build=False) as recorder:
                await until(lambda: any(each.started for each in recorder.collectors.values()))
                [collector] = recorder.collectors.values()
                assert collector.plan.delisted == [token(2)]

    run_skipping(record())


def rebuild(lines, counts):
    """Each token's book after each line that changes it, by the line's index."""
    books, after = {}, defaultdict(dict)
    for index, line in enumerate(lines):
        frame = json.loads(line["data"])
        for d in frame if isinstance(frame, list) else [frame]:
            counts[d["event_type"]] += 1
            if d["event_type"] == "book":
                sides = (("BUY", d["bids"]), ("SELL", d["asks"]))
                held = {(side, float(x["price"])): float(x["size"]) for side, of in sides for x in of}
                after[index][d["asset_id"]] = books[d["asset_id"]] = held
            for c in d.get("price_changes", ()):
                held = {**books[c["asset_id"]], (c["side"], float(c["price"])): float(c["size"])}
                if not float(c["size"]):
                    del held[c["side"], float(c["price"])]
                after[index][c["asset_id"]] = books[c["asset_id"]] = held
    return after


class Compared:
    """Stands in for the Parquet writer, and compares each book that it is given with the true one."""

    def __init__(self, lines, true, removed=None):
        self.start, self.true, self.books = lines[-1]["t"], true, {}
        self.rows, self.wrong, self.right = defaultdict(list), [], 0
        pipeline = Pipeline(self)
        for index, line in enumerate(lines):
            if index != removed:
                pipeline.feed((self.start + index * 1000, None, "ws", "polymarket", "socket", line["data"]))

    def add(self, table, market, ts, original, event):
        self.rows[table].append((market, event))

    def add_book(self, market, ts, original, ts_event, kind, seq, bids, asks):
        held = self.books[market] = self.books[market] if kind == "delta" else {}
        for side, changed in (("BUY", bids), ("SELL", asks)):
            for price, size in changed:
                held[side, float(price)] = float(size)
                if not float(size):
                    del held[side, float(price)]
        if kind == "invalid":
            return
        if held == self.true[(ts - self.start) // 1000][market.partition(":")[2]]:
            self.right += 1
        else:
            self.wrong.append((market, ts))


@pytest.fixture(scope="module")
def capture():
    lines, counts = read_lines(shared(f"captures/more/{CAPTURE}")), Counter()
    return lines, rebuild(lines, counts), counts


def test_the_capture_has_no_false_gap_and_equals_a_naive_rebuild_after_every_step(capture):
    lines, true, counts = capture
    expected = json.loads(shared("captures/more/MANIFEST.json").read_text())[CAPTURE]

    compared = Compared(lines, true)

    assert counts == expected["channels"]
    unfinished_steps = 26
    assert compared.right == expected["counts"]["level_updates"] + counts["book"] - unfinished_steps
    assert compared.wrong == compared.rows["messages"] == []
    assert {row.end_reason for _, row in compared.rows["quality"]} <= {"continues"}
    assert len(compared.rows["trades"]) == expected["counts"]["trades"]
    assert len(compared.rows["quotes"]) == counts["best_bid_ask"]


def test_with_a_change_of_a_best_price_removed_no_wrong_book_stays_trusted(capture):
    lines, true, _ = capture

    compared = Compared(lines[:400], true, removed=263)

    ends = {market: row for market, row in compared.rows["quality"] if row.end_reason != "continues"}
    assert [row.end_reason for row in ends.values()] == ["cross-check-failed"] * 2
    assert all(ts >= ends[market].ts_end for market, ts in compared.wrong)
