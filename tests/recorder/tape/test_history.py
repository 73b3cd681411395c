"""Recorded and backfilled rows together: `clock="venue"`, the holes in `quality`, and exports."""

import csv
import json
from decimal import Decimal

import numpy as np
import pytest

import booktape
from booktape.segments.batches import writing_batches
from booktape.venues.kit import Candle, Trade
from booktape_storage.files.backfill import Batch
from support import commands, naive
from support.captures import SECOND, T0, BinanceScript

MARKET, MS = "binance:BTCUSDT", 10**6
TIMES = {number: T0 + number * 400 * MS for number in range(1, 31)}
"""Of all the trades there were. Each has its number as its size."""
LOST = [*range(8, 15), *range(22, 25)]


def fill(number, /, **changes):
    fields = {"trade_id": str(number), "side": "buy", "price": "100", "size": str(number), "number": number}
    return Trade("BTCUSDT", TIMES[number], **fields | changes)


def add(root, start, end, events, table="trades", series="ordinary", **kind):
    """The range is in seconds."""
    with writing_batches(root, MARKET) as writer:
        batch = Batch(T0 + start * SECOND, T0 + end * SECOND, MARKET, table, series, "backfill", **kind)
        writer.add_unavailable(batch) if batch.unavailable else writer.add_events(batch, events)


@pytest.fixture
def tape(root):
    """Every frame takes 50 ms to arrive."""
    script = BinanceScript()
    script.start(at=T0 + 150 * MS)
    for number, ts in TIMES.items():
        if number not in LOST:
            script.trade(number, size=number, extra={"T": ts // MS}, at=ts + 50 * MS)
    script.diff(2)
    script.load(root, "--segment", "2s")
    return booktape.open(root)


def sizes(tape, *bounds):
    return tape.read("trades", MARKET, *bounds, clock="venue")["size"].to_pylist()


def holes(root):
    (day,) = json.loads(commands.booktape("quality", "--channel", "trades", "--json", "--data", root).stdout)
    return [(hole["state"], hole["proved_by_ids"], hole["reason"]) for hole in day["trade_holes"]]


def test_each_trade_is_there_once_and_nothing_recorded_changes(root, tape):
    before = list(tape.replay(MARKET, tables="trades")), tape.bars(MARKET, every="1s")
    assert holes(root) == [("open", False, None)] * 2

    add(root, 0, 7, list(map(fill, TIMES)))
    add(root, 8, 11, [], unavailable="it is too old")

    rows = naive.records(tape.read("trades", MARKET, clock="venue"))
    kept = [number for number in TIMES if number not in LOST[7:]]
    assert [(row["size"], row["ts_event"]) for row in rows] == [(number, TIMES[number]) for number in kept]
    assert [row["ts_recv"] for row in rows] == [None if n in LOST else TIMES[n] + 50 * MS for n in kept]
    assert sizes(tape, TIMES[7], TIMES[9]) == [7, 8]
    assert (list(tape.replay(MARKET, tables="trades")), tape.bars(MARKET, every="1s")) == before
    assert holes(root) == [("filled", True, None), ("unavailable", False, "it is too old")]
    shown = commands.booktape("quality", "--data", root).stdout
    assert "filled, proved by ids" in shown and "it is too old" in shown
    assert tape.quality(channel="trades")["trade_holes"][0][0]["state"].as_py() == "filled"
    bars = naive.records(tape.bars(MARKET, every="2s", clock="venue"))
    assert [bar["volume"] for bar in bars] == [sum(n for n in kept if n // 5 == place) for place in range(7)]
    assert [bar["complete"] for bar in bars] == [True, True, True, True, False, False, False]
    assert [bar["missing_trades"] for bar in bars] == [0, 0, 0, 0, 0, 3, 0]
    by_count = tape.bars(MARKET, end=TIMES[21], trades=10, clock="venue")
    assert by_count["volume"].to_pylist() == [55, 155] and all(by_count["complete"].to_pylist())


def test_aggregates_and_trades_without_ids_count_only_where_single_trades_are_lacking(root, tape):
    add(root, 0, 7, [fill(n, trade_id=str(900 + n), type="aggregate") for n in TIMES], series="aggregate")
    whole_seconds = [fill(n, trade_id=None, number=None) for n in TIMES]
    for trade in whole_seconds:
        trade.ts_event -= trade.ts_event % SECOND
    add(root, 0, 13, whole_seconds, has_ids=False)

    assert sorted(sizes(tape)) == list(TIMES)
    assert holes(root) == [("filled", False, None)] * 2

    add(root, 0, 13, list(map(fill, TIMES)))

    assert tape.read("trades", MARKET, clock="venue")["trade_id"].to_pylist() == list(map(str, TIMES))


def test_a_trade_that_is_replayed_hours_later_stands_at_its_own_time(root):
    script = BinanceScript()
    script.trade(1, size=1, at=T0)
    script.trade(9, size=9, at=T0 + 100 * SECOND)
    script.add("close", "disconnect")
    script.trade(10, size=10, extra={"T": T0 // MS + 101_000}, at=T0 + 7201 * SECOND)
    script.trade(11, size=11)
    script.load(root, "--segment", "1m")
    add(root, 100, 102, [Trade("BTCUSDT", T0 + 101 * SECOND, "10", "buy", "100", "10")])

    rows = booktape.open(root).read("trades", MARKET, T0, T0 + 102 * SECOND, clock="venue")

    assert naive.values(rows["ts_recv"]) == [T0, T0 + 100 * SECOND, T0 + 7201 * SECOND]


def test_a_candle_is_there_once_in_its_last_state(root):
    script, minutes = BinanceScript(step=20 * SECOND), [T0 + n * 60 * SECOND for n in range(3)]
    for minute, close, is_closed in (
        (0, 1, False),
        (0, 2, True),
        (1, 3, False),
        (2, 4, False),
        (2, 5, False),
    ):
        prices = dict.fromkeys("ohlc", str(close))
        kline = {"t": minutes[minute] // MS, "i": "1m", **prices, "v": "1", "x": is_closed}
        frame = {"e": "kline", "E": script.millis, "s": "BTCUSDT", "k": kline}
        script.ws(frame, at=script.now if close == 5 else None)  # The last two come at one instant.
    script.load(root)
    add(
        root,
        0,
        120,
        [Candle("BTCUSDT", None, "1m", ts, *"9999", closed=True) for ts in minutes],
        "candles",
        "1m",
    )

    rows = naive.records(booktape.open(root).read("candles", MARKET, clock="venue"))

    assert [(row["ts_open"], row["close"], row["ts_recv"] is None) for row in rows] == [
        (minutes[0], 2, False),
        (minutes[1], 9, True),
        (minutes[2], 5, False),
    ]


def test_exports_include_backfilled_trades_on_request(root, tape, tmp_path, in_pieces):
    add(root, 0, 13, list(map(fill, TIMES)))

    def exported(name, *options):
        result = commands.booktape("export", MARKET, "--data", root, "--out", tmp_path / name, *options)
        return tmp_path / name, result.stdout

    def column(path, name):
        return [Decimal(row[name]) for row in csv.DictReader(path.read_text().splitlines())]

    plain, _ = exported("plain.csv", "--format", "tardis", "--table", "trades")
    filled, said = exported("filled.csv", "--format", "tardis", "--table", "trades", "--backfill")
    bars, _ = exported("bars.csv", "--format", "bars", "--backfill")
    events = np.load(exported("events.npz", "--format", "hftbacktest", "--backfill")[0])["data"]

    assert column(plain, "amount") == [number for number in TIMES if number not in LOST]
    assert column(filled, "amount") == list(TIMES)
    assert column(filled, "local_timestamp") == [
        ts // 1000 + 50_000 * (n not in LOST) for n, ts in TIMES.items()
    ]
    assert "10 backfilled trades" in said and "gap" not in said
    assert column(bars, "volume") == [sum(TIMES)]
    assert sorted(set(events["qty"][events["ev"] & 0xFF == 2])) == list(TIMES)


@pytest.mark.parametrize(
    ("table", "options", "says"),
    [("book", {}, "snapshots"), ("trades", {"replayed": False}, "stands at its own time")],
)
def test_what_the_venues_clock_cannot_do_is_refused(tape, table, options, says):
    with pytest.raises(booktape.UsageError, match=says):
        tape.read(table, MARKET, clock="venue", **options)
