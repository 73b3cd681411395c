"""A slice against its source, through the readers."""

import json
import random
import shutil
from pathlib import Path

import pytest

import booktape as library
from booktape_storage.files.locks import exclusive
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import read_timeline
from booktape_storage.schemas import SCHEMAS
from booktape_storage.slicing import market as slicing
from support import stormy
from support.captures import MIDNIGHT, SECOND, T0, BinanceScript
from support.commands import booktape
from support.exported import listed
from support.running import running_recorder
from support.sites import History, Site, verified

MARKET = stormy.MARKET
DAY = 86_400 * SECOND


def cut(sources, start, end, out, *more, code=0):
    data = [word for source in sources for word in ("--data", source)]
    return booktape("slice", *more, *data, "--start", start, "--end", end, "--out", out, code=code)


def facts(book):
    names = [name for name in dir(book) if not name.startswith("_")]
    values = {name: getattr(book, name) for name in names if not callable(getattr(book, name))}
    return {**values, "bids": list(book.bids), "asks": list(book.asks)}


def book_or_reason(tape, market, ts):
    try:
        return facts(tape.book_at(market, ts, partial=True))
    except library.NoTrustedBook as error:
        return error.reason


def events(tape, market, start, end):
    return [
        (event.ts_recv, event.ts_event, event.kind, event.book.seq, event.book.bids[:3], event.book.asks[:3])
        if isinstance(event, library.BookUpdate)
        else event
        for event in tape.replay(market, start, end, tables=["book", "trades", "quotes"])
    ]


def seen(root, market, start, end):
    tape = library.open(root)
    quality = booktape("quality", market, "--data", root, "--start", start, "--end", end, "--json")
    return {
        "books": [book_or_reason(tape, market, ts) for ts in (start, (start + end) // 2, end - 1)],
        "events": events(tape, market, start, end),
        "quality": json.loads(quality.stdout),
        "snapshots": tape.snapshots(market, start, end, depth=2, age=True),
        "quotes in force": tape.snapshots(market, start, end, every="update", source="quotes", age=True),
        "trusted rows": tape.read("book", market, start, end),
        "new trades": tape.read("trades", market, start, end, replayed=False),
        **{t: tape.read(t, market, start, end, untrusted=True) for t in SCHEMAS if t != "quality"},
    }


def assert_like_source(source, out, market, start, end):
    verified(out)
    ours, theirs = seen(out, market, start, end), seen(source, market, start, end)
    for name in theirs:
        assert ours[name] == theirs[name], (name, start, end)
    # Whatever it trusts outside the range, it has right.
    tape, whole = library.open(out), library.open(source)
    for channel in ("book", "trades", "quotes"):
        runs = read_timeline(Store(out), market, channel).runs()
        for run in {*runs[:1], *runs[-1:]}:
            assert read_timeline(Store(source), market, channel).runs(run.start, run.end) == [run]
            if channel == "book":
                assert list(tape.book_at(market, run.start, partial=True).bids) == list(
                    whole.book_at(market, run.start, partial=True).bids
                )
            else:
                arguments = channel, market, run.start, run.end
                assert tape.read(*arguments) == whole.read(*arguments)


def cut_points(root, seed):
    """Often right at a gap's edge, inside a gap, at a message or at a segment's start."""
    choose, store = random.Random(seed), Store(root)
    books = read_timeline(store, MARKET)
    gaps = [*books.gaps[1:-1], *read_timeline(store, MARKET, "trades").gaps[1:-1]]
    kinds = [
        lambda: choose.randrange(books.recorded.start, books.recorded.end),
        lambda: choose.randrange((gap := choose.choice(gaps)).start, gap.end),
        lambda: choose.randrange(*choose.choice(list(books.revoked_from.items()))),
        lambda: choose.choice([(gap := choose.choice(gaps)).start, gap.end]) + choose.randint(-1, 1),
        lambda: MIDNIGHT + choose.randint(-500, 300) * SECOND // 10,
        lambda: MIDNIGHT + choose.randint(-3, 3) * 10 * SECOND,
    ]
    first, second = (choose.choice(kinds)() for _ in range(2))
    return min(first, second), max(first, second) + (first == second)


@pytest.mark.parametrize("seed", range(8))
def test_it_reads_like_its_source_wherever_it_is_cut(stormy_root, tmp_path, seed):
    start, end = cut_points(stormy_root, seed)

    cut([stormy_root], start, end, tmp_path / "out")

    assert_like_source(stormy_root, tmp_path / "out", MARKET, start, end)


def test_a_gap_at_the_end_keeps_its_length_at_the_venue(root, tmp_path):
    script = BinanceScript()
    script.start()
    start = script.diff(2, [(100, 2)])
    script.diff(9, [(100, 3)])
    end = script.snapshot(9, [(100, 3)], [(101, 1)]) - 1
    script.diff(10, [(100, 4)])
    script.load(root)

    cut([root], start, end, out := tmp_path / "out")

    assert_like_source(root, out, MARKET, start, end)
    assert '"venue_seconds": 0.' in json.dumps(seen(out, MARKET, start, end)["quality"])


def exported(root, markets, name, start, end, out):
    booktape(
        "export", markets, "--format", name, "--data", root, "--start", start, "--end", end, "--out", out
    )
    files = {path.relative_to(out): path.read_bytes() for path in out.rglob("*.gz")}
    assert files
    return files


def test_a_real_capture_and_its_export(real_root, tmp_path):
    markets, out = library.open(real_root).markets(), tmp_path / "out"
    start = read_timeline(Store(real_root), markets[0]).recorded.start + 11 * SECOND
    end = start + 2 * SECOND

    cut([real_root], start, end, out, "binance-usdm:*")

    assert library.open(out).markets() == markets
    for market in markets[:2]:
        assert_like_source(real_root, out, market, start, end)
    assert exported(out, markets[0], "tardis", start, end, tmp_path / "a") == exported(
        real_root, markets[0], "tardis", start, end, tmp_path / "b"
    )


def test_it_can_be_sliced_archived_and_merged(stormy_root, tmp_path):
    start, end = MIDNIGHT - 25 * SECOND + 7, MIDNIGHT + 15 * SECOND + 7
    first, second, inner, archive, merged = (tmp_path / name for name in "abcde")
    cut([stormy_root], start, MIDNIGHT + SECOND, first)
    cut([stormy_root], MIDNIGHT - SECOND, end, second)

    cut([first], start + SECOND, MIDNIGHT, inner)
    booktape("archive", first, archive)
    booktape("merge", first, second, "--out", merged)

    assert_like_source(stormy_root, inner, MARKET, start + SECOND, MIDNIGHT)
    assert_like_source(stormy_root, archive, MARKET, start, MIDNIGHT + SECOND)
    verified(merged)
    ours, theirs = (library.open(root).snapshots(MARKET, start, end) for root in (merged, stormy_root))
    assert ours == theirs


def test_what_is_in_force_comes_along_from_an_earlier_day(root, tmp_path):
    script = BinanceScript(start=MIDNIGHT - 20 * SECOND)
    listed(script)
    script.start()
    script.trade(1)
    quoted = script.quote(1, (100, 1), (101, 1))
    changed = script.diff(2, [(100, 2)])
    start = MIDNIGHT + 22 * SECOND
    script.trade(2, at=start + 5, extra={"T": (start - 3 * SECOND) // 10**6})
    script.diff(3, [(100, 3)], at=MIDNIGHT + 45 * SECOND)
    script.quote(3, (100, 3), (101, 1))
    script.trade(3)
    script.load(root, "--segment", "10s")

    cut([root], start, start + SECOND, out := tmp_path / "out")

    assert_like_source(root, out, MARKET, start, start + SECOND)
    tape = library.open(out)
    assert tape.book_at(MARKET, start).ts_recv == changed
    assert tape.snapshots(MARKET, at=[start], source="quotes", age=True)["age"][0].value == start - quoted
    assert tape.read("trades", MARKET, units="quote", replayed=False)["size"].to_pylist() == [100]
    assert book_or_reason(tape, MARKET, changed - 1) == "not-recorded"
    assert book_or_reason(tape, MARKET, start + SECOND) == "not-built"


@pytest.mark.parametrize(("first", "last"), [(-3, 30), (70, 80), (100, 400)])
def test_a_halt_stays_a_halt(root, tmp_path, first, last):
    script = BinanceScript(start=MIDNIGHT - 5 * SECOND)
    script.start()
    script.trade(1)
    script.diff(2, [(100, 2)], at=MIDNIGHT - 2 * SECOND)
    script.add("halt", symbol=script.symbol, channels=["book", "trades"])
    while script.now < MIDNIGHT + 200 * SECOND:
        script.ws({"result": None, "id": 1}, at=script.now + 20 * SECOND)
    script.diff(3, [(100, 3)])
    script.add("halt", symbol=script.symbol, channels=[])
    script.trade(5)
    script.load(root, "--segment", "1m")
    start, end = MIDNIGHT + first * SECOND, MIDNIGHT + last * SECOND

    cut([root], start, end, out := tmp_path / "out")

    assert_like_source(root, out, MARKET, start, end)
    assert book_or_reason(library.open(out), MARKET, start + 5 * SECOND) == "halted"


def test_a_diff_that_is_numbered_by_the_book_before_it_keeps_its_number(root, tmp_path):
    history = History(40)
    Site().hears(history, 0, 40).script.load(root)
    deltas = [e for e in library.open(root).replay(history.market, tables="book") if hasattr(e, "book")]
    assert deltas[0].book.seq == deltas[1].book.seq
    start, end = deltas[20].ts_recv + 1, deltas[30].ts_recv

    cut([root], start, end, tmp_path / "out")

    assert_like_source(root, tmp_path / "out", history.market, start, end)


def test_several_roots_are_read_as_one(stormy_root, tmp_path):
    live, archive = shutil.copytree(stormy_root, tmp_path / "live"), tmp_path / "archive"
    booktape("archive", live, archive)
    for folder in live.glob("*/*/*/date=2024-12-31"):
        shutil.rmtree(folder)
    start, end = MIDNIGHT - 5 * SECOND + 1, MIDNIGHT + 5 * SECOND

    cut([archive, live], start, end, tmp_path / "out")

    assert_like_source(stormy_root, tmp_path / "out", MARKET, start, end)


def test_from_and_to_s3(stormy_root, bucket):
    start, end = MIDNIGHT - 5 * SECOND + 1, MIDNIGHT + 5 * SECOND
    booktape("archive", stormy_root, f"{bucket}/archive")

    cut([f"{bucket}/archive"], start, end, f"{bucket}/out")

    verified(f"{bucket}/out")
    assert events(library.open(f"{bucket}/out"), MARKET, start, end) == events(
        library.open(stormy_root), MARKET, start, end
    )
    assert "is not empty" in cut([stormy_root], start, end, f"{bucket}/out", code=2).stderr


def test_the_open_segment_of_a_running_recorder(root, tmp_path, monkeypatch):
    with running_recorder(root, monkeypatch) as running:
        running.moves_on()
        cut([root], "-1h", "now", out := tmp_path / "out", "binance:A")
        running.moves_on()
        running.stop()

    verified(out)
    assert library.open(out).markets() == ["binance:A"]
    run = read_timeline(Store(out), "binance:A").runs()[-1]
    ours, theirs = (library.open(each).read("book", "binance:A", run.start, run.end) for each in (out, root))
    assert len(ours) and ours == theirs


@pytest.fixture
def small(root):
    for symbol, start in (("BTCUSDT", T0), ("ETHUSDT", T0 - DAY)):
        script = BinanceScript(symbol, start=start)
        script.start()
        script.diff(2, [(100, 2)])
        script.trade(1)
        script.load(root)
    return root


def test_markets_that_were_not_being_recorded_are_left_out(small, tmp_path):
    result = json.loads(cut([small], T0, T0 + SECOND, tmp_path / "out", "--json").stdout)

    assert list(result["rows"]) == library.open(tmp_path / "out").markets() == [MARKET]
    assert result["left_out"] == ["binance:ETHUSDT"]


@pytest.mark.parametrize("start", [T0 - 9 * DAY, T0 + 9 * DAY])
def test_an_empty_result_is_an_error_and_leaves_nothing(small, tmp_path, start):
    assert "Nothing of those markets" in cut([small], start, start + DAY, tmp_path / "out", code=1).stderr
    assert not (tmp_path / "out").exists()


def test_what_it_refuses(small, tmp_path):
    def refusal(out, end=T0 + SECOND, code=2):
        return cut([small], T0, end, out, code=code).stderr

    (out := tmp_path / "out").mkdir()
    assert "range is empty" in refusal(out, end=T0)
    assert "overlaps" in refusal(small / "inside")
    with exclusive(out):
        assert "Another `booktape slice`" in refusal(out, code=1)
    cut([small], T0, T0 + SECOND, out)
    assert "is not empty" in refusal(out)
    assert "is a file" in refusal(out / "booktape.json")
    verified(out)
    shutil.rmtree(small / "manifests")
    shutil.rmtree(small / "journal")
    shutil.rmtree(small / "book")
    assert "is missing" in refusal(tmp_path / "other", code=1)


def test_an_interrupted_slice_is_replaced_but_nothing_else(small, tmp_path, monkeypatch):
    out, write = tmp_path / "out", slicing.write_table

    def fail_at_trust(root, name, table, *rest):
        if table == "quality":
            raise OSError(28, "No space left on device")
        return write(root, name, table, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(slicing, "write_table", fail_at_trust)
        cut([small], T0 - DAY, T0, out, "binance:ETHUSDT", code=1)
    booktape("verify", "--data", out, code=1)
    (other := Path(out / "book/notes.txt")).write_text("mine")
    cut([small], T0, T0 + SECOND, out, code=2)
    other.unlink()

    cut([small], T0, T0 + SECOND, out)

    assert library.open(out).markets() == [MARKET]
    assert_like_source(small, out, MARKET, T0, T0 + SECOND)
