"""`booktape init`."""

import re
import shlex
from pathlib import Path

import pytest

from booktape.config.reader import config_for_markets, load_config
from booktape.config.settings import Tuning
from booktape.venues import built_in_venues
from support.commands import booktape


@pytest.fixture(autouse=True)
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "booktape.toml"


def test_the_config_means_what_the_markets_mean_on_the_command_line(file):
    markets = ["binance:BTCUSDT", "kraken:BTC/USD", "binance:ETH*", 'okx:A"\\\x7f\n\u202eé😀']
    said = booktape("init", *markets).stdout

    assert load_config(file) == config_for_markets(markets, {})
    assert "booktape record --config booktape.toml" in said
    assert booktape("init", *markets, "--out", "-").stdout == file.read_text()


@pytest.mark.parametrize("venue", built_in_venues(), ids=lambda venue: venue.id)
def test_each_venue_loads_as_written_and_with_every_key_in_use(venue, file, monkeypatch):
    urls = [] if venue.ws_url else ["--ws-url", "ws://127.0.0.1:1"]
    for name in re.findall(r"export (\w+)=", booktape("init", f"{venue.id}:X", *urls).stdout):
        monkeypatch.setenv(name, "a-long-secret")
    written = load_config(file)
    file.write_text(text := re.sub(r"^# (\w+ = )", r"\1", file.read_text(), flags=re.MULTILINE))
    for name in re.findall(r'_env = "(\w+)"', text):
        monkeypatch.setenv(name, "a-long-secret")
    whole = load_config(file)

    assert (written.feeds[0].endpoint.venue, written.health) == (venue.id, None)
    assert (whole.health, whole.tuning) == (("127.0.0.1", 9478), Tuning())
    assert whole.segment_length == written.segment_length


def test_a_file_is_replaced_only_on_request(file):
    file.write_text("mine")

    assert "--overwrite" in booktape("init", code=2).stderr
    booktape("init", "binanse:X", "--overwrite", code=2)
    assert file.read_text() == "mine"
    booktape("init", "--overwrite")
    assert load_config(file).feeds[0].symbols == ("BTCUSDT",)


def test_options_go_into_the_file_that_the_next_step_names():
    said = booktape("init", "--out", "new/my tape.toml", "--data", "d", "--channels", "trades").stdout
    config = load_config(Path(shlex.split(said.splitlines()[-1])[-1]))

    assert (config.root, config.feeds[0].selection.channels) == (Path("d"), ("trades",))


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["binanse:X"], "Did you mean 'binance'"),
        (["BTCUSDT"], "venue:SYMBOL"),
        (["my.toml"], "--out my.toml"),
        (["peatio:btcusd"], "--ws-url"),
        (["--channels", "trade"], "trades"),
        (["--out", "."], "local file"),
        (["okx:\udcff"], "UTF-8"),
    ],
)
def test_a_wrong_request_writes_nothing(arguments, complaint, tmp_path):
    assert complaint in booktape("init", *arguments, code=2).stderr
    assert not list(tmp_path.iterdir())
