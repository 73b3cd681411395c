"""Config files as people write and save them."""

import codecs
import json
import os

import pytest

from booktape.config.reader import load_config
from booktape_storage.errors import UsageError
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
        ('"data"', '""', ["line 3", "It is empty"]),
        ('"data"', '" "', ["line 3", "It is empty"]),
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


def refusal(tmp_path, text):
    """By loading alone, so that no malformed address is ever looked up."""
    (path := tmp_path / "booktape.toml").write_text(text, encoding="utf-8")
    with pytest.raises(UsageError) as caught:
        load_config(path)
    return str(caught.value)


MALFORMED_URLS = [
    ("://me:hunter2@127.0.0.999:3128", "host, port or login"),
    ("://me:hunter2@127.0.0.1:99999", "host, port or login"),
    ("://me:hunter2@[::1:3128", "host, port or login"),
    ("://me:hunter2@a..b:3128", "host, port or login"),
    ("://me:hunter2@127.0.0 .1:3128", "host, port or login"),
    ("://me:hunter2@127.0.0.1:1/\ta", "a tab"),
    ("://me:hunter2#x@127.0.0.1:1", "%23"),
    ("://me:2222#hunter2@127.0.0.1:1", "%23"),
    ("://me:hunter2%ff@127.0.0.1:1", "host, port or login"),
    ("://hunter2@127.0.0.1:1", "no password"),
    ("x://me:hunter2@127.0.0.1:1", "starts with"),
]


@pytest.mark.parametrize(("key", "scheme"), [("proxy", "http"), ("rest_url", "http"), ("ws_url", "ws")])
def test_a_malformed_url_is_refused_and_not_quoted(tmp_path, key, scheme):
    for rest, expected in MALFORMED_URLS:
        error = refusal(tmp_path, GOOD.partition("ws_url")[0] + f"{key} = {json.dumps(scheme + rest)}")
        assert "line 10" in error and expected in error and "hunter" not in error, rest


@pytest.mark.parametrize("variable", ["ALL_PROXY", "http_proxy"])
def test_a_malformed_proxy_in_the_environment_is_refused_only_where_it_applies(
    tmp_path, monkeypatch, variable
):
    others = [("socks://127.0.0.1:1", "socks5://"), ("me:2222/hunter2@127.0.0.1:1", "ends with its host")]
    for url, expected in [*(("http" + rest, expected) for rest, expected in MALFORMED_URLS), *others]:
        monkeypatch.setenv(variable, url)
        error = refusal(tmp_path, GOOD)
        assert variable in error and expected in error and "hunter" not in error, url

    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    assert load_config(tmp_path / "booktape.toml").feeds


@pytest.mark.parametrize(
    "url", ["socks5h://me:p%23ss@[::1]:1080", "HTTP://my_proxy.test/", "https://me:@münchen.test:1"]
)
def test_an_unusual_proxy_that_is_well_formed_is_accepted(tmp_path, url):
    (path := tmp_path / "booktape.toml").write_text(f'{GOOD}proxy = "{url}"', encoding="utf-8")

    assert load_config(path).feeds[0].endpoint.proxy == url


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('"data"', '"~no-such-user"', ["line 3", "'~no-such-user'", "~/"]),
        ('"data"', r'"da\u0000ta"', ["line 3", "NUL"]),
        ('"trades"]', '"trades"]\napi_key_file = "~no-such-user/key"', ["line 10", "'~no-such-user'"]),
        ('"trades"]', '"trades"]\napi_key_file = "k\\u0000"', ["line 10", "NUL"]),
        ('"trades"]', '"trades"]\napi_key_env = "LATIN_KEY"', ["line 10", "not UTF-8"]),
        ('"trades"]', '"trades"]\ndepth = ' + "9" * 5000, ["not valid TOML"]),
        ("[storage]", f'[health]\nport = "{"9" * 5000}"\n[storage]', ["line 3", "not an address"]),
    ],
    ids=["home", "nul", "key-home", "key-nul", "key-bytes", "long-number", "long-port"],
)
def test_a_value_that_python_itself_rejects_is_a_config_error(tmp_path, monkeypatch, old, new, expected):
    monkeypatch.setitem(os.environb, b"LATIN_KEY", b"cl\xe9")

    error = refusal(tmp_path, GOOD.replace(old, new))

    assert all(part in error for part in expected), error
