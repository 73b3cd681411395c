"""`booktape import`: its formats, and what it does with files that are repeated, broken or overlapping."""

import errno
import gzip
import json
import os
from decimal import Decimal

import pytest

from support import naive
from support.captures import SECOND, T0, BinanceScript, read_lines, real_capture
from support.commands import booktape
from support.naive import NaiveBook

MARKET = "binance:BTCUSDT"


def traffic(start=T0, first=1):
    script = BinanceScript(start=start)
    script.start(number=first)
    for number in range(first + 1, first + 5):
        script.diff(number, bids=[(99, number)])
        script.trade(number)
    return script


def load(root, *paths, venue="binance", code=0):
    return booktape("import", *paths, "--venue", venue, "--data", root, code=code)


def listing(root):
    return sorted(path for path in root.rglob("[!.]*") if path.is_file())


def books(root, market=MARKET):
    return [(step.ts, step.book and step.book.copy()) for step in naive.steps(root, market)]


def test_the_same_file_again_adds_nothing_even_gzipped_or_saved_on_windows(root, tmp_path):
    path = traffic().write(tmp_path / "a.jsonl")
    (tmp_path / "b.gz").write_bytes(gzip.compress(path.read_bytes()))
    (tmp_path / "c.txt").write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    load(root, path)
    before = listing(root)

    assert load(root, path, tmp_path / "b.gz", tmp_path / "c.txt").stdout.count("imported before") == 3
    assert listing(root) == before


def test_files_given_together_are_one_stream_in_whatever_order(root, tmp_path):
    lines = traffic().write(tmp_path / "whole").read_text().splitlines(keepends=True)
    (tmp_path / "early").write_text("".join(lines[:4]))
    (tmp_path / "late").write_text("".join(lines[4:]))

    load(root, tmp_path / "late", tmp_path / "early")
    load(tmp_path / "one", tmp_path / "whole")

    assert books(root) == books(tmp_path / "one")
    assert naive.end_reasons(root, MARKET) == ["end-of-import"]


def test_an_earlier_span_is_welcome_and_an_overlap_is_refused(root):
    traffic(T0, first=100).load(root)
    traffic(T0 - 60 * SECOND).load(root)
    before = listing(root)

    error = traffic(T0 + SECOND // 2, first=200).load(root, code=1).stderr

    assert "already recorded" in error and "booktape merge" in error
    assert listing(root) == before
    assert [row["trade_id"] for row in naive.rows(root, "trades")] == [*"2345", "101", "102", "103", "104"]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('{"t": 1735689000300000000, "kind": "ws", "da', "not valid JSON"),
        ('{"t": 1735689000300, "kind": "ws", "data": ""}', "nanoseconds"),
        ('{"t": 1735689000300000000, "kind": "wss", "data": ""}', "must be one of ws"),
        ('{"t": 1735689000300000000, "kind": "ws", "data": {}}', "one JSON string"),
        ('{"t": 1735689000300000000, "kind": "http", "data": ""}', "needs a 'url'"),
        ('{"kind": "ws", "data": ""}', "'t' is missing"),
        ("[]", "not a JSON object"),
    ],
)
def test_a_broken_line_is_named_and_nothing_is_imported_unless_it_is_skipped(root, tmp_path, line, expected):
    lines = traffic().write(path := tmp_path / "a.jsonl").read_text().splitlines()
    path.write_text("\n".join([*lines[:3], line, *lines[3:]]))

    error = load(root, path, code=1).stderr
    assert "a.jsonl, line 4" in error and expected in error and "--skip-broken" in error
    assert listing(root) == [root / "booktape.json"]

    load(root, path, "--skip-broken")
    assert line in naive.rows(root, "messages")[0]["text"]
    assert naive.end_reasons(root, MARKET) == ["undecodable"]


@pytest.mark.parametrize("damage", ["first line", "cut-off gzip"])
def test_a_skipped_loss_between_two_files_ends_trust(root, tmp_path, damage):
    early, late = BinanceScript(), BinanceScript(start=T0 + 100 * SECOND)
    for number in range(900):
        early.quote(number, (100, 1), (101, 1))
        late.quote(1000 + number, (100, 1), (101, 1))
    first, second = early.write(tmp_path / "a"), late.write(tmp_path / "b")
    if damage == "first line":
        second.write_text(second.read_text()[10:])
    else:
        first.write_bytes(gzip.compress(first.read_bytes(), 0)[:100_000])

    assert load(root, first, second, "--skip-broken").stderr.count("skipped a broken line") == 1

    assert naive.end_reasons(root, MARKET, "quotes") == ["undecodable", "end-of-import"]
    assert len(naive.rows(root, "messages")) == 1


def test_a_gzip_file_that_is_cut_off_is_named(root, tmp_path):
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(traffic().write(tmp_path / "a").read_bytes())[:-20])

    assert "a.gz, line" in (error := load(root, path, code=1).stderr) and "cut off" in error


def test_the_wrong_venue_is_refused_and_an_empty_file_is_skipped(root, tmp_path):
    (tmp_path / "empty").touch()

    assert "Is --venue right?" in load(root, traffic().write(tmp_path / "a"), venue="oxfun", code=1).stderr
    assert "holds no records" in load(root, tmp_path / "empty").stdout
    assert listing(root) == [root / "booktape.json"]


def test_a_data_folder_of_a_newer_format_is_refused(root):
    root.mkdir()
    (root / "booktape.json").write_text('{"format": 2}')

    assert "Upgrade booktape" in traffic().load(root, code=1).stderr


def test_an_hftbacktest_collector_file_gives_the_same_books_as_the_capture(root, tmp_path):
    capture = real_capture("binance_spot/btcusdt_20260704_short")
    (path := tmp_path / "btcusdt_20260704").write_text(
        "".join(f"{line['t']} {json.dumps(json.loads(line['data']))}\n" for line in read_lines(capture))
    )

    load(root, path)
    load(tmp_path / "capture", capture)

    assert books(root) == books(tmp_path / "capture") != []


BOOK_CSV = """\
exchange,symbol,timestamp,local_timestamp,is_snapshot,side,price,amount
binance,BTCUSDT,1735689000000000,1735689000000100,false,bid,1,1
binance,BTCUSDT,1735689001000000,1735689001000100,true,bid,100,1
binance,BTCUSDT,1735689001000000,1735689001000100,true,ask,101,2
binance,BTCUSDT,1735689002000000,1735689002000100,false,bid,101,3
binance,BTCUSDT,1735689002000000,1735689002000100,false,ask,101,0
binance,BTCUSDT,1735689002000000,1735689002000100,false,ask,102,1e-7
binance,BTCUSDT,1735689009000000,1735689009000100,true,bid,90,1
"""
TRADES_CSV = """\
exchange,symbol,timestamp,local_timestamp,id,side,price,amount
binance,BTCUSDT,1735689001500000,1735689001500100,7,buy,101,0.5
binance,BTCUSDT,1735689001500000,1735689001500100,,unknown,101,0.25
"""


def test_tardis_files_import_as_unchecked_and_a_reconnect_in_them_is_a_gap(root, tmp_path):
    (tmp_path / "book.csv").write_text(BOOK_CSV)
    (tmp_path / "trades.csv").write_text(TRADES_CSV)

    load(root, tmp_path / "book.csv", tmp_path / "trades.csv")

    assert [book for _, book in books(root)] == [
        NaiveBook([(100, 1)], [(101, 2)]),
        NaiveBook([(100, 1), (101, 3)], [(102, "1e-7")]),
        None,
        NaiveBook([(90, 1)]),
        None,
    ]
    assert [(row["trade_id"], row["side"], row["size"]) for row in naive.rows(root, "trades")] == [
        ("7", "buy", Decimal("0.5")),
        (None, None, Decimal("0.25")),
    ]
    assert {row["checks"] for row in naive.rows(root, "quality")} == {"none"}
    assert not naive.is_trusted(naive.intervals(root, MARKET), T0 + 5 * SECOND)


def test_old_mac_line_endings_are_named(root, tmp_path):
    (path := tmp_path / "book.csv").write_bytes(BOOK_CSV.replace("\n", "\r").encode())

    assert "carriage return" in load(root, path, code=1).stderr


@pytest.mark.parametrize("damage", [lambda line: line + "x", lambda line: line[3:]], ids=["size", "exchange"])
def test_half_a_tardis_message_is_never_published(root, tmp_path, damage):
    line = BOOK_CSV.splitlines()[3]
    (path := tmp_path / "book.csv").write_text(BOOK_CSV.replace(line, damage(line)))

    assert "book.csv, line 4" in load(root, path, code=1).stderr
    load(root, path, "--skip-broken")

    assert [book for _, book in books(root)] == [NaiveBook([(90, 1)]), None]


@pytest.mark.parametrize(
    ("exchange", "fix"),
    [("binance-futures", "Use --venue binance-usdm."), ("deribit", "Use --venue deribit.")],
)
def test_a_tardis_file_of_another_exchange_is_refused(root, tmp_path, exchange, fix):
    (path := tmp_path / "book.csv").write_text(BOOK_CSV.replace("binance,", f"{exchange},"))

    assert fix in load(root, path, "--skip-broken", code=1).stderr
    assert listing(root) == [root / "booktape.json"]


@pytest.mark.parametrize(
    ("name", "typed", "meant"),
    [
        ("binance_usdm/alts_20210722", "binance", "binance-usdm"),
        ("bybit/spot_20260809", "bybit-linear", "bybit-spot"),
    ],
)
def test_futures_are_not_stored_as_spot_nor_spot_as_futures(root, name, typed, meant):
    assert f"Use --venue {meant}." in load(root, real_capture(name), venue=typed, code=1).stderr
    assert listing(root) == [root / "booktape.json"]


def test_a_pipe_is_refused(root, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert "is a pipe" in load(root, tmp_path / "pipe", code=2).stderr


def test_a_tilde_is_the_home_folder_and_a_stray_file_in_the_journal_is_ignored(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    load("~/ticks", traffic().write(tmp_path / "a.jsonl"))
    (next((tmp_path / "ticks/journal").glob("import-*")) / "1Z.journal").touch()

    assert booktape("build", "--data=~/ticks").stdout == "Nothing to build.\n"


@pytest.mark.parametrize("command", ["ls", "build", "status"])
def test_the_home_folder_of_no_user_is_explained(command):
    assert "names no user's home" in booktape(command, "--data=~no-such-user/ticks", code=2).stderr


def test_a_folder_that_cannot_be_written_to_is_explained(root, tmp_path, monkeypatch):
    def refuse(folder):
        raise PermissionError(errno.EACCES, "Permission denied", str(folder))

    load(root, path := traffic().write(tmp_path / "a.jsonl"))
    assert f"{path} is not a folder" in load(path / "data", path, code=1).stderr
    monkeypatch.setattr("booktape_storage.files.durable.make_folders", refuse)
    later = traffic(T0 + 60 * SECOND).write(tmp_path / "b.jsonl")
    assert "Permission denied. Run booktape as a user" in load(root, later, code=1).stderr
