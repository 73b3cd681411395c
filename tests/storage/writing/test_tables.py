"""The stored data, read by the tools that users have."""

import json
import shutil
from decimal import Decimal

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from support import naive
from support.captures import MIDNIGHT, SECOND, T0, BinanceScript, real_capture
from support.commands import booktape, booktape_process


def contents(root):
    return {path.relative_to(root): path.read_bytes() for path in root.glob("[!.]*/*/*/*/*.parquet")}


@pytest.fixture(scope="module")
def alts(tmp_path_factory):
    root = tmp_path_factory.mktemp("alts") / "data"
    capture = real_capture("binance_usdm/alts_20210722")
    booktape("import", capture, "--venue", "binance-usdm", "--data", root, "--segment", "10s")
    return root


@pytest.mark.parametrize("table", ["book", "trades", "quotes", "candles", "instruments", "quality"])
def test_duckdb_polars_and_pandas_read_every_row(alts, table):
    expected = len(naive.rows(alts, table))

    assert duckdb.sql(f"select count(*) from '{alts}/{table}/**/*.parquet'").fetchall() == [(expected,)]
    assert pl.read_parquet(alts / table, hive_partitioning=True).height == expected
    assert pd.read_parquet(alts / table)["symbol"].count() == expected > 0


@pytest.mark.parametrize("table", ["book", "trades", "quotes"])
def test_duckdb_polars_and_pandas_read_the_same_values_from_every_encoding(alts, table):
    path = max(naive.files(alts, table), key=lambda path: path.stat().st_size)
    expected = pq.ParquetFile(path).read()
    by_duckdb = duckdb.sql(f"from read_parquet('{path}', hive_partitioning = false)").arrow()
    with path.open("rb") as file:
        by_pandas = pd.read_parquet(file, dtype_backend="pyarrow")

    assert pl.read_parquet(path).to_arrow().cast(expected.schema) == expected
    assert pa.table(by_pandas).cast(expected.schema) == expected
    # DuckDB keeps microseconds.
    by_duckdb = pa.table(by_duckdb)
    assert by_duckdb == expected.cast(by_duckdb.schema, safe=False)


@pytest.mark.parametrize("table", ["book", "trades"])
def test_notional_is_exact_in_duckdb_and_polars(alts, table):
    expected = sum(row["price"] * row["size"] for row in naive.rows(alts, table) if row["price"])

    assert duckdb.sql(f"select sum(price * size) from '{alts}/{table}/**/*.parquet'").fetchall() == [
        (expected,)
    ]
    assert (
        pl.scan_parquet(alts / table).select((pl.col("price") * pl.col("size")).sum()).collect().item()
        == expected
    )


@pytest.mark.parametrize("many_files", [10**6, 1], ids=["one-thread", "two-threads"])
def test_building_a_segment_again_gives_the_same_files(alts, root, monkeypatch, many_files):
    monkeypatch.setattr("booktape_storage.writing.tables._MANY_FILES", many_files)
    shutil.copytree(alts / "journal", root / "journal")

    booktape("build", "--data", root, "--jobs", "1")

    assert contents(root) == contents(alts) != {}
    manifests = [[json.loads(p.read_text()) for p in sorted(r.glob("manifests/*/*"))] for r in (root, alts)]
    assert manifests[0] == manifests[1]


def test_files_share_one_schema_whatever_their_values(root):
    script = BinanceScript()
    script.trade(1, size=1), script.trade(2, size=2)
    script.quote(5, (1, 1), (2, 1), at=T0 + SECOND)
    script.trade(3, size="0.25", at=T0 + 2 * SECOND)
    script.load(root, "--segment", "1s")

    first, second = (pq.read_schema(path) for path in naive.files(root, "trades"))
    assert first.equals(second, check_metadata=True)
    assert (str(first.field("size").type), first.metadata) == (
        "decimal128(38, 10)",
        {b"booktape.format": b"1"},
    )
    assert duckdb.sql(f"select sum(size) from '{root}/trades/**/*.parquet'").fetchall() == [
        (Decimal("3.25"),)
    ]


def test_rows_go_to_the_utc_date_of_their_arrival(root):
    script, before = BinanceScript(), {"T": MIDNIGHT // 10**6 - 5}
    script.trade(1, extra=before, at=MIDNIGHT - 10**6)
    script.trade(2, extra=before, at=MIDNIGHT + 10**6)
    path = script.write(root.with_name("midnight.jsonl"))

    booktape_process("import", path, "--venue", "binance", "--data", root, env={"TZ": "Asia/Tokyo"})

    query = f"select trade_id, date::text from '{root}/trades/**/*.parquet' order by 1"
    assert duckdb.sql(query).fetchall() == [("1", "2024-12-31"), ("2", "2025-01-01")]


def test_one_day_copied_elsewhere_rebuilds_its_books_alone(root, tmp_path):
    script = BinanceScript(start=MIDNIGHT - 5 * SECOND, step=SECOND)
    script.start()
    for number in range(2, 12):
        script.diff(number, bids=[(100 - number, number)])
    script.load(root, "--segment", "7h")
    day = "book/venue=binance/symbol=BTCUSDT/date=2025-01-01"
    shutil.copytree(root / day, tmp_path / "copy" / day)

    def books(folder):
        return [(s.ts, s.kind, s.book and s.book.copy()) for s in naive.steps(folder, script.market)]

    alone = books(tmp_path / "copy")
    assert alone[0][:2] == (MIDNIGHT, "checkpoint")
    assert alone == books(root)[-len(alone) :]
    quality = naive.intervals(root, script.market)
    assert all(naive.is_trusted(quality, MIDNIGHT + offset) for offset in (-1, 0, 1))


def test_messages_stay_distinct_for_a_reader_of_microseconds(root):
    script = BinanceScript(step=1)
    script.start()
    for number in range(2, 50):
        script.diff(number, bids=[(99, number)])
    script.load(root)

    deltas = f"'{root}/book/**/*.parquet' where kind = 'delta'"
    query = f"select ts_recv::timestamp, max(seq) from {deltas} group by 1 order by 1"
    assert [seq for _, seq in duckdb.sql(query).fetchall()] == list(range(2, 50))
    assert [row["ts_original"] for row in naive.rows(root, "book") if row["seq"] == 49] == [script.now]


def test_a_time_in_the_wrong_unit_is_flagged_and_kept_raw(root):
    script = BinanceScript(start=MIDNIGHT - SECOND)
    script.trade(1, extra={"T": 1735689599999})
    script.trade(2, extra={"T": 1735689600000000})
    script.load(root)

    assert [row["ts_event"] for row in naive.rows(root, "trades")] == [1735689599999 * 10**6, None]
    (kept,) = naive.rows(root, "messages")
    assert kept["reason"] == "bad-timestamp" and "1735689600000000" in kept["text"]
    assert [row["event_time_suspect"] for row in naive.intervals(root, script.market, "trades")] == [
        False,
        True,
    ]


def test_trades_replayed_after_a_reconnect_are_stored_once(root):
    script, twins = BinanceScript(), {"T": T0 // 10**6}
    for number in range(1, 6):
        script.trade(number)
    script.add("close"), script.add("open")
    for number in range(3, 9):
        script.trade(number, extra=twins if number >= 7 else None)
    script.load(root)

    assert [row["trade_id"] for row in naive.rows(root, "trades")] == list("12345678")


def test_skipped_trade_ids_are_counted(root):
    script = BinanceScript()
    for number in (1, 2, 7, 8):
        script.trade(number)
    script.load(root)

    quality = naive.intervals(root, script.market, "trades")
    assert [(row["end_reason"], row["missing_trades"]) for row in quality] == [
        ("missing-trades", None),
        ("end-of-import", 4),
    ]


def test_a_price_finer_than_the_tick_is_stored_and_definitions_are_versioned(root):
    script = BinanceScript()

    def define(tick):
        entry = {"symbol": "BTCUSDT", "filters": [{"filterType": "PRICE_FILTER", "tickSize": tick}]}
        script.http("http://127.0.0.1/api/v3/exchangeInfo", {"symbols": [entry]})

    define("0.01")
    script.start([("0.50", 1)], [("0.52", 1)])
    script.diff(2, bids=[("0.505", 1)])
    define("0.001"), define("0.001")
    script.load(root)

    assert [row["price"] for row in naive.rows(root, "book") if row["kind"] == "delta"] == [Decimal("0.505")]
    assert [row["tick_size"] for row in naive.rows(root, "instruments")] == [
        Decimal("0.01"),
        Decimal("0.001"),
    ]


def test_a_print_that_is_no_market_trade_keeps_its_type(root):
    script = BinanceScript(venue="binance-usdm")
    script.trade(1), script.trade(2, price=0, size=0, extra={"X": "NA"}), script.trade(3)
    script.load(root)

    assert [(row["type"], row["price"]) for row in naive.rows(root, "trades")] == [
        ("ordinary", 100),
        ("off-book", 0),
        ("ordinary", 100),
    ]


def test_the_size_of_the_spools_chunks_changes_no_row(alts, root, monkeypatch):
    monkeypatch.setattr("booktape_storage.writing.spool._SMALLEST_CHUNK", 1)
    monkeypatch.setattr("booktape_storage.writing.spool._BATCH_BYTES", 500)
    shutil.copytree(alts / "journal", root / "journal")

    booktape("build", "--data", root)

    assert all(naive.rows(root, table) == naive.rows(alts, table) for table in ("book", "trades", "quality"))


def test_every_row_group_of_a_book_starts_with_the_whole_book(root, monkeypatch):
    monkeypatch.setattr("booktape.pipeline.outputs.CHECKPOINT_ROWS", 40)
    monkeypatch.setattr("booktape_storage.writing.spool.ROW_GROUP_ROWS", 40)
    script = BinanceScript()
    script.start()
    for number in range(2, 200):
        script.diff(number, bids=[(99, number)])
    script.load(root)

    (file,) = map(pq.ParquetFile, naive.files(root, "book"))
    firsts = [file.read_row_group(index)["kind"][0].as_py() for index in range(file.num_row_groups)]
    assert firsts == ["snapshot"] + ["checkpoint"] * 4
    assert len(list(naive.steps(root, script.market))) == 204
