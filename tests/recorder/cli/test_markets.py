"""`booktape markets`, and the example config."""

import json
import re
import socket

import pytest

from booktape.config.reader import load_config
from booktape.venues import get_venue, venue_ids
from booktape_storage.files.layout import prepare_root
from support.commands import PROJECT, booktape
from support.recording import feed, hurry, write_config
from support.serving import in_background
from support.stand_ins import STAND_INS, BybitLinear, Kraken, Okx, Peatio


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def markets(server, *args, code=0):
    with in_background(server.running()):
        return booktape("markets", server.venue, "--rest-url", server.rest_url, *args, code=code)


@pytest.mark.parametrize("kind", [kind for kind in STAND_INS if kind.has_listing])
def test_every_page_of_a_listing_is_shown(kind, tmp_path):
    listed = json.loads(markets(kind(), "--json").stdout)

    assert [row["market"] for row in listed] == sorted(f"{kind.venue}:{symbol}" for symbol in kind.symbols)
    ticks = {(row["tick_size"] and float(row["tick_size"]), row["status"]) for row in listed}
    assert ticks == {(kind.tick_size and float(kind.tick_size), "trading")}
    assert list(tmp_path.iterdir()) == []


def test_peatio_is_asked_for_another_page_after_a_full_one(monkeypatch):
    hurry(monkeypatch, "peatio", rest_weight=100)
    server = Peatio()
    server.listed = [f"coin{number}usd" for number in range(1001)]

    assert len(json.loads(markets(server, "--json").stdout)) == 1001


def test_the_table_has_the_markets_that_match_with_their_contract_size():
    header, _, row = markets(Okx(), "eth-*").stdout.splitlines()

    assert header.split()[:3] == ["symbol", "type", "status"]
    assert row.split() == ["ETH-USDT-SWAP", "perpetual", "trading", "0.1", "0.01"]
    assert "BTC/USD" in markets(Kraken(), "xbt/*").stdout
    assert "Did you mean 'DOGE/USD'" in markets(Kraken(), "DOG/USD", code=2).stderr


def test_a_ban_is_remembered_in_the_data_folder_and_no_request_is_made_during_it(root):
    class Banning(BybitLinear):
        def rest(self, path, query):
            self.listings += 1
            return 403, "access too frequent"

    prepare_root(root)
    (root / "journal").mkdir(exist_ok=True)
    server = Banning()

    assert "HTTP 403" in markets(server, "--data", root, code=1).stderr
    assert "banned this address for another" in markets(server, "--data", root, code=1).stderr
    assert server.listings == 1


def test_an_error_under_http_200_is_an_error():
    class Busy(Okx):
        def rest(self, path, query):
            return 200, {"code": "50013", "msg": "Systems are busy", "data": []}

    assert "Systems are busy (50013)" in markets(Busy(), code=1).stderr


def test_a_configs_feed_gives_the_url_and_a_proxy_that_is_never_bypassed(root):
    with in_background((server := Kraken()).running()), socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        proxy = f"http://me:hunter22@127.0.0.1:{closed.getsockname()[1]}"

        assert (
            "BTC/USD"
            in booktape("markets", "kraken", "--config", write_config(root, feed(server, "*"))).stdout
        )
        failed = booktape(
            "markets", "kraken", "--config", write_config(root, feed(server, "*", proxy=proxy)), code=1
        )

    assert server.listings == 1
    assert "Cannot fetch the markets of kraken" in failed.stderr and "hunter22" not in failed.stderr


@pytest.mark.parametrize(
    ("args", "advice"),
    [
        (["krakn"], "Did you mean 'kraken'"),
        (["onyx"], "publishes no list"),
        (["peatio"], "Name yours with --rest-url"),
        (["okx", "--rest-url", "127.0.0.1"], "http://"),
        (["okx", "--config", PROJECT / "config/binance.toml"], "has no [[feed]] of okx"),
        (["okx", "--config", "a.toml", "--rest-url", "http://127.0.0.1"], "set rest_url in the file"),
    ],
)
def test_wrong_usage_names_the_fix(args, advice):
    assert advice in booktape("markets", *args, code=2).stderr


def test_the_example_config_has_every_venue_without_a_file_of_its_own(monkeypatch):
    monkeypatch.setenv("ONYX_API_TOKEN", "a-made-up-token")

    feeds = load_config(PROJECT / "config/venues.toml").feeds

    assert {feed.endpoint.venue for feed in feeds} == {*venue_ids()} - {
        "binance",
        "binance-usdm",
        "oxfun",
        "opnx",
    }


def test_the_docs_give_each_venues_depths_and_candles():
    lines = (PROJECT / "docs/reference/venues.md").read_text().partition("## Config keys")[2].splitlines()
    for venue in map(get_venue, venue_ids()):
        name = "bybit-*" if venue.id.startswith("bybit") else venue.id
        cells = next(
            line.split("|") for line in lines if line.startswith("|") and f"`{name}`" in line.split("|")[1]
        )

        assert tuple(map(int, re.findall(r"\d+", cells[2]))) == venue.depths
        assert tuple(re.findall(r"\d+\w", cells[3])) == venue.candle_periods
