"""Archiving and pruning lose nothing and double nothing."""

import shutil
import sys
import time
from itertools import pairwise

import duckdb
import pyarrow.parquet as pq
import pytest

from booktape.config.settings import Shard
from booktape.simulator.exchange import SimulatedExchange
from booktape_book.times import DAY
from booktape_storage.files import transfer
from booktape_storage.schemas import SCHEMAS
from support import naive, stormy
from support.captures import MIDNIGHT, SECOND
from support.commands import booktape
from support.recording import feed, hurry, in_sync, recording, write_config
from support.sites import (
    History,
    Site,
    as_json,
    contents,
    files_of,
    flip,
    follow_advice,
    journal_records,
    recorded,
    verified,
)
from support.truth import TrueMarket

PRUNE_ALL = ("--journal", "--prune", "--keep-days", "0")


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "archive"


def plain_rows(root):
    return {table: naive.rows(root, table) for table in SCHEMAS}


def assert_no_overlap(root):
    for folder in root.glob("*/venue=*/symbol=*"):
        times = [pq.read_table(path, columns=["ts_recv"])[0] for path in sorted(folder.glob("*/*.parquet"))]
        assert all(before[-1].value < after[0].value for before, after in pairwise(times))


def test_each_day_becomes_one_file_a_table_with_the_same_rows(root, archive):
    recorded(root, segment="2s")
    report = as_json("archive", root, archive, "--journal")
    assert [(moved["date"], moved["what"]) for moved in report["archived"]] == [
        (date, what) for date in ("2024-12-31", "2025-01-01") for what in ("tables", "journal")
    ]
    assert plain_rows(archive) == plain_rows(root)
    assert [len(naive.files(archive, table)) for table in ("book", "trades", "quality")] == [2, 2, 2]
    assert journal_records(archive) == journal_records(root)
    count = f"select count(*) from '{archive}/book/**/*.parquet'"
    assert duckdb.sql(count).fetchall() == [(len(naive.rows(root, "book")),)]
    assert verified(archive)["derived"] == len(files_of(root, "*.journal"))

    before = {path: path.stat().st_mtime_ns for path in archive.rglob("*.*") if path.is_file()}
    assert "Nothing to do" in booktape("archive", root, archive, "--journal").stdout
    assert "Nothing to build" in booktape("build", "--data", archive).stdout
    assert {path: path.stat().st_mtime_ns for path in archive.rglob("*.*") if path.is_file()} == before

    booktape("archive", archive, colder := archive.with_name("colder"), *PRUNE_ALL)
    assert plain_rows(colder) == plain_rows(root)
    verified(archive)
    verified(colder)


def test_big_days_are_cut_where_a_book_is_whole(root, archive, monkeypatch):
    stormy.record(root, steps=400)
    monkeypatch.setattr("booktape_storage.archiving.compaction.ROW_GROUP_ROWS", 100)
    monkeypatch.setattr("booktape_storage.archiving.compaction.FILE_BYTES", 20_000)
    booktape("archive", root, archive)
    assert plain_rows(archive) == plain_rows(root)
    files = [pq.ParquetFile(path) for path in naive.files(archive, "book")]
    assert 2 < len(files) < len(naive.files(root, "book"))
    openers = [
        file.read_row_group(n)["kind"][0].as_py() for file in files for n in range(file.num_row_groups)
    ]
    assert len(openers) > len(files)
    assert set(openers) <= {"snapshot", "checkpoint"}
    assert_no_overlap(archive)


def test_a_day_can_gain_a_late_build_and_an_earlier_import(root, archive, tmp_path):
    recorded(root, 90, "2s", start=MIDNIGHT + 100 * SECOND)
    late = sorted(root.glob("journal/*/*.journal"))[2]
    held_back = [late, *(path for path in root.rglob(f"{late.stem}-*"))]
    for path in held_back:
        path.rename(tmp_path / "late.journal") if path == late else path.unlink()
    booktape("archive", root, archive, *PRUNE_ALL)
    published = files_of(archive, "*")

    (tmp_path / "late.journal").rename(late)
    assert "not all built" in booktape("archive", root, archive, *PRUNE_ALL).stdout
    booktape("build", "--data", root)
    recorded(root, 30, start=MIDNIGHT + 10 * SECOND)
    booktape("archive", root, archive, *PRUNE_ALL)

    whole = recorded(tmp_path / "whole", 90, "2s", start=MIDNIGHT + 100 * SECOND)
    recorded(whole, 30, start=MIDNIGHT + 10 * SECOND)
    assert plain_rows(archive) == plain_rows(whole)
    assert published.items() <= files_of(archive, "*").items()
    assert_no_overlap(archive)
    verified(archive)


def test_an_import_fits_into_an_archived_outage(root, archive):
    history = History(150, start=MIDNIGHT)
    Site().hears(history, 0, 30).hears(history, 120, 150).load(root, "2s")
    booktape("archive", root, archive)
    Site().hears(history, 60, 90).load(other := root.with_name("other"), "2s")
    booktape("archive", other, archive)
    assert_no_overlap(archive)
    assert contents(archive) == contents(root, other)


def test_a_second_recording_of_the_same_time_is_refused_and_kept(root, archive):
    history = History(40, start=MIDNIGHT)
    booktape("archive", Site().hears(history, 0, 30).load(root), archive)
    other, before = Site(SECOND).hears(history, 10, 40).load(root.with_name("other")), files_of(archive, "*")
    kept = files_of(other, "*")
    assert "booktape merge" in booktape("archive", other, archive, *PRUNE_ALL, code=1).stderr
    assert (files_of(archive, "*"), files_of(other, "*")) == (before, kept)


def test_prune_keeps_recent_days_the_last_segment_and_the_memory_of_imports(root, archive):
    today = time.time_ns() // DAY * DAY
    history = History(20, start=today - 3 * DAY)
    old = Site().hears(history, 0, 20)
    old.load(root, "1s")
    for days_ago in (2, 0):
        recorded(root, 5, start=today - days_ago * DAY)
    everything, before = contents(root), files_of(root, "*")
    options = ("--journal", "--prune", "--keep-days", "2")

    planned = as_json("archive", root, archive, *options, "--dry-run")
    assert files_of(root, "*") == before
    assert not archive.exists()
    assert as_json("archive", root, archive, *options) == {**planned, "dry_run": False}

    assert len(list(root.glob("book/*/*/date=*"))) == len(list(archive.glob("book/*/*/date=*"))) == 2
    assert [len(list(folder.iterdir())) for folder in root.glob("journal/import-*")] == [1, 1, 1]
    assert contents(archive, root) == contents(root, archive) == everything
    assert "Nothing to build" in booktape("build", "--data", root).stdout
    assert "imported before" in old.script.load(root).stdout
    assert "overlaps" in Site(5000).hears(history, 0, 20).script.load(root, code=1).stderr
    verified(root)


def test_nothing_is_pruned_that_does_not_read_back(root, archive):
    recorded(root)
    booktape("archive", root, archive)
    flip(damaged := naive.files(archive, "trades")[0])
    before = files_of(root, "*")
    assert damaged.name in booktape("archive", root, archive, *PRUNE_ALL, code=1).stderr
    assert files_of(root, "*") == before
    booktape("archive", root, archive, *PRUNE_ALL, "--repair")
    assert not files_of(root)
    verified(archive)


def test_a_damaged_source_is_not_archived_until_it_is_repaired(root, archive):
    rows = plain_rows(recorded(root))
    flip(damaged := naive.files(root, "book")[1])
    assert damaged.name in booktape("archive", root, archive, *PRUNE_ALL, code=1).stderr
    assert len(naive.files(root, "book")) == 6
    follow_advice(root)
    booktape("archive", root, archive, *PRUNE_ALL)
    assert plain_rows(archive) == rows


def test_another_build_of_an_archived_day_is_not_pruned(root, archive, monkeypatch):
    booktape("archive", recorded(root, 30), archive)
    monkeypatch.setattr("booktape.pipeline.outputs.CHECKPOINT_ROWS", 1)
    monkeypatch.setattr("booktape_book.order_book.OrderBook.__len__", lambda book: 0)
    booktape("build", "--data", root, "--out", new := root.with_name("new"))
    assert "another build" in booktape("archive", new, archive, *PRUNE_ALL, code=1).stderr
    assert files_of(new)


def test_a_kill_at_any_step_loses_and_doubles_nothing(tmp_path, monkeypatch):
    world = tmp_path / "world"
    world.mkdir()
    root, archive = recorded(world / "data", 35, "1s", start=MIDNIGHT - 2 * SECOND), world / "archive"
    everything, rows = contents(root), plain_rows(root)
    moments, steps = [], []

    def then_copy_the_disk(step):
        def wrapper(where, path, *arguments):
            step(where, path, *arguments)
            steps.append(path)
            moments.append(shutil.copytree(world, tmp_path / str(len(moments))))

        return wrapper

    with monkeypatch.context() as patch:
        for name in ("put_file", "put_bytes", "delete"):
            patch.setattr(transfer, name, then_copy_the_disk(getattr(transfer, name)))
        booktape("archive", root, archive, *PRUNE_ALL)
    finished = files_of(world, "*.*")
    assert plain_rows(archive) == rows
    assert [path.partition("/")[0] for path in steps[2:6]] == ["book", "trades", "quality", "manifests"]

    for moment in moments:
        shutil.rmtree(world)
        moment.rename(world)
        assert contents(archive, root) == everything
        assert as_json("build", "--data", root)["segments"] == 0
        verified(root, "--quick")
        assert as_json("verify", "--data", archive, "--quick")["ok"]
        booktape("archive", root, archive, *PRUNE_ALL)
        assert files_of(world, "*.*") == finished


def test_a_day_that_grew_after_a_kill_does_not_overlap_what_was_uploaded(
    root, archive, monkeypatch, tmp_path
):
    rows = plain_rows(recorded(root, 90, "2s", start=MIDNIGHT))
    late = sorted(root.glob("journal/*/*.journal"))[2]
    for path in list(root.rglob(f"{late.stem}-*")):
        path.unlink()
    late.rename(tmp_path / "late.journal")
    with monkeypatch.context() as patch:
        patch.setattr("booktape_storage.archiving.uploading.Upload._finish", lambda *_: sys.exit(9))
        booktape("archive", root, archive, code=9)
    published = files_of(archive)
    (tmp_path / "late.journal").rename(late)
    booktape("build", "--data", root)
    booktape("archive", root, archive)
    assert plain_rows(archive) == rows
    assert published.items() <= files_of(archive).items()


def test_wrong_arguments_are_explained(root, archive):
    assert "no booktape data" in booktape("archive", root, archive, code=2).stderr
    recorded(root, 5)
    archive.symlink_to(root)
    assert "of its own" in booktape("archive", root, archive, "--prune", code=2).stderr
    assert "Add --prune" in booktape("archive", root, "x", "--keep-days", "1", code=2).stderr
    (file := root.with_name("file")).touch()
    assert "is a file" in booktape("archive", root, file, code=2).stderr
    assert "s3://" in booktape("archive", root, "gs://bucket", code=2).stderr


def test_shares_partition_the_markets_and_never_change():
    markets = [f"binance:COIN{n}USDT" for n in range(4000)]
    shares = [[market for market in markets if Shard(number, 8).owns(market)] for number in range(1, 9)]
    assert sorted(market for of_market in shares for market in of_market) == sorted(markets)
    assert all(450 < len(of_market) < 550 for of_market in shares)
    # Hosts of different releases must agree, so these are fixed for good.
    known = ["binance:BTCUSDT", "kraken:BTC/USD", "okx:ETH-USDT"]
    assert [next(n for n in range(1, 9) if Shard(n, 8).owns(market)) for market in known] == [4, 6, 7]


async def test_shards_on_two_hosts_archive_into_one_place(tmp_path, archive, monkeypatch):
    hurry(monkeypatch, "oxfun")
    markets = [TrueMarket(f"{letter * 3}-USD", seed) for seed, letter in enumerate("ABCDEF")]
    names = [f"oxfun:{market.symbol}" for market in markets]
    hosts, yesterday = [tmp_path / "one", tmp_path / "two"], lambda: time.time_ns() - DAY
    async with SimulatedExchange(markets, interval=0.01).running() as exchange:
        one, two = (write_config(hosts[n], feed(exchange, "*"), shard=f"{n + 1}/2") for n in range(2))
        async with recording(one, yesterday) as first, recording(two, yesterday) as second:
            for number, recorder in ((1, first), (2, second)):
                await in_sync(recorder, *filter(Shard(number, 2).owns, names))
            for client in exchange.clients:
                await client.send('{"table":"news","data":[]}')
            for number, recorder in ((1, first), (2, second)):
                await in_sync(recorder, *filter(Shard(number, 2).owns, names))
    shares = [contents(host) for host in hosts]
    assert sorted(market for of_market in shares for table, market in of_market if table == "book") == names
    messages = [row for host in hosts for row in naive.rows(host, "messages")]
    for host in hosts:
        booktape("archive", host, archive, *PRUNE_ALL)
    assert contents(archive) == shares[0] | shares[1]
    assert len(naive.rows(archive, "messages", "oxfun:_")) == len(messages) > 1
    verified(archive)
