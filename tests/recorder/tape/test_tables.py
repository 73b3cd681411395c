"""Tables, bars, and replays of several markets and tables."""

import time
from collections import Counter
from decimal import Decimal
from itertools import groupby

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import booktape
from booktape.tape.row_events import EVENT_TYPES
from booktape_storage.schemas import SCHEMAS
from support import commands, naive
from support.captures import MIDNIGHT, SECOND, T0, BinanceScript, real_capture
from support.oracle import records
from support.stormy import MARKET


@pytest.fixture(scope="module")
def alts(tmp_path_factory):
    root, capture = tmp_path_factory.mktemp("alts"), real_capture("binance_usdm/alts_20210722")
    commands.booktape("import", capture, "--venue", "binance-usdm", "--data", root, "--segment", "10s")
    return root


def test_every_table_reads_as_it_is_stored(alts):
    tape = booktape.open(alts)
    market = tape.markets()[0]
    for table, schema in SCHEMAS.items():
        found = tape.read(table, market, untrusted=True)
        assert found.schema == schema
        assert records(found) == naive.rows(alts, table, market)


def test_a_range_includes_its_start_and_excludes_its_end(stormy_root):
    tape, trades = booktape.open(stormy_root), naive.rows(stormy_root, "trades")
    start, end = trades[10]["ts_recv"], trades[-10]["ts_recv"]
    assert start < MIDNIGHT < end
    batches = list(tape.batches("trades", MARKET, start, end, columns=["size", "trade_id"]))
    assert len(batches) > 1
    expected = [{"size": row["size"], "trade_id": row["trade_id"]} for row in trades[10:-10]]
    assert pa.Table.from_batches(batches).to_pylist() == expected
    assert len(tape.read("trades", MARKET, start, start)) == 0


def test_floats_are_the_nearest_to_the_exact_numbers(alts):
    tape = booktape.open(alts)
    for market in tape.markets():
        exact, floats = (
            tape.read("book", market, columns=["price", "size"], floats=flag) for flag in (False, True)
        )
        for name in ("price", "size"):
            assert floats[name].to_pylist() == [
                number and float(number) for number in exact[name].to_pylist()
            ]
    exact, floats = (records(tape.snapshots(market, depth=2, floats=flag)) for flag in (False, True))
    assert floats == [{k: float(v) if isinstance(v, Decimal) else v for k, v in row.items()} for row in exact]


def test_many_markets_and_tables_replay_in_arrival_order(alts):
    tape = booktape.open(alts)
    markets = tape.markets()
    events = list(tape.replay(markets, tables=["book", *EVENT_TYPES]))
    times = [event.ts_recv for event in events]
    assert times == sorted(times)
    assert len(markets) > 1
    assert {booktape.BookUpdate, booktape.Trade, booktape.Quote} <= set(map(type, events))
    for table, event_type in EVENT_TYPES.items():
        for market in markets:
            found = [
                msgspec.structs.asdict(e) for e in events if type(e) is event_type and e.market == market
            ]
            stored = naive.rows(alts, table, market)
            for row in stored:
                del row["source"], row["ts_original"]
            assert found == [{"market": market, **row} for row in stored]


def test_events_have_their_tables_columns():
    for table, event_type in EVENT_TYPES.items():
        assert list(event_type.__struct_fields__[3:]) == SCHEMAS[table].names[4:]


def test_missing_trades_are_a_gap_event(root):
    script = BinanceScript()
    first, second = script.trade(1), script.trade(5)
    script.load(root)
    events = list(booktape.open(root).replay(script.market))
    assert [type(event) for event in events] == [booktape.Trade, booktape.Gap] * 2
    assert events[1] == booktape.Gap(script.market, first + 1, None, "trades", "missing-trades", second, 3)
    assert (events[3].reason, events[3].ts_end) == ("end-of-import", None)


def test_a_paced_replay_keeps_the_recorded_rhythm(root, monkeypatch):
    script, clock = BinanceScript(), [1000.0]
    for number, seconds in enumerate((0, 4, 5, 20), 1):
        script.trade(number, at=T0 + seconds * SECOND)
    script.load(root)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(time, "sleep", lambda seconds: clock.insert(0, clock[0] + seconds))
    arrivals = []
    for _ in booktape.open(root).replay(script.market, "2001-01-01", script.now + 1, speed=2):
        arrivals.append(clock[0] - 1000)
        time.sleep(1)
    assert arrivals == [0, 1, 3, 4, 11]


@pytest.mark.parametrize("seconds", [1, 25])
def test_bars_equal_a_naive_sum(stormy_root, seconds):
    every, trades = seconds * SECOND, naive.rows(stormy_root, "trades")
    bars = records(booktape.open(stormy_root).bars(MARKET, every=f"{seconds}s"))
    by_bar = {key: list(group) for key, group in groupby(trades, lambda row: row["ts_recv"] // every * every)}
    assert [bar["ts_open"] for bar in bars] == list(range(min(by_bar), max(by_bar) + 1, every))
    quality = naive.intervals(stormy_root, MARKET, "trades")
    for bar in bars:
        inside, start = by_bar.get(bar["ts_open"], []), bar["ts_open"]
        prices, volume = [row["price"] for row in inside], sum(row["size"] for row in inside)
        ohlc = [prices[0], max(prices), min(prices), prices[-1]] if inside else [None] * 4
        assert [bar[name] for name in ("open", "high", "low", "close")] == ohlc
        assert (bar["volume"], bar["trade_count"]) == (volume, len(inside))
        assert bar["buy_volume"] == sum(row["size"] for row in inside if row["side"] == "buy")
        turnover = sum(row["price"] * row["size"] for row in inside)
        assert bar["vwap"] == (pytest.approx(float(turnover / volume)) if inside else None)
        covered = sum(
            max(min(row["ts_end"], start + every) - max(row["ts_start"], start), 0) for row in quality
        )
        assert bar["complete"] == (covered == every and not bar["missing_trades"])
    numbers = [int(row["trade_id"]) for row in trades]
    assert sum(bar["missing_trades"] for bar in bars) == numbers[-1] - numbers[0] + 1 - len(numbers) > 0


def test_a_print_that_is_no_market_trade_is_kept_but_stays_out_of_bars(root):
    script = BinanceScript(venue="binance-usdm")
    script.trade(1, 100, 1)
    script.trade(2, 90, 1, {"X": "NA"})
    script.trade(3, 102, 3)
    script.load(root)
    tape = booktape.open(root)
    assert tape.read("trades", script.market)["type"].to_pylist() == ["ordinary", "off-book", "ordinary"]
    (bar,) = records(tape.bars(script.market, floats=True))
    assert (bar["low"], bar["vwap"], bar["trade_count"], bar["missing_trades"]) == (100, 101.5, 2, 0)
    (bar,) = records(tape.bars(script.market, off_book=True))
    assert (bar["low"], bar["trade_count"]) == (90, 3)


def aggregate(script, number, size, millis, at):
    data = {"a": number, "p": "100", "q": str(size), "T": millis, "m": False}
    script.ws({"e": "aggTrade", "E": millis, "s": script.symbol, **data}, at=at)


@pytest.mark.parametrize("lag", [-2, 2], ids=["aggregates-first", "singles-first"])
def test_bars_count_a_trade_once_whichever_series_recorded_it(root, tmp_path, lag):
    """Each second has two fills, of 1 and 2, and their aggregate arrives in the bar before or after."""
    script, singles, aggregates = BinanceScript(), {3, 4, 5, 8, 9, 10, 12}, {1, 2, 3, 4, 6, 7, 9, 10, 11}
    expected = Counter()
    for second in range(1, 13):
        at, millis = T0 + second * SECOND - lag * 10**6 // 2, T0 // 10**6 + second * 1000 - 10
        for size in (1, 2) if second in singles else ():
            script.trade(2 * second + size, size=size, extra={"T": millis + 2 * size}, at=at + size * 1000)
        if second in aggregates:
            aggregate(script, second, 3, millis + 2 + second % 3, at + lag * 10**6)
        expected[(at if second in singles else at + lag * 10**6) // SECOND * SECOND] += 3
    script.lines.sort(key=lambda line: line["t"])
    script.load(root, "--segment", "2s")
    tape, out = booktape.open(root), tmp_path / "bars.parquet"
    commands.booktape(
        "export", script.market, "--format", "bars", "--every", "1s", "--out", out, "--data", root
    )

    opens = range(T0, T0 + 13 * SECOND, SECOND)
    one_by_one = pa.concat_tables(tape.bars(script.market, at, at + SECOND, every="1s") for at in opens)
    for bars in (tape.bars(script.market, every="1s"), one_by_one, pq.read_table(out)):
        assert {bar["ts_open"]: bar["volume"] for bar in records(bars) if bar["volume"]} == expected
    (whole,) = records(tape.bars(script.market))
    assert (whole["volume"], whole["trade_count"]) == (36, 2 * len(singles) + len(aggregates - singles))


def test_a_market_without_a_channel_gives_empty_results(root):
    script = BinanceScript("A/B:示例")
    script.quote(1, (100, 1), (101, 1))
    script.load(root)
    tape = booktape.open(root)
    assert tape.markets() == [script.market]
    assert len(tape.snapshots(script.market)) == len(tape.bars(script.market)) == 0
    assert list(tape.replay(script.market)) == []
    bars = records(tape.bars(script.market, T0, T0 + 120 * SECOND))
    assert [(bar["close"], bar["volume"], bar["complete"]) for bar in bars] == [(None, 0, False)] * 2
    with pytest.raises(booktape.NoTrustedBook, match="none at any time"):
        tape.book_at(script.market, T0)
