"""A capture that was exported and imported again gives the same books and the same trust."""

import shutil
from contextlib import closing
from itertools import pairwise

import pytest

import booktape as api
from booktape.captures.extraction import original_frames
from booktape.pipeline import Pipeline
from booktape.segments.appending import SegmentAppender
from booktape.segments.building import build_outstanding
from booktape_book.events import Reason
from booktape_storage.files.layout import prepare_root
from booktape_storage.journal.blocks import read_blocks
from booktape_storage.journal.writer import SegmentFiles
from booktape_storage.reading.store import Store
from support import naive
from support.captures import SECOND, T0, BinanceScript, Script, read_lines, real_capture
from support.commands import booktape
from support.exported import export
from support.oracle import Oracle
from support.stormy import MARKET


def round_trip(root, markets, folder, *options):
    report = export(root, markets, "capture", out := folder / "frames.jsonl.gz", *options)
    venue = report["files"][0]["markets"][0].partition(":")[0]
    booktape("import", out, "--venue", venue, "--data", folder / "again")
    return folder / "again"


def assert_same_books(root, again, market, start=0, end=2**63):
    """At each message, and halfway to the next. An import ends with its last message."""
    ours, theirs = Oracle(root, market), Oracle(again, market)
    times = [ts for ts in ours.messages if start <= ts < end]
    instants = times + [(ts + following) // 2 for ts, following in pairwise(times)]

    def known(seen):
        return seen and (seen.bids, seen.asks, seen.terms["partial"], seen.terms["known_min_bid"])

    expected = {ts: known(seen) for ts, seen in ours.books(instants).items()}
    assert any(expected.values())
    assert {ts: known(seen) for ts, seen in theirs.books(instants).items()} == expected


def record(root, lines, name="test", seal=Reason.SHUTDOWN, segment=10 * SECOND):
    """As the recorder does, with a block for each line. It returns the journal's files, not yet built."""
    prepare_root(root)
    with closing(SegmentFiles(root / "journal" / name)) as files:
        capture = SegmentAppender(files, Pipeline(), segment)
        for line in lines:
            origin = line.get("url") or line.get("symbol") or "socket"
            capture.add(line["t"], line["t"], line["kind"], "binance", origin, line["data"])
            capture.flush()
        if seal:
            capture.close(seal)
    return sorted((root / "journal" / name).glob("*.journal"))


def steady(count, symbol="BTCUSDT", first=1, **timing):
    script = BinanceScript(symbol, **{"step": SECOND, **timing})
    script.start(number=first)
    for number in range(first + 1, first + count):
        script.diff(number, bids=[(100, number)])
    return script


def test_gaps_revocations_refreshes_and_partial_spans_survive(stormy_root, tmp_path, monkeypatch):
    monkeypatch.setattr("booktape.exports.job.PIECE_BYTES", 5000)
    again = round_trip(stormy_root, MARKET, tmp_path)

    assert_same_books(stormy_root, again, MARKET)
    assert naive.end_reasons(again, MARKET) == naive.end_reasons(stormy_root, MARKET)
    assert api.open(again).bars(MARKET, every="1s") == api.open(stormy_root).bars(MARKET, every="1s")


def test_a_start_after_the_last_snapshot_still_gives_the_book(stormy_root, oracle, tmp_path):
    partial = next(
        row for row in oracle.quality if row["partial"] and row["ts_end"] - row["ts_start"] > SECOND
    )
    start = partial["ts_start"] + SECOND // 20

    again = round_trip(stormy_root, MARKET, tmp_path, "--start", start)

    assert min(line["t"] for line in read_lines(tmp_path / "frames.jsonl.gz")) == start
    assert_same_books(stormy_root, again, MARKET, start)


def test_evidence_from_after_the_end_still_revokes_trust(root, tmp_path):
    script = steady(6)
    script.snapshot(6, [(100, 123)], [(101, 1)])
    script.load(root)

    again = round_trip(root, MARKET, tmp_path, "--end", T0 + 5 * SECOND)

    assert api.open(again).trusted(MARKET) == api.open(root).trusted(MARKET, end=T0 + 5 * SECOND)
    assert not Oracle(again, MARKET).trusts(T0 + 3 * SECOND)


def test_outages_stalls_crashes_and_damage_survive(root, tmp_path):
    first = steady(25)
    first.add("close", "disconnect")
    first.start(number=30)
    first.diff(31, bids=[(99, 1)])
    first.add("end", '["book","stall"]', symbol="BTCUSDT")
    first.start(number=40)
    first.add("refresh", symbol="BTCUSDT")
    first.diff(41, bids=[(98, 1)])
    first.snapshot(40, [(100, 1)], [(101, 1)])
    first.diff(42, bids=[(97, 1)])
    damaged = record(root, first.lines, seal=None)[1]
    record(root, steady(4, first=43, start=first.now + 20 * SECOND).lines)
    content = bytearray(damaged.read_bytes())
    content[list(read_blocks(damaged))[4].offset + 25] ^= 0xFF
    damaged.write_bytes(content)
    assert build_outstanding(root)[1] == []

    again = round_trip(root, MARKET, tmp_path)

    reasons = ["journal-damage", "disconnect", "stall", "crash", "shutdown"]
    assert naive.end_reasons(root, MARKET) == naive.end_reasons(again, MARKET) == reasons
    assert_same_books(root, again, MARKET)


def test_a_quiet_market_is_not_taken_for_skipped_time_but_skipped_time_is(root, tmp_path):
    rows = [(0, "A", "true", 1), *((n, "B", "true", n) for n in range(100, 900, 100)), (900, "A", "false", 2)]
    lines = [
        f"binance,{symbol},{ts},{ts},{whole},bid,100,{size}\n"
        for seconds, symbol, whole, size in [*rows, (90_000, "A", "false", 3)]
        for ts in [(T0 + seconds * SECOND) // 1000 + 7]
    ]
    header = "exchange,symbol,timestamp,local_timestamp,is_snapshot,side,price,amount\n"
    (tmp_path / "x.csv").write_text(header + "".join(lines))
    booktape("import", tmp_path / "x.csv", "--venue", "binance", "--data", root)

    again = round_trip(root, "binance:A", tmp_path)

    assert naive.end_reasons(again, "binance:A") == ["stall"]
    assert_same_books(root, again, "binance:A")


def test_pieces_of_an_export_join_only_where_they_touch(root, tmp_path):
    rows = "".join(
        f"binance,A,{ts},{ts},{str(not second).lower()},bid,{100 - second},1\n"
        for second in range(9)
        for ts in [(T0 + second * SECOND) // 1000 + 7]
    )
    (tmp_path / "a.csv").write_text(
        "exchange,symbol,timestamp,local_timestamp,is_snapshot,side,price,amount\n" + rows
    )
    booktape("import", tmp_path / "a.csv", "--venue", "binance", "--data", root)
    pieces = [tmp_path / f"{number}.jsonl" for number in range(3)]
    for number, piece in enumerate(pieces):
        start = T0 + 3 * number * SECOND
        export(root, "binance:A", "capture", piece, "--start", start, "--end", start + 3 * SECOND)

    booktape("import", *pieces, "--venue", "binance", "--data", tmp_path / "all")
    booktape("import", *pieces[::2], "--venue", "binance", "--data", tmp_path / "holed")

    assert naive.end_reasons(tmp_path / "all", "binance:A") == ["end-of-import"]
    assert naive.end_reasons(tmp_path / "holed", "binance:A") == ["stall", "end-of-import"]
    assert_same_books(root, tmp_path / "holed", "binance:A", T0 + 6 * SECOND)


def test_markets_of_two_recorders_do_not_share_a_connection(root, tmp_path):
    record(root, steady(4).lines, "one")
    record(root, steady(9, "示例USDT", start=T0 + SECOND // 2).lines, "two")
    build_outstanding(root)

    again = round_trip(root, "binance:*", tmp_path)

    for market in (MARKET, "binance:示例USDT"):
        assert_same_books(root, again, market)


def test_another_market_in_a_shared_frame_is_not_trusted_beyond_it(root, tmp_path):
    script = Script("kraken")
    for symbols in (["A/USD", "B/USD"], ["B/USD"], ["A/USD", "B/USD"]):
        trade = {"side": "buy", "price": 1, "qty": 1, "timestamp": "2024-12-31T23:50:00Z"}
        data = [{"symbol": symbol, "trade_id": len(script.lines), **trade} for symbol in symbols]
        middle = script.ws({"channel": "trade", "type": "update", "data": data}) - SECOND // 10
    script.load(root)

    again = round_trip(root, "kraken:A/USD", tmp_path)

    assert len(naive.rows(again, "trades", "kraken:A/USD")) == 2
    assert naive.end_reasons(again, "kraken:B/USD", "trades") == ["unsubscribed"] * 2
    assert not naive.is_trusted(naive.intervals(again, "kraken:B/USD", "trades"), middle)


@pytest.mark.parametrize(
    ("capture", "venue"),
    [
        ("binance_usdm/alts_20210722", "binance-usdm"),
        ("okx/checksum_era_20220513", "okx"),
        ("kraken/btcusd_d10_20260719_restored", "kraken"),
        ("coinbase/advanced_btc_eth_20260809", "coinbase"),
    ],
)
def test_one_market_of_a_real_capture_survives_from_its_middle(root, tmp_path, capture, venue):
    booktape("import", real_capture(capture), "--venue", venue, "--data", root)
    market = Store(root).markets("book")[-1]
    tape = api.open(root)
    times = tape.read("book", market, columns=["ts_recv"])["ts_recv"].cast("int64").unique().to_pylist()

    again = api.open(round_trip(root, market, tmp_path, "--start", times[len(times) // 2] + 1))

    assert again.markets() == [market] or venue == "coinbase"
    assert len(again.trusted(market)) == 1
    ours, theirs = (each.book_at(market, times[-2]) for each in (tape, again))
    assert (list(theirs.bids), list(theirs.asks), theirs.checks) == (
        list(ours.bids),
        list(ours.asks),
        ours.checks,
    )


def test_the_frames_are_the_original_texts_at_their_times(root):
    script = steady(4)
    steady(4, "ETHUSDT").write(other := root.with_name("other.jsonl"))
    script.load(root, other)

    frames = [(ts, text) for ts, kind, _, text in original_frames(Store(root), [MARKET]) if kind == "ws"]

    lines = [line for line in script.lines if line["kind"] == "ws"]
    assert [text for _, text in frames] == [line["data"] for line in lines]
    assert all(0 <= ts - line["t"] <= 1000 for (ts, _), line in zip(frames, lines, strict=True))


@pytest.mark.parametrize("lost", [0, 1, 2])
def test_a_missing_journal_segment_is_named_and_may_come_from_another_root(root, tmp_path, lost):
    segment = record(root, steady(25).lines)[lost]
    build_outstanding(root)
    prepare_root(archive := tmp_path / "archive")
    (archive / "journal/test").mkdir(parents=True)
    shutil.move(segment, archive / "journal/test")

    result = booktape(
        "export", MARKET, "--format", "capture", "--out", tmp_path / "x", "--data", root, code=1
    )

    assert "test's journal" in result.stderr and not (tmp_path / "x").exists()
    assert_same_books(root, round_trip(root, MARKET, tmp_path, "--data", archive), MARKET)
