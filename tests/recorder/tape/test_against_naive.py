"""Every reader of books equals a naive rebuild, on real traffic and on a made-up storm."""

import json
import random
from decimal import Decimal
from typing import NamedTuple

import pyarrow.parquet as pq
import pytest

import booktape
from booktape.tape.book_stream import BookBatch, book_stream
from booktape_storage.reading.store import Store
from support import commands, naive, stormy
from support.captures import SECOND, BinanceScript, read_lines, real_capture
from support.oracle import Oracle, assert_same_book, records, snapshot_side

DEPTH = 8


class Case(NamedTuple):
    root: object
    market: str
    oracle: Oracle
    instants: list
    every: int
    expected: dict

    @property
    def tape(self):
        return booktape.open(self.root)


def _over_midnight(root, name, venue, midnight_after, segment):
    """The capture's first two minutes, with their arrival times moved."""
    lines = read_lines(real_capture(name))
    lines = [line for line in lines if line["t"] < lines[0]["t"] + 120 * SECOND]
    shift = -(lines[0]["t"] + midnight_after * SECOND) % (86_400 * SECOND)
    path = root.with_name("moved.jsonl")
    path.write_text("".join(json.dumps({**line, "t": line["t"] + shift}) + "\n" for line in lines))
    commands.booktape("import", path, "--venue", venue, "--data", root, "--segment", segment)


@pytest.fixture(scope="module", params=["storm", "another storm", "real futures", "real spot"])
def case(request, tmp_path_factory):
    root, market, every, count = tmp_path_factory.mktemp("case") / "data", stormy.MARKET, SECOND // 10, 75
    if request.param == "real futures":
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("booktape.pipeline.outputs.CHECKPOINT_ROWS", 70_000)
            patch.setattr("booktape_storage.writing.spool.ROW_GROUP_ROWS", 35_000)
            _over_midnight(root, "binance_usdm/btcusdt_20240808", "binance-usdm", 20, "3m")
        market, every, count = "binance-usdm:BTCUSDT", 3 * SECOND, 7
        assert pq.ParquetFile(naive.files(root, "book", market)[-1]).num_row_groups > 1
    elif request.param == "real spot":
        _over_midnight(root, "binance_spot/alts_20211012", "binance", 12, "5s")
        markets = booktape.open(root).markets()
        market, count = (
            max(markets, key=lambda name: sum(f.stat().st_size for f in naive.files(root, "book", name))),
            12,
        )
    else:
        stormy.record(root, seed=len(request.param))
    assert len({path.parent.name for path in naive.files(root, "book", market)}) == 2
    oracle, choose = Oracle(root, market), random.Random(1)
    first, last, edges = oracle.messages[0], oracle.messages[-1], oracle.edges()
    instants = [
        *choose.sample(edges, min(4 * count, len(edges))),
        *choose.sample(oracle.messages, count),
        *(choose.randrange(first - SECOND, last + SECOND) for _ in range(count)),
    ]
    grid = range(first + -first % every, last + 1, every)
    return Case(root, market, oracle, instants, every, oracle.books([*instants, *grid]))


def test_the_storm_has_everything_in_it(stormy_root, oracle):
    quality = oracle.quality
    assert {"sequence-gap", "cross-check-failed", "continues"} <= {row["end_reason"] for row in quality}
    assert any(row["partial"] for row in quality)
    assert any((row["revoked_from"] or row["ts_start"]) < row["ts_start"] for row in quality)
    assert any(row["ts_start"] == row["ts_end"] and row["ts_resumed"] for row in quality)
    assert any(pq.ParquetFile(path).num_row_groups > 1 for path in naive.files(stormy_root, "book"))


def test_book_at(case):
    tape, rows = case.tape, [row for row in case.oracle.quality if not row["partial"]]
    edges = filter(case.oracle.trusts, case.oracle.edges())
    whole = [ts for ts in edges if any(row["ts_start"] <= ts < row["ts_end"] for row in rows)]
    for ts in case.instants:
        if (seen := case.expected[ts]) is None:
            with pytest.raises(booktape.NoTrustedBook) as refusal:
                tape.book_at(case.market, ts, partial=True)
            before, after = refusal.value.before, refusal.value.after
            assert before is None or (
                before < ts and case.oracle.trusts(before) and not case.oracle.trusts(before + 1)
            )
            assert after is None or (
                after > ts and case.oracle.trusts(after) and not case.oracle.trusts(after - 1)
            )
            assert not any(
                case.oracle.trusts(t) for t in case.instants if (before or 0) < t < (after or 2**63)
            )
            continue
        book = tape.book_at(case.market, ts, partial=True)
        assert_same_book(book, seen)
        assert (book.at, book.age) == (ts, ts - seen.ts_recv)
        if book.partial:
            with pytest.raises(booktape.NoTrustedBook, match="partial") as refusal:
                tape.book_at(case.market, ts)
            assert refusal.value.before == max((t for t in whole if t < ts), default=None)
            assert refusal.value.after == min((t for t in whole if t > ts), default=None)


def test_replay_gives_each_trusted_message_and_its_books_keep(case):
    events = list(case.tape.replay(case.market, tables="book"))
    updates = [event for event in events if isinstance(event, booktape.BookUpdate)]
    assert [event.ts_recv for event in updates] == list(filter(case.oracle.trusts, case.oracle.messages))
    assert [event.ts_recv for event in events] == sorted({event.ts_recv for event in events})
    for ts in case.instants:
        latest = next((event for event in reversed(events) if event.ts_recv <= ts), None)
        if (seen := case.expected[ts]) is None:
            assert latest is None or (isinstance(latest, booktape.Gap) and ts < (latest.ts_end or 2**63))
        else:
            assert (list(latest.book.bids), list(latest.book.asks)) == (seen.bids, seen.asks)
            assert latest.book.partial == seen.terms["partial"]


def test_replay_from_any_start_opens_with_the_book_as_it_stood(case):
    tape = case.tape
    for start in case.instants[::5]:
        end = start + 3 * SECOND
        opening, *rest = tape.replay(case.market, start, end, tables="book")
        assert opening.ts_recv == start
        if case.expected[start] is None:
            assert isinstance(opening, booktape.Gap)
        else:
            assert opening.kind == "snapshot"
            assert_same_book(opening.book, case.expected[start])
        messages = [ts for ts in case.oracle.messages if start < ts < end and case.oracle.trusts(ts)]
        assert [event.ts_recv for event in rest if isinstance(event, booktape.BookUpdate)] == messages


@pytest.mark.parametrize("partial", [True, False])
def test_snapshots(case, partial):
    rows = records(case.tape.snapshots(case.market, every=f"{case.every}ns", depth=DEPTH, partial=partial))
    times = [row["ts"] for row in rows]
    assert times == list(range(times[0], times[-1] + 1, case.every))
    assert {ts for ts, seen in case.expected.items() if seen and ts % case.every == 0} <= set(times)
    for row in rows:
        bids, asks, status = [], [], "gap"
        if seen := case.expected.get(row["ts"]):
            bids, asks, terms = seen.bids[:DEPTH], seen.asks[:DEPTH], seen.terms
            status = "partial" if terms["partial"] else "trusted"
            if not partial:
                bids = [b for b in bids if status == "trusted" and b[0] >= (terms["known_min_bid"] or 0)]
                asks = [a for a in asks if status == "trusted" and a[0] <= (terms["known_max_ask"] or a[0])]
        assert (row["status"], snapshot_side(row, "bid", DEPTH), snapshot_side(row, "ask", DEPTH)) == (
            status,
            bids,
            asks,
        )
        statistics = [row[name] for name in ("mid", "spread", "microprice", "imbalance")]
        if not (bids and asks):
            assert statistics == [None] * 4
            continue
        (bid, bid_size), (ask, ask_size), total = bids[0], asks[0], bids[0][1] + asks[0][1]
        exact = (
            (bid + ask) / 2,
            ask - bid,
            (bid * ask_size + ask * bid_size) / total,
            (bid_size - ask_size) / total,
        )
        assert statistics == pytest.approx(list(map(float, exact)), rel=1e-12, abs=1e-15)
        assert (row["mid"], row["spread"]) == (float((bid + ask) / 2), float(ask - bid))


def test_every_message_of_a_replay_has_its_changes_and_its_best_levels(stormy_root, oracle):
    expected, rebuilt = oracle.books(oracle.messages), None
    for event in booktape.open(stormy_root).replay(stormy.MARKET, tables="book"):
        if isinstance(event, booktape.Gap):
            rebuilt = None
            continue
        rebuilt = naive.NaiveBook() if event.kind == "snapshot" else rebuilt
        rebuilt.apply(event.bid_changes, event.ask_changes)
        book, seen = event.book, expected[event.ts_recv]
        assert_same_book(book, seen)
        assert rebuilt == naive.NaiveBook(seen.bids, seen.asks)
        if seen.bids and seen.asks:
            bid, ask = seen.bids[0][0], seen.asks[0][0]
            assert (book.mid, book.spread) == ((bid + ask) / 2, ask - bid)
        else:
            assert (book.mid, book.spread) == (None, None)


def test_batches_and_gaps_tile_the_range_and_hold_the_same_books(stormy_root, oracle):
    start = next(ts + 5 for ts in oracle.messages[30:] if oracle.trusts(ts + 5))
    parts = list(book_stream(Store(stormy_root), stormy.MARKET, start))
    assert [part.start for part in parts] == [start, *(part.end for part in parts[:-1])]
    batches = [part for part in parts if isinstance(part, BookBatch)]
    expected = oracle.books([batch.end - 1 for batch in batches])
    for batch in batches:
        levels = batch.book_columns.book_after(batch.book_columns.message_at(batch.end - 1)).to_pylist()
        true = expected[batch.end - 1]
        assert [(row["price"], row["size"]) for row in levels] == [*true.bids, *true.asks]


def test_reading_the_book_table_leaves_out_untrusted_time(stormy_root, oracle):
    tape = booktape.open(stormy_root)
    rows = records(tape.read("book", stormy.MARKET))
    kept = [row for row in oracle.rows if row["kind"] != "invalid" and oracle.trusts(row["ts_recv"])]
    assert [row for row in rows if row["kind"] != "invalid"] == kept
    assert len(kept) < sum(row["kind"] != "invalid" for row in oracle.rows)
    ends = [ts for ts in oracle.edges() if oracle.trusts(ts - 1) and not oracle.trusts(ts)]
    assert [row["ts_recv"] for row in rows if row["kind"] == "invalid"] == ends
    assert records(tape.read("book", stormy.MARKET, untrusted=True)) == oracle.rows
    halves = tape.read("book", stormy.MARKET, end=ends[1]), tape.read("book", stormy.MARKET, ends[1])
    assert records(halves[0]) + records(halves[1]) == rows
    assert [run["ts_end"] for run in records(tape.trusted(stormy.MARKET))] == ends


def test_levels_act_as_a_list_of_exact_numbers(root):
    script = BinanceScript()
    bids = [(Decimal(f"123456789012345678.{61 - n:014}"), Decimal(n + 1)) for n in range(60)]
    at = script.start(bids, [("123456789012345679", "0.0000000001")])
    script.load(root)
    book = booktape.open(root).book_at(script.market, at)
    bids = sorted(naive.NaiveBook(bids).bids.items(), reverse=True)
    assert book.bids == bids and len(book.bids) == len(bids) > 40
    for index in (
        0,
        1,
        49,
        50,
        40,
        -1,
        slice(3),
        slice(5, 45),
        slice(None, None, -1),
        slice(-4, 20),
        slice(0, 4, -1),
    ):
        assert book.bids[index] == bids[index]
    with pytest.raises(IndexError):
        book.asks[1]
    assert [f"{number:f}" for number in book.asks[0]] == ["123456789012345679", "0.0000000001"]
    assert f"{book.mid:f}" == "123456789012345678.500000000000305"
