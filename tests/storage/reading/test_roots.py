"""Several roots read as one, and roots with missing or damaged files."""

import shutil
from itertools import groupby

import pyarrow.parquet as pq
import pytest

import booktape
from booktape_book.times import format_stamp, parse_stamp
from booktape_storage.writing.parquet import write_table_file
from support import naive
from support.captures import SECOND, T0, BinanceScript
from support.oracle import assert_same_book, records
from support.stormy import MARKET

TABLES = ("book", "trades", "quality")


def compact(live, archive, files_at_once=4):
    """What an archive may look like: longer files, under other names."""
    archive.mkdir()
    shutil.copy(live / "booktape.json", archive)
    for table in TABLES:
        for folder, of_day in groupby(naive.files(live, table), lambda path: path.parent):
            paths, out = list(of_day), archive / folder.relative_to(live)
            out.mkdir(parents=True)
            for first in range(0, len(paths), files_at_once):
                files = [pq.ParquetFile(path) for path in paths[first : first + files_at_once]]
                groups = [file.read_row_group(n) for file in files for n in range(file.num_row_groups)]
                name = f"{format_stamp(parse_stamp(paths[first].name))}-archive.parquet"
                write_table_file(out / name, name, table, MARKET, groups)
    return archive


def summary(event):
    if isinstance(event, booktape.BookUpdate):
        return (
            event.ts_recv,
            event.kind,
            event.book.bids[0] if event.book.bids else None,
            len(event.book.asks),
        )
    return event


def everything(*roots):
    tape = booktape.open(roots)
    tables = [tape.read(table, MARKET) for table in TABLES]
    return [*tables, tape.snapshots(MARKET, depth=3), list(map(summary, tape.replay(MARKET)))]


@pytest.fixture(scope="module")
def whole(stormy_root):
    return everything(stormy_root)


@pytest.fixture
def live(stormy_root, tmp_path):
    return shutil.copytree(stormy_root, tmp_path / "live")


@pytest.fixture
def archive(stormy_root, tmp_path):
    return compact(stormy_root, tmp_path / "archive")


def test_an_archive_and_its_source_give_each_row_once(live, archive, whole):
    assert everything(archive) == everything(live, archive) == whole


@pytest.mark.parametrize("thinned", ["live", "archive"])
def test_an_upload_or_a_prune_that_is_half_done_changes_nothing(live, archive, whole, thinned):
    for table in TABLES:
        for path in naive.files(live if thinned == "live" else archive, table)[::2]:
            path.unlink()
    assert everything(archive, live) == whole


def test_a_replay_goes_on_from_the_archive_when_its_files_are_pruned(live, archive, whole, tmp_path):
    empty = tmp_path / "later"
    empty.mkdir()
    shutil.copy(live / "booktape.json", empty)
    together, alone = booktape.open([empty, live]).replay(MARKET), booktape.open(live).replay(MARKET)
    seen = [next(together)]
    next(alone)
    shutil.copytree(archive, empty, dirs_exist_ok=True)
    for table in TABLES:
        for path in naive.files(live, table):
            path.unlink()
    assert list(map(summary, [*seen, *together])) == whole[-1]
    with pytest.raises(booktape.BooktapeError, match="deleted while it was being read"):
        list(alone)


def recording(root, start, size):
    script = BinanceScript(start=start)
    script.start()
    script.trade(size)
    last = script.diff(2, [(100, size)], at=start + 2 * SECOND)
    script.load(root)
    return last


def test_a_later_import_fills_a_hole_in_an_archived_day(root, tmp_path):
    ends = {size: recording(tmp_path / "old", T0 + 10 * size * SECOND, size) for size in (1, 3)}
    ends[2] = recording(root, T0 + 20 * SECOND, 2)
    tape = booktape.open([compact(tmp_path / "old", tmp_path / "archive"), root])
    assert {size: tape.book_at(MARKET, ts).bids[0][1] for size, ts in ends.items()} == {1: 1, 2: 2, 3: 3}
    assert [row["trade_id"] for row in records(tape.read("trades", MARKET))] == ["1", "2", "3"]
    deltas = [e for e in tape.replay(MARKET) if isinstance(e, booktape.BookUpdate) and e.kind == "delta"]
    assert [event.book.bids[0][1] for event in deltas] == [1, 2, 3]


def test_two_recordings_of_the_same_time_are_not_mixed(tmp_path):
    last = recording(tmp_path / "a", T0, 1)
    recording(tmp_path / "b", T0 + SECOND, 2)
    tape = booktape.open([tmp_path / "a", tmp_path / "b"])
    for read in (lambda: tape.book_at(MARKET, last), lambda: tape.read("book", MARKET, untrusted=True)):
        with pytest.raises(booktape.BooktapeError, match="booktape merge"):
            read()


def test_two_recordings_are_told_apart_even_under_one_name(tmp_path):
    for name, proved_until in (("a", 1), ("b", 2)):
        script = BinanceScript()
        synced = script.start()
        script.diff(2, [(100, 2)], at=T0 + proved_until * SECOND)
        script.trade(1, at=T0 + 5 * SECOND)
        script.load(tmp_path / name)
        for path in naive.files(tmp_path / name, "*"):
            rows = pq.ParquetFile(path).read()
            pq.write_table(rows.set_column(3, "source", [["host"] * len(rows)]), path)
    with pytest.raises(booktape.BooktapeError, match="booktape merge"):
        booktape.open([tmp_path / "a", tmp_path / "b"]).book_at(MARKET, synced)


def test_the_messages_of_no_market_from_recorders_that_ran_at_once_are_interleaved(root):
    for symbol, start in (("BTCUSDT", T0), ("ETHUSDT", T0 + SECOND // 2)):
        script = BinanceScript(symbol, start=start, step=SECOND)
        for number in range(5):
            script.ws({"surprise": number})
        script.trade(1)
        script.load(root, "--segment", "2s")
    found = records(booktape.open([root, root]).read("messages", "binance:_"))
    assert found == sorted(naive.rows(root, "messages"), key=lambda row: row["ts_recv"])
    assert [row["source"] for row in found] == [found[0]["source"], found[1]["source"]] * 5


def readers(tape, ts):
    return [
        lambda: tape.book_at(MARKET, ts, partial=True),
        lambda: list(tape.replay(MARKET)),
        lambda: tape.snapshots(MARKET),
        lambda: tape.read("book", MARKET),
        lambda: tape.read("book", MARKET, ts, ts + 1),
    ]


def trusted_message_in(path, oracle):
    times = pq.ParquetFile(path).read()["ts_recv"].cast("int64").to_pylist()
    return next(
        (ts for ts in reversed(oracle.messages) if times[0] <= ts <= times[-1] and oracle.trusts(ts)), None
    )


def test_any_missing_book_file_is_an_error_and_never_a_stale_book(live, oracle, tmp_path):
    tape, tried = booktape.open(live), 0
    for path in naive.files(live, "book"):
        if (ts := trusted_message_in(path, oracle)) is not None:
            path.rename(tmp_path / "aside")
            for read in readers(tape, ts):
                with pytest.raises(booktape.BooktapeError, match="the file with its rows is missing"):
                    read()
            (tmp_path / "aside").rename(path)
            tried += 1
    assert tried > 8


def flipped(path, groups):
    """The file with one bit changed in each of these row groups."""
    content, metadata = bytearray(path.read_bytes()), pq.read_metadata(path)
    for column in (metadata.row_group(group).column(0) for group in groups):
        content[
            (column.dictionary_page_offset or column.data_page_offset) + column.total_compressed_size - 1
        ] ^= 1
    return content


def test_a_missing_file_of_trades_is_an_error_and_never_a_quiet_market(live, archive, whole):
    missing, following = naive.files(live, "trades")[3:5]
    missing.unlink()
    tape = booktape.open(live)

    for read in (tape.bars, lambda m: tape.read("trades", m), lambda m: list(tape.replay(m))):
        with pytest.raises(booktape.BooktapeError, match=f"{missing.name} is missing"):
            read(MARKET)
    assert len(tape.read("trades", MARKET, parse_stamp(following.name))) > 0
    assert len(tape.read("funding", MARKET)) == 0
    assert everything(live, archive) == whole


def test_a_book_takes_only_its_own_row_group(archive, oracle):
    path = naive.files(archive, "book")[0]
    file = pq.ParquetFile(path)
    rows = [(n, row) for n in range(file.num_row_groups) for row in records(file.read_row_group(n))]
    group, row = next((n, row) for n, row in rows if n > 1 and row["kind"] == "snapshot")
    path.write_bytes(flipped(path, set(range(file.num_row_groups)) - {group}))
    ts = row["ts_recv"]
    assert_same_book(booktape.open(archive).book_at(MARKET, ts, partial=True), oracle.books([ts])[ts])


@pytest.mark.parametrize("table", ["book", "quality"])
@pytest.mark.parametrize("damage", ["a changed byte", "cut short", "empty", "another table"])
def test_a_damaged_file_is_named(live, oracle, table, damage):
    path, ts = naive.files(live, table)[0], trusted_message_in(naive.files(live, "book")[0], oracle)
    if damage == "a changed byte":
        content = flipped(path, range(pq.ParquetFile(path).num_row_groups))
    else:
        other = naive.files(live, "trades")[0].read_bytes()
        content = {"cut short": path.read_bytes()[:-20], "empty": b"", "another table": other}[damage]
    path.write_bytes(content)
    for read in readers(booktape.open(live), ts):
        with pytest.raises(booktape.BooktapeError, match=f"{path} is damaged.*booktape verify"):
            read()


def test_only_the_files_of_the_range_are_opened(live, whole):
    trades = records(whole[1])
    paths = naive.files(live, "trades")
    start, end = (parse_stamp(path.name) for path in paths[3:5])
    for path in paths[:3] + paths[4:]:
        path.write_bytes(b"unreadable")
    found = records(booktape.open(live).read("trades", MARKET, start, end))
    assert found == [row for row in trades if start <= row["ts_recv"] < end] != []


def test_a_newer_format_is_refused(live):
    tape, path = booktape.open(live), naive.files(live, "trades")[0]
    pq.write_table(pq.ParquetFile(path).read().replace_schema_metadata({"booktape.format": "2"}), path)
    with pytest.raises(booktape.BooktapeError, match=r"parquet has data format 2.*Upgrade"):
        tape.read("trades", MARKET)
    (live / "booktape.json").write_text('{"format": 2}')
    with pytest.raises(booktape.BooktapeError, match=r"data format 2.*Upgrade"):
        booktape.open(live)
