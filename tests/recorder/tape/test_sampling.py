"""Snapshots at given instants, at updates, from quotes and on the venue's clock, against a naive rebuild."""

import random
from bisect import bisect_right
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import booktape
from booktape.tape.tables import interleaving
from booktape_storage.reading.table_files import RowGroup
from support import naive, stormy
from support.captures import SECOND, T0, BinanceScript
from support.oracle import known_levels, records, snapshot_side

MARKET, DEPTH, MILLISECOND = stormy.MARKET, 3, 10**6


def shown(row, depth=DEPTH):
    return row["status"], snapshot_side(row, "bid", depth), snapshot_side(row, "ask", depth)


def test_given_instants_in_any_order_with_the_age_of_each_book(stormy_root, oracle, monkeypatch):
    monkeypatch.setattr("booktape.tape.tables.sampler.LEVELS_AT_ONCE", 20)
    dice = random.Random(14)
    far = [0, oracle.messages[0] - 86_400 * SECOND, oracle.messages[-1] + 7_200 * SECOND]
    everywhere = [*oracle.edges(), *oracle.messages, *oracle.messages[:5], *far]
    expected = oracle.books(everywhere)
    times_of = {
        row["ts_recv"]: row["ts_event"] for row in oracle.rows if row["kind"] in ("snapshot", "delta")
    }

    for count in (len(everywhere), 30, 3):  # With few, most row groups are skipped.
        instants = dice.sample(everywhere, count)
        rows = records(booktape.open(stormy_root).snapshots(MARKET, at=instants, depth=DEPTH, age=True))

        assert [row["ts"] for row in rows] == instants
        for row, seen in zip(rows, map(expected.get, instants), strict=True):
            assert shown(row) == known_levels(seen, DEPTH)
            last = seen and (times_of[seen.ts_recv], pd.Timedelta(row["ts"] - seen.ts_recv))
            assert (row["ts_event"], row["age"]) == (last or (None, None))


def test_only_the_row_groups_that_hold_an_instant_are_read(stormy_root, oracle, monkeypatch):
    read, real = [], RowGroup.read
    monkeypatch.setattr(RowGroup, "read", lambda self, *a, **k: read.append(self) or real(self, *a, **k))
    trusted = list(filter(oracle.trusts, oracle.messages))

    booktape.open(stormy_root).snapshots(MARKET, at=[trusted[3], trusted[-3]])

    assert 2 <= sum(group.file.table == "book" for group in read) <= 4


def test_a_column_of_any_library_gives_the_same_instants(stormy_root, oracle):
    tape, times = booktape.open(stormy_root), np.array(oracle.messages[40:10:-1])
    arrow = pa.array(times, pa.timestamp("ns", "UTC"))
    columns = [
        times,
        times.view("datetime64[ns]"),
        arrow,
        pa.chunked_array([arrow[:3], arrow[3:]]),
        arrow.cast(pa.timestamp("ms", "Asia/Tokyo")),
        arrow.to_pandas(),
        pd.DatetimeIndex(arrow.to_pandas()).tz_localize(None),
        pl.from_arrow(arrow),
        pl.Series(times),
        (datetime.fromtimestamp(ts // MILLISECOND / 1000, UTC) for ts in times),
        [str(ts) for ts in times.view("datetime64[ns]")],
        pd.Series([str(ts) for ts in times.view("datetime64[ns]")]),
    ]
    expected = tape.snapshots(MARKET, at=times.tolist())

    assert naive.values(expected["ts"]) == times.tolist()
    assert all(tape.snapshots(MARKET, at=column) == expected for column in columns)
    assert tape.snapshots(MARKET, at=int(times[0])) == expected[:1]
    assert tape.snapshots(MARKET, at=[]) == expected[:0]


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ({"at": [1_700_000_000]}, "ambiguous"),
        ({"at": np.array([1.7e18])}, "is not a time"),
        ({"at": pd.Series([pd.Timestamp(T0), None])}, "1 of the times are null"),
        ({"at": np.array(["9999-01-01"], "datetime64[s]")}, "between the years"),
        ({"at": [T0], "every": "1s"}, "leave out start, end and every"),
        ({"every": "updates"}, "is not a duration"),
        ({"source": "quote"}, "Did you mean 'quotes'"),
        ({"source": "quotes", "depth": 5}, "only the best level"),
        ({"clock": "exchange"}, "no clock called 'exchange'"),
        ({"units": "contracts"}, "no unit called 'contracts'"),
        ({"units": "base"}, "no definition of it had been recorded"),
    ],
)
def test_a_mistake_is_named(stormy_root, arguments, says):
    with pytest.raises(booktape.UsageError, match=says):
        booktape.open(stormy_root).snapshots(MARKET, **arguments)


def test_every_update_is_each_message_of_a_replay_and_a_null_row_for_each_gap(stormy_root, oracle):
    tape, (start, end) = booktape.open(stormy_root), (oracle.messages[20] + 7, oracle.messages[-20])
    rows = records(tape.snapshots(MARKET, start, end, every="update", depth=DEPTH))
    expected = oracle.books(row["ts"] for row in rows)

    assert [row["ts"] for row in rows] == [e.ts_recv for e in tape.replay(MARKET, start, end, tables="book")]
    assert [shown(row) for row in rows] == [known_levels(seen, DEPTH) for seen in expected.values()]


@pytest.mark.parametrize("depth", [1, DEPTH])
def test_every_change_is_each_instant_at_which_the_best_levels_differ(stormy_root, oracle, depth):
    tape, end = booktape.open(stormy_root), max(filter(oracle.trusts, oracle.edges())) + 1
    books = oracle.books(sorted({*oracle.messages, *oracle.edges()}))
    changes, before = [], known_levels(None, depth)
    for ts, seen in books.items():
        if ts < end and before != (before := known_levels(seen, depth)):
            changes.append((ts, before))

    rows = records(tape.snapshots(MARKET, every="change", depth=depth))

    assert [(row["ts"], shown(row, depth)) for row in rows] == changes
    assert len(changes) < len(oracle.messages)


def test_from_real_quotes_on_both_clocks(real_root):
    market, tape, dice = "binance-usdm:SUSHIUSDT", booktape.open(real_root), random.Random(1)
    quotes = naive.rows(real_root, "quotes", market)
    for clock, column in (("recv", "ts_recv"), ("venue", "ts_event")):
        times = [quote[column] for quote in quotes]
        instants = [
            ts + offset for ts in (times[0], *dice.sample(times, 50), times[-1]) for offset in (-1, 0, 1)
        ]
        rows = records(tape.snapshots(market, at=instants, source="quotes", clock=clock, age=True))

        for row in rows:
            if not times[0] <= row["ts"] <= times[-1]:
                assert shown(row, 1) == ("gap", [], [])
                continue
            quote = quotes[bisect_right(times, row["ts"]) - 1]
            sides = ([(quote[f"{side}_price"], quote[f"{side}_size"])] for side in ("bid", "ask"))
            assert shown(row, 1) == ("trusted", *sides)
            assert (row["ts_event"], row["age"].value) == (quote["ts_event"], row["ts"] - quote[column])
    assert len(tape.snapshots(market, source="quotes", every="update")) == len(quotes)


def test_a_quote_holds_across_segments_but_not_across_a_gap(root):
    script = BinanceScript()
    for second, bid in ((1, 90), (35, 91), (36, 92)):
        script.quote(bid, (bid, 1), (100, 1), at=T0 + second * SECOND)
    script.add("close")
    script.add("open", url="ws://127.0.0.1/stream")
    for second, bid in ((50, 93), (52, 94)):
        script.quote(bid, (bid, 1), (100, 1), at=T0 + second * SECOND)
    script.load(root, "--segment", "10s")
    tape, seconds = booktape.open(root), [0, 25, 36, 37, 49, 51, 53]

    together = tape.snapshots(script.market, at=[T0 + s * SECOND for s in seconds], source="quotes")
    alone = [tape.snapshots(script.market, at=T0 + s * SECOND, source="quotes") for s in seconds]

    assert together["bid_price_0"].to_pylist() == [None, 90, 92, None, None, 93, None]
    assert pa.concat_tables(alone) == together
    with pytest.raises(booktape.UsageError, match="no venue times in its quotes"):
        tape.snapshots(script.market, source="quotes", clock="venue")


def test_the_venues_clock_on_real_traffic(real_root):
    market, tape = "binance-usdm:SUSHIUSDT", booktape.open(real_root)
    updates = [
        event for event in tape.replay(market, tables="book") if isinstance(event, booktape.BookUpdate)
    ]
    times = [event.ts_event for event in updates]
    rows = records(tape.snapshots(market, times[0] - SECOND, times[-1] + SECOND, every="37ms", clock="venue"))

    assert times == sorted(times)
    for row in rows:
        book = updates[bisect_right(times, row["ts"]) - 1].book
        known = times[0] <= row["ts"] <= times[-1]
        assert shown(row) == (("trusted", book.bids[:DEPTH], book.asks[:DEPTH]) if known else ("gap", [], []))


def test_on_the_venues_clock_nothing_shows_early_and_no_gap_is_bridged(root):
    script = BinanceScript(step=SECOND)

    def diff(number, bid, happened, **fields):
        data = {
            "e": "depthUpdate",
            "E": T0 // MILLISECOND + happened,
            "s": "BTCUSDT",
            "U": number,
            "u": number,
        }
        script.ws(data | {"b": [[str(bid), "1"]], "a": []}, **fields)

    script.start(bids=[(50, 1)], asks=[(200, 1)])
    diff(2, 51, 1500)
    diff(3, 52, 2500)
    diff(4, 53, 2400)  # Its time steps back.
    diff(5, 54, 4500)
    diff(7, 56, 5500)  # After a loss.
    script.snapshot(7, [(56, 1)], [(200, 1)])
    diff(8, 57, 7500)
    diff(9, 58, 400_000, at=T0 + 401 * SECOND)  # Far beyond the range that is read.
    script.load(root, "--segment", "2s")
    instants = [T0 + ms * MILLISECOND for ms in (1500, 2450, 2500, 4500, 4501, 7500, 200_000)]

    rows = booktape.open(root).snapshots(script.market, at=instants, clock="venue", depth=1)

    assert rows["bid_price_0"].to_pylist() == [51, 51, 53, 54, None, 57, 57]


def test_several_markets_share_one_grid_and_get_a_market_column(real_root, monkeypatch):
    monkeypatch.setattr(interleaving, "_ROWS_AT_ONCE", 10)
    tape = booktape.open(real_root)
    markets = tape.markets()[::-1]
    runs = [run for market in markets for run in records(tape.trusted(market))]
    start, end = min(run["ts_start"] for run in runs), max(run["ts_end"] for run in runs)
    at = [end - SECOND, start + 5 * SECOND]
    reads = {
        "ts": lambda market, *bounds: tape.snapshots(market, *bounds, every="100ms", depth=1),
        "ts_open": lambda market, *bounds: tape.order_flow(market, *bounds),
        "ts_recv": lambda market, *bounds: tape.read("book", market, columns=["ts_recv", "price"]),
    }

    for key, read in reads.items():
        each = [{"market": market, **row} for market in markets for row in records(read(market, start, end))]
        assert records(read(markets)) == sorted(each, key=lambda row, key=key: row[key])
    assert [(row["ts"], row["market"]) for row in records(tape.snapshots("*", at=at))] == [
        (ts, market) for ts in at for market in sorted(markets)
    ]
    assert tape.read("trades", markets[:1], columns=["price"]).column_names == ["market", "price"]
    assert tape.markouts("*SUSHI*", timedelta(seconds=1)).column_names[:2] == ["market", "ts_recv"]


def test_many_files_of_several_markets_are_read_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(interleaving, "_ROWS_AT_ONCE", 5)
    dice, streams = random.Random(3), {}
    for market in "cab":
        times = sorted(dice.choices(range(T0, T0 + 40), k=60))
        rows = pa.table({"ts_recv": pa.array(times, pa.timestamp("ns")), "number": range(60)})
        streams[market] = [rows[first : first + 7] for first in range(0, 70, 7)]

    parts = list(interleaving.interleave_in_parts({market: iter(own) for market, own in streams.items()}))

    each = [
        {"market": market, **row} for market, own in streams.items() for part in own for row in records(part)
    ]
    assert records(pa.concat_tables(parts)) == sorted(each, key=lambda row: row["ts_recv"])
    assert max(map(len, parts)) < 60


def test_snapshots_without_times_do_not_pass_for_a_feed_without_times(root):
    script = BinanceScript()
    for number in (1, 5):
        script.start(number=number)
        script.add("close")
    script.load(root)

    assert booktape.open(root).snapshots(script.market, at=np.array(T0), clock="venue")[
        "status"
    ].to_pylist() == ["gap"]


@pytest.mark.parametrize("at", [pa.table({"ts": [T0]}), np.array([[T0]])])
def test_times_that_are_not_one_column_are_refused(stormy_root, at):
    with pytest.raises(booktape.UsageError, match="must be one column"):
        booktape.open(stormy_root).snapshots(stormy.MARKET, at=at)
