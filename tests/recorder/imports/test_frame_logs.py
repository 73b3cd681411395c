"""Other tools' logs of frames: Tardis's replay, cryptofeed's captures, and plain logs without times."""

import json

import pytest

import booktape as reader
from support import naive
from support.captures import SECOND, T0, BinanceScript, shared
from support.commands import booktape
from support.naive import NaiveBook

MARKET = "binance:BTCUSDT"
SNAPSHOT = {"lastUpdateId": 1, "bids": [["100", "1"]], "asks": [["101", "1"]]}


def load(root, *arguments, venue="binance", code=0):
    return booktape("import", *arguments, "--venue", venue, "--data", root, code=code)


def write(path, *lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def diffs(count, **options):
    script = BinanceScript(**options)
    for number in range(1, count + 1):
        script.diff(number, bids=[(100, number)])
    return [line["data"] for line in script.lines]


def books(root, market=MARKET):
    return [step.book and step.book.copy() for step in naive.steps(root, market) if step.kind != "checkpoint"]


def bid_sizes(*sizes):
    return [size and NaiveBook([(100, size)], [(101, 1)]) for size in sizes]


def compact(value):
    return json.dumps(value, separators=(",", ":"))


def test_a_tardis_replay_has_its_snapshots_and_an_empty_line_is_a_disconnect(root, tmp_path):
    first, second, third = diffs(3)
    snapshot = compact({"stream": "btcusdt@depthSnapshot", "generated": True, "data": SNAPSHOT})
    lines = [
        f"2024-12-31T23:50:00.{n}234567Z {text}" for n, text in enumerate([first, snapshot, second, third])
    ]

    load(root, write(tmp_path / "replay", *lines[:3], "", lines[3]))

    assert books(root) == bid_sizes(1, 2, None)
    assert naive.rows(root, "book")[0]["ts_recv"] == T0 + 123_456_700
    assert naive.end_reasons(root, MARKET)[0] == "disconnect"


def test_the_files_of_a_cryptofeed_session_are_one_stream(root, tmp_path):
    (folder := tmp_path / "raw").mkdir()
    first, second, third = diffs(3)
    socket, url = "wss://stream.binance.com:9443/ws", "https://api.binance.com/api/v3/depth?symbol=BTCUSDT"
    write(folder / "BINANCE.0", 'configuration: {"l2_book": ["BTC-USDT"]}')
    write(folder / "BINANCE.http.0.0", f'{url} -> 1735689000.25: {compact(SNAPSHOT)} header: {{"a": "b"}}')
    write(folder / "BINANCE.ws.1.0", f"{socket} <-> 1735689000.0", f"1735689000.1: {first}")
    write(folder / "BINANCE.ws.1.1", f"1735689000.3: {second}", f"1735689000.5: {third}")
    write(folder / "BINANCE.ws.2.0", f"{socket} <-> 1735689000.4", r"1735689000.45: b'\xff\'A'")

    load(root, folder)

    assert books(root) == bid_sizes(1, 2, 3, None)
    assert [(row["text"], row["reason"]) for row in naive.rows(root, "messages")] == [("/ydB", "binary")]
    assert "Use --venue binance." in load(root, folder, venue="binance-usdm", code=1).stderr


@pytest.mark.parametrize("snapshot_is_apart", [True, False])
def test_a_book_without_receive_times_is_never_timely(root, tmp_path, snapshot_is_apart):
    frames, options = diffs(4, step=6 * SECOND), ["--segment", "10s"]
    if snapshot_is_apart:
        options += ["--snapshot", write(tmp_path / "book.json", json.dumps(SNAPSHOT, indent=1))]
    else:
        frames.insert(1, compact(SNAPSHOT))

    load(root, write(tmp_path / "log", *frames), *options)
    booktape("export", MARKET, "--format", "capture", "--out", tmp_path / "out.jsonl", "--data", root)
    load(again := tmp_path / "again", tmp_path / "out.jsonl")

    for folder in (root, again):
        assert books(folder) == bid_sizes(1, 2, 3, 4, None)
        assert {row["clock_suspect"] for row in naive.rows(folder, "quality")} == {True}
    assert reader.open(root).book_at(MARKET, T0 + 11 * SECOND).late


COIN_M = diffs(1, venue="binance-usdm", symbol="BTCUSD_PERP")[0].replace('"U"', '"ps":"BTCUSD","U"')


@pytest.mark.parametrize(
    ("venue", "frame", "expected"),
    [
        ("binance", diffs(1, venue="binance-usdm")[0], "Use --venue binance-usdm."),
        ("binance-usdm", diffs(1)[0], "Use --venue binance."),
        ("binance", COIN_M, "Use --venue binance-coinm."),
        ("binance-usdm", COIN_M, "Use --venue binance-coinm."),
        ("binance-coinm", diffs(1, venue="binance-usdm")[0], "Use --venue binance-usdm."),
        ("binance-coinm", diffs(1)[0], "Use --venue binance."),
        ("kraken", '{"feed":"book","product_id":"PI_XBTUSD"}', "Use --venue kraken-futures."),
        ("kraken-futures", '{"channel":"book","data":[{"symbol":"BTC/USD"}]}', "Use --venue kraken."),
        ("kraken", '[336,{"a":[["1.5","2","1618678133.6"]]},"book-10","XBT/USD"]', "websocket v1"),
        ("coinbase", '{"type":"l2update","product_id":"BTC-USD","changes":[]}', "Coinbase Exchange"),
        ("bybit-linear", '{"topic":"orderBookL2_25.BTCUSDT","type":"delta"}', "before v5"),
    ],
)
def test_frames_of_another_venue_or_protocol_are_named(root, tmp_path, venue, frame, expected):
    for line in (frame, f"{T0} {frame}", f"1735689000.5: {frame}"):
        assert expected in load(root, write(tmp_path / "log", line), venue=venue, code=1).stderr


def test_a_futures_diff_that_is_cut_off_does_not_pass_for_spot(root, tmp_path):
    first, second = diffs(2, venue="binance-usdm")
    lines = first, compact(SNAPSHOT), second.partition('"pu"')[0]

    load(root, write(tmp_path / "log", *(f"{T0} {line}" for line in lines)), venue="binance-usdm")

    assert [row["reason"] for row in naive.rows(root, "messages")] == ["undecodable"]


@pytest.mark.parametrize(
    ("frame", "expected"),
    [(SNAPSHOT, "1 whole books"), ({"stream": "btcusdt@depth5", "data": SNAPSHOT}, "btcusdt@depth5")],
)
def test_top_n_frames_are_not_dropped_silently(root, tmp_path, frame, expected):
    (script := BinanceScript()).trade(1)
    path = write(tmp_path / "log", f"{T0} {script.lines[0]['data']}", f"{T0 + SECOND} {compact(frame)}")

    assert expected in load(root, path).stderr


def test_a_real_cryptofeed_session_ends_on_the_book_that_its_lines_give(root):
    socket, rest = (shared(f"formats/samples/cryptofeed/BINANCE.{name}") for name in ("ws.1.0", "http.0.0"))
    reply = json.loads(rest.read_text().partition(": ")[2])
    expected = NaiveBook(reply["bids"], reply["asks"])
    for line in socket.read_text().splitlines()[1:]:
        data = json.loads(line.partition(": ")[2])["data"]
        if data["s"] == "NKNUSDT" and "U" in data and data["u"] > reply["lastUpdateId"]:
            expected.apply(data["b"], data["a"])

    load(root, socket, rest)

    assert books(root, "binance:NKNUSDT")[-2] == expected


@pytest.mark.parametrize(
    ("name", "venue", "intervals"),
    [
        ("cryptofeed/OKX.ws.1.0", "okx", [("checksum", "end-of-import", False)] * 3),
        ("hftbacktest", "binance-coinm", [("sequence,cross-check", "end-of-import", False)]),
        ("plain/kraken_btcusd_book.jsonl", "kraken", [("checksum", "end-of-import", True)]),
        ("plain/binance_btcusdt_deltas.jsonl", "binance", [("none", "no-snapshot", False)]),
    ],
)
def test_real_logs_pass_the_venues_checks(root, name, venue, intervals):
    load(root, shared(f"formats/samples/{name}"), venue=venue)

    rows = [row for row in naive.rows(root, "quality") if row["channel"] == "book"]
    assert [(row["checks"], row["end_reason"], row["clock_suspect"]) for row in rows] == intervals


@pytest.mark.parametrize(
    ("name", "venue", "expected"),
    [
        ("hftbacktest", "binance-usdm", "Use --venue binance-coinm."),
        ("plain/coinbase_btcusd.jsonl", "coinbase", "Exchange's feed"),
    ],
)
def test_real_logs_of_another_venue_or_protocol_are_named(root, name, venue, expected):
    assert expected in load(root, shared(f"formats/samples/{name}"), venue=venue, code=1).stderr
