"""`ls`, `book` and `quality`."""

import json
import shutil

import pytest

from support import naive
from support.captures import MIDNIGHT, SECOND, BinanceScript
from support.commands import booktape

BTC, ETH = "binance:BTCUSDT", "binance:ETHUSDT"
START = MIDNIGHT - 10 * SECOND


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """BTC is trusted for 20 s around midnight but for a gap of 2 s. ETH has 6 s, of which 1 is partial."""
    root = tmp_path_factory.mktemp("commands") / "data"
    btc = BinanceScript(start=START - SECOND)
    btc.start([(100, 1), ("99.5", "0.00000001")], [(101, 2), (102, 4)], at=START)
    btc.diff(2, [(100, 3)], at=MIDNIGHT + 2 * SECOND - 1)
    btc.diff(4)
    btc.snapshot(4, [(100, 5)], [(101, 2)], at=MIDNIGHT + 4 * SECOND)
    btc.diff(5, [(100, 6)], at=MIDNIGHT + 10 * SECOND - 1)
    btc.load(root)
    eth = BinanceScript("ETHUSDT", start=START - 2 * SECOND)
    eth.start([(10, 1)], [(11, 1)], limit=1, at=START)
    eth.diff(2, asks=[(11, 0), (15, 1)], at=START + 5 * SECOND)
    eth.diff(3, [(10, 2)], at=START + 6 * SECOND - 1)
    eth.load(root)
    return root


def lines(result):
    return [" ".join(line.split()) for line in result.stdout.splitlines()]


def test_ls(data):
    assert lines(booktape("ls", "--data", data))[2].startswith(f"{BTC} 2024-12-31 23:59:50 2025-01-01 00:00:")
    (eth,) = json.loads(booktape("ls", "*:ETH*", "--data", data, "--json").stdout)
    files = naive.files(data, "*", ETH)
    assert (eth["market"], eth["first"], eth["days"]) == (ETH, "2024-12-31T23:59:50Z", 1)
    assert (eth["files"], eth["bytes"]) == (len(files), sum(path.stat().st_size for path in files))
    assert eth["tables"] == ["book", "quality"]


def test_the_ladder_has_asks_above_bids_with_every_digit(data):
    shown = lines(booktape("book", BTC, "--at", "2025-01-01", "--data", data))
    assert shown[:3] == [
        f"{BTC} at 2025-01-01T00:00:00Z",
        "2 bids, 2 asks; 10.00 s old; checked by sequence",
        "mid 100.5, spread 1",
    ]
    assert [line.split()[:4] for line in shown if line[:3] in ("ask", "bid")] == [
        ["ask", "102.0", "4.00000000", "6.00000000"],
        ["ask", "101.0", "2.00000000", "2.00000000"],
        ["bid", "100.0", "1.00000000", "1.00000000"],
        ["bid", "99.5", "0.00000001", "1.00000001"],
    ]


def test_the_book_as_json_is_the_last_trusted_one_by_default(data):
    early = json.loads(booktape("book", BTC, "--at", START, "--data", data, "--json").stdout)
    assert early["bids"] == [["100", "1"], ["99.5", "0.00000001"]]
    last = json.loads(booktape("book", BTC, "--depth", 1, "--data", data, "--json").stdout)
    assert (last["at"], last["bids"], last["checks"]) == (
        "2025-01-01T00:00:09.999999999Z",
        [["100", "6"]],
        ["sequence"],
    )


def test_no_book_is_shown_inside_a_gap(data):
    result = booktape("book", BTC, "--at", "2025-01-01T00:00:03", "--data", data, "--json", code=1)
    assert "sequence-gap. Nearest trusted: 2025-01-01T00:00:01.999999999Z and" in result.stderr
    assert (
        json.loads(result.stdout).items()
        >= {"reason": "sequence-gap", "after": "2025-01-01T00:00:04Z"}.items()
    )


def test_a_partial_book_takes_a_flag_and_marks_what_is_unverified(data):
    command = "book", ETH, "--at", START + 5 * SECOND, "--data", data
    assert "--partial" in booktape(*command, code=1).stderr
    shown = lines(booktape(*command, "--partial"))
    assert [(line[:6], line.endswith("unverified")) for line in shown if line[:3] in ("ask", "bid")] == [
        ("ask 15", True),
        ("bid 10", False),
    ]
    assert not any(line.startswith("mid") for line in shown)


def test_quality_is_per_market_and_day_and_worst_first(data):
    days = json.loads(booktape("quality", "--data", data, "--json").stdout)
    assert [
        (d["market"], d["date"], d["coverage"], d["trusted_seconds"], d["partial_seconds"]) for d in days
    ] == [
        (BTC, "2025-01-01", 0.8, 8, 0),
        (ETH, "2024-12-31", 1, 6, 1),
        (BTC, "2024-12-31", 1, 10, 0),
    ]
    assert days[0]["seconds_by_checks"] == {"sequence": 8}
    assert [(gap["start"], gap["seconds"], gap["reason"]) for gap in days[0]["gaps"]] == [
        ("2025-01-01T00:00:02Z", 2, "sequence-gap")
    ]
    assert days[0]["latency_ms"]["median"] == 0.999999
    shown = lines(booktape("quality", "--data", data))
    assert shown[2].startswith(f"{BTC} 2025-01-01 80.00% 80.00% 8.00 s 1 sequence")
    assert shown[-1] == f"{BTC} 2025-01-01T00:00:02Z 2.00 s 2.00 s sequence-gap"


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (["--min-coverage", "80%"], 0),
        (["--min-coverage", "80.1"], 1),
        (["--min-coverage", "0.9"], 1),
        (["--min-coverage", "1", ETH], 0),
        (["--min-usable", "83%", ETH], 0),
        (["--min-usable", "84%", "--min-coverage", "1", ETH], 1),
        (["--min-usable", "0.9", "--start", "2025-02-01"], 1),
        (["--min-usable", "most"], 2),
        (["--min-coverage", "0.9", ETH, "--end", "2025-01-01"], 1),
        (["--min-coverage", "0.9", "--start", "2025-02-01"], 1),
        (["--min-coverage", "0.9", "--start", "2025-02-01", "--end", "2025-02-02"], 1),
        (["--min-coverage", "0.9", "--channel", "trades"], 1),
        (["--min-coverage", "nan"], 2),
        (["--start", "1/2/2025"], 2),
        (["okx:*"], 2),
    ],
)
def test_the_exit_code_of_quality(data, arguments, code):
    result = booktape("quality", "--data", data, *arguments, code=code)
    assert ("Error" in result.stderr) == bool(code)


def test_a_market_that_was_retired_earlier_fails_no_nightly_check_unless_it_is_named(root):
    for symbol, seconds in (("OLD", 1), ("KEPT", 100)):
        script = BinanceScript(symbol, start=MIDNIGHT - 10 * SECOND)
        script.start()
        script.diff(2, bids=[(99, 1)], at=script.now + seconds * SECOND)
        script.load(root)
    night = (
        "quality",
        "--data",
        root,
        "--start",
        "2025-01-01",
        "--end",
        "2025-01-01T00:01",
        "--min-coverage",
        "1",
    )

    assert "OLD" not in booktape(*night).stdout
    assert "binance:OLD" in booktape(*night, "binance:*", code=1).stderr


def test_a_book_that_never_came_back_counts_as_missed_while_the_market_went_on(root):
    script = BinanceScript(start=START - SECOND)
    script.start(at=START)
    script.diff(2, [(100, 2)], at=START + SECOND)
    script.diff(9)
    script.trade(1, at=START + 4 * SECOND)
    script.load(root)
    (day,) = json.loads(booktape("quality", "--data", root, "--json").stdout)
    assert day["coverage"] == pytest.approx(0.25, abs=1e-4)


@pytest.mark.parametrize("command", [["ls"], ["quality"], ["book", BTC]])
def test_a_missing_folder_is_a_usage_error(command, root):
    assert f"no booktape data in {root}" in booktape(*command, "--data", root, code=2).stderr


def test_a_market_may_be_in_any_letter_case(data):
    assert json.loads(booktape("book", BTC.lower(), "--data", data, "--json").stdout)["market"] == BTC
    assert lines(booktape("ls", "*:eth*", "--data", data))[2].startswith(ETH)


def test_a_range_that_ends_where_it_starts_is_explained(data):
    said = booktape("quality", "--start", "2025-01-01", "--end", "2025-01-01", "--data", data).stdout
    assert "--end is not included" in said


@pytest.mark.parametrize(
    ("command", "code"),
    [(["ls"], 0), (["quality"], 0), (["report"], 1), (["book", BTC], 2), (["ls", "*"], 2)],
)
def test_data_that_is_only_in_the_journal_is_pointed_out(data, root, command, code):
    shutil.copytree(data / "journal", root / "journal")
    shutil.copy(data / "booktape.json", root)

    assert "booktape build" in booktape(*command, "--data", root, code=code).output


def test_a_report_names_its_page_as_json_and_a_tilde_is_the_home_folder(data, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    said = booktape("report", "--out=~/page.html", "--data", data, "--json").stdout

    assert json.loads(said) == {"path": "~/page.html"} and (tmp_path / "page.html").exists()
