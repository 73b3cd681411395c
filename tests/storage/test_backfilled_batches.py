"""Backfilled batches through `verify`, `build`, `archive`, `merge`, `slice` and `ls`."""

import os
import shutil

import pyarrow.parquet as pq
import pytest

import booktape as library
from booktape.segments.batches import writing_batches
from booktape_book.channels import Trade
from booktape_storage.errors import BooktapeError
from booktape_storage.files import transfer
from booktape_storage.files.backfill import Batch
from booktape_storage.files.manifest import sha256_of
from support.batches import MARKET, MINUTE, add_candles, add_trades, add_unavailable, numbers, record_trades
from support.captures import MIDNIGHT, SECOND
from support.commands import booktape
from support.sites import as_json, files_of, flip, follow_advice, verified

PRUNE = ("--journal", "--prune", "--keep-days", "0")
OTHER = "binance:ETHUSDT"


def at(seconds):
    return MIDNIGHT + int(seconds * SECOND)


def ids(*roots, start=None, end=None):
    rows = library.open(list(map(str, roots))).read("trades", MARKET, start, end, clock="venue")
    return list(map(int, rows["trade_id"].to_pylist()))


ALL = list(numbers(at(-3), at(3)))


@pytest.fixture
def batch(root):
    """It has two files, in a folder that holds nothing else."""
    return add_trades(root, at(-3), at(3))


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A recording with a hole that is filled, and a market that has only backfill."""
    root = record_trades(tmp_path_factory.mktemp("filled") / "data", (at(-20), at(-4)), (at(4), at(20)))
    add_trades(root, at(-5), at(5))
    add_candles(root, at(-120), at(120), OTHER)
    return root


def fetched_long_ago(root):
    for path in root.glob("backfill/manifests/*/*/*.json"):
        os.utime(path, ns=(at(9), at(9)))


def paths_of(batch):
    return {"file": batch.files[1].path, "journal": batch.journal.path, "manifest": batch.batch.manifest_path}


def test_a_manifest_that_has_lost_its_format_is_damaged_and_not_of_a_later_release(root, batch):
    path = root / batch.batch.manifest_path
    path.write_text(path.read_text().replace('"format"', '"fxrmat"'))

    assert follow_advice(root) == {batch.batch.manifest_path}
    assert ids(root) == ALL


def test_verify_derives_a_batch_again_and_goes_by_the_venues_days(root, batch):
    add_candles(root, at(-86_400 * 3), at(-86_400 * 3) + MINUTE)
    add_unavailable(root, at(-9), at(-3))

    def counts(*options):
        verdict = verified(root, *options)
        return verdict["batches"], verdict["batches_derived"], verdict["rows"]

    assert counts() == (3, 2, 13)
    assert counts("--quick") == (3, 0, 13)
    assert counts("--start", at(100)) == (1, 1, 12)
    assert counts("--end", "2024-12-30") == (1, 1, 1)


@pytest.mark.parametrize("what", ["file", "journal", "manifest"])
@pytest.mark.parametrize("harm", [flip, os.unlink])
def test_damage_is_named_with_a_repair_that_works(root, batch, what, harm):
    harm(root / (path := paths_of(batch)[what]))
    is_only_unbuilt = (what, harm) == ("manifest", os.unlink)

    assert follow_advice(root, code=0 if is_only_unbuilt else 1) == (set() if is_only_unbuilt else {path})

    verified(root)
    assert ids(root) == ALL


def test_a_batch_that_cannot_be_made_again_is_moved_away_to_be_fetched_anew(root, batch):
    flip(root / batch.journal.path)
    flip(root / batch.files[0].path)
    (root / "backfill/trades/notes.txt").write_text("mine")

    assert follow_advice(root) == {batch.journal.path, batch.files[0].path, "backfill/trades/notes.txt"}

    assert verified(root)["batches"] == 0
    with writing_batches(root, MARKET) as writer:
        assert [(part.start, part.end) for part in writer.lacking(batch.batch)] == [(at(-3), at(3))]


def test_other_rows_than_the_journals_are_found_and_other_bytes_are_not(root, batch):
    def rewrite(change):
        file = root / (entry := batch.files[0]).path
        pq.write_table(change(pq.ParquetFile(file).read()), file, compression="none")
        entry.sha256, entry.bytes = sha256_of(file), file.stat().st_size
        (root / batch.batch.manifest_path).write_bytes(batch.encode())

    rewrite(lambda rows: rows)
    assert verified(root)["batches_derived"] == 1
    batch.decoder += 1
    rewrite(lambda rows: rows.take([1, 0, 2, 3, 4, 5]))
    assert verified(root)["batches_of_other_decoder"] == 1
    batch.decoder -= 1
    rewrite(lambda rows: rows)
    verified(root, "--quick")
    assert follow_advice(root) == {batch.files[0].path}
    verified(root)


def test_a_batch_that_is_being_written_is_left_alone(root, batch, tmp_path):
    with writing_batches(root, MARKET):
        (root / batch.batch.manifest_path).unlink()
        before = files_of(root, "*")
        verified(root)
        assert as_json("build", "--data", root)["batches"] == 0
        assert as_json("archive", root, tmp_path / "archive", *PRUNE)["archived"] == []
        assert files_of(root, "*") == before


def test_a_rebuild_derives_batches_and_counts_those_without_a_journal(root, batch, tmp_path):
    (root / add_candles(root, at(0), at(60)).journal.path).unlink()
    flip(root / batch.files[0].path)

    result = as_json("build", "--data", root, "--out", out := tmp_path / "out")

    assert (result["batches"], result["batches_without_journal"]) == (1, 1)
    flip(out / batch.files[0].path)
    assert follow_advice(out) == {batch.files[0].path}
    assert ids(out) == ALL


def test_a_prune_keeps_what_was_only_just_fetched_and_nothing_is_fetched_twice(root, batch, tmp_path):
    archive, before = tmp_path / "archive", files_of(root, "*")
    planned = as_json("archive", root, archive, *PRUNE, "--dry-run")
    assert not archive.exists()

    done = as_json("archive", root, archive, "--journal", "--prune")
    assert (done["archived"], done["pruned"], files_of(root, "*")) == (planned["archived"], [], before)
    assert verified(archive)["batches_derived"] == 1

    fetched_long_ago(root)
    assert len(as_json("archive", root, archive, *PRUNE, "--dry-run")["pruned"]) == 2
    assert files_of(root, "*") == before
    done = as_json("archive", root, archive, *PRUNE)
    assert [(each["what"], each["files"]) for each in done["pruned"]] == [("journal", 1), ("tables", 2)]
    assert list(files_of(root / "backfill", "*")) == [batch.batch.manifest_path.removeprefix("backfill/")]
    assert verified(root)["files"] == 0
    assert ids(root, archive) == ALL
    with pytest.raises(BooktapeError, match="Open the archive too"):
        ids(root)
    with writing_batches(root, MARKET) as writer:
        assert writer.lacking(batch.batch) == []
    assert "Nothing to do" in booktape("archive", root, archive, *PRUNE).stdout
    assert as_json("archive", root, tmp_path / "second")["elsewhere"] == {str(archive): ["2024-12-31"]}


@pytest.mark.parametrize("what", ["file", "journal", "manifest"])
def test_nothing_is_pruned_until_a_damaged_copy_is_repaired(root, batch, tmp_path, what):
    booktape("archive", root, archive := tmp_path / "archive", "--journal")
    flip(archive / paths_of(batch)[what])
    fetched_long_ago(root)

    assert "damaged" in booktape("archive", root, archive, *PRUNE, code=1).stderr
    assert ids(root) == ALL
    follow_advice(archive)
    booktape("archive", root, archive, "--repair", *PRUNE)

    assert verified(archive)["batches_derived"] == 1
    assert (ids(archive), files_of(root)) == (ALL, {})


@pytest.mark.parametrize("what", ["file", "manifest"])
def test_a_repair_derives_what_was_pruned(root, batch, tmp_path, what):
    fetched_long_ago(root)
    booktape("archive", root, archive := tmp_path / "archive", *PRUNE)
    (archive / paths_of(batch)[what]).unlink()
    booktape("archive", root, archive, code=int(what == "manifest"))

    booktape("archive", root, archive, "--repair")

    assert (verified(archive)["batches_derived"], ids(archive)) == (1, ALL)


@pytest.mark.parametrize("steps", (2, 4, 5, 6, 8))
def test_an_archive_that_is_stopped_at_any_step_goes_on(root, batch, tmp_path, monkeypatch, steps):
    archive, taken = tmp_path / "archive", []
    fetched_long_ago(root)

    def stopping(step):
        def counted(*arguments):
            if len(taken) == steps:
                raise OSError("stopped")
            taken.append(step(*arguments))

        return counted

    with monkeypatch.context() as patch:
        for name in ("put_file", "put_bytes", "delete"):
            patch.setattr(transfer, name, stopping(getattr(transfer, name)))
        booktape("archive", root, archive, *PRUNE, code=1)
    assert ids(root, archive) == ALL
    verified(root)

    booktape("archive", root, archive, *PRUNE)

    assert (verified(archive)["batches_derived"], ids(archive)) == (1, ALL)
    assert files_of(root) == files_of(root, "*.journal") == {}


def test_batches_pass_through_s3(root, batch, bucket, tmp_path):
    fetched_long_ago(root)
    booktape("archive", root, bucket, *PRUNE)
    assert verified(bucket)["batches_derived"] == 1
    booktape("merge", root, bucket, "--out", merged := f"{bucket}-merged")
    booktape(
        "slice", "--data", merged, "--start", at(-9), "--end", at(9), "--out", sliced := f"{bucket}-slice"
    )
    booktape("build", "--data", bucket, "--out", rebuilt := tmp_path / "rebuilt")

    assert verified(sliced)["rows"] == as_json("ls", "--data", sliced)[0]["backfill"]["files"] * 6 == 12
    assert ids(sliced) == ids(rebuilt) == ALL


def test_a_merge_of_recordings_with_different_holes_has_each_trade_once(filled, root, tmp_path):
    record_trades(root, (at(-20), at(-1)), (at(9), at(20)), delay=SECOND // 4)
    own = add_trades(root, at(-2), at(10))
    add_trades(root, at(-5), at(5))

    merged = as_json("merge", filled, root, "--out", out := tmp_path / "out")

    assert merged["batches"] == 3
    assert ids(out) == list(numbers(at(-20), at(20)))
    assert len(library.open(out).read("candles", OTHER, clock="venue")) == 4
    flip(out / own.files[0].path)
    assert follow_advice(out) == {own.files[0].path}
    verified(out)
    flip(root / own.files[0].path)
    assert "damaged" in booktape("merge", filled, root, "--out", tmp_path / "again", code=1).stderr


def test_a_merge_refuses_a_folder_with_backfill_of_its_own(filled, root, batch, tmp_path):
    add_candles(out := tmp_path / "out", at(0), at(60))

    assert "holds other data" in booktape("merge", filled, root, "--out", out, code=2).stderr


@pytest.mark.parametrize(("start", "end"), [(-2, 2), (-9.9, 0.1), (1, 7.1), (17, 30)])
def test_a_slice_reads_like_its_source_by_the_venues_clock(filled, tmp_path, start, end):
    first, last, out = at(start), at(end), tmp_path / "out"

    booktape("slice", "--data", filled, "--start", first, "--end", last, "--out", out)

    verified(out)
    assert ids(out, start=first, end=last) == list(numbers(first, min(last, at(20))))
    source, sliced = library.open(filled), library.open(out)
    for tape_of in (
        lambda tape: tape.read("trades", MARKET, first, last, clock="venue"),
        lambda tape: tape.bars(MARKET, first, last, every="1s", clock="venue"),
    ):
        assert tape_of(sliced).to_pydict() == tape_of(source).to_pydict()
    stored = [pq.ParquetFile(path).read()["trade_id"] for path in sorted(out.glob("backfill/trades/*/*/*/*"))]
    assert [int(n.as_py()) for rows in stored for n in rows] == list(
        numbers(max(first, at(-5)), min(last, at(5)))
    )


def test_a_slice_keeps_which_of_two_batches_without_ids_counts(root, batch, tmp_path):
    for series, (start, end) in {"ordinary": (10, 25), "aggregate": (15, 40)}.items():
        with writing_batches(root, MARKET) as writer:
            trade = Trade("BTCUSDT", at(21), None, "buy", "1", str(start), series)
            writer.add_events(Batch(at(start), at(end), MARKET, "trades", series, "file", False), [trade])

    booktape("slice", "--data", root, "--start", at(5), "--end", at(24), "--out", out := tmp_path / "out")

    for folder in (root, out):
        trades = library.open(folder).read("trades", MARKET, start=at(5), clock="venue")
        assert trades["size"].to_pylist() == [10]


def test_an_interrupted_slice_is_replaced(root, batch, tmp_path):
    booktape("slice", "--data", root, "--start", at(-2), "--end", at(2), "--out", out := tmp_path / "out")
    (out / ".unfinished-slice").touch()

    booktape("slice", "--data", root, "--start", at(0), "--end", at(1), "--out", out)

    assert (verified(out)["batches"], ids(out)) == (1, list(numbers(at(0), at(1))))


def test_ls_shows_the_backfill_apart_from_the_recording(filled):
    recorded, other = as_json("ls", "--data", filled)

    assert (recorded["backfill"]["first"][:19], recorded["backfill"]["days"]) == ("2024-12-31T23:59:55", 2)
    assert (other["tables"], other["backfill"]["tables"]) == ([], ["candles"])
    assert (other["first"][:19], other["last"][:19]) == ("2024-12-31T23:58:00", "2025-01-01T00:01:59")
    lines = booktape("ls", OTHER, "--data", filled).stdout.splitlines()
    assert ["backfill: candles" in line for line in lines if OTHER in line] == [True]


def test_a_market_with_only_backfill_troubles_no_command(filled, root, tmp_path):
    shutil.copytree(filled, root, ignore=shutil.ignore_patterns("backfill"))
    nightly = ("quality", "--start", at(5), "--end", at(15), "--min-coverage", "99%")

    assert as_json(*nightly, "--data", filled) == as_json(*nightly, "--data", root)
    assert MARKET in booktape("report", "--data", filled, "--out", "-").stdout
    assert (
        OTHER
        in booktape("completion", "--complete", "zsh", *[f"booktape ls --data {filled} "] * 2, "").stdout
    )
    exported = booktape("export", "*", "--format", "bars", "--data", filled, "--out", tmp_path / "bars")
    assert f"{OTHER}: left out" in exported.stdout
