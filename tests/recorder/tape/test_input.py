"""Times as people write them, and clear answers to mistakes."""

import subprocess
import sys
from datetime import date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import booktape
from booktape.tape.time_input import parse_interval, parse_time
from support.captures import MIDNIGHT, SECOND
from support.stormy import MARKET


@pytest.mark.parametrize(
    ("given", "after_midnight"),
    [
        ("2025-01-01", 0),
        ("20250101", 0),
        ("2025-01-01T00:01", 60 * SECOND),
        ("2025-01-01 00:00:01.5 UTC", 1_500_000_000),
        ("2025-01-01t00:00:00.000000001z", 1),
        ("2025-01-01T09:00:00,25+09:00", SECOND // 4),
        ("20241231T190000-0500", 0),
        (str(MIDNIGHT + 7), 7),
        (np.int64(MIDNIGHT + 7), 7),
        (date(2025, 1, 1), 0),
        (datetime.fromisoformat("2025-01-01T00:00:00.000003"), 3000),
        (datetime(2025, 1, 1, 1, tzinfo=timezone(timedelta(hours=1))), 0),
        (pd.Timestamp(MIDNIGHT + 1001), 1001),
        (pd.Timestamp(MIDNIGHT + 1001, tz="Asia/Tokyo"), 1001),
        (np.datetime64(MIDNIGHT + 1001, "ns"), 1001),
        (np.datetime64("2025-01-01T01"), 3600 * SECOND),
        (pa.scalar(MIDNIGHT + 1001, pa.timestamp("ns", "UTC")), 1001),
        (pa.scalar(MIDNIGHT // 1000 + 2, pa.timestamp("us", "Asia/Tokyo")), 2000),
    ],
)
def test_times(given, after_midnight):
    assert parse_time(given) == MIDNIGHT + after_midnight


@pytest.mark.parametrize(
    "given",
    [
        *(
            "01/02/2025",
            "12:00",
            "2025",
            "2025-01",
            "2025-02-30",
            "2025-01-01T25:00",
            "2025-01-01 12:00 CET",
            "",
        ),
        *("2025-01-01T00:00:00.1234567891", "1969-12-31", "9999-01-01", "1735689600", pd.NaT),
        *(MIDNIGHT // SECOND, MIDNIGHT // 10**6, MIDNIGHT // 1000, -1, 2**63, float(MIDNIGHT), True, None),
    ],
)
def test_an_ambiguous_or_impossible_time_is_refused_with_examples(given):
    with pytest.raises(booktape.UsageError, match="Write it like 2026-12-24"):
        parse_time(given)


def test_intervals():
    assert parse_interval("100ms") == parse_interval(timedelta(seconds=0.1)) == SECOND // 10
    assert parse_interval(pd.Timedelta(1500)) == 1500


@pytest.mark.parametrize(
    ("call", "says"),
    [
        (lambda tape: tape.book_at("binance:BTCUSD", MIDNIGHT), "Did you mean 'binance:BTCUSDT'"),
        (lambda tape: tape.read("trades", "btcusdt"), "Did you mean 'binance:BTCUSDT'"),
        (lambda tape: tape.bars("okx:BTCUSDT"), "Did you mean 'binance:BTCUSDT'"),
        (lambda tape: tape.replay([MARKET, "x:y"]), "Choose from: binance:BTCUSDT"),
        (lambda tape: tape.replay(f"binance:{'X' * 300}"), "no market"),
        (lambda tape: tape.replay("binance/.:BTCUSDT"), "no market"),
        (lambda tape: tape.replay("binance:\udcff"), "no market"),
        (lambda tape: tape.replay([]), "at least one market"),
        (lambda tape: tape.replay(None), "None is not a market"),
        (lambda tape: tape.read("trades", [None]), "None is not a market"),
        (lambda tape: tape.replay(MARKET, tables=["trade"]), "Did you mean 'trades'"),
        (lambda tape: tape.replay(MARKET, speed=0), "above 0"),
        (lambda tape: tape.replay(MARKET, "2025-01-02", "2025-01-01"), "is before the start"),
        (lambda tape: tape.batches("books", MARKET), "Did you mean 'book'"),
        (lambda tape: tape.read("trades", MARKET, columns=["prize"]), "Did you mean 'price'"),
        (lambda tape: tape.snapshots(MARKET, every=100), "like '100ms'"),
        (lambda tape: tape.bars(MARKET, every="0s"), "not a duration"),
        (lambda tape: tape.bars(MARKET, every="1M"), "could mean months"),
        (lambda tape: tape.bars(MARKET, every="1MS"), "could mean months"),
        (lambda tape: tape.bars(MARKET, every="999999999d"), "at most 100 years"),
        (lambda tape: tape.bars(MARKET, every=timedelta.max), "at most 100 years"),
        (lambda tape: booktape.Tape("data"), r"booktape.open\('data'\)"),
        (lambda tape: tape.snapshots(MARKET, depth=0), "from 1 to"),
        (lambda tape: tape.snapshots(MARKET, every="1ns"), "rows.*booktape export"),
        (lambda tape: tape.bars(MARKET, "1980-01-01", "2200-01-01", every="1s"), "rows.*booktape export"),
        (lambda tape: tape.trusted(MARKET, channel="quote"), "Did you mean 'quotes'"),
        (lambda tape: booktape.open([]), "at least one"),
        (lambda tape: booktape.open(7), "not a data folder"),
        (lambda tape: booktape.open("s3://"), "names no bucket"),
        (lambda tape: booktape.open("gs://bucket"), "a folder or s3://"),
        (lambda tape: booktape.open(__file__), "no booktape data"),
    ],
)
def test_a_mistake_is_named_at_once(stormy_root, call, says):
    with pytest.raises(booktape.UsageError, match=says):
        call(booktape.open(stormy_root))


def test_a_market_may_be_in_any_letter_case_and_a_replay_takes_globs(stormy_root):
    tape = booktape.open(stormy_root)

    assert tape.book_at("Binance:btcusdt", tape.trusted(MARKET)["ts_start"][0], partial=True).market == MARKET
    assert len(tape.read("trades", "binance:btcusdt")) == len(tape.read("trades", MARKET)) > 0
    assert tape.bars("binance:btcusdt") == tape.bars(MARKET)
    assert next(tape.replay("binance:[be]tc*")).market == MARKET


def test_a_folder_without_data_is_refused(tmp_path):
    for folder in (tmp_path, tmp_path / "absent"):
        with pytest.raises(booktape.UsageError, match=f"no booktape data in {folder}"):
            booktape.open(folder)


def test_the_public_names_load_only_when_used():
    check = "import sys, booktape; sys.exit('numpy' in sys.modules or 'pyarrow' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
    assert all(getattr(booktape, name) for name in booktape.__all__)
    assert not hasattr(booktape, "Store")
