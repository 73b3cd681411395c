"""The venues' own downloads: their values, the time that they claim, and the holes that they fill."""

import gzip
import json
import random
import zipfile
from decimal import Decimal

import pytest
from click.testing import CliRunner

import booktape as library
from booktape.cli import main
from booktape.imports import batching
from booktape_book.ranges import TimeRange, union
from booktape_book.times import DAY, END_OF_TIME
from booktape_storage.files.backfill import read_batch_manifests
from booktape_storage.files.roots import Root
from support import naive
from support.captures import MIDNIGHT, SECOND, T0, BinanceScript, Script, shared
from support.commands import booktape

MILLI = 10**6
MS = T0 // MILLI
DEPTH_HEADER = "symbol,timestamp,first_update_id,last_update_id,side,update_type,price,qty,pu"
BYBIT_HEADER = (
    "timestamp,symbol,side,size,price,tickDirection,trdMatchID,grossValue,homeNotional,foreignNotional"
)
OKX_HEADER = "instrument_name,trade_id,side,price,size,created_time"
KLINE_HEADER = (
    "open_time,open,high,low,close,volume,close_time,quote_volume,count,taker_buy_volume,"
    "taker_buy_quote_volume,ignore"
)


def write(root, name, lines):
    (path := root.parent / name).write_text("".join(f"{line}\n" for line in lines))
    return path


def load(root, venue, *arguments, code=0):
    return booktape("import", *arguments, "--venue", venue, "--data", root, code=code).output


def read(root, market, *columns, table="trades"):
    rows = naive.records(library.open(root).read(table, market, clock="venue"))
    return [tuple(row[name] for name in columns) for row in rows]


def manifests(root, market):
    return list(read_batch_manifests(Root(root), market, None, TimeRange(0, END_OF_TIME)))


def claimed(root, market):
    return [(each.start, each.end) for each in union(m.batch for m in manifests(root, market))]


def spot_trade(number, ms, size=1):
    return f"{number},100,{size},100,{ms},False,True"


def last_book(root, market):
    return [step.book.copy() for step in naive.steps(root, market) if step.book][-1]


PRICE, SIZE = "98765432.12345678901234", "123456789.0123456789"


@pytest.mark.parametrize(
    ("market", "name", "lines", "expected"),
    [
        (
            "binance:AB",
            "AB-trades-2024-12-31.csv",
            [f"7,{PRICE},{SIZE},1,{MS},True,True"],
            (0, "7", "sell", "ordinary"),
        ),
        (
            "binance:AB",
            "AB-aggTrades-2024-12.csv",
            [f"7,{PRICE},{SIZE},1,2,{MS}004,False,True"],
            (4000, "7", "buy", "aggregate"),
        ),
        (
            "binance-usdm:AB",
            "AB-aggTrades-2024-12.csv",
            [f"7,{PRICE},{SIZE},1,2,{MS},true"],
            (0, "7", "sell", "aggregate"),
        ),
        (
            "binance-usdm:AB_250328",
            "AB_250328-trades-2024-12-31.csv",
            ["id,price,qty,quote_qty,time,is_buyer_maker", f"7,{PRICE},{SIZE},1,{MS},false"],
            (0, "7", "buy", "ordinary"),
        ),
        (
            "binance-coinm:AUSD_PERP",
            "AUSD_PERP-trades-2024-12-31.csv",
            ["id,price,qty,base_qty,time,is_buyer_maker", f"7,{PRICE},{SIZE},1,{MS},false"],
            (0, "7", "buy", "ordinary"),
        ),
        (
            "bybit-linear:AUSDT",
            "AUSDT2024-12-31.csv",
            [BYBIT_HEADER, f"{MS // 1000}.7357,AUSDT,Sell,{SIZE},{PRICE},PlusTick,a-b,1e+9,1,1"],
            (735_700_000, "a-b", "sell", "ordinary"),
        ),
        (
            "bybit-spot:AUSDT",
            "AUSDT_2024-12-31.csv",
            ["id,timestamp,price,volume,side,rpi", f"1,{MS},{PRICE},{SIZE},buy,0"],
            (0, None, "buy", "ordinary"),
        ),
        ("okx:A-B", "x.csv", [OKX_HEADER, f"A-B,7,sell,{PRICE},{SIZE},{MS}"], (0, "7", "sell", "ordinary")),
        (
            "okx:A-B-SWAP",
            "A-B-SWAP-trades-2025-01.csv",
            ["trade_id,side,size,price,created_time", f"7,BUY,{SIZE},{PRICE},{MS}"],
            (0, "7", "buy", "ordinary"),
        ),
        ("kraken:BTC/USDT", "XBTUSDT.csv", [f"{MS // 1000},{PRICE},{SIZE}"], (0, None, None, "ordinary")),
    ],
)
def test_each_layout_of_trades_keeps_every_digit_and_is_added_once(root, market, name, lines, expected):
    path = write(root, name, lines)
    load(root, market.split(":")[0], path)
    before = manifests(root, market)
    load(root, market.split(":")[0], path)

    rows = read(root, market, "ts_recv", "price", "size", "ts_event", "trade_id", "side", "type")
    assert rows == [(None, Decimal(PRICE), Decimal(SIZE), T0 + expected[0], *expected[1:])]
    assert manifests(root, market) == before


@pytest.mark.parametrize(
    ("venue", "name", "lines", "advice"),
    [
        ("binance", "AB-trades-2024-12-31.csv", [f"7,1,1,1,{MS},true"], "binance-usdm"),
        ("binance-usdm", "AB-trades-2024-12-31.csv", [spot_trade(1, MS)], "--venue binance"),
        ("binance", "AB-1m-2024-12.csv", [KLINE_HEADER, f"{MS},1,1,1,1,1,{MS},1,1,1,1,0"], "binance-usdm"),
        ("binance-usdm", "AB-1m-2024-12.csv", [f"{MS}000,1,1,1,1,1,{MS}999,1,1,1,1,0"], "--venue binance"),
        ("binance-usdm", "AB-1m-2024-12.csv", [f"{MS},1,2,1,1,0,{MS},0,60,0,0,0"], "mark price"),
        ("binance-usdm", "BTCUSD_PERP-trades-2024-12-31.csv", [f"7,1,1,1,{MS},true"], "binance-coinm"),
        ("binance", "BTCUSD_PERP-1m-2024-12.csv", [f"{MS},1,1,1,1,1,{MS},1,1,1,1,0"], "binance-coinm"),
        ("binance-coinm", "BTCUSDT-trades-2024-12-31.csv", [f"7,1,1,1,{MS},true"], "binance-usdm"),
        ("binance-coinm", "a.csv", [DEPTH_HEADER, f"BTCUSDT,{MS},1,1,a,set,1,1,0"], "binance-usdm"),
        ("binance-usdm", "a.csv", [DEPTH_HEADER, f"BTCUSD_PERP,{MS},1,1,a,set,1,1,0"], "binance-coinm"),
        ("binance", "renamed.csv", [spot_trade(1, MS)], "--symbol"),
        ("binance", "AB-trades-2024-12-31.csv", [spot_trade(1, MS), spot_trade(2, MS, "x")], "line 2"),
        ("binance-usdm", "AB-bookTicker-2024-12.csv", [f"{n},1,1,2,1,{MS},{MS}" for n in (2, 1)], "sort -t,"),
        ("bybit-linear", "a.csv", [BYBIT_HEADER, f"{MS // 1000},BTCUSD,Buy,1,1,x,a,1,1,1"], "bybit-inverse"),
        ("kraken", "history.csv", [f"{MS // 1000},1,1"], "--symbol"),
    ],
)
def test_a_file_that_would_be_misread_is_refused(root, venue, name, lines, advice):
    result = CliRunner().invoke(
        main, ["import", str(write(root, name, lines)), "--venue", venue, "--data", str(root)]
    )

    assert result.exit_code and advice in result.output
    assert not list(root.rglob("*.parquet"))


@pytest.mark.parametrize(
    ("name", "symbol"),
    [("XDGXBT", "DOGE/BTC"), ("USDTUSD", "USDT/USD"), ("XBTPYUSD", "BTC/PYUSD"), ("SPYUSD", "SPY/USD")],
)
def test_a_kraken_pair_is_spelled_as_in_a_recording(root, name, symbol):
    load(root, "kraken", write(root, f"{name}.csv", [f"{MS // 1000},1,1"]))

    assert manifests(root, f"kraken:{symbol}")


def test_binances_faults_lose_no_trade_and_double_none_across_batches(root, monkeypatch):
    monkeypatch.setattr(batching, "BATCH_ROWS", 40)
    monkeypatch.setattr(batching, "_ROWS_IN_A_RUN", 7)
    chance = random.Random(1)
    trades = [(number, MS + number // 3, chance.randrange(5)) for number in range(200)]
    trades.append((50, trades[50][1], 190))  # One id for two trades.
    interleaved = [trade for pair in zip(trades[:100], trades[100:], strict=False) for trade in pair]
    rows = [*interleaved, trades[-1], *chance.sample(trades, 20)]

    load(root, "binance", write(root, "x.csv", (spot_trade(*row) for row in rows)), "--symbol", "AB")

    stored = read(root, "binance:AB", "trade_id", "ts_event", "size")
    assert sorted((int(number), ts // MILLI, size) for number, ts, size in stored) == sorted(trades)
    assert sum(file.rows for m in manifests(root, "binance:AB") for file in m.files) == len(trades)
    assert len(manifests(root, "binance:AB")) > 2
    assert claimed(root, "binance:AB") == [(T0, T0 + 67 * MILLI)]


HOUR = 3600 * SECOND
OKX_DAY = MIDNIGHT - 8 * HOUR


@pytest.mark.parametrize(
    ("date", "hours", "expected"),
    [
        ("2025-01-01", range(1, 23), [(OKX_DAY, OKX_DAY + DAY)]),
        ("2025-01-01", range(1, 5), [(OKX_DAY, OKX_DAY + 4 * HOUR + MILLI)]),  # Cut between two lines.
        ("2025-01-02", range(1, 23), [(OKX_DAY + HOUR, OKX_DAY + 22 * HOUR + MILLI)]),
        (
            "copy",
            [1, 2, 900],
            [
                (OKX_DAY + HOUR, OKX_DAY + 2 * HOUR + MILLI),
                (OKX_DAY + 900 * HOUR, OKX_DAY + 900 * HOUR + MILLI),
            ],
        ),
    ],
)
def test_a_file_claims_only_the_time_that_it_shows(root, date, hours, expected):
    lines = (f"A-B,{hour},buy,1,1,{(OKX_DAY + hour * HOUR) // MILLI}" for hour in hours)

    load(root, "okx", write(root, f"A-B-trades-{date}.csv", [OKX_HEADER, *lines]))

    assert claimed(root, "okx:A-B") == expected


def kraken_lines(count=8):
    return [f"{MS // 1000 + (number + 2) // 4},100,{number + 1}.50" for number in range(count)]


@pytest.mark.parametrize(
    "parts",
    [[(0, 4), (4, 8)], [(4, 8), (0, 4)], [(0, 3), (3, 4), (4, 8)], [(0, 4), (2, 8)], [(0, 3), (0, 8)]],
)
@pytest.mark.parametrize("market", ["kraken:A/EUR", "binance:A"])
def test_files_that_meet_inside_an_instant_give_each_trade_once(root, market, parts):
    numbered = [spot_trade(number, MS + (number + 2) // 4, f"{number + 1}.5") for number in range(8)]
    venue, symbol = market.split(":")
    lines = kraken_lines() if venue == "kraken" else numbered
    for first, end in [*parts, parts[0]]:
        load(root, venue, write(root, "part.csv", lines[first:end]), "--symbol", symbol)

    assert read(root, market, "size") == [(Decimal(f"{number + 1}.5"),) for number in range(8)]


@pytest.mark.parametrize("pack", [lambda text: text[:-2], lambda text: gzip.compress(text)[:-8]])
def test_a_file_that_is_cut_off_leaves_its_last_instant_to_a_whole_one(root, pack):
    path = write(root, "AEUR.csv", kraken_lines(4001))
    path.write_bytes(pack(path.read_bytes()))
    assert "cut off" in load(root, "kraken", path, code=1)

    load(root, "kraken", path, "--skip-broken")
    [(_, end)] = claimed(root, "kraken:A/EUR")
    in_whole_file = sum(int(line[:10]) * SECOND < end for line in kraken_lines(4004))
    assert len(read(root, "kraken:A/EUR", "size")) == in_whole_file > 0
    load(root, "kraken", write(root, "AEUR.csv", kraken_lines(4004)))
    assert len(read(root, "kraken:A/EUR", "size")) == 4004


def test_the_time_around_a_broken_line_is_not_claimed(root):
    lines = [spot_trade(number, MS + 10 * number, "x" if number == 3 else 1) for number in range(7)]

    said = load(root, "binance", write(root, "AB-trades-x.csv", lines), "--skip-broken")

    assert claimed(root, "binance:AB") == [(T0, T0 + 20 * MILLI), (T0 + 41 * MILLI, T0 + 61 * MILLI)]
    assert "2 sound row(s)" in said


def kraken_trade(script, number, ts):
    time = f"2024-12-31T23:50:{(ts - T0) / SECOND:09.6f}Z"
    trade = {
        "symbol": "BTC/USD",
        "side": "buy",
        "price": 100,
        "qty": number,
        "trade_id": number,
        "timestamp": time,
    }
    script.ws({"channel": "trade", "type": "update", "data": [trade]}, at=ts)


@pytest.mark.parametrize("kind", ["trades", "aggTrades", "kraken"])
def test_a_download_fills_a_hole_in_a_recording_with_each_trade_once(root, kind):
    times = {number: T0 + number * 300 * MILLI for number in range(1, 41)}
    script = Script("kraken") if kind == "kraken" else BinanceScript()
    for number in [*range(1, 12), *range(25, 41)]:
        if kind == "kraken":
            kraken_trade(script, number, times[number])
        else:
            script.trade(number, size=number, at=times[number])
    script.load(root)
    market, name, layout = {
        "trades": ("binance:BTCUSDT", "BTCUSDT-trades-2024-12-31.csv", "{n},100,{n},1,{ms},False,True"),
        "aggTrades": (
            "binance:BTCUSDT",
            "BTCUSDT-aggTrades-2024-12-31.csv",
            "9{n:02},100,{n},{n},{n},{ms},False,True",
        ),
        "kraken": ("kraken:BTC/USD", "XBTUSD.csv", "{s},100,{n}"),
    }[kind]
    assert not all(bar["complete"] for bar in bars(root, market)[1:-1])

    lines = (layout.format(n=number, ms=ts // MILLI, s=ts // SECOND) for number, ts in times.items())
    load(root, script.venue, write(root, name, lines))

    assert read(root, market, "size") == [(number,) for number in times]
    seconds = sorted({ts // SECOND for ts in times.values()})
    volumes = [sum(number for number, ts in times.items() if ts // SECOND == second) for second in seconds]
    assert [bar["volume"] for bar in bars(root, market)] == volumes
    assert all(bar["complete"] for bar in bars(root, market)[1:-1])
    assert len(library.open(root).read("trades", market, untrusted=True)) == 27


def bars(root, market):
    return naive.records(library.open(root).bars(market, every="1s", clock="venue"))


def test_okx_candles_and_funding_of_several_markets(root):
    header = "instrument_name,open,high,low,close,vol,vol_ccy,vol_quote,open_time,confirm"
    candles = [header, *(f"A-B,2,4,1,3,10,20,30,{MS + minute * 60_000},1" for minute in (0, 1, 3))]
    funding = ["instrument_name,funding_rate,funding_time", f"A-B-SWAP,1e-4,{MS}", f"C-B-SWAP,-0.0002,{MS}"]

    load(root, "okx", write(root, "candles.csv", candles), write(root, "funding.csv", funding))

    columns = "period", "ts_open", "open", "high", "low", "close", "volume", "quote_volume", "closed"
    assert read(root, "okx:A-B", *columns, table="candles")[0] == ("1m", T0, 2, 4, 1, 3, 10, 30, True)
    assert claimed(root, "okx:A-B") == [(T0, T0 + 120 * SECOND), (T0 + 180 * SECOND, T0 + 240 * SECOND)]
    assert read(root, "okx:C-B-SWAP", "kind", "rate", "ts_funding", table="funding") == [
        ("settled", -0.0002, T0)
    ]


def test_book_ticker_rows_are_quotes_by_the_venues_clock(root):
    rows = [f"5,1.5,2,1.6,3,{MS - 4},{MS}"] * 2 + [f"9,0.0,0.000,1.7,4,{MS},{MS + 1}"]

    load(root, "binance-usdm", write(root, "AB-bookTicker-2024-12-31.csv", rows))

    quotes = naive.rows(root, "quotes", "binance-usdm:AB")
    assert [(row["ts_event"], row["seq"], row["bid_price"], row["ask_size"]) for row in quotes] == [
        (T0, 5, Decimal("1.5"), 3),
        (T0 + MILLI, 9, None, 4),
    ]


@pytest.mark.parametrize(("link", "reasons", "best"), [(20, ["end-of-import"], 8), (19, ["sequence-gap"], 7)])
def test_tick_level_depth_is_joined_to_its_snapshot_and_checked_by_sequence(root, link, reasons, best):
    snapshot = [f"AB,{MS + 1},12,12,{side},snap,{price},1,-1" for side, price in [("b", 99), ("a", 101)]]
    updates = [
        f"AB,{MS},8,10,b,set,99,5,7",
        f"AB,{MS + 2},11,15,b,set,99,6,10",
        f"AB,{MS + 3},17,20,b,set,99,7,15",
        f"AB,{MS + 3},17,20,a,set,100,2,15",
        f"AB,{MS + 4},21,22,b,set,99,8,{link}",
    ]
    files = (
        write(root, "snap.csv", [DEPTH_HEADER, *snapshot]),
        write(root, "update.csv", [DEPTH_HEADER, *updates]),
    )

    load(root, "binance-usdm", *files)

    assert naive.end_reasons(root, "binance-usdm:AB")[:1] == reasons
    book = last_book(root, "binance-usdm:AB")
    assert (book.bids, book.asks) == ({99: best}, {100: 2, 101: 1})


@pytest.mark.parametrize("together", [True, False])
def test_neighbouring_days_of_bybit_books_overlap_without_harm(root, together):
    def line(kind, ms, number, size):
        data = {"s": "AUSDT", "b": [["50", str(size)]], "a": [["51", "1"]], "u": number, "seq": number}
        return json.dumps(
            {"topic": "orderbook.200.AUSDT", "type": kind, "ts": MIDNIGHT // MILLI + ms, "data": data}
        )

    shared_snapshot = line("snapshot", 600, 7, 3)
    first = [line("snapshot", -900, 5, 1), line("delta", -1, 6, 2), line("delta", 600, 7, 3), shared_snapshot]
    days = (
        write(root, "2024-12-31_AUSDT_ob200.data", first),
        write(root, "2025-01-01_AUSDT_ob200.data", [shared_snapshot, line("delta", 700, 8, 4)]),
    )

    for files in [days] if together else zip(days):
        load(root, "bybit-linear", *files)

    assert set(naive.end_reasons(root, "bybit-linear:AUSDT")) <= {"continues", "end-of-import"}
    assert last_book(root, "bybit-linear:AUSDT").bids == {50: 4}


def test_an_okx_book_is_unchecked_and_outlasts_a_quiet_hour(root):
    lines = [
        {
            "instId": "A-B",
            "action": "snapshot",
            "ts": str(MS - 3_600_000),
            "asks": [["51", "1", "1"]],
            "bids": [["50", "1", "1"]],
        },
        {
            "instId": "A-B",
            "action": "update",
            "ts": str(MS),
            "asks": [],
            "bids": [["50", "0", "0"], ["49", "2", "1"]],
        },
    ]

    load(root, "okx", write(root, "A-B-L2orderbook-400lv-2024-12-31.data", map(json.dumps, lines)))

    book = last_book(root, "okx:A-B")
    assert (book.bids, book.asks) == ({49: 2}, {51: 1})
    assert {row["checks"] for row in naive.rows(root, "quality", "okx:A-B")} == {"none"}


def sample_rows(name):
    return [line.split(",") for line in shared(f"formats/samples/{name}").read_text().split()]


def test_real_kraken_trades(root):
    load(root, "kraken", shared("formats/samples/kraken/BCHEUR.csv"))

    expected = [(int(s) * SECOND, Decimal(p), Decimal(v)) for s, p, v in sample_rows("kraken/BCHEUR.csv")]
    assert read(root, "kraken:BCH/EUR", "ts_event", "price", "size") == expected


def test_real_binance_klines_claim_their_ten_minutes_and_not_their_day(root):
    load(root, "binance", shared("formats/samples/binance/ADABTC-1m-2021-11-27.csv"))

    expected = [
        (int(row[0]) * MILLI, *map(Decimal, row[1:5]), float(row[5]), float(row[7]), int(row[8]))
        for row in sample_rows("binance/ADABTC-1m-2021-11-27.csv")
    ]
    columns = "ts_open", "open", "high", "low", "close", "volume", "quote_volume", "trade_count"
    assert read(root, "binance:ADABTC", *columns, table="candles") == expected
    assert claimed(root, "binance:ADABTC") == [(expected[0][0], expected[0][0] + 600 * SECOND)]


def test_the_real_tick_level_sample_is_refused_for_its_half_snapshot(root):
    files = (shared(f"formats/samples/binance/btcusdt-depth-{part}.csv") for part in ("snap", "update"))

    assert "only one side" in load(root, "binance-usdm", *files, code=1)


def test_a_real_bybit_book(root):
    path, sides = shared("formats/samples/bybit/xrpusdt-ob500.data.zip"), {"b": {}, "a": {}}
    with zipfile.ZipFile(path) as archive:
        for line in archive.read(archive.namelist()[0]).splitlines():
            for name, side in sides.items():
                side.update((Decimal(price), Decimal(size)) for price, size in json.loads(line)["data"][name])

    load(root, "bybit-linear", path)

    book = last_book(root, "bybit-linear:XRPUSDT")
    assert [book.bids, book.asks] == [
        {p: size for p, size in side.items() if size} for side in sides.values()
    ]
    assert {row["checks"] for row in naive.rows(root, "quality", "bybit-linear:XRPUSDT")} == {"sequence"}
