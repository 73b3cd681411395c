"""Config files as people write and save them."""

import codecs

import pytest

from booktape.config_reader import load_config
from support.commands import booktape

GOOD = """\
# Für München
[storage]
path = "data"
segment = "5m"

[[feed]]
venue = "oxfun"
symbols = ["BTC-USD-SWAP-LIN", "ETH-*"]
channels = ["book", "trades"]
ws_url = "ws://127.0.0.1:1/v2/websocket"
rest_url = "http://127.0.0.1:1"
"""


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("channels =", "chanels =", ["line 9", "Unknown key 'chanels'", "'channels'"]),
        ("[storage]", "[storge]", ["line 2", "'storage'"]),
        ('"oxfun"', '"oxfn"', ["line 7", "Unknown venue", "'oxfun'"]),
        ('"trades"', '"trade"', ["line 9", "not a channel of oxfun", "'trades'"]),
        ('"trades"]', '"trades"]\ncandles = ["2m"]', ["line 10", "not a candle period"]),
        ('"trades"]', '"trades"]\ndepth = 50', ["line 10", "5, 10, 25, 400"]),
        ('"trades"]', '"trades"]\ncross_check = "yes"', ["line 10", "true or false"]),
        ('"trades"', '"balance"', ["line 9", "needs a login"]),
        ('"5m"', '"soon"', ["line 4", "'soon'"]),
        ('"5m"', '"2d"', ["line 4", "from 1s to 1d"]),
        ('"data"', r'"C:\Users\me"', ["not valid TOML", "single quotes"]),
        ('"data"', "\u201cdata\u201d", ["not valid TOML", "straight quotes"]),
        ('"data"', '"s3://bucket"', ["line 3", "booktape archive"]),
        ("path =", "path =\u00a0", ["not valid TOML", "non-breaking space"]),
        ("[[feed]]", "[feed]", ["line 6", "double brackets"]),
        ('"ws://127', '"127', ["line 10", "ws:// or wss://"]),
        ('symbols = ["BTC-USD-SWAP-LIN", "ETH-*"]', "", ["line 6", "needs symbols"]),
        ('"trades"]', '"trades"]\napi_key_env = "NOT_SET_HERE"', ["line 10", "NOT_SET_HERE is not set"]),
        ('"trades"]', '"trades"]\napi_secret = "hunter2"', ["line 10", "api_secret_env"]),
    ],
)
def test_a_mistake_names_its_place_and_the_fix(tmp_path, old, new, expected):
    (path := tmp_path / "booktape.toml").write_text(GOOD.replace(old, new), encoding="utf-8")

    error = booktape("record", "--config", path, "--data", tmp_path / "data", code=2).stderr

    assert all(part in error for part in ["booktape.toml", *expected]), error
    assert "hunter2" not in error and not (tmp_path / "data").exists()


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + GOOD.replace("\n", "\r\n").encode(),
        GOOD.replace("\n", "\r\n").encode("utf-16"),
        GOOD.encode("cp1252"),
        GOOD.replace('"oxfun"', '"OxFun"').replace('"book"', '"Book"').encode(),
    ],
    ids=["notepad", "powershell", "ansi", "letter-case"],
)
def test_windows_files_and_any_letter_case_mean_the_same(tmp_path, content):
    (tmp_path / "plain.toml").write_text(GOOD, encoding="utf-8")
    (tmp_path / "other.toml").write_bytes(content)

    assert load_config(tmp_path / "other.toml") == load_config(tmp_path / "plain.toml")


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ([], "either markets"),
        (["BTCUSDT"], "venue:SYMBOL"),
        (["booktape.toml"], "--config"),
        (["binanse:BTCUSDT"], "'binance'"),
        (["--config", "missing.toml"], "Cannot read missing.toml"),
    ],
)
def test_a_mistake_on_the_command_line_says_how_to_write_it(arguments, expected):
    assert expected in booktape("record", *arguments, code=2).stderr
