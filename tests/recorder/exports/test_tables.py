"""Tardis files, snapshots and bars: read by DuckDB, and imported again."""

import csv
import gzip
from decimal import Decimal
from itertools import groupby

import duckdb
import pyarrow.parquet as pq
import pytest

import booktape as api
from support import naive
from support.captures import SECOND, T0, BinanceScript
from support.commands import booktape
from support.exported import export, last_trusted, sides, small_market
from support.oracle import Oracle
from support.stormy import MARKET


def import_again(report, root, venue="binance"):
    booktape("import", *(file["path"] for file in report["files"]), "--venue", venue, "--data", root)


def test_our_import_of_tardis_files_has_the_same_books_and_trusts_no_gap(
    stormy_root, oracle, root, tmp_path, in_pieces
):
    report = export(stormy_root, MARKET, "tardis", tmp_path / "out")
    import_again(report, root)

    again = Oracle(root, MARKET)
    # Lines come a tenth of a second apart, and the files keep microseconds.
    instants = [ts + offset for ts in oracle.messages for offset in (0, SECOND // 20)]
    ours, theirs = oracle.books(instants), again.books(instants)
    trusted = [ts for ts in instants if theirs[ts]]
    assert all(ours[ts] and sides(ours[ts]) == sides(theirs[ts]) for ts in trusted)
    assert len(trusted) > 0.97 * len([ts for ts in instants if ours[ts]])
    assert naive.end_reasons(root, MARKET).count("disconnect") == len(report["markets"][MARKET]["gaps"]) > 3
    names = "ts_recv", "ts_event", "trade_id", "side", "price", "size"
    assert [list(map(row.get, names)) for row in naive.rows(root, "trades")] == [
        list(map(row.get, names)) for row in naive.rows(stormy_root, "trades")
    ]


def test_a_reader_that_only_applies_tardis_rows_has_no_book_in_gaps(stormy_root, oracle, tmp_path, in_pieces):
    export(stormy_root, MARKET, "tardis", out := tmp_path / "x.csv.gz")

    book, books = naive.NaiveBook(), {}
    with gzip.open(out, "rt") as file:
        for micros, rows in groupby(csv.DictReader(file), lambda row: int(row["local_timestamp"])):
            for row in rows:
                level = [(row["price"], row["amount"])]
                book.apply(*((level, []) if row["side"] == "bid" else ([], level)))
                assert not (book.bids and book.asks) or max(book.bids) < min(book.asks)
            books[micros * 1000] = dict(book.bids), dict(book.asks)
    assert books == {ts: sides(seen) for ts, seen in oracle.books(books).items()}
    assert not all(map(oracle.trusts, books))


def test_a_real_capture_ends_on_the_same_books_after_a_tardis_round_trip(real_root, root, tmp_path):
    report = export(real_root, "binance-usdm:*", "tardis", tmp_path / "out")
    import_again(report, root, "binance-usdm")

    assert len(report["markets"]) == 4
    for market in report["markets"]:
        ours, theirs = (Oracle(folder, market) for folder in (real_root, root))
        assert sides(*ours.books([last_trusted(ours)]).values()) == sides(
            *theirs.books([last_trusted(theirs)]).values()
        )


def test_awkward_symbols_and_numbers_survive_tardis_files(root, tmp_path):
    symbols = ["示例USDT", "样本USDT", "A/B:C", "A_B_C", "A,B", "L" * 235]
    for number, symbol in enumerate(symbols, 1):
        small_market(root, symbol, f"0.0000000000000{number}", start=T0 + number * SECOND)

    report = export(root, "binance:*", "tardis", tmp_path / "out", "--suffix", "csv")
    import_again(report, tmp_path / "again")

    for number, symbol in enumerate(symbols, 1):
        (trade,) = naive.rows(tmp_path / "again", "trades", f"binance:{symbol}")
        assert trade["price"] == Decimal(number).scaleb(-14)
    assert "A/B:C," in (text := (tmp_path / "out/binance_A%2FB%3AC_trades.csv").read_text())
    assert text.endswith(",0.00000000000003,1\n")


def test_a_trusted_book_without_levels_is_no_gap_in_tardis_files(root, tmp_path):
    script = BinanceScript()
    script.start(bids=[], asks=[])
    script.diff(2, bids=[(100, 1)])
    script.load(root)

    import_again(export(root, MARKET, "tardis", tmp_path / "x.csv"), tmp_path / "again")

    assert [step.kind for step in naive.steps(tmp_path / "again", MARKET)] == ["snapshot", "delta", "invalid"]


@pytest.mark.parametrize("suffix", ["parquet", "csv", "csv.gz"])
@pytest.mark.parametrize("name", ["snapshots", "bars"])
def test_duckdb_reads_the_rows_that_python_gives(stormy_root, tmp_path, in_pieces, name, suffix):
    options = {"every": "700ms", "depth": 2} if name == "snapshots" else {"every": "7s"}
    flags = [word for key, value in options.items() for word in (f"--{key}", value)]

    export(stormy_root, MARKET, name, out := tmp_path / f"x.{suffix}", *flags)

    expected, database = getattr(api.open(stormy_root), name)(MARKET, **options), duckdb.connect()
    database.from_arrow(expected).create("expected")
    database.execute(f"create table found as from expected limit 0; insert into found by name from '{out}'")
    assert list(tmp_path.iterdir()) == [out] and len(expected) > 10
    assert database.sql("from found").fetchall() == database.sql("from expected").fetchall()


def test_floats_and_partial_spans_come_on_request(stormy_root, tmp_path):
    export(stormy_root, MARKET, "snapshots", out := tmp_path / "x.parquet", "--floats", "--partial")

    assert pq.read_table(out) == api.open(stormy_root).snapshots(MARKET, floats=True, partial=True)


def test_one_tardis_file_can_hold_the_trades_instead(stormy_root, tmp_path):
    export(stormy_root, MARKET, "tardis", out := tmp_path / "x.parquet", "--table", "trades")

    total = sum(row["size"] for row in naive.rows(stormy_root, "trades"))
    assert duckdb.sql(f"select sum(amount) from '{out}'").fetchall() == [(total,)]


def test_a_channel_of_whole_books_becomes_their_differences(root, tmp_path):
    books = [[(100, 1), (99, 1)], [(100, 2), (99, 1)], [(100, 2), (99, 1)], [(99, 1), (98, 3)]]
    lines = ["exchange,symbol,timestamp,local_timestamp,is_snapshot,side,price,amount"]
    for number, bids in enumerate(books):
        ts = T0 // 1000 + number * 10
        lines += [f"binance,BTCUSDT,{ts},{ts},true,bid,{price},{size}" for price, size in bids]
    (tmp_path / "in.csv").write_text("\n".join(lines))
    booktape("import", tmp_path / "in.csv", "--venue", "binance", "--data", root)

    export(root, MARKET, "tardis", out := tmp_path / "out.csv")

    assert [line.split(",", 4)[4] for line in out.read_text().splitlines()[1:]] == [
        *("true,bid,100,1", "true,bid,99,1"),
        "false,bid,100,2",
        *("false,bid,100,0", "false,bid,98,3"),
    ]
