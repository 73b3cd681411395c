"""Where exports go, and what is refused."""

import shutil
import sys

import pytest

from support import naive
from support.captures import SECOND, T0
from support.commands import booktape
from support.exported import export, small_market
from support.stormy import MARKET


def refused(root, *words, code=2):
    return booktape("export", *words, "--data", root, code=code).stderr


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("binance:BTCUSD --format tardis --out x", 2, "binance:BTCUSDT"),
        (f"{MARKET} --format csv --out x", 2, "hftbacktest"),
        (f"{MARKET} --format hftbacktest --out x.csv", 2, "end it in .npz"),
        (f"{MARKET} --format bars --out s3://bucket/x", 2, "local"),
        (f"{MARKET} --format tardis --out x --every 1s", 2, "only to snapshots, bars"),
        (f"{MARKET} --format bars --out x --every often", 2, "not a duration"),
        (f"{MARKET} --format bars --out x --suffix xlsx", 2, ".csv.gz"),
        (f"{MARKET} --format bars --out x --start 2025-01-02 --end 2025-01-01", 2, "before the start"),
        *(
            (f"{MARKET} --format {name} --out new/x {limit}", 1, "nothing to export")
            for name in ("hftbacktest", "tardis", "snapshots", "bars", "capture")
            for limit in ("--start 2025-06-01", "--end 2024-06-01")
        ),
    ],
)
def test_bad_input_is_explained_and_leaves_nothing(stormy_root, tmp_path, monkeypatch, words, code, message):
    monkeypatch.chdir(tmp_path)

    assert message in refused(stormy_root, *words.split(), code=code)
    assert list(tmp_path.iterdir()) == []


def test_a_file_is_replaced_only_when_asked(stormy_root, tmp_path):
    (out := tmp_path / "x.csv").write_text("mine")

    assert "--overwrite" in refused(stormy_root, MARKET, "--format", "bars", "--out", out)
    assert "not a folder" in refused(stormy_root, MARKET, "--format", "bars", "--out", out / "x.csv")
    assert out.read_text() == "mine"
    export(stormy_root, MARKET, "bars", out, "--overwrite")
    assert out.read_text().startswith("ts_open,")


def test_a_folder_keeps_what_it_held_and_the_command_says_what_it_added(stormy_root, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")

    said = booktape("export", MARKET, "--format", "tardis", "--out", tmp_path, "--data", stormy_root).stdout

    added = ["binance_BTCUSDT_incremental_book_L2.csv.gz", "binance_BTCUSDT_trades.csv.gz"]
    assert sorted(path.name for path in tmp_path.iterdir()) == [*added, "notes.txt"]
    assert all(text in said for text in (*added, "gaps in the book", "partial span", "gaps in the trades"))


def test_several_markets_need_a_folder_and_one_without_data_is_reported(root, tmp_path):
    markets = [small_market(root), small_market(root, "ETHUSDT", start=T0 + 60 * SECOND)]

    assert "folder" in refused(root, *markets, "--format", "hftbacktest", "--out", tmp_path / "x.npz")
    report = export(root, markets, "hftbacktest", tmp_path / "out", "--start", T0 + 30 * SECOND)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["binance_ETHUSDT.npz"]
    assert report["markets"][markets[0]] == {"left_out": True}


def test_a_failure_halfway_leaves_the_earlier_export(stormy_root, root, tmp_path, in_pieces):
    shutil.copytree(stormy_root, root)
    export(root, MARKET, "tardis", out := tmp_path / "out" / "x.csv")
    before = out.read_bytes()
    naive.files(root, "book")[-2].write_bytes(b"damaged")

    assert "verify" in refused(root, MARKET, "--format", "tardis", "--out", out, "--overwrite", code=1)
    assert list(out.parent.iterdir()) == [out] and out.read_bytes() == before


def test_a_missing_extra_is_named(stormy_root, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "booktape.exports.nautilus", raising=False)
    monkeypatch.setitem(sys.modules, "nautilus_trader.core", None)

    assert "booktape[nautilus]" in refused(
        stormy_root, MARKET, "--format", "nautilus", "--out", tmp_path / "x"
    )


def test_a_pool_writes_the_same_file_as_one_pass(stormy_root, tmp_path, monkeypatch):
    export(stormy_root, MARKET, "tardis", tmp_path / "whole.csv")
    monkeypatch.setattr("booktape.exports.job.PIECE_BYTES", 3000)
    export(stormy_root, MARKET, "tardis", tmp_path / "pieces.csv", "--jobs", 2)

    assert (tmp_path / "pieces.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()


@pytest.mark.parametrize("out", ["trades", "book/top.parquet", "quotes/x/y", "backfill/trades/x.parquet"])
def test_nothing_is_exported_among_the_recorded_tables(root, out):
    assert "only for recorded data" in refused(
        root, small_market(root), "--format", "bars", "--out", root / out
    )


@pytest.mark.parametrize("name", ["hftbacktest", "tardis", "bars"])
def test_a_missing_file_of_trades_stops_the_export(stormy_root, root, tmp_path, name):
    shutil.copytree(stormy_root, root)
    naive.files(root, "trades")[3].unlink()

    assert "is missing" in refused(root, MARKET, "--format", name, "--out", tmp_path / "out", code=1)


def test_a_file_without_rows_is_explained(stormy_root, tmp_path):
    report = export(stormy_root, MARKET, "snapshots", tmp_path / "x.csv", "--every", "1000d")

    assert report["files"][0]["rows"] == 0 and "no multiple of --every" in report["notes"][0]
