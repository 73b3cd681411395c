"""Where imported files meet, pause or leave something out."""

import json

import pytest

import booktape as api
from support import naive
from support.captures import SECOND, T0, BinanceScript, Script, read_lines, real_capture
from support.commands import booktape
from support.exported import export
from support.stand_ins import OxFun
from support.stand_ins.base import render

MINUTE, NOON = 60 * SECOND, T0 - 12 * 3600 * SECOND
HEADER = "exchange,symbol,timestamp,local_timestamp,is_snapshot,side,price,amount\n"


def load(root, *paths, venue="binance", code=0):
    return booktape("import", *paths, "--venue", venue, "--data", root, code=code)


def tardis_book(path, minutes):
    """A snapshot, and then deltas."""
    stamps = [(NOON + minute * MINUTE) // 1000 for minute in minutes]
    rows = (f"binance,A,{ts},{ts},{ts == stamps[0]},bid,100,{size}\n" for size, ts in enumerate(stamps, 1))
    path.write_text(HEADER + "".join(rows))
    return path


def quotes(path, symbol, minutes):
    script = BinanceScript(symbol)
    for minute in minutes:
        script.quote(minute, (100, 1), (101, 1), at=NOON + minute * MINUTE)
    return script.write(path)


@pytest.mark.parametrize(("pause", "endings"), [(60, ["end-of-import"]), (24 * 60, ["stall"])])
def test_a_tardis_book_is_trusted_through_a_quiet_hour_but_not_a_missing_day(root, tmp_path, pause, endings):
    load(root, tardis_book(tmp_path / "a.csv", [0, 1, 1 + pause]))

    assert naive.end_reasons(root, "binance:A") == endings


def test_a_checksum_of_each_message_does_not_carry_a_book_over_a_silence(root):
    server, script = OxFun(), Script("oxfun", 1_790_000_000 * SECOND, step=60 * MINUTE)
    for _ in range(2):
        script.ws(render({**server.snapshot(server.working[0]), "table": "depthL5"}))

    script.load(root)

    quality = naive.intervals(root, f"oxfun:{server.working[0]}")
    assert "checksum" in quality[0]["checks"]
    assert not naive.is_trusted(quality, script.now - 30 * MINUTE)


@pytest.mark.parametrize("resumes", [10, 20])
def test_another_markets_files_hide_no_hole_and_make_none(root, tmp_path, resumes):
    load(
        root,
        quotes(tmp_path / "a1", "A", range(10)),
        quotes(tmp_path / "a2", "A", range(resumes, 30)),
        *(quotes(tmp_path / f"b{start}", "B", range(start, start + 10)) for start in (0, 10, 20)),
    )

    assert naive.end_reasons(root, "binance:A", "quotes") == ["stall"] * (resumes > 10) + ["end-of-import"]
    assert naive.end_reasons(root, "binance:B", "quotes") == ["end-of-import"]


def test_files_joined_out_of_order_are_refused(root, tmp_path):
    error = load(root, quotes(tmp_path / "joined", "A", [10, 11, 0, 1]), code=1).stderr

    assert "joined, near line 3: the time goes back" in error
    assert not naive.files(root, "*")


def test_a_later_import_carries_the_books_on(root, tmp_path):
    lines = [json.dumps(line) + "\n" for line in read_lines(real_capture("binance_usdm/alts_20210722"))]
    (early := tmp_path / "early").write_text("".join(lines[: len(lines) // 2]))
    (late := tmp_path / "late").write_text("".join(lines[len(lines) // 2 :]))
    load(whole := tmp_path / "whole", early, late, venue="binance-usdm")

    load(root, early, venue="binance-usdm")
    load(root, early, late, venue="binance-usdm")

    for folder in (whole / "book/venue=binance-usdm").iterdir():
        market = "binance-usdm:" + folder.name.removeprefix("symbol=")
        ours, theirs = (
            [(step.seq, step.book.copy()) for step in naive.steps(place, market) if step.book]
            for place in (root, whole)
        )
        assert ours == theirs
    booktape("verify", "--data", root)


def test_a_later_import_stores_no_trade_again_and_no_book_that_does_not_join(root):
    early, late = BinanceScript(), BinanceScript(start=T0 + MINUTE)
    early.start()
    late.diff(5, bids=[(99, 1)])
    for script, numbers in ((early, range(1, 6)), (late, range(3, 9))):
        for number in numbers:
            script.trade(number)
    early.load(root)

    assert "no snapshot to join" in late.load(root).stderr

    assert [row["trade_id"] for row in naive.rows(root, "trades")] == [*"12345678"]
    assert [step.kind for step in naive.steps(root, early.market)] == ["snapshot", "invalid"]


def test_a_counter_that_started_again_never_joins_the_last_book(root):
    early, late = BinanceScript(), BinanceScript(start=T0 + MINUTE)
    early.start(number=5)
    for number in range(2, 9):
        late.diff(number, bids=[(99, number)])

    early.load(root)
    late.load(root)

    assert [step.kind for step in naive.steps(root, early.market)] == ["snapshot", "invalid"]


def test_each_market_carries_on_from_its_own_last_recording(root, tmp_path):
    def trades(symbol, numbers, minute):
        script = BinanceScript(symbol, start=NOON + minute * MINUTE, step=MINUTE)
        for number in numbers:
            script.trade(number)
        return script.write(tmp_path / f"{symbol}{minute}")

    load(root, trades("B", range(1, 40), 0))
    load(root, trades("A", range(1, 40), 20), trades("B", range(38, 50), 41))

    stored = api.open(root).read("trades", "binance:B")["trade_id"].to_pylist()
    assert stored == [str(number) for number in range(1, 50)]


def test_an_export_from_another_recorder_repeats_no_trade(root, tmp_path):
    ours, theirs = BinanceScript(step=SECOND), BinanceScript(start=T0 + 2 * SECOND, step=SECOND)
    for script, last in ((ours, 10), (theirs, 20)):
        for number in range(1, last + 1):
            script.trade(number)
    ours.load(root)
    theirs.load(other := tmp_path / "other")
    export(
        other, ours.market, "capture", piece := tmp_path / "piece.jsonl", "--start", ours.now + SECOND // 2
    )

    load(root, piece)

    assert [row["trade_id"] for row in naive.rows(root, "trades")] == [str(n) for n in range(1, 21)]


def test_a_channel_that_a_resumed_recorder_lacks_is_not_trusted_across_the_hole(root, tmp_path):
    script = BinanceScript(start=NOON + 2 * MINUTE, step=SECOND)
    for number in range(1, 6):
        script.trade(number)
    script.quote(9, (100, 1), (101, 1))
    script.load(other := tmp_path / "other")
    export(
        other, script.market, "capture", piece := tmp_path / "piece.jsonl", "--start", script.now - 2 * SECOND
    )

    load(root, quotes(tmp_path / "early", "BTCUSDT", [0]), piece)

    assert naive.end_reasons(root, script.market, "quotes") == ["stall", "end-of-import"]


@pytest.mark.parametrize("synced_once", [False, True])
@pytest.mark.parametrize("with_trades", [False, True])
def test_a_book_that_stays_out_of_sync_fails_the_coverage_check(root, synced_once, with_trades):
    script = BinanceScript()
    if synced_once:
        script.start()
        script.diff(2)
    for number in range(10, 60):
        script.diff(number)
        if with_trades:
            script.trade(number)
    script.load(root)

    result = booktape("quality", "--data", root, "--min-coverage", "50%", "--json", code=1)

    (day,) = json.loads(result.stdout)
    assert day["channel"] == "book" and day["coverage"] < 0.05
    assert day["gaps"][-1]["reason"] == ("sequence-gap" if synced_once else "no-snapshot")
    script.load(other := root.with_name("other"), "--segment", "1s")
    booktape("merge", root, other, "--out", merged := root.with_name("merged"))
    booktape("quality", "--data", merged, "--min-coverage", "50%", code=1)
    booktape("verify", "--data", merged)


def test_diffs_without_a_snapshot_overlap_a_recording_all_the_same(root):
    recorded, bare = BinanceScript(step=MINUTE), BinanceScript(start=T0 + 3 * MINUTE)
    recorded.start()
    for number in range(2, 9):
        recorded.diff(number, bids=[(99, number)])
    bare.diff(4)
    recorded.load(root)

    assert "already recorded" in bare.load(root, code=1).stderr
