"""What commands share: times like -1h, and BOOKTAPE_DATA."""

import json
import time
from pathlib import Path

import pytest

import booktape as library
from booktape.cli.options import read_feeds
from booktape.tape.time_input import parse_range
from support.captures import SECOND, BinanceScript
from support.commands import booktape

BTC, HOUR = "binance:BTCUSDT", 3600 * SECOND
FEED = '[[feed]]\nvenue = "binance"\nsymbols = ["BTCUSDT"]\n'


@pytest.fixture(scope="module")
def recent(tmp_path_factory):
    """It ran from three hours ago to one hour ago."""
    root = tmp_path_factory.mktemp("recent") / "tape"
    script = BinanceScript(start=(start := time.time_ns() - 3 * HOUR))
    script.start()
    script.trade(1)
    script.trade(2, at=start + 2 * HOUR - SECOND)
    script.diff(2, [(100, 2)], at=start + 2 * HOUR)
    script.load(root, "--segment", "1d")
    return root


@pytest.fixture(autouse=True)
def variable(recent, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BOOKTAPE_DATA", str(recent))


def recorded_into(markets=(), file=None, root=None):
    return read_feeds(markets, file, root, None, None, None, None, None).root


@pytest.mark.parametrize(
    "command",
    [
        ["quality"],
        ["trades", BTC],
        ["report"],
        ["verify", "--quick"],
        ["export", BTC, "--format", "tardis", "--out", "out"],
    ],
    ids=lambda command: command[0],
)
def test_a_range_can_be_relative(command):
    booktape(*command, "--start", "-2h", "--end", "now")
    assert (
        "is before the start" in booktape(*command, "--start", "today", "--end", "yesterday", code=2).stderr
    )


def test_relative_times_select_what_they_say():
    trades = booktape("trades", BTC, "--start", "-2h", "--json").stdout
    start, end = parse_range("-1h", "now")

    assert [event["trade_id"] for event in map(json.loads, trades.splitlines()) if "size" in event] == ["2"]
    assert json.loads(booktape("book", BTC, "--at", "-2h", "--json").stdout)["bids"] == [["100", "1"]]
    assert end - start == HOUR


def test_the_variable_is_the_default_of_readers_and_writers(recent, tmp_path, monkeypatch):
    assert BTC in booktape("ls").stdout
    assert "Nothing to build" in booktape("build").stdout
    assert f"{recent} (from BOOKTAPE_DATA)" in booktape("status", code=1).stdout
    assert library.open().markets() == [BTC]
    assert str(recent) in repr(library.record(BTC))
    monkeypatch.setenv("BOOKTAPE_DATA", "new")
    (script := BinanceScript("NEW")).trade(1)
    booktape("import", script.write(tmp_path / "capture"), "--venue", "binance")
    assert library.open(tmp_path / "new").markets() == ["binance:NEW"]


def test_a_flag_wins_and_then_the_config(recent, tmp_path):
    (plain := tmp_path / "plain.toml").write_text(FEED)
    (own := tmp_path / "own.toml").write_text(f'[storage]\npath = "own"\n{FEED}')

    assert recorded_into([BTC]) == recorded_into(file=plain) == recent
    assert (recorded_into(file=own), recorded_into(file=own, root=Path("flag"))) == (
        Path("own"),
        Path("flag"),
    )
    assert str(tmp_path / "own") in repr(library.record(config=own))
    assert "in own." in booktape("status", "--config", own, code=1).stdout
    assert "no booktape data in flag. " in booktape("ls", "--data", "flag", code=2).stderr


@pytest.mark.parametrize("value", ["", " "])
def test_an_empty_value_counts_as_unset(value, monkeypatch):
    monkeypatch.setenv("BOOKTAPE_DATA", value)

    assert "no booktape data in data. " in booktape("ls", code=2).stderr
    assert recorded_into([BTC]) == Path("data")


@pytest.mark.parametrize("value", ["missing", "s3://", "ftp://host", "~no-such-user/data", __file__])
def test_errors_name_the_variable(value, monkeypatch):
    monkeypatch.setenv("BOOKTAPE_DATA", value)

    for command in ("ls", "verify", "build"):
        assert "BOOKTAPE_DATA" in booktape(command, code=2).stderr
    with pytest.raises(library.UsageError, match="BOOKTAPE_DATA"):
        library.open()


def test_writers_refuse_a_bucket_unless_another_folder_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("BOOKTAPE_DATA", "s3://bucket/prefix")

    for command in (["doctor", BTC], ["status"], ["import", __file__, "--venue", "binance"]):
        assert "BOOKTAPE_DATA is s3://bucket/prefix" in booktape(*command, code=2).stderr
    with pytest.raises(library.UsageError, match="local folder"):
        library.record(BTC)
    assert recorded_into([BTC], root=Path("flag")) == Path("flag")
    assert not list(tmp_path.iterdir())


def test_the_demo_never_writes_into_the_folder_of_the_variable(tmp_path, monkeypatch):
    monkeypatch.setenv("BOOKTAPE_DATA", str(tmp_path / "demo-data"))

    assert "BOOKTAPE_DATA names demo-data" in booktape("demo", code=2).stderr
    assert not list(tmp_path.iterdir())
