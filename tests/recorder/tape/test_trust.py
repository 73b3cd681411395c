"""What the readers make of late evidence, unknown depths, and copies with parts left out."""

import pickle
import shutil
from decimal import Decimal

import pytest

import booktape
from support import naive
from support.captures import MIDNIGHT, SECOND, T0, BinanceScript
from support.oracle import records

DAY = 86_400 * SECOND
MARKET = "binance:BTCUSDT"


def refusal(root, ts, **options):
    with pytest.raises(booktape.NoTrustedBook) as raised:
        booktape.open(root).book_at(MARKET, ts, **options)
    return raised.value


def remove_segment(root, start):
    for table in ("book", "quality"):
        (path,) = (p for p in naive.files(root, table) if p.name.startswith(start))
        path.unlink()


def test_a_gap_gives_its_reason_and_the_nearest_trusted_times(root):
    script = BinanceScript()
    first = script.start()
    last = script.diff(2, [(100, 2)])
    script.diff(4, [(100, 4)])
    healed = script.snapshot(4, [(100, 4)], [(101, 1)])
    script.load(root)
    assert booktape.open(root).book_at(MARKET, last).bids == [(100, 2)]
    inside = refusal(root, last + 1)
    assert (inside.reason, inside.before, inside.after) == ("sequence-gap", last, healed)
    assert "2024-12-31T23:50:00.2Z and 2024-12-31T23:50:00.4Z" in str(pickle.loads(pickle.dumps(inside)))
    early, late = refusal(root, "2001-01-01"), refusal(root, "2031-01-01")
    assert (early.reason, early.before, early.after) == ("not-recorded", None, first)
    assert (late.reason, late.before, late.after) == ("end-of-import", healed, None)


def test_a_level_beyond_the_snapshot_is_not_called_the_best(root):
    script = BinanceScript()
    script.start([(100, 1)], [(101, 1), (102, 1), (103, 1)], limit=3)
    added = script.diff(2, asks=[(108, 1)])
    emptied = script.diff(3, asks=[(101, 0), (102, 0), (103, 0)])
    back = script.diff(4, asks=[(102, 5)])
    script.load(root)
    tape = booktape.open(root)
    assert tape.book_at(MARKET, added).known_max_ask == 103
    refused = refusal(root, emptied)
    assert (refused.reason, refused.before, refused.after) == ("partial", emptied - 1, back)
    book = tape.book_at(MARKET, emptied, partial=True)
    assert book.partial and book.asks == [(108, 1)]
    assert [event.book.partial for event in tape.replay(MARKET, end=back + 1)] == [False, False, True, False]
    rows = records(tape.snapshots(MARKET, added, every="100ms", depth=4))
    assert [(row["status"], row["ask_price_0"], row["ask_price_3"], row["mid"]) for row in rows] == [
        ("trusted", 101, None, 100.5),
        ("partial", None, None, None),
        ("trusted", 102, None, 101),
    ]


def test_evidence_days_later_revokes_the_book_back_to_its_last_snapshot(root):
    script = BinanceScript()
    synced = script.start()
    doubted = script.diff(2, [(100, 2)])
    for day in (1, 2):
        script.diff(2 + day, [(100, 2 + day)], at=T0 + day * DAY)
    script.snapshot(4, [(100, 9)], [(101, 1)])
    healed = script.now
    script.load(root, "--segment", "1d")
    tape = booktape.open(root)
    assert tape.book_at(MARKET, synced).bids == [(100, 1)]
    for ts in (doubted, T0 + DAY):
        refused = refusal(root, ts)
        assert (refused.reason, refused.before, refused.after) == ("cross-check-failed", synced, healed)
    events = list(tape.replay(MARKET, end=doubted + SECOND))
    assert [(type(event), event.ts_recv) for event in events] == [
        (booktape.BookUpdate, synced),
        (booktape.Gap, synced + 1),
    ]
    assert {row["status"] for row in records(tape.snapshots(MARKET, doubted, doubted + 5 * SECOND))} == {
        "gap"
    }


def test_a_second_day_copied_alone_is_trusted_from_midnight_however_quiet(root):
    script = BinanceScript(start=MIDNIGHT - 5 * SECOND)
    script.start()
    before = script.diff(2, [(100, 2)])
    script.diff(3, [(100, 3)], at=MIDNIGHT + 25 * SECOND)
    script.load(root, "--segment", "10s")
    book = booktape.open(root).book_at(MARKET, MIDNIGHT + 22 * SECOND)
    assert (book.bids, book.ts_recv) == ([(100, 2)], before)
    for folder in root.glob("*/*/*/date=2024-12-31"):
        shutil.rmtree(folder)
    (root / "booktape.json").unlink()
    resumed = naive.intervals(root, MARKET)[0]["ts_resumed"]
    assert booktape.open(root).book_at(MARKET, resumed).bids == [(100, 2)]
    assert refusal(root, resumed - 1).after == resumed


def test_trust_does_not_reach_across_a_segment_that_was_left_out(root):
    script = BinanceScript()
    script.start()
    times = [script.diff(n + 2, [(100, n + 2)], at=T0 + (10 * n + 5) * SECOND) for n in range(4)]
    script.load(root, "--segment", "10s")
    remove_segment(root, "20241231T235010")
    refused = refusal(root, times[1] + SECOND)
    assert (refused.reason, refused.before, refused.after) == ("not-built", times[0], T0 + 20 * SECOND)
    assert booktape.open(root).book_at(MARKET, refused.after).bids == [(100, 3)]


def test_a_quiet_segment_passes_on_only_the_trust_that_it_has(root):
    script = BinanceScript()
    script.start()
    script.diff(2, [(100, 2)], at=T0 + 15 * SECOND)
    script.trade(1, at=T0 + 25 * SECOND)
    script.diff(3, [(100, 3)], at=T0 + 35 * SECOND)
    script.load(root, "--segment", "10s")
    remove_segment(root, "20241231T235010")
    assert refusal(root, T0 + 17 * SECOND).after == T0 + 20 * SECOND


def test_a_tape_sees_files_that_appear_later_and_no_book_before_its_proof(root, tmp_path):
    script = BinanceScript()
    script.start()
    script.diff(2, [(100, 2)])
    later = script.diff(3, [(100, 3)], at=T0 + 15 * SECOND)
    script.load(root, "--segment", "10s")
    book, quality = (naive.files(root, table)[1] for table in ("book", "quality"))
    held = [path.rename(tmp_path / str(n)) for n, path in enumerate((book, quality))]
    (book.parent / ".unfinished.parquet").write_bytes(b"PAR1")
    tape = booktape.open(root)
    for source, path in zip(held, (book, quality), strict=True):
        with pytest.raises(booktape.NoTrustedBook, match="not-built"):
            tape.book_at(MARKET, later)
        source.rename(path)
    assert tape.book_at(MARKET, later).bids == [(Decimal(100), Decimal(3))]
