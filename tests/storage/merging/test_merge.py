"""Merged recordings against the venue's true history."""

import random
from decimal import Decimal
from itertools import groupby, pairwise

import pytest

import booktape as library
from booktape.simulator import frames
from booktape.simulator.exchange import SimulatedExchange
from support import naive, stormy
from support.captures import MIDNIGHT, SECOND, BinanceScript, Script, read_lines, real_capture
from support.commands import booktape
from support.recording import feed, hurry, in_sync, recording, until, write_config
from support.sites import MILLISECOND, STEP, History, Site, as_json, files_of, verified
from support.truth import TrueMarket, assert_true_books


def merge(tmp_path, *sites):
    roots = [site.load(tmp_path / f"site{n}", "10s") for n, site in enumerate(sites)]
    report = as_json("merge", *roots, "--out", tmp_path / "out")
    verified(tmp_path / "out")
    return tmp_path / "out", report


def trusted_runs(root, history):
    """The steps of each unbroken stretch, as the reader replays them. Every book must be the true one."""
    runs, gap = [], True
    for event in library.open(root).replay([history.market], tables=["book"]):
        if not hasattr(event, "book"):
            gap = True
            continue
        number = event.book.seq + (history.venue == "oxfun" and event.kind == "delta")
        assert naive.NaiveBook(event.book.bids, event.book.asks) == history.truth.books[number]
        runs += [[]] * gap
        runs[-1].append(number - history.first)
        gap = False
    assert all(run == sorted(run) for run in runs)
    return [sorted(set(run)) for run in runs]


def steps_of(history, first, last):
    """Those that leave rows, or open a stretch."""
    return [n for n in range(first, last + 1) if n == first or history.steps[n].bids or history.steps[n].asks]


def assert_in_order(root, market, table):
    times = sorted({row["ts_recv"] for row in naive.rows(root, table, market)})
    assert all(later - earlier >= 1000 for earlier, later in pairwise(times))


@pytest.mark.parametrize("seed", range(6))
def test_sites_with_random_outages_and_clocks_merge_into_the_truth(tmp_path, seed):
    choose = random.Random(seed)
    history = History(160, venue=("oxfun", "binance")[seed % 2], seed=seed)
    sites, heard = [], []
    for n in range(2 + seed % 3 // 2):
        site = Site(choose.choice([2, 30, -700, 2500, -4000]) * MILLISECOND, 20 * MILLISECOND, seed + n)
        cuts = sorted(choose.sample(range(0, 158, 3), 6))
        for first, last in zip(cuts[::2], cuts[1::2], strict=True):
            site.hears(history, first + n, last + n)
            heard.append((first + n, last + n))
        sites.append(site)
    covered = []
    for first, last in sorted(heard):
        if covered and first <= covered[-1][1]:
            covered[-1][1] = max(covered[-1][1], last)
        else:
            covered.append([first, last])

    out, report = merge(tmp_path, *sites)

    runs = trusted_runs(out, history)
    assert len(runs) == len(covered)
    for run, (first, last) in zip(runs, covered, strict=True):
        assert set(steps_of(history, first, last)) <= set(run) <= set(range(first, last + 1))
    assert report["disagreements"] == []
    assert_true_books(out, history.venue, history.truth)
    assert_in_order(out, history.market, "book")
    if history.venue == "oxfun":
        fills = history.fills(sorted({n for first, last in heard for n in range(first + 1, last + 1)}))
        trades = naive.rows(out, "trades", history.market)
        assert [int(row["trade_id"]) % 10**6 for row in trades] == [fill.number for fill in fills]
        quality = naive.intervals(out, history.market, "trades")
        assert all(naive.is_trusted(quality, row["ts_recv"]) for row in trades)
        for before, after in pairwise(trades):
            if int(after["trade_id"]) - int(before["trade_id"]) > 1:
                assert not naive.is_trusted(quality, before["ts_recv"] + 1)


@pytest.mark.parametrize("offset", [3 * SECOND, -3 * SECOND, 5 * MILLISECOND])
def test_the_first_source_is_used_wherever_it_is_trusted_and_moved_times_are_kept(tmp_path, offset):
    history = History(150)
    first = Site().hears(history, 0, 60, quotes=True).hears(history, 110, 150, quotes=True)
    out, report = merge(tmp_path, first, Site(offset).hears(history, 20, 140, quotes=True))
    own = [naive.rows(tmp_path / f"site{n}", "book", history.market) for n in range(2)]
    names = [rows[0]["source"] for rows in own]
    received = {(row["source"], row["ts_recv"]) for rows in own for row in rows}

    rows = [row for row in naive.rows(out, "book", history.market) if row["kind"] in ("snapshot", "delta")]
    for before, row in pairwise(rows):
        assert row["source"] == before["source"] or row["kind"] == "snapshot"
        assert (row["source"], row["ts_original"] or row["ts_recv"]) in received
        assert row["ts_recv"] > (row["ts_original"] or 0)
        if row["kind"] == "delta":
            assert row["source"] == names[60 < row["seq"] + 1 - history.first <= 110]
    assert len(trusted_runs(out, history)) == 1
    quality = naive.intervals(out, history.market)
    far_moved = [
        row["ts_recv"] for row in rows if row["ts_recv"] - (row["ts_original"] or 2**63) >= MILLISECOND
    ]
    assert far_moved or abs(offset) < SECOND
    for ts in far_moved:
        assert any(row["clock_suspect"] for row in quality if row["ts_start"] <= ts < row["ts_end"])
    quotes = naive.rows(out, "quotes", history.market)
    assert [row["ts_event"] for row in quotes] == [history.time(n) for n in range(151)]
    book = next(each for each in report["channels"] if each["channel"] == "book")
    assert (book["before"][0]["gaps"], book["after"]["gaps"]) == (1, 0)
    assert report["books_compared"] == len(steps_of(history, 20, 60) + steps_of(history, 110, 140)) - 2


def test_clocks_that_overlap_do_not_hide_a_gap_that_both_sites_had(tmp_path):
    history = History(120)
    out, _ = merge(tmp_path, Site().hears(history, 0, 60), Site(-3 * SECOND).hears(history, 70, 120))
    assert [run[-1] > 60 for run in trusted_runs(out, history)] == [False, True]
    assert naive.end_reasons(out, history.market, "trades") == ["disconnect"] * 2


def test_equal_numbers_after_a_reset_are_neither_joined_nor_a_disagreement(tmp_path):
    before, after = History(60), History(60, start=MIDNIGHT - 3 * SECOND, seed=2)
    first = Site().hears(before, 0, 40).hears(after, 30, 60)
    second = Site(2 * SECOND).hears(before, 10, 60).hears(after, 0, 45)
    out, report = merge(tmp_path, first, second)
    assert report["disagreements"] == []
    epochs, seen = [before, after], []
    for step in naive.steps(out, before.market):
        if step.book is None:
            epochs.pop(0)
        else:
            number = step.seq + (step.kind == "delta")
            assert step.book == epochs[0].truth.books[number]
            seen.append((len(epochs), number - 1000))
    wanted = {(2, n) for n in steps_of(before, 0, 60)} | {(1, n) for n in steps_of(after, 0, 60)}
    assert wanted <= set(seen)


def phantom_bid(first, last):
    """A level that only one site is told of."""
    return lambda n, bids: bids + [(Decimal(1), Decimal(n == first))] * (n in (first, last))


def test_where_books_differ_at_one_number_neither_is_trusted(tmp_path):
    history = History(100, venue="binance")
    first = Site().hears(history, 0, 100, spoil=phantom_bid(40, 50))
    out, report = merge(tmp_path, first, Site(SECOND).hears(history, 10, 90))
    (found,) = report["disagreements"]
    assert (found["market"], found["seq"]) == (history.market, 1040)
    runs = trusted_runs(out, history)
    assert len(runs) == 2
    assert runs[0][-1] < 40
    assert 50 <= runs[1][0] <= 52
    assert naive.end_reasons(out, history.market)[0] == "cross-check-failed"
    printed = booktape("merge", tmp_path / "site0", tmp_path / "site1", "--out", out).stdout
    assert "disagree at sequence number 1040" in printed


def test_revoked_time_is_taken_from_the_other_source(tmp_path):
    history = History(100, venue="binance")
    first = Site().hears(history, 0, 60, spoil=phantom_bid(20, None))
    close = first.script.lines.pop()
    first.script.snapshot(1060, *history.levels[60], at=close["t"])
    first.hears(history, 70, 100)
    out, report = merge(tmp_path, first, Site(SECOND).hears(history, 0, 90))
    assert "cross-check-failed" in naive.end_reasons(tmp_path / "site0", history.market)
    assert report["disagreements"] == []
    (run,) = trusted_runs(out, history)
    assert set(run) >= set(steps_of(history, 0, 100))


def test_a_whole_book_is_preferred_to_a_partial_one_and_known_ranges_are_kept(tmp_path):
    history = History(150, venue="binance", seed=3)
    out, report = merge(
        tmp_path, Site().hears(history, 0, 150, limit=2), Site(-SECOND).hears(history, 0, 150)
    )
    assert any(row["partial"] for row in naive.intervals(tmp_path / "site0", history.market))
    assert report["disagreements"] == []
    quality = naive.intervals(out, history.market)
    assert not any(row["partial"] for row in quality)
    assert len({row["source"] for row in quality}) == 2
    for event in library.open(out).replay([history.market], tables=["book"]):
        if book := getattr(event, "book", None):
            true = history.truth.books[book.seq]
            low, high = book.known_min_bid or 0, book.known_max_ask or 10**9
            for ours, theirs in ((book.bids, true.bids.items()), (book.asks, true.asks.items())):
                assert {x for x in ours if low <= x[0] <= high} == {x for x in theirs if low <= x[0] <= high}


def test_a_stormy_recording_merged_with_its_own_archive_gives_the_same_books(tmp_path):
    live, out = stormy.record(tmp_path / "live", steps=400), tmp_path / "out"
    booktape("archive", live, tmp_path / "archive")
    assert as_json("merge", tmp_path / "archive", live, "--out", out)["disagreements"] == []
    for root in (live, tmp_path / "archive", out):
        verified(root, "--quick")
    tapes = [library.open(root) for root in (live, out)]
    assert len({str(tape.trusted(stormy.MARKET).to_pylist()) for tape in tapes}) == 1
    assert tapes[0].read("trades", stormy.MARKET) == tapes[1].read("trades", stormy.MARKET)
    ours, theirs = (tape.snapshots(stormy.MARKET, every="100ms", partial=True) for tape in tapes)
    assert ours == theirs


def test_trades_are_united_across_windows_and_a_late_replay_does_not_date_them(tmp_path):
    scripts = [BinanceScript(), BinanceScript()]
    times = [MIDNIGHT + (n - 200) * 7 * SECOND for n in range(400)]
    for n, ts in enumerate(times):
        own = {"T": ts // MILLISECOND}
        if not 100 <= n < 300:
            scripts[0].trade(n, extra=own, at=ts)
        if n == 299:
            for late in range(280, 300):
                scripts[0].trade(late, extra={"T": times[late] // MILLISECOND}, at=ts + SECOND + late * 1000)
        scripts[1].trade(n, extra=own, at=ts + 20 * MILLISECOND)
    for n, script in enumerate(scripts):
        script.load(tmp_path / str(n))
    booktape("merge", tmp_path / "0", tmp_path / "1", "--out", tmp_path / "out")
    trades = naive.rows(tmp_path / "out", "trades")
    assert [row["trade_id"] for row in trades] == [str(n) for n in range(400)]
    assert all(0 <= row["ts_recv"] - ts < 2 * SECOND for row, ts in zip(trades, times, strict=True))
    assert naive.end_reasons(tmp_path / "out", scripts[0].market, "trades") == ["end-of-import"]


@pytest.mark.parametrize(
    ("venue", "name"),
    [("kraken", "kraken/btcusd_d10_20260824_short"), ("okx", "okx/btcusdt_seqid_20260824_short")],
)
def test_recorded_traffic_is_joined_at_the_right_message_with_numbers_or_without(tmp_path, venue, name):
    lines = read_lines(real_capture(name))
    heard = {
        "first": lines[: len(lines) * 2 // 3],
        "second": [{**x, "t": int(x["t"]) - 2 * SECOND} for x in lines],
    }
    for site, its_lines in heard.items():
        script = Script(venue)
        script.lines = its_lines
        script.load(tmp_path / site)
    report = as_json("merge", tmp_path / "first", tmp_path / "second", "--out", tmp_path / "out")
    verified(tmp_path / "out")
    assert report["disagreements"] == []
    for table in ("book", "trades", "quotes", "tickers", "candles"):
        ours, whole = (
            [
                {**row, "ts_recv": 0, "ts_original": 0, "source": 0}
                for row in naive.rows(tmp_path / root, table)
                if row.get("kind") in (None, "delta")
            ]
            for root in ("out", "second")
        )
        assert ours == whole
    assert len({row["source"] for row in naive.rows(tmp_path / "out", "book")}) == 2
    for market in library.open(tmp_path / "out").markets():
        gaps = [naive.end_reasons(tmp_path / root, market) for root in ("out", "second")]
        assert gaps[0] == gaps[1]


def test_a_shallow_sampled_book_fills_the_gap_in_a_deep_one(tmp_path):
    history, shallow, again = History(60), Site(), TrueMarket("AAA-USD")
    shallow.script = Script("oxfun")
    for n in range(1, 61):
        again.step()
        shallow.script.ws(frames.snapshot(again, history.millis(n), "depthL5"), at=history.time(n) + SECOND)
    out, report = merge(tmp_path, Site().hears(history, 0, 20).hears(history, 40, 60), shallow)
    assert report["disagreements"] == []
    depths = [depth for depth, _ in groupby(row["depth"] for row in naive.intervals(out, history.market))]
    assert (depths, naive.end_reasons(out, history.market)) == ([400, 5, 400], ["disconnect"])
    numbers = [step.seq + (step.kind == "delta") for step in naive.steps(out, history.market) if step.book]
    assert numbers == sorted(numbers)
    assert set(range(1020, 1041)) <= set(numbers)


def test_large_output_is_cut_into_files_and_row_groups_that_stand_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("booktape_storage.merging.output.ROW_GROUP_ROWS", 40)
    monkeypatch.setattr("booktape_storage.merging.output.FILE_ROWS", 100)
    history = History(250)
    out, _ = merge(tmp_path, Site().hears(history, 0, 90), Site(-STEP * 7).hears(history, 50, 250))
    assert len(naive.files(out, "book")) > 2
    (run,) = trusted_runs(out, history)
    assert set(run) >= set(steps_of(history, 0, 250))


def test_merging_again_changes_nothing_and_other_destinations_are_refused(tmp_path):
    history = History(40)
    out, _ = merge(tmp_path, Site().hears(history, 0, 20), Site(SECOND).hears(history, 10, 40))
    first, second, before = tmp_path / "site0", tmp_path / "site1", files_of(out, "*")
    assert "100.00%, 0 gaps" in booktape("merge", first, second, "--out", out).stdout
    assert files_of(out, "*") == before
    assert "empty folder" in booktape("merge", second, first, "--out", out, code=2).stderr
    assert "of its own" in booktape("merge", first, second, "--out", first, code=2).stderr
    assert "two or more" in booktape("merge", first, "--out", tmp_path / "new", code=2).stderr
    assert (
        "no booktape data"
        in booktape("merge", first, tmp_path / "x", "--out", tmp_path / "new", code=2).stderr
    )
    far = Site(300 * SECOND).hears(history, 0, 40).load(tmp_path / "far")
    assert "300 s ahead" in booktape("merge", first, far, "--out", tmp_path / "new", code=1).stderr


async def test_two_live_recorders_with_different_outages_merge_into_full_coverage(tmp_path, monkeypatch):
    hurry(monkeypatch, "oxfun")
    truth, market = TrueMarket("AAA-USD"), "oxfun:AAA-USD"
    async with SimulatedExchange([truth], interval=0.005).running() as exchange:
        east, west = (write_config(tmp_path / n, feed(exchange, "AAA-USD"), name=n) for n in ("east", "west"))
        async with recording(east) as first:
            await in_sync(first, market)
            async with recording(west) as second:
                for recorder in (first, second):
                    await in_sync(first, market)
                    await in_sync(second, market)
                    fills = len(truth.fills)
                    await until(lambda fills=fills: len(truth.fills) > fills + 3)
                    # Connections are kept in the order in which they were made.
                    oldest = next(iter(exchange.clients))
                    oldest.transport.abort()
                    await until(
                        lambda oldest=oldest: oldest not in exchange.clients and len(exchange.clients) == 2
                    )
                    await in_sync(recorder, market)
                    fills = len(truth.fills)
                    await until(lambda fills=fills: len(truth.fills) > fills + 3)
    out = tmp_path / "out"
    report = as_json("merge", tmp_path / "east", tmp_path / "west", "--out", out)
    verified(out)
    for channel in report["channels"]:
        assert [before["gaps"] for before in channel["before"]] == [1, 1]
        assert channel["after"]["gaps"] == 0
    numbers = assert_true_books(out, "oxfun", truth)
    changed = {n for n in range(numbers[0] + 1, numbers[-1]) if truth.books[n] != truth.books[n - 1]}
    assert changed <= set(numbers)
    ids = [int(row["trade_id"]) % 10**6 for row in naive.rows(out, "trades", market)]
    assert ids == list(range(ids[0], ids[-1] + 1))
