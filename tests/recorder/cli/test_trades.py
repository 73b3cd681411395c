"""`booktape trades`."""

import json
import shutil
from decimal import Decimal

import pytest

import booktape as library
from booktape.tape.time_input import parse_time
from support import naive
from support.captures import MIDNIGHT, SECOND, T0, BinanceScript, Script
from support.commands import booktape, wait_until
from support.running import running_recorder
from support.stormy import MARKET


def listed(root, *arguments):
    text = booktape("trades", *arguments, "--data", root, "--json").stdout
    return [json.loads(line) for line in text.splitlines()]


def ids(events):
    return [event["trade_id"] for event in events if event["event"] == "trade"]


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    """A has a replayed trade and a gap. B has a trade at the same instant as A. C has only a book."""
    root = tmp_path_factory.mktemp("trades") / "data"
    a, b, c = (BinanceScript(symbol) for symbol in "ABC")
    a.trade(1, extra={"T": T0 // 10**6 - 60_000}, at=T0 + SECOND)
    for number in (2, 3, 4):
        a.trade(number, "0.00000001", "12345678901234567.1", at=T0 + 3 * SECOND)
    a.trade(7, at=T0 + 6 * SECOND)
    b.trade(11, at=T0 + 3 * SECOND)
    b.trade(12, at=T0 + 4 * SECOND)
    c.start()
    for script in (a, b, c):
        script.load(root)
    return root


def test_every_trade_is_listed_exactly_with_the_gaps_of_a_replay(stormy_root):
    events, stored = listed(stormy_root, MARKET, "--all"), naive.rows(stormy_root, "trades")
    trades = [(e["trade_id"], Decimal(e["price"]), Decimal(e["size"])) for e in events if "price" in e]
    replay = library.open(stormy_root).replay(MARKET, tables="trades")

    assert trades == [(row["trade_id"], row["price"], row["size"]) for row in stored]
    assert [(e["event"], parse_time(e["ts_recv"])) for e in events] == [
        (type(event).__name__.lower(), event.ts_recv) for event in replay
    ]
    assert any(event.get("missing_trades") == 3 for event in events)


@pytest.mark.parametrize("limit", [1, 21, 70, 10**30])
def test_a_limit_keeps_the_latest_of_the_range(stormy_root, limit):
    start, end = MIDNIGHT - 45 * SECOND, MIDNIGHT + 25 * SECOND
    stored = [row["trade_id"] for row in naive.rows(stormy_root, "trades") if start <= row["ts_recv"] < end]

    assert len(stored) > 70
    assert ids(listed(stormy_root, MARKET, "--start", start, "--end", end, "-n", limit)) == stored[-limit:]


def test_by_default_it_shows_twenty_says_so_and_opens_no_old_file(stormy_root, root):
    stored = [row["trade_id"] for row in naive.rows(shutil.copytree(stormy_root, root), "trades")]
    for path in naive.files(root, "trades")[:3]:
        path.write_bytes(b"broken")

    assert ids(listed(root, MARKET)) == stored[-20:]
    assert "the latest 20" in booktape("trades", MARKET, "--data", root).stderr
    booktape("trades", MARKET, "--all", "--data", root, code=1)


def test_a_limit_counts_all_markets_together_and_can_fall_within_an_instant(two):
    everything = ids(listed(two, "binance:*"))

    assert everything == ["1", "2", "11", "3", "4", "12", "7"]
    for limit in range(1, 9):
        assert ids(listed(two, "binance:*", "-n", limit)) == everything[-limit:]


def test_replayed_trades_can_be_left_out(two):
    assert ids(listed(two, "binance:A", "--no-replayed", "-n", 5)) == ["2", "3", "4", "7"]


def test_lines_of_text_have_every_digit_and_the_length_of_a_gap(two):
    lines = [
        " ".join(line.split()[2:])
        for line in booktape("trades", "binance:a", "--data", two).stdout.split("\n")
    ]

    assert lines[3:6] == [
        "binance:A trade buy 12345678901234567.1 at 0.00000001",
        "binance:A GAP trades: missing-trades, 2 missing, for 3.00 s",
        "binance:A trade buy 1 at 100",
    ]


def test_nothing_to_list_and_wrong_requests(two):
    empty = booktape("trades", "binance:C", "--data", two)

    assert (empty.stdout, empty.stderr) == ("", "No trades were recorded.\n")
    assert (
        "no definition" in booktape("trades", "binance:A", "--units", "quote", "--data", two, code=2).stderr
    )
    assert "not both" in booktape("trades", "binance:A", "--all", "-n", 1, "--data", two, code=2).stderr


def test_a_running_recorder_has_its_open_segment_listed_and_no_gap_at_its_end(root, monkeypatch):
    with running_recorder(root, monkeypatch):
        wait_until(lambda: len(ids(listed(root, "binance:A"))) > 2)
        events = listed(root, "binance:A", "-n", 2)

    assert len(ids(events)) == 2
    assert "not-built" not in {event.get("reason") for event in events}


def test_contracts_are_converted_without_the_noise_of_floats(root):
    script = Script("okx")
    swap = {"instType": "SWAP", "instId": "BTC-USDT-SWAP", "uly": "BTC-USDT", "state": "live"}
    swap |= {"ctVal": "0.01", "ctMult": "1", "ctValCcy": "BTC", "ctType": "linear", "settleCcy": "USDT"}
    script.http("https://www.okx.com/api/v5/public/instruments?instType=SWAP", {"code": "0", "data": [swap]})
    trade = {"instId": swap["instId"], "tradeId": "1", "px": "97000.1", "sz": "35", "side": "buy"}
    channel = {"channel": "trades", "instId": swap["instId"]}
    script.ws({"arg": channel, "data": [trade | {"ts": str(script.millis)}]})
    script.load(root)
    units = ([], ["--units", "base"], ["--units", "quote"])

    assert [listed(root, "okx:*", *given)[0]["size"] for given in units] == ["35", "0.35", "33950.035"]
